// Asking for the settings of the stages that a unit has not reached.

import { call, path } from "./api.js";
import {
  columns,
  estimate,
  form,
  h,
  hint,
  input,
  labelled,
  number,
  numberInput,
  panel,
  percent,
  row,
  show,
  submit,
  table,
} from "./dom.js";

const MOST_COLUMNS = 200;

export function advicePanel({ model, version, spec }, unit) {
  const ahead = spec.blocks.filter(
    (block) => block.role === "process" && block.stage > unit.stage && !block.preprocessing.length,
  );
  const settings = spec.batches
    ? []
    : ahead.flatMap((block) => block.columns).slice(0, MOST_COLUMNS);
  const outputs = Object.keys(unit.stages.at(-1).predictions);
  if (!settings.length || !outputs.length) return null;
  const answer = h("div", { class: "stack" });

  const ask = async (fields) => {
    const amount = (key) => (fields.get(key) === "" ? null : Number(fields.get(key)));
    const targets = outputs
      .map((name, at) => [name, amount(`target${at}`)])
      .filter(([, value]) => value !== null);
    const bounds = settings.map((name, at) => [
      name,
      { lower: amount(`lower${at}`), upper: amount(`upper${at}`) },
    ]);
    const adjustable = bounds.filter((_, at) => fields.has(`adjust${at}`));
    const question = {
      targets: Object.fromEntries(targets),
      adjustable: Object.fromEntries(adjustable),
    };
    const advice = await call("POST", path`v1/models/${model}/advise`, {
      values: unit.values,
      grade: unit.grade,
      version,
      ...question,
    });
    const chosen = Object.entries(advice.settings).map(([name, value]) => [
      labelled(spec, name),
      h("strong", {}, number(value)),
    ]);
    const outcome = Object.entries(advice.predictions).map(([name, own]) => [
      labelled(spec, name),
      estimate(own),
      percent(own.off_spec_probability),
    ]);
    show(
      answer,
      h("p", {}, advice.message),
      chosen.length > 0 &&
        columns(
          table(["Set", "To"], chosen),
          table(["Output", "Expected", "Off specification"], outcome),
        ),
    );
  };
  const amountInput = (key, label) => numberInput(key, { "aria-label": label });
  const settingRows = settings.map((name, at) => [
    labelled(spec, name),
    input(`adjust${at}`, { type: "checkbox", "aria-label": `Adjust ${name}` }),
    amountInput(`lower${at}`, `Lowest ${name}`),
    amountInput(`upper${at}`, `Highest ${name}`),
  ]);
  const targetRows = outputs.map((name, at) => [
    labelled(spec, name),
    amountInput(`target${at}`, `Target for ${name}`),
  ]);
  return panel(
    "Advice on the stages ahead",
    hint("Tick only what an operator can really set, and give at least one target."),
    form(
      ask,
      columns(
        table(["Column", "Adjustable", "Lowest", "Highest"], settingRows),
        table(["Output", "Target"], targetRows),
      ),
      row(submit("Advise")),
    ),
    answer,
  );
}
