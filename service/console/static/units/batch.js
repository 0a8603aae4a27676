// A batch's tags inside their normal bands, with its phases side by side.

import { get } from "../base/api.js";
import { hint, show, stack } from "../base/dom.js";
import { distinct, extent, labelled, number, own, shortened } from "../base/format.js";
import { ALARM, axis, Chart, escaped, GREY, HUES } from "../charts/chart.js";
import { band, dots, line, stacked } from "../charts/lanes.js";
import { tagPicker } from "../data/picker.js";
import {
  FINDINGS,
  findingTable,
  phaseName,
  progressText,
  rowAt,
  rowTime,
} from "../models/diagnosis.js";

const AT_FIRST = 6;
const LEGEND =
  "The blue line is this batch, and grey is the band of good batches. Triangles lie outside it. " +
  "A ring marks a jump, and a red line a lasting offset or a change in noise.";
const MARGIN = 0.02; // between two phases, each of which is 1 wide

/** One phase: its bands, the batch's rows in it, and where both are drawn. */
class Phase {
  /**
   * @param {Spec} spec
   * @param {Api["PhaseBands"]} bands
   * @param {number} index
   * @param {Api["PlacedRow"][]} all
   */
  constructor(spec, bands, index, all) {
    this.spec = spec;
    this.bands = bands;
    this.rows = all.flatMap(({ at, ...rest }) =>
      rest.phase === bands.phase && at !== null ? { at, ...rest } : [],
    );
    const [low, high] = extent([...bands.at, ...this.rows.map(({ at }) => at)]);
    const isFalling = bands.at[0] > (bands.at.at(-1) ?? 0);
    this.start = isFalling ? high : low;
    this.end = isFalling ? low : high;
    this.x = (/** @type {number} */ at) =>
      index + MARGIN + ((1 - 2 * MARGIN) * (at - this.start)) / (this.end - this.start || 1);
  }

  /**
   * Past their ends, the bands stay level.
   * @param {number[]} values
   * @param {number} at
   */
  #between(values, at) {
    const places = this.bands.at.map(this.x);
    const after = places.findIndex((place) => place >= this.x(at));
    if (after <= 0) return values.at(after) ?? NaN;
    const share = (this.x(at) - places[after - 1]) / (places[after] - places[after - 1]);
    return values[after - 1] + share * (values[after] - values[after - 1]);
  }

  /** @param {number} at */
  progress = (at) => progressText(this.spec, at, this.bands.progress_by);

  /** @param {Api["PlacedRow"]} row */
  name = (row) =>
    [rowTime(this.spec, row), phaseName(this.bands.phase), this.progress(row.at ?? 0)]
      .filter(Boolean)
      .join(", ");

  /**
   * A jump gets a ring at its worst row. An offset or a change in noise colours its stretch.
   * @param {Api["BatchFinding"]} _
   * @returns {import("../charts/chart.js").Trace[]}
   */
  marks({ kind, column, during, at, value }) {
    const worst = rowAt(this.rows, during.phase, at);
    if (!worst || kind === "outside_band") return [];
    if (kind === "jump") {
      const said = `${this.name(worst)}: ${number(value, 6)}. ${FINDINGS[kind]}`;
      const marker = { color: ALARM, size: 13, symbol: "circle-open", line: { width: 2 } };
      return [{ ...dots([this.x(at)], [value], [said]), marker }];
    }
    const [from, to] = [during.start, during.end].map(this.x);
    const rows = this.rows.filter((row) => from <= this.x(row.at) && this.x(row.at) <= to);
    const y = rows.map(({ values }) => own(values, column) ?? null);
    const said = rows.map((row, n) => `${this.name(row)}: ${number(y[n], 6)}. ${FINDINGS[kind]}`);
    const x = rows.map((row) => this.x(row.at));
    return [{ ...line(x, y, said, ALARM), mode: "lines" }];
  }

  /** @param {string} tag @returns {import("../charts/chart.js").Trace[]} */
  traces(tag) {
    const rows = this.rows.filter(({ values }) => own(values, tag) != null);
    const [x, y] = [rows.map(({ at }) => this.x(at)), rows.map(({ values }) => values[tag] ?? NaN)];
    const said = rows.map((each, n) => `${this.name(each)}: ${number(y[n], 6)}`);
    const trace = { ...line(x, y, said, HUES[0]), mode: /** @type {const} */ ("lines") };
    const normal = own(this.bands.tags, tag);
    if (!normal) return [trace];
    const grid = [this.start, ...this.bands.at, this.end].map(this.x);
    const padded = (/** @type {number[]} */ values) => [values[0], ...values, ...values.slice(-1)];
    const isOut = rows.map(
      ({ at }, n) =>
        y[n] < this.#between(normal.lower, at) || y[n] > this.#between(normal.upper, at),
    );
    /** @type {<T>(all: T[]) => T[]} */
    const outside = (all) => all.filter((_, n) => isOut[n]);
    return [
      band(grid, padded(normal.lower), padded(normal.upper)),
      {
        x: grid,
        y: padded(normal.normal),
        mode: "lines",
        line: { color: GREY, width: 1 },
        hoverinfo: "skip",
      },
      trace,
      dots(
        outside(x),
        outside(y),
        outside(said).map((each) => `${each}, outside its band`),
        ALARM,
      ),
    ];
  }
}

