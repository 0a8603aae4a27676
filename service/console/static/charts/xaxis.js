// The axis of a history: its times if it has them, or else its rows under the plant's ids.

import { distinct, extent, number, shortened } from "../base/format.js";
import { exactly, fromTheClock, iso, onTheClock, zone } from "../base/time.js";
import { axis, escaped, MARK } from "./chart.js";
import { band, dots, line } from "./lanes.js";

/**
 * @typedef {Pick<Trends, "rows" | "times" | "ids" | "id_column"> & Partial<Pick<Api["ResultTrends"], "is_held" | "is_revised">>} Rows
 * @typedef {{say?: (at: number) => string, color?: string}} Style
 * @typedef {[number, number]} Span of milliseconds or of rows, with both ends
 */

const TICKS = 8;

/**
 * What the plant calls a row.
 * @param {Rows} _
 * @param {number} at
 */
export function nameOf({ rows, times, ids, id_column, is_held, is_revised }, at) {
  const names = [ids?.[at] && `${id_column} ${ids[at]}`, times?.[at] && exactly(times[at])];
  const marks = [is_held?.[at] && "with held values", is_revised?.[at] && "revised"];
  return [...names, ...marks].filter(Boolean).join(", ") || `Row ${rows[at]}`;
}

/**
 * A span as the API's period fields.
 * @param {Span | null} span
 * @param {boolean} isTimed
 */
export function period(span, isTimed) {
  if (!span) return {};
  if (isTimed) return { since: iso(span[0]), until: iso(span[1] + 1) };
  return { first_row: Math.max(Math.ceil(span[0]), 1), last_row: Math.max(Math.floor(span[1]), 1) };
}

export class XAxis {
  /** @param {Rows} rows */
  constructor(rows) {
    const { times } = (this.rows = rows);
    this.isTimed = Boolean(times?.every(Boolean));
    this.places = this.isTimed && times ? times.map((time) => Date.parse(time ?? "")) : rows.rows;
    this.x = this.places.map(this.drawnAt);
    this.names = rows.rows.map((_, at) => nameOf(rows, at));
    this.span = /** @type {Span} */ (extent(this.places));
  }

  #isLocal = zone() !== "UTC";
  drawnAt = (/** @type {number} */ place) =>
    this.isTimed ? onTheClock(place, this.#isLocal) : place;
  placeOf = (/** @type {string | number} */ x) =>
    this.isTimed ? fromTheClock(String(x)) : Number(x);

  /** @param {Span | null} span @returns {import("./chart.js").Axis} */
  axis(span) {
    const [from, to] = span ?? this.span;
    const room = span ? 0 : (to - from) / 150 || (this.isTimed ? 60_000 : 1);
    const range = from <= to ? [from - room, to + room].map(this.drawnAt) : undefined;
    if (this.isTimed) return axis(`Time (${zone()})`, { type: "date", range });
    const { ids, id_column } = this.rows;
    if (!ids)
      return axis("Row", { range, tickformat: "d", dtick: to - from < TICKS ? 1 : undefined });
    const seen = [...this.places.keys()].filter(
      (at) => this.places[at] >= from && this.places[at] <= to,
    );
    const nearest = (/** @type {number} */ tick) =>
      seen.find((at) => this.places[at] >= from + ((tick + 0.5) * (to - from)) / TICKS) ?? [];
    const ticks = seen.length > TICKS ? distinct([...Array(TICKS).keys()].flatMap(nearest)) : seen;
    return axis(id_column ?? "", {
      range,
      tickangle: 0,
      tickvals: ticks.map((at) => this.places[at]),
      ticktext: ticks.map((at) => escaped(shortened(ids[at] ?? "", 14))),
    });
  }

  /**
   * The span of each run of marked rows.
   * @param {boolean[]} marks
   * @returns {Span[]}
   */
  spans(marks) {
    const firsts = this.places.filter((_, at) => marks[at] && !marks[at - 1]);
    const lasts = this.places.filter((_, at) => marks[at] && !marks[at + 1]);
    return firsts.map((first, n) => [first, lasts[n]]);
  }

  /**
   * The rows that have a value, with null wherever the history has a hole.
   * @param {Numbers} values
   */
  #stretches(values) {
    const known = [...values.keys()].filter((at) => values[at] !== null);
    const steps = known.slice(1).map((at, n) => this.places[at] - this.places[known[n]]);
    const usual = steps.toSorted((a, b) => a - b)[Math.floor(0.9 * steps.length)];
    const hole = Math.max(4 * usual, (this.span[1] - this.span[0]) / 200);
    return known.flatMap((at, n) => (steps[n - 1] > hole ? [null, at] : at));
  }

  /**
   * Each point carries its row, since rows can share a time.
   * @param {typeof line} draw
   * @param {(number | null)[]} chosen
   * @param {Numbers} values
   * @param {Style} style
   * @returns {import("./chart.js").Trace}
   */
  #trace(draw, chosen, values, { say = (at) => number(values[at], 6), color }) {
    const said = chosen.map((at) => (at === null ? "" : `${this.names[at]}: ${say(at)}`));
    const customdata = picked(this.rows.rows, chosen);
    return { ...draw(picked(this.x, chosen), picked(values, chosen), said, color), customdata };
  }

  /** A point between two holes gets a dot. @param {Numbers} values @param {Style} style */
  line(values, style = {}) {
    const chosen = this.#stretches(values);
    const alone = chosen.filter((at, n) => at !== null && (chosen[n - 1] ?? chosen[n + 1]) == null);
    return [
      this.#trace(line, chosen, values, style),
      this.#trace(dots, alone, values, { color: MARK, ...style }),
    ];
  }

  /** @param {Numbers} values @param {Style} style */
  dots(values, style = {}) {
    const chosen = [...values.keys()].filter((at) => values[at] !== null);
    return [this.#trace(dots, chosen, values, style)];
  }

  /** @param {Numbers} lower @param {Numbers} upper */
  band(lower, upper) {
    const chosen = this.#stretches(lower);
    return [band(picked(this.x, chosen), picked(lower, chosen), picked(upper, chosen))];
  }
}

/** @type {<T>(all: T[], chosen: (number | null)[]) => (T | null)[]} */
const picked = (all, chosen) => chosen.map((at) => (at === null ? null : all[at]));
