// How small a fault a batch version would catch, by tag and phase.

import { hint, panel, prose, table } from "../base/dom.js";
import { distinct, labelled, number, own } from "../base/format.js";
import { phaseName } from "../models/diagnosis.js";

/** @param {Version} _ */
export function batchSensitivityPanel({ spec, summary }) {
  const phases = summary.batches?.phases.filter(({ parts }) => parts) ?? [];
  const tags = distinct(phases.flatMap(({ sensitivity }) => Object.keys(sensitivity ?? {})));
  const rows = tags.map((tag) => [
    prose(labelled(spec, tag)),
    ...phases.map(({ sensitivity }) => {
      const found = own(sensitivity ?? {}, tag);
      return found ? `${number(found.shift, 3)} (${number(found.deviations, 2)} SD)` : "–";
    }),
  ]);
  return (
    rows.length > 0 &&
    panel(
      "What the batch limits would catch",
      hint("An offset of this size in one tag, through one phase, is caught in 90% of batches."),
      table(["Tag", ...phases.map(({ phase }) => phaseName(phase))], rows),
    )
  );
}
