// How the version in production is doing on recorded units, and retraining on them.

import { get, post } from "../base/api.js";
import { button } from "../base/controls.js";
import { alarming, go, hint, notes, panel, prose, row, table } from "../base/dom.js";
import { count, number, percent } from "../base/format.js";
import { plain } from "../base/wording.js";

/** @param {Api["Health"] | null | undefined} health */
export function verdict(health) {
  if (health?.retraining_due) return alarming("▲ Retraining is due");
  return health?.units || health?.movements.length ? "No sign of drift" : "Nothing to judge by yet";
}

/** After a lasting shift all units are faults, so faulty units can be included. */
async function retraining(/** @type {Api["Health"]} */ { model, version }) {
  const [normal, all] = await Promise.all(
    ["normal", null].map((status) =>
      get("/v1/models/{name}/units", { name: model, status, limit: 1 }),
    ),
  );
  const retrain = (/** @type {"normal" | null} */ status) => async () => {
    const { id } = await post("/v1/datasets/from-units", {}, { model, status });
    go("/datasets/{id}/train", { id, model, version });
  };
  return row(
    normal.total > 0 &&
      button(`Retrain on the ${count(normal.total, "normal unit")}`, retrain("normal")),
    all.total > normal.total &&
      button(`Retrain on all ${count(all.total)}, faults included`, retrain(null)),
  );
}

/** @param {string} name @param {Api["Health"] | undefined} health */
export async function healthPanel(name, health) {
  const [heading, reasons] = [
    ["Health: ", verdict(health)],
    notes(health?.reasons.map(plain) ?? []),
  ];
  if (!health?.units) {
    const how = `An MES posts their readings to /v1/models/${name}/units.`;
    return panel(
      heading,
      reasons,
      hint(
        health?.movements.length
          ? "This goes by how far its streams have moved from training."
          : `No units have been reported on the version in production. ${how}`,
      ),
    );
  }
  const rows = health.stages.flatMap(({ stage, alarm_rate, outputs, classes = {} }) => {
    const amounts = Object.entries(outputs).filter(([output]) => !Object.hasOwn(classes, output));
    const errors = amounts.map(([output, own]) => [
      prose(output),
      own.count,
      number(own.rmse, 3),
      number(own.rmsecv, 3),
      number(own.bias, 2),
      percent(own.coverage),
    ]);
    for (const [output, { counts, accuracy }] of Object.entries(classes)) {
      const known = counts.reduce((a, b) => a + b);
      errors.push([prose(output), known, `${percent(1 - accuracy)} wrong`, "–", "–", "–"]);
    }
    return (errors.length ? errors : [["No results yet"]]).map((cells, at) => [
      ...(at ? ["", ""] : [stage, percent(alarm_rate, 1)]),
      ...cells,
    ]);
  });
  const headings = [
    "Stage",
    "Alarms",
    "Result",
    "Known",
    "Recent error",
    "Held-out error",
    "Bias",
    "In the interval",
  ];
  return panel(
    heading,
    reasons,
    hint(
      `The last ${count(health.units, "unit")} on version ${health.version}. In normal operation ${percent(health.expected_alarm_rate, 1)} alarm, and 95% of results lie in their interval.`,
    ),
    table(headings, rows),
    await retraining(health),
  );
}
