// The fields of each kind of connection. They write straight into its settings.

import {
  amount,
  checkbox,
  choice,
  field,
  lines,
  listEditor,
  text,
  tick,
  words,
} from "../base/controls.js";
import { folded, hint, redraw, row, stack } from "../base/dom.js";
import { LABELS } from "../base/wording.js";
import { KINDS } from "../live/actions.js";

/** @typedef {Api["MqttSettings"] | Api["OpcUaSettings"]} WithLogin */

export const PROTOCOLS = {
  mqtt: "MQTT broker",
  opcua: "OPC UA server",
  webhook: "Webhook for alarms",
};
const SECURITIES = ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "none"];
const WRITTEN = {
  prediction: "Prediction",
  lower: "Lower bound",
  upper: "Upper bound",
  class: "Number of the likeliest class",
  probability: "Probability of that class",
  is_valid: "Is valid",
  alarm: "Alarm",
  heartbeat: "Heartbeat",
};
const SECRETS =
  "Give a secret's name, not the secret: the server reads it from its environment or from a file.";

/** @type {<T extends object>(of: T, key: keyof T & keyof typeof LABELS, attributes?: Attributes) => HTMLElement} */
const named = (of, key, attributes) => field(LABELS[key], text(of, key, attributes));

/** @param {WithLogin} settings @param {string} example */
const login = (settings, example) => [
  row(
    named(settings, "url", { required: true, placeholder: example, class: "wide" }),
    named(settings, "username"),
    named(settings, "password_secret"),
  ),
  hint(SECRETS),
];

/** @param {Api["MqttPublishing"] | Api["WebhookSettings"]} recipient */
function told(recipient) {
  const kinds = /** @type {Api["Alarm"]["kind"][]} */ (Object.keys(KINDS));
  const boxes = kinds.map((kind) => {
    const change = (/** @type {boolean} */ isOn) => {
      const kept = kinds.filter((each) =>
        each === kind ? isOn : (recipient.kinds ?? kinds).includes(each),
      );
      recipient.kinds = kept.length === kinds.length ? null : kept;
    };
    return field(KINDS[kind], checkbox((recipient.kinds ?? kinds).includes(kind), change));
  });
  return row(field("Of the streams", words(recipient, "streams", { placeholder: "All" })), boxes);
}

/** @param {Api["MqttSettings"]} settings @param {string[]} streams */
export function mqttFields(settings, streams) {
  const publishing = stack();
  /** @param {boolean} isOn */
  function publish(isOn) {
    const own = (settings.publish = isOn
      ? (settings.publish ?? { prefix: "stagewise", results: true })
      : null);
    redraw(
      publishing,
      own && [
        row(
          field("Under the topic", text(own, "prefix")),
          field("Every result too", tick(own, "results")),
        ),
        told(own),
      ],
    );
  }
  publish(Boolean(settings.publish));
  /** @param {Api["MqttSubscription"]} each */
  const subscription = (each) => [
    field("Stream", choice(each, "stream", streams)),
    field(
      "Topics, one to a line",
      lines(each, "topics", { isList: true, placeholder: "plant/line1/#" }),
    ),
  ];
  return [
    login(settings, "mqtt://broker:1883"),
    listEditor((settings.subscriptions ??= []), subscription, "subscription", () => ({
      stream: streams[0],
      topics: [],
    })),
    field("Publish alarms", checkbox(settings.publish, publish)),
    publishing,
    folded(
      "Certificates and client id",
      row(
        named(settings, "client_id"),
        named(settings, "certificate_secret"),
        field(LABELS.ca_certificate, lines(settings, "ca_certificate")),
      ),
    ),
  ];
}

/**
 * @param {Api["OpcUaSettings"]} settings
 * @param {string[]} streams
 * @param {(each: Api["OpcUaSubscription"], again: () => void) => Content} browser
 */
export function opcUaFields(settings, streams, browser) {
  /** @type {(each: Api["OpcUaSubscription"], again: () => void) => Content} */
  const subscription = (each, again) => [
    field("Stream", choice(each, "stream", streams)),
    field(
      "Nodes, one to a line",
      lines(each, "nodes", { isList: true, placeholder: "ns=2;s=Line1.Flow" }),
    ),
    browser(each, again),
  ];
  /** @param {Api["WriteBack"]} each */
  const written = (each) => [
    field("Node", text(each, "node", { required: true })),
    field("Stream", choice(each, "stream", streams)),
    field("Value", choice(each, "value", Object.entries(WRITTEN))),
    field("Of the result", text(each, "column")),
  ];
  /** @type {() => Api["WriteBack"]} */
  const blank = () => ({ node: "", stream: streams[0], value: "prediction" });
  return [
    login(settings, "opc.tcp://server:4840"),
    row(
      field("Security", choice(settings, "security", SECURITIES)),
      named(settings, "certificate_secret"),
      named(settings, "server_fingerprint", { class: "wide" }),
      field(
        LABELS.sampling_seconds,
        amount(settings, "sampling_seconds", { min: 0, required: true }),
      ),
    ),
    listEditor((settings.subscriptions ??= []), subscription, "subscription", () => ({
      stream: streams[0],
      nodes: [],
    })),
    listEditor((settings.write_back ??= []), written, "node to write back to", blank),
  ];
}

/** @param {Api["WebhookSettings"]} settings */
export const webhookFields = (settings) => [
  row(
    named(settings, "url", { placeholder: "https://", class: "wide" }),
    named(settings, "url_secret"),
    named(settings, "signing_secret", { required: true }),
  ),
  hint(SECRETS),
  told(settings),
  folded("Certificates", field(LABELS.ca_certificate, lines(settings, "ca_certificate"))),
];
