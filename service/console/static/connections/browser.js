// Picking nodes from an OPC UA server's tree.

import { post } from "../base/api.js";
import { ask, button, checkbox } from "../base/controls.js";
import { prose, redraw, row, stack, table } from "../base/dom.js";

/**
 * @param {Api["OpcUaSettings"]} settings
 * @param {Api["OpcUaSubscription"]} subscription changed in place
 */
export async function browse(settings, subscription) {
  const [view, chosen] = [stack(), new Set(subscription.nodes)];
  const opcua = { ...settings, subscriptions: [], write_back: [] };

  /** @param {Api["Node"][]} path from below the root */
  async function open(path) {
    const { items } = await post("/v1/connections/browse", {}, { opcua, node: path.at(-1)?.node });
    const rows = items.map((item) => {
      const { node, name, is_variable, value } = item;
      const choose = (/** @type {boolean} */ isOn) =>
        isOn ? chosen.add(node) : chosen.delete(node);
      return is_variable
        ? [checkbox(chosen.has(node), choose, { "aria-label": name }), prose(name), prose(value)]
        : [
            "",
            button(`${name} ›`, () => open([...path, item]), { "aria-label": `Open ${name}` }),
            "",
          ];
    });
    const above = ["Objects", ...path.map(({ name }) => name)].map((name, at) =>
      button(name, () => open(path.slice(0, at))),
    );
    redraw(view, row(above), table(["", "Name", "Value"], rows, "This node has nothing under it."));
  }

  await open([]);
  await ask("Choose the nodes to read", "Keep", () => (subscription.nodes = [...chosen]), view);
}
