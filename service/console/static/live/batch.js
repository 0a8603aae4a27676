// The batch that a stream is on.

import { get } from "../base/api.js";
import { link, panel, show, stack } from "../base/dom.js";
import { batchCurves } from "../units/batch.js";

/** @param {string} name its model's */
export function currentBatch(name) {
  const view = stack();
  /** @type {{id: string, follow: (unit: Api["UnitDetail"]) => void} | undefined} */
  let shown;
  /** @param {string | null} unit_id */
  async function update(unit_id) {
    if (!unit_id) return;
    const unit = await get("/v1/models/{name}/units/{unit_id}", { name, unit_id });
    if (shown?.id === unit_id) return shown.follow(unit);
    const own = await get("/v1/models/{name}/versions/{version}", { name, version: unit.version });
    const curves = await batchCurves(own, unit);
    shown = { id: unit_id, follow: curves.follow };
    show(
      view,
      panel(
        ["Batch ", link(unit_id, "/models/{name}/units/{unit_id}", { name, unit_id })],
        curves.view,
      ),
    );
  }
  return { view, update };
}
