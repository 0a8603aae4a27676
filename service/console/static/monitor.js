// Control charts of recorded units, or of the rows of a dataset.

import { call, get, list, path, withQuery } from "./api.js";
import { axis, dot, plot, sequence, text } from "./charts.js";
import { diagnosis } from "./diagnosis.js";
import {
  button,
  failure,
  field,
  go,
  h,
  hasDeadBlock,
  hint,
  link,
  number,
  panel,
  refresh,
  row,
  s,
  select,
  show,
} from "./dom.js";
import { chosenVersion, modelHeading } from "./models.js";

const POINTS = 150;
const CEILING = 6; // limits. One wild sample must not flatten all the others.
const CHARTS = {
  t2: ["T²", "how far the process has moved along its usual directions"],
  spe: ["SPE", "how far the columns have left their usual pattern"],
  residual_t2: ["Residual T²", "the same, with the tightest relations counting most"],
};

/** A point is `{ name, result, sample }`. `back` counts the newest ones to skip. */
async function unitPoints({ model, version }, stage, back) {
  const { items, total } = await get(path`v1/models/${model}/units`, {
    version,
    limit: POINTS,
    offset: back,
  });
  const points = items.reverse().map((unit) => ({
    name: unit.unit_id,
    result: unit.stages.find((result) => result.stage === stage),
    sample: { values: unit.values, grade: unit.grade, stage },
    href: path`#/models/${model}/units/${unit.unit_id}`,
  }));
  return [points.filter((point) => point.result), total];
}

async function datasetPoints({ model, version, spec }, stage, back, dataset) {
  const lags = Math.max(...spec.blocks.map((block) => block.lags));
  const end = Math.max(dataset.rows - back, 1);
  const start = Math.max(end - POINTS, 0);
  const offset = Math.max(start - lags, 0);
  const { rows } = await get(path`v1/datasets/${dataset.id}/preview`, {
    offset,
    limit: end - offset,
  });
  const readings = rows.map((cells) => {
    const pairs = dataset.columns.map((column, at) => [column, cells[at]]);
    const numbers = pairs.filter(([column, cell]) => column.kind === "number" && cell !== "");
    return Object.fromEntries(numbers.map(([column, cell]) => [column.name, Number(cell)]));
  });
  const gradeAt = dataset.columns.findIndex(
    (column) => column.name.toLowerCase() === spec.grade_column?.toLowerCase(),
  );
  const samples = readings
    .map((values, at) => ({
      values,
      stage,
      grade: rows[at][gradeAt] || null,
      history: readings.slice(Math.max(at - lags, 0), at),
    }))
    .slice(start - offset);
  const { results } = await call("POST", path`v1/models/${model}/predict-batch`, {
    samples,
    version,
    is_trial: true,
  });
  return [
    results.map((result, at) => ({ name: `Row ${start + at + 1}`, result, sample: samples[at] })),
    dataset.rows,
  ];
}

function controlChart(key, points, across, choose) {
  const [name, meaning] = CHARTS[key];
  const judged = points
    .map((point, at) => ({ point, at, ...point.result[key] }))
    .filter((own) => own.limit != null);
  if (!judged.length) return null;
  const highest = Math.max(...judged.map((own) => own.limit));
  const up = axis(`${name} (no unit)`, [
    0,
    1.1 * highest,
    ...judged.map((own) => Math.min(own.value, CEILING * highest)),
  ]);
  const draw = (x, y) => {
    const height = (value) => y(Math.min(value, up.high));
    const marks = judged.map(({ point, at, value, limit, alarm }) => {
      const label = `${point.name}: ${name} ${number(value, 3)}, limit ${number(limit, 3)}`;
      const target = {
        cx: x(at),
        cy: height(value),
        r: 7,
        class: "target",
        "data-at": at,
        role: "button",
        "aria-label": label,
        tabindex: alarm ? 0 : -1,
      };
      const events = {
        onclick: () => choose(at),
        onkeydown: (event) => event.key === "Enter" && choose(at),
      };
      return [
        dot(x(at), height(value), alarm ? "alarm" : "point", null, alarm ? 4.5 : 2.5),
        value > up.high && text(x(at) + 9, height(value), `↑ ${number(value, 3)}`, "start"),
        s("circle", { ...target, ...events }, s("title", {}, label)),
      ];
    });
    return [
      s("polyline", {
        points: judged.map((own) => `${x(own.at)},${height(own.value)}`).join(" "),
        class: "trace",
      }),
      s("polyline", {
        points: judged
          .map((own) => `${x(own.at - 0.5)},${y(own.limit)} ${x(own.at + 0.5)},${y(own.limit)}`)
          .join(" "),
        class: "limit",
      }),
      marks,
    ];
  };
  return [
    h("h2", {}, name, h("span", { class: "hint" }, `: ${meaning}`)),
    plot(across, up, draw, { width: 1160, height: 150 }),
  ];
}

