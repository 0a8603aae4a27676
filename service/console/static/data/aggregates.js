// The columns that a join makes of a table with many rows to a key.

import { choice, field, listEditor, text } from "../base/controls.js";
import { hint } from "../base/dom.js";
import { datasetChoices } from "./choices.js";

/** @type {Choice[]} */
const FUNCTIONS = [
  ["sum", "The sum"],
  ["count", "The count"],
  ["first", "The first"],
  ["last", "The last"],
  ["mean", "The mean"],
  ["min", "The lowest"],
  ["max", "The highest"],
];

/** @param {Api["Aggregate"][]} aggregates changed in place @param {Dataset[]} datasets */
export function aggregatesEditor(aggregates, datasets) {
  const namesIn = (/** @type {string | null | undefined} */ id) =>
    datasets.find((each) => each.id === id)?.columns.map(({ name }) => name) ?? [];
  const start = (/** @type {string | null | undefined} */ id) => ({
    dataset_id: id,
    column: namesIn(id).at(-1),
    formula: null,
    order_column: null,
  });

  /** @type {(each: Api["Aggregate"], again: () => void) => Content} */
  function fields(each, again) {
    const names = namesIn(each.dataset_id);
    const moved = () => Object.assign(each, start(each.dataset_id)) && again();
    const chosen = () => Object.assign(each, { formula: null }) && again();
    return [
      field("New column", text(each, "name", { required: true })),
      field("Is", choice(each, "function", FUNCTIONS, { after: again })),
      field("In table", choice(each, "dataset_id", datasetChoices(datasets), { after: moved })),
      field("Of", choice(each, "column", [...names, ["", "A formula"]], { after: chosen })),
      !each.column &&
        field("Formula", text(each, "formula", { size: 40, placeholder: "minutes(end - start)" })),
      ["first", "last"].includes(each.function) &&
        field("In the order of", choice(each, "order_column", [["", "The rows"], ...names])),
    ];
  }

  const longest = datasets.toSorted((a, b) => b.rows - a.rows)[0];
  /** @returns {Api["Aggregate"]} */
  const blank = () => ({ name: "", function: "sum", ...start(longest.id) });
  return [
    hint("A table with many rows to a key can give aggregates of them, in place of its columns."),
    listEditor(aggregates, fields, "aggregate", blank),
  ];
}
