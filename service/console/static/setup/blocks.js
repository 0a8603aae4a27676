// The blocks of a spec, and their stages.

import { amount, ask, button, field, select, text, tick, words } from "../base/controls.js";
import { aside, h, hint, panel, prose, redraw, row, table } from "../base/dom.js";
import { count, distinct, listing, shortened } from "../base/format.js";
import { LABELS } from "../base/wording.js";
import { datasetTrends, EVERY_ROW } from "../data/rows.js";
import { AS_WHOLE, preprocessingEditor, preprocessingText } from "./preprocessing.js";

export const ROLES = { process: "Measured", trajectory: "Trajectory", output: "Predicted" };
/** @param {Spec} spec @param {Block} block */
export const roleOf = (spec, block) =>
  spec.batches && block.trajectory ? "trajectory" : block.role;

/** @param {string} name @param {number} stage @returns {Block} */
const emptyBlock = (name, stage) => ({
  ...{ name, stage, columns: [], role: "process" },
  ...{ lags: 0, preprocessing: [], trajectory: false, phases: null, scale_as_whole: false },
});

/**
 * @param {Spec} spec changed in place
 * @param {Dataset} dataset
 * @param {() => void} changed
 * @param {() => void} renamed
 */
export function blocksPanel(spec, dataset, changed, renamed) {
  const view = h("div", { class: "whole" });
  const lastStage = () => Math.max(0, ...spec.blocks.map(({ stage }) => stage));

  /** A stage for each phase. The stages that followed the block move back. @param {Block} block */
  async function split(block) {
    const column = spec.batches?.phase_column ?? "";
    const found = await datasetTrends(dataset.id, {
      columns: [column],
      last_row: 20_000,
      ...EVERY_ROW,
    });
    const named = Object.values({ ...found.values, ...found.texts })[0];
    const phases = distinct(named.flatMap((cell) => (cell === null ? [] : String(cell))));
    for (const other of spec.blocks)
      if (other.stage > block.stage || (other.role === "output" && other.stage === block.stage))
        other.stage += phases.length - 1;
    const parts = phases.map((phase, at) => ({
      ...structuredClone(block),
      ...{ name: `${block.name} ${phase}`, stage: block.stage + at, phases: [phase] },
    }));
    spec.blocks.splice(spec.blocks.indexOf(block), 1, ...parts);
    changed();
  }

  /** @param {Block} block */
  async function preprocess(block) {
    const others = spec.blocks.filter((each) => each !== block && each.role === "process");
    const steps = structuredClone(block.preprocessing);
    const editor = preprocessingEditor(
      steps,
      others.flatMap(({ columns }) => columns),
    );
    const order = hint("The steps are taken in this order. Those for spectra come first.");
    const scaling = { scale_as_whole: block.scale_as_whole };
    const whole = !block.trajectory && field(AS_WHOLE, tick(scaling, "scale_as_whole"));
    const keep = () => Object.assign(block, scaling, { preprocessing: steps });
    await ask(`Preprocessing of ${block.name}`, "Keep", keep, order, editor, whole);
    draw();
  }

  /** @param {Block} block @param {string} role */
  function assume(block, role) {
    Object.assign(block, {
      role: role === "output" ? role : "process",
      trajectory: role === "trajectory",
      scale_as_whole: block.scale_as_whole && role === "process",
    });
    changed();
  }

  /** @param {Block} block @param {number} at */
  function cells(block, at) {
    const named = (/** @type {string} */ label) => ({
      "aria-label": `${label} of block ${at + 1}`,
    });
    const small = { min: 0, step: 1, class: "small" };
    const roles = Object.entries(ROLES).filter(([role]) => spec.batches || role !== "trajectory");
    const phases =
      block.trajectory &&
      spec.batches?.phase_column &&
      row(
        words(block, "phases", { ...named(LABELS.phases), placeholder: "All", size: 8 }),
        !block.phases && button("Split by phase", () => split(block)),
      );
    return [
      text(block, "name", { ...named("Name"), size: 12, after: renamed }),
      amount(block, "stage", { ...named("Stage"), ...small }),
      select(roles, roleOf(spec, block), (role) => assume(block, role), named("Role")),
      prose(
        count(block.columns.length),
        " ",
        aside(
          listing(
            block.columns.map((c) => shortened(c, 24)),
            3,
          ),
        ),
      ),
      spec.batches ? phases : amount(block, "lags", { ...named("Lags"), ...small }),
      block.role === "process" &&
        prose(
          button(
            preprocessingText(block) ? "Change" : "Add",
            () => preprocess(block),
            named("Preprocessing"),
          ),
          " ",
          aside(preprocessingText(block)),
        ),
      button("Remove", () => drop(at), {
        "aria-label": `Remove block ${at + 1}`,
      }),
    ];
  }

  /** @param {number} at */
  function drop(at) {
    spec.blocks.splice(at, 1);
    changed();
  }

  function draw() {
    const headings = [
      "Name",
      "Stage",
      "Role",
      "Columns",
      spec.batches ? LABELS.phases : "Lags",
      "Preprocessing",
      "",
    ];
    redraw(view, table(headings, spec.blocks.map(cells)));
  }

  /** @param {string} name @param {Block["role"]} role */
  function add(name, role) {
    const isTaken = spec.blocks.some((block) => block.name === name);
    const own = isTaken ? `${name} ${spec.blocks.length + 1}` : name;
    spec.blocks.push({ ...emptyBlock(own, lastStage()), role });
    changed();
    view.querySelector("tbody")?.lastElementChild?.querySelector("input")?.select();
  }

  const section = panel(
    "2. Blocks",
    hint(
      "A block is a group of columns that become known together. Raw materials are stage 0. Laboratory results are predicted, at the last stage that affects them.",
    ),
    view,
    row(
      button("Add a block", () => add("block", "process")),
      button("Add a block of results", () => add("laboratory", "output")),
    ),
  );
  return { view: section, draw };
}
