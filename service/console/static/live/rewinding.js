// Taking a stream back to a time, once the user has seen what that sets aside.

import { ALL, get, post } from "../base/api.js";
import { ask, field, moment } from "../base/controls.js";
import { hint, paragraph, refresh } from "../base/dom.js";
import { count } from "../base/format.js";
import { exactly, zone } from "../base/time.js";

/** @param {string} stream @param {string} to */
async function whatGoes(stream, to) {
  const later = { stream, since: to.replace("Z", "001Z") }; // by a microsecond
  const [steps, results] = await Promise.all([
    get("/v1/streams/{stream}/results", { ...later, revised: true, limit: 1 }),
    get("/v1/streams/{stream}/lab-results", { ...later, ...ALL }),
  ]);
  const standing = results.items.filter((each) => each.is_current && each.value !== null);
  const least = results.total > results.items.length ? "at least " : "";
  return `${count(steps.total, "step")} and ${least}${count(standing.length, "lab result")}`;
}

/** @param {Api["Stream"]} _ */
export async function rewind({ name: stream, last_step_at, interval_seconds }) {
  const [typed, found] = [/** @type {{to: string}} */ ({}), { what: "" }];
  await ask(
    `Rewind ${stream}`,
    "Continue",
    async () => (found.what = await whatGoes(stream, typed.to)),
    hint(
      "After a reading with a wrong time, go back to a time before it. ",
      last_step_at && `The last step is at ${exactly(last_step_at)}.`,
    ),
    field(`Last time to keep (${zone()})`, moment(typed, "to", { required: true, step: 1 })),
  );
  if (!found.what) return;
  await ask(
    `Rewind ${stream} to ${exactly(typed.to)} ${zone()}?`,
    "Rewind",
    () => post("/v1/streams/{stream}/rewind", { stream }, typed).then(refresh),
    paragraph(
      `This sets aside ${found.what} after that time, and all later readings.`,
      Boolean(interval_seconds) && " An earlier step goes too, if a later reading completed it.",
    ),
    hint(
      "What was answered stays on record, but the stream goes on as if they had never come. ",
      "Only sending them again undoes this.",
    ),
  );
}
