"""Shrinking a SQLite file once much of it is free. PostgreSQL's autovacuum looks after its own.

A file that was created with `auto_vacuum` can give back a few pages at a time. One from an earlier
release must be rewritten once for that, and nothing can be written meanwhile.
"""

import threading
from time import monotonic

from service.runtime.database import Database
from service.runtime.logs import log
from service.runtime.settings import MEGABYTE

_PAGES_AT_ONCE = 1000
_LEAST_FREE, _LEAST_FREE_TO_REWRITE = 0.05, 0.25  # as shares of the file
_MOST_REWRITTEN = 500 * MEGABYTE  # in use. It takes seconds, and a writer waits for 30


def give_back_space(database: Database, stop: threading.Event) -> None:
    if not database.is_sqlite:
        return
    names = "page_count", "freelist_count", "page_size", "auto_vacuum"
    with database.snapshot() as connection:
        found = [connection.exec_driver_sql(f"PRAGMA {name}").scalar_one() for name in names]
    pages, free, size, can_shrink = found
    if free < pages * (_LEAST_FREE if can_shrink else _LEAST_FREE_TO_REWRITE):
        return
    if can_shrink:
        _shrink(database, free, stop)
    elif (pages - free) * size <= _MOST_REWRITTEN:
        with database.reading() as connection:  # VACUUM cannot be part of a transaction
            connection.exec_driver_sql("PRAGMA auto_vacuum = INCREMENTAL")
            connection.exec_driver_sql("VACUUM")
    else:
        log.warning(
            "The database file has free space, which is used again but not given back. Rewriting "
            "it would hold up writes for too long. See 'Disk space' in the manual.",
            {"free_mb": free * size // MEGABYTE, "used_mb": (pages - free) * size // MEGABYTE},
        )
        return
    with database.reading() as connection:  # in WAL mode, the file shrinks only at a checkpoint
        connection.exec_driver_sql("PRAGMA wal_checkpoint(PASSIVE)").all()


def _shrink(database: Database, pages: int, stop: threading.Event) -> None:
    while pages > 0 and not stop.is_set():
        with database.writing() as connection:
            started = monotonic()
            # Python's driver takes only the first step of this statement, which frees one page.
            for _ in range(min(pages, _PAGES_AT_ONCE)):
                connection.exec_driver_sql("PRAGMA incremental_vacuum(1)").close()
        pages -= _PAGES_AT_ONCE
        stop.wait(monotonic() - started)
