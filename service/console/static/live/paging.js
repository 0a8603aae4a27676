// Moving through a long list that has its newest items first.

import { button } from "../base/controls.js";
import { hint, row } from "../base/dom.js";
import { count } from "../base/format.js";

export const PAGE = 50;

/**
 * @param {{items: unknown[], total: number}} _
 * @param {number} offset
 * @param {(offset: number) => unknown} move
 */
export const pager = ({ items, total }, offset, move) =>
  (offset > 0 || total > PAGE) &&
  row(
    hint(`${count(offset + 1)} to ${count(offset + items.length)} of ${count(total)}`),
    offset > 0 && button("← Newer", () => move(Math.max(offset - PAGE, 0))),
    offset + PAGE < total && button("Older →", () => move(offset + PAGE)),
  );
