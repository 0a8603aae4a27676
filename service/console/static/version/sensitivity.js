// How small a fault in one tag a version's monitor would flag.

import { folded, hint, panel, prose, table } from "../base/dom.js";
import { count, labelled, number } from "../base/format.js";

const SHOWN_TAGS = 8;

/** @param {Version} version */
export function sensitivityPanel({ spec, summary }) {
  const rows = Object.entries(summary.sensitivity ?? {})
    .sort(([, a], [, b]) => b.deviations - a.deviations)
    .map(([column, { shift, deviations }]) => [
      prose(labelled(spec, column)),
      number(shift, 3),
      number(deviations, 2),
    ]);
  const headings = ["Tag", "Shift", "In standard deviations"];
  const rest = rows.slice(SHOWN_TAGS);
  return (
    rows.length > 0 &&
    !spec.batches &&
    panel(
      "The smallest faults that it would flag",
      hint(
        "A shift of this size in one tag is flagged in nine samples of ten",
        summary.modes ? ", in the mode that sees it least. " : ". ",
        spec.series && "Alarms catch smaller shifts that last.",
      ),
      table(headings, rows.slice(0, SHOWN_TAGS)),
      rest.length > 0 && folded(count(rest.length, "more tag"), table(headings, rest)),
    )
  );
}
