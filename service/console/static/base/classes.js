// Outputs that are classes, in words.

import { estimate, labelled, own, percent } from "./format.js";

/** A result is kept as its class's number. @param {string[]} names @param {number} value */
export const className = (names, value) =>
  names.find((name) => Number(name) === value) ?? names[value] ?? String(value);

/** Rounding must not turn a probability into a certainty. @param {number | null} share */
export const chance = (share) => ((share ?? 0) > 0.99 ? "over 99%" : percent(share));

/** @param {Api["Classification"]} _ */
export const likeliest = ({ value, probabilities }) => `${value} (${chance(probabilities[value])})`;

/** Every class, the likeliest first. @param {string} output @param {Api["Classification"]} _ */
export function inWords(output, { probabilities }) {
  const ranked = Object.entries(probabilities).sort((a, b) => b[1] - a[1]);
  return `Class of ${output}: ${ranked.map(([name, share]) => `${name} ${chance(share)}`).join(", ")}.`;
}

/** An output's class, or else its amount. @param {Api["Result"]} result @param {string} output */
export function predicted({ classes, predictions }, output) {
  const [found, amount] = [own(classes, output), own(predictions, output)];
  return found ? likeliest(found) : amount ? estimate(amount) : "–";
}

/**
 * A column with its unit. The indicator of a class, `column=class`, is put in words.
 * @param {Spec} spec
 * @param {string} name
 */
export function worded(spec, name, withUnit = true) {
  for (const [column, classes] of Object.entries(spec.classes)) {
    const found = classes.find((each) => name === `${column}=${each}`);
    if (found !== undefined) return `${column} being ${found}`;
  }
  return withUnit ? labelled(spec, name) : name;
}
