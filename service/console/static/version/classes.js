// How well a version tells classes apart: its confusion matrix and its calibration.

import { choice, field } from "../base/controls.js";
import { columns, hint, panel, prose, redraw, stack, strong, table } from "../base/dom.js";
import { count, number, own, percent, shortened } from "../base/format.js";
import { axis, Chart, DASHED, escaped, hovering, HUES } from "../charts/chart.js";

/**
 * @typedef {Api["ClassAccuracy"]} Accuracy
 * @typedef {import("../charts/chart.js").Trace} Trace
 */

/** @param {Accuracy} _ */
const confusionTable = ({ names, counts, confusion }) =>
  table(
    ["Observed", ...names.map((name) => prose(`Predicted ${name}`)), "Right"],
    confusion.map((cells, row) => [
      prose(names[row]),
      ...cells.map((cell, at) => (at === row ? strong(count(cell)) : count(cell))),
      percent(counts[row] ? cells[row] / counts[row] : null),
    ]),
  );

/** Of two classes, the first one's curve would only mirror the second's. @param {Accuracy} _ */
function calibrationChart({ names, calibration }) {
  const shown = names.slice(names.length === 2 ? 1 : 0);
  const bins = calibration.filter(({ name }) => shown.includes(name));
  const say = (/** @type {Api["CalibrationBin"]} */ bin) =>
    `${bin.name}: predicted ${percent(bin.predicted)}, observed ${percent(bin.observed)} of ${count(bin.count, "result")}`;
  const most = Math.max(...bins.map((bin) => bin.count));
  const curves = shown.map((name, at) => {
    const points = bins.filter((bin) => bin.name === name);
    return /** @type {Trace} */ ({
      ...{ name: escaped(shortened(name, 20)), mode: "lines+markers", showlegend: true },
      x: points.map((bin) => 100 * bin.predicted),
      y: points.map((bin) => 100 * bin.observed),
      line: { color: HUES[at % HUES.length], width: 1.2 },
      marker: { size: points.map((bin) => 4 + 12 * Math.sqrt(bin.count / most)) },
      ...hovering(points.map(say)),
    });
  });
  /** @type {Trace} */
  const ideal = { x: [0, 100], y: [0, 100], mode: "lines", line: DASHED, hoverinfo: "skip" };
  const chart = new Chart("Calibration");
  chart.stops = { count: bins.length, say: (at) => say(bins[at]) };
  return chart.draw([{ ...ideal, showlegend: false }, ...curves], {
    ...{ height: 320, hovermode: "closest", showlegend: true },
    xaxis: axis("Predicted probability (%)"),
    yaxis: axis("Observed share (%)"),
  }).view;
}

/** @param {Api["StageSummary"][]} stages @param {string} output */
function classPanel(stages, output) {
  const tested = stages.flatMap(({ stage, classes }) => {
    const found = own(classes, output);
    return found ? [{ stage, found }] : [];
  });
  const figures = table(
    ["Stage", "Right", "By the commonest class", "Log loss", "By the classes' shares", "AUC"],
    tested.map(({ stage, found }) => [
      stage,
      percent(found.accuracy, 1),
      percent(found.baseline_accuracy, 1),
      number(found.log_loss, 3),
      number(found.baseline_log_loss, 3),
      number(found.auc, 3),
    ]),
  );
  const [chosen, view] = [{ at: tested.length - 1 }, stack()];
  function draw() {
    const { found } = tested[chosen.at];
    const meaning =
      "Well calibrated probabilities lie on the diagonal. Larger dots hold more results.";
    redraw(
      view,
      columns(
        stack(strong("Confusion matrix"), confusionTable(found)),
        stack(strong("Calibration"), hint(meaning), calibrationChart(found)),
      ),
    );
  }
  draw();
  /** @type {Choice[]} */
  const options = tested.map(({ stage }, at) => [at, String(stage)]);
  return panel(
    `Classes of ${output}`,
    hint("Each result was predicted by a model that had not seen it."),
    figures,
    options.length > 1 && field("At stage", choice(chosen, "at", options, { after: draw })),
    view,
  );
}

/** @param {Version} _ */
export const classPanels = ({ spec, summary }) =>
  Object.keys(spec.classes).map((output) => classPanel(summary.stages, output));
