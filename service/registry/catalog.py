"""The aliases, and the models in use, held in memory so that scoring needs no database."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from time import monotonic

import sqlalchemy as sa
from fastapi.concurrency import run_in_threadpool

from engine import Model, ModelFileError
from engine.hosting import HostedModel
from service.registry import lookup, tables, versions
from service.registry.schemas import DEFAULT_ALIAS
from service.runtime.database import Database
from service.runtime.errors import NotFoundError
from service.runtime.logs import log

Address = tuple[str, int]


@dataclass(eq=False)
class Loaded:
    name: str
    version: int
    model: Model
    last_used: float = 0.0

    @cached_property
    def hosted(self) -> HostedModel:
        return HostedModel(self.model)


class Catalog:
    """Readers take no lock: writers replace a dict whole, and never change one in place."""

    def __init__(self, database: Database, capacity: int, gauge: Callable[[int], None]) -> None:
        """`gauge` is called with the number of loaded versions."""
        self._database, self._capacity, self._gauge = database, capacity, gauge
        self._aliases: dict[tuple[str, str], int] = {}
        self._loaded: dict[Address, Loaded] = {}
        self._loading = threading.Lock()

    async def get(self, name: str, version: int | None, alias: str | None = None) -> Loaded:
        found = self.cached(name, version, alias)
        return found or await run_in_threadpool(self.load, name, version, alias)

    def load(self, name: str, version: int | None, alias: str | None = None) -> Loaded:
        if found := self.cached(name, version, alias):
            return found
        if version is None:
            with self._database.reading() as connection:
                version = lookup.aliased_version(connection, name, alias or DEFAULT_ALIAS)
        with self._loading:
            if found := self._loaded.get((name, version)):
                return found
            model = versions.load(self._database, name, version)
            found = Loaded(name, version, model, monotonic())
            self._keep(self._most_wanted(self._capacity - 1) | {(name, version): found})
            return found

    def reload(self) -> None:
        """A promoted version is loaded before its alias moves, so that no request waits for it."""
        stored = sa.select(tables.versions.c.model, tables.versions.c.version)
        rows = self._database.rows(sa.select(tables.aliases))
        aliases = {(row.model, row.alias): row.version for row in rows}
        moved = [(key[0], v) for key, v in aliases.items() if self._aliases.get(key) != v]
        for name, version in moved[: self._capacity]:
            try:
                with suppress(NotFoundError):
                    self.load(name, version)
            except ModelFileError as error:
                log.error("Cannot load", {"model": name, "version": version, "cause": error})
        self._aliases = aliases
        with self._loading, self._database.reading() as connection:
            existing = {(row.model, row.version) for row in connection.execute(stored)}
            kept = existing.intersection(self._loaded)
            self._keep({key: _named(connection, self._loaded[key]) for key in kept})

    def cached(self, name: str, version: int | None, alias: str | None = None) -> Loaded | None:
        number = version or self._aliases.get((name, alias or DEFAULT_ALIAS), 0)
        if found := self._loaded.get((name, number)):
            found.last_used = monotonic()
        return found

    def _most_wanted(self, count: int) -> dict[Address, Loaded]:
        """Picks the versions with an alias first, and then the most recently used."""
        aliased = {(name, version) for (name, _), version in self._aliases.items()}
        ranked = sorted(self._loaded, key=lambda k: (k not in aliased, -self._loaded[k].last_used))
        return {key: self._loaded[key] for key in ranked[:count]}

    def _keep(self, loaded: dict[Address, Loaded]) -> None:
        self._loaded = loaded
        self._gauge(len(loaded))


def _named(connection: sa.Connection, loaded: Loaded) -> Loaded:
    """With the names that its modes have now."""
    if not loaded.model.summary.modes:
        return loaded
    names = versions.mode_names(connection, loaded.name, loaded.version)
    model = versions.with_names(loaded.model, names)
    return loaded if model is loaded.model else replace(loaded, model=model)
