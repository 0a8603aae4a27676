// One quantity against another, with a point for each row.

import { distinct, number, shortened } from "../base/format.js";
import { ALARM, axis, Chart, DASHED, escaped, hovering, HUES, MARK } from "./chart.js";

/**
 * @typedef {object} Point
 * @property {number} row
 * @property {string} name
 * @property {number} x
 * @property {number} y
 * @property {string | null} [group]
 * @property {boolean} [isAbnormal]
 */

const SYMBOLS = ["circle", "square", "diamond", "cross"];

/**
 * @param {[string, string]} titles
 * @param {Point[]} points
 * @param {{x: Numbers, y: Numbers}} guide a dashed line
 * @param {(rows: number[]) => unknown} [lasso]
 * @param {string} [noun] for a point's group
 */
export function scatter([across, up], points, guide, lasso, noun = "grade") {
  const say = (/** @type {Point} */ { name, group, x, y, isAbnormal }) =>
    `${name}${group ? `, ${noun} ${group}` : ""}${isAbnormal ? ", abnormal" : ""}: ${number(x)}, ${number(y)}`;
  /** @type {(name: string, members: Point[], marker: object) => import("./chart.js").Trace} */
  const cloud = (name, members, marker) => ({
    name: escaped(shortened(name, 20)),
    showlegend: Boolean(name),
    mode: "markers",
    x: members.map(({ x }) => x),
    y: members.map(({ y }) => y),
    customdata: members.map(({ row }) => row),
    marker: { size: 6, ...marker },
    ...hovering(members.map(say)),
  });
  const normal = points.filter((point) => !point.isAbnormal);
  const groups = distinct(normal.map(({ group }) => group ?? "")).sort((a, b) =>
    a.localeCompare(b, "en", { numeric: true }),
  );
  const clouds = groups.map((group, at) =>
    cloud(
      group,
      normal.filter((point) => (point.group ?? "") === group),
      {
        color: group ? HUES[at % HUES.length] : MARK,
        symbol: SYMBOLS[Math.floor(at / HUES.length) % SYMBOLS.length],
        opacity: 0.6,
      },
    ),
  );
  const abnormal = points.filter((point) => point.isAbnormal);
  clouds.push(cloud("Abnormal", abnormal, { color: ALARM, symbol: "triangle-up", size: 8 }));

  const chart = new Chart(`${up} against ${across}`);
  chart.stops = {
    count: points.length,
    say: (at) => say(points[at]),
    pick: (at) => lasso?.([points[at].row]),
  };
  chart.listeners.plotly_selected = (/** @type {{points: {customdata: number}[]}=} */ event) =>
    event?.points.length && lasso?.(event.points.map((point) => point.customdata));
  return chart.draw(
    [{ ...guide, mode: "lines", line: DASHED, hoverinfo: "skip", showlegend: false }, ...clouds],
    {
      height: 360,
      hovermode: "closest",
      dragmode: lasso ? "lasso" : "zoom",
      showlegend: true,
      xaxis: axis(shortened(across, 60)),
      yaxis: axis(shortened(up, 44)),
    },
  ).view;
}
