// Giving columns to blocks: one at a time, or all of a range or a search at once.

import { amount, button, checkbox, choice, field, select, tick, words } from "../base/controls.js";
import { h, hint, panel, prose, redraw, row, stack, table } from "../base/dom.js";
import { count, own } from "../base/format.js";
import { LABELS } from "../base/wording.js";

const MOST_SHOWN = 200;
const NOT_USED = -1;

/** @param {Spec} spec changed in place @param {Dataset} dataset @param {() => void} changed */
export function columnsPanel(spec, dataset, changed) {
  const ofKind = (/** @type {string} */ wanted) =>
    dataset.columns.filter(({ kind }) => kind === wanted).map(({ name }) => name);
  let [names, texts] = [ofKind("number"), ofKind("text")];
  const range = { first: names[0], last: names.at(-1) ?? "", block: NOT_USED };
  const [ends, bulk, list] = [row(), row(), stack()];
  const search = h("input", { type: "search", size: 12, oninput: () => draw() });

  function matching() {
    const [from, to] = [range.first, range.last]
      .map((name) => names.indexOf(name))
      .sort((a, b) => a - b);
    const wanted = search.value.toLowerCase();
    return names.slice(from, to + 1).filter((name) => name.toLowerCase().includes(wanted));
  }

  /**
   * Blocks of different phases can share a column.
   * @param {string[]} chosen
   * @param {number} at
   */
  function assign(chosen, at) {
    const [target, moved] = [spec.blocks[at], new Set(chosen)];
    for (const block of spec.blocks.filter((each) => !(each.phases && target?.phases)))
      block.columns = block.columns.filter((name) => !moved.has(name));
    if (target) {
      const members = new Set([...target.columns, ...chosen]);
      const absent = [...members].filter((name) => !names.includes(name));
      target.columns = [...names.filter((name) => members.has(name)), ...absent];
    }
    changed();
  }

  function draw() {
    // Calculated tags come and go.
    const wasToTheEnd = range.last === names.at(-1);
    [names, texts] = [ofKind("number"), ofKind("text")];
    if (wasToTheEnd || !names.includes(range.last)) range.last = names.at(-1) ?? "";
    if (!names.includes(range.first)) range.first = names[0];
    redraw(
      ends,
      field("From column", choice(range, "first", names, { after: draw })),
      field("To column", choice(range, "last", names, { after: draw })),
    );
    /** @type {Choice[]} */
    const blocks = [
      [NOT_USED, "Not used"],
      ...spec.blocks.map(({ name }, at) => /** @type {Choice} */ ([at, name])),
    ];
    const [found, members] = [matching(), spec.blocks.map(({ columns }) => new Set(columns))];
    // A column of words can only be predicted, as classes, and is never assigned in bulk.
    const worded = texts.filter((name) => name.toLowerCase().includes(search.value.toLowerCase()));
    const ofResults = blocks.filter((_, at) => spec.blocks[at - 1]?.role !== "process");
    const listed = [...found.slice(0, MOST_SHOWN), ...worded.slice(0, MOST_SHOWN)];
    const rows = listed.map((name) => {
      const isText = texts.includes(name);
      if (labelsOf(spec).includes(name)) return [prose(name), "Labels the rows", ""];
      const owners = [...members.keys()].filter((at) => members[at].has(name));
      const choose = (/** @type {string} */ at) => assign([name], Number(at));
      return [
        prose(name),
        select(isText ? ofResults : blocks, owners[0] ?? NOT_USED, choose, {
          "aria-label": `Block of ${name}`,
        }),
        isText ? "Words" : owners.length > 1 && `and ${count(owners.length - 1)} more`,
      ];
    });
    if (range.block >= spec.blocks.length) range.block = NOT_USED;
    redraw(
      bulk,
      field(`Give these ${count(found.length)} to`, choice(range, "block", blocks)),
      button("Assign", () => assign(matching(), range.block)),
    );
    redraw(
      list,
      table(["Column", "Block", ""], rows, "No column of numbers matches."),
      found.length > MOST_SHOWN && hint(`${count(found.length - MOST_SHOWN)} more match.`),
    );
  }

  const view = panel("3. Columns", row(ends, field("Names that contain", search)), bulk, list);
  return { view, draw };
}

/** The columns that say what a row is, and so are no measurements. @param {Spec} _ */
export const labelsOf = ({ grade_column, batches }) =>
  [grade_column, batches?.id_column, batches?.phase_column, batches?.time_column].flatMap(
    (name) => name ?? [],
  );

/** @param {Pick<Spec, "blocks">} _ */
export const outputsOf = ({ blocks }) =>
  blocks.filter(({ role }) => role === "output").flatMap(({ columns }) => columns);

/** The outputs that are no classes. @param {Spec} spec */
export const amountsOf = (spec) => outputsOf(spec).filter((name) => !own(spec.classes, name));

/** @param {Spec} spec changed in place @param {Dataset} dataset */
export function specificationsPanel(spec, dataset) {
  const list = stack();
  const holdsWords = (/** @type {string} */ name) =>
    dataset.columns.some((each) => each.name === name && each.kind === "text");

  /** @param {string} name */
  function classCell(name) {
    const column = dataset.columns.find((each) => each.name === name);
    if (column?.kind === "text" || column?.states) return "Yes";
    const declare = (/** @type {boolean} */ isOn) => {
      const others = Object.entries(spec.classes ?? {}).filter(([other]) => other !== name);
      spec.classes = Object.fromEntries(isOn ? [...others, [name, []]] : others);
      draw();
    };
    const isOn = own(spec.classes, name) !== undefined;
    const names = {
      "aria-label": `Classes of ${name}`,
      placeholder: "Names for 0, 1, …",
      size: 14,
    };
    return row(
      checkbox(isOn, declare, { "aria-label": `${name} holds classes` }),
      isOn && words(spec.classes, name, names),
    );
  }

  function draw() {
    const outputs = outputsOf(spec).slice(0, MOST_SHOWN);
    const pairs = outputs.map((name) => [name, own(spec.specifications, name) ?? {}]);
    spec.specifications = { ...spec.specifications, ...Object.fromEntries(pairs) };
    const given = spec.series?.bias_limits;
    const blank = Object.fromEntries(outputs.map((name) => [name, null]));
    const limits = spec.series && (spec.series.bias_limits = Object.assign(blank, given));
    /** @param {string} name */
    const biasCell = (name) =>
      limits &&
      !holdsWords(name) &&
      amount(limits, name, { "aria-label": `${LABELS.bias_limits} of ${name}`, min: 0 });
    const rows = outputs.map((name) => [
      prose(name),
      ...(holdsWords(name)
        ? ["", ""]
        : [
            amount(spec.specifications[name], "lower", { "aria-label": `Lower limit of ${name}` }),
            amount(spec.specifications[name], "upper", { "aria-label": `Upper limit of ${name}` }),
          ]),
      ...(limits ? [biasCell(name)] : []),
      classCell(name),
    ]);
    const none = "No column is predicted, so the model will only monitor.";
    const bias = limits ? [LABELS.bias_limits] : [];
    redraw(
      list,
      table(["Result", "Lower limit", "Upper limit", ...bias, "Classes"], rows, none),
      spec.series &&
        rows.length > 0 && [
          hint("A bias limit is the most by which results may correct a prediction."),
          field(LABELS.bias_follows_alarm, tick(spec.series, "bias_follows_alarm")),
        ],
    );
  }
  const why = hint("With a limit, a result that is heading past it raises an alarm.");
  return { view: panel(`4. ${LABELS.specifications}`, why, list), draw };
}
