// One step of a stream: what is behind it, and what was held or has been revised.

import { get } from "../base/api.js";
import { hint, panel, paragraph, prose, table } from "../base/dom.js";
import { distinct, estimate, labelled, listing, own } from "../base/format.js";
import { held, status } from "../base/status.js";
import { resultPanel } from "../models/diagnosis.js";
import { stepExplanation } from "../models/explanation.js";

/** @typedef {Api["StreamResult"]} Step */

/** @param {Step | undefined} step */
export const heldNote = (step) =>
  step?.held &&
  paragraph(
    held("Held"),
    ` No reading has come for ${listing(step.held)}. The last values stand in.`,
  );

/** @param {Spec} spec @param {Step | undefined} answered @param {Step} revised */
function revisionPanel(spec, answered, revised) {
  const heading = "What was answered at the time";
  if (!answered)
    return panel(heading, hint("Nothing. This step was made from data that came late."));
  const both = [answered, revised];
  const outputs = distinct(both.flatMap(({ predictions }) => Object.keys(predictions)));
  const predicted = outputs.map((output) => [
    prose(labelled(spec, output)),
    ...both
      .map(({ predictions }) => own(predictions, output))
      .map((each) => each && estimate(each)),
  ]);
  const rows = [
    ["Status", ...both.map((each) => status(each.status))],
    ...predicted,
    ["Held", ...both.map((each) => prose(each.held ? listing(each.held, 3) : "Nothing"))],
  ];
  return panel(heading, table(["", "At the time", "Revised"], rows));
}

/**
 * @param {Version} version
 * @param {string} stream
 * @param {{time: string, title: string}} _
 * @param {boolean} isRevised
 */
export async function stepPanels(version, stream, { time, title }, isRevised) {
  const find = async (/** @type {boolean} */ revised) => {
    const wanted = { stream, since: time, revised, limit: 1 };
    const { items } = await get("/v1/streams/{stream}/results", wanted);
    return items.find((each) => Date.parse(each.time) === Date.parse(time));
  };
  const [step, answered] = await Promise.all([find(true), isRevised ? find(false) : undefined]);
  if (!step) return panel(title, hint("What was answered for this step is no longer kept."));
  return [
    resultPanel(version, title, step, heldNote(step)),
    isRevised && revisionPanel(version.spec, answered, step),
    await stepExplanation(version, stream, time, isRevised),
  ];
}
