// Choosing a few of many tags.

import { button, field, select } from "../base/controls.js";
import { redraw, row } from "../base/dom.js";
import { shortened } from "../base/format.js";

const MOST_TAGS = 12;

/** Changes `chosen` in place. @param {string[]} all @param {string[]} chosen @param {() => unknown} after */
export function tagPicker(all, chosen, after) {
  const view = row();
  const change = async (/** @type {() => unknown} */ work) => {
    work();
    draw();
    await after();
  };
  function draw() {
    const others = all.filter((name) => !chosen.includes(name));
    const add = (/** @type {string} */ name) => {
      if (chosen.length === MOST_TAGS) throw new Error(`${MOST_TAGS} tags fit. Remove one first.`);
      return change(() => chosen.push(name));
    };
    const chips = chosen.map((name, at) =>
      button(`${shortened(name, 28)} ×`, () => change(() => chosen.splice(at, 1)), {
        class: "chip",
        "aria-label": `Hide ${name}`,
      }),
    );
    redraw(view, field("Add a tag", select([["", "Choose…"], ...others], "", add)), chips);
  }
  draw();
  return view;
}
