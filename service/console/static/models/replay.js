// A dataset through one version or two, as if it were live: the comparison before a promotion.

import { ALL, download, get, postWatching } from "../base/api.js";
import { amount, button, choice, field, form, submit } from "../base/controls.js";
import { h, hint, link, notes, panel, prose, row, show, stack, table } from "../base/dom.js";
import { count, distinct, labelled, number, own, percent, shortened } from "../base/format.js";
import { LABELS } from "../base/wording.js";
import { XAxis, period } from "../charts/xaxis.js";
import { distanceLane, modeLanes, outputLanes, STATISTICS } from "../charts/results.js";
import { Timeline } from "../charts/timeline.js";
import { datasetChoices, suiting } from "../data/choices.js";
import { datasetTrends } from "../data/rows.js";
import { outputsOf } from "../setup/columns.js";
import { bestRule, gain } from "../version/accuracy.js";
import { chosenVersion, modelHeading } from "./heading.js";
import { promoteButton } from "./promotion.js";

/** @typedef {{version: Version, replay: Api["Replay"], saved: Dataset}} Run */

/** @param {Run[]} runs */
function figures(runs) {
  const outputs = distinct(runs.flatMap(({ replay }) => Object.keys(replay.outputs)));
  const classes = distinct(runs.flatMap(({ replay }) => Object.keys(replay.classes ?? {})));
  const ofClasses = classes.flatMap((name) => {
    const all = runs.map(({ replay }) => own(replay.classes, name));
    return [
      [prose(`${name}: right class`), ...all.map((each) => percent(each?.accuracy, 1))],
      ["By the commonest class", ...all.map((each) => percent(each?.baseline_accuracy, 1))],
      ["Log loss", ...all.map((each) => number(each?.log_loss, 3))],
    ];
  });
  const rows = outputs
    .filter((name) => !classes.includes(name))
    .flatMap((name) => {
      const all = runs.map(({ replay }) => own(replay.outputs, name));
      const rules = all.map((errors) => bestRule(errors?.baseline_rmse));
      return [
        [
          prose(`${labelled(runs[0].version.spec, name)}: typical error`),
          ...all.map((e) => e && `${number(e.rmse, 3)}, on ${count(e.count, "result")}`),
        ],
        [
          "The best simple rule's",
          ...rules.map((rule) => rule && `${number(rule[1], 3)} (${rule[0].toLowerCase()})`),
        ],
        ["What the model adds", ...all.map((errors, at) => gain(errors?.rmse, rules[at]?.[1]))],
        ["Results in their 95% interval", ...all.map((errors) => percent(errors?.coverage))],
      ];
    });
  return table(
    ["", ...runs.map(({ version }) => `Version ${version.version}`)],
    [
      ...rows,
      ...ofClasses,
      ["Alarms raised, of any kind", ...runs.map(({ replay }) => count(replay.alarm_spells))],
      ["Time in alarm", ...runs.map(({ replay }) => percent(replay.alarm_rate, 1))],
    ],
  );
}

/**
 * A replay is kept as a dataset, with a column for each figure.
 * @type {(run: Run, output: string, within: object) => Promise<Api["ResultTrends"]>}
 */
async function trendsOf({ saved, version }, output, within) {
  const ends = ["predicted", "lower", "upper", "observed"].map((end) => `${output}_${end}`);
  const residuals = ["", "_lower", "_upper"].map((end) => `${output}_residual${end}`);
  const statistics = Object.keys(STATISTICS);
  const classes = own(version.spec.classes, output) ?? [];
  const chances = classes.map((name) => `${output}_probability_${name}`);
  const wanted = [
    "alarm",
    "mode",
    ...ends,
    ...residuals,
    ...chances,
    ...statistics.flatMap((name) => [name, `${name}_limit`]),
  ];
  const columns = wanted.filter((name) => saved.columns.some((column) => column.name === name));
  const found = await datasetTrends(saved.id, { columns, ...within, points: 8000 });
  const cells = (/** @type {string} */ name) => own(found.values, name) ?? [];
  const [values, lower, upper, observed] = ends.map(cells);
  const [residual, below, above] = residuals.map(cells);
  return {
    ...found,
    statuses: [],
    modes: own(found.texts, "mode") ?? null,
    is_held: null,
    is_revised: null,
    is_in_alarm: found.texts.alarm.map((kinds) => Boolean(kinds?.includes("process"))),
    values: { [output]: observed },
    predictions: { [output]: { values, lower, upper } },
    residuals: { [output]: { values: residual, lower: below, upper: above } },
    probabilities: {
      [output]: Object.fromEntries(classes.map((name, at) => [name, cells(chances[at])])),
    },
    statistics: Object.fromEntries(
      statistics.map((name) => [name, { values: cells(name), limits: cells(`${name}_limit`) }]),
    ),
  };
}

