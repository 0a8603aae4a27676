// What drives one output: each tag's importance, gain, dead time, step response and curve.

import { worded } from "../base/classes.js";
import { field, select } from "../base/controls.js";
import { columns, hint, panel, prose, row, show, stack, table } from "../base/dom.js";
import { count, number, own, percent } from "../base/format.js";
import { meter } from "../base/status.js";
import { line } from "../charts/line.js";
import { lengthOf } from "./accuracy.js";

const MOST_ROWS = 12;
const TIME_UNITS = /** @type {const} */ ([
  ["Days", 86_400],
  ["Hours", 3600],
  ["Minutes", 60],
]);

/** @param {Spec} spec @param {Api["Driver"]} _ */
const nameOf = (spec, { column, lag }) =>
  worded(spec, column, false) + (lag ? `, ${lag} back` : "");

/** @param {Spec} spec @param {string} output @param {Api["Driver"]} _ */
function gainOf({ units }, output, { column, gain }) {
  const [up, per] = [own(units, output), own(units, column)];
  return [number(gain, 3), up && ` ${up}`, (up || per) && ` per ${per ?? "unit"}`];
}

/** @param {Version} _ @param {string} output @param {Api["Driver"]} driver */
function stepResponse({ spec, summary }, output, driver) {
  if (!driver.step_response) return null;
  const { steps, values } = driver.step_response;
  // It goes on a little past its end, to show that it has settled.
  const end = Math.ceil(1.25 * steps[steps.length - 1]) + 2;
  const seconds = summary.series?.step_seconds;
  const [unit, length] = seconds
    ? (TIME_UNITS.find(([, each]) => end * seconds >= 3 * each) ?? ["Seconds", 1])
    : ["Steps", 1];
  const name = nameOf(spec, driver);
  return line(
    `Step response to ${name}`,
    [
      `${unit} after ${name} rises by 1 ${own(spec.units, driver.column) ?? "unit"}`,
      `Change in ${worded(spec, output)}`,
    ],
    [0, ...steps, end].map((each) => (each * (seconds ?? 1)) / length),
    [0, ...values, values[values.length - 1]],
  );
}

/** @param {Spec} spec @param {string} output @param {Api["Driver"]} driver */
function curve(spec, output, driver) {
  const { readings = [], values = [] } = driver.curve ?? {};
  /** @type {[string, string]} */
  const titles = [worded(spec, driver.column), worded(spec, output)];
  return line(`Curve of ${nameOf(spec, driver)}`, titles, readings, values);
}

/** @param {Version} version @param {Api["StageReport"]} stage @param {string} output */
export function driverPanels(version, stage, output) {
  const { spec, summary } = version;
  const [drivers, { series }] = [own(stage.drivers, output), summary];
  if (!drivers) return null;
  const rows = drivers
    .slice(0, MOST_ROWS)
    .map((each) => [
      prose(nameOf(spec, each)),
      [meter(each.importance), percent(each.importance)],
      gainOf(spec, output, each),
      ...(series ? [each.dead_time_steps ? lengthOf(series, each.dead_time_steps) : "None"] : []),
    ]);
  const response = stack();
  const draw = (/** @type {number | string} */ at) =>
    show(response, stepResponse(version, output, drivers[Number(at)]));
  /** @type {Choice[]} */
  const choices = drivers.map((each, at) => [at, nameOf(spec, each)]);
  const bent = drivers.filter((each) => each.curve);
  const ranking = panel(
    `What drives ${worded(spec, output, false)}`,
    hint(
      "The gain is the lasting change in the result for one unit of the tag",
      own(stage.equations, output) ? ". " : ", as a mean over the history. ",
      "Tags that move together share their effect.",
      rows.length < drivers.length && ` These are the first ${count(rows.length)}.`,
    ),
    table(
      ["Tag", "Importance", "Gain", ...(series ? ["Dead time"] : [])],
      rows,
      "No tag was found to move it.",
    ),
  );
  return [
    columns(
      ranking,
      drivers[0]?.step_response &&
        panel("Step response", row(field("To a step in", select(choices, 0, draw))), draw(0)),
    ),
    bent.length > 0 &&
      panel(
        "Where the effect bends",
        hint("The mean prediction at each reading of one tag, with the others as in the history."),
        columns(bent.map((each) => curve(spec, output, each))),
      ),
  ];
}
