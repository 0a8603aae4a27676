// One stream as it runs.

import { get, post } from "../base/api.js";
import { inWords } from "../base/classes.js";
import { actions, button, choice, field } from "../base/controls.js";
import {
  go,
  h,
  hint,
  link,
  panel,
  paragraph,
  prose,
  refresh,
  show,
  stack,
  tabbed,
  table,
} from "../base/dom.js";
import { count, estimate, labelled, own } from "../base/format.js";
import { hasDeadBlock, plantStatus, risk } from "../base/status.js";
import { duration, when, withAge } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { period } from "../charts/xaxis.js";
import { tagPicker } from "../data/picker.js";
import { stepExplanation } from "../models/explanation.js";
import { residualsPanel } from "../models/residuals.js";
import { outputsOf } from "../setup/columns.js";
import { alarmTable } from "./alarms.js";
import { currentBatch } from "./batch.js";
import {
  follower,
  inputsOf,
  lastSeconds,
  latestStep,
  stepSeconds,
  streamTimeline,
  versionOf,
} from "./history.js";
import { rewind } from "./rewinding.js";
import { heldNote, stepPanels } from "./step.js";

const TABS = {
  Trends: "/streams/{stream}",
  Tags: "/streams/{stream}/tags",
  "Lab results": "/streams/{stream}/lab-results",
  Settings: "/streams/{stream}/settings",
};
const WINDOWS = [0.25, 2, 8, 24, 72, 336, 2160].map((hours) => 3600 * hours);
const FEWEST_STEPS = 400;
const AWAY_FROM_MODES = ["between_modes", "unknown_mode"];

/** @param {string} stream @param {keyof typeof TABS} current @param {Content} [state] */
export const streamHeading = (stream, current, state) =>
  tabbed([stream, state && [": ", state]], TABS, { stream }, current);

/** @param {Spec} spec @param {Api["StreamResult"] | undefined} result */
function headingPanel(spec, result) {
  const rows = (result?.heading ?? [])
    .filter(({ column }) => !own(spec.classes, column))
    .map((each) => [
      prose(labelled(spec, each.column)),
      `Stage ${each.stage}`,
      each.due ? when(each.due) : `In ${count(each.steps, "step")}`,
      estimate(each),
      risk(each.off_spec_probability),
    ]);
  return (
    rows.length > 0 &&
    panel(
      "Where quality is heading",
      table(["Result", "Of the material now in", "Due", "Predicted", "Off specification"], rows),
    )
  );
}

/** @param {Api["StreamResult"] | undefined} result */
function modeNow(result) {
  const note = result?.warnings.find(({ code }) => AWAY_FROM_MODES.includes(code));
  return note
    ? paragraph(note.message)
    : result?.mode && paragraph(`Operating mode: ${result.mode}`);
}

/** @param {string} name */
export async function streamPage(name) {
  const names = { stream: name };
  let stream = await get("/v1/streams/{stream}", names);
  const version = await versionOf(stream);
  const { spec } = version;
  const [state, now, picked, batch] = [h("span"), stack(), stack(), currentBatch(version.model)];

  const shown = {
    tags: spec.batches ? [] : inputsOf(spec).slice(0, 2),
    output: outputsOf(spec)[0] ?? null,
    seconds: WINDOWS.find((each) => each >= FEWEST_STEPS * stepSeconds(stream, version)) ?? 0,
    period: async () => lastSeconds(stream.last_step_at, shown.seconds),
  };
  const after = () => timeline.zoom(null);
  const windows = WINDOWS.map((each) => /** @type {Choice} */ ([each, duration(each)]));
  /** @type {ReturnType<typeof streamTimeline>} */
  const timeline = streamTimeline(name, version, shown, {
    whole: "Now",
    controls: [
      field("The last", choice(shown, "seconds", [...windows, [0, "All"]], { after })),
      outputsOf(spec).length > 1 &&
        field("Result", choice(shown, "output", outputsOf(spec), { after })),
    ],
    pick: async (at) => {
      const { times, is_revised } = timeline.xAxis.rows;
      const step = { time: times?.[at] ?? "", title: timeline.xAxis.names[at] };
      show(picked, await stepPanels(version, name, step, Boolean(is_revised?.[at])));
      picked.scrollIntoView({ block: "nearest" });
    },
  });

  const follow = follower(timeline, stream);

  async function update() {
    const [latest, alarms, step] = await Promise.all([
      get("/v1/streams/{stream}", names),
      get("/v1/alarms", { ...names, is_active: true }),
      latestStep(name),
    ]);
    if (latest.last_version !== (stream.last_version ?? latest.last_version)) return refresh();
    const hasNews = latest.last_received_at !== stream.last_received_at || !timeline.trends;
    stream = latest;
    const standing = alarms.items.filter(({ unit_id }) => !unit_id || unit_id === stream.unit_id);
    patch(state, plantStatus(stream.status, standing, Boolean(step && hasDeadBlock(step))));
    patch(
      now,
      stream.stop_reason && panel("It refuses readings", paragraph(stream.stop_reason)),
      stream.last_step_at && paragraph(`Last step: ${withAge(stream.last_step_at)}`),
      heldNote(step),
      stream.is_revising &&
        h(
          "p",
          { class: "notice", role: "status" },
          "Late data is being worked in. The chart is drawn anew when that is done.",
        ),
      stream.is_bias_frozen && paragraph("Its bias update is frozen, and learns from no result."),
      modeNow(step),
      !stream.steps &&
        panel(
          "No reading has come yet",
          hint("Under ", link("Tags", TABS.Tags, names), " you see how to feed it."),
        ),
      standing.length > 0 && panel("Alarms", alarmTable(standing, update)),
      Object.entries(step?.classes ?? {}).map(([output, found]) =>
        paragraph(inWords(output, found)),
      ),
      headingPanel(spec, step),
      residualsPanel(spec, step),
    );
    await Promise.all([follow(stream), hasNews && batch.update(stream.unit_id)]);
  }

  async function retrain() {
    const { id } = await post(
      "/v1/datasets/from-stream",
      {},
      { ...names, ...period(timeline.span, true) },
    );
    go("/datasets/{id}/train", { id, model: stream.model, version: version.version });
  }
  return [
    streamHeading(name, "Trends", state),
    await keepUpdating(update),
    now,
    batch.view,
    panel(
      "History",
      tagPicker(inputsOf(spec), shown.tags, timeline.reload),
      timeline.view,
      hint(
        "Grey around a tag is where it lay in training, and red is the time in alarm. ",
        spec.series && "Alarms allow for tags whose level wanders, and this distance does not. ",
        "Click a step to see what is behind it. ",
        "While you are zoomed in, the chart stands still.",
      ),
    ),
    picked,
    actions(
      !spec.batches &&
        outputsOf(spec).length > 0 &&
        button("Explain the latest prediction", async () =>
          show(picked, await stepExplanation(version, name)),
        ),
      link("All its alarms", "/alarms", names, "button"),
      link(
        `${stream.model}, version ${version.version}`,
        "/models/{name}/versions/{version}",
        { name: stream.model, version: version.version },
        "button",
      ),
      button("Rewind", () => rewind(stream), { title: "Undo readings with a wrong time" }),
      !spec.batches &&
        button("Retrain on its history", retrain, {
          title: "On the period that is zoomed in on, or else on all of it",
        }),
    ),
  ];
}
