// Predictions and control charts of recorded units, or of the rows of a dataset.

import { ALL, get, unlessForbidden } from "../base/api.js";
import { actions, failure, field, select } from "../base/controls.js";
import { go, h, hint, link, panel, show, stack, strong } from "../base/dom.js";
import { count, own } from "../base/format.js";
import { controlLanes, modeLanes, outputLanes } from "../charts/results.js";
import { Timeline } from "../charts/timeline.js";
import { datasetChoices, suiting } from "../data/choices.js";
import { outputsOf } from "../setup/columns.js";
import { chosenVersion, modelHeading } from "./heading.js";
import { ofDataset, ofUnits } from "./sources.js";

/** @typedef {import("./sources.js").Source} Source */

/** @param {Version} version @param {Source} source @param {string | undefined} output */
async function charts({ spec }, source, output) {
  const details = stack();
  let latest = 0;
  const timeline = new Timeline("Control charts", {
    load: source.load,
    lanes: (xAxis, trends) => [
      ...(output && (own(trends.predictions, output) || own(trends.probabilities, output))
        ? outputLanes(xAxis, trends, spec, output)
        : []),
      ...controlLanes(xAxis, trends),
      ...modeLanes(xAxis, trends),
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
  const [datasets, outputs] = [suiting(tables?.items ?? [], version), outputsOf(version.spec)];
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
        "No result corrects the predictions here. ",
        replay,
        " to see them as a stream would give them.",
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
