// What one version has learnt.

import { ALL, download, get, remove } from "../base/api.js";
import { worded } from "../base/classes.js";
import { actions, button, choice, deleteButton, field, tick } from "../base/controls.js";
import { columns, go, hint, link, notes, panel, redraw, row, stack } from "../base/dom.js";
import { plain } from "../base/wording.js";
import { network } from "../charts/network.js";
import { modelHeading } from "../models/heading.js";
import { promotionButtons } from "../models/promotion.js";
import { residualSensitivityPanel } from "../models/residuals.js";
import { amountsOf } from "../setup/columns.js";
import { abnormalOf } from "./abnormal.js";
import { delaysPanel, nonlinearPanel, rulesPanel, stagesPanel } from "./accuracy.js";
import { batchSensitivityPanel } from "./batches.js";
import { classPanels } from "./classes.js";
import { driverPanels } from "./drivers.js";
import { modesPanel } from "./modes.js";
import { RowNames } from "./names.js";
import { observedPanel, overTimePanel } from "./predictions.js";
import { datasetOf, recordPanel, setAsidePanel } from "./record.js";
import { scoresPanel } from "./scores.js";
import { sensitivityPanel } from "./sensitivity.js";
import { fitOf, weightPanels } from "./weights.js";

/** @param {number} length @returns {Choice[]} */
const fromOne = (length) => Array.from({ length }, (_, at) => [at, String(at + 1)]);

/** @param {Version} version @param {Api["Report"]} report @param {RowNames} names */
async function explorer(version, report, names) {
  const { spec, summary } = version;
  const [choices, view] = [row(), stack()];
  const chosen = {
    stage: report.stages.length - 1,
    output: "",
    across: 0,
    up: 1,
    component: 0,
    isByGrade: Boolean(spec.grade_column),
  };

  async function draw() {
    const stage = report.stages[chosen.stage];
    const outputs = Object.keys(stage.held_out);
    if (!outputs.includes(chosen.output)) chosen.output = outputs[0] ?? "";
    const [scores, components] = [
      stage.monitor.score_covariance.length,
      fitOf(stage, chosen.output)?.components ?? 0,
    ];
    if (Math.max(chosen.across, chosen.up) >= scores) [chosen.across, chosen.up] = [0, 1];
    if (chosen.component >= components) chosen.component = 0;
    /** @type {(label: string, key: keyof typeof chosen, options: Choice[]) => Content} */
    const pick = (label, key, options) =>
      options.length > 1 && field(label, choice(chosen, key, options, { after: draw }));
    redraw(
      choices,
      pick(
        "Stage",
        "stage",
        report.stages.map((each, at) => [at, String(each.stage)]),
      ),
      pick(
        "Result",
        "output",
        outputs.map((name) => [name, worded(spec, name, false)]),
      ),
      pick("Score across", "across", fromOne(scores)),
      pick("Score up", "up", fromOne(scores)),
      pick("Loadings of component", "component", fromOne(components)),
      spec.grade_column && field("Colour by grade", tick(chosen, "isByGrade", { after: draw })),
    );
    const isAmount = amountsOf(spec).includes(chosen.output);
    redraw(
      view,
      isAmount && (await overTimePanel(spec, stage, chosen.output, names)),
      driverPanels(version, stage, chosen.output),
      columns(
        isAmount && observedPanel(spec, stage, chosen.output, names, chosen.isByGrade),
        scoresPanel(version, report, names, chosen),
        weightPanels(
          spec,
          stage,
          summary.stages[chosen.stage].blocks,
          chosen.output,
          chosen.component,
        ),
      ),
    );
  }
  await draw();
  return [choices, view];
}

/** @param {Api["Notice"]} _ @param {RowNames} names */
const warning = ({ message, rows }, names) =>
  plain(
    rows
      ? message.replace(/in rows [\d, ]+(and \d+ more)?(?=, )/, () => `in ${names.listing(rows)}`)
      : message,
  );

/** @param {string} name @param {string} wanted */
export async function versionPage(name, wanted) {
  const own = { name, version: wanted };
  const [version, report, { items: versions }] = await Promise.all([
    get("/v1/models/{name}/versions/{version}", own),
    get("/v1/models/{name}/versions/{version}/report", own),
    get("/v1/models/{name}/versions", { name, ...ALL }),
  ]);
  const [dataset, names] = await Promise.all([datasetOf(version), RowNames.of(version, report)]);
  const { spec, summary, aliases = [] } = version;
  const abnormal = abnormalOf(version, report);
  const discard = () =>
    remove("/v1/models/{name}/versions/{version}", own).then(() => go("/models"));
  const condition =
    "It must first be out of production, under Overview, and no unit or stream may be on it.";
  const again = { id: dataset?.id, model: name, version: wanted };
  return [
    modelHeading(
      name,
      undefined,
      `${name}, version ${wanted}${aliases.length ? ` (${aliases.join(", ")})` : ""}`,
    ),
    actions(
      aliases.includes("production") &&
        link("Go live", "/new-stream", { model: name }, "button primary"),
      promotionButtons(version, versions),
      link(
        "Predict a file",
        spec.series ? "/models/{name}/replay" : "/models/{name}/monitor",
        { ...own, dataset: dataset?.id },
        "button",
      ),
      dataset && link("Train again", "/datasets/{id}/train", again, "button"),
      dataset &&
        abnormal.total > 0 &&
        link(
          `Train again without ${abnormal.said}`,
          "/datasets/{id}/train",
          { ...again, without: "abnormal" },
          "button",
        ),
      button("Export", () =>
        download(`${name}-${wanted}.stagewise`, "/v1/models/{name}/versions/{version}/file", own),
      ),
      deleteButton(`version ${wanted}`, discard, condition),
    ),
    rulesPanel(version),
    classPanels(version),
    summary.warnings.length > 0 &&
      panel("Worth knowing", notes(summary.warnings.map((each) => warning(each, names)))),
    modesPanel(version),
    nonlinearPanel(version),
    delaysPanel(version),
    residualSensitivityPanel(version),
    await explorer(version, report, names),
    stagesPanel(version, report),
    sensitivityPanel(version),
    batchSensitivityPanel(version),
    report.edges.length > 0 &&
      panel(
        "Network",
        hint(
          "A link shows how much of the later block's variance the earlier one explains on its own.",
        ),
        network(spec.blocks, report.edges),
      ),
    recordPanel(version, dataset, names),
    setAsidePanel(version),
  ];
}
