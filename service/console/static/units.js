// The list of recorded units, and one unit's way down the line.

import { advicePanel } from "./advice.js";
import { get, path, withQuery } from "./api.js";
import { axis, dot, line, plot, sequence, text } from "./charts.js";
import { diagnosis } from "./diagnosis.js";
import {
  button,
  columns,
  estimate,
  field,
  form,
  go,
  h,
  hint,
  input,
  labelled,
  link,
  number,
  own,
  panel,
  percent,
  row,
  s,
  select,
  status,
  submit,
  table,
  when,
} from "./dom.js";
import { modelHeading } from "./models.js";

const PAGE = 15;
const LIKELY = 0.5;

function risk(probability) {
  return h("span", { class: probability > LIKELY && "alarm" }, percent(probability));
}

export async function unitsPage(name, query) {
  const offset = Number(query.offset ?? 0);
  const { items, total } = await get(path`v1/models/${name}/units`, { ...query, limit: PAGE });
  const change = (changes) =>
    go(withQuery(path`#/models/${name}/units`, { ...query, offset: null, ...changes }));
  const rows = items.map((unit) => {
    const [cause] = unit.stages.find((result) => result.fault)?.contributors ?? [];
    return [
      link(path`#/models/${name}/units/${unit.unit_id}`, unit.unit_id),
      status(unit.status, unit.stages.at(-1)),
      cause && `${cause.block}: ${cause.column}`,
      unit.stage,
      risk(unit.stages.at(-1).off_spec_probability),
      unit.has_results ? "In" : "Waiting",
      unit.version,
      when(unit.started_at),
    ];
  });
  const statuses = [
    ["", "Any"],
    ["fault", "Fault"],
    ["normal", "Normal"],
    ["idle", "Idle"],
    ["insufficient_data", "Too few readings"],
  ];
  const filter = row(
    field("Id contains", input("search", { value: query.search })),
    field("Status", select("status", statuses, query.status)),
    submit("Filter"),
  );
  const none =
    query.search || query.status
      ? "No unit matches. Clear the filter to see all."
      : `There are no units yet. An MES posts their readings to /v1/models/${name}/units.`;
  return [
    modelHeading(name, "Units"),
    form((fields) => change(Object.fromEntries(fields)), filter),
    h(
      "section",
      {},
      rows.length
        ? table(
            [
              "Unit",
              "Status",
              "First cause",
              "Stage",
              "Off specification",
              "Laboratory",
              "Version",
              "Started",
            ],
            rows,
          )
        : hint(none),
      rows.length > 0 &&
        row(
          hint(`${offset + 1} to ${offset + rows.length} of ${total}`),
          offset > 0 && button("← Newer", () => change({ offset: Math.max(offset - PAGE, 0) })),
          offset + PAGE < total && button("Older →", () => change({ offset: offset + PAGE })),
        ),
    ),
  ];
}

function funnel({ spec, summary }, unit, output) {
  const stages = summary.stages
    .filter((stage) => own(stage.outputs, output))
    .map((stage) => stage.stage);
  const steps = unit.stages
    .filter((result) => own(result.predictions, output))
    .map((result) => ({
      at: stages.indexOf(result.stage),
      isFault: result.fault,
      ...result.predictions[output],
    }));
  const observed = own(unit.values, output);
  const { lower, upper } = own(spec.specifications, output) ?? {};
  const limits = [
    ["Lower limit", lower],
    ["Upper limit", upper],
  ].filter(([, value]) => value != null);
  const amounts = [
    ...steps.flatMap((step) => [step.lower, step.upper]),
    lower,
    upper,
    observed,
  ].filter((value) => value != null);
  if (!amounts.length) return null;
  const room = 0.08 * (Math.max(...amounts) - Math.min(...amounts));
  const across = sequence("What was known", [
    ...stages.map((stage) => `Stage ${stage}`),
    "Laboratory",
  ]);
  const isOff = observed < (lower ?? -Infinity) || observed > (upper ?? Infinity);
  const draw = (x, y) => {
    const edge = (side) => steps.map((step) => `${x(step.at)},${y(step[side])}`);
    return [
      s("polygon", {
        points: [...edge("upper"), ...edge("lower").reverse()].join(" "),
        class: "band",
      }),
      limits.map(([name, value]) => [
        line(x(across.low), y(value), x(across.high), y(value), "limit"),
        text(x(across.high), y(value) - 9, name, "end"),
      ]),
      steps.map((step) => [
        line(x(step.at), y(step.lower), x(step.at), y(step.upper), "interval"),
        dot(x(step.at), y(step.value), step.isFault ? "alarm" : "point", estimate(step), 5),
      ]),
      observed != null && [
        dot(x(stages.length), y(observed), isOff ? "alarm" : "result", null, 6),
        text(x(stages.length) + 11, y(observed), number(observed), "start"),
      ],
    ];
  };
  const up = axis(
    labelled(spec, output),
    amounts.flatMap((value) => [value - room, value + room]),
  );
  return panel(output, plot(across, up, draw, { height: 260 }));
}

export async function unitPage(name, id) {
  const unit = await get(path`v1/models/${name}/units/${id}`);
  const version = await get(path`v1/models/${name}/versions/${unit.version}`);
  const outputs = Object.keys(version.summary.stages[0].outputs);
  const stageRows = unit.stages.map((result) => [
    result.stage,
    status(result.status, result),
    ...outputs.map((output) =>
      own(result.predictions, output) ? estimate(result.predictions[output]) : "–",
    ),
    risk(result.off_spec_probability),
  ]);
  const readingRows = unit.history.map((reading) => [
    labelled(version.spec, reading.column),
    h(
      reading.is_current ? "span" : "del",
      {},
      reading.value === null ? "Withdrawn" : number(reading.value, 8),
    ),
    when(reading.measured_at ?? reading.received_at),
    reading.reported_by,
  ]);
  const fault = unit.stages.find((result) => result.fault);
  return [
    modelHeading(name, "Units", [`Unit ${id}: `, status(unit.status, unit.stages.at(-1))]),
    panel(
      "Stage by stage",
      hint(
        `By ${name}, version ${unit.version}, with 95% intervals.`,
        fault && " After a fault the predictions are less sure than their intervals say.",
      ),
      table(
        [
          "Stage",
          "Status",
          ...outputs.map((output) => labelled(version.spec, output)),
          "Off specification",
        ],
        stageRows,
      ),
    ),
    columns(outputs.map((output) => funnel(version, unit, output))),
    fault &&
      (await diagnosis(
        version,
        "First sign",
        { values: unit.values, grade: unit.grade, stage: fault.stage },
        fault,
      )),
    advicePanel(version, unit),
    h(
      "section",
      {},
      h(
        "details",
        {},
        h("summary", {}, `All ${readingRows.length} readings, with corrections`),
        table(["Column", "Reading", "When", "From"], readingRows),
      ),
    ),
  ];
}
