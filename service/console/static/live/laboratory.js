// The laboratory results that a stream has been sent, the latest sample first.

import { get } from "../base/api.js";
import { aside, go, h, prose, strong, table } from "../base/dom.js";
import { number } from "../base/format.js";
import { exactly, when } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { PAGE, pager } from "./paging.js";
import { streamHeading } from "./stream.js";

/** @param {Api["LabResult"]} _ */
function stateOf({ is_set_aside, is_current, value }) {
  if (is_set_aside) return strong("Set aside by a rewind");
  if (value === null) return "A withdrawal";
  return is_current ? "In use" : aside("Corrected or withdrawn");
}

/** @param {string} stream @param {Query} query */
export async function labResultsPage(stream, query) {
  const [list, offset] = [h("section"), Number(query.offset ?? 0)];
  const turn = (/** @type {number} */ to) =>
    go("/streams/{stream}/lab-results", { stream, offset: to });

  async function update() {
    const wanted = { stream, newest_first: true, offset, limit: PAGE };
    const found = await get("/v1/streams/{stream}/lab-results", wanted);
    const rows = found.items.map((each) => [
      exactly(each.time),
      prose(stateOf(each)),
      prose(each.column, each.unit_id && aside(` of ${each.unit_id}`)),
      each.class_name ?? number(each.value, 6),
      when(each.received_at),
      each.reported_by,
    ]);
    const headings = ["Sampled", "State", "Result", "Value", "Received", "From"];
    patch(list, table(headings, rows, "None has come yet."), pager(found, offset, turn));
  }
  return [streamHeading(stream, "Lab results"), await keepUpdating(update), list];
}
