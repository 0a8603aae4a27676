// Joining two tables, on time or on a column that both have.

import { post } from "../base/api.js";
import { amount, choice, field, form, submit } from "../base/controls.js";
import { go, hint, panel, redraw, row, stack } from "../base/dom.js";
import { LABELS } from "../base/wording.js";
import { aggregatesEditor } from "./aggregates.js";
import { datasetChoices, timeColumns } from "./choices.js";

/** @type {Choice[]} */
const IF_REPEATED = [
  ["refuse", "Refuse"],
  ["share", "The first table's rows share a row"],
  ["first", "Keep the first"],
  ["last", "Keep the last"],
  ["mean", "Take the mean"],
  ["sum", "Take the sum"],
  ["count", "Count the readings"],
];
const MOST_KEYS = 200;
const BY_TIME = "";

/**
 * Columns that look like a batch id come first.
 * @param {Dataset} first
 * @param {Dataset} second
 */
function waysToMatch(first, second) {
  const theirs = new Set(second.columns.map(({ name }) => name.toLowerCase()));
  const shared = first.columns.filter((c) => c.kind !== "time" && theirs.has(c.name.toLowerCase()));
  const keys = shared.slice(0, MOST_KEYS).map(({ name }) => name);
  const isId = (/** @type {string} */ name) =>
    /^(batch|lot|sample|serial|id)(.?(id|no|nr))?$/i.test(name);
  /** @type {Choice[]} */
  const time = timeColumns(first).length && timeColumns(second).length ? [[BY_TIME, "Time"]] : [];
  return [...keys.filter(isId), ...time, ...keys.filter((name) => !isId(name))];
}

/** @param {Dataset[]} datasets the newest first */
export function joinPanel(datasets) {
  const [long, short] = datasets.slice(0, 2).sort((a, b) => b.rows - a.rows);
  const ids = { first: long.id, second: short.id };
  const how = { key: BY_TIME, repeated: /** @type {Api["JoinRequest"]["repeated"]} */ ("refuse") };
  const minutes = { delay: 0, tolerance: 5 };
  /** @type {Api["Aggregate"][]} */
  const aggregates = [];
  const more = stack();
  const times = { first: "", second: "" };
  const [fields, choices] = [row(), datasetChoices(datasets)];
  const chosen = () => [ids.first, ids.second].flatMap((id) => datasets.filter((d) => d.id === id));

  function propose() {
    const [first, second] = chosen();
    how.key = String([waysToMatch(first, second)[0] ?? BY_TIME].flat()[0]);
    how.repeated = first.rows > 2 * second.rows ? "share" : "refuse";
    [times.first, times.second] = [timeColumns(first)[0], timeColumns(second)[0]];
    aggregates.length = 0;
    draw();
  }

  function draw() {
    const [first, second] = chosen();
    const ways = waysToMatch(first, second);
    /** @type {(side: "first" | "second", of: Dataset) => Content} */
    const clock = (side, of) =>
      timeColumns(of).length > 1 &&
      field(`Time of the ${side}`, choice(times, side, timeColumns(of)));
    const byTime = [
      clock("first", first),
      clock("second", second),
      field("Second is later by (min)", amount(minutes, "delay")),
      field("Tolerance (min)", amount(minutes, "tolerance", { min: 0, required: true })),
    ];
    redraw(
      fields,
      field("First table", choice(ids, "first", choices, { after: propose })),
      field("Second table", choice(ids, "second", choices, { after: propose })),
      ways.length
        ? [
            field("Match rows by", choice(how, "key", ways, { after: draw })),
            how.key ? field(LABELS.repeated, choice(how, "repeated", IF_REPEATED)) : byTime,
            submit("Join"),
          ]
        : hint("These two have neither times nor a column in common."),
    );
    redraw(more, how.key && aggregatesEditor(aggregates, chosen()));
  }

  async function join() {
    const tables = [
      { dataset_id: ids.first, time_column: times.first },
      { dataset_id: ids.second, time_column: times.second, delay_seconds: 60 * minutes.delay },
    ];
    const { id } = how.key
      ? await post(
          "/v1/datasets/join",
          {},
          { dataset_ids: [ids.first, ids.second], ...how, aggregates },
        )
      : await post(
          "/v1/datasets/join-by-time",
          {},
          { tables, tolerance_seconds: 60 * minutes.tolerance },
        );
    go("/datasets/{id}", { id });
  }

  propose();
  return panel(
    "Join two tables",
    hint(
      "The first sets the rows. Give a laboratory's results the time of sampling, and no delay: training finds the plant's delays.",
    ),
    form(join, fields, more),
  );
}
