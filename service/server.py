"""The two kinds of process: one that serves and trains, and one that only trains."""

import os
import signal
import socket
import ssl
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import uvicorn
from starlette.types import ASGIApp
from threadpoolctl import threadpool_limits

from service.alarms import records as alarms
from service.alarms.events import announce_unshelved
from service.app import create_app, create_context
from service.auth.keys import Keyring
from service.datasets.store import sweep_abandoned
from service.runtime import scratch
from service.runtime.background import repeating
from service.runtime.children import end_with_parent, preload
from service.runtime.database import Database, now
from service.runtime.errors import InvalidError
from service.runtime.logs import configure_logs, log
from service.runtime.migration import migrate
from service.runtime.settings import Settings
from service.runtime.space import give_back_space
from service.runtime.uptime import record_uptime
from service.streams import retention
from service.streams.alarming import notice_silence
from service.streams.packing import merge_blocks, pack_earlier_steps
from service.training.runner import running_jobs
from service.units import records
from service.web.protocol import Protocol

_HOUR = 3600
_PACKING = 600  # seconds after which packing goes on, if the database has failed it
_LISTENING = 2  # seconds between checks for silent streams and for expired shelving
_KEEP_ALIVE_SECONDS = 130  # longer than pollers' usual intervals and proxies' idle times
_GRACE_SECONDS = 20


def serve(settings: Settings, beside: Callable[[Settings], None] | None = None) -> None:
    with _prepared(settings) as database, ExitStack() as stack:
        _check_access(database, settings)
        _check_address(settings)
        stack.enter_context(background_work(database, settings))
        if settings.workers > 1:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = tempfile.mkdtemp(prefix="metrics-")
        log.info("Starting", {"url": settings.url, "workers": settings.workers})
        if beside:
            threading.Thread(target=beside, args=[settings], daemon=True).start()
        uvicorn.run(
            "service.server:web_worker",
            factory=True,
            interface="asgi3",
            host=settings.host,
            port=settings.port,
            workers=settings.workers,
            http=Protocol,
            ws="none",
            ssl_certfile=settings.tls_certificate,
            ssl_keyfile=settings.tls_key,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_graceful_shutdown=_GRACE_SECONDS,
            timeout_worker_healthcheck=60,
            proxy_headers=False,
            server_header=False,
            access_log=False,
            log_config=None,
        )


@contextmanager
def background_work(database: Database, settings: Settings) -> Iterator[None]:
    stop = threading.Event()
    with (
        running_jobs(database, settings),
        repeating(partial(_tidy, database, settings, stop), _HOUR, "tidying", stop),
        repeating(partial(pack_earlier_steps, database, stop), _PACKING, "packing", stop),
        repeating(partial(notice_silence, database), _LISTENING, "silence"),
        repeating(partial(announce_unshelved, database), _LISTENING, "shelves"),
    ):
        yield


def work(settings: Settings) -> None:
    with _prepared(settings) as database, running_jobs(database, settings):
        log.info("Waiting for jobs", {"slots": settings.job_slots})
        while True:
            time.sleep(_HOUR)


def web_worker() -> ASGIApp:
    """Uvicorn calls this in each worker, which has the command's flags in its environment."""
    settings = Settings()
    _set_up_process(settings)
    threadpool_limits(1)
    if settings.workers > 1:
        threading.Thread(target=end_with_parent, daemon=True).start()
    return create_app(create_context(settings))


def _set_up_process(settings: Settings) -> None:
    configure_logs(settings.log_level)
    preload(["service.app", "service.training.fitting"])


@contextmanager
def _prepared(settings: Settings) -> Iterator[Database]:
    _set_up_process(settings)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # so that running jobs are handed back
    with closing(Database(settings)) as database:
        migrate(database)
        with scratch.as_temporary_folder(settings):
            yield database


def _check_access(database: Database, settings: Settings) -> None:
    keyring = Keyring(database, settings)
    keyring.reload()
    if not (len(keyring) or keyring.is_local or settings.allow_keyless):
        raise InvalidError(
            "key_required",
            f"Serving on {settings.host} needs an API key. Set STAGEWISE_API_KEY, or run "
            "`stagewise keys create NAME --scope admin`. To let everybody in, set "
            "STAGEWISE_ALLOW_KEYLESS=true.",
        )


def _check_address(settings: Settings) -> None:
    """Fails before anything starts, and in plainer words than uvicorn would use."""
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        socket.create_server((settings.host, settings.port), family=family).close()
    except OSError as error:
        detail = f"Cannot listen on {settings.host} port {settings.port}: {error.strerror}."
        raise InvalidError("invalid_setting", f"{detail} Give another --port or --host.") from None
    try:
        if settings.tls_certificate or settings.tls_key:
            trial = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            trial.load_cert_chain(settings.tls_certificate or "", settings.tls_key, password="")
    except OSError:
        detail = (
            "STAGEWISE_TLS_CERTIFICATE and STAGEWISE_TLS_KEY must be a matching pair of PEM "
            "files, without a password."
        )
        raise InvalidError("invalid_setting", detail) from None


def _tidy(database: Database, settings: Settings, stop: threading.Event) -> None:
    uptime = record_uptime(database, now())
    records.forget_old(database, uptime.days_ago(settings.unit_retention_days))
    retention.forget_old(database, settings, uptime, stop)
    merge_blocks(database, stop)
    alarms.forget_old(database, uptime.days_ago(settings.alarm_retention_days))
    age = settings.job_timeout_seconds + _HOUR
    sweep_abandoned(database, age)
    give_back_space(database, stop)
    scratch.sweep(settings, age)
