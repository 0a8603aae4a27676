// A stream's history as a chart: its predictions, its distance from normal, and any of its tags.

import { ALL, get, post } from "../base/api.js";
import { distinct } from "../base/format.js";
import { iso } from "../base/time.js";
import { period } from "../charts/xaxis.js";
import { distanceLane, modeLanes, NormalRanges, outputLanes } from "../charts/results.js";
import { Timeline } from "../charts/timeline.js";
import { outputsOf } from "../setup/columns.js";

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
    shades: (xAxis, { is_in_alarm }) =>
      xAxis.spans(is_in_alarm ?? []).map((span) => ({ span, isAlarm: true })),
    isPartial: true,
    ...more,
  });
}

/**
 * The period ends at the stream's last step, which a backlog may leave long ago.
 * @param {string | null} last
 * @param {number} seconds
 */
export const lastSeconds = (last, seconds) =>
  last && seconds ? { since: iso(Date.parse(last) - 1000 * seconds) } : {};
