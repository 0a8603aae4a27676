// From a dataset to a version, with no JSON to write.

import { call, get, list, path, withQuery } from "./api.js";
import { blockEditor } from "./blocks.js";
import {
  button,
  field,
  form,
  go,
  h,
  hint,
  input,
  numberInput,
  panel,
  percent,
  row,
  select,
  show,
  submit,
} from "./dom.js";

const METHODS = [
  ["auto", "The best at each stage"],
  "mbpls",
  "pls",
  "network",
  "path",
  "block_pls",
  "mbpca",
  "pca",
];

/** "3, 10-12" is 3, 10, 11 and 12. */
function rowNumbers(text, count) {
  return text
    .split(/[,;]/)
    .filter((part) => part.trim())
    .flatMap((part) => {
      const [, first, last = first] = /^\s*(\d+)\s*(?:[-–]\s*(\d+)\s*)?$/.exec(part) ?? [];
      if (!(first >= 1 && Number(first) <= last && last <= count)) {
        throw new Error(`“${part.trim()}” is no row or range of rows between 1 and ${count}.`);
      }
      return Array.from({ length: last - first + 1 }, (_, index) => Number(first) + index);
    });
}

/** What an earlier spec says beyond this page's fields, as far as it still applies. */
function inherited(earlier, blocks) {
  const outline = (own) => JSON.stringify(own.map(({ name, stage, role }) => [name, stage, role]));
  if (!earlier) return {};
  const { select: _, column_sentinels: __, edges, ...rest } = earlier;
  return { ...rest, edges: outline(earlier.blocks) === outline(blocks) ? edges : null };
}

async function follow(job, place) {
  const [bar, state] = [
    h("progress", { max: 1, value: 0, "aria-label": "Training" }),
    h("span", { role: "status" }),
  ];
  show(
    place,
    bar,
    state,
    button("Cancel", () => call("POST", path`v1/jobs/${job.id}/cancel`)),
  );
  try {
    while (["queued", "running"].includes(job.status) && place.isConnected) {
      bar.value = job.progress;
      state.textContent =
        job.status === "queued" ? "Waiting for a free worker" : percent(job.progress);
      job = await get(path`v1/jobs/${job.id}`, { wait: 0.4 });
    }
  } finally {
    show(place);
  }
  if (!place.isConnected) return;
  if (job.status !== "succeeded") throw new Error(job.error ?? "Training was cancelled.");
  go(path`#/models/${job.model}/versions/${job.version}`);
}

export async function trainPage(id, query) {
  const [dataset, models] = await Promise.all([get(path`v1/datasets/${id}`), list("v1/models")]);
  const source = models.find((model) => model.name === query.model);
  const earlier =
    source &&
    (await get(path`v1/models/${source.name}/versions/${query.version ?? source.latest_version}`))
      .spec;
  const [editor, progress] = [blockEditor(dataset, earlier), row()];

  const train = async (fields) => {
    const assigned = editor.spec();
    const spec = {
      ...inherited(earlier, assigned.blocks),
      ...assigned,
      method: fields.get("method"),
      confidence: 1 - fields.get("alarms") / 100,
      grade_column: fields.get("grade") || null,
      exclude_rows: rowNumbers(fields.get("excluded"), dataset.rows),
    };
    const request = { dataset_id: id, spec, description: fields.get("description") };
    await follow(
      await call("POST", path`v1/models/${fields.get("name")}/versions`, request),
      progress,
    );
  };
  const onchange = (event) =>
    go(withQuery(path`#/datasets/${id}/train`, { model: event.target.value }));
  const template = select(
    null,
    [["", "Nothing"], ...models.map((model) => model.name)],
    query.model,
    { onchange },
  );
  const name = {
    required: true,
    value: query.model,
    pattern: "[A-Za-z0-9][A-Za-z0-9._\\-]*",
    title: "Letters, digits, and . _ -",
  };
  const alarms = Number((100 * (1 - (earlier?.confidence ?? 0.99))).toPrecision(6));
  const grades = [["", "None"], ...dataset.columns.map((column) => column.name)];
  return [
    h("h1", {}, `Train on ${dataset.name}`),
    models.length > 0 && row(field("Start from the blocks of", template)),
    editor.view,
    panel(
      "3. Model",
      hint(
        "Train on normal operation only. An existing name gets a new version, which serves once it is promoted.",
      ),
      form(
        train,
        row(
          field("Model name", input("name", name)),
          field("Method", select("method", METHODS, earlier?.method)),
          field("Grade column", select("grade", grades, earlier?.grade_column)),
          field(
            "False alarms (%)",
            numberInput("alarms", { value: alarms, min: 0.0001, max: 50, required: true }),
          ),
          field(
            "Rows to leave out",
            input("excluded", { placeholder: "51-54, 70", value: query.exclude, size: 14 }),
          ),
          field("Description", input("description")),
        ),
        row(submit("Train"), progress),
      ),
    ),
  ];
}
