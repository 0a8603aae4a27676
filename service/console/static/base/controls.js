// Buttons, forms and dialogs, and fields that write what is typed straight into an object.

import { h, hint, redraw, row, stack } from "./dom.js";
import { fromTheClock, iso, onTheClock } from "./time.js";
import { plain } from "./wording.js";

/** @param {unknown} error */
export const failure = (error) =>
  h("p", { class: "error", role: "alert" }, plain(error instanceof Error ? error.message : ""));

/**
 * Runs what a control asks for, and puts a failure next to it.
 * @param {Element} control
 * @param {() => unknown} work
 */
export async function reporting(control, work) {
  const place = control.closest("form, section, .actions, main") ?? control;
  place.querySelector(":scope > .error")?.remove();
  try {
    await work();
  } catch (error) {
    place.appendChild(failure(error)).scrollIntoView({ block: "nearest" });
  }
}

/**
 * Ignores clicks while busy. Disabling the control would lose the focus.
 * @type {typeof reporting}
 */
async function attempt(control, work) {
  if (control.ariaBusy) return;
  control.ariaBusy = "true";
  await reporting(control, work);
  control.ariaBusy = null;
}

/** @param {string} text @param {() => unknown} work @param {Attributes} attributes */
export function button(text, work, attributes = {}) {
  const made = h("button", { type: "button", ...attributes }, text);
  made.onclick = () => attempt(made, work);
  return made;
}

export const submit = (/** @type {string} */ text) => h("button", { type: "submit" }, text);

/** @param {...Content} children */
export const actions = (...children) => h("div", { class: "actions" }, row(children));

/** @param {() => unknown} work @param {...Content} children */
export function form(work, ...children) {
  const made = h("form", {}, children);
  made.onsubmit = (event) => {
    event.preventDefault();
    attempt(made.querySelector("[type=submit]") ?? made, work);
  };
  return made;
}

/** @param {string} label @param {HTMLElement} control */
export function field(label, control) {
  control.ariaLabel ??= label; // or a list's options would count as part of its name
  return control.matches("[type=checkbox]")
    ? h("label", { class: "tick" }, control, label)
    : h("label", {}, label, control);
}

/**
 * @param {Choice[]} choices
 * @param {unknown} chosen
 * @param {(value: string) => unknown} choose
 * @param {Attributes} attributes
 */
export function select(choices, chosen, choose, attributes = {}) {
  const options = choices.map((each) => {
    const [value, said] = Array.isArray(each) ? each : [each, each];
    return h("option", { value, selected: String(value) === String(chosen ?? "") }, String(said));
  });
  const made = h("select", attributes, options);
  made.onchange = () => reporting(made, () => choose(made.value));
  return made;
}

/**
 * @typedef {Attributes & {after?: () => unknown}} Options `after` is called after each change.
 * @typedef {<T extends object>(object: T, key: keyof T & string, options?: Options) => HTMLElement} Bound
 */

/**
 * @param {string} type
 * @param {(value: any) => unknown} write
 * @param {(typed: string) => unknown} read
 * @returns {Bound}
 */
export const boundInput =
  (type, write, read) =>
  (object, key, { after, ...attributes } = {}) => {
    const value = object[key] == null ? null : write(object[key]);
    const made = h("input", { type, value, ...attributes });
    made.oninput = () => {
      Object.assign(object, { [key]: made.value ? read(made.value) : null });
      after?.();
    };
    return made;
  };

export const text = boundInput("text", String, String);

/** @type {Bound} */
export const amount = (object, key, options) =>
  boundInput("number", String, Number)(object, key, { step: "any", ...options });

/** A time, typed as the clock shows it. */
export const moment = boundInput(
  "datetime-local",
  (time) => onTheClock(time).slice(0, 19),
  (typed) => iso(fromTheClock(typed)),
);

/** A list, typed with semicolons between. */
export const words = boundInput(
  "text",
  (list) => list.join("; "),
  (typed) => typed.split(";").flatMap((word) => word.trim() || []),
);

/** Text of many lines; with `isList`, an entry to a line. @type {Bound} */
export function lines(object, key, { isList, ...attributes } = {}) {
  const made = h("textarea", { rows: 3, ...attributes }, [object[key] ?? []].flat().join("\n"));
  made.oninput = () => {
    const entries = made.value.split("\n").flatMap((line) => line.trim() || []);
    Object.assign(object, { [key]: isList ? entries : made.value || null });
  };
  return made;
}

/** @type {(isOn: unknown, change: (isOn: boolean) => unknown, attributes?: Attributes) => HTMLElement} */
export function checkbox(isOn, change, attributes) {
  const made = h("input", { type: "checkbox", checked: Boolean(isOn), ...attributes });
  made.onchange = () => reporting(made, () => change(made.checked));
  return made;
}

/** @type {Bound} */
export const tick = (object, key, { after, ...attributes } = {}) =>
  checkbox(object[key], (isOn) => Object.assign(object, { [key]: isOn }) && after?.(), attributes);

/** @type {<T extends object>(object: T, key: keyof T & string, choices: Choice[], options?: Options) => HTMLElement} */
export function choice(object, key, choices, { after, ...attributes } = {}) {
  // The current value must be among the options, or the list would show a wrong one.
  const values = choices.map((each) => (Array.isArray(each) ? each[0] : each));
  const present = String(object[key] ?? "");
  const missing = present && !values.map(String).includes(present) ? [present] : [];
  const choose = (/** @type {string} */ value) => {
    const chosen = values.find((each) => String(each) === value) ?? value;
    Object.assign(object, { [key]: chosen === "" ? null : chosen });
    return after?.();
  };
  return select([...choices, ...missing], present, choose, attributes);
}

/**
 * A row of fields for each item, with buttons that add and remove items in place.
 * @template T
 * @param {T[]} items
 * @param {(item: T, again: () => void) => Content} fields
 * @param {string} noun
 * @param {() => T} blank
 * @param {() => unknown} [after] is called once an item has been added or removed
 */
export function listEditor(items, fields, noun, blank, after) {
  const view = stack();
  const change = (/** @type {() => unknown} */ work) => () => {
    work();
    draw();
    after?.();
  };
  function draw() {
    const rows = items.map((item, at) => {
      const drop = change(() => items.splice(at, 1));
      const named = { "aria-label": `Remove ${noun} ${at + 1}` };
      return row(fields(item, draw), button("Remove", drop, named));
    });
    const add = change(() => items.push(blank()));
    redraw(view, rows, row(button(`Add ${/^[aeiou]/.test(noun) ? "an" : "a"} ${noun}`, add)));
  }
  draw();
  return view;
}

/**
 * Asks before an action. A failure is shown in the dialog, so that nothing typed is lost.
 * @param {string} question
 * @param {string} verb
 * @param {() => unknown} work
 * @param {...Content} fields
 * @returns {Promise<void>}
 */
export function ask(question, verb, work, ...fields) {
  const dialog = h("dialog", { "aria-label": question });
  const confirm = async () => {
    await work();
    dialog.close();
  };
  const buttons = row(
    submit(verb),
    button("Cancel", () => dialog.close()),
  );
  dialog.append(form(confirm, h("h2", {}, question), fields, buttons));
  document.body.appendChild(dialog).showModal();
  return new Promise((resolve) => (dialog.onclose = () => resolve(dialog.remove())));
}

/** @type {(name: string, discard: () => unknown, warning?: string) => HTMLElement} */
export const deleteButton = (name, discard, warning) =>
  button("Delete", () => ask(`Delete ${name} for good?`, "Delete", discard, hint(warning)));
