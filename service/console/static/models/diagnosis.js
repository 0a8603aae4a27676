// Why a sample or a period is, or is not, a fault: first its blocks, then its columns.

import { inWords } from "../base/classes.js";
import { post } from "../base/api.js";
import { alarming, columns, hint, notes, panel, paragraph, prose, table } from "../base/dom.js";
import { count, labelled, listing, number, own, percent } from "../base/format.js";
import { hasDeadBlock, meter, status } from "../base/status.js";
import { duration, exactly } from "../base/time.js";
import { plain } from "../base/wording.js";
import { bars } from "../charts/bars.js";

const [MOST_COLUMNS, MOST_BARS] = [8, 10];
export const FINDINGS = {
  outside_band: "Outside its band",
  jump: "A jump",
  offset: "A lasting offset",
  noise: "A change in noise",
  overrun: "The phase is too long",
  underrun: "The phase was too short",
  skipped_phase: "A phase was skipped",
};

/** A phase that is a bare number gets a label. @param {string | null} phase */
export const phaseName = (phase) =>
  phase === null ? "batch" : /^\d+$/.test(phase) ? `phase ${phase}` : phase;

/**
 * How far into a phase. A time column's readings count from the phase's start, and so get a plus.
 * @param {Spec} spec
 * @param {number} at
 * @param {string | undefined} measure
 */
export function progressText({ batches }, at, measure) {
  if (measure === "seconds") return duration(at);
  if (measure === "rows") return `row ${number(at)}`;
  return `${measure ?? ""} ${measure === batches?.maturity_column ? "" : "+"}${number(at)}`;
}

/** A row's own time, as the batch's record has it. @param {Spec} spec @param {Api["PlacedRow"]} _ */
export function rowTime({ batches }, { time, values }) {
  const column = batches?.time_column ?? "";
  const reading = own(values, column);
  return time ? exactly(time) : reading == null ? null : `${column} ${number(reading, 6)}`;
}

/**
 * The row that is nearest to a point of a phase.
 * @param {Api["PlacedRow"][]} rows
 * @param {string | null} phase
 * @param {number} at
 */
export function rowAt(rows, phase, at) {
  const away = (/** @type {Api["PlacedRow"]} */ row) => Math.abs((row.at ?? Infinity) - at);
  const [first, ...rest] = rows.filter((row) => row.phase === phase && row.at !== null);
  return rest.reduce((best, row) => (away(row) < away(best) ? row : best), first);
}

/** @param {Version} version @param {Api["Stretch"]} _ */
function stretch({ spec, summary }, { phase, start, end }) {
  const measure = summary.batches?.phases.find((each) => each.phase === phase)?.progress_by;
  const [from, to] = [start, end].map((at) => progressText(spec, at, measure));
  return `${phaseName(phase)}, ${from === to ? from : `${from} to ${to}`}`;
}

/** @type {(version: Version, of: {column: string, lag?: number, during?: Api["Stretch"]}) => string} */
const columnName = (version, { column, lag, during }) =>
  labelled(version.spec, column) +
  (lag ? `, ${lag} back` : "") +
  (during ? ` (${stretch(version, during)})` : "");

/** @param {Version} version @param {Api["Contributor"] | undefined} first */
export function finding({ spec }, first, samples = 1) {
  if (!first) return null;
  const unit = own(spec.units, first.column) ? ` ${spec.units[first.column]}` : "";
  const [value, expected] = [first.value, first.expected].map((amount) => number(amount) + unit);
  return paragraph(
    `In block ${first.block}, ${first.column} reads ${value} where the other readings imply ${expected}.`,
    samples > 1 && ` Both are means over ${count(samples, "step")}.`,
  );
}

/** @param {Version} version @param {Api["Contributor"][]} contributors @param {boolean} isFault */
export function contributorTable(version, contributors, isFault) {
  const rows = contributors
    .slice(0, MOST_COLUMNS)
    .map((each, at) => [
      prose(isFault && !at ? alarming(columnName(version, each)) : columnName(version, each)),
      number(each.value),
      number(each.expected),
      [meter(each.share), percent(each.share)],
    ]);
  return rows.length > 0 && table(["Breaks the pattern", "Reading", "Expected", "Share"], rows);
}

