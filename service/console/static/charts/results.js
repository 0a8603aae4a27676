// Lanes for a model's predictions and statistics, and for tags in their normal ranges.

import { get } from "../base/api.js";
import { chance, className } from "../base/classes.js";
import { distinct, labelled, number, own, shortened } from "../base/format.js";
import { ALARM, escaped, HUES } from "./chart.js";

/**
 * @typedef {import("./xaxis.js").XAxis} XAxis
 * @typedef {import("./lanes.js").Lane} Lane
 * @typedef {Api["ResultTrends"]} ResultTrends
 */

export const STATISTICS = {
  t2: ["T²", "how far the process has moved along its usual directions"],
  spe: ["SPE", "how far the columns have left their usual pattern"],
  residual_t2: ["Residual T²", "the same, with the tightest relations counting most"],
};

const MOST_GRADES = 20;

/** @param {Spec} spec @param {string} output @returns {[string, number][]} */
export function specificationLines(spec, output) {
  const { lower, upper } = own(spec.specifications, output) ?? {};
  /** @type {[string, number | null | undefined][]} */
  const both = [
    ["Lower limit", lower],
    ["Upper limit", upper],
  ];
  return both.flatMap(([name, value]) => (value == null ? [] : [[name, value]]));
}

/** @param {XAxis} xAxis @param {Numbers} values */
export const laboratoryDots = (xAxis, values) =>
  xAxis.dots(values, { say: (at) => `laboratory ${number(values[at], 6)}` });

/** @type {(xAxis: XAxis, trends: ResultTrends, spec: Spec, output: string) => Lane} */
function classLane(xAxis, trends, spec, output) {
  const [names, results] = [spec.classes[output], own(trends.values, output) ?? []];
  const observed = results.map((value) => (value === null ? null : className(names, value)));
  const lines = names.map((name) => own(own(trends.probabilities, output), name) ?? []);
  const traces = names.flatMap((name, index) => {
    const [values, color] = [lines[index], HUES[index % HUES.length]];
    const [line, ...rest] = xAxis.line(values, {
      say: (at) => `${name} ${chance(values[at])}`,
      color,
    });
    const dots = observed.map((each) => (each === name ? 1.08 + 0.06 * index : null));
    return [
      { ...line, name: escaped(shortened(name, 20)), showlegend: true },
      ...rest,
      ...xAxis.dots(dots, { say: () => `laboratory ${name}`, color }),
    ];
  });
  const note = "the probability of each class; dots above are laboratory results";
  return { title: output, note, traces };
}

/** @type {(xAxis: XAxis, trends: ResultTrends, spec: Spec, output: string) => Lane} */
function predictionLane(xAxis, trends, spec, output) {
  if (own(spec.classes, output)) return classLane(xAxis, trends, spec, output);
  const { values = [], lower = [], upper = [] } = own(trends.predictions, output) ?? {};
  const say = (/** @type {number} */ at) =>
    `predicted ${number(values[at])} (${number(lower[at])} to ${number(upper[at])})`;
  const observed = own(trends.values, output);
  return {
    title: labelled(spec, output),
    note: `predicted, with its 95% interval${observed ? "; dots are laboratory results" : ""}`,
    limits: specificationLines(spec, output),
    traces: [
      ...xAxis.band(lower, upper),
      ...laboratoryDots(xAxis, observed ?? []),
      ...xAxis.line(values, { say, color: HUES[0] }),
    ],
  };
}

/**
 * None for an output whose results have not been compared.
 * @type {(xAxis: XAxis, trends: ResultTrends, spec: Spec, output: string) => Lane[]}
 */
function residualLanes(xAxis, trends, spec, output) {
  const { values = [], lower = [], upper = [] } = own(trends.residuals, output) ?? {};
  if (values.every((value) => value === null)) return [];
  const say = (/** @type {number} */ at) =>
    `${number(values[at])}, limits ${number(lower[at])} to ${number(upper[at])}`;
  return [
    {
      title: `Residual of ${labelled(spec, output)}`,
      note: "the last result less what the inputs predict; grey is within its limits",
      traces: [...xAxis.band(lower, upper), ...xAxis.line(values, { say })],
    },
  ];
}

/**
 * An output's predictions, above its residuals.
 * @type {typeof residualLanes}
 */
export const outputLanes = (...given) => [predictionLane(...given), ...residualLanes(...given)];

/**
 * A row of dots for each operating mode, if any is named.
 * @type {(xAxis: XAxis, trends: ResultTrends) => Lane[]}
 */
export function modeLanes(xAxis, { modes }) {
  const names = distinct((modes ?? []).flatMap((name) => name ?? []));
  names.sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
  const traces = names.map((name, index) => {
    const levels = (modes ?? []).map((each) => (each === name ? -index : null));
    const [dots] = xAxis.dots(levels, { say: () => name, color: HUES[index % HUES.length] });
    return { ...dots, name: escaped(shortened(name, 20)), showlegend: true };
  });
  const note = "in a gap, the plant is between modes, near none, or not running";
  return names.length ? [{ title: "Operating mode", note, traces, isBare: true }] : [];
}

