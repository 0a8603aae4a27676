// One alarm: its cause, its tags against their normal bands, and who did what.

import { get } from "../base/api.js";
import { actions } from "../base/controls.js";
import { columns, facts, h, hint, link, panel, prose, stack, table, title } from "../base/dom.js";
import { distinct, number, percent } from "../base/format.js";
import { exactly, iso, when } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { distanceLane, NormalRanges, outputLanes } from "../charts/results.js";
import { Timeline } from "../charts/timeline.js";
import { tagPicker } from "../data/picker.js";
import { contributorTable, finding, moverTable } from "../models/diagnosis.js";
import { residualFinding } from "../models/residuals.js";
import { batchCurves } from "../units/batch.js";
import { unitTrends } from "../units/trends.js";
import { alarmState, placeLinks } from "./alarms.js";
import { alarmButtons, outputOf, whatOf } from "./actions.js";
import { causePanel } from "./causes.js";
import { follower, inputsOf, stepSeconds, streamTimeline, versionOf } from "./history.js";

/** @typedef {{view: Content, follow: () => unknown}} Evidence */

const [MOST_TAGS, STEPS_AROUND, UNITS_BEFORE] = [3, 180, 60];
const TELLING = 0.2; // a contributor's share
const BANDS = "Grey is where each tag lay in training.";
const DONE = {
  acknowledge: "Acknowledged",
  shelve: "Shelved",
  unshelve: "Unshelved",
  accept: "Accepted",
  undo_acceptance: "Acceptance undone",
  record_cause: "Cause recorded",
  remove_cause: "Cause removed",
};

/**
 * The alarm's columns come first.
 * @param {Api["AlarmDetail"]} alarm
 * @param {string[]} known
 */
function suspects(alarm, known) {
  const { contributors = [], movers = [] } = alarm.diagnosis ?? {};
  const others = [...contributors.filter(({ share }) => share > TELLING), ...movers];
  const all = distinct([...alarm.columns, ...others.map(({ column }) => column)]).filter((tag) =>
    known.includes(tag),
  );
  return all.slice(0, Math.max(MOST_TAGS, Math.min(alarm.columns.length, 2 * MOST_TAGS)));
}

/** @param {() => Api["AlarmDetail"]} latest @param {string} name @returns {Promise<Evidence>} */
async function ofStream(latest, name) {
  const stream = await get("/v1/streams/{stream}", { stream: name });
  const version = await versionOf(stream);
  const [around, known] = [
    1000 * STEPS_AROUND * stepSeconds(stream, version),
    inputsOf(version.spec),
  ];
  const period = async () => {
    const { kind, since, ended_at } = latest();
    // A silence goes by the server's clock, and the readings' own may be far behind.
    const start = Math.min(
      Date.parse(since),
      kind === "silent_feed" ? Date.parse(stream.last_step_at ?? since) : Infinity,
    );
    return {
      since: iso(start - around),
      until: ended_at ? iso(Date.parse(ended_at) + around) : undefined,
    };
  };
  const shown = {
    tags: suspects(latest(), known),
    output: outputOf(latest()) ?? null,
    areTagsFirst: !outputOf(latest()),
    period,
  };
  const timeline = streamTimeline(name, version, shown, {
    whole: "The alarm",
    controls: hint(`${BANDS} Red is the time in alarm.`),
  });
  const follow = follower(timeline, stream);
  await timeline.zoom(null);
  return {
    view: [tagPicker(known, shown.tags, timeline.reload), timeline.view],
    follow: async () =>
      follow(await get("/v1/streams/{stream}", { stream: name }), latest().is_active),
  };
}

