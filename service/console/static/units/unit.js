// One unit's way down the line. The page follows it for as long as it is open.

import { get } from "../base/api.js";
import { className, predicted } from "../base/classes.js";
import { columns, folded, h, hint, panel, prose, show, stack, table } from "../base/dom.js";
import { labelled, number, own, percent } from "../base/format.js";
import { hasDeadBlock, risk, status } from "../base/status.js";
import { when } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { Chart } from "../charts/chart.js";
import { alarmTable } from "../live/alarms.js";
import { explained, resultPanel } from "../models/diagnosis.js";
import { unitExplanation } from "../models/explanation.js";
import { modelHeading } from "../models/heading.js";
import { residualsPanel } from "../models/residuals.js";
import { amountsOf, outputsOf } from "../setup/columns.js";
import { advicePanel } from "./advice.js";
import { batchCurves } from "./batch.js";
import { drawFunnel } from "./funnel.js";
import { unitStatus } from "./units.js";

const MOST_FUNNELS = 8;

/** @param {Version} _ @param {Api["Unit"]} unit */
function stagesPanel({ spec }, unit) {
  const outputs = outputsOf(spec);
  const rows = unit.stages.map((result) => [
    result.stage,
    status(result.status, hasDeadBlock(result)),
    ...outputs.map((name) => predicted(result, name)),
    risk(result.off_spec_probability),
  ]);
  const progress = unit.stages.at(-1)?.progress;
  return panel(
    "Stage by stage",
    hint(
      progress &&
        (progress.finished
          ? "Finished. "
          : `Running${progress.phase ? `, in ${progress.phase}` : ""}: about ${percent(progress.share)} done. `),
      `By ${unit.model}, version ${unit.version}, with 95% intervals.`,
      unit.status === "fault" &&
        " After a fault the predictions are less sure than their intervals say.",
    ),
    table(
      ["Stage", "Status", ...outputs.map((name) => labelled(spec, name)), "Off specification"],
      rows,
    ),
    Object.entries(spec.classes)
      .filter(([name]) => own(unit.values, name) !== undefined)
      .map(([name, classes]) =>
        hint(`The result of ${name} is ${className(classes, unit.values[name])}.`),
      ),
  );
}

/** @param {Spec} spec @param {Api["UnitDetail"]} unit */
function readingTable(spec, unit) {
  /** @type {(column: string, value: number) => string} */
  const written = (column, value) =>
    own(spec.classes, column) ? className(spec.classes[column], value) : number(value, 8);
  const rows = unit.history.map((reading) => [
    prose(labelled(spec, reading.column)),
    h(
      reading.is_current ? "span" : "del",
      {},
      reading.value === null ? "Withdrawn" : written(reading.column, reading.value),
    ),
    when(reading.measured_at ?? reading.received_at),
    reading.reported_by,
  ]);
  return table(["Column", "Reading", "When", "From"], rows, "There are none.");
}

/** @param {string} name @param {string} id */
export async function unitPage(name, id) {
  const fetchUnit = () => get("/v1/models/{name}/units/{unit_id}", { name, unit_id: id });
  const first = await fetchUnit();
  const version = await get("/v1/models/{name}/versions/{version}", {
    name,
    version: first.version,
  });
  const curves = version.spec.batches && (await batchCurves(version, first));
  const funnels = amountsOf(version.spec)
    .slice(0, MOST_FUNNELS)
    .map((output) => ({ output, chart: new Chart(output) }));
  const [state, alarms, stages, cause, parts, advice, readings] = [
    h("span"),
    stack(),
    stack(),
    stack(),
    stack(),
    stack(),
    stack(),
  ];
  /** @type {Api["UnitDetail"] | undefined} */
  let shown;

  async function update() {
    const [unit, { items }] = await Promise.all([
      shown ? fetchUnit() : first,
      get("/v1/alarms", { model: name, unit_id: id }),
    ]);
    patch(alarms, items.length > 0 && panel("Alarms", alarmTable(items, update)));
    if (unit.updated_at === shown?.updated_at) return;
    const fault = unit.stages.find((result) => result.fault);
    // A batch's findings are listed with its curves.
    const sign = fault && { ...(await explained(version, unit, fault)), findings: [] };
    show(cause, sign && resultPanel(version, "First sign", sign));
    show(parts, await unitExplanation(version, id, unit.stage));
    show(state, unitStatus(unit));
    patch(stages, stagesPanel(version, unit), residualsPanel(version.spec, unit.stages.at(-1)));
    patch(readings, readingTable(version.spec, unit));
    for (const { chart, output } of funnels) drawFunnel(chart, version, unit, output);
    curves?.follow(unit);
    if (unit.stage !== shown?.stage) show(advice, advicePanel(version, unit.stage, fetchUnit));
    shown = unit;
  }

  return [
    modelHeading(name, "Units", [`Unit ${id}: `, state]),
    await keepUpdating(update),
    alarms,
    stages,
    curves && panel("The batch in its bands", curves.view),
    cause,
    funnels.length > 0 &&
      panel("Where quality is heading", columns(funnels.map(({ chart }) => chart.view))),
    parts,
    advice,
    h("section", {}, folded("All readings, with corrections", readings)),
  ];
}
