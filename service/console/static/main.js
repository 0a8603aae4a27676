// Finds the page for the address, and asks for a key where one is needed.

import { get, hasKey, setKey } from "./api.js";
import { datasetPage, datasetsPage } from "./datasets.js";
import {
  button,
  failure,
  field,
  form,
  go,
  hint,
  input,
  link,
  panel,
  refresh,
  row,
  show,
  submit,
} from "./dom.js";
import { modelPage, modelsPage } from "./models.js";
import { monitorPage } from "./monitor.js";
import { trainPage } from "./train.js";
import { unitPage, unitsPage } from "./units.js";
import { versionPage } from "./version.js";

const PAGES = [
  [/^\/?$/, modelsPage],
  [/^\/key$/, () => keyPage()],
  [/^\/datasets$/, datasetsPage],
  [/^\/datasets\/([^/]+)$/, datasetPage],
  [/^\/datasets\/([^/]+)\/train$/, trainPage],
  [/^\/models\/([^/]+)$/, modelPage],
  [/^\/models\/([^/]+)\/versions\/(\d+)$/, versionPage],
  [/^\/models\/([^/]+)\/monitor$/, monitorPage],
  [/^\/models\/([^/]+)\/units$/, unitsPage],
  [/^\/models\/([^/]+)\/units\/([^/]+)$/, unitPage],
];

function keyPage(error) {
  const enter = (fields) => {
    setKey(fields.get("key").trim());
    location.hash === "#/key" ? go("#/") : refresh();
  };
  const control = input("key", {
    type: "password",
    required: true,
    autocomplete: "off",
    pattern: "[ -~]+",
  });
  return panel(
    "This service needs an API key",
    hint("Ask its administrator for one. It is kept in this tab only, until the tab closes."),
    form(enter, row(field("API key", control), submit("Continue"))),
    error && failure(error),
  );
}

async function page() {
  const { keys_required } = await get("health/live");
  document.querySelector("#key").hidden = !keys_required;
  if (keys_required && !hasKey()) return keyPage();
  const [address, query] = location.hash.slice(1).split("?");
  for (const [pattern, build] of PAGES) {
    const match = pattern.exec(address);
    if (match)
      return build(
        ...match.slice(1).map(decodeURIComponent),
        Object.fromEntries(new URLSearchParams(query)),
      );
  }
  throw new Error("There is no such page.");
}

function errorPage(error) {
  if (error.status === 401 || error.status === 403) return keyPage(error);
  return panel(
    "This page cannot be shown",
    failure(error),
    row(button("Try again", refresh), link("#/", "Go to the models", "button")),
  );
}

let latest = 0;
async function render() {
  const [main, turn] = [document.querySelector("main"), ++latest];
  main.setAttribute("aria-busy", "true");
  const content = await page().catch(errorPage);
  if (turn !== latest) return; // the user has moved on meanwhile
  show(main, content).removeAttribute("aria-busy");
  document.title = [main.querySelector("h1")?.textContent, "Stagewise"].filter(Boolean).join(" · ");
}

addEventListener("hashchange", render);
render();
