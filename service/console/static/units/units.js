import { get } from "../base/api.js";
import { button, choice, field, form, submit, text } from "../base/controls.js";
import { alarming, go, h, hint, link, prose, row, table } from "../base/dom.js";
import { count, listing } from "../base/format.js";
import { hasDeadBlock, risk, status } from "../base/status.js";
import { when } from "../base/time.js";
import { modelHeading } from "../models/heading.js";

const PAGE = 15;
const STATUSES = {
  "": "Any",
  fault: "Fault",
  normal: "Normal",
  idle: "Idle",
  insufficient_data: "Too few readings",
};

/** A normal process must not hide a bad result. @param {Api["Unit"]} unit */
export function unitStatus(unit) {
  const process = status(unit.status, unit.stages.slice(-1).some(hasDeadBlock));
  if (!unit.off_spec_results?.length) return process;
  const result = alarming(`▲ Off specification in ${listing(unit.off_spec_results, 3)}`);
  return unit.status === "normal" ? result : [process, ", ", result];
}

/** @param {string} name @param {Query} query */
export async function unitsPage(name, query) {
  const offset = Number(query.offset ?? 0);
  const filter = { search: query.search, status: query.status };
  const { items, total } = await get("/v1/models/{name}/units", {
    name,
    ...filter,
    offset,
    limit: PAGE,
  });
  const change = (from = 0) =>
    go("/models/{name}/units", { name, ...filter, offset: from || null });
  const rows = items.map((unit) => {
    const [cause] = unit.stages.find((result) => result.fault)?.contributors ?? [];
    return [
      prose(link(unit.unit_id, "/models/{name}/units/{id}", { name, id: unit.unit_id })),
      unitStatus(unit),
      cause && prose(`${cause.block}: ${cause.column}`),
      [unit.stage, unit.finished === false && ", running"],
      risk(unit.stages.at(-1)?.off_spec_probability),
      unit.has_results ? "In" : "Waiting",
      unit.version,
      when(unit.started_at),
    ];
  });
  const none =
    query.search || query.status
      ? "No unit matches. Clear the filter to see all."
      : `There are no units yet. An MES posts their readings to /v1/models/${name}/units.`;
  const headings = [
    "Unit",
    "Status",
    "First cause",
    "Stage",
    "Off specification",
    "Laboratory",
    "Version",
    "Started",
  ];
  const paging = row(
    hint(`${count(offset + 1)} to ${count(offset + rows.length)} of ${count(total)}`),
    offset > 0 && button("← Newer", () => change(Math.max(offset - PAGE, 0))),
    offset + PAGE < total && button("Older →", () => change(offset + PAGE)),
  );
  return [
    modelHeading(name, "Units"),
    form(
      () => change(),
      row(
        field("Id contains", text(filter, "search")),
        field("Status", choice(filter, "status", Object.entries(STATUSES))),
        submit("Filter"),
      ),
    ),
    h("section", {}, table(headings, rows, none), rows.length > 0 && paging),
  ];
}
