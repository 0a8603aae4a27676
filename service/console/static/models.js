// The list of models, and one model's health, versions and history.

import { call, get, list, path, withQuery } from "./api.js";
import {
  button,
  go,
  h,
  hint,
  link,
  notes,
  number,
  panel,
  percent,
  refresh,
  row,
  table,
  when,
} from "./dom.js";

export function modelHeading(name, current, title = name) {
  const tabs = { Overview: "", Monitoring: "/monitor", Units: "/units" };
  const links = Object.entries(tabs).map(([text, end]) =>
    h(
      "a",
      { href: path`#/models/${name}` + end, "aria-current": text === current && "page" },
      text,
    ),
  );
  return h("div", {}, h("h1", {}, title), h("nav", { class: "tabs" }, links));
}

const inProduction = (versions) =>
  versions.find((version) => version.aliases.includes("production"));

/** The version that a page shows unless told otherwise, and all the others. */
export async function chosenVersion(name, wanted) {
  const versions = await list(path`v1/models/${name}/versions`);
  const chosen = wanted ?? (inProduction(versions) ?? versions[0]).version;
  return [await get(path`v1/models/${name}/versions/${chosen}`), versions];
}

/** Asks why, and moves the alias only if nobody else has moved it since the page was drawn. */
async function moveProduction(name, question, method, end, body) {
  const reason = prompt(`${question} Give a reason for the record.`);
  if (reason === null) return;
  await call(method, path`v1/models/${name}/aliases/production` + end, { ...body, reason });
  refresh();
}

export function promoteButton({ model, version }, versions) {
  const body = { version, expected_version: inProduction(versions)?.version ?? 0 };
  const promote = () =>
    moveProduction(model, `Put version ${version} into production?`, "PUT", "", body);
  return version !== body.expected_version && button("Promote", promote);
}

export async function modelsPage() {
  const models = await list("v1/models");
  const rows = await Promise.all(
    models.map(async ({ name, aliases, versions }) => {
      const health = aliases.production && (await get(path`v1/models/${name}/health`));
      const links = row(
        link(path`#/models/${name}/monitor`, "Monitoring"),
        link(path`#/models/${name}/units`, "Units"),
      );
      return [
        link(path`#/models/${name}`, name),
        aliases.production ? `Version ${aliases.production}` : "None",
        versions,
        verdict(health),
        links,
      ];
    }),
  );
  const empty = [
    hint("There are no models yet. Start with a record of normal operation."),
    row(link("#/datasets", "Upload data", "button primary")),
  ];
  return [
    h("h1", {}, "Models"),
    h(
      "section",
      {},
      rows.length ? table(["Model", "In production", "Versions", "Health", ""], rows) : empty,
    ),
  ];
}

function verdict(health) {
  if (!health?.units) return "No units yet";
  return health.retraining_due
    ? h("span", { class: "alarm" }, "▲ Retraining is due")
    : "No sign of drift";
}

function healthPanel(name, health) {
  if (!health?.units) {
    return panel(
      "Health",
      hint(
        `No units have been reported on the version in production. An MES posts their readings to /v1/models/${name}/units.`,
      ),
    );
  }
  const rows = health.stages.flatMap(({ stage, alarm_rate, outputs }) => {
    const errors = Object.entries(outputs).map(([output, own]) => [
      output,
      own.count,
      number(own.rmse, 3),
      number(own.rmsecv, 3),
      number(own.bias, 2),
      percent(own.coverage),
    ]);
    return (errors.length ? errors : [["No results yet"]]).map((cells, index) => [
      ...(index ? ["", ""] : [stage, percent(alarm_rate, 1)]),
      ...cells,
    ]);
  });
  const retrain = async () => {
    const dataset = await call("POST", "v1/datasets/from-units", { model: name });
    go(withQuery(path`#/datasets/${dataset.id}/train`, { model: name, version: health.version }));
  };
  return panel(
    ["Health: ", verdict(health)],
    notes(health.reasons),
    hint(
      `The last ${health.units} units on version ${health.version}. In normal operation ${percent(health.expected_alarm_rate, 1)} alarm, and 95% of results lie in their interval.`,
    ),
    table(
      [
        "Stage",
        "Alarms",
        "Output",
        "Results",
        "Recent error",
        "Cross-validated error",
        "Bias",
        "In the interval",
      ],
      rows,
    ),
    row(button("Retrain on the recorded units", retrain)),
  );
}

export async function modelPage(name) {
  const address = path`v1/models/${name}`;
  const [versions, moves] = await Promise.all([
    list(`${address}/versions`),
    list(`${address}/alias-history`),
  ]);
  const current = inProduction(versions);
  const health = current && (await get(`${address}/health`));
  const versionRows = versions.map((own) => [
    link(path`#/models/${name}/versions/${own.version}`, `Version ${own.version}`),
    h("strong", {}, own.aliases.join(", ")),
    own.summary.stages.map((stage) => stage.q2?.toFixed(2) ?? "–").join(" → "),
    own.summary.rows,
    when(own.created_at),
    [own.description, ...own.tags].filter(Boolean).join(", "),
    promoteButton(own, versions),
  ]);
  const rollBack = () =>
    moveProduction(name, "Undo the latest promotion?", "POST", "/rollback", {
      expected_version: current.version,
    });
  const moveRows = moves.map((move) => [
    when(move.moved_at),
    move.alias,
    `${move.previous_version ?? "none"} → ${move.version ?? "none"}${move.is_rollback ? " (rollback)" : ""}`,
    move.moved_by,
    move.reason,
  ]);
  return [
    modelHeading(name, "Overview"),
    healthPanel(name, health),
    panel(
      "Versions",
      table(["Version", "Aliases", "Q² by stage", "Rows", "Made", "Notes", ""], versionRows),
    ),
    panel(
      "History",
      table(["When", "Alias", "Version", "Who", "Why"], moveRows),
      current && moves.some((move) => move.previous_version) && row(button("Roll back", rollBack)),
    ),
  ];
}
