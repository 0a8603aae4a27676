// What a version's control charts can be of: its recorded units, or a dataset.

import { download, get, post } from "../base/api.js";
import { button } from "../base/controls.js";
import { columns, link, panel, refresh, row, strong } from "../base/dom.js";
import { count } from "../base/format.js";
import { hasDeadBlock, status } from "../base/status.js";
import { nameOf, period } from "../charts/xaxis.js";
import { nameKey, rawColumns } from "../data/choices.js";
import { datasetTrends, namingOf, rowsFrom, sampleAt } from "../data/rows.js";
import { unitTrends } from "../units/trends.js";
import {
  contributorTable,
  explained,
  finding,
  moverTable,
  rescore,
  resultPanel,
} from "./diagnosis.js";
import { explanationPanel, unitExplanation } from "./explanation.js";

/**
 * @typedef {Api["ResultTrends"]} ResultTrends
 * @typedef {object} Source
 * @property {import("../charts/timeline.js").Options<ResultTrends>["load"]} load
 * @property {(at: number, trends: ResultTrends) => Promise<Content>} explain
 * @property {Content} controls
 */

const UNITS = 1000;

/**
 * @param {Version} version
 * @param {number} stage
 * @param {number} back how many of the newest to skip
 * @param {(changes: Names) => void} change
 * @returns {Promise<Source>}
 */
export async function ofUnits(version, stage, back, change) {
  const name = version.model;
  const { items, total } = await get("/v1/models/{name}/units", {
    name,
    version: version.version,
    limit: UNITS,
    offset: back,
  });
  const { trends, units, results } = unitTrends(version.spec, items.reverse(), stage);
  const unwatched = results.filter(hasDeadBlock).length;
  return {
    load: () => trends,
    explain: async (at) => {
      const id = units[at].unit_id;
      const open = row(link("Open this unit", "/models/{name}/units/{id}", { name, id }, "button"));
      return [
        resultPanel(version, `Unit ${id}`, await explained(version, units[at], results[at]), open),
        await unitExplanation(version, id, stage),
      ];
    },
    controls: [
      back + UNITS < total && button("Older units", () => change({ back: back + UNITS })),
      back > 0 && button("Newer units", () => change({ back: Math.max(back - UNITS, 0) })),
      button("Refresh", refresh),
      unwatched > 0 && strong(`${count(unwatched)} have a block with no readings.`),
    ],
  };
}

/** @param {Version} version @param {number} stage @param {Dataset} dataset @returns {Source} */
export function ofDataset(version, stage, dataset) {
  const [names, dataset_id] = [{ name: version.model, version: version.version }, dataset.id];
  const file = `${version.model}-${version.version}-scores.csv`;
  return {
    load: (span, isTimed) =>
      post("/v1/models/{name}/versions/{version}/trends", names, {
        ...namingOf(dataset_id),
        dataset_id,
        stage,
        ...period(span, isTimed),
      }),
    explain: async (at, trends) => {
      const [name, last] = [nameOf(trends, at), trends.rows[at]];
      if (!version.spec.batches) {
        const [result, parts] = await Promise.all([
          scoreRow(version, stage, dataset, last),
          post(
            "/v1/models/{name}/explain",
            { name: version.model },
            { version: version.version, dataset_id, row: last, stage },
          ),
        ]);
        return [resultPanel(version, name, result), explanationPanel(version, parts)];
      }
      const request = { version: version.version, dataset_id, first_row: last, last_row: last };
      const { contributors, movers } = await post(
        "/v1/models/{name}/diagnose",
        { name: version.model },
        request,
      );
      const isFault = trends.statuses[at] === "fault";
      return panel(
        [`${name}: `, status(trends.statuses[at] ?? "insufficient_data")],
        isFault && finding(version, contributors[0]),
        columns(contributorTable(version, contributors, isFault), moverTable(version, movers)),
      );
    },
    controls: button("Download predictions", () =>
      download(file, "/v1/models/{name}/versions/{version}/scores", {
        ...names,
        dataset_id,
        stage,
      }),
    ),
  };
}

/** @param {Version} version @param {number} stage @param {Dataset} dataset @param {number} last */
async function scoreRow(version, stage, dataset, last) {
  const { blocks, running, grade_column } = version.spec;
  const used = [
    ...blocks.flatMap((block) => block.columns),
    ...running.filter(({ start, end }) => !(start || end)).map(({ column }) => column),
    grade_column,
  ];
  const wanted = new Set(
    rawColumns(
      version,
      used.flatMap((name) => name ?? []),
    ).map(nameKey),
  );
  const present = dataset.columns.filter(({ name }) => wanted.has(nameKey(name)));
  const rows = rowsFrom(Math.max(last - version.history_rows, 1), last);
  const found = await datasetTrends(dataset.id, { columns: present.map(({ name }) => name), rows });
  const samples = rows.map((each) => sampleAt(found, found.rows.indexOf(each), version.spec));
  const history = samples.slice(0, -1).map(({ values }) => values);
  return rescore(version, { ...samples.at(-1), stage, history });
}
