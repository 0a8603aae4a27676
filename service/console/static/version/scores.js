// The training rows in the plane of two of the monitor's components.

import { hint, link, panel, show } from "../base/dom.js";
import { count, number } from "../base/format.js";
import { scatter } from "../charts/scatter.js";
import { addRows, keepMarks, marksOf } from "../data/rows.js";
import { abnormalOf } from "./abnormal.js";

/**
 * T² of two scores is chi-square with two degrees of freedom. The ellipse is its circle, mapped by
 * the Cholesky factor of their covariance.
 * @type {(covariance: number[][], i: number, j: number, confidence: number) => {x: number[], y: number[]}}
 */
function ellipse(covariance, i, j, confidence) {
  const radius = Math.sqrt(-2 * Math.log(1 - confidence));
  const a = Math.sqrt(covariance[i][i]);
  const b = covariance[i][j] / a;
  const c = Math.sqrt(Math.max(covariance[j][j] - b * b, 0));
  const angles = Array.from({ length: 91 }, (_, step) => (step * Math.PI) / 45);
  return {
    x: angles.map((angle) => radius * a * Math.cos(angle)),
    y: angles.map((angle) => radius * (b * Math.cos(angle) + c * Math.sin(angle))),
  };
}

/**
 * @param {Version} version
 * @param {Api["Report"]} report
 * @param {import("./names.js").RowNames} names
 * @param {{stage: number, across: number, up: number, isByGrade: boolean}} chosen
 */
export function scoresPanel(version, report, names, { stage, across, up, isByGrade }) {
  const { spec, summary, dataset_id: id } = version;
  const { scores, score_covariance: covariance } = report.stages[stage].monitor;
  if (!covariance[0]?.[0]) return null;
  const abnormal = abnormalOf(version, report);
  const [rows, batches] = [new Set(abnormal.rows), new Set(abnormal.batches)];
  const isAlone = covariance.length === 1;
  const modeAt = (/** @type {number} */ at) => summary.modes?.[report.modes?.[at] ?? -1]?.name;
  const points = report.rows.map((row, at) => ({
    ...{ row, name: names.name(row), group: isByGrade ? names.grade(row) : modeAt(at) },
    ...{ x: isAlone ? at + 1 : scores[at][across], y: scores[at][isAlone ? 0 : up] },
    isAbnormal: spec.batches ? batches.has(names.id(row)) : rows.has(row),
  }));

  const marked = hint();
  const mark = (/** @type {number[]} */ chosen) => {
    const marks = marksOf(id ?? "");
    if (!spec.batches) addRows(marks, chosen);
    else
      marks.select.push({
        column: spec.batches.id_column,
        values: chosen.map((row) => names.id(row)),
        exclude: true,
      });
    keepMarks(id ?? "", marks);
    const again = link("Train again", "/datasets/{id}/train", {
      id,
      model: version.model,
      version: version.version,
    });
    show(marked, `Marked to be left out: ${names.listing(chosen)}. `, again);
  };

  const limit = Math.sqrt(covariance[0][0] * (summary.stages[stage].limits.t2 ?? 0));
  const guide = isAlone
    ? { x: [1, points.length, null, 1, points.length], y: [limit, limit, null, -limit, -limit] }
    : ellipse(covariance, across, up, spec.confidence);
  /** @type {[string, string]} */
  const titles = isAlone
    ? ["Training rows, in order", "Score 1"]
    : [`Score ${across + 1}`, `Score ${up + 1}`];
  return panel(
    "Scores",
    hint(
      points.length < summary.rows &&
        `An even sample of ${count(points.length)} of the ${count(summary.rows)} rows. `,
      `Dashed is the ${number(100 * spec.confidence, 6)}% limit of T² in this view. `,
      summary.modes && "It is that of the whole history, and each mode has tighter ones. ",
      abnormal.total > 0 && "Triangles are abnormal by any statistic, so they can lie inside it. ",
      id && "Lasso points to leave them out.",
    ),
    scatter(titles, points, guide, id ? mark : undefined, isByGrade ? "grade" : "in"),
    marked,
  );
}
