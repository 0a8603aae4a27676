"""Answers that need no waiting, and so no task and no ASGI messages. Those cost more than scoring.

Requests that arrive in the same turn of the event loop go through each step together. Arrays then
serve them all at once, and each step's code is still in the processor's caches for the next one.

Only a success is answered here. Any other request is left to its route, as if never seen.
"""

import re
from asyncio import AbstractEventLoop
from collections.abc import Callable, Iterable
from functools import lru_cache
from time import perf_counter
from typing import NamedTuple

from service.web.context import Context
from service.web.gate import Headers
from service.web.observer import Observer
from service.web.routing import DirectRoute, Route

_PLAIN_PATH = re.compile(rb"[\w./-]{1,200}")  # with nothing to decode


Answer = tuple[str, bytes]  # the request's id, and JSON
Reply = Callable[[Answer | None], None]  # None leaves the request to its route
Call = tuple[Headers, bytes]


class Address(NamedTuple):
    route: DirectRoute
    path: str
    parameters: tuple[str, ...]


class FastPath:
    def __init__(self, context: Context, routes: Iterable[Route], observer: Observer) -> None:
        self._context, self._observer = context, observer
        self._routes = [r for r in routes if isinstance(r, DirectRoute) and r.instant_endpoint]
        self.address_of = lru_cache(maxsize=256)(self._address_of)
        self._waiting: dict[str, dict[Reply, Call]] = {}  # by path

    def _address_of(self, url: bytes) -> Address | None:
        """Finds the route for a POST to this URL."""
        for route in self._routes if _PLAIN_PATH.fullmatch(url) else ():
            if found := route.path_regex.match(url.decode()):
                return Address(route, found[0], found.groups())
        return None

    def offer(self, loop: AbstractEventLoop, address: Address, call: Call, reply: Reply) -> None:
        """Replies once the loop has read all that is ready, unless the offer is withdrawn."""
        if address.path not in self._waiting:
            self._waiting[address.path] = {}
            loop.call_soon(self._reply_to_all, address, loop)
        self._waiting[address.path][reply] = call

    def withdraw(self, address: Address, reply: Reply) -> None:
        self._waiting.get(address.path, {}).pop(reply, None)

    def _reply_to_all(self, address: Address, loop: AbstractEventLoop | None = None) -> None:
        """Where several wait, more are likely to have come meanwhile. `loop` reads those first."""
        if loop and len(self._waiting[address.path]) > 1:
            loop.call_soon(self._reply_to_all, address)
            return
        calls = self._waiting.pop(address.path)
        for reply, answer in zip(calls, self.answers(address, [*calls.values()]), strict=True):
            reply(answer)

    def answers(self, address: Address, calls: list[Call]) -> list[Answer | None]:
        started, (route, path, parameters) = perf_counter(), address
        context, observer = self._context, self._observer
        try:
            callers = [route.admit_instantly(context, headers) for headers, _ in calls]
            contents = route.answer_instantly(context, parameters, [body for _, body in calls])
        except Exception:  # the route will meet it again, and report it
            return [self.answers(address, [c])[0] if len(calls) > 1 else None for c in calls]
        seconds = perf_counter() - started
        found: list[Answer | None] = []
        for (headers, _), caller, content in zip(calls, callers, contents, strict=True):
            if content is None:
                found.append(None)
                continue
            chosen_id = observer.id_for(headers)
            scope = {"route": route, "method": "POST", "path": path, "caller": caller}
            observer.record(scope, chosen_id, 200, seconds)
            found.append((chosen_id, content))
        return found
