// What has come to a stream, and which of the model's columns each name stands for.

import { get, put } from "../base/api.js";
import { button, choice, field, form, listEditor, submit, text } from "../base/controls.js";
import { hint, notes, panel, prose, refresh, row, stack, strong, table } from "../base/dom.js";
import { count, listing, number } from "../base/format.js";
import { held } from "../base/status.js";
import { duration, when } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { plain } from "../base/wording.js";
import { rawColumns } from "../data/choices.js";
import { labelsOf } from "../setup/columns.js";
import { feedingPanel } from "./feeding.js";
import { latestStep, versionOf } from "./history.js";
import { settingsOf } from "./settings.js";
import { streamHeading } from "./stream.js";

const MOST_SHOWN = 500;

/** @param {Version} version */
const columnsOf = (version) =>
  rawColumns(version, [
    ...version.spec.blocks.flatMap(({ columns }) => columns),
    ...labelsOf(version.spec),
    ...version.spec.running.map(({ column }) => column),
  ]);

/** @param {Api["TagOverview"]} _ @param {(tag: Api["Tag"]) => void} map @param {string[]} overdue */
function arrivals({ tags, lacking, skipped, warnings }, map, overdue) {
  const unknownFirst = tags.toSorted(
    (a, b) => Number(Boolean(a.column)) - Number(Boolean(b.column)),
  );
  const rows = unknownFirst.slice(0, MOST_SHOWN).map((tag) => [
    prose(tag.name),
    tag.column
      ? prose(tag.column)
      : row(
          strong("? Not in the model"),
          button(tag.suggestion ? `Map to ${tag.suggestion}` : "Map", () => map(tag), {
            title: `Map ${tag.name}`,
          }),
        ),
    [tag.text ?? number(tag.value, 6), overdue.includes(tag.column ?? "") && [" ", held("Held")]],
    when(tag.time),
    duration(Math.max(Math.round(tag.age_seconds), 0)),
  ]);
  return [
    notes([
      ...(tags.length && lacking.length ? [`Nothing has come for ${listing(lacking, 12)}.`] : []),
      ...warnings.map(plain),
      ...skipped.map(
        (each) =>
          `Skipped ${count(each.count, "time")}, last at ${when(each.last_at)}: ${plain(each.message)}`,
      ),
    ]),
    table(
      ["Name at its source", "The model's column", "Last value", "Its time", "Age"],
      rows,
      "Nothing has come yet.",
    ),
  ];
}

/** @param {string} stream */
export async function tagsPage(stream) {
  const found = await get("/v1/streams/{stream}", { stream });
  const version = await versionOf(found);
  const columns = columnsOf(version);
  const pairs = Object.entries(found.tags).map(([name, column]) => ({ name, column }));
  const [seen, editor] = [stack(), stack()];

  async function save() {
    const tags = Object.fromEntries(pairs.map(({ name, column }) => [name, column]));
    await put(
      "/v1/streams/{stream}",
      { stream },
      { ...settingsOf(await get("/v1/streams/{stream}", { stream })), tags },
    );
    refresh();
  }

  function draw() {
    /** @param {typeof pairs[0]} pair */
    const fields = (pair) => [
      field("Name at its source", text(pair, "name", { required: true, class: "wide" })),
      field(
        "The model's column",
        choice(pair, "column", [["", "Choose…"], ...columns], { required: true }),
      ),
    ];
    editor.replaceChildren(listEditor(pairs, fields, "name", () => ({ name: "", column: "" })));
  }

  /** A suggestion that is clicked is saved at once. @param {Api["Tag"]} _ */
  function map({ name, suggestion }) {
    pairs.push({ name, column: suggestion ?? "" });
    draw();
    return suggestion ? save() : [...editor.querySelectorAll("select")].at(-1)?.focus();
  }

  draw();
  async function update() {
    const [tags, step] = await Promise.all([
      get("/v1/streams/{stream}/tags", { stream }),
      latestStep(stream),
    ]);
    patch(seen, arrivals(tags, map, step?.held ?? []));
  }
  const feeding = await feedingPanel(found, version);
  return [
    streamHeading(stream, "Tags"),
    await keepUpdating(update),
    panel("What has come", seen),
    panel(
      "Names that differ",
      hint("A name that is the same as a column's, but for its case, needs no entry."),
      form(save, editor, row(submit("Save"))),
    ),
    feeding,
  ];
}
