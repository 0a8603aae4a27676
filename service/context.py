"""The collaborators of one web worker, which `create_app` is handed."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated

import anyio
from fastapi import Depends, Request

from service.auth.keys import Keyring
from service.children import Child, Outcome
from service.database import Database
from service.errors import UnavailableError
from service.metrics import Metrics
from service.registry.catalog import Catalog
from service.settings import Settings

_CHILDREN_AT_ONCE = 2


class Context:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings)
        self.metrics = Metrics()
        self.keyring = Keyring(self.database, settings)
        self.catalog = Catalog(self.database, settings.model_cache_size, self.metrics)
        self.is_stopping = False
        self._revision: int | None = None
        self._refreshing = threading.Lock()
        self._children = anyio.CapacityLimiter(_CHILDREN_AT_ONCE)
        self._catching_up = anyio.CapacityLimiter(1)

    def refresh(self) -> None:
        """Bring keys and aliases up to date with the database."""
        with self._refreshing:
            if (revision := self.database.revision()) != self._revision:
                self.keyring.reload()
                self.catalog.reload()
                self._revision = revision

    def try_refresh(self) -> None:
        """After a write, which stands even if the database has gone away since."""
        with suppress(UnavailableError):
            self.refresh()

    async def catch_up(self) -> None:
        """For a key that another worker may have made a moment ago."""
        await anyio.to_thread.run_sync(self.try_refresh, limiter=self._catching_up)

    async def in_child(self, work: Callable[[], Outcome]) -> Outcome:
        def supervise() -> Outcome:
            with Child(work, self.settings) as child:
                while not child.wait(0.5):
                    if self.is_stopping:
                        raise UnavailableError("stopping", "The server is shutting down.")
                return child.outcome

        return await anyio.to_thread.run_sync(supervise, limiter=self._children)


async def _context(request: Request) -> Context:
    context: Context = request.app.state.context
    return context


async def _caller(request: Request) -> str:
    return str(request.scope["caller"])


Current = Annotated[Context, Depends(_context)]
Caller = Annotated[str, Depends(_caller)]
