// Datasets and their columns, to choose from.

import { when } from "../base/time.js";

/** @param {Dataset[]} datasets @returns {Choice[]} */
export const datasetChoices = (datasets) =>
  datasets.map(({ id, name, created_at }) => [id, `${name} (${when(created_at)})`]);

/** @param {Dataset} dataset */
export const timeColumns = ({ columns }) =>
  columns.filter(({ kind }) => kind === "time").map(({ name }) => name);

/** Those with any of a model's columns: the ones with most first, and then the newest. @param {Dataset[]} datasets @param {Spec} spec */
export function suiting(datasets, { blocks }) {
  const needed = new Set(
    blocks.flatMap(({ columns }) => columns.map((name) => name.toLowerCase())),
  );
  return datasets
    .map((dataset) => ({
      dataset,
      had: dataset.columns.filter(({ name }) => needed.has(name.toLowerCase())).length,
    }))
    .filter(({ had }) => had)
    .sort((a, b) => b.had - a.had)
    .map(({ dataset }) => dataset);
}
