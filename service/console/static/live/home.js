// The operator's page: every stream and running unit, the worst first.

import { likeliest } from "../base/classes.js";
import { get, Refusal } from "../base/api.js";
import { failure } from "../base/controls.js";
import { aside, h, hint, link, panel, prose, row, show, stack, table, title } from "../base/dom.js";
import { count, estimate, number, percent } from "../base/format.js";
import { held, meter, plantStatus } from "../base/status.js";
import { withAge } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { firstSteps } from "../models/models.js";
import { outputOf } from "./actions.js";
import { alarmTable, MISSED, placeLinks, urgency } from "./alarms.js";
import { currentBatch } from "./batch.js";
import {
  follower,
  inputsOf,
  lastSeconds,
  stepSeconds,
  streamTimeline,
  versionOf,
} from "./history.js";

const MOST_RESULTS = 2;
const MOST_ALARMS = 50;
const CHARTED_STEPS = 480;
const AT_THE_LIMIT = 0.5; // of the meter
const WORTH_SAYING = 0.05; // a chance of being off specification

/** The outputs most at risk. @param {Api["Watched"]} _ */
function quality({ predictions = {}, classes = {} }) {
  const all = Object.entries({ ...predictions, ...classes }).map(([name, own]) => ({
    name,
    said: "probabilities" in own ? likeliest(own) : estimate(own),
    risk: predictions[name]?.off_spec_probability ?? 0,
  }));
  return all
    .sort((a, b) => Math.max(b.risk, WORTH_SAYING) - Math.max(a.risk, WORTH_SAYING))
    .slice(0, MOST_RESULTS)
    .map(({ name, said, risk }) =>
      prose(aside(name), " ", said, risk > WORTH_SAYING && `, ${percent(risk)} off specification`),
    );
}

/** @param {Api["Watched"]} item @param {string} now */
function cells(item, now) {
  const { distance, stage, phase, mode, as_of } = item;
  return [
    plantStatus(item.status, item.alarms, item.has_dead_block),
    prose(placeLinks(item)),
    phase ?? (mode ? prose(mode) : null) ?? (stage != null && `Stage ${stage}`),
    item.stop_reason
      ? prose(item.stop_reason)
      : [quality(item), item.is_held && prose(held("From held values"))],
    distance != null && [
      meter(AT_THE_LIMIT * distance, item.status === "alarm" && distance > 1, AT_THE_LIMIT),
      `${number(distance, 2)} ×`,
    ],
    as_of && withAge(as_of, Date.parse(now)),
  ];
}

/** @typedef {{view: Content, follow: (item: Api["Watched"]) => Promise<unknown>}} Charted */

/**
 * Charts a stream's running batch, or else its last steps and alarmed tags.
 * @type {(name: string, item: Api["Watched"], suspects: string[]) => Promise<Charted>}
 */
async function chartOf(name, item, suspects) {
  if (item.unit_id) {
    const batch = currentBatch(item.model);
    return { view: batch.view, follow: ({ unit_id }) => batch.update(unit_id) };
  }
  const stream = await get("/v1/streams/{stream}", { stream: name });
  const version = await versionOf(stream);
  const tags = inputsOf(version.spec).filter((tag) => suspects.includes(tag));
  const period = async () => lastSeconds(item.as_of, CHARTED_STEPS * stepSeconds(stream, version));
  const output = item.alarms.map(outputOf).find(Boolean);
  const timeline = streamTimeline(name, version, { tags, output, period }, { whole: "Now" });
  const follow = follower(timeline, stream);
  return {
    view: panel(link(name, "/streams/{stream}", { stream: name }), timeline.view),
    async follow(latest) {
      item = latest;
      return follow(await get("/v1/streams/{stream}", { stream: name }));
    },
  };
}

/** Charts whichever stream it is given, and starts anew only when that is another. */
function streamChart() {
  const view = stack();
  /** @type {Charted & {key: string} | undefined} */
  let charted;

  /** @param {Api["Watched"] | undefined} item */
  async function update(item) {
    const suspects = item?.alarms.flatMap(({ columns }) => columns.slice(0, 1)) ?? [];
    const key = JSON.stringify([item?.stream, item?.unit_id, suspects]);
    if (charted?.key !== key) {
      charted = item?.stream ? { key, ...(await chartOf(item.stream, item, suspects)) } : undefined;
      show(view, charted?.view);
    }
    if (item) await charted?.follow(item);
  }
  /** @param {unknown} error */
  function fail(error) {
    if (!(error instanceof Refusal)) throw error; // with no answer at all, everything is stale
    charted = undefined;
    show(view, failure(error));
  }
  return { view, update, fail };
}

async function nothingLive() {
  if (!(await get("/v1/models", { limit: 1 })).total) return firstSteps();
  return hint("No stream is set up, and no unit is running.");
}

export async function homePage() {
  const [plant, alarms, worst] = [h("section"), stack(), streamChart()];

  async function update() {
    const [{ items, total, as_of }, missed] = await Promise.all([
      get("/v1/overview"),
      get("/v1/alarms", { ...MISSED, limit: 1 }),
    ]);
    const standing = items.flatMap((item) => item.alarms).filter((alarm) => !alarm.is_shelved);
    standing.sort((a, b) => urgency(b) - urgency(a));
    const headings = [
      "Status",
      "Stream or unit",
      "At",
      "Predicted now",
      "Distance from normal",
      "Last reading",
    ];
    patch(
      plant,
      items.length
        ? table(
            headings,
            items.map((item) => cells(item, as_of)),
          )
        : await nothingLive(),
      total > items.length &&
        hint(`${count(total - items.length, "more unit")} are under their models.`),
    );
    const more = row(
      standing.length > MOST_ALARMS &&
        link(`All ${count(standing.length)}`, "/alarms", { show: "standing" }),
      missed.total > 0 &&
        link(`${count(missed.total)} ended before anyone acknowledged`, "/alarms", {
          show: "missed",
        }),
    );
    const list = standing.length > 0 && alarmTable(standing.slice(0, MOST_ALARMS), update);
    patch(alarms, (list || missed.total > 0) && panel("Alarms", list, more));
    // The list is what matters, and must not go stale because its chart cannot be drawn.
    await worst.update(items.find((item) => item.stream && item.as_of)).catch(worst.fail);
  }

  return [
    title("Live"),
    await keepUpdating(update),
    plant,
    alarms,
    worst.view,
    row(link("Add a stream", "/new-stream", {}, "button")),
  ];
}
