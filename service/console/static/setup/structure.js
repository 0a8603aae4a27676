// What a row is: a unit of its own, a moment of a process, or a moment of a batch.

import { amount, choice, field, select, words } from "../base/controls.js";
import { hint, panel, redraw, row, stack } from "../base/dom.js";
import { LABELS } from "../base/wording.js";
import { timeColumns } from "../data/choices.js";
import { conditionEditor } from "./conditions.js";

const KINDS = { units: "Separate units", series: LABELS.series, batches: LABELS.batches };
const MEANINGS = {
  units:
    "Each row is a lot or a sample, and is judged on its own. If the rows follow one another, a process in time predicts better.",
  series:
    "The rows follow one another. Training finds the delays, and results correct the predictions as they come in.",
  batches: "A batch has many rows. Blocks with the role “Trajectory” are followed through it.",
};

/** @param {Spec} spec changed in place @param {Dataset} dataset @param {() => void} changed */
export function structurePanel(spec, dataset, changed) {
  const [view, conditions] = [stack(), stack()];
  const [times, all] = [timeColumns(dataset), dataset.columns.map(({ name }) => name)];
  const timeless = () => dataset.columns.filter(({ kind }) => kind !== "time");
  let labels = timeless().map(({ name }) => name);

  const earlier = { series: spec.series, batches: spec.batches };

  /**
   * What does not apply is kept, since the arrow keys pass through every choice.
   * @param {string} kind
   */
  function become(kind) {
    const series = { time_column: times[0], bias_follows_alarm: false };
    spec.series = kind === "series" ? (earlier.series ??= series) : null;
    spec.batches =
      kind === "batches" ? (earlier.batches ??= { id_column: labels[0], parts: 10 }) : null;
    if (spec.batches && !spec.blocks.some(({ trajectory }) => trajectory))
      for (const block of spec.blocks) block.trajectory = block.role === "process";
    draw();
    changed();
  }

  /** @type {<T extends object>(of: T, key: keyof T & keyof typeof LABELS, none: string, names: string[]) => HTMLElement} */
  const column = (of, key, none, names) =>
    field(LABELS[key], choice(of, key, none ? [["", none], ...names] : names, { after: changed }));

  function draw() {
    const { series, batches } = spec;
    labels = timeless().map(({ name }) => name);
    redraw(
      conditions,
      conditionEditor(
        spec.running,
        timeless(),
        "running condition",
        ["Run if", "Are idle if"],
        false,
      ),
    );
    const kind = batches ? "batches" : series ? "series" : "units";
    const numbers = timeless().flatMap((each) => (each.kind === "number" ? each.name : []));
    const detect = { min: 0, step: 1, placeholder: "Detect" };
    redraw(
      view,
      row(
        field("The rows are", select(Object.entries(KINDS), kind, become)),
        series && [
          column(series, "time_column", times.length ? "" : "None: a row is a step", times),
          field(LABELS.max_delay_steps, amount(series, "max_delay_steps", detect)),
          column(series, "throughput_column", "None: delays are times", numbers),
        ],
        batches && [
          column(batches, "id_column", "", labels),
          field(LABELS.idle_ids, words(batches, "idle_ids", { placeholder: "Detect" })),
          column(batches, "phase_column", "None", labels),
          column(batches, "time_column", "Detect", all),
          column(batches, "maturity_column", "None: by time", labels),
          field(LABELS.parts, amount(batches, "parts", { min: 1, step: 1 })),
        ],
        column(spec, "grade_column", "None", labels),
      ),
      hint(
        MEANINGS[kind],
        series &&
          " Name a throughput only if the delays shorten as that flow rises. A wrong one does harm.",
      ),
    );
  }

  draw();
  const whole = panel(
    "1. Rows",
    view,
    hint(
      `${LABELS.running} all of these hold. Other rows are idle: never trained on, never in alarm.`,
    ),
    conditions,
  );
  return { view: whole, draw };
}
