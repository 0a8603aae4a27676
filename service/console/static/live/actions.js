// What an operator can do about an alarm.

import { post } from "../base/api.js";
import { ask, button, choice, field, text } from "../base/controls.js";
import { hint, row } from "../base/dom.js";
import { listing } from "../base/format.js";
import { duration, when } from "../base/time.js";

export const KINDS = {
  silent_feed: "No readings",
  process: "Abnormal operation",
  stuck_sensor: "Stuck sensor",
  off_spec: "Off specification, or heading there",
  residual: "Measured far from predicted",
};
const SHELVES = [0.5, 2, 8, 24, 168, 720].map((hours) => 3600 * hours);

/** @param {Pick<Api["Alarm"], "kind" | "columns">} _ */
export const whatOf = ({ kind, columns }) =>
  KINDS[kind] + (columns.length ? `: ${listing(columns, 3)}` : "");

/** The output that an alarm is about, if any. @param {Pick<Api["Alarm"], "kind" | "columns">} _ */
export const outputOf = ({ kind, columns }) =>
  ["off_spec", "residual"].includes(kind) ? columns[0] : undefined;

/** @param {Api["Alarm"]} alarm @param {() => unknown} after */
export function alarmButtons(alarm, after) {
  const names = { alarm_id: alarm.id };
  const which = `${whatOf(alarm)}, on ${alarm.unit_id ?? alarm.stream} since ${when(alarm.since)}`;
  const typed = { reason: /** @type {string | null} */ (null), seconds: SHELVES[1] };
  const why = (required = false) =>
    field(
      `Reason, for the record${required ? "" : " (optional)"}`,
      text(typed, "reason", { required, class: "wide" }),
    );
  /** @type {(verb: string, work: () => Promise<unknown>) => HTMLElement} */
  const action = (verb, work) =>
    button(verb, () => work().then(after), { title: `${verb}: ${which}`, "data-alarm": alarm.id });

  const lengths = SHELVES.map((seconds) => /** @type {Choice} */ ([seconds, duration(seconds)]));
  const shelve = () =>
    ask(
      `Shelve this alarm?`,
      "Shelve",
      () => post("/v1/alarms/{alarm_id}/shelve", names, typed),
      hint(`${which}. It stays quiet, through its returns too.`),
      field("For", choice(typed, "seconds", lengths)),
      why(),
    );
  const accept = () =>
    ask(
      "Accept this as normal?",
      "Accept",
      () => post("/v1/alarms/{alarm_id}/accept", names, { reason: typed.reason ?? "" }),
      hint(
        `${which}. The alarm ends, and the plant is watched from where it now stands.`,
        alarm.kind === "residual" && " The predictions move to where the results are.",
      ),
      why(true),
    );
  const undo = () =>
    ask(
      "Go back to the earlier normal?",
      "Undo",
      () => post("/v1/alarms/{alarm_id}/undo-acceptance", names, { reason: typed.reason }),
      hint("This alarm stays ended. If the shift is still there, it raises a new one."),
      why(),
    );
  return row(
    !alarm.is_acknowledged &&
      !alarm.is_found_late &&
      action("Acknowledge", () => post("/v1/alarms/{alarm_id}/acknowledge", names)),
    alarm.is_shelved
      ? action("Unshelve", () => post("/v1/alarms/{alarm_id}/unshelve", names))
      : alarm.is_active && action("Shelve", shelve),
    alarm.is_active && ["process", "residual"].includes(alarm.kind) && action("Accept", accept),
    alarm.accepted_at && action("Undo acceptance", undo),
  );
}
