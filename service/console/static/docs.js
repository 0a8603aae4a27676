/**
 * Behind a proxy, a trial call needs this page's prefix, and must show that the page is our own.
 * @param {{loadSpec?: boolean, url: string, headers: Record<string, string>}} request
 */
function requestInterceptor(request) {
  if (request.loadSpec) return request;
  const { pathname, search } = new URL(request.url, location.href);
  request.url = new URL(`.${pathname}${search}`, location.href).href;
  request.headers["X-Stagewise-Console"] = "1";
  return request;
}

// Without a validator, since that would be a call to the internet.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#api", validatorUrl: null, requestInterceptor });
