// One dataset: how it was read, and what it holds.

import { download, get, remove } from "../base/api.js";
import { actions, button, deleteButton, reporting } from "../base/controls.js";
import {
  go,
  hint,
  link,
  notes,
  panel,
  paragraph,
  redraw,
  row,
  show,
  stack,
  table,
  title,
} from "../base/dom.js";
import { count } from "../base/format.js";
import { exactly } from "../base/time.js";
import { plain } from "../base/wording.js";
import { conditionText } from "../setup/conditions.js";
import { keepMarks, marksOf, nameRows } from "./rows.js";
import { spectraPanels } from "./spectra.js";
import { trendsViewer } from "./trends.js";

const MOST_SHOWN = 200;

/** @param {Dataset} dataset */
async function trendsPanel(dataset) {
  const [marks, listed] = [marksOf(dataset.id), stack()];
  const viewer = await trendsViewer(dataset, marks, list);

  /** @param {() => unknown} undo */
  function putBack(undo) {
    undo();
    viewer.draw();
    return list();
  }

  async function list() {
    keepMarks(dataset.id, marks);
    /** @type {(said: string, undo: () => unknown) => HTMLElement} */
    const entry = (said, undo) =>
      row(
        paragraph(said),
        button("Put back", () => putBack(undo), {
          "aria-label": `Put back: ${said}`,
        }),
      );
    const rows = marks.exclude_rows;
    const entries = marks.select.map((each, at) =>
      entry(`Leave out ${conditionText(each)}`, () => marks.select.splice(at, 1)),
    );
    if (rows.length) {
      const said = `Leave out ${count(rows.length, "row")}: ${await nameRows(dataset.id, rows)}`;
      entries.push(entry(said, () => (marks.exclude_rows = [])));
    }
    redraw(
      listed,
      entries,
      entries.length > 0 && hint("These go into the next model that you set up on this dataset."),
    );
  }
  await list();
  return panel("Trends", viewer.view, listed);
}

/** @param {Dataset} dataset */
async function firstRowsPanel({ id, columns }) {
  const preview = await get("/v1/datasets/{id}/preview", { id, limit: 10 });
  const shown = columns.slice(0, MOST_SHOWN);
  const headings = shown.map(({ name, kind, unit, missing }) => [
    name,
    hint(kind, unit && `, ${unit}`),
    hint(missing ? `${count(missing)} missing` : "complete"),
  ]);
  const rows = preview.rows.map((cells) =>
    shown.map(({ kind }, at) => (kind === "time" && cells[at] ? exactly(cells[at]) : cells[at])),
  );
  return panel(
    "First rows",
    table(headings, rows),
    shown.length < columns.length &&
      hint(`These are the first ${MOST_SHOWN} columns. The download has all.`),
  );
}

/** @param {string} id */
export async function datasetPage(id) {
  const dataset = await get("/v1/datasets/{id}", { id });
  const trends =
    dataset.columns.some(({ kind }) => kind === "number") && (await trendsPanel(dataset));
  // The trends do not wait for these. One at a time, they leave the server free for a zoom.
  const [spectra, firstRows] = [stack(), stack()];
  reporting(firstRows, async () => {
    show(firstRows, await firstRowsPanel(dataset));
    if (firstRows.isConnected) show(spectra, await spectraPanels(dataset));
  });
  const discard = async () => {
    await remove("/v1/datasets/{id}", { id });
    go("/datasets");
  };
  return [
    title(dataset.name),
    actions(
      link("Set up a model", "/datasets/{id}/train", { id }, "button primary"),
      link("Add another file", "/datasets", {}, "button"),
      button("Download CSV", () =>
        download(`${dataset.name.replace(/\.\w+$/, "")}.csv`, "/v1/datasets/{id}/csv", { id }),
      ),
      deleteButton(dataset.name, discard),
    ),
    panel(
      "How it was read",
      paragraph(`${count(dataset.rows, "row")} and ${count(dataset.columns.length, "column")}.`),
      notes(dataset.notes.map(plain)) || hint("Nothing was skipped or made missing."),
    ),
    spectra,
    trends,
    firstRows,
  ];
}
