"""The context that routes are given: all that one web worker holds."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, TypeVar

import anyio
from fastapi import Depends, Request

from service.runtime.children import Child, Outcome
from service.runtime.database import Database
from service.runtime.errors import UnavailableError
from service.runtime.metrics import Metrics
from service.runtime.settings import Settings

Part = TypeVar("Part")

_CHILDREN_AT_ONCE = 2
_CATCH_UP_SECONDS = 6


class Context:
    """Features keep parts of their own in it, which are found by type: `context[Catalog]`."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings)
        self.metrics = Metrics()
        self.is_stopping = False
        self._parts: dict[type, Any] = {}
        self._reloads: list[Callable[[], None]] = []
        self._revision: int | None = None
        self._refreshing = threading.Lock()
        self._children = anyio.CapacityLimiter(_CHILDREN_AT_ONCE)
        self._catching_up, self._turn = anyio.CapacityLimiter(1), anyio.CapacityLimiter(1)

    def add(self, part: object, reload: Callable[[], None] | None = None) -> None:
        """`reload` is called whenever a worker has changed the database through `revising`."""
        self._parts[type(part)] = part
        if reload:
            self._reloads.append(reload)

    def __getitem__(self, kind: type[Part]) -> Part:
        part: Part = self._parts[kind]
        return part

    def refresh(self) -> None:
        """Bring what the parts hold in memory up to date with the database."""
        with self._refreshing:
            if (revision := self.database.revision()) != self._revision:
                for reload in self._reloads:
                    reload()
                self._revision = revision

    def try_refresh(self) -> None:
        """Refreshes after a write, which has succeeded even if the database is now down."""
        with suppress(UnavailableError):
            self.refresh()

    async def catch_up(self) -> None:
        """Refreshes now, to see what another worker may have stored a moment ago."""
        with anyio.move_on_after(_CATCH_UP_SECONDS):
            await anyio.to_thread.run_sync(
                self.try_refresh, limiter=self._catching_up, abandon_on_cancel=True
            )

    async def in_turn(self, work: Callable[[], Outcome]) -> Outcome:
        """For short work in Python. More threads would only take the GIL from `predict`."""
        return await anyio.to_thread.run_sync(work, limiter=self._turn)

    async def in_child(
        self, work: Callable[[], Outcome], watch: Callable[[float], None] = lambda done: None
    ) -> Outcome:
        """`watch` is called with the work's progress, and can end the work by raising."""

        def supervise() -> Outcome:
            with Child(work, self.settings) as child:
                while not child.wait(0.5):
                    if self.is_stopping:
                        raise UnavailableError("stopping", "The server is shutting down.")
                    watch(child.progress)
                return child.outcome

        return await anyio.to_thread.run_sync(supervise, limiter=self._children)


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


async def _caller(request: Request) -> str:
    return str(request.scope["caller"])


Current = Annotated[Context, Depends(_context)]
Caller = Annotated[str, Depends(_caller)]
