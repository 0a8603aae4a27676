// How well a version predicts: beside the simple rules, stage by stage, and with which delays.

import { worded } from "../base/classes.js";
import { columns, hint, panel, prose, strong, table } from "../base/dom.js";
import { count, labelled, listing, number, own, percent } from "../base/format.js";
import { duration } from "../base/time.js";
import { bars } from "../charts/bars.js";
import { amountsOf } from "../setup/columns.js";
import { METHODS } from "../setup/train.js";

const RULES = { mean: "The mean", grade_mean: "The grade's mean", last_result: "The last result" };
/** @type {Record<string, string>} */
const FAMILIES = { splines: "splines", trees: "boosted trees", kernel: "a kernel" };
const CLEARLY = 0.98; // of a rule's error, as in the version's own warning

/** @param {Api["Baselines"] | null | undefined} errors @returns {[string, number] | undefined} */
export function bestRule(errors) {
  const known = Object.entries(RULES).flatMap(([rule, name]) => {
    const error = own(errors, rule);
    return error == null ? [] : [/** @type {[string, number]} */ ([name, error])];
  });
  return known.sort((a, b) => a[1] - b[1])[0];
}

/** @param {number | null | undefined} error @param {number | undefined} ofRule */
export function gain(error, ofRule) {
  if (error == null || !ofRule) return "–";
  if (error < CLEARLY * ofRule) return `${percent(1 - error / ofRule)} less error`;
  return strong(error * CLEARLY > ofRule ? `${percent(error / ofRule - 1)} more error` : "Nothing");
}

/** Each output by the last stage that predicts it. @param {Version} _ */
export function rulesPanel({ spec, summary }) {
  const rows = amountsOf(spec).map((name) => {
    const inTime = summary.series?.stages
      .map(({ outputs }) => own(outputs, name))
      .findLast(Boolean);
    const heldOut = summary.stages.map(({ outputs }) => own(outputs, name)).findLast(Boolean);
    const error = inTime ? inTime.rmse : heldOut?.rmsecv;
    const [rule, ofRule] = bestRule(inTime ? inTime.baseline_rmse : heldOut?.baseline_rmsecv) ?? [];
    const judged = inTime
      ? `Forward in time, on ${count(inTime.tested_results, "result")}`
      : "On held-out rows";
    return [
      prose(labelled(spec, name)),
      number(error, 3),
      rule,
      number(ofRule, 3),
      gain(error, ofRule),
      judged,
    ];
  });
  const headings = [
    "Result",
    "Typical error",
    "Best simple rule",
    "Its error",
    "What the model adds",
    "Judged",
  ];
  return rows.length > 0 && panel("What it adds over the simple rules", table(headings, rows));
}

/** @param {Api["NonlinearSummary"]} _ */
function kept({ transform, power_law, families, spread_varies }) {
  const weighted = Object.entries(families);
  const parts = [
    transform && "the result's logarithm",
    power_law && "powers of some tags",
    ...weighted.map(
      ([name, weight]) => FAMILIES[name] + (weighted.length > 1 ? ` (${percent(weight)})` : ""),
    ),
    spread_varies && "an interval whose width follows the tags",
  ];
  const said = listing(parts.flatMap((each) => each || []));
  return said ? said[0].toUpperCase() + said.slice(1) : "Nothing: straight lines do as well";
}

/** Each output by the last stage that predicts it. @param {Version} _ */
export function nonlinearPanel({ spec, summary }) {
  const latest = new Map(summary.stages.flatMap(({ outputs }) => Object.entries(outputs)));
  const rows = [...latest].flatMap(([name, { nonlinear, rmsecv }]) => {
    if (!nonlinear) return [];
    const linear = nonlinear.linear_rmsecv;
    const errors = [number(linear, 3), number(rmsecv, 3), gain(rmsecv, linear ?? undefined)];
    return [[prose(worded(spec, name)), prose(kept(nonlinear)), ...errors]];
  });
  const headings = ["Result", "Kept", "Error of the linear part", "Error in all", "What it adds"];
  return (
    rows.length > 0 &&
    panel("What curvature adds", hint("On held-out rows."), table(headings, rows))
  );
}

/** @param {Api["SeriesSummary"]} _ @param {number} steps */
export const lengthOf = ({ step_seconds }, steps) =>
  step_seconds ? duration(steps * step_seconds) : count(steps, "step");

/** @param {Version} _ */
export function delaysPanel({ spec, summary: { series } }) {
  if (!series?.stages.length) return null;
  const length = (/** @type {number} */ steps) => lengthOf(series, steps);
  const flow = spec.series?.throughput_column;
  const latest = new Map(series.stages.flatMap(({ outputs }) => Object.entries(outputs)));
  const rows = [...latest].flatMap(([output, { delays }]) =>
    delays.map(({ block, column, delay_steps, window_steps, error_without_delay: ratio }) => [
      prose(worded(spec, output)),
      prose(column ? `${worded(spec, column)}, in ${block}` : block),
      strong(delay_steps ? length(delay_steps) : "None"),
      length(window_steps),
      ratio === null ? "–" : `${number(ratio, 3)} times as large`,
    ]),
  );
  return panel(
    "Delays found",
    hint(
      `How long each block or tag takes to show in a result. Up to ${length(series.max_delay_steps)} was looked for.`,
      flow &&
        ` These hold where ${labelled(spec, flow)} is ${number(series.usual_throughput)}, and shorten as it rises.`,
    ),
    table(
      ["Result", "Block or tag", "Delay", "Spread over", "The error without it"],
      rows,
      "No block was found to lead a result.",
    ),
  );
}

/** @param {Version} _ @param {Api["Report"]} report */
export function stagesPanel({ spec, summary: { stages, series, batches } }, report) {
  const outputs = amountsOf(spec);
  /** @type {(name: string, describe: (found: Api["OutputAccuracy"]) => string) => string[]} */
  const cells = (name, describe) =>
    stages.map((stage) => (own(stage.outputs, name) ? describe(stage.outputs[name]) : "Measured"));
  const rows = [
    ["Method", ...stages.map(({ method }) => own(METHODS, method) ?? method)],
    [
      "Components",
      ...stages.map(({ method, components }) => (method === "ridge" ? "–" : components)),
    ],
    ...(batches
      ? []
      : [["Alarms, held out", ...stages.map((stage) => percent(stage.held_out_alarm_rate, 1))]]),
    ...outputs.flatMap((name) => [
      [prose(`${name}, Q²`), ...cells(name, ({ q2 }) => q2?.toFixed(2) ?? "–")],
      [
        prose(`${labelled(spec, name)}, 95% interval`),
        ...cells(name, ({ interval }) => `± ${number(interval, 2)}`),
      ],
    ]),
  ];
  const gains = stages.map(({ stage, q2 }) => ({
    name: `Stage ${stage}`,
    value: 100 * (q2 ?? 0),
    note: percent(q2),
  }));
  const figures = table(["", ...stages.map(({ stage }) => `Stage ${stage}`)], rows);
  const chart = outputs.length > 0 && bars("Variance predicted in held-out rows, Q² (%)", gains);
  return panel(
    "What each stage adds",
    series &&
      outputs.length > 0 &&
      hint(
        report.stages[0].drivers
          ? "With the delays, but without the correction from earlier results."
          : "For one row on its own, without delays and without earlier results.",
      ),
    batches &&
      hint(
        `When held out, ${percent(batches.held_out_alarm_rate, 1)} of the batches alarm at some time.`,
      ),
    stages.length > 3 ? [figures, chart] : columns(figures, chart),
  );
}
