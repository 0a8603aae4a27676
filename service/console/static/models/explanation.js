// A prediction, split into what each tag and the bias update gave.

import { get, Refusal } from "../base/api.js";
import { worded } from "../base/classes.js";
import { columns, hint, panel, paragraph, stack, strong } from "../base/dom.js";
import { count, number } from "../base/format.js";
import { when } from "../base/time.js";
import { plain } from "../base/wording.js";
import { bars } from "../charts/bars.js";

const HEADING = "What is behind the prediction";
const [MOST_TAGS, MOST_OUTPUTS] = [10, 8];

/** @param {{value: number}[]} items */
const sum = (items) => items.reduce((total, { value }) => total + value, 0);
/** @param {number} value */
const signed = (value) => (value > 0 ? "+" : "") + number(value, 3);

/** @param {Spec} spec @param {string} output @param {Api["Explanation"]} _ */
function parts(spec, output, { baseline, tags, bias_update }) {
  const all = Object.entries(tags)
    .map(([name, value]) => ({ name: worded(spec, name, false), value }))
    .sort((a, b) => Math.abs(b.value) - Math.abs(a.value));
  const [items, rest] = [all.slice(0, MOST_TAGS), all.slice(MOST_TAGS)];
  if (rest.length) items.push({ name: count(rest.length, "other tag"), value: sum(rest) });
  if (spec.series && Math.abs(bias_update) > 1e-9 * Math.abs(baseline))
    items.push({ name: "Bias update, from results", value: bias_update });
  const name = worded(spec, output);
  const noted = items.map((item) => ({ ...item, note: signed(item.value) }));
  return stack(
    paragraph(
      strong(name),
      ` is predicted at ${number(baseline + sum(items), 5)}, against ${number(baseline, 5)} with every tag at its usual level.`,
    ),
    items.length > 0 && bars(`Added to ${name}`, noted),
  );
}

/** @param {Version} _ @param {Pick<Api["Result"], "explanations">} result @param {string} [which] */
export function explanationPanel({ spec }, { explanations = {} }, which) {
  const outputs = Object.entries(explanations);
  if (!outputs.length) return null;
  return panel(
    HEADING,
    hint(
      which && [which, " "],
      "Tags that move together share their effect, so a bar is no proof of a cause.",
      Object.keys(spec.classes).length > 0 &&
        " A class is explained by its score, about 0 to 1, from which its probability is worked out.",
      outputs.length > MOST_OUTPUTS && ` These are the first ${MOST_OUTPUTS} results.`,
    ),
    columns(outputs.slice(0, MOST_OUTPUTS).map(([name, each]) => parts(spec, name, each))),
  );
}

/** The rest of a page stays useful where the service cannot explain. @param {unknown} error */
function refused(error) {
  if (!(error instanceof Refusal && [404, 422].includes(error.status))) throw error;
  return panel(HEADING, hint(plain(error.message)));
}

/**
 * @param {Version} version
 * @param {string} stream
 * @param {string} [time] by default the latest
 * @param {boolean} [revised]
 */
export const stepExplanation = async (version, stream, time, revised) =>
  !version.spec.batches &&
  get("/v1/streams/{stream}/explanation", { stream, time, revised }).then(
    (step) =>
      explanationPanel(version, step, `The step of ${when(step.time)}.`) ??
      (!time && panel(HEADING, hint("The latest step has no prediction."))),
    refused,
  );

/** @param {Version} version @param {string} unit_id @param {number} stage */
export function unitExplanation(version, unit_id, stage) {
  const names = { name: version.model, unit_id, include: "explanations" };
  return get("/v1/models/{name}/units/{unit_id}", names).then(({ stages }) => {
    const result = stages.find((each) => each.stage === stage);
    return result && explanationPanel(version, result, `At stage ${stage}.`);
  }, refused);
}
