"""Calling a running server."""

import ssl
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import httpx

from service.runtime.errors import InvalidError, UnavailableError


class Client:
    def __init__(self, url: str, key: str | None, verify: bool = True) -> None:
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        # The system's certificates, since a plant's own authority is installed there.
        trust = ssl.create_default_context() if verify else False
        self._url = url
        self._http = httpx.Client(
            headers=headers, verify=trust, trust_env=False, timeout=httpx.Timeout(None, connect=10)
        )

    def send(self, method: str, *path: object, **options: Any) -> httpx.Response:
        url = "/".join([self._url.rstrip("/"), *(quote(str(step), safe="") for step in path)])
        try:
            response = self._http.request(method, url, **options)
        except (httpx.TransportError, httpx.InvalidURL) as error:
            detail = (
                f"No server answers at {self._url} ({error}). Start `stagewise serve`, "
                "or give --url."
            )
            raise UnavailableError("no_server", detail) from None
        if response.headers.get("content-type") == "application/problem+json":
            raise InvalidError(response.json()["code"], response.json()["detail"])
        if not response.is_success:
            raise InvalidError(
                "foreign_server", f"{url} answers with status {response.status_code}."
            )
        return response

    def call(self, method: str, *path: object, **options: Any) -> Any:
        return self.send(method, "v1", *path, **options).json()

    def every(self, *path: object) -> list[Any]:
        """All pages of a list."""
        items: list[Any] = []
        while page := self.call("GET", *path, params={"offset": len(items), "limit": 1000})[
            "items"
        ]:
            items += page
        return items

    def train(
        self, model: str, request: dict[str, Any], progress: Callable[[float], object]
    ) -> Any:
        """The new version. An interrupt cancels the job."""
        job = self.call("POST", "models", model, "versions", json=request)
        try:
            while job["status"] in ("queued", "running"):
                job = self.call("GET", "jobs", job["id"], params={"wait": 0.3})
                progress(job["progress"])
        except KeyboardInterrupt:
            self.call("POST", "jobs", job["id"], "cancel")
            raise
        if job["status"] != "succeeded":
            raise InvalidError(
                job["error_code"] or "cancelled", job["error"] or "The job was cancelled."
            )
        return self.call("GET", "models", model, "versions", job["version"])
