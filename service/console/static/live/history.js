// A stream's history as a chart: its predictions, its distance from normal, and any of its tags.

import { ALL, get, post } from "../base/api.js";
import { h, hint } from "../base/dom.js";
import { distinct } from "../base/format.js";
import { held } from "../base/status.js";
import { iso } from "../base/time.js";
import { period } from "../charts/xaxis.js";
import { distanceLane, modeLanes, NormalRanges, outputLanes } from "../charts/results.js";
import { Timeline } from "../charts/timeline.js";
import { outputsOf } from "../setup/columns.js";

const MARKS = /** @type {const} */ ([
  ["held", "is_held"],
  ["alarm", "is_in_alarm"],
  ["revised", "is_revised"],
]);

/**
 * The version that its next reading will meet. A stopped stream is shown by its last one.
 * @param {Pick<Api["Stream"], "model" | "version" | "alias" | "last_version">} _
 */
export async function versionOf({ model: name, version, alias, last_version }) {
  if (!version) {
    const { items } = await get("/v1/models/{name}/versions", { name, ...ALL });
    const aliased = items.find(({ aliases }) => aliases?.includes(alias ?? ""));
    version = (aliased ?? items.find((each) => each.version === last_version) ?? items[0]).version;
  }
  return get("/v1/models/{name}/versions/{version}", { name, version });
}

/** @param {Api["Stream"]} stream @param {Version} version */
export const stepSeconds = (stream, { summary }) =>
  stream.interval_seconds ?? summary.series?.step_seconds ?? 60;

/** @param {string} stream @returns {Promise<Api["StreamResult"] | undefined>} */
export async function latestStep(stream) {
  const wanted = { stream, revised: true, newest_first: true, limit: 1 };
  return (await get("/v1/streams/{stream}/results", wanted)).items[0];
}

/** @param {Api["ResultTrends"]} _ */
function marksInWords({ is_held, is_revised, rows }) {
  return [
    is_held?.includes(true) &&
      hint(held("Held"), " No reading came for some tags, and their last values stand in."),
    is_revised?.includes(true) &&
      hint(
        h("span", { class: "revised" }, "Revised"),
        " Above the blue bar, late data has been worked in. It may differ from what was shown at the time.",
      ),
    rows.includes(0) && hint("Of the oldest steps, only readings and results are kept."),
  ];
}

/** @param {Spec} spec */
export const inputsOf = ({ blocks }) =>
  distinct(blocks.filter(({ role }) => role === "process").flatMap(({ columns }) => columns));

/**
 * @param {string} stream
 * @param {Version} version
 * @param {object} shown which may change
 * @param {string[]} shown.tags
 * @param {string | null} [shown.output]
 * @param {() => Promise<{since?: string, until?: string}>} shown.period before any zoom
 * @param {boolean} [shown.areTagsFirst]
 * @param {Partial<import("../charts/timeline.js").Options<Api["ResultTrends"]>>} more
 */
export function streamTimeline(stream, version, shown, more = {}) {
  const [{ spec }, ranges] = [version, new NormalRanges(version)];
  return new Timeline(`History of ${stream}`, {
    load: async (span) => {
      const within = span ? period(span, true) : await shown.period();
      const columns = [
        ...shown.tags,
        ...(shown.tags.length && spec.grade_column ? [spec.grade_column] : []),
      ];
      const trends = await post("/v1/streams/{stream}/trends", { stream }, { columns, ...within });
      // A revision numbers the steps anew, so a step is known by its time.
      trends.rows = (trends.times ?? []).map((time) => Date.parse(time ?? ""));
      return shown.tags.length ? ranges.learn(trends) : trends;
    },
    lanes: (xAxis, trends) => {
      const output = shown.output === undefined ? outputsOf(spec)[0] : shown.output;
      const tags = shown.tags.map((tag) => ranges.lane(xAxis, trends, tag));
      const answers = [
        ...(output ? outputLanes(xAxis, trends, spec, output) : []),
        distanceLane(xAxis, trends),
        ...modeLanes(xAxis, trends),
      ];
      return shown.areTagsFirst ? [...tags, ...answers] : [...answers, ...tags];
    },
    shades: (xAxis, trends) =>
      MARKS.flatMap(([kind, key]) =>
        xAxis.spans(trends[key] ?? []).map((span) => ({ span, kind })),
      ),
    caption: marksInWords,
    isPartial: true,
    ...more,
  });
}

/**
 * Keeps a chart up with a stream. Once its past has changed, even a zoomed chart is drawn anew.
 * @param {ReturnType<typeof streamTimeline>} timeline
 * @param {Api["Stream"]} drawn as it was last seen
 */
export function follower(timeline, drawn) {
  /** @param {Api["Stream"]} stream */
  return async (stream, wantsNewSteps = true) => {
    const { last_received_at, last_step_at, steps, is_revising } = stream;
    const lastOf = (/** @type {Api["Stream"]} */ each) => Date.parse(each.last_step_at ?? "") || 0;
    const isRewound = steps < drawn.steps || lastOf(stream) < lastOf(drawn);
    if (isRewound || (drawn.is_revising && !is_revising)) await timeline.reload();
    else if (wantsNewSteps) await timeline.follow(`${last_received_at} ${last_step_at} ${steps}`);
    drawn = stream;
  };
}

/**
 * The period ends at the stream's last step, which a backlog may leave long ago.
 * @param {string | null} last
 * @param {number} seconds
 */
export const lastSeconds = (last, seconds) =>
  last && seconds ? { since: iso(Date.parse(last) - 1000 * seconds) } : {};
