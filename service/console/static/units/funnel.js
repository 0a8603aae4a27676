// One result of a unit, as its interval narrows from stage to stage.

import { estimate, labelled, number, own } from "../base/format.js";
import { ALARM, axis, hovering, INK, MARK } from "../charts/chart.js";
import { stacked } from "../charts/lanes.js";
import { specificationLines } from "../charts/results.js";

/**
 * @param {import("../charts/chart.js").Chart} chart
 * @param {Version} _
 * @param {Api["Unit"]} unit
 * @param {string} output
 */
export function drawFunnel(chart, { spec, summary }, unit, output) {
  const stages = summary.stages
    .filter((stage) => own(stage.outputs, output))
    .map(({ stage }) => stage);
  const steps = unit.stages.filter((result) => own(result.predictions, output));
  const estimates = steps.map((result) => result.predictions[output]);
  const observed = own(unit.values, output) ?? NaN;
  const { lower, upper } = own(spec.specifications, output) ?? {};
  const isOff = observed < (lower ?? -Infinity) || observed > (upper ?? Infinity);
  const said = steps.map(({ stage }, at) => `Stage ${stage}: ${estimate(estimates[at])}`);
  const measured = isNaN(observed) ? [] : [`Laboratory: ${number(observed, 6)}`];
  /** @type {import("../charts/chart.js").Trace[]} */
  const traces = [
    {
      mode: "markers",
      x: steps.map(({ stage }) => stages.indexOf(stage)),
      y: estimates.map(({ value }) => value),
      error_y: {
        type: "data",
        array: estimates.map((each) => each.upper - each.value),
        color: MARK,
        width: 6,
      },
      marker: { size: 9, color: steps.map(({ fault }) => (fault ? ALARM : MARK)) },
      ...hovering(said),
    },
    {
      mode: "markers",
      ...{ x: [stages.length], y: [observed] },
      marker: { size: 11, symbol: "diamond", color: isOff ? ALARM : INK },
      ...hovering(measured),
    },
  ];
  const ticktext = [...stages.map((stage) => `Stage ${stage}`), "Laboratory"];
  const across = axis("What was known", {
    ticktext,
    tickvals: [...ticktext.keys()],
    range: [-0.7, stages.length + 0.5],
    showgrid: false,
  });
  const [data, layout] = stacked(
    [{ title: labelled(spec, output), traces, limits: specificationLines(spec, output) }],
    across,
  );
  chart.stops = { count: said.length + measured.length, say: (at) => [...said, ...measured][at] };
  chart.draw(data, { ...layout, dragmode: false }).view.hidden = !chart.stops.count;
}