/** @param {Api["StatisticTrend"]} _ @returns {Numbers} */
const multiples = ({ values, limits }) =>
  values.map((value, at) => (value !== null && limits[at] ? value / limits[at] : null));

/** Negative for unmonitored rows. @param {ResultTrends} trends */
function worstMultiples({ rows, statistics }) {
  const all = Object.values(statistics).map(multiples);
  return rows.map((_, at) => Math.max(...all.map((each) => each[at] ?? -1)));
}

/**
 * On a logarithmic axis, a few values that are next to nothing would take all the room.
 * @param {Numbers} values
 */
function floored(values) {
  const known = values.flatMap((value) => value || []).sort((a, b) => a - b);
  const floor = Math.max(Math.min(0.01, known[Math.floor(known.length / 10)] ?? 1), 1e-4);
  return values.map((value) => (value === null ? null : Math.max(value, floor)));
}

/**
 * Control charts in multiples of the limit, on an axis that fits any fault.
 * @type {(xAxis: XAxis, trends: ResultTrends) => Lane[]}
 */
export function controlLanes(xAxis, trends) {
  const worst = worstMultiples(trends);
  /** @type {Lane[]} */
  const lanes = Object.entries(STATISTICS).flatMap(([key, [title, note]]) => {
    const statistic = trends.statistics[key];
    const ratios = statistic ? floored(multiples(statistic)) : [];
    if (!ratios.some(Boolean)) return [];
    const say = (/** @type {number} */ at) =>
      `${number(statistic.values[at], 3)}, limit ${number(statistic.limits[at], 3)}`;
    const faults = ratios.map((ratio, at) =>
      trends.statuses[at] === "fault" && (ratio ?? 0) > 1 ? ratio : null,
    );
    const traces = [...xAxis.line(ratios, { say }), ...xAxis.dots(faults, { say, color: ALARM })];
    return { title, note, traces, limits: [["Limit", 1]], isLog: true };
  });
  // A batch can be a fault by what its rows did, with no statistic over its limit at the end.
  const others = trends.statuses.map((state, at) =>
    state === "fault" && worst[at] <= 1 ? 1 : null,
  );
  if (!others.some(Boolean)) return lanes;
  const traces = xAxis.dots(others, { say: () => "a fault", color: ALARM });
  return [
    ...lanes,
    {
      title: "Other faults",
      note: "a band was left, or an earlier stage alarmed",
      traces,
      isBare: true,
    },
  ];
}

/**
 * The worst of the three statistics.
 * @param {XAxis} xAxis
 * @param {ResultTrends} trends
 */
export function distanceLane(xAxis, trends, marksAlarms = false) {
  const worst = worstMultiples(trends);
  const say = (/** @type {number} */ at) => `${number(worst[at], 2)} × its limit`;
  const drawn = floored(worst.map((each) => (each < 0 ? null : each)));
  const marked = drawn.map((each, at) => (marksAlarms && trends.is_in_alarm?.[at] ? each : null));
  /** @type {Lane} */
  const lane = {
    title: "Distance from normal operation",
    note: marksAlarms ? "triangles are alarms of abnormal operation" : "",
    traces: [...xAxis.line(drawn, { say }), ...xAxis.dots(marked, { say, color: ALARM })],
    limits: [["Limit", 1]],
    isLog: true,
  };
  return lane;
}

/** Tags against their training ranges, for each row's grade. */
export class NormalRanges {
  /** @type {Map<string | null, Record<string, Api["NormalRange"]>>} */
  #byGrade = new Map();

  /** @param {Version} version */
  constructor(version) {
    this.version = version;
  }

  /** @param {Trends} trends */
  #grades = (trends) =>
    own(trends.texts, this.version.spec.grade_column ?? "") ?? trends.rows.map(() => null);

  /** @template {Trends} T @param {T} trends */
  async learn(trends) {
    const { model: name, version } = this.version;
    const grades = distinct([null, ...this.#grades(trends)]).slice(0, MOST_GRADES);
    for (const grade of grades.filter((each) => !this.#byGrade.has(each))) {
      const route = "/v1/models/{name}/versions/{version}/ranges";
      this.#byGrade.set(grade, (await get(route, { name, version, grade })).columns);
    }
    return trends;
  }

  /** @type {(xAxis: XAxis, trends: Trends, column: string) => Lane} */
  lane(xAxis, trends, column) {
    const ranges = this.#grades(trends).map((grade) =>
      own(this.#byGrade.get(grade) ?? this.#byGrade.get(null), column),
    );
    const [lower, upper] = [
      ranges.map((r) => r?.lower ?? null),
      ranges.map((r) => r?.upper ?? null),
    ];
    return {
      title: labelled(this.version.spec, column),
      traces: [...xAxis.band(lower, upper), ...xAxis.line(own(trends.values, column) ?? [])],
    };
  }
}
