// What all pages of a model share.

import { ALL, get } from "../base/api.js";
import { tabbed } from "../base/dom.js";

const TABS = {
  Overview: "/models/{name}",
  Monitoring: "/models/{name}/monitor",
  Replay: "/models/{name}/replay",
  Units: "/models/{name}/units",
};

/** @param {string} name @param {keyof typeof TABS} [current] @param {Content} heading */
export const modelHeading = (name, current, heading = name) =>
  tabbed(heading, TABS, { name }, current);

/** @param {Api["VersionOutline"][]} versions */
export const inProduction = (versions) =>
  versions.find(({ aliases }) => aliases?.includes("production"));

/**
 * The version that a page shows unless told otherwise, and all the others.
 * @param {string} name
 * @param {string} [wanted]
 */
export async function chosenVersion(name, wanted) {
  const { items: versions } = await get("/v1/models/{name}/versions", { name, ...ALL });
  const version = wanted ?? (inProduction(versions) ?? versions[0]).version;
  return {
    version: await get("/v1/models/{name}/versions/{version}", { name, version }),
    versions,
  };
}
