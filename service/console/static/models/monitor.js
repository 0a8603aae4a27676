// Predictions and control charts of recorded units, or of the rows of a dataset.

import { ALL, download, get, post, unlessForbidden } from "../base/api.js";
import { actions, button, failure, field, select } from "../base/controls.js";
import {
  columns,
  go,
  h,
  hint,
  link,
  panel,
  refresh,
  row,
  show,
  stack,
  strong,
} from "../base/dom.js";
import { count, own } from "../base/format.js";
import { hasDeadBlock, status } from "../base/status.js";
import { nameOf, period } from "../charts/course.js";
import { controlLanes, predictionLane } from "../charts/results.js";
import { Timeline } from "../charts/timeline.js";
import { datasetChoices, suiting } from "../data/choices.js";
import { datasetTrends, namingOf, rowsFrom } from "../data/rows.js";
import { outputsOf } from "../setup/columns.js";
import { unitTrends } from "../units/trends.js";
import {
  contributorTable,
  explained,
  finding,
  moverTable,
  rescore,
  resultPanel,
} from "./diagnosis.js";
import { chosenVersion, modelHeading } from "./heading.js";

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
async function ofUnits(version, stage, back, change) {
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
      return resultPanel(
        version,
        `Unit ${id}`,
        await explained(version, units[at], results[at]),
        open,
      );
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
function ofDataset(version, stage, dataset) {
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
      if (!version.spec.batches)
        return resultPanel(version, name, await scoreRow(version, stage, dataset, last));
      const request = { version: version.version, dataset_id, first_row: last, last_row: last };
      const { contributors, movers } = await post(
        "/v1/models/{name}/diagnose",
        { name: version.model },
        request,
      );
      const isFault = trends.statuses[at] === "fault";
      return panel(
        [`${name}: `, status(trends.statuses[at])],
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
    ...running.map(({ column }) => column),
    grade_column,
  ];
  const wanted = new Set(used.map((name) => name?.toLowerCase()));
  const present = dataset.columns.filter(
    ({ name, kind }) => kind !== "time" && wanted.has(name.toLowerCase()),
  );
  const rows = rowsFrom(Math.max(last - Math.max(...blocks.map(({ lags }) => lags)), 1), last);
  const found = await datasetTrends(dataset.id, { columns: present.map(({ name }) => name), rows });
  const grades =
    present.find(({ name }) => name.toLowerCase() === grade_column?.toLowerCase())?.name ?? "";
  /** @type {<T>(all: Record<string, (T | null)[]>, own: number) => Record<string, T>} */
  const cellsOf = (all, of) =>
    Object.fromEntries(
      Object.entries(all).flatMap(([name, cells]) => {
        const cell = cells[found.rows.indexOf(of)];
        return name === grades || cell === null ? [] : [[name, cell]];
      }),
    );
  return rescore(version, {
    stage,
    values: cellsOf(found.values, last),
    states: cellsOf(found.texts, last),
    history: rows.slice(0, -1).map((earlier) => cellsOf(found.values, earlier)),
    grade: (own(found.texts, grades) ?? own(found.values, grades))?.[
      found.rows.indexOf(last)
    ]?.toString(),
  });
}

/** @param {Version} version @param {Source} source @param {string | undefined} output */
async function charts({ spec }, source, output) {
  const details = stack();
  let latest = 0;
  const timeline = new Timeline("Control charts", {
    load: source.load,
    lanes: (course, trends) => [
      ...(output && own(trends.predictions, output)
        ? [predictionLane(course, trends, spec, output)]
        : []),
      ...controlLanes(course, trends),
    ],
    pick: async (at, trends) => {
      const turn = ++latest;
      const content = await source.explain(at, trends);
      if (turn === latest) show(details, content);
      if (turn > 1) details.scrollIntoView({ block: "nearest" });
    },
    controls: source.controls,
  });
  const { statuses = [], total = 0 } = (await timeline.zoom(null)).trends ?? {};
  if (!statuses.length) return null;
  const fault = statuses.lastIndexOf("fault");
  await timeline.choose(fault < 0 ? statuses.length - 1 : fault);
  const tally = (/** @type {string} */ state) => statuses.filter((each) => each === state).length;
  const summary = statuses.length === total && [
    `${count(tally("fault"))} of ${count(total)} are faults. `,
    tally("insufficient_data") > 0 &&
      strong(`${count(tally("insufficient_data"))} have too few readings to be judged. `),
  ];
  return [
    h(
      "section",
      {},
      hint(summary, "Drag to zoom, and click a point to see what is behind it."),
      timeline.view,
    ),
    details,
  ];
}

/** @param {string} name @param {Query} query */
export async function monitorPage(name, query) {
  const [{ version, versions }, tables] = await Promise.all([
    chosenVersion(name, query.version),
    get("/v1/datasets", ALL).catch(unlessForbidden),
  ]);
  const [datasets, outputs] = [suiting(tables?.items ?? [], version.spec), outputsOf(version.spec)];
  const stages = version.summary.stages.map((each) => each.stage);
  const stage = stages.find((each) => String(each) === query.stage) ?? Math.max(...stages);
  const dataset = datasets.find(({ id }) => id === query.dataset);
  const output = outputs.find((each) => each === query.output) ?? outputs[0];

  const change = (/** @type {Names} */ changes) =>
    go("/models/{name}/monitor", { ...query, name, back: null, ...changes });
  /** @type {(label: string, key: string, choices: Choice[], chosen: unknown) => Content} */
  const pick = (label, key, choices, chosen) =>
    choices.length > 1 &&
    field(
      label,
      select(choices, chosen, (value) => change({ [key]: value })),
    );
  const source = dataset
    ? ofDataset(version, stage, dataset)
    : await ofUnits(version, stage, Number(query.back ?? 0), change);
  const content = await charts(version, source, output).catch((error) =>
    panel("Nothing to chart", failure(error)),
  );
  const replay = link("Replay it", "/models/{name}/replay", {
    name,
    version: version.version,
    dataset: dataset?.id,
  });
  return [
    modelHeading(name, "Monitoring"),
    actions(
      pick("Source", "dataset", [["", "Recorded units"], ...datasetChoices(datasets)], dataset?.id),
      pick("Stage", "stage", stages, stage),
      pick(
        "Version",
        "version",
        versions.map((each) => each.version),
        version.version,
      ),
      pick("Result", "output", outputs, output),
    ),
    dataset &&
      version.spec.series &&
      hint(
        "Each row is scored on its own here. ",
        replay,
        " for the delays, and for what results teach.",
      ),
    content ??
      panel(
        "Nothing to chart yet",
        hint(
          `No unit on version ${version.version} has reached stage ${stage}. Choose a dataset as the source, or have your MES post readings to /v1/models/${name}/units. Streams have charts of their own, under Overview.`,
        ),
      ),
  ];
}
