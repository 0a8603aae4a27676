// Moving a model's production alias, if nobody else has moved it since the page was drawn.

import { post, put, remove } from "../base/api.js";
import { ask, button, field, text } from "../base/controls.js";
import { alarming, go, hint, link, notes, refresh } from "../base/dom.js";
import { plain } from "../base/wording.js";
import { inProduction } from "./heading.js";

/**
 * A dry run comes first, so that its warnings are seen before the alias moves.
 * @param {string} question
 * @param {string} verb
 * @param {(request: {reason?: string | null, dry_run?: boolean}) => Promise<Api["AliasMove"]>} move
 * @param {() => void} after
 */
async function askWhy(question, verb, move, after) {
  const { warnings = [] } = await move({ dry_run: true });
  const typed = { reason: null };
  const why = field("Reason, for the record", text(typed, "reason", { class: "wide" }));
  return ask(
    question,
    verb,
    () => move(typed).then(after),
    notes(warnings.map(({ message }) => alarming(plain(message)))),
    why,
  );
}

/** @param {{model: string, version: number}} _ @param {Api["VersionOutline"][]} versions */
export function promoteButton({ model: name, version }, versions) {
  const expected_version = inProduction(versions)?.version ?? 0;
  const promote = () =>
    askWhy(
      `Put version ${version} into production?`,
      "Put into production",
      (request) =>
        put(
          "/v1/models/{name}/aliases/{alias}",
          { name, alias: "production" },
          { version, expected_version, ...request },
        ),
      () => {
        go("/models/{name}", { name });
        refresh();
      },
    );
  return version !== expected_version && button(`Promote version ${version}`, promote);
}

/**
 * A comparison with the version in production comes first.
 * @type {(...given: Parameters<typeof promoteButton>) => Content}
 */
export function promotionButtons(candidate, versions) {
  const [{ model: name, version }, beside] = [candidate, inProduction(versions)?.version];
  return [
    beside &&
      beside !== version &&
      link(
        `Compare with version ${beside}`,
        "/models/{name}/replay",
        { name, version, beside },
        "button",
      ),
    promoteButton(candidate, versions),
  ];
}

/** @param {Api["VersionOutline"]} _ the version in production */
export const rollBackButton = ({ model: name, version }) =>
  button("Roll back", () =>
    askWhy(
      "Undo the latest promotion?",
      "Undo it",
      (request) =>
        post(
          "/v1/models/{name}/aliases/{alias}/rollback",
          { name, alias: "production" },
          { expected_version: version, ...request },
        ),
      refresh,
    ),
  );

/** @param {string} name */
export function withdrawButton(name) {
  const withdraw = () =>
    remove("/v1/models/{name}/aliases/{alias}", { name, alias: "production" }).then(refresh);
  const warning =
    "Its streams stop and callers that name no version are refused, until a promotion.";
  return button("Take out of production", () =>
    ask(`Take ${name} out of production?`, "Take it out", withdraw, hint(warning)),
  );
}
