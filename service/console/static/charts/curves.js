// Spectra, and whatever else has a value for each of a spectrum's channels.

import { number, shortened } from "../base/format.js";
import { axis, Chart, escaped, hovering, HUES } from "./chart.js";

/** The wavelengths in the channels' names, where each has one. @param {string[]} channels */
function wavelengths(channels) {
  const found = channels.map((name) => Number(/\d+([.,]\d+)?/.exec(name)?.[0].replace(",", ".")));
  return new Set(found).size === found.length && !found.some(isNaN) ? found : null;
}

/**
 * @param {string} title
 * @param {string[]} channels
 * @param {{name: string, values: Numbers}[]} all
 */
export function curves(title, channels, all) {
  const known = wavelengths(channels);
  const x = known ?? [...channels.keys()];
  const ticks = x.filter((_, at) => at % Math.ceil(x.length / 5) === 0);
  const named = {
    tickvals: ticks,
    ticktext: ticks.map((at) => escaped(shortened(channels[at] ?? "", 14))),
  };
  const chart = new Chart(title);
  chart.stops = {
    count: channels.length,
    say: (at) => `${channels[at]}: ${number(all[0].values[at])} in ${all[0].name}`,
  };
  /** @type {import("./chart.js").Trace[]} */
  const traces = all.map(({ name, values }) => ({
    mode: "lines",
    line: { color: HUES[0], width: 1 },
    opacity: all.length > 5 ? 0.45 : 1,
    ...{ x, y: values },
    ...hovering(values.map((value, at) => `${name}, ${channels[at]}: ${number(value)}`)),
  }));
  return chart.draw(traces, {
    height: 320,
    hovermode: "closest",
    xaxis: axis("Channel", known ? {} : named),
    yaxis: axis(shortened(title, 40)),
  }).view;
}
