// Several quantities above one another, over one axis.

import { extent, shortened } from "../base/format.js";
import { ALARM, axis, DASHED, escaped, hovering, INK, MARK } from "./chart.js";

/**
 * @typedef {import("./chart.js").Trace} Trace
 * @typedef {{title: string, note?: string, traces: Trace[], limits?: [string, number][], isLog?: boolean, isBare?: boolean}} Lane
 * @typedef {(string | number | null)[]} Places
 */

const [TITLE, FOOT] = [24, 44];
const LOG_TICKS = [0.001, 0.01, 0.1, 1, 10, 100, 1e3, 1e4, 1e5, 1e6, 1e9, 1e12];

/** @type {(x: Places, y: Numbers, said: string[], color?: string) => Trace} */
export const line = (x, y, said, color = MARK) => ({
  mode: x.length > 150 ? "lines" : "lines+markers",
  line: { color, width: 1.2 },
  marker: { size: 4 },
  ...{ x, y, ...hovering(said) },
});

/** @type {(x: Places, y: Numbers, said: string[], color?: string) => Trace} */
export const dots = (x, y, said, color = INK) => ({
  mode: "markers",
  marker: {
    color,
    size: x.length > 300 ? 3.5 : 6,
    symbol: color === ALARM ? "triangle-up" : "circle",
  },
  ...{ x, y, ...hovering(said) },
});

/**
 * One outline for each stretch between gaps.
 * @type {(x: Places, lower: Numbers, upper: Numbers) => Trace}
 */
export function band(x, lower, upper) {
  /** @type {{x: Places, y: Numbers}} */
  const outline = { x: [], y: [] };
  let start = 0;
  for (let end = 0; end <= x.length; end++) {
    if (end < x.length && lower[end] !== null) continue;
    const there = x.slice(start, end);
    outline.x.push(...there, ...there.toReversed(), null);
    outline.y.push(...lower.slice(start, end), ...upper.slice(start, end).reverse(), null);
    start = end + 1;
  }
  const fillcolor = "rgba(154, 161, 168, 0.25)";
  return {
    ...outline,
    mode: "lines",
    line: { width: 0 },
    fill: "toself",
    fillcolor,
    hoverinfo: "skip",
  };
}

/**
 * @param {Lane[]} lanes
 * @param {import("./chart.js").Axis} xaxis
 * @returns {[Trace[], import("./chart.js").Layout & {shapes: import("./chart.js").Shape[]}]}
 */
export function stacked(lanes, xaxis) {
  const each = TITLE + (lanes.length > 3 ? 96 : lanes.length > 1 ? 132 : 220);
  const whole = each * lanes.length;
  const names = lanes.map((_, at) => /** @type {"y"} */ (at ? `y${at + 1}` : "y"));
  const top = (/** @type {number} */ at) => 1 - (at * each + TITLE) / whole;
  const axes = lanes.map((lane, at) => [
    names[at].replace("y", "yaxis"),
    axis("", {
      domain: [Math.max(0, 1 - (at + 1) / lanes.length), top(at)],
      fixedrange: true,
      nticks: 5,
      showticklabels: !lane.isBare,
      showgrid: !lane.isBare,
      ...(lane.isLog && logarithmic(lane)),
    }),
  ]);
  const limits = lanes.flatMap((lane, at) =>
    (lane.limits ?? []).map(([text, y]) => ({ text, y, yref: names[at], isLog: lane.isLog })),
  );
  /** @type {Partial<import("plotly.js").Annotations>} */
  const label = { xref: "paper", yanchor: "bottom", showarrow: false };
  const layout = {
    ...Object.fromEntries(axes),
    height: whole + FOOT,
    margin: { l: 56, r: limits.length ? 76 : 16, t: 0, b: FOOT },
    showlegend: lanes.some(({ traces }) => traces.some((trace) => trace.showlegend)),
    hovermode: "closest",
    hoverdistance: 40,
    xaxis: { ...xaxis, anchor: names.at(-1) },
    shapes: limits.map(({ y, yref }) => ({
      type: "line",
      xref: "paper",
      x0: 0,
      x1: 1,
      y0: y,
      y1: y,
      yref,
      line: DASHED,
    })),
    annotations: [
      ...lanes.map(({ title, note }, at) => ({
        ...label,
        ...{ x: 0, xanchor: "left", y: top(at), yref: "paper", font: { color: INK } },
        text: escaped(shortened(title, 70) + (note ? `: ${note}` : "")),
      })),
      ...limits.map(({ text, y, yref, isLog }) => ({
        ...label,
        ...{ text, x: 1, xanchor: "left", font: { size: 11 } },
        ...{ y: isLog ? Math.log10(y) : y, yref, yanchor: "middle" },
      })),
    ],
  };
  const traces = lanes.flatMap((lane, at) =>
    lane.traces.map((own) => ({ showlegend: false, ...own, yaxis: names[at] })),
  );
  return [traces, layout];
}

/** @param {Lane} lane @returns {import("./chart.js").Axis} */
function logarithmic({ traces }) {
  const [low, high] = extent(traces.flatMap((trace) => /** @type {Numbers} */ (trace.y)));
  const range = [Math.log10(Math.min(low, 0.1)) - 0.1, Math.log10(Math.max(high, 2)) + 0.15];
  return {
    type: "log",
    range,
    tickvals: LOG_TICKS,
    ticktext: LOG_TICKS.map((at) => `${at < 1e4 ? at : at.toExponential()}×`),
  };
}
