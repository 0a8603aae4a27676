// Choosing a few of many tags.

import { button, field, reporting } from "../base/controls.js";
import { h, redraw, row } from "../base/dom.js";
import { shortened } from "../base/format.js";

const MOST_TAGS = 12;

let pickers = 0;

/** @param {string[]} all @param {string[]} chosen changed in place @param {() => unknown} after */
export function tagPicker(all, chosen, after) {
  const id = `tags-${++pickers}`;
  const known = h(
    "datalist",
    { id },
    all.map((value) => h("option", { value })),
  );
  const typed = h("input", { list: id, placeholder: `Search ${all.length} tags` });
  const view = row();

  function draw() {
    const chips = chosen.map((name, at) =>
      button(`${shortened(name, 28)} ×`, () => change(() => chosen.splice(at, 1)), {
        class: "chip",
        "aria-label": `Hide ${name}`,
      }),
    );
    redraw(view, chips);
  }

  /** @param {() => unknown} work */
  function change(work) {
    work();
    draw();
    return after();
  }

  function add() {
    const wanted = typed.value.trim().toLowerCase();
    if (!wanted) return;
    const name =
      all.find((each) => each === typed.value) ??
      all.find((each) => each.toLowerCase().includes(wanted));
    if (!name) throw new Error(`No tag has “${typed.value}” in its name.`);
    if (chosen.length === MOST_TAGS) throw new Error(`${MOST_TAGS} tags fit. Hide one first.`);
    typed.value = "";
    return change(() => chosen.includes(name) || chosen.push(name));
  }

  typed.onchange = () => reporting(typed, add);
  draw();
  return row(field("Add a tag", typed), known, view);
}
