// One quantity as a function of another.

import { number, shortened } from "../base/format.js";
import { axis, Chart, hovering, HUES } from "./chart.js";

/** @param {string} label @param {[string, string]} titles @param {number[]} x @param {number[]} y */
export function line(label, [across, up], x, y) {
  const said = x.map((each, at) => `${number(each)}: ${number(y[at])}`);
  const chart = new Chart(label);
  chart.stops = { count: x.length, say: (at) => said[at] };
  return chart.draw([{ mode: "lines", line: { color: HUES[0] }, x, y, ...hovering(said) }], {
    height: 260,
    hovermode: "closest",
    xaxis: axis(shortened(across, 60)),
    yaxis: axis(shortened(up, 32)),
  }).view;
}
