// A history that can be zoomed. Each zoom asks for its period anew, and so gets more detail.

import { button, reporting } from "../base/controls.js";
import { aside, h, hint, row, show, stack } from "../base/dom.js";
import { count, distinct } from "../base/format.js";
import { Chart, INK } from "./chart.js";
import { XAxis } from "./xaxis.js";
import { stacked } from "./lanes.js";

/**
 * @typedef {import("./xaxis.js").Span} Span
 * @typedef {{span: Span, kind?: keyof typeof SHADES}} Shade
 */

/** @type {(color: string, line?: object) => import("./chart.js").Shape} */
const filled = (color, line) => ({ fillcolor: color, line: { color, width: 1, ...line } });
const SHADES = {
  plain: filled("rgba(31, 38, 44, 0.16)"),
  alarm: filled("rgba(196, 32, 29, 0.13)"),
  held: filled("rgba(214, 158, 0, 0.2)", { color: "#8a6500", dash: "dot" }),
  revised: { ...filled("#2f6690"), ysizemode: /** @type {const} */ ("pixel"), yanchor: 0, y1: 4 },
};

const FEWEST_POINTS = 8; // to zoom in on
const REST = 20; // the pause before a reload, in multiples of the last load's time

/**
 * @template T
 * @typedef {object} Options
 * @property {(span: Span | null, isTimed: boolean) => T | Promise<T>} load
 * @property {(xAxis: XAxis, trends: T) => import("./lanes.js").Lane[]} lanes
 * @property {(xAxis: XAxis, trends: T) => Shade[]} [shades]
 * @property {(at: number, trends: T) => unknown} [pick] for a click on a point, or Enter
 * @property {(trends: T) => Content} [caption]
 * @property {Content} [controls]
 * @property {boolean} [isPartial] there is more than what it shows at first
 * @property {string} [whole] what the button that ends a zoom says
 */

/** @template {import("./xaxis.js").Rows & Partial<Trends>} T */
export class Timeline {
  /** @type {Span | null} */
  span = null;
  xAxis = new XAxis({ rows: [], times: null, ids: null, id_column: null });
  /** @type {T | undefined} */
  trends;
  /** @type {"zoom" | "select" | "lasso"} */
  dragging = "zoom";
  #chosenRow = NaN;
  /** @type {unknown} */
  #followed;
  #restsUntil = 0;
  #whole = this.xAxis.span;
  #asked = 0;
  #isTimed = false;
  #note = aside();
  #caption = h("div", { class: "caption" });
  #empty = hint("There is nothing in this period.");

