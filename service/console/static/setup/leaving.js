// The rows that a model is not to learn from.

import { button, field, reporting, tick } from "../base/controls.js";
import { folded, h, hint, panel, redraw, row, show, stack } from "../base/dom.js";
import { count, distinct } from "../base/format.js";
import { LABELS } from "../base/wording.js";
import { nameRows, rowsFrom } from "../data/rows.js";
import { trendsViewer } from "../data/trends.js";
import { conditionEditor } from "./conditions.js";

/**
 * "3, 10-12" is 3, 10, 11 and 12.
 * @param {string} typed
 * @param {number} rows
 */
function rowNumbers(typed, rows) {
  return typed
    .split(/[,;]/)
    .filter((part) => part.trim())
    .flatMap((part) => {
      const [, from, to = from] = /^\s*(\d+)\s*(?:[-–]\s*(\d+)\s*)?$/.exec(part) ?? [];
      const [first, last] = [Number(from), Number(to)];
      if (!(first >= 1 && first <= last && last <= rows))
        throw new Error(`“${part.trim()}” is no row or range of rows between 1 and ${rows}.`);
      return rowsFrom(first, last);
    });
}

/** Writes rows as such ranges. @param {number[]} rows ascending */
const asRanges = (rows) =>
  rows
    .map((own, at) => {
      if (rows[at - 1] !== own - 1) return `, ${own}`;
      return rows[at + 1] === own + 1 ? "" : `-${own}`;
    })
    .join("")
    .slice(2);

/**
 * @param {Spec} spec changed in place
 * @param {Dataset} dataset
 * @param {Dataset} extended the same, with the calculated tags among its columns
 */
export async function leavingPanel(spec, dataset, extended) {
  const [conditions, named, trends] = [stack(), hint(), stack()];
  const typed = h("input", { placeholder: "51-54, 70", size: 30 });
  let drawTrends = () => {};

  async function nameThem() {
    const rows = spec.exclude_rows;
    drawTrends();
    show(
      named,
      rows.length > 0 && `${count(rows.length, "row")}: ${await nameRows(dataset.id, rows)}`,
    );
  }
  const drawConditions = () =>
    redraw(
      conditions,
      conditionEditor(spec.select, extended.columns, "condition", ["Keep only", "Leave out"], true),
    );
  function draw() {
    typed.value = asRanges(spec.exclude_rows);
    drawConditions();
    return nameThem();
  }
  const read = () =>
    (spec.exclude_rows = distinct(rowNumbers(typed.value, dataset.rows)).sort((a, b) => a - b));
  typed.onchange = () => reporting(typed, () => read() && nameThem());

  const picking = folded("Pick periods and points in the trends", trends);
  picking.ontoggle = () =>
    reporting(picking, async () => {
      picking.ontoggle = null;
      const viewer = await trendsViewer(dataset, spec, draw);
      drawTrends = viewer.draw;
      show(trends, viewer.view);
    });

  await draw();
  const clear = () => {
    spec.exclude_rows = [];
    return draw();
  };
  const view = panel(
    "5. What to leave out",
    hint("Train on normal operation only."),
    field(LABELS.set_aside, tick(spec, "set_aside")),
    conditions,
    row(field(LABELS.exclude_rows, typed), button("Put all back", clear), named),
    picking,
  );
  return { view, read, draw: drawConditions };
}
