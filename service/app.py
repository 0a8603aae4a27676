"""One web worker: its routes, and what it keeps fresh beside them."""

import gc
import signal
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from types import FrameType
from typing import cast

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from service.auth import routes as auth
from service.background import repeating
from service.console import routes as console
from service.context import Context
from service.datasets import routes as datasets
from service.prediction import routes as prediction
from service.registry import routes as registry
from service.training import routes as training
from service.units import routes as units
from service.web import operations
from service.web.observer import Observer
from service.web.openapi import build_spec
from service.web.problems import problem_for
from service.web.routing import Route
from service.web.shortcut import Shortcut

_REFRESH_SECONDS = 0.5

# Routes are tried in this order, so the busiest come first.
_ROUTERS = [
    prediction.scoring,
    units.following,
    prediction.advising,
    operations.health,
    operations.metrics,
    datasets.engineering,
    training.engineering,
    registry.reading,
    registry.engineering,
    registry.administration,
    prediction.engineering,
    units.engineering,
    units.administration,
    auth.administration,
    console.pages,
]
ROUTES = [cast(Route, route) for router in _ROUTERS for route in router.routes]


def create_app(context: Context) -> ASGIApp:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        context.refresh()  # before the first request, so that listening means ready
        gc.freeze()  # or the collector would pause scoring to walk through every library
        _notice_shutdown(context)
        with repeating(context.refresh, _REFRESH_SECONDS, "refresh"):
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
    app.openapi = cache(lambda: build_spec(ROUTES))  # type: ignore[method-assign]
    for kind in (HTTPException, RequestValidationError):  # `Observer` answers all other errors
        app.add_exception_handler(kind, _answer_error)
    app.add_middleware(Observer, metrics=context.metrics)
    return Shortcut(app, ROUTES, context.metrics)


async def _answer_error(_: Request, error: Exception) -> Response:
    return problem_for(error)


def _notice_shutdown(context: Context) -> None:
    """The server waits for open requests, so those that wait for a job must hear of it at once."""
    if threading.current_thread() is not threading.main_thread():
        return
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def handle(number: int, frame: FrameType | None) -> None:
        context.is_stopping = True
        if callable(handler := previous[signal.Signals(number)]):
            handler(number, frame)

    for number in previous:
        signal.signal(number, handle)
