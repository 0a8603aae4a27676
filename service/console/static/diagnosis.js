// Why one sample is, or is not, a fault: first its blocks, then its columns.

import { call, path } from "./api.js";
import { bars } from "./charts.js";
import {
  columns,
  h,
  hint,
  labelled,
  notes,
  number,
  own,
  panel,
  percent,
  status,
  table,
} from "./dom.js";

const MOST_COLUMNS = 8;

function finding(spec, { fault, contributors: [first] }) {
  if (!fault || !first) return null;
  const unit = own(spec.units, first.column) ? ` ${spec.units[first.column]}` : "";
  const [value, expected] = [first.value, first.expected].map((amount) => number(amount) + unit);
  return h(
    "p",
    {},
    `In block ${first.block}, ${first.column} reads ${value} where the other readings imply ${expected}.`,
  );
}

function stretch({ phase, start, end }) {
  return `${phase ?? "batch"}, ${number(start)} to ${number(end)}`;
}

function batchFindings(spec, findings) {
  const rows = findings.map((found) => [
    found.kind.replace("_", " "),
    labelled(spec, found.column),
    stretch(found.during),
    number(found.value),
    `${number(found.lower)} to ${number(found.upper)}`,
  ]);
  return rows.length > 0 && table(["Finding", "Column", "When", "Reading", "Limits"], rows);
}

/** A batch is more than its `sample`, so the result that was `recorded` for it is shown. */
export async function diagnosis({ model, version, spec }, title, sample, recorded) {
  const request = { ...sample, version, include: ["contributions"], is_trial: true };
  const result = spec.batches
    ? { ...recorded, contributions: recorded.fault && recorded.contributors }
    : await call("POST", path`v1/models/${model}/predict`, request);
  const heading = [`${title} at stage ${result.stage}: `, status(result.status, result)];
  const warnings = notes(result.warnings.map((warning) => warning.message));
  const missing =
    result.missing.length > 0 && hint(`Missing: ${result.missing.slice(0, 30).join(", ")}.`);
  if (!result.contributions) return panel(heading, missing, warnings);

  const blocks = spec.blocks.flatMap(({ name: block }) =>
    [
      ["T²", own(result.blocks, block)?.t2],
      ["SPE", own(result.blocks, block)?.spe],
    ]
      .filter(([, found]) => found)
      .map(([name, { value, limit, alarm }]) => ({
        name: `${block} ${name}`,
        value: value / limit,
        note: (value / limit).toFixed(2),
        isAlarm: alarm && result.fault,
      })),
  );
  const top = result.contributions.slice(0, MOST_COLUMNS);
  const nameOf = ({ column, lag, during }) =>
    labelled(spec, column) + (lag ? `, ${lag} back` : "") + (during ? ` (${stretch(during)})` : "");
  const rows = top.map((found, index) => [
    h("span", { class: result.fault && !index && "alarm" }, nameOf(found)),
    found.block,
    number(found.value),
    number(found.expected),
    [h("span", { class: "meter", style: `width: ${80 * found.share}px` }), percent(found.share)],
  ]);
  return panel(
    heading,
    finding(spec, result),
    batchFindings(spec, result.findings ?? []),
    missing,
    warnings,
    columns(
      bars("Each block's statistics (multiples of their limits)", blocks, 1),
      table(["Column", "Block", "Reading", "Expected", "Contribution"], rows),
    ),
  );
}
