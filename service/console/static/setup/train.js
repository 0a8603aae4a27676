// From a dataset to a version, with no JSON to write.

import { ALL, get, post } from "../base/api.js";
import {
  amount,
  boundInput,
  button,
  choice,
  field,
  form,
  select,
  submit,
  text,
  tick,
} from "../base/controls.js";
import { columns, go, h, hint, link, notes, panel, row, show, strong, title } from "../base/dom.js";
import { number, percent } from "../base/format.js";
import { LABELS } from "../base/wording.js";
import { blocksPanel } from "./blocks.js";
import { columnsPanel, specificationsPanel } from "./columns.js";
import { draftFor, tidied } from "./draft.js";
import { formulasPanel } from "./formulas.js";
import { leavingPanel } from "./leaving.js";
import { keptSettings } from "./settings.js";
import { structurePanel } from "./structure.js";
import { resume } from "./unfinished.js";

/** @type {Record<Spec["method"], string>} */
export const METHODS = {
  auto: "The best at each stage",
  mbpls: "Multiblock PLS",
  pls: "PLS",
  network: "Network",
  path: "Path PLS",
  block_pls: "Block PLS",
  ridge: "Ridge regression",
  mbpca: "Multiblock PCA",
  pca: "PCA",
};
export const SLUG = {
  required: true,
  maxlength: 100,
  pattern: "[A-Za-z0-9][A-Za-z0-9._\\-]*",
  title: "Letters, digits, and . _ -",
};

const falseAlarms = boundInput(
  "number",
  (confidence) => number(100 * (1 - confidence), 6),
  (typed) => Number(number(1 - Number(typed) / 100, 12)),
);

/**
 * A name that no model has.
 * @param {Dataset} dataset
 * @param {string[]} taken
 */
function freshName({ name }, taken) {
  const stem = /[a-z0-9][\w-]{0,40}/i.exec(name)?.[0].toLowerCase() ?? "model";
  let [found, suffix] = [stem, 1];
  while (taken.includes(found)) found = `${stem}-${++suffix}`;
  return found;
}

/** @param {Api["Job"]} job @param {HTMLElement} place */
async function follow(job, place) {
  const names = { job_id: job.id };
  const bar = h("progress", { max: 1, value: 0, "aria-label": "Training" });
  const state = h("span", { role: "status" });
  show(
    place,
    bar,
    state,
    button("Cancel", () => post("/v1/jobs/{job_id}/cancel", names)),
  );
  try {
    while (["queued", "running"].includes(job.status) && place.isConnected) {
      bar.value = job.progress;
      show(state, job.status === "queued" ? "Waiting for a free worker" : percent(job.progress));
      job = await get("/v1/jobs/{job_id}", { ...names, wait: 0.4 });
    }
  } finally {
    show(place);
  }
  if (place.isConnected && job.status !== "succeeded")
    throw new Error(job.error ?? "Training was cancelled.");
  return job;
}

/**
 * @param {Spec} spec
 * @param {{name: string, description: string}} about
 * @param {(progress: HTMLElement) => Promise<void>} train
 */
function modelPanel(spec, about, train) {
  const progress = row();
  const share = { min: 0.0001, max: 50, step: "any", required: true };
  return panel(
    "6. Model",
    hint("An existing name gets a new version, which serves once it is promoted."),
    form(
      () => train(progress),
      row(
        field("Model name", text(about, "name", SLUG)),
        field("Method", choice(spec, "method", Object.entries(METHODS))),
        field(
          LABELS.components,
          amount(spec, "components", { min: 1, step: 1, placeholder: "Detect" }),
        ),
        field(LABELS.modes, amount(spec, "modes", { min: 1, step: 1, placeholder: "Detect" })),
        field(LABELS.confidence, falseAlarms(spec, "confidence", share)),
        field("Description", text(about, "description")),
      ),
      row(
        field(LABELS.nonlinear, tick(spec, "nonlinear")),
        hint(
          "Curves, interactions and a logarithm are kept only where they lower the held-out error.",
        ),
      ),
      keptSettings(spec),
      row(submit("Train"), progress),
    ),
  );
}

/** @param {string} id @param {Query} query */
export async function trainPage(id, query) {
  const [dataset, { items: models }] = await Promise.all([
    get("/v1/datasets/{id}", { id }),
    get("/v1/models", ALL),
  ]);
  const source = models.find(({ name }) => name === query.model);
  const version = query.version ?? source?.latest_version;
  const earlier = source
    ? await get("/v1/models/{name}/versions/{version}", { name: source.name, version })
    : null;
  const names = models.map(({ name }) => name);
  const draft = await resume(id, async () => ({
    ...(await draftFor(dataset, earlier, query.without === "abnormal")),
    about: { name: source?.name ?? freshName(dataset, names), description: "" },
  }));
  const { spec, about } = draft;

  const changed = () => editors.forEach((editor) => editor.draw());
  const extended = { ...dataset }; // with the calculated tags among its columns
  const formulas = formulasPanel(spec, extended, () => {
    for (const each of [structure, formulas, leaving]) each.draw();
    changed();
  });
  const structure = structurePanel(spec, extended, changed);
  /** @type {{view: HTMLElement, draw: () => void}[]} */
  const editors = [
    blocksPanel(spec, dataset, changed, () => editors[1].draw()),
    columnsPanel(spec, extended, changed),
    specificationsPanel(spec, extended),
  ];
  const leaving = await leavingPanel(spec, dataset, extended);
  formulas.draw();
  changed();

  const train = async (/** @type {HTMLElement} */ progress) => {
    leaving.read();
    const sources = await formulas.sources();
    const request = {
      dataset_id: id,
      spec: tidied(spec, sources),
      description: about.description ?? "",
    };
    const job = await follow(
      await post("/v1/models/{name}/versions", { name: about.name }, request),
      progress,
    );
    if (!progress.isConnected) return;
    draft.finish();
    go("/models/{model}/versions/{version}", { model: job.model, version: job.version });
  };
  const startFrom = (/** @type {string} */ model) => go("/datasets/{id}/train", { id, model });
  return [
    title("Set up a model on ", link(dataset.name, "/datasets/{id}", { id })),
    panel(
      earlier ? `From ${earlier.model}, version ${earlier.version}` : "A proposal to correct",
      !earlier &&
        hint(
          "It rests on the columns' names and readings. Check above all that no result is among the measured columns, then press Train at the foot.",
        ),
      notes(draft.notes),
      draft.isResumed &&
        row(
          strong("This has the changes that you made earlier."),
          button("Start over", draft.startOver),
        ),
      names.length > 0 &&
        row(field("Start from", select([["", "A proposal"], ...names], source?.name, startFrom))),
    ),
    structure.view,
    formulas.view,
    editors[0].view,
    columns(editors[1].view, editors[2].view),
    leaving.view,
    modelPanel(spec, about, train),
  ];
}
