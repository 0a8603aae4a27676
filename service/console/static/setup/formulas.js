// Calculated tags, which are checked as they are typed, and the ranges that readings can have.

import { post } from "../base/api.js";
import { amount, choice, field, listEditor, reporting, text } from "../base/controls.js";
import { folded, h, hint, panel, redraw, show, stack } from "../base/dom.js";
import { own } from "../base/format.js";
import { LABELS } from "../base/wording.js";

const PAUSE = 300; // milliseconds without typing, before a check
const LANGUAGE = [
  "Operators: + - * / % ^, < <= > >= == !=, and, or, not.",
  "Functions: sqrt, exp, ln, log10, abs, min, max, if(test, a, b), coalesce(a, 0) for a blank, is_missing.",
  "Angles: sind and cosd in degrees, sin and cos in radians.",
  "In time: moving_mean(a, rows), rate(total) per hour, and minutes(end - start) or hours(end - start).",
];

/** @typedef {{name: string | null, formula: string | null}} Entry */

/** `failure` would take the backticks for those of a field's name. @param {string} message */
const complaint = (message) => h("p", { class: "error", role: "alert" }, message);

/** The formula, with the character at fault marked. @param {string} formula @param {Api["FormulaFault"]} _ */
function marked(formula, { name, position, message }) {
  const characters = [...formula]; // the server counts code points
  const [before, after] = [characters.slice(0, position), characters.slice(position + 1)];
  const place = h("mark", {}, characters[position] ?? " ");
  return [h("pre", {}, `${name} = `, before.join(""), place, after.join("")), complaint(message)];
}

/**
 * @param {Spec} spec changed in place
 * @param {Dataset} dataset gets the calculated tags among its columns, for the other panels
 * @param {() => void} changed
 */
export function formulasPanel(spec, dataset, changed) {
  const raw = dataset.columns;
  /** @type {Entry[]} */
  const entries = Object.entries(spec.calculated ?? {}).map(([name, formula]) => ({
    name,
    formula,
  }));
  const ranges = Object.entries(spec.ranges ?? {}).map(([column, ends]) => ({ column, ...ends }));
  const faults = stack();
  /** @type {Api["CheckedFormulas"]["formulas"]} */
  let checked = {};
  let [timer, asked] = [0, 0];

  /** Puts what is typed into the spec. Its uses follow a tag that is renamed or removed. */
  function read() {
    const named = entries.filter(({ name }) => name);
    const before = Object.keys(spec.calculated ?? {});
    spec.calculated = Object.fromEntries(named.map((each) => [each.name, each.formula ?? ""]));
    const gone = before.filter((name) => !Object.hasOwn(spec.calculated, name));
    const [renamed] = Object.keys(spec.calculated).filter((name) => !before.includes(name));
    const isRaw = (/** @type {string} */ name) => raw.some((column) => column.name === name);
    for (const block of spec.blocks)
      block.columns = block.columns.flatMap((name) =>
        gone.includes(name) && !isRaw(name) ? (renamed ?? []) : name,
      );
    for (const each of [...ranges, ...spec.select, ...spec.running])
      if (renamed && gone.includes(each.column) && !isRaw(each.column)) each.column = renamed;
    const limited = ranges.filter(({ lower, upper }) => (lower ?? upper) != null);
    spec.ranges = Object.fromEntries(limited.map(({ column, ...ends }) => [column, ends]));
    const calculated = Object.keys(spec.calculated).map((name) => {
      const kind = own(checked, name)?.kind ?? "number";
      return { name, kind, missing: 0, unit: null, sentinels: [] };
    });
    dataset.columns = [...raw, ...calculated];
  }

  async function check() {
    read();
    const [turn, { calculated }] = [++asked, spec];
    const { formulas, fault } = Object.keys(calculated).length
      ? await post("/v1/datasets/{id}/check-formulas", { id: dataset.id }, { calculated })
      : { formulas: {}, fault: null };
    if (turn !== asked) return;
    if (!fault) checked = formulas;
    const names = entries.flatMap(({ name }) => name ?? []);
    const repeated = names.find((name, at) => names.indexOf(name) !== at);
    show(
      faults,
      repeated && complaint(`Two calculated tags are named ${repeated}.`),
      fault && marked(calculated[fault.name], fault),
    );
    read();
    changed();
  }

  function soon() {
    clearTimeout(timer);
    timer = setTimeout(() => reporting(view, check), PAUSE);
  }

  const typed = { after: soon, spellcheck: "false" };
  const wide = { ...typed, class: "formula", placeholder: "`H2 flow` / monomer" };
  const formulaFields = (/** @type {Entry} */ entry) => [
    field("Tag name", text(entry, "name", typed)),
    field("Formula", text(entry, "formula", wide)),
  ];

  const numbers = () => dataset.columns.filter(({ kind }) => kind === "number").map((c) => c.name);
  /** @param {(typeof ranges)[number]} range */
  const rangeFields = (range) => [
    field("Column with a range", choice(range, "column", numbers(), { after: read })),
    field("Lowest possible", amount(range, "lower", { after: read })),
    field("Highest possible", amount(range, "upper", { after: read })),
  ];
  const rangeList = stack();
  const drawRanges = () =>
    redraw(
      rangeList,
      listEditor(ranges, rangeFields, "range", () => ({ column: numbers()[0] }), read),
    );

  read();
  const view = panel(
    `${LABELS.calculated} and ranges`,
    hint(
      "A calculated tag is used like a column, and worked out from the raw tags wherever the model runs. Put a name with spaces in backticks.",
    ),
    listEditor(
      entries,
      formulaFields,
      "calculated tag",
      () => ({ name: null, formula: null }),
      soon,
    ),
    faults,
    folded(
      "What a formula can hold",
      LANGUAGE.map((line) => hint(line)),
    ),
    hint(
      "A reading outside its range is impossible, and is taken as missing. Predictions stay inside.",
    ),
    rangeList,
  );
  if (entries.length) soon();

  /** The raw columns behind the formulas, once what is typed has been checked. */
  async function sources() {
    await check();
    return Object.values(checked).flatMap((each) => each.sources);
  }
  return { view, draw: drawRanges, sources };
}