/** @param {Api["AlarmDetail"]} alarm @param {Version} version @returns {Promise<Evidence>} */
async function ofUnit(alarm, version) {
  const [name, known] = [alarm.model, inputsOf(version.spec)];
  const fetchUnit = () =>
    get("/v1/models/{name}/units/{unit_id}", { name, unit_id: alarm.unit_id });
  let unit = await fetchUnit();
  if (version.spec.batches) {
    const curves = await batchCurves(version, unit, alarm.columns);
    return {
      view: curves.view,
      follow: async () => unit.finished || curves.follow((unit = await fetchUnit())),
    };
  }
  const until = iso(Date.parse(unit.started_at) + 1);
  const { items } = await get("/v1/models/{name}/units", {
    name,
    version: unit.version,
    until,
    limit: UNITS_BEFORE,
  });
  const [ranges, tags, output] = [
    new NormalRanges(version),
    suspects(alarm, known),
    outputOf(alarm),
  ];
  const { trends } = unitTrends(version.spec, items.reverse());
  const at = trends.rows[trends.ids?.indexOf(unit.unit_id) ?? -1];
  const timeline = new Timeline("This unit and those before it", {
    load: () => ranges.learn(trends),
    lanes: (xAxis) => [
      ...(output ? outputLanes(xAxis, trends, version.spec, output) : []),
      ...tags.map((tag) => ranges.lane(xAxis, trends, tag)),
      distanceLane(xAxis, trends),
    ],
    shades: () => [{ span: [at - 0.5, at + 0.5], kind: "alarm" }],
    controls: hint(`${BANDS} Red is this unit, after those before it.`),
  });
  await timeline.zoom(null);
  return { view: [tagPicker(known, tags, timeline.reload), timeline.view], follow: () => {} };
}

/** @param {Api["AlarmDetail"]} alarm */
function peakText({ kind, peak, peak_at }) {
  const size = kind === "off_spec" ? `${percent(peak)} likely` : `${number(peak, 3)} × its limit`;
  return `${size}, at ${exactly(peak_at).slice(0, 19)}`;
}

/** @param {string} id */
export async function alarmPage(id) {
  let alarm = await get("/v1/alarms/{alarm_id}", { alarm_id: id });
  const names = { name: alarm.model, version: alarm.version };
  // The version of an old alarm may have been deleted.
  const version = await get("/v1/models/{name}/versions/{version}", names).catch(() =>
    versionOf({ model: alarm.model, version: null, alias: "production", last_version: null }),
  );
  const evidence = await (alarm.unit_id
    ? ofUnit(alarm, version)
    : ofStream(() => alarm, alarm.stream ?? ""));
  const [summary, cause, details] = [h("section"), stack(), stack()];

  async function update() {
    alarm = await get("/v1/alarms/{alarm_id}", { alarm_id: id });
    const { diagnosis } = alarm;
    const log = alarm.actions.map((each) => [
      when(each.done_at),
      DONE[each.action],
      each.done_by,
      prose(each.reason),
    ]);
    patch(
      summary,
      diagnosis?.residual
        ? residualFinding(version.spec, alarm.columns[0], diagnosis.residual, diagnosis.samples)
        : finding(version, diagnosis?.contributors[0], diagnosis?.samples),
      alarm.is_found_late &&
        hint(
          "A revision found this alarm in data that came late. Nobody was told of it, and it needs no acknowledgement.",
        ),
      facts([
        ["State", alarmState(alarm)],
        [
          "Where",
          [
            placeLinks(alarm),
            ", by ",
            link(`version ${alarm.version}`, "/models/{name}/versions/{version}", names),
          ],
        ],
        [
          "Since",
          [
            exactly(alarm.since).slice(0, 19),
            alarm.spells > 1 && `; ${alarm.spells} times since ${when(alarm.started_at)}`,
          ],
        ],
        ["At its worst", peakText(alarm)],
      ]),
      actions(
        alarmButtons(alarm, update),
        alarm.kind === "silent_feed" &&
          link("See what has come", "/streams/{stream}/tags", { stream: alarm.stream }, "button"),
      ),
    );
    patch(
      cause,
      causePanel(() => alarm, update),
    );
    patch(
      details,
      diagnosis &&
        !diagnosis.residual &&
        panel(
          "Diagnosis",
          columns(
            contributorTable(version, diagnosis.contributors, true),
            moverTable(version, diagnosis.movers),
          ),
        ),
      log.length > 0 && panel("What was done", table(["When", "What", "Who", "Why"], log)),
    );
    await evidence.follow();
  }

  return [
    title(whatOf(alarm)),
    await keepUpdating(update),
    summary,
    cause,
    panel("Trends", evidence.view),
    details,
  ];
}
