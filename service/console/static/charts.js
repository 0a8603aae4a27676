// The few kinds of chart that the console needs, as SVG.

import { number, s } from "./dom.js";

const MARGIN = { left: 64, right: 16, top: 12, bottom: 42 };

export const shortened = (text, most) => (text.length > most ? `…${text.slice(1 - most)}` : text);
export const text = (x, y, content, anchor = "middle", more = {}) =>
  s("text", { x, y, "text-anchor": anchor, "dominant-baseline": "middle", ...more }, content);
export const line = (x1, y1, x2, y2, kind) => s("line", { x1, y1, x2, y2, class: kind });
export const dot = (cx, cy, kind, title, r = 3) =>
  s("circle", { cx, cy, r, class: kind }, title && s("title", {}, title));

/** A round range and its ticks, around the values. */
export function axis(label, values) {
  let [low, high] = [Math.min(...values), Math.max(...values)];
  if (!(high - low > 1e-12 * Math.abs(high))) [low, high] = [(low || 0) - 1, (high || 0) + 1];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = decade * [1, 2, 5, 10].find((factor) => (high - low) / (decade * factor) <= 6.001);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  const ticks = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
  return {
    label,
    low: first * step,
    high: last * step,
    ticks: ticks.map((at) => [at, number(at, 10)]),
  };
}

/** An axis of positions 0, 1, 2 and so on, which names as many of them as fit. */
export function sequence(label, names, most = 8) {
  const every = Math.ceil(names.length / most);
  const ticks = names
    .map((name, at) => [at, shortened(name, 14)])
    .filter(([at]) => at % every === 0);
  return { label, low: -0.5, high: names.length - 0.5, ticks };
}

/** `draw` is given the two scales, and returns the marks. */
export function plot(horizontal, vertical, draw, { width = 560, height = 320 } = {}) {
  const [left, right] = [MARGIN.left, width - MARGIN.right];
  const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
  const scale =
    ({ low, high }, from, to) =>
    (value) =>
      from + ((value - low) / (high - low)) * (to - from);
  const [x, y] = [scale(horizontal, left, right), scale(vertical, bottom, top)];
  return s(
    "svg",
    {
      viewBox: `0 0 ${width} ${height}`,
      role: "group",
      "aria-label": `${vertical.label} by ${horizontal.label}`,
    },
    vertical.ticks.map(([at, name]) => [
      line(left, y(at), right, y(at), "grid"),
      text(left - 6, y(at), name, "end"),
    ]),
    horizontal.ticks.map(([at, name]) => [
      line(x(at), bottom, x(at), bottom + 4, "axis"),
      text(x(at), bottom + 13, name),
    ]),
    s("path", { d: `M${left} ${top}V${bottom}H${right}`, class: "axis" }),
    text((left + right) / 2, height - 9, shortened(horizontal.label, 70)),
    text(0, 0, shortened(vertical.label, 42), "middle", {
      transform: `translate(9 ${(top + bottom) / 2}) rotate(-90)`,
    }),
    draw(x, y),
  );
}

/** Horizontal bars of `{ name, value, note, isAlarm }`, with an optional line to compare with. */
export function bars(label, items, reference) {
  const [width, left, right, step] = [560, 190, 490, 22];
  const range = axis(label, [0, reference ?? 0, ...items.map((item) => item.value)]);
  const x = (value) => left + ((value - range.low) / (range.high - range.low)) * (right - left);
  const bottom = items.length * step + 6;
  const marks = items.map(({ name, value, note, isAlarm }, index) => {
    const middle = index * step + 14;
    const box = {
      x: Math.min(x(0), x(value)),
      y: middle - 7,
      width: Math.abs(x(value) - x(0)),
      height: 14,
    };
    return [
      text(left - 8, middle, [shortened(name, 28), s("title", {}, name)], "end"),
      s("rect", { ...box, class: isAlarm ? "bar alarm" : "bar" }),
      text(right + 8, middle, note ?? number(value, 3), "start"),
    ];
  });
  return s(
    "svg",
    { viewBox: `0 0 ${width} ${bottom + 38}`, role: "group", "aria-label": label },
    range.ticks.map(([at, name]) => [
      line(x(at), 0, x(at), bottom, "grid"),
      text(x(at), bottom + 10, name),
    ]),
    marks,
    line(x(0), 0, x(0), bottom, "axis"),
    reference && line(x(reference), 0, x(reference), bottom, "limit"),
    text((left + right) / 2, bottom + 28, label),
  );
}
