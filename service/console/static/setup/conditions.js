// Conditions on a column: when the plant runs, and which rows to train on.

import { amount, choice, field, listEditor, moment, select, words } from "../base/controls.js";
import { listing, number } from "../base/format.js";
import { exactly } from "../base/time.js";

/** @typedef {Api["Condition"]} Condition */

/** @param {Condition} _ */
export function conditionText({ column, values, minimum, maximum, start, end }) {
  const [from, to] = [
    start ? exactly(start).slice(0, 19) : minimum != null && number(minimum, 8),
    end ? exactly(end).slice(0, 19) : maximum != null && number(maximum, 8),
  ];
  const parts = [values && `= ${listing(values)}`, from && `from ${from}`, to && `up to ${to}`];
  return [column, ...parts].filter(Boolean).join(" ");
}

/**
 * @param {Condition[]} conditions changed in place
 * @param {Api["DatasetColumn"][]} columns
 * @param {string} noun
 * @param {[string, string]} senses what is said of a plain condition, and of one that excludes
 * @param {boolean} exclude for a new one
 */
export function conditionEditor(conditions, columns, noun, senses, exclude) {
  const names = columns.map(({ name }) => name);
  /** @type {(condition: Condition, again: () => void) => Content} */
  function fields(condition, again) {
    const kind = columns.find(({ name }) => name === condition.column)?.kind;
    const after = () => {
      Object.assign(condition, {
        values: null,
        minimum: null,
        maximum: null,
        start: null,
        end: null,
      });
      again();
    };
    const sense = (/** @type {string} */ chosen) => (condition.exclude = chosen === senses[1]);
    return [
      field("Rows", select(senses, senses[Number(condition.exclude)], sense)),
      field("Column", choice(condition, "column", names, { after })),
      kind !== "time" && field("Is one of", words(condition, "values", { placeholder: "A; B" })),
      kind === "number" && [
        field("At least", amount(condition, "minimum")),
        field("At most", amount(condition, "maximum")),
      ],
      kind === "time" && [
        field("From", moment(condition, "start", { step: 1 })),
        field("To", moment(condition, "end", { step: 1 })),
      ],
    ];
  }
  return listEditor(conditions, fields, noun, () => ({ column: names[0], exclude }));
}
