// The public API. Addresses are relative, so that the console works behind a proxy's prefix.

const KEY = "stagewise-key";

export const hasKey = () => sessionStorage.getItem(KEY) !== null;
export const setKey = (/** @type {string} */ key) => sessionStorage.setItem(KEY, key);

export class Refusal extends Error {
  /** @param {string} detail @param {number} status */
  constructor(detail, status) {
    super(detail);
    this.status = status;
  }
}

/**
 * Keeps each name within its own part of the path.
 * @param {string} route
 * @param {Names} names
 */
export function address(route, names = {}) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(names)) {
    if (route.includes(`{${name}}`))
      route = route.replace(`{${name}}`, encodeURIComponent(String(value)));
    else if ((value ?? "") !== "") query.set(name, String(value));
  }
  return query.size ? `${route}?${query}` : route;
}

/** @param {Method} method @param {string} route @param {Names} [names] @param {unknown} [body] */
async function send(method, route, names, body, accept = "*/*") {
  // Behind a proxy, the last of these shows that the page is our own.
  const headers = new Headers({ Accept: accept, "X-Stagewise-Console": "1" });
  if (hasKey()) headers.set("Authorization", `Bearer ${sessionStorage.getItem(KEY)}`);
  const isForm = body instanceof FormData;
  if (body && !isForm) headers.set("Content-Type", "application/json");
  const response = await fetch(`.${address(route, names)}`, {
    method: method.toUpperCase(),
    headers,
    body: isForm ? body : JSON.stringify(body),
    credentials: "omit", // or the browser would answer a 401 with a dialog of its own
  }).catch(() => {
    throw new Error("The server does not answer. Check that it is running, then try again.");
  });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({}));
  const { status } = response;
  throw new Refusal(detail ?? `The server answered with status ${status}.`, status);
}

/**
 * @template {Method} M
 * @param {M} method
 * @returns {<R extends Route<M>>(route: R, names?: Names, body?: Sent<M, R>) => Promise<Answer<M, R>>}
 */
const caller = (method) => async (route, names, body) => {
  const response = await send(method, route, names, body);
  return response.status === 204 ? null : response.json();
};

export const get = caller("get");
export const post = caller("post");
export const put = caller("put");
export const amend = caller("patch");
export const remove = caller("delete");

/** The largest page that the API gives. */
export const ALL = { limit: 1000 };

/** Ignores a 403, for optional parts of a page. @param {unknown} error */
export function unlessForbidden(error) {
  if (error instanceof Refusal && error.status === 403) return null;
  throw error;
}

/** @param {string} file @param {Route<"get">} route @param {Names} names */
export async function download(file, route, names) {
  const href = URL.createObjectURL(await (await send("get", route, names)).blob());
  Object.assign(document.createElement("a"), { href, download: file }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/**
 * Posts to a route that streams its progress, and gives up once `watch` returns false.
 * @template {Route<"post">} R
 * @param {R} route
 * @param {Names} names
 * @param {Sent<"post", R>} body
 * @param {(done: number) => boolean} watch
 * @returns {Promise<Answer<"post", R>>}
 */
export async function postWatching(route, names, body, watch) {
  const response = await send("post", route, names, body, "application/x-ndjson");
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece; (piece = (await reader?.read())?.value);) {
    const lines = (rest + piece).split("\n");
    rest = lines.pop() ?? "";
    for (const { progress, answer, error } of lines.map((line) => JSON.parse(line))) {
      if (answer) return answer;
      if (error) throw new Error(error.detail);
      if (!watch(progress)) await reader?.cancel();
    }
  }
  throw new Error("The work was stopped before it was done.");
}
