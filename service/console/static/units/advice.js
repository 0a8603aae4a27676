// Asking for the settings of the stages that a unit has not reached.

import { post } from "../base/api.js";
import { amount, form, submit, tick } from "../base/controls.js";
import {
  columns,
  hint,
  panel,
  paragraph,
  prose,
  row,
  show,
  stack,
  strong,
  table,
} from "../base/dom.js";
import { estimate, labelled, number, own, percent } from "../base/format.js";
import { plain } from "../base/wording.js";
import { rawColumns } from "../data/choices.js";

const MOST_COLUMNS = 200;

/** @param {Spec} spec @param {Api["SettingsAdvice"]} advice */
function answerTo(spec, { message, settings, predictions }) {
  const chosen = Object.entries(settings).map(([name, value]) => [
    prose(labelled(spec, name)),
    strong(number(value)),
  ]);
  const outcome = Object.entries(predictions).map(([name, each]) => [
    prose(labelled(spec, name)),
    estimate(each),
    percent(each.off_spec_probability),
  ]);
  return [
    paragraph(plain(message)),
    chosen.length > 0 &&
      columns(
        table(["Set", "To"], chosen),
        table(["Result", "Expected", "Off specification"], outcome),
      ),
  ];
}

/** @param {Version} of @param {number} stage @param {() => Promise<Api["Unit"]>} fetchUnit */
export function advicePanel(of, stage, fetchUnit) {
  const { model, version, spec } = of;
  const ahead = spec.blocks.filter((block) => block.stage > stage && !spec.batches);
  const rawOf = (/** @type {Block[]} */ blocks) =>
    rawColumns(
      of,
      blocks.flatMap((block) => block.columns),
    );
  const past = rawOf(spec.blocks.filter((block) => !ahead.includes(block)));
  const settings = rawOf(
    ahead.filter((block) => block.role === "process" && !block.preprocessing.length),
  )
    .filter((name) => !past.includes(name))
    .slice(0, MOST_COLUMNS)
    .map((name) => ({ name, isAdjustable: false, lower: null, upper: null }));
  const targets = ahead
    .filter((block) => block.role === "output")
    .flatMap((block) =>
      block.columns.map((name) => ({ name, value: /** @type {number | null} */ (null) })),
    )
    .filter(({ name }) => !own(spec.classes, name));
  if (!settings.length || !targets.length) return null;
  const answer = stack();

  async function advise() {
    const { values, grade } = await fetchUnit();
    const adjustable = settings
      .filter((each) => each.isAdjustable)
      .map(({ name, lower, upper }) => [name, { lower, upper }]);
    const wanted = targets
      .filter(({ value }) => value !== null)
      .map(({ name, value }) => [name, value]);
    const question = {
      values,
      grade,
      version,
      targets: Object.fromEntries(wanted),
      adjustable: Object.fromEntries(adjustable),
    };
    show(answer, answerTo(spec, await post("/v1/models/{name}/advise", { name: model }, question)));
  }
  const settingRows = settings.map((each) => [
    prose(labelled(spec, each.name)),
    tick(each, "isAdjustable", { "aria-label": `Adjust ${each.name}` }),
    amount(each, "lower", { "aria-label": `Lowest ${each.name}` }),
    amount(each, "upper", { "aria-label": `Highest ${each.name}` }),
  ]);
  const targetRows = targets.map((each) => [
    prose(labelled(spec, each.name)),
    amount(each, "value", { "aria-label": `Target for ${each.name}` }),
  ]);
  return panel(
    "Advice on the stages ahead",
    hint("Tick only what an operator can really set, and give at least one target."),
    form(
      advise,
      columns(
        table(["Column", "Adjustable", "Lowest", "Highest"], settingRows),
        table(["Result", "Target"], targetRows),
      ),
      row(submit("Advise")),
    ),
    answer,
  );
}
