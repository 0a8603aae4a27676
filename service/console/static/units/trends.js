// Recorded units in the shape of a history, in the order in which they started.

import { distinct, own } from "../base/format.js";

/**
 * @param {Spec} spec
 * @param {Api["Unit"][]} all the oldest first
 * @param {number} [stage] by default each one's latest
 */
export function unitTrends(spec, all, stage) {
  const resultOf = (/** @type {Api["Unit"]} */ unit) =>
    unit.stages.findLast((result) => result.stage === (stage ?? result.stage)) ?? [];
  const units = all.filter((unit) => !Array.isArray(resultOf(unit)));
  const results = units.flatMap(resultOf);
  /** @type {<T>(names: string[], make: (name: string) => T) => Record<string, T>} */
  const byName = (names, make) =>
    Object.fromEntries(distinct(names).map((name) => [name, make(name)]));
  const statistic = (/** @type {"t2" | "spe" | "residual_t2"} */ name) => ({
    values: results.map((result) => result[name]?.value ?? null),
    limits: results.map((result) => result[name]?.limit ?? null),
  });
  /** @type {(output: string, end: "value" | "lower" | "upper") => Numbers} */
  const estimates = (output, end) =>
    results.map(({ predictions }) => own(predictions, output)?.[end] ?? null);
  /** @type {(output: string, end: "measured" | "lower" | "upper") => Numbers} */
  const residuals = (output, end) =>
    results.map((result) => {
      const check = own(result.residuals, output);
      return check ? check[end] - check.expected : null;
    });
  /** @type {Api["ResultTrends"]} */
  const trends = {
    ...{
      time_column: null,
      times: null,
      id_column: "Unit",
      ids: units.map((unit) => unit.unit_id),
    },
    ...{ total: units.length, examined: units.length, rows: units.map((_, at) => at + 1) },
    values: byName(
      spec.blocks.flatMap(({ columns }) => columns),
      (name) => units.map(({ values }) => own(values, name) ?? null),
    ),
    texts: byName(spec.grade_column ? [spec.grade_column] : [], () =>
      units.map(({ grade }) => grade),
    ),
    is_held: null,
    is_revised: null,
    is_in_alarm: null,
    modes: results.map(({ mode }) => mode ?? null),
    statuses: results.map(({ status }) => status),
    statistics: {
      t2: statistic("t2"),
      spe: statistic("spe"),
      residual_t2: statistic("residual_t2"),
    },
    predictions: byName(
      results.flatMap(({ predictions }) => Object.keys(predictions)),
      (output) => ({
        values: estimates(output, "value"),
        lower: estimates(output, "lower"),
        upper: estimates(output, "upper"),
      }),
    ),
    residuals: byName(
      results.flatMap((result) => Object.keys(result.residuals ?? {})),
      (output) => ({
        values: residuals(output, "measured"),
        lower: residuals(output, "lower"),
        upper: residuals(output, "upper"),
      }),
    ),
    probabilities: byName(Object.keys(spec.classes), (output) =>
      byName(spec.classes[output], (name) =>
        results.map(({ classes }) => own(own(classes, output)?.probabilities, name) ?? null),
      ),
    ),
  };
  return { trends, units, results };
}
