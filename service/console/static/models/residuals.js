// Measured against predicted: results beside what the inputs predict, before any bias update.

import { alarming, hint, panel, paragraph, prose, table } from "../base/dom.js";
import { count, labelled, number, own } from "../base/format.js";
import { when } from "../base/time.js";

/** @type {(spec: Spec, output: string, found: Api["MeasuredOutput"], steps: number) => HTMLElement} */
export function residualFinding(spec, output, { measured, expected, lower, upper }, steps) {
  const unit = own(spec.units, output) ? ` ${spec.units[output]}` : "";
  return paragraph(
    `${output} is measured at ${number(measured)}${unit} where the inputs predict ${number(expected)}${unit}. `,
    `Its limits there are ${number(lower)} to ${number(upper)}.`,
    steps > 1 && ` All are means over ${count(steps, "step")}.`,
  );
}

/** @param {Spec} spec @param {Pick<Api["Result"], "residuals"> | undefined} result */
export function residualsPanel(spec, result) {
  const checks = Object.entries(result?.residuals ?? {});
  const rows = checks.map(([output, { measured, expected, lower, upper, time }]) => [
    prose(labelled(spec, output)),
    ...(time ? [when(time)] : []),
    number(measured),
    number(expected),
    `${number(lower)} to ${number(upper)}`,
    measured < lower ? alarming("▼ Below") : measured > upper ? alarming("▲ Above") : "Within",
  ]);
  const timed = checks.some(([, { time }]) => time) ? ["Last sampled"] : [];
  const headings = ["Result", ...timed, "Measured", "From the inputs", "Limits", "It lies"];
  return rows.length > 0 && panel("Measured against predicted", table(headings, rows));
}

/** @param {Version} _ */
export function residualSensitivityPanel({ spec, summary }) {
  const rows = Object.entries(summary.residual_sensitivity ?? {}).map(([output, found]) => [
    prose(labelled(spec, output)),
    number(found.shift, 3),
    number(found.deviations, 2),
  ]);
  return (
    rows.length > 0 &&
    panel(
      "What the residual alarm would catch",
      hint("A shift of this size from what the inputs predict puts 90% of results beyond a limit."),
      table(["Result", "Smallest shift", "In its standard deviations"], rows),
    )
  );
}
