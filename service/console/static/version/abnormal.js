// The training rows, or batches, that a version found abnormal.

import { count, distinct } from "../base/format.js";

const IN_A_SUMMARY = 100;

/** @param {Version} version @param {Api["Report"]} report */
export function abnormalOf({ summary }, report) {
  const lists = report.stages.map(
    ({ monitor }, at) => monitor.abnormal_rows ?? summary.stages[at].abnormal_rows,
  );
  const [rows, batches] = [distinct(lists.flat()), summary.batches?.abnormal ?? []];
  const [total, noun, nouns] = summary.batches
    ? [batches.length, "batch", "batches"]
    : [rows.length, "row", "rows"];
  // A version from before reports listed them all has only those of its summary.
  const mayBeMore = summary.batches
    ? total === IN_A_SUMMARY
    : report.stages.some(
        ({ monitor }, at) => !monitor.abnormal_rows && lists[at].length === IN_A_SUMMARY,
      );
  const kind = mayBeMore ? "most abnormal" : "abnormal";
  return {
    rows,
    batches,
    total,
    said: `the ${count(total, `${kind} ${noun}`, `${kind} ${nouns}`)}`,
  };
}
