// The ways to feed a stream, one of which is a dataset.

import { ALL, get, post, unlessForbidden } from "../base/api.js";
import { ask, button, choice, field } from "../base/controls.js";
import { go, h, hint, link, panel, row, show } from "../base/dom.js";
import { count } from "../base/format.js";
import { iso } from "../base/time.js";
import { datasetChoices, nameKey, rawColumns, suiting, timeColumns } from "../data/choices.js";
import { datasetTrends, EVERY_ROW, sampleAt } from "../data/rows.js";
import { inputsOf } from "./history.js";

const AT_ONCE = 1000;
const MOST_CELLS = 2_000_000;

/**
 * Sends the rows after the stream's last step.
 * @param {string} name
 * @param {Version} version
 * @param {Dataset} dataset
 * @param {HTMLElement} progress
 */
async function feed(name, version, dataset, progress) {
  const [{ spec }, sources] = [version, Object.values(version.sources).flat().map(nameKey)];
  const { last_step_at } = await get("/v1/streams/{stream}", { stream: name });
  const columns = dataset.columns
    .filter((each) => each.kind !== "time" || sources.includes(nameKey(each.name)))
    .map((column) => column.name);
  const since = last_step_at && iso(Date.parse(last_step_at) + 1);
  const { total } = await datasetTrends(dataset.id, { since, points: 100 });
  const most = Math.min(EVERY_ROW.points, Math.floor(MOST_CELLS / columns.length));
  if (!total) throw new Error("The dataset has no row later than the stream's last step.");
  if (total > most)
    throw new Error(
      `The console sends ${count(most)} such rows at most, and these are ${count(total)}.`,
    );
  const rows = await datasetTrends(dataset.id, { columns, since, ...EVERY_ROW });
  let [steps, revising, trouble] = [0, 0, ""];
  for (let start = 0; start < total; start += AT_ONCE) {
    if (!progress.isConnected) return; // it was cancelled
    show(progress, `${count(start)} of ${count(total, "row")} have been sent.`);
    const readings = rows.rows.slice(start, start + AT_ONCE).map((_, at) => ({
      time: rows.times?.[start + at] ?? "",
      ...sampleAt(rows, start + at, spec),
    }));
    const {
      results,
      skipped,
      late = 0,
    } = await post("/v1/streams/{stream}/readings", { stream: name }, { readings });
    steps += results.length;
    revising += late;
    trouble ||= skipped[0]?.message ?? "";
  }
  show(progress);
  if (!steps && !revising) throw new Error(`Its rows made no new step. ${trouble}`);
  go("/streams/{stream}", { stream: name });
}

/** @param {Api["Stream"]} _ @param {Version} version */
export async function feedingPanel({ name: stream, tags }, version) {
  const { spec } = version;
  const tables = await get("/v1/datasets", ALL).catch(unlessForbidden);
  const all = tables?.items.filter((each) => timeColumns(each).length) ?? [];
  const timed = suiting(all, version, Object.keys(tags));
  const [chosen, progress] = [{ id: timed[0]?.id }, hint()];
  const send = () => feed(stream, version, timed.filter(({ id }) => id === chosen.id)[0], progress);
  const fromDataset = () =>
    ask(
      "Send a dataset's rows to the stream?",
      "Send",
      send,
      hint(
        "They become part of its history, and raise alarms as live readings do. To try a model without that, replay the dataset.",
      ),
      field("Dataset", choice(chosen, "id", datasetChoices(timed))),
      progress,
    );
  const example = {
    readings: [
      {
        time: iso(Date.now()).replace(/\.\d+/, ""),
        values: { [rawColumns(version, inputsOf(spec))[0]]: 1.5 },
      },
    ],
  };
  return panel(
    "Feeding it",
    row(
      link("Connect an MQTT broker", "/new-connection", { protocol: "mqtt", stream }, "button"),
      link("Connect an OPC UA server", "/new-connection", { protocol: "opcua", stream }, "button"),
      timed.length
        ? button("Send a dataset", fromDataset)
        : tables && hint("No dataset has both times and the model's columns."),
    ),
    hint(
      "Or have a historian or a gateway post readings. A laboratory's result has the time of its sample.",
    ),
    h(
      "pre",
      {},
      `POST ${new URL(`v1/streams/${stream}/readings`, location.href)}\n${JSON.stringify(example)}`,
    ),
  );
}
