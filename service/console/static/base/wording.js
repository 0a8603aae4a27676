// What the API's fields are called on the page. Forms and messages both take their words from here.

import { own } from "./format.js";

export const LABELS = {
  // Reading a file
  angle_columns: "Columns of angles",
  asset_columns: "Columns of assets",
  data_row: "First row of data",
  date_order: "Order in dates",
  decimal: "Decimal mark",
  encoding: "Encoding",
  header_row: "Row of names",
  id_column: "Id column",
  interval_seconds: "Interval (s)",
  max_gap_seconds: "Longest gap to bridge (s)",
  number_columns: "Columns of numbers",
  quality_column: "Quality column",
  quality_scheme: "Quality codes",
  good_qualities: "Good qualities",
  result_columns: "Columns of lab results",
  rule: "Resampling",
  sentinels: "Numbers that mean missing",
  separator: "Separator",
  shape: "Shape",
  sheet: "Sheet",
  tag_column: "Tag column",
  text_columns: "Columns of text",
  time_column: "Time column",
  time_columns: "Columns of times",
  timezone: "Time zone",
  transposed: "A column is a sample",
  value_column: "Value column",
  // Joining
  aggregates: "Aggregates",
  repeated: "If a key is repeated",
  // Setting up
  batches: "Batches",
  bias_follows_alarm: "Keep correcting during a residual alarm",
  bias_limits: "Bias limit",
  calculated: "Calculated tags",
  components: "Components",
  confidence: "False alarms (%)",
  exclude_rows: "Rows left out",
  grade_column: "Grade column",
  idle_ids: "Ids that mean no batch",
  maturity_column: "Progress column",
  max_delay_steps: "Longest delay (steps)",
  modes: "Operating modes",
  nonlinear: "Allow curvature",
  parts: "Parts to a phase",
  phase_column: "Phase column",
  phases: "Phases",
  ranges: "Ranges",
  running: "The plant runs when",
  select: "Conditions",
  series: "A process in time",
  set_aside: "Set aside shutdowns and upsets",
  specifications: "Specification limits",
  throughput_column: "Throughput column",
  // Kept from an earlier version
  column_sentinels: "Numbers that mean missing, by column",
  cross_validation: "Cross-validation",
  edges: "Links between blocks",
  gaps: "Fit around gaps by",
  limits: "Alarm limits",
  max_components: "Most components tried",
  max_iterations: "Most iterations",
  monitor_components: "Components of the monitor",
  network: "Network method",
  per_response: "A fit for each output",
  randomization: "Randomization test",
  scale_factors: "Scale factors",
  scaling: "Scaling",
  tolerance: "Tolerance",
  // Streams
  is_bias_frozen: "Freeze the bias update",
  name_template: "Name template",
  off_delay_steps: "Steps that end an alarm",
  on_delay_steps: "Steps that raise an alarm",
  result_delay_steps: "Results come after (steps)",
  revision_days: "Late data revises it for (days)",
  silence_seconds: "Silence that alarms (s)",
  tags: "Tags",
  // Connections
  ca_certificate: "Certificate authority (PEM)",
  certificate_secret: "Secret with the client's certificate",
  client_id: "Client id",
  password_secret: "Secret with the password",
  sampling_seconds: "Sampling (s)",
  server_fingerprint: "Server's fingerprint",
  signing_secret: "Secret to sign with",
  url: "Address",
  url_secret: "Secret with the address",
  username: "User",
  write_back: "Write back",
};

/** @type {Choice[]} */
export const QUALITY_SCHEMES = [
  ["", "None"],
  ["opc_da", "OPC DA"],
  ["opc_ua", "OPC UA"],
  ["proficy", "Proficy"],
  ["wincc", "WinCC"],
  ["wonderware", "Wonderware"],
  ["ip21", "IP.21"],
  ["ignore", "Ignore them"],
];
/** @type {Choice[]} */
export const DECIMAL_MARKS = [
  [".", "Point"],
  [",", "Comma"],
];
/** @type {Choice[]} */
export const DATE_ORDERS = [
  ["dmy", "Day first"],
  ["mdy", "Month first"],
  ["ymd", "Year first"],
];

const quoted = (/** @type {string} */ name) =>
  `“${own(LABELS, name) ?? name[0].toUpperCase() + name.slice(1).replaceAll("_", " ")}”`;

/** @type {[RegExp | string, string][]} */
const PHRASES = [
  [/`payload\.(\w+)`/g, "“Path to the $1”"],
  ["`payload`", "“How messages are written”"],
  ['add `"series": {}` to the spec', `choose ${quoted("series")}`],
  ["`set_aside` lists them", "They are listed under “Periods set aside”"],
  ['train with "set_aside": false', `untick ${quoted("set_aside")}`],
  ['"set_aside": false keeps them', `untick ${quoted("set_aside")} to keep them`],
  ["List should have at least 1 item after validation, not 0", "Give at least one"],
  [/put (them|the rows|its rows) in `exclude_rows`/g, "leave $1 out"],
  ["leave them out with `select`", "leave them out"],
  ["Leave `modes` out", `Leave ${quoted("modes")} empty`],
  ["than `confidence` says", "than were asked for"],
  ['"role": "output"', "the role “Predicted”"],
  ['"trajectory": true', "the role “Trajectory”"],
];

/** Puts an API message in the page's words. @param {string} message */
export function plain(message) {
  for (const [phrase, words] of PHRASES) message = message.replaceAll(phrase, words);
  // A fault in a request starts with its field's path, such as spec.blocks[0].stage.
  const path = /(?<=^|\. )(?:[a-z_]+(?:\[\d+\])*\.)*([a-z_]+)(?:\[\d+\])*(?=: )/g;
  return message
    .replace(path, (_, name) => quoted(name))
    .replace(/`([a-z_]+)`/g, (_, name) => quoted(name));
}
