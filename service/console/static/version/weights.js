// What each column does in a fit: its importance, its loading and its coefficient.

import { worded } from "../base/classes.js";
import { hint, panel } from "../base/dom.js";
import { count, own } from "../base/format.js";
import { bars } from "../charts/bars.js";
import { curves } from "../charts/curves.js";
import { stepText } from "../setup/preprocessing.js";

/** @typedef {{name: string, value: number}} Item */

const MOST_BARS = 14;
const FEWEST_CHANNELS = 50;

/**
 * A spectrum is drawn as a curve, and the largest other columns as bars.
 * @type {(heading: string, meaning: string, axis: string, blocks: Item[][], limit?: number) => Content}
 */
function weightsPanel(heading, meaning, axis, blocks, limit) {
  const spectra = blocks.filter(isSpectrum);
  const others = blocks.filter((items) => !isSpectrum(items)).flat();
  if (!spectra.length && !others.length) return null;
  const largest = others
    .toSorted((a, b) => Math.abs(b.value) - Math.abs(a.value))
    .slice(0, MOST_BARS);
  return panel(
    heading,
    hint(
      meaning,
      largest.length < others.length &&
        ` These are the largest ${largest.length} of ${count(others.length)}.`,
    ),
    spectra.map((items) =>
      curves(
        axis,
        items.map(({ name }) => name),
        [{ name: axis, values: items.map(({ value }) => value) }],
      ),
    ),
    largest.length > 0 && bars(axis, largest, limit),
  );
}

/** @param {Item[]} items */
function isSpectrum(items) {
  const patterns = new Set(items.map(({ name }) => name.replace(/\d+([.,]\d+)?/g, "")));
  return items.length >= FEWEST_CHANNELS && patterns.size === 1;
}

/** @type {(spec: Spec, stage: Api["StageReport"], known: string[], output: string, component: number) => Content} */
export function weightPanels(spec, stage, known, output, component) {
  const fit = fitOf(stage, output);
  const blocks = (fit?.blocks ?? []).filter(
    ({ vip, name }) => vip || known.includes(name) || !fit?.outputs.length,
  );
  /** @type {(pick: (block: Api["BlockReport"], at: number) => number | undefined) => Item[][]} */
  const each = (pick) =>
    blocks.map((block) =>
      block.columns.flatMap((name, at) => {
        const value = pick(block, at);
        return value == null ? [] : { name, value };
      }),
    );
  const equation = own(stage.equations, output);
  const coefficients = Object.entries(equation?.coefficients ?? {});
  const normalised = spec.blocks.map(({ name, preprocessing }) => {
    const steps = preprocessing.slice(0, own(equation?.after_steps ?? {}, name) ?? 0);
    return steps.length
      ? ` For ${name}, they apply after ${steps.map(stepText).join(", then ")}.`
      : "";
  });
  const owners = new Map(
    spec.blocks.flatMap(({ name, columns }) => columns.map((column) => [column, name])),
  );
  const byBlock = [...spec.blocks.map(({ name }) => name), undefined].map((block) =>
    coefficients
      .filter(([name]) => owners.get(name) === block)
      .map(([name, value]) => ({ name, value })),
  );
  const isOld = spec.series && !stage.drivers;
  const caveat = isOld ? " This is the fit to single rows, without the delays." : "";
  const scope = [
    spec.series && !isOld ? " Each column is taken at its delay." : caveat,
    output && !equation ? " This describes only the linear part." : "",
  ].join("");
  return [
    weightsPanel(
      "Importance in the projection",
      `Above 1 is more than the average column.${scope}`,
      "VIP",
      each(({ vip }, at) => vip?.[at]),
      1,
    ),
    weightsPanel(
      "Loadings",
      `Columns with large loadings move together.${scope}`,
      `Loading on component ${component + 1}`,
      each(({ loadings }, at) => loadings[at][component]),
    ),
    weightsPanel(
      "Coefficients",
      `The ${spec.series && stage.drivers ? "steady " : ""}change in ${worded(spec, output)} for one unit of a column, so their sizes depend on the units.${normalised.join("")}${caveat}`,
      "Coefficient",
      byBlock,
    ),
  ];
}

/**
 * @param {Api["StageReport"]} stage
 * @param {string} output
 * @returns {Api["FitReport"] | undefined}
 */
export const fitOf = ({ fits }, output) =>
  fits.find(({ outputs }) => outputs.includes(output) || !outputs.length);