/**
 * @param {Version} version
 * @param {Api["UnitDetail"]} first
 * @param {string[]} [named] the tags to show first, before those with findings
 */
export async function batchCurves(version, first, named = []) {
  const { spec } = version;
  const usual = await get("/v1/models/{name}/versions/{version}/bands", {
    name: version.model,
    version: version.version,
    grade: first.grade,
  });
  const all = distinct(usual.phases.flatMap((phase) => Object.keys(phase.tags)));
  const findingsOf = (/** @type {Api["UnitDetail"]} */ unit) => unit.stages.at(-1)?.findings ?? [];
  const suspectsOf = (/** @type {Api["UnitDetail"]} */ unit) =>
    findingsOf(unit).flatMap(({ column }) => (all.includes(column) ? [column] : []));
  const known = new Set([...named.filter((tag) => all.includes(tag)), ...suspectsOf(first)]);
  const tags = distinct([...known, ...all]).slice(0, AT_FIRST);
  const [picker, note, listed] = [stack(), stack(), stack()];
  const showPicker = () =>
    show(
      picker,
      tagPicker(all, tags, () => draw(latest)),
    );
  const chart = new Chart("The batch in its bands");
  let latest = first;

  /** @param {Api["UnitDetail"]} unit */
  function draw(unit) {
    latest = unit;
    const findings = findingsOf(unit);
    show(listed, findingTable(version, findings, unit.trajectory));
    show(note, hint(LEGEND, unit.bands && " An accepted shift has moved these bands."));
    chart.view.hidden = !tags.length;
    if (!tags.length) return;
    const bands = unit.bands ?? usual.phases;
    const phases = bands.map((each, at) => new Phase(spec, each, at, unit.trajectory));
    const lanes = tags.map((tag) => ({
      title: labelled(spec, tag),
      traces: phases.flatMap((phase) => [
        ...phase.traces(tag),
        ...findings.flatMap((each) => (each.column === tag ? phase.marks(each) : [])),
      ]),
    }));
    const ticktext = phases.map(({ bands: { phase }, progress, start, end }) =>
      escaped(`${shortened(phaseName(phase), 20)}: ${progress(start)} to ${progress(end)}`),
    );
    const across = axis("", {
      ticktext,
      tickvals: phases.map((_, at) => at + 0.5),
      range: [0, phases.length],
      showgrid: false,
    });
    const [data, layout] = stacked(lanes, across);
    for (let x = 1; x < phases.length; x++)
      layout.shapes.push({
        type: "line",
        x0: x,
        x1: x,
        yref: "paper",
        y0: 0,
        y1: 1,
        line: { color: GREY, width: 1 },
      });
    const stops = phases.flatMap((phase) => phase.rows.map((each) => ({ phase, each })));
    chart.stops = {
      count: stops.length,
      say: (at) =>
        [
          stops[at].phase.name(stops[at].each),
          ...tags.map((tag) => `${tag}: ${number(own(stops[at].each.values, tag), 6)}`),
        ].join(" · "),
    };
    chart.draw(data, { ...layout, uirevision: "zoom" }); // which outlasts the updates
  }

  draw(first);
  showPicker();
  const view = stack(listed, picker, note, chart.view);

  /** A tag that goes wrong later gets the first lane. @param {Api["UnitDetail"]} unit */
  function follow(unit) {
    if (unit.updated_at === latest.updated_at) return;
    const added = distinct(suspectsOf(unit)).filter((tag) => !known.has(tag));
    for (const tag of added) known.add(tag);
    if (added.some((tag) => !tags.includes(tag))) {
      tags.splice(
        0,
        Infinity,
        ...distinct([...added, ...tags]).slice(0, Math.max(tags.length, AT_FIRST)),
      );
      showPicker();
    }
    draw(unit);
  }
  return { view, follow };
}
