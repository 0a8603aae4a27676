// The status of a sample, unit or stream. Each has words, so none relies on colour alone.

import { alarming, h, strong } from "./dom.js";
import { own, percent } from "./format.js";

const LIKELY = 0.5;

/** A laboratory's block that is merely late is still predicted. @param {Api["Result"]} result */
export const hasDeadBlock = ({ warnings, predictions, classes }) =>
  warnings.some(
    ({ code, columns }) =>
      code === "dead_block" && !own({ ...predictions, ...classes }, columns[0]),
  );

/** @param {Api["Result"]["status"] | Api["Stream"]["status"]} state */
export function status(state, isPartlyBlind = false) {
  return {
    fault: alarming("▲ Fault"),
    alarm: alarming("▲ Alarm"),
    stopped: alarming("▲ Stopped"),
    silent: alarming("▲ Silent"),
    insufficient_data: strong("? Too few readings"),
    waiting: "Waiting for readings",
    idle: "Idle",
    normal: isPartlyBlind ? strong("? A block has no readings") : "Normal",
  }[state];
}

/**
 * The colour goes once every alarm is acknowledged or shelved.
 * @param {Api["Stream"]["status"]} state
 * @param {Api["Alarm"][]} alarms
 */
export function plantStatus(state, alarms, isPartlyBlind = false) {
  const isUnhandled = alarms.some((alarm) => !alarm.is_acknowledged && !alarm.is_shelved);
  if (!alarms.length || isUnhandled || state === "stopped") return status(state, isPartlyBlind);
  const answer = alarms.every((alarm) => alarm.is_shelved) ? "shelved" : "acknowledged";
  return `△ ${state === "silent" ? "Silent" : "Alarm"}, ${answer}`;
}

/** Marks what rests on a value that is only held through an outage. @param {Content} text */
export const held = (text) => h("span", { class: "held" }, text);

/** The risk of being off spec. @param {number | undefined} probability */
export const risk = (probability) =>
  (probability ?? 0) > LIKELY ? alarming(percent(probability)) : percent(probability);

/** @param {number} share */
export const meter = (share, isAlarm = false, limit = NaN) =>
  h(
    "span",
    { class: `meter${isAlarm ? " alarm" : ""}`, "aria-hidden": "true" },
    h("i", { style: `width: ${Math.round(100 * Math.min(share, 1))}%` }),
    limit > 0 && h("b", { style: `left: ${100 * limit}%` }),
  );
