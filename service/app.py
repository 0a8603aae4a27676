"""One web worker, put together from the features: their routes, and what they keep in memory."""

import gc
import signal
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial
from types import FrameType
from typing import cast

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from service.alarms import routes as alarms
from service.alarms.actions import Owners
from service.alarms.schemas import AlarmEvent
from service.auth import routes as auth
from service.auth.access import admit, admit_known
from service.auth.keys import Keyring
from service.connections import live, store
from service.connections import routes as connections
from service.connections.gateways import generic, influx, kepware
from service.connections.supervisor import Supervisor
from service.console import routes as console
from service.datasets import routes as datasets
from service.datasets.schemas import TablesRequest
from service.datasets.store import DatasetUsers
from service.operations import routes as operations
from service.prediction import routes as prediction
from service.registry import routes as registry
from service.registry import versions
from service.registry.aliases import AliasFollowers, AliasUsers
from service.registry.catalog import Catalog
from service.runtime.background import repeating
from service.runtime.settings import Settings
from service.runtime.writer import Writer
from service.streams import definitions, promotion, revision
from service.streams import routes as streams
from service.streams.alarming import AlarmedBatch, AlarmedStream
from service.streams.intake import Intake
from service.training import jobs
from service.training import routes as training
from service.trends import routes as trends
from service.units import health, records
from service.units import routes as units
from service.units.alarming import AlarmedUnit
from service.web.context import Context
from service.web.gate import Gate
from service.web.observer import Observed, Observer
from service.web.openapi import Json, build_spec
from service.web.problems import problem_for
from service.web.routing import Route
from service.web.shortcut import Shortcut

_REFRESH_SECONDS = 0.5
# More than a call of 500 readings holds, so that the collector does not walk through each call.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000

# Routes are tried in this order, so the busiest come first.
_ROUTERS = [
    prediction.scoring,
    streams.storing,
    streams.following,
    influx.writing,
    kepware.writing,
    generic.writing,
    units.storing,
    units.following,
    alarms.operating,
    prediction.advising,
    trends.following,
    operations.health,
    operations.metrics,
    influx.pinging,
    live.listening,
    datasets.engineering,
    training.engineering,
    registry.reading,
    registry.engineering,
    registry.administration,
    prediction.engineering,
    trends.engineering,
    streams.engineering,
    streams.administration,
    alarms.engineering,
    units.engineering,
    units.administration,
    connections.administration,
    auth.administration,
    console.pages,
]
ROUTES = [cast(Route, route) for router in _ROUTERS for route in router.routes]


@cache
def openapi_spec() -> Json:
    return build_spec(ROUTES, raw_bodies=[TablesRequest, kepware.KepwareMessage, AlarmEvent])


def create_context(settings: Settings) -> Context:
    """Hands each lower layer what it needs from a higher one, which it may not import."""
    context = Context(settings)
    database, metrics = context.database, context.metrics
    keyring = Keyring(database, settings)
    catalog = Catalog(database, settings.model_cache_size, metrics.loaded_models.set)
    writer = Writer(database)
    supervisor = Supervisor(database, settings, metrics)
    context.add(keyring, keyring.reload)
    context.add(catalog, catalog.reload)
    context.add(supervisor, supervisor.reload)
    context.add(writer)
    context.add(Intake(writer, catalog, settings.max_batch, metrics.count_steps))
    context.add(live.LatestCursors(database))
    context.add(Gate(admit, admit_known))
    context.add(definitions.StreamUsers([store.uses_of_stream]))
    context.add(DatasetUsers([jobs.uses_of_dataset, versions.uses_of_dataset]))
    context.add(versions.VersionUsers([records.uses_of_version, definitions.uses_of_version]))
    context.add(AliasUsers([store.uses_of_alias]))
    context.add(AliasFollowers(promotion.warnings))
    context.add(Owners(AlarmedStream, AlarmedUnit, AlarmedBatch))
    context.add(health.StreamMovements(definitions.movements))
    return context


def create_app(context: Context) -> ASGIApp:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        context.refresh()  # before the first request, so that listening means ready
        gc.freeze()  # or the collector would pause scoring to walk through every library
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        _notice_shutdown(context)
        revising = partial(revision.revise_due, context.database, context[Catalog])
        with (
            repeating(context.refresh, _REFRESH_SECONDS, "refresh"),
            repeating(revising, _REFRESH_SECONDS, "revision"),
            context[Supervisor].running(lambda: context.is_stopping),
        ):
            yield

    app = FastAPI(
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        # FastAPI would otherwise export to any collector that the environment names.
        telemetry={"auto_configure": False, "tracing": False, "metrics": False, "logs": False},
    )
    app.state.context = context
    app.router.routes[:0] = ROUTES  # one flat list is matched faster than included routers
    app.openapi = openapi_spec  # type: ignore[method-assign]
    for kind in (HTTPException, RequestValidationError):  # `Observed` answers all other errors
        app.add_exception_handler(kind, _answer_error)
    observer = Observer(context.metrics)
    app.add_middleware(Observed, observer=observer)
    return Shortcut(app, ROUTES, observer)


async def _answer_error(_: Request, error: Exception) -> Response:
    return problem_for(error)


def _notice_shutdown(context: Context) -> None:
    """The server waits for open requests, so those that wait for a job must end at once."""
    if threading.current_thread() is not threading.main_thread():
        return
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def handle(number: int, frame: FrameType | None) -> None:
        context.is_stopping = True
        if callable(handler := previous[signal.Signals(number)]):
            handler(number, frame)

    for number in previous:
        signal.signal(number, handle)
