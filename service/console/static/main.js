// Finds the page for the address, and asks for a key where one is needed.

import { get, hasKey, Refusal, setKey } from "./base/api.js";
import { button, failure, field, form, select, submit, text } from "./base/controls.js";
import { go, hint, link, panel, refresh, row, show } from "./base/dom.js";
import { distinct } from "./base/format.js";
import { LOCAL_ZONE, setZone, zone } from "./base/time.js";
import { connectionPage, connectionsPage } from "./connections/connections.js";
import { datasetPage } from "./data/dataset.js";
import { datasetsPage } from "./data/datasets.js";
import { alarmPage } from "./live/alarm.js";
import { alarmsPage } from "./live/alarms.js";
import { causesPage } from "./live/causes.js";
import { homePage } from "./live/home.js";
import { newStreamPage, streamSettingsPage } from "./live/settings.js";
import { streamPage } from "./live/stream.js";
import { labResultsPage } from "./live/laboratory.js";
import { tagsPage } from "./live/tags.js";
import { modelPage, modelsPage } from "./models/models.js";
import { monitorPage } from "./models/monitor.js";
import { replayPage } from "./models/replay.js";
import { trainPage } from "./setup/train.js";
import { unitPage } from "./units/unit.js";
import { unitsPage } from "./units/units.js";
import { versionPage } from "./version/version.js";

/**
 * Each gets the names in its address, and then the query.
 * @type {Record<string, (...names: any[]) => Content | Promise<Content>>}
 */
const PAGES = {
  "/?": homePage,
  "/key": () => keyPage(),
  "/alarms": alarmsPage,
  "/alarms/causes": causesPage,
  "/alarms/*": alarmPage,
  "/new-stream": newStreamPage,
  "/streams/*": streamPage,
  "/streams/*/tags": tagsPage,
  "/streams/*/lab-results": labResultsPage,
  "/streams/*/settings": streamSettingsPage,
  "/connections": connectionsPage,
  "/connections/*": connectionPage,
  "/new-connection": (query) => connectionPage(null, query),
  "/datasets": datasetsPage,
  "/datasets/*": datasetPage,
  "/datasets/*/train": trainPage,
  "/models": modelsPage,
  "/models/*": modelPage,
  "/models/*/versions/*": versionPage,
  "/models/*/monitor": monitorPage,
  "/models/*/replay": replayPage,
  "/models/*/units": unitsPage,
  "/models/*/units/*": unitPage,
};

/** @param {Error} [error] */
function keyPage(error) {
  const typed = { key: "" };
  const enter = () => {
    setKey(typed.key.trim());
    return location.hash === "#/key" ? go("/") : refresh();
  };
  const secret = { type: "password", required: true, autocomplete: "off", pattern: "[ -~]+" };
  return panel(
    "This service needs an API key",
    hint("Ask its administrator for one. It is kept in this tab only, until the tab closes."),
    form(enter, row(field("API key", text(typed, "key", secret)), submit("Continue"))),
    error && failure(error),
  );
}

/** @param {boolean} needsKey */
function showPreferences(needsKey) {
  const zones = distinct(["UTC", LOCAL_ZONE]);
  const choose = (/** @type {string} */ name) => {
    setZone(name);
    refresh();
  };
  show(
    /** @type {Element} */ (document.querySelector("#preferences")),
    zones.length > 1 && field("Times in", select(zones, zone(), choose)),
    needsKey && link("Change key", "/key"),
  );
}

async function page() {
  const [path, query] = location.hash.slice(1).split("?");
  for (const tab of document.querySelectorAll("header nav a")) {
    const isHere = tab.getAttribute("href") === `#/${path.split("/")[1] ?? ""}`;
    tab.ariaCurrent = isHere ? "page" : null;
  }
  const { keys_required } = await get("/health/live");
  showPreferences(keys_required);
  if (keys_required && !hasKey()) return keyPage();
  for (const [pattern, build] of Object.entries(PAGES)) {
    const names = new RegExp(`^${pattern.replaceAll("*", "([^/]+)")}$`).exec(path)?.slice(1);
    if (names)
      return build(
        ...names.map(decodeURIComponent),
        Object.fromEntries(new URLSearchParams(query)),
      );
  }
  throw new Error("There is no such page.");
}

/** @param {Error} error */
function errorPage(error) {
  if (error instanceof Refusal && [401, 403].includes(error.status)) return keyPage(error);
  return panel(
    "This page cannot be shown",
    failure(error),
    row(button("Try again", refresh), link("Go to the live page", "/", {}, "button")),
  );
}

const main = /** @type {HTMLElement} */ (document.querySelector("main"));
let [latest, shownPath] = [0, ""];

async function render() {
  const turn = ++latest;
  main.ariaBusy = "true";
  document.querySelector("dialog")?.close(); // it was about the last page
  const content = await page().catch(errorPage);
  if (turn !== latest) return; // the user has moved on meanwhile
  const [path] = location.hash.split("?");
  const label = path === shownPath && document.activeElement?.ariaLabel;
  show(main, content).ariaBusy = null;
  document.title = [main.querySelector("h1")?.textContent, "Stagewise"].filter(Boolean).join(" · ");
  // The focus stays on the control that redrew the page, or else starts at the new page's top.
  const same = label && document.querySelector(`[aria-label="${CSS.escape(label)}"]`);
  (same instanceof HTMLElement ? same : main).focus({ preventScroll: true });
  if (path !== shownPath) scrollTo(0, 0);
  shownPath = path;
}

addEventListener("hashchange", render);
render();
