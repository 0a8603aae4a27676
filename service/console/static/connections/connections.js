// The connections to brokers, servers and webhooks.

import { ALL, get, post, put, remove } from "../base/api.js";
import {
  actions,
  button,
  deleteButton,
  field,
  form,
  submit,
  text,
  tick,
} from "../base/controls.js";
import {
  alarming,
  facts,
  go,
  h,
  link,
  notes,
  paragraph,
  prose,
  row,
  show,
  stack,
  strong,
  table,
  title,
} from "../base/dom.js";
import { count } from "../base/format.js";
import { when } from "../base/time.js";
import { keepUpdating, patch } from "../base/updating.js";
import { plain } from "../base/wording.js";
import { SLUG } from "../setup/train.js";
import { browse } from "./browser.js";
import { mqttFields, opcUaFields, PROTOCOLS, webhookFields } from "./protocols.js";

/** @typedef {Api["ConnectionSettings"]} Settings */

const STATES = {
  disabled: "Switched off",
  waiting: "Waiting for a server",
  starting: "Starting",
  up: "Up",
};

/** @param {Settings} _ */
const kindOf = ({ mqtt, opcua }) => PROTOCOLS[mqtt ? "mqtt" : opcua ? "opcua" : "webhook"];

export async function connectionsPage() {
  const list = h("section");
  async function update() {
    const rows = (await get("/v1/connections", ALL)).items.map((each) => [
      link(each.name, "/connections/{name}", { name: each.name }),
      kindOf(each),
      each.state === "down" ? alarming("▲ Down") : STATES[each.state],
      when(each.since),
      count(each.received),
      count(each.sent),
      prose([each.error ?? [], each.warnings].flat().map(plain).join(" ")),
    ]);
    patch(
      list,
      table(["Name", "To", "State", "Since", "Received", "Sent", ""], rows, "There are none yet."),
    );
  }
  const links = Object.entries(PROTOCOLS).map(([protocol, name]) =>
    link(`New ${name.replace("Web", "web")}`, "/new-connection", { protocol }, "button"),
  );
  return [title("Connections"), await keepUpdating(update), actions(links), list];
}

/** @param {Query} _ @returns {Settings} */
function blank({ protocol, stream }) {
  const [is_enabled, url] = [true, ""];
  if (protocol === "mqtt")
    return { is_enabled, mqtt: { url, subscriptions: stream ? [{ stream, topics: [] }] : [] } };
  if (protocol !== "opcua") return { is_enabled, webhook: { signing_secret: "" } };
  const subscriptions = stream ? [{ stream, nodes: [] }] : [];
  return {
    is_enabled,
    opcua: { url, subscriptions, security: "Basic256Sha256", sampling_seconds: 1 },
  };
}

/** @param {Api["ConnectionTest"]} _ @param {(fingerprint: string) => unknown} trust */
const verdict = ({ is_ok, error, warnings, server_certificate: offered }, trust) => [
  h(
    "p",
    { role: "status" },
    is_ok ? "It works." : strong(`It does not work. ${plain(error ?? "")}`),
  ),
  notes(warnings.map(plain)),
  offered && [
    paragraph(
      "The server offers this certificate. Compare it with the one that the server itself shows.",
    ),
    facts([
      ["Subject", offered.subject],
      ["Fingerprint", offered.fingerprint],
      ["Valid until", when(offered.valid_until)],
    ]),
    row(button("Trust it", () => trust(offered.fingerprint))),
  ],
];

/** @param {string | null} name of none, for a new one @param {Query} query */
export async function connectionPage(name, query) {
  const { mqtt, opcua, webhook, is_enabled } = name
    ? await get("/v1/connections/{connection}", { connection: name })
    : blank(query);
  const settings = { mqtt, opcua, webhook, is_enabled };
  const streams = (await get("/v1/streams", ALL)).items.map((each) => each.name);
  const names = { connection: name ?? query.stream ?? "" };
  const [fields, outcome] = [stack(), stack()];

  const draw = () =>
    show(
      fields,
      mqtt && mqttFields(mqtt, streams),
      opcua &&
        opcUaFields(opcua, streams, (each, again) =>
          button("Browse", () => browse(opcua, each).then(again)),
        ),
      webhook && webhookFields(webhook),
    );
  const trust = (/** @type {string} */ server_fingerprint) => {
    Object.assign(opcua ?? {}, { server_fingerprint });
    draw();
    show(outcome);
  };
  async function test() {
    // A server must be trusted before its nodes can be browsed for.
    const tried = opcua && {
      ...opcua,
      subscriptions: opcua.subscriptions?.filter(({ nodes }) => nodes.length),
    };
    show(
      outcome,
      verdict(await post("/v1/connections/test", {}, { ...settings, opcua: tried }), trust),
    );
  }
  async function save() {
    const others = name ? [] : (await get("/v1/connections", ALL)).items;
    if (others.some((each) => each.name === names.connection))
      throw new Error(`There is a connection named ${names.connection} already.`);
    await put("/v1/connections/{connection}", names, settings);
    go("/connections");
  }
  const discard = () =>
    remove("/v1/connections/{connection}", names).then(() => go("/connections"));

  draw();
  const content = form(
    save,
    row(
      !name && field("Name", text(names, "connection", SLUG)),
      field("Switched on", tick(settings, "is_enabled")),
    ),
    fields,
    row(
      submit("Save"),
      button("Test", test),
      name && deleteButton(name, discard, "What it has not yet delivered is not delivered."),
    ),
    outcome,
  );
  return [
    title(name ? `${name}: ${kindOf(settings)}` : `A new connection: ${kindOf(settings)}`),
    h("section", {}, content),
  ];
}