  /** @param {string} label @param {Options<T>} options */
  constructor(label, options) {
    this.options = options;
    const chart = (this.chart = new Chart(label));
    /** @type {[string, string, string, () => unknown][]} */
    const moves = [
      ["←", "Earlier", "PageUp", () => this.#move(-0.5, 1)],
      ["→", "Later", "PageDown", () => this.#move(0.5, 1)],
      ["+", "Zoom in", "+", () => this.#move(0, 0.25)],
      ["−", "Zoom out", "-", () => this.#move(0, 4)],
      [options.whole ?? "All", options.whole ?? "All", "0", () => this.zoom(null)],
    ];
    const buttons = moves.map(([text, name, key, move]) => {
      chart.keys[key] = () => reporting(chart.plot, move);
      return button(text, move, { "aria-label": name, title: `${name} (${key})` });
    });
    chart.listeners = {
      plotly_relayout: (changes) => {
        const ends = [changes["xaxis.range[0]"], changes["xaxis.range[1]"]];
        if (ends.every((end) => end === undefined) && !changes["xaxis.autorange"]) return;
        const span = ends.map((end, n) => (end ? this.xAxis.placeOf(end) : this.#seen()[n]));
        const isReset = changes["xaxis.autorange"];
        reporting(chart.plot, () => this.zoom(isReset ? null : [span[0], span[1]]));
      },
      plotly_doubleclick: () => reporting(chart.plot, () => this.zoom(null)),
      plotly_click: ({ points: [{ customdata }] }) => {
        const at = this.xAxis.rows.rows.indexOf(customdata);
        return at >= 0 && this.choose(at);
      },
      moved: (at) => {
        this.#chosenRow = this.xAxis.rows.rows[at];
        this.draw();
      },
    };
    const tools = h("div", { class: "tools" }, this.#note, buttons);
    this.view = stack(row(options.controls, tools), this.#empty, chart.view, this.#caption);
  }

  /** @param {Span | null} span */
  async zoom(span) {
    const turn = ++this.#asked;
    const trends = await this.options.load((this.span = span), this.#isTimed);
    if (turn !== this.#asked) return this; // a later zoom has overtaken this one
    [this.trends, this.xAxis] = [trends, new XAxis(trends)];
    this.#isTimed = this.xAxis.isTimed;
    if (!span) this.#whole = this.xAxis.span;
    this.draw();
    return this;
  }

  reload = () => this.zoom(this.span);

  /**
   * Reloads, except during a drag or while zoomed in.
   * @param {unknown} news anything that changes when there is more to show
   */
  async follow(news) {
    const started = Date.now();
    if (this.span || document.querySelector(".dragcover")) return;
    if (news === this.#followed || started < this.#restsUntil) return;
    await this.reload();
    [this.#followed, this.#restsUntil] = [news, started + REST * (Date.now() - started)];
  }

  /** @param {number} at */
  choose(at) {
    const { trends, chart, options } = this;
    chart.moveTo(at);
    return trends && reporting(chart.plot, () => options.pick?.(at, trends));
  }

  draw() {
    const { trends, xAxis, chart } = this;
    if (!trends) return;
    const lanes = this.options.lanes(xAxis, trends);
    this.#empty.hidden = trends.rows.length > 0;
    chart.view.hidden = !lanes.length || (!trends.rows.length && !this.span);
    show(this.#note, thinning(trends));
    show(this.#caption, this.options.caption?.(trends));
    if (chart.view.hidden) return;

    const [traces, layout] = stacked(lanes, xAxis.axis(this.span));
    /** @type {(span: Span) => import("./chart.js").Shape} */
    const upright = (span) => {
      const [x0, x1] = span.map(xAxis.drawnAt);
      return { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1 };
    };
    for (const { span, kind = "plain" } of this.options.shades?.(xAxis, trends) ?? [])
      layout.shapes.push({ ...upright(span), ...SHADES[kind] });
    chart.at = trends.rows.indexOf(this.#chosenRow);
    const cursor = xAxis.places[chart.at];
    if (cursor !== undefined)
      layout.shapes.push({ ...upright([cursor, cursor]), line: { color: INK, width: 1 } });
    chart.stops = {
      count: trends.rows.length,
      say: (at) => readout(xAxis.names[at], trends.rows[at], lanes),
      pick: (at) => this.choose(at),
    };
    chart.draw(traces, { ...layout, dragmode: this.dragging, selectdirection: "h" });
  }

  #seen = () => this.span ?? this.xAxis.span;

  /** @param {number} shift @param {number} scale both in widths of the view */
  #move(shift, scale) {
    const [from, to] = this.#seen();
    const inView = this.xAxis.places.filter((place) => place >= from && place <= to);
    if (!(from <= to) || (scale < 1 && inView.length < FEWEST_POINTS)) return;
    const cursor = this.xAxis.places[this.chart.at];
    const middle = !shift && cursor >= from && cursor <= to ? cursor : (from + to) / 2;
    const width = Math.max(scale * (to - from), 4);
    const [first, last] = this.options.isPartial ? [0, Math.max(Date.now(), to)] : this.#whole;
    if (width >= last - first) return this.zoom(null);
    const start = Math.max(first, Math.min(middle + shift * (to - from) - width / 2, last - width));
    return this.zoom([start, start + width]);
  }
}

/** @param {Partial<Trends>} trends */
function thinning({ rows = [], total = 0 }) {
  return rows.length < total && `${count(total, "row")}, thinned to their highs and lows.`;
}

/** @param {string} name @param {number} number its row's @param {import("./lanes.js").Lane[]} lanes */
function readout(name, number, lanes) {
  const values = lanes.flatMap(({ title, traces }) => {
    const said = traces.flatMap((trace) => {
      const at = /** @type {unknown[] | undefined} */ (trace.customdata)?.indexOf(number) ?? -1;
      return trace.hovertext?.[at] ? unescaped(trace.hovertext[at]).slice(name.length + 2) : [];
    });
    return said.length ? `${title}: ${distinct(said).join(", ")}` : [];
  });
  return [name, ...values].join(" · ");
}

const unescaped = (/** @type {string} */ text) =>
  text.replace(/&#(\d+);/g, (_, code) => String.fromCharCode(code));