/** @param {Version} version @param {Api["Mover"][]} movers */
export function moverTable(version, movers) {
  const rows = movers.map((each) => [
    prose(columnName(version, each)),
    number(each.value),
    number(each.normal),
    `${each.deviations > 0 ? "+" : ""}${each.deviations.toFixed(1)} SD`,
  ]);
  return rows.length > 0 && table(["Has moved most", "Reading", "Normal", "By"], rows);
}

/**
 * @param {Version} version
 * @param {Api["BatchFinding"][]} findings
 * @param {Api["PlacedRow"][]} trajectory from which they are dated
 */
export function findingTable(version, findings, trajectory = []) {
  const rows = findings.map(({ kind, column, during, value, lower, upper }) => {
    const first = rowAt(trajectory, during.phase, during.start);
    const time = first && rowTime(version.spec, first);
    return [
      FINDINGS[kind],
      prose(labelled(version.spec, column)),
      stretch(version, during) + (time ? ` (from ${time})` : ""),
      kind === "noise" ? `A spread of ${number(value)}` : number(value),
      `${number(lower)} to ${number(upper)}`,
    ];
  });
  return rows.length > 0 && table(["Finding", "Column", "When", "Reading", "Limits"], rows);
}

/**
 * Only the block behind the fault is marked.
 * @param {Spec} spec
 * @param {Api["Result"]} result
 */
function blockBars(spec, result) {
  const items = spec.blocks.flatMap(({ name }) => {
    const { t2, spe } = own(result.blocks, name) ?? {};
    return Object.entries({ "T²": t2, SPE: spe }).flatMap(([statistic, found]) => {
      if (!found) return [];
      const value = found.value / found.limit;
      const isAlarm = found.alarm && name === result.fault_block;
      return { name: `${name} ${statistic}`, value, note: value.toFixed(2), isAlarm };
    });
  });
  const largest = items.toSorted((a, b) => b.value - a.value).slice(0, MOST_BARS);
  const shown = items.filter((item) => item.isAlarm || largest.includes(item));
  return shown.length > 0 && bars("The blocks' statistics, in multiples of their limits", shown, 1);
}

/**
 * @param {Version} version
 * @param {string} name
 * @param {Api["Result"]} result
 * @param {Content} [more]
 */
export function resultPanel(version, name, result, more) {
  const contributors = result.contributions ?? result.contributors;
  return panel(
    [`${name}, at stage ${result.stage}: `, status(result.status, hasDeadBlock(result))],
    result.mode && paragraph(`Operating mode: ${result.mode}`),
    result.fault && finding(version, contributors[0]),
    findingTable(version, result.findings ?? []),
    Object.entries(result.classes ?? {}).map(([output, found]) => hint(inWords(output, found))),
    result.missing.length > 0 && hint(`Missing: ${listing(result.missing, 30)}.`),
    notes(result.warnings.map(({ message }) => plain(message))),
    columns(
      blockBars(version.spec, result),
      contributorTable(version, contributors, Boolean(result.fault)),
    ),
    more,
  );
}

/**
 * Scores a sample again for all contributions, as a trial that no metric counts.
 * @type {(version: Version, sample: Sent<"post", "/v1/models/{name}/predict">) => Promise<Api["Prediction"]>}
 */
export const rescore = ({ model: name, version }, sample) =>
  post(
    "/v1/models/{name}/predict",
    { name },
    { ...sample, version, include: ["contributions"], is_trial: true },
  );

/**
 * A batch is more than its values, so what was recorded for it is shown.
 * @type {(version: Version, unit: Api["Unit"], recorded: Api["Result"]) => Promise<Api["Result"]>}
 */
export const explained = async (version, { values, grade }, recorded) =>
  version.spec.batches || version.history_rows
    ? recorded
    : {
        ...recorded,
        contributions: (await rescore(version, { values, grade, stage: recorded.stage }))
          .contributions,
      };
