// Recorded causes and remedies, and the alarms that resemble them.

import { get, put, remove } from "../base/api.js";
import { ask, button, field, lines } from "../base/controls.js";
import {
  aside,
  facts,
  go,
  h,
  hint,
  link,
  panel,
  prose,
  refresh,
  row,
  table,
  title,
} from "../base/dom.js";
import { count, number } from "../base/format.js";
import { when } from "../base/time.js";
import { pager, PAGE } from "./paging.js";
import { whatOf } from "./actions.js";

const FEW_STEPS = 20;
const ROUTE = "/v1/alarms/{alarm_id}/cause";

/** One line for a list of alarms. @param {Api["Alarm"]} _ */
export function causeLine({ cause, resembles: [closest, ...others] }) {
  if (cause) return prose(aside("Cause:"), " ", cause);
  if (!closest) return prose(aside("Like no recorded alarm"));
  const more = others.length > 0 && aside(`and ${others.length} more`);
  return [
    prose(aside("Resembles:"), " ", closest.cause, " ", more),
    closest.remedy && prose(aside("Remedy then:"), " ", closest.remedy),
  ];
}

/**
 * @param {string} alarm_id
 * @param {{cause: string | null, remedy: string | null}} words to start from
 * @param {() => unknown} after
 */
function askCause(alarm_id, { cause, remedy }, after) {
  const typed = { cause, remedy };
  const options = { maxlength: 2000 };
  const save = () => put(ROUTE, { alarm_id }, { cause: typed.cause ?? "", remedy: typed.remedy });
  return ask(
    "What was behind this alarm?",
    "Record",
    () => save().then(after),
    hint("Later alarms that are like it will show these words. This also acknowledges it."),
    field("Cause", lines(typed, "cause", { ...options, required: true })),
    field("Remedy (optional)", lines(typed, "remedy", options)),
  );
}

/**
 * The words are read at the click, since a button outlasts the page's updates.
 * @param {string} alarm_id
 * @param {() => {cause: string | null, remedy: string | null}} words
 * @param {() => unknown} after
 */
function causeButtons(alarm_id, words, after) {
  const edit = () => askCause(alarm_id, words(), after);
  if (!words().cause) return row(button("Record the cause", edit));
  const forget = () =>
    ask(
      "Remove this cause?",
      "Remove",
      () => remove(ROUTE, { alarm_id }).then(after),
      hint(`${words().cause}. Other alarms will no longer name it.`),
    );
  return row(button("Edit", edit), button("Remove", forget));
}

/** @param {Api["RecordedCause"]} recorded */
function cells(recorded) {
  const { alarm_id: id, cause, remedy, stream, unit_id, model, started_at } = recorded;
  const what = whatOf(recorded);
  return [
    prose(cause),
    prose(remedy),
    prose(
      recorded.is_alarm_deleted ? what : link(what, "/alarms/{id}", { id }),
      hint(`${unit_id ?? stream} of ${model}, ${when(started_at)}`),
    ),
    prose(recorded.recorded_by, hint(when(recorded.recorded_at))),
  ];
}

const HEADINGS = ["Cause", "Remedy", "Alarm", "Recorded by"];

/** @param {() => Api["AlarmDetail"]} latest @param {() => unknown} after */
export function causePanel(latest, after) {
  const { id, kind, cause, remedy, resembles, is_active, unit_id, diagnosis } = latest();
  const rows = resembles.map((each) => [number(each.similarity, 2), ...cells(each)]);
  const steps = diagnosis?.samples ?? 0;
  const isEarly = kind === "process" && is_active && !unit_id && steps < FEW_STEPS;
  return panel(
    "Cause",
    cause &&
      facts([
        ["Cause", prose(cause)],
        ["Remedy", remedy && prose(remedy)],
      ]),
    rows.length > 0
      ? [hint("It resembles these recorded alarms."), table(["Similarity", ...HEADINGS], rows)]
      : !cause && hint("This alarm is new: it resembles no recorded alarm of its model."),
    isEarly && hint(`This rests on only ${count(steps, "step")}, and may change.`),
    causeButtons(id, latest, after),
  );
}

/** @param {Query} query */
export async function causesPage(query) {
  const offset = Number(query.offset ?? 0);
  const found = await get("/v1/causes", { model: query.model, offset, limit: PAGE });
  const rows = found.items.map((each) => [
    ...cells(each),
    causeButtons(each.alarm_id, () => each, refresh),
  ]);
  return [
    title("Recorded causes"),
    h(
      "section",
      { class: "whole" },
      table([...HEADINGS, ""], rows, "There are none. Record a cause on an alarm's page."),
      pager(found, offset, (to) => go("/alarms/causes", { ...query, offset: to })),
    ),
  ];
}