/** @param {Run[]} runs */
async function sideBySide(runs) {
  const outputs = distinct(runs.flatMap(({ version }) => outputsOf(version.spec)));
  const chosen = { output: outputs[0] ?? "" };
  const reload = () => timeline.reload();
  /** @type {Timeline<Api["ResultTrends"] & {all: Api["ResultTrends"][]}>} */
  const timeline = new Timeline("Replay", {
    load: async (span, isTimed) => {
      const all = await Promise.all(
        runs.map((run) => trendsOf(run, chosen.output, period(span, isTimed))),
      );
      return { ...all[0], all };
    },
    lanes: (_, { all }) => {
      const pairs = runs.map(({ version }, at) => {
        const xAxis = new XAxis(all[at]);
        const lanes = [
          distanceLane(xAxis, all[at], true),
          ...(chosen.output ? outputLanes(xAxis, all[at], version.spec, chosen.output) : []),
        ];
        return lanes.map((lane) => ({
          ...lane,
          title: `${lane.title}, by version ${version.version}`,
        }));
      });
      // Like beside like: the predictions, the residuals, and then the distances.
      const alike = [1, 2, 0].flatMap((place) => pairs.flatMap((lanes) => lanes[place] ?? []));
      return [...alike, ...modeLanes(new XAxis(all[0]), all[0])];
    },
    controls:
      outputs.length > 1 && field("Result", choice(chosen, "output", outputs, { after: reload })),
  });
  return (await timeline.zoom(null)).view;
}

/** @param {Run[]} runs @param {Dataset} dataset @param {Api["VersionOutline"][]} versions */
async function outcome(runs, dataset, versions) {
  const learnt = runs.filter(({ version }) => version.dataset_hash === dataset.hash);
  const downloads = runs.map(({ version: { model, version }, saved: { id } }) =>
    button(`Download version ${version}'s predictions`, () =>
      download(`${model}-${version}-replay.csv`, "/v1/datasets/{id}/csv", { id }),
    ),
  );
  return [
    panel(
      `On ${dataset.name}`,
      notes(
        learnt.map(
          ({ version }) =>
            `Version ${version.version} was trained on this dataset, which flatters it. Judge on a later one.`,
        ),
      ),
      notes(
        distinct(runs.flatMap(({ replay }) => replay.repeated_rows || [])).map(
          (rows) =>
            `Skipped for repeating an earlier row's time, as on a stream: ${count(rows, "row")}.`,
        ),
      ),
      figures(runs),
      row(
        runs.map(({ version }) => promoteButton(version, versions)),
        downloads,
      ),
    ),
    panel(
      "Over time",
      await sideBySide(runs),
      hint("Each replay is kept under ", link("Data", "/datasets"), " until you delete it."),
    ),
  ];
}

/** @param {string} name @param {Query} query */
export async function replayPage(name, query) {
  const [{ version, versions }, { items }] = await Promise.all([
    chosenVersion(name, query.version),
    get("/v1/datasets", ALL),
  ]);
  const datasets = suiting(items, version);
  const asked = {
    dataset: query.dataset ?? datasets[0]?.id,
    version: version.version,
    beside: Number(query.beside) || null,
    delay: 1,
  };
  const [progress, results, numbers] = [row(), stack(), versions.map((each) => each.version)];

  async function run() {
    const dataset = await get("/v1/datasets/{id}", { id: asked.dataset });
    const wanted = distinct([asked.beside ?? asked.version, asked.version]);
    const bars = wanted.map((each) =>
      h("progress", { max: 1, value: 0, "aria-label": `Version ${each}` }),
    );
    let isWanted = true;
    show(
      progress,
      bars,
      button("Cancel", () => (isWanted = false)),
    );
    const runs = wanted.map(async (each, at) => {
      const save_as = `${name} version ${each}, replayed on ${shortened(dataset.name, 60)}`;
      const request = {
        version: each,
        dataset_id: dataset.id,
        result_delay_steps: asked.delay,
        save_as,
      };
      const replay = await postWatching("/v1/models/{name}/replay", { name }, request, (done) => {
        bars[at].value = done;
        return isWanted && progress.isConnected;
      });
      return {
        replay,
        version: await get("/v1/models/{name}/versions/{version}", { name, version: each }),
        saved: await get("/v1/datasets/{id}", { id: replay.saved_dataset_id }),
      };
    });
    try {
      show(results, await outcome(await Promise.all(runs), dataset, versions));
    } finally {
      isWanted = false;
      show(progress);
    }
  }

  const step = version.summary.series?.step_seconds;
  const fields = row(
    field("Dataset", choice(asked, "dataset", datasetChoices(datasets))),
    field("Version", choice(asked, "version", numbers)),
    numbers.length > 1 &&
      field("Beside version", choice(asked, "beside", [["", "None"], ...numbers])),
    field(LABELS.result_delay_steps, amount(asked, "delay", { min: 1, step: 1, required: true })),
    submit("Replay"),
    progress,
  );
  return [
    modelHeading(name, "Replay"),
    panel(
      "Run a file as if it were live",
      hint(
        "The laboratory's results are held back for as long as you say.",
        step && ` A step is ${number(step)} s.`,
      ),
      datasets.length
        ? form(run, fields)
        : hint("No dataset has this model's columns. ", link("Upload one", "/datasets")),
    ),
    results,
  ];
}
