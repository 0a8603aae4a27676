// The settings of a spec that the form has no field for. They are shown wherever they are not the
// defaults, and can be dropped.

import { checkbox, field } from "../base/controls.js";
import { hint } from "../base/dom.js";
import { listing } from "../base/format.js";
import { LABELS } from "../base/wording.js";

/** @satisfies {Partial<Spec>} */
const DEFAULTS = {
  edges: null,
  max_components: 15,
  monitor_components: null,
  limits: "calibrated",
  scaling: "standard",
  scale_factors: {},
  gaps: null,
  tolerance: null,
  max_iterations: null,
  per_response: false,
  network: { close_links: true, screen_variables: false, without_outputs: "whole_to_blocks" },
  cross_validation: { scheme: "contiguous", folds: 10, group_column: null, seed: 0 },
  randomization: null,
  sentinels: [],
  column_sentinels: {},
};

/** @param {unknown} value @returns {string} */
function inWords(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (Array.isArray(value)) return listing(value.map(inWords), 12);
  if (!value || typeof value !== "object") return String(value);
  if ("source" in value && "target" in value) return `${value.source} → ${value.target}`;
  const given = Object.entries(value).filter(([, each]) => each !== null);
  return listing(given.map(([key, each]) => `${key.replaceAll("_", " ")} ${inWords(each)}`));
}

/** @param {Spec} spec */
export const unusualSettings = (spec) =>
  /** @type {(keyof typeof DEFAULTS)[]} */ (Object.keys(DEFAULTS))
    .filter((key) => JSON.stringify(spec[key]) !== JSON.stringify(DEFAULTS[key]))
    .map((key) => ({ key, label: LABELS[key], said: inWords(spec[key]) }));

/** @param {Spec} spec changed in place */
export function keptSettings(spec) {
  const boxes = unusualSettings(spec).map(({ key, label, said }) => {
    const kept = spec[key];
    const keep = (/** @type {boolean} */ isOn) =>
      Object.assign(spec, { [key]: isOn ? kept : DEFAULTS[key] });
    return field(`${label}: ${said}`, checkbox(true, keep));
  });
  return (
    boxes.length > 0 && [
      hint("These are kept from the earlier version, unless you untick them."),
      boxes,
    ]
  );
}
