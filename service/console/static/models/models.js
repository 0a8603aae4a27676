// The list of models, and one model's versions, streams and history.

import { ALL, get } from "../base/api.js";
import { h, hint, link, panel, prose, row, strong, table, title } from "../base/dom.js";
import { count } from "../base/format.js";
import { status } from "../base/status.js";
import { when } from "../base/time.js";
import { inProduction, modelHeading } from "./heading.js";
import { healthPanel, verdict } from "./health.js";
import { promotionButtons, rollBackButton, withdrawButton } from "./promotion.js";

export const firstSteps = () => [
  hint("There are no models yet. Start with a record of normal operation."),
  row(link("Upload data", "/datasets", {}, "button primary")),
];

export async function modelsPage() {
  const { items } = await get("/v1/models", ALL);
  const rows = await Promise.all(
    items.map(async ({ name, aliases, versions }) => {
      const version = aliases?.production;
      return [
        link(name, "/models/{name}", { name }),
        version
          ? link(`Version ${version}`, "/models/{name}/versions/{version}", { name, version })
          : "None",
        versions,
        verdict(version ? await get("/v1/models/{name}/health", { name }) : null),
        row(
          link("Monitoring", "/models/{name}/monitor", { name }),
          link("Units", "/models/{name}/units", { name }),
        ),
      ];
    }),
  );
  const list = rows.length
    ? table(["Model", "In production", "Versions", "Health", ""], rows)
    : firstSteps();
  return [title("Models"), h("section", {}, list)];
}

/** @param {string} name */
export async function modelPage(name) {
  const [{ items: versions }, { items: moves }, { items: streams }] = await Promise.all([
    get("/v1/models/{name}/versions", { name, ...ALL }),
    get("/v1/models/{name}/alias-history", { name, ...ALL }),
    get("/v1/streams", ALL),
  ]);
  const current = inProduction(versions);
  const health = current && (await get("/v1/models/{name}/health", { name }));
  const versionRows = versions.map((own) => [
    link(`Version ${own.version}`, "/models/{name}/versions/{version}", {
      name,
      version: own.version,
    }),
    strong(own.aliases?.join(", ")),
    own.summary.stages.map((stage) => stage.q2?.toFixed(2) ?? "–").join(" → "),
    count(own.summary.rows),
    when(own.created_at),
    prose([own.description, ...own.tags].filter(Boolean).join(", ")),
    row(promotionButtons(own, versions)),
  ]);
  const streamRows = streams
    .filter(({ model }) => model === name)
    .map((own) => [
      link(own.name, "/streams/{stream}", { stream: own.name }),
      status(own.status),
      own.alias ?? `Version ${own.version}`,
    ]);
  const moveRows = moves.map((move) => [
    when(move.moved_at),
    move.alias,
    `${move.previous_version ?? "none"} → ${move.version ?? "none"}${move.is_rollback ? " (rollback)" : ""}`,
    move.moved_by,
    prose(move.reason),
  ]);
  return [
    modelHeading(name, "Overview"),
    await healthPanel(name, health),
    panel(
      "Versions",
      table(["Version", "Aliases", "Q² by stage", "Rows", "Made", "Notes", ""], versionRows),
    ),
    panel(
      "Streams",
      table(["Stream", "Status", "Follows"], streamRows, "No stream feeds this model."),
      row(link("Add a stream", "/new-stream", { model: name }, "button")),
    ),
    panel(
      "History",
      table(["When", "Alias", "Version", "Who", "Why"], moveRows),
      current &&
        row(
          moves.some((move) => move.previous_version) && rollBackButton(current),
          withdrawButton(name),
        ),
    ),
  ];
}