async function charts(version, points, label) {
  const [view, details] = [h("section"), h("div", { class: "stack" })];
  let latest;
  async function choose(at) {
    const { name, sample, result, href } = points[(latest = at)];
    for (const target of view.querySelectorAll(".target"))
      target.classList.toggle("chosen", target.dataset.at === String(at));
    const content = await diagnosis(version, name, sample, result).catch(failure);
    if (latest === at) show(details, content, href && row(link(href, "Open this unit", "button")));
  }
  const click = (at) =>
    choose(at).then(() => details.scrollIntoView({ block: "nearest", behavior: "smooth" }));
  const count = (status) => points.filter((point) => point.result.status === status).length;
  const unwatched = points.filter((point) => hasDeadBlock(point.result)).length;
  const across = sequence(
    label,
    points.map((point) => point.name),
  );
  show(
    view,
    hint(
      `${count("fault")} of ${points.length} are faults. `,
      count("insufficient_data") > 0 &&
        h("strong", {}, `${count("insufficient_data")} have too few readings to be judged. `),
      unwatched > 0 && h("strong", {}, `${unwatched} have a block with no readings. `),
      "Dashed lines are limits. Click a point to see what is behind it.",
    ),
    Object.keys(CHARTS).map((key) => controlChart(key, points, across, click)),
  );
  const lastFault = points.findLastIndex((point) => point.result.fault);
  await choose(lastFault < 0 ? points.length - 1 : lastFault);
  return [view, details];
}

export async function monitorPage(name, query) {
  // A key that only predicts may not list datasets, but can still watch units.
  const [[version, versions], tables] = await Promise.all([
    chosenVersion(name, query.version),
    list("v1/datasets").catch(() => []),
  ]);
  const datasets = version.spec.batches ? [] : tables; // a batch's rows are no samples
  const stages = version.summary.stages.map((own) => own.stage);
  const [stage, back] = [
    stages.find((own) => String(own) === query.stage) ?? stages.at(-1),
    Number(query.back ?? 0),
  ];
  const dataset = datasets.find((own) => own.id === query.dataset);
  const [points, total] = await (dataset ? datasetPoints : unitPoints)(
    version,
    stage,
    back,
    dataset,
  );

  const change = (changes) =>
    go(withQuery(path`#/models/${name}/monitor`, { ...query, back: null, ...changes }));
  const choice = (label, key, options, chosen) =>
    field(
      label,
      select(null, options, chosen, { onchange: ({ target }) => change({ [key]: target.value }) }),
    );
  return [
    modelHeading(name, "Monitoring"),
    row(
      choice(
        "Source",
        "dataset",
        [["", "Recorded units"], ...datasets.map((own) => [own.id, own.name])],
        query.dataset,
      ),
      choice("Stage", "stage", stages, stage),
      choice(
        "Version",
        "version",
        versions.map((own) => own.version),
        version.version,
      ),
      back + POINTS < total && button("← Earlier", () => change({ back: back + POINTS })),
      back > 0 && button("Later →", () => change({ back: Math.max(back - POINTS, 0) })),
      button("Refresh", refresh),
      hint(`As of ${new Date().toLocaleTimeString("sv")}`),
    ),
    points.length
      ? await charts(version, points, dataset ? "Row of the dataset" : "Unit, in the order started")
      : panel(
          "Nothing to chart yet",
          hint(
            `No unit on version ${version.version} has reached stage ${stage}. Choose a dataset as the source, or have your MES post readings to /v1/models/${name}/units.`,
          ),
        ),
  ];
}
