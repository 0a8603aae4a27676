// Datasets and their columns, to choose from.

import { distinct, own } from "../base/format.js";
import { when } from "../base/time.js";

/** @param {Dataset[]} datasets @returns {Choice[]} */
export const datasetChoices = (datasets) =>
  datasets.map(({ id, name, created_at }) => [id, `${name} (${when(created_at)})`]);

/** @param {Dataset} dataset */
export const timeColumns = ({ columns }) =>
  columns.filter(({ kind }) => kind === "time").map(({ name }) => name);

/** Spellings that the server takes for one name, such as 1100 and 1100.0, share a key. */
export function nameKey(/** @type {string} */ name) {
  const plain = name.replace(/\s+/g, " ").trim().toLowerCase();
  const isNumber = /^\d+([.,]\d*)?(e[+-]?\d+)?$/.test(plain);
  return isNumber ? String(Number(plain.replace(",", "."))) : plain;
}

/** Those columns, with its raw tags in place of each calculated one. @param {Version} _ @param {string[]} names */
export const rawColumns = ({ sources }, names) =>
  distinct(names.flatMap((name) => own(sources, name) ?? name));

/**
 * The datasets that suit a model's first stage, best match first.
 * @param {Dataset[]} datasets
 * @param {Version} version
 * @param {string[]} otherNames by which a source knows its columns
 */
export function suiting(datasets, version, otherNames = []) {
  const { blocks } = version.spec;
  const rawOf = (/** @type {Block[]} */ some) =>
    rawColumns(
      version,
      some.flatMap(({ columns }) => columns),
    );
  const inputs = blocks.filter(({ role }) => role === "process");
  const first = inputs.filter(({ stage }) => inputs.every((other) => stage <= other.stage));
  const fewest = rawOf(first).length / 2;
  /** @type {(dataset: Dataset, among: Block[]) => number} */
  const had = (dataset, among) => {
    const names = new Set([...rawOf(among), ...otherNames].map(nameKey));
    return dataset.columns.filter(({ name }) => names.has(nameKey(name))).length;
  };
  return datasets
    .filter((dataset) => had(dataset, inputs) >= fewest)
    .map((dataset) => ({ dataset, all: had(dataset, blocks) }))
    .sort((a, b) => b.all - a.all)
    .map(({ dataset }) => dataset);
}
