// Creating a stream, and changing its settings.

import { ALL, get, put, remove } from "../base/api.js";
import {
  amount,
  choice,
  deleteButton,
  field,
  form,
  submit,
  text,
  tick,
  words,
} from "../base/controls.js";
import { folded, go, h, hint, redraw, row, stack, title } from "../base/dom.js";
import { DATE_ORDERS, DECIMAL_MARKS, LABELS, QUALITY_SCHEMES } from "../base/wording.js";
import { firstSteps } from "../models/models.js";
import { SLUG } from "../setup/train.js";
import { streamHeading } from "./stream.js";

/** @typedef {Api["StreamSettings"]} Settings */

const REVISION_DAYS = 35; // by default

/**
 * A PUT replaces all settings.
 * @param {Api["Stream"]} stream
 * @returns {Settings}
 */
export function settingsOf(stream) {
  const { model, version, alias, interval_seconds, max_gap_seconds, tags, name_template } = stream;
  const { on_delay_steps, off_delay_steps, silence_seconds, is_bias_frozen } = stream;
  const timing = {
    interval_seconds,
    max_gap_seconds,
    on_delay_steps,
    off_delay_steps,
    silence_seconds,
    revision_days: stream.revision_days,
  };
  const { payload, timezone, date_order, decimal, quality_scheme, good_qualities } = stream;
  const written = { payload, timezone, date_order, decimal, quality_scheme, good_qualities };
  return { model, version, alias, tags, name_template, is_bias_frozen, ...timing, ...written };
}

/** @param {Settings} settings changed in place */
function messageFields(settings) {
  const paths = (settings.payload ??= {});
  /** @type {(part: keyof typeof paths, placeholder: string) => HTMLElement} */
  const path = (part, placeholder) =>
    field(`Path to the ${part}`, text(paths, part, { placeholder }));
  return folded(
    "How messages are written",
    hint("Most forms are detected. The stream's Tags page names what was not understood."),
    row(
      path("value", "tags.*.value"),
      path("name", "tags.*.name"),
      path("time", "header.time"),
      path("quality", "tags.*.status"),
    ),
    row(
      field(LABELS.timezone, text(settings, "timezone", { placeholder: "UTC" })),
      field(LABELS.date_order, choice(settings, "date_order", [["", "Detect"], ...DATE_ORDERS])),
      field(LABELS.decimal, choice(settings, "decimal", [["", "Detect"], ...DECIMAL_MARKS])),
      field(LABELS.quality_scheme, choice(settings, "quality_scheme", QUALITY_SCHEMES)),
      field(
        LABELS.good_qualities,
        words(settings, "good_qualities", { after: () => (settings.good_qualities ??= []) }),
      ),
    ),
  );
}

/** @param {Settings} settings changed in place @param {string[]} models @param {boolean} isNew */
async function settingsFields(settings, models, isNew) {
  const view = stack();
  /** @type {(key: keyof Settings & keyof typeof LABELS, placeholder: string) => HTMLElement} */
  const optional = (key, placeholder) =>
    field(LABELS[key], amount(settings, key, { min: 0, placeholder }));

  async function draw(isOtherModel = false) {
    const { items } = await get("/v1/models/{name}/versions", { name: settings.model, ...ALL });
    const aliases = items.flatMap((each) => each.aliases ?? []);
    if (isOtherModel) {
      const alias = aliases.includes("production") ? "production" : null;
      const interval_seconds = items[0].summary.series?.step_seconds;
      Object.assign(settings, {
        alias,
        version: alias ? null : items[0].version,
        interval_seconds,
        tags: {},
      });
    }
    /** @type {{what: string | number | null | undefined}} */
    const followed = { what: settings.version ?? settings.alias };
    const follow = () => {
      const { what } = followed;
      Object.assign(
        settings,
        typeof what === "number" ? { version: what, alias: null } : { version: null, alias: what },
      );
    };
    const versions = items.map(
      ({ version }) => /** @type {Choice} */ ([version, `Version ${version}`]),
    );
    redraw(
      view,
      row(
        field("Model", choice(settings, "model", models, { after: () => draw(true) })),
        field("Follows", choice(followed, "what", [...aliases, ...versions], { after: follow })),
        optional("interval_seconds", "None"),
      ),
      hint(
        "With an interval, tags may come one at a time and each holds until its next value. Without, each reading is a step.",
      ),
      !isNew && field(LABELS.is_bias_frozen, tick(settings, "is_bias_frozen")),
      folded(
        "Alarms, gaps, late data and names",
        row(
          optional("on_delay_steps", "2"),
          optional("off_delay_steps", "3"),
          optional("silence_seconds", "10 steps"),
          optional("max_gap_seconds", "300 steps"),
          field(
            LABELS.revision_days,
            amount(settings, "revision_days", {
              min: 0,
              placeholder: REVISION_DAYS,
              after: () => (settings.revision_days ??= REVISION_DAYS),
            }),
          ),
          field(LABELS.name_template, text(settings, "name_template", { placeholder: "{field}" })),
        ),
      ),
      messageFields(settings),
    );
  }
  await draw(isNew);
  return view;
}

const modelNames = async () => (await get("/v1/models", ALL)).items.map(({ name }) => name);

/** @param {Query} query */
export async function newStreamPage(query) {
  const models = await modelNames();
  if (!models.length) return [title("A new stream"), h("section", {}, firstSteps())];
  const settings = {
    model: query.model ?? models[0],
    is_bias_frozen: false,
    revision_days: REVISION_DAYS,
  };
  const typed = { stream: query.model ?? "" };
  async function create() {
    const { items } = await get("/v1/streams", ALL);
    if (items.some(({ name }) => name === typed.stream))
      throw new Error(`There is a stream named ${typed.stream} already.`);
    await put("/v1/streams/{stream}", typed, settings);
    go("/streams/{stream}/tags", typed);
  }
  const fields = [
    row(field("Name", text(typed, "stream", SLUG))),
    await settingsFields(settings, models, true),
  ];
  return [
    title("A new stream"),
    h(
      "section",
      {},
      hint("A stream takes one line's readings as they come, and answers each step."),
      form(create, fields, row(submit("Create the stream"))),
    ),
  ];
}

/** @param {string} stream */
export async function streamSettingsPage(stream) {
  const [found, models] = await Promise.all([
    get("/v1/streams/{stream}", { stream }),
    modelNames(),
  ]);
  const settings = settingsOf(found);
  const save = () =>
    put("/v1/streams/{stream}", { stream }, settings).then(() =>
      go("/streams/{stream}", { stream }),
    );
  const discard = () => remove("/v1/streams/{stream}", { stream }).then(() => go("/"));
  return [
    streamHeading(stream, "Settings"),
    h(
      "section",
      {},
      form(
        save,
        await settingsFields(settings, models, false),
        row(
          submit("Save"),
          deleteButton(stream, discard, "Its steps, results and alarms go with it."),
        ),
      ),
    ),
  ];
}
