// What a version was trained on, and how.

import { get, Refusal } from "../base/api.js";
import { aside, facts, link, notes, panel, prose, table } from "../base/dom.js";
import { count, listing, number } from "../base/format.js";
import { exactly, when } from "../base/time.js";
import { LABELS } from "../base/wording.js";
import { roleOf, ROLES } from "../setup/blocks.js";
import { conditionText } from "../setup/conditions.js";
import { preprocessingText } from "../setup/preprocessing.js";
import { unusualSettings } from "../setup/settings.js";
import { METHODS } from "../setup/train.js";

const CAUSES = { shutdown: "Shutdown", upset: "Upset", frozen_sensor: "Frozen sensor" };

/** @param {Version} _ */
export async function datasetOf({ dataset_id: id }) {
  if (!id) return null;
  return get("/v1/datasets/{id}", { id }).catch((error) => {
    if (error instanceof Refusal && error.status === 404) return null;
    throw error;
  });
}

/**
 * @param {Version} version
 * @param {Dataset | null} dataset
 * @param {import("./names.js").RowNames} names
 */
export function recordPanel(version, dataset, names) {
  const { spec, summary } = version;
  const { batches, exclude_rows: excluded } = spec;
  /** @type {(conditions: Api["Condition"][], plain: string, excluding: string) => Content} */
  const said = (conditions, plain, excluding) =>
    notes(conditions.map((each) => `${each.exclude ? excluding : plain}${conditionText(each)}`));
  const blocks = spec.blocks.map((block) => [
    prose(block.name),
    block.stage,
    [
      ROLES[roleOf(spec, block)],
      block.phases && ` in ${listing(block.phases)}`,
      block.lags > 0 && `, with ${count(block.lags, "lag")}`,
    ],
    prose(count(block.columns.length), " ", aside(listing(block.columns, 6))),
    prose(preprocessingText(block) || "None"),
  ]);
  const limits = (/** @type {Spec["ranges"]} */ all) =>
    Object.entries(all).map(([column, { lower, upper }]) =>
      conditionText({ column, minimum: lower, maximum: upper, exclude: false }),
    );
  const formulas = Object.entries(spec.calculated).map(([name, text]) => `${name} = ${text}`);
  return panel(
    "How it was trained",
    facts([
      [
        "Dataset",
        dataset ? link(dataset.name, "/datasets/{id}", { id: dataset.id }) : "Not on this server",
      ],
      [
        "Made",
        [
          when(version.created_at),
          !version.created_by.startsWith("(") && ` by ${version.created_by}`,
        ],
      ],
      ["Description", version.description],
      [
        "Learnt from",
        batches ? count(summary.rows, "batch", "batches") : count(summary.rows, "row"),
      ],
      [LABELS.series, spec.series && `By ${spec.series.time_column ?? "the order of the rows"}`],
      [LABELS.throughput_column, spec.series?.throughput_column],
      [
        LABELS.bias_limits,
        notes(
          Object.entries(spec.series?.bias_limits ?? {}).map(
            ([name, most]) => `${name}: ${number(most, 6)}`,
          ),
        ),
      ],
      [LABELS.bias_follows_alarm, spec.series?.bias_follows_alarm && "Yes"],
      [
        LABELS.batches,
        batches && [
          `By ${batches.id_column}`,
          batches.phase_column && `, in phases by ${batches.phase_column}`,
          batches.maturity_column && `, with progress by ${batches.maturity_column}`,
        ],
      ],
      [LABELS.idle_ids, batches?.idle_ids?.join(", ")],
      [LABELS.grade_column, spec.grade_column],
      [LABELS.running, said(spec.running, "", "not ")],
      ["Idle rows", Boolean(summary.idle_rows) && count(summary.idle_rows ?? 0)],
      [LABELS.select, said(spec.select, "Only ", "Without ")],
      [
        LABELS.exclude_rows,
        excluded.length ? `${count(excluded.length)}: ${names.listing(excluded)}` : "None",
      ],
      [LABELS.set_aside, spec.set_aside ? "Yes" : "No"],
      [LABELS.specifications, notes(limits(spec.specifications))],
      [LABELS.calculated, notes(formulas)],
      [LABELS.ranges, notes(limits(spec.ranges))],
      [
        "Method",
        [METHODS[spec.method], spec.components && `, with ${count(spec.components, "component")}`],
      ],
      [LABELS.nonlinear, spec.nonlinear ? "Yes" : "No"],
      [LABELS.modes, spec.modes && count(spec.modes)],
      [LABELS.confidence, number(100 * (1 - spec.confidence), 6)],
      ...unusualSettings(spec).map((setting) => [setting.label, setting.said]),
    ]),
    table(["Block", "Stage", "Role", "Columns", "Preprocessing"], blocks),
  );
}

/** @param {Version} _ */
export function setAsidePanel({ summary }) {
  /** @type {(id: string | null, time: string | null, row: number) => string} */
  const end = (id, time, row) =>
    [id, time && exactly(time)].filter(Boolean).join(", ") || `Row ${row}`;
  const rows = (summary.set_aside ?? []).map((period) => [
    CAUSES[period.cause],
    end(period.first_id, period.start, period.first_row),
    end(period.last_id, period.end, period.last_row),
    count(period.rows),
    prose(
      listing(period.columns, 4),
      period.keeps_other_columns && [" ", aside("(the other columns were kept)")],
    ),
  ]);
  return (
    rows.length > 0 &&
    panel("Periods set aside", table(["Cause", "From", "To", "Rows", "Seen in"], rows))
  );
}
