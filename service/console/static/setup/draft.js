// Where a spec comes from before it is corrected, and how it is tidied afterwards.

import { get } from "../base/api.js";
import { count, distinct, listing } from "../base/format.js";
import { plain } from "../base/wording.js";
import { nameKey, rawColumns, timeColumns } from "../data/choices.js";
import { addRows, namingOf } from "../data/rows.js";
import { abnormalOf } from "../version/abnormal.js";
import { labelsOf, outputsOf } from "./columns.js";
import { conditionText } from "./conditions.js";

/** @typedef {{spec: Spec, notes: string[]}} Draft */

/** @type {<T>(all: Record<string, T>, isKept: (name: string, value: T) => boolean) => Record<string, T>} */
const only = (all, isKept) =>
  Object.fromEntries(Object.entries(all).filter((pair) => isKept(...pair)));

/** @param {Dataset} dataset @returns {Promise<Draft>} */
async function proposed({ id }) {
  const { spec, notes } = await get("/v1/datasets/{id}/proposal", { id });
  if (spec.series) spec.series.time_column = namingOf(id).time_column ?? spec.series.time_column;
  return { spec, notes: notes.map(plain) };
}

/**
 * @param {Dataset} dataset
 * @param {Version} earlier
 * @param {boolean} withoutAbnormal
 * @returns {Promise<Draft>}
 */
async function inherited(dataset, earlier, withoutAbnormal) {
  const { spec, model: name, version } = earlier;
  const notes = [];
  if (earlier.dataset_id !== dataset.id && spec.exclude_rows.length) {
    notes.push(
      `The ${count(spec.exclude_rows.length, "row")} that it left out were another dataset's.`,
    );
    spec.exclude_rows = [];
  }
  const present = new Set(dataset.columns.map((column) => nameKey(column.name)));
  const isPresent = (/** @type {string} */ column) =>
    rawColumns(earlier, [column]).every((raw) => present.has(nameKey(raw)));
  spec.calculated = only(spec.calculated, isPresent);
  const lacking = distinct(spec.blocks.flatMap(({ columns }) => columns)).filter(
    (column) => !isPresent(column),
  );
  if (lacking.length) notes.push(`This dataset lacks, and so cannot use: ${listing(lacking)}.`);
  for (const block of spec.blocks) block.columns = block.columns.filter(isPresent);

  // A stream's history, for one, has a name of its own for the time.
  const [time] = timeColumns(dataset);
  if (spec.series?.time_column && !isPresent(spec.series.time_column))
    spec.series.time_column = time;
  if (spec.series?.throughput_column && !isPresent(spec.series.throughput_column)) {
    notes.push(`This dataset lacks the throughput, ${spec.series.throughput_column}.`);
    spec.series.throughput_column = null;
  }
  for (const condition of spec.select.filter(({ column }) => !isPresent(column))) {
    if (time && (condition.start || condition.end)) condition.column = time;
    else
      notes.push(
        `This dataset lacks the column, so this condition is gone: ${conditionText(condition)}.`,
      );
  }
  spec.select = spec.select.filter(({ column }) => isPresent(column));

  if (withoutAbnormal && earlier.dataset_id === dataset.id) {
    const report = await get("/v1/models/{name}/versions/{version}/report", { name, version });
    const { rows, batches, said } = abnormalOf(earlier, report);
    if (spec.batches)
      spec.select.push({ column: spec.batches.id_column, values: batches, exclude: true });
    else addRows(spec, rows);
    notes.push(`It now leaves out ${said}.`);
  }
  return { spec, notes };
}

/** @param {Dataset} dataset @param {Version | null} earlier @param {boolean} withoutAbnormal */
export const draftFor = (dataset, earlier, withoutAbnormal) =>
  earlier ? inherited(dataset, earlier, withoutAbnormal) : proposed(dataset);

/**
 * Drops what the form still holds but no longer shows.
 * @param {Spec} spec
 * @param {string[]} sources the raw columns that formulas use
 */
export function tidied(spec, sources) {
  const labels = labelsOf(spec);
  const blocks = spec.blocks
    .map((block) => {
      const trajectory = Boolean(spec.batches) && block.trajectory;
      return {
        ...block,
        trajectory,
        columns: block.columns.filter((name) => !labels.includes(name)),
        lags: spec.batches ? 0 : (block.lags ?? 0),
        phases: trajectory && spec.batches?.phase_column ? block.phases : null,
        preprocessing: block.role === "output" ? [] : block.preprocessing,
      };
    })
    .filter(({ columns }) => columns.length);
  if (!blocks.length) throw new Error("Give some columns to a block first.");
  const [used, outputs] = [
    new Set([
      ...blocks.flatMap(({ columns }) => columns),
      ...sources,
      spec.series?.throughput_column,
    ]),
    outputsOf({ blocks }),
  ];
  const tested = [...spec.select, ...spec.running].map(({ column }) => column);
  const named = [...used, ...tested, ...Object.keys(spec.calculated)];
  return {
    ...spec,
    blocks,
    series: spec.series && {
      ...spec.series,
      bias_limits: only(
        spec.series.bias_limits ?? {},
        (name, most) => outputs.includes(name) && most != null,
      ),
    },
    specifications: only(
      spec.specifications,
      (name, { lower, upper }) => outputs.includes(name) && (lower ?? upper) != null,
    ),
    classes: Object.fromEntries(
      Object.entries(spec.classes ?? {})
        .filter(([name]) => outputs.includes(name))
        .map(([name, classes]) => [name, classes ?? []]),
    ),
    column_sentinels: only(spec.column_sentinels, (name) => used.has(name)),
    ranges: only(spec.ranges, (name) => named.includes(name)),
  };
}
