"""Around every request: its id, its log line and its metrics."""

import logging
import re
import secrets
from itertools import count
from time import perf_counter

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.runtime.logs import log, request_id
from service.runtime.metrics import Metrics
from service.web.problems import problem_for

_USABLE_ID = re.compile(rb"[\w.:-]{1,100}")


class Observer:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app, self._metrics = app, metrics
        self._prefix, self._numbers = secrets.token_hex(6), count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status = perf_counter(), 0
        scope["header_map"] = headers = dict(scope["headers"])
        given = headers.get(b"x-request-id", b"")
        is_usable = given and _USABLE_ID.fullmatch(given)
        chosen_id = given.decode() if is_usable else f"{self._prefix}-{next(self._numbers)}"
        request_id.set(chosen_id)

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", chosen_id.encode())]
            await send(message)

        try:
            await self._app(scope, receive, send_with_id)
        except Exception as error:
            if status:
                raise
            await problem_for(error)(scope, receive, send_with_id)
        finally:
            self._record(scope, status, perf_counter() - started)
        return None

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        route = scope.get("route")
        self._metrics.requests(getattr(route, "name", "none"), status).observe(seconds)
        is_routine = status < 400 and getattr(route, "is_routine", False)
        level = logging.DEBUG if is_routine else logging.INFO
        if log.isEnabledFor(level):
            fields = {
                "method": scope["method"],
                "path": scope["path"][:500],
                "status": status,
                "seconds": round(seconds, 6),
                "caller": scope.get("caller"),
            }
            log.log(level, "Request", fields)
