// A version's operating modes, and their names.

import { amend } from "../base/api.js";
import { actions, ask, button, field, text } from "../base/controls.js";
import { aside, hint, panel, prose, refresh, table } from "../base/dom.js";
import { count, labelled, number, percent } from "../base/format.js";

/** @param {Version} version @param {Api["ModeSummary"]} mode */
const marks = ({ spec }, { marked_by }) =>
  marked_by.map(({ column, level, overall_level }) =>
    prose(
      `${labelled(spec, column)} at ${number(level)} `,
      aside(level > overall_level ? "(high)" : "(low)"),
    ),
  );

/** @param {Version} version @param {Api["ModeSummary"][]} modes */
function rename({ model: name, version }, modes) {
  const typed = modes.map((mode) => ({ name: mode.name }));
  const save = async () => {
    const mode_names = typed.map((each) => each.name);
    await amend("/v1/models/{name}/versions/{version}", { name, version }, { mode_names });
    refresh();
  };
  const fields = modes.map(({ marked_by }, at) =>
    field(
      marked_by.map(({ column, level }) => `${column} ${number(level)}`).join(", "),
      text(typed[at], "name", { required: true, maxlength: 100 }),
    ),
  );
  return ask("Name the modes", "Save", save, fields);
}

/** @param {Version} version */
export function modesPanel(version) {
  const { modes, rows: total } = version.summary;
  if (!modes) return null;
  const rows = modes.map((mode) => [
    prose(mode.name),
    percent(mode.rows / total),
    count(mode.visits),
    `${count(mode.first_row)} to ${count(mode.last_row)}`,
    marks(version, mode),
  ]);
  return panel(
    "Operating modes",
    hint("Each has its own normal, limits and diagnosis. A change between them raises no alarm."),
    table(["Mode", "Of the history", "Visits", "Within rows", "Marked by"], rows),
    actions(button("Name them", () => rename(version, modes))),
  );
}
