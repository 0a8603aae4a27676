import { amount, choice, field, listEditor } from "../base/controls.js";

/** @typedef {Api["Step"]} Step */

const KINDS = {
  snv: "Standard normal variate",
  msc: "Multiplicative scatter correction",
  emsc: "Extended scatter correction",
  savitzky_golay: "Savitzky–Golay",
  window_average: "Window average",
  principal_components: "Principal components",
  remove_variable: "Remove a column's effect",
};
const PLAIN = { degree: 2, derivative: 0, window: null, components: null, column: null };
/** @type {Record<string, Partial<Step>>} */
const USUAL = {
  savitzky_golay: { window: 15, derivative: 1 },
  window_average: { window: 5 },
  principal_components: { components: 5 },
};

/** @param {Step} _ */
export function stepText({ kind, window, degree, derivative, components, column }) {
  const details = {
    snv: "",
    msc: "",
    emsc: `baseline of degree ${degree}`,
    savitzky_golay: `window ${window}, degree ${degree}, derivative ${derivative}`,
    window_average: `window ${window}`,
    principal_components: String(components),
    remove_variable: column,
  }[kind];
  return details ? `${KINDS[kind]} (${details})` : KINDS[kind];
}

export const AS_WHOLE = "Scale the block as a whole";

/** @param {Block} block */
export const preprocessingText = ({ preprocessing, scale_as_whole }) =>
  [...preprocessing.map(stepText), ...(scale_as_whole ? ["scaled as a whole"] : [])].join(
    ", then ",
  );

/** @param {Step[]} steps changed in place @param {string[]} others the other blocks' columns */
export function preprocessingEditor(steps, others) {
  /** @type {(step: Step, again: () => void) => Content} */
  function fields(step, again) {
    const after = () => {
      Object.assign(step, PLAIN, USUAL[step.kind]);
      again();
    };
    /** @type {(label: string, key: keyof Step) => HTMLElement} */
    const whole = (label, key) => field(label, amount(step, key, { min: 0, step: 1 }));
    const isSmoothing = step.kind === "savitzky_golay";
    return [
      field("Step", choice(step, "kind", Object.entries(KINDS), { after })),
      (isSmoothing || step.kind === "window_average") && whole("Window", "window"),
      isSmoothing && [whole("Degree", "degree"), whole("Derivative", "derivative")],
      step.kind === "emsc" && whole("Baseline's degree", "degree"),
      step.kind === "principal_components" && whole("How many", "components"),
      step.kind === "remove_variable" &&
        field("Column", choice(step, "column", [["", "Choose…"], ...others])),
    ];
  }
  /** @type {() => Step} */
  const next = () =>
    steps.length
      ? { ...PLAIN, ...USUAL.savitzky_golay, kind: "savitzky_golay" }
      : { ...PLAIN, kind: "snv" };
  return listEditor(steps, fields, "step", next);
}
