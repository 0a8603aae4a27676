import { get } from "../base/api.js";
import { actions, field, select } from "../base/controls.js";
import { alarming, aside, go, h, hint, link, prose, table, title } from "../base/dom.js";
import { when } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { alarmButtons, KINDS, whatOf } from "./actions.js";
import { causeLine } from "./causes.js";
import { PAGE, pager } from "./paging.js";

// Nobody was told of an alarm that was found late, so nobody has failed to answer it.
const UNANSWERED = { is_acknowledged: false, is_shelved: false, is_found_late: false };
export const MISSED = { ...UNANSWERED, is_active: false };
/** @type {Record<string, [string, Names]>} */
const VIEWS = {
  "": ["All", {}],
  unanswered: ["Not acknowledged", UNANSWERED],
  missed: ["Ended unacknowledged", MISSED],
  standing: ["Standing", { is_active: true }],
  shelved: ["Shelved", { is_shelved: true }],
  late: ["Found late", { is_found_late: true }],
};

/** @param {Api["Alarm"]} _ */
export const urgency = ({ is_active, is_acknowledged, is_shelved, is_found_late }) =>
  is_shelved || is_found_late ? 0 : 2 * Number(is_active) + Number(!is_acknowledged);

/** Only an active, unhandled alarm is in colour. @param {Api["Alarm"]} alarm */
export function alarmState(alarm) {
  const { ended_at, accepted_at, is_acknowledged, is_shelved, shelved_until } = alarm;
  if (alarm.is_found_late) return ["Found late", ended_at && hint(`Ended ${when(ended_at)}`)];
  if (accepted_at) return "Accepted";
  if (is_shelved) return `Shelved until ${when(shelved_until ?? 0)}`;
  if (ended_at) return [`Ended ${when(ended_at)}`, !is_acknowledged && hint("Not acknowledged")];
  return is_acknowledged ? "△ Acknowledged" : alarming("▲ New");
}

/** @param {Pick<Api["Alarm"], "stream" | "unit_id" | "model">} _ */
export const placeLinks = ({ stream, unit_id, model }) => [
  stream && link(stream, "/streams/{stream}", { stream }),
  stream && unit_id && ", ",
  unit_id && link(unit_id, "/models/{model}/units/{unit_id}", { model, unit_id }),
  !stream && [" ", aside(`of ${model}`)],
];

/** @param {Api["Alarm"][]} alarms @param {() => unknown} after an action */
export function alarmTable(alarms, after) {
  const rows = alarms.map((alarm) => [
    prose(alarmState(alarm)),
    when(alarm.since),
    prose(placeLinks(alarm)),
    prose(
      link(whatOf(alarm), "/alarms/{id}", { id: alarm.id }),
      alarm.spells > 1 && [" ", aside(`${alarm.spells} times`)],
      causeLine(alarm),
    ),
    alarmButtons(alarm, after),
  ]);
  return table(["State", "Since", "Where", "What", ""], rows, "There are none.");
}

/** @param {Query} query */
export async function alarmsPage(query) {
  const [list, offset] = [h("section", { class: "whole" }), Number(query.offset ?? 0)];
  const change = (/** @type {Names} */ changes) =>
    go("/alarms", { ...query, offset: null, ...changes });
  const filter = { ...VIEWS[query.show ?? ""]?.[1], kind: query.kind, stream: query.stream };

  async function update() {
    const { items, total } = await get("/v1/alarms", { ...filter, offset, limit: PAGE });
    items.sort((a, b) => urgency(b) - urgency(a));
    const paging = pager({ items, total }, offset, (to) => change({ offset: to }));
    patch(list, alarmTable(items, update), paging);
  }

  const views = Object.entries(VIEWS).map(([key, [name]]) => /** @type {Choice} */ ([key, name]));
  return [
    title(query.stream ? `Alarms of ${query.stream}` : "Alarms"),
    await keepUpdating(update),
    actions(
      field(
        "Show",
        select(views, query.show, (value) => change({ show: value })),
      ),
      field(
        "Kind",
        select([["", "Any"], ...Object.entries(KINDS)], query.kind, (kind) => change({ kind })),
      ),
      link("Recorded causes", "/alarms/causes", {}, "button"),
    ),
    list,
  ];
}
