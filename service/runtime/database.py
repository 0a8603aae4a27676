"""Connections and transactions, on SQLite or PostgreSQL."""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from typing import Any
from urllib.parse import unquote

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from service.runtime.errors import InvalidError, UnavailableError
from service.runtime.fairness import fairness_lock
from service.runtime.settings import MEGABYTE, Settings
from service.runtime.statements import Statement, Write, run_sql

metadata = sa.MetaData()

# Its one row counts changes to what workers keep in memory: versions, aliases and keys.
revision = sa.Table(
    "revision",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("number", sa.BigInteger, nullable=False),
)

Query = sa.Select[*tuple[Any, ...]]
Row = sa.Row[*tuple[Any, ...]]
Serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")

CONNECTIONS = 8  # that a process keeps open to PostgreSQL; as many again may overflow

_WAL_BYTES = 64 * MEGABYTE  # to which SQLite cuts its log back after a large transaction
_FEW_ROWS = 3
_OLDEST_SQLITE = 3, 35  # the first with RETURNING
# The part of a URL between the user and the database's name, and one host in it with its port.
_HOSTS = re.compile(r"postgres[\w+]*://(?:[^:/]*(?::[^@]*)?@)?([^/?]*)")
_HOST = re.compile(r"(?:\[([^]]+)]|([^:@]*))(?::(\d*))?")
# These are set per transaction, since a pooler does not keep a connection's settings.
_TIMEOUTS = "SET LOCAL lock_timeout = '%s'; SET LOCAL idle_in_transaction_session_timeout = '%ds'"
_TRANSIENT = sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError
_UNREACHABLE = "The database is busy or out of reach."
# The keys are PostgreSQL's SQLSTATE, and the start of SQLite's name for the error.
_CAUSES = {
    ("25006", "SQLITE_READONLY"): "The database is read-only, as a standby is after a failover.",
    ("53100", "SQLITE_FULL"): "The database's disk is full.",
    ("58030", "SQLITE_IOERR"): "The database's disk is full or failing.",
    ("55P03", "SQLITE_BUSY"): "The database is busy: another writer holds a lock.",
    ("25P03",): "The database ended a write that took too long.",
    ("SQLITE_ERROR",): "The database refused a statement, and the log says why.",
}


class Instant(sa.TypeDecorator[datetime]):
    """Stored as UTC without a zone, so that both databases compare alike."""

    impl = sa.DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


def now() -> datetime:
    return datetime.now(UTC)


class Database:
    def __init__(self, settings: Settings) -> None:
        url, self._server = url_of(settings), None
        if url.drivername == "sqlite":
            _check_sqlite()
            if settings.database_url is None:
                settings.data_dir.mkdir(parents=True, exist_ok=True)
            self._engine = sa.create_engine(url, hide_parameters=True, connect_args={"timeout": 30})
            sa.event.listen(self._engine, "connect", _configure_sqlite)
        else:
            from service.runtime.postgres import PgServer  # its driver is slow to import

            self._server = PgServer(url, CONNECTIONS)
            self._engine = self._server.engine

    @property
    def is_sqlite(self) -> bool:
        return self._server is None

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._connected() as connection:
            if self._server:
                self._server.begin(connection)
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[sa.Connection]:
        """All its queries see one moment. It must be short, since it can block SQLite's writers."""
        with self._connected() as connection:
            if self._server:
                self._server.begin(connection, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            else:
                run_sql(connection, "BEGIN")
            with connection.begin():
                yield connection

    def rows(self, query: Query) -> Sequence[Row]:
        """Runs one query, and holds no connection afterwards."""
        with self.reading() as connection:
            return connection.execute(query).all()

    @contextmanager
    def writing(self, idle_timeout: int = 20) -> Iterator[sa.Connection]:
        """One transaction, committed when the block ends. If we stall for `idle_timeout` seconds
        between two statements, PostgreSQL ends it, so that other replicas get its locks."""
        with self._connected() as connection:
            if self._server:
                self._server.begin(connection, _TIMEOUTS % ("9s", idle_timeout))
            else:
                with fairness_lock(str(self._engine.url.database)):
                    # A read that turns into a write would fail at once, without waiting its turn.
                    run_sql(connection, "BEGIN IMMEDIATE")
            with connection.begin():
                yield connection

    def stop_waiting(self, connection: sa.Connection, idle_timeout: int) -> None:
        """Makes the transaction fail rather than wait for a lock, so that it may take locks in any
        order without a deadlock."""
        if self._server:
            run_sql(connection, _TIMEOUTS % ("50ms", idle_timeout))

    @contextmanager
    def revising(self) -> Iterator[sa.Connection]:
        """A transaction after which workers reload their caches. These run one at a time."""
        with self.writing(idle_timeout=7) as connection:  # less than the others wait for its lock
            connection.execute(revision.update().values(number=revision.c.number + 1))
            yield connection

    def revision(self) -> int:
        return int(self.rows(sa.select(revision.c.number))[0].number)

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _connected(self) -> Iterator[sa.Connection]:
        """What has not been committed by the end is rolled back."""
        if self._server and self._server.is_frozen():
            raise _unavailable("The database has stopped answering.")
        try:
            with self._engine.connect() as connection:
                yield connection
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            original = getattr(error, "orig", None)
            code = getattr(original, "sqlstate", None) or getattr(original, "sqlite_errorname", "")
            cause = next((text for codes, text in _CAUSES.items() if code.startswith(codes)), None)
            if not (cause or isinstance(error, _TRANSIENT)):
                raise
            if code in ("25006", "SQLITE_READONLY"):  # new connections may reach the new primary
                self._engine.dispose()
            raise _unavailable(cause or _UNREACHABLE) from error


def _unavailable(cause: str) -> UnavailableError:
    return UnavailableError("database_unavailable", f"{cause} Try again shortly.")


def insert_if_absent(connection: sa.Connection, table: sa.Table, **values: Any) -> Row | None:
    """Returns the row's primary key if it was inserted."""
    return _insert_if_absent(connection.dialect.name, table).first(connection, values)


@cache
def _insert_if_absent(dialect: str, table: sa.Table) -> Statement:
    insert = sqlite.insert if dialect == "sqlite" else postgresql.insert
    return Statement(insert(table).on_conflict_do_nothing().returning(*table.primary_key))


@cache
def _insert(table: sa.Table) -> Statement:
    return Statement(table.insert().inline())


def insert_many(
    connection: sa.Connection,
    table: sa.Table,
    rows: list[dict[str, Any]],
    later: list[Write] | None = None,
) -> None:
    """A few rows are only added to `later`, if that is given, for the caller to `run_together`."""
    if len(rows) <= _FEW_ROWS and later is not None:
        later += [(_insert(table), row) for row in rows]
    elif len(rows) <= _FEW_ROWS:
        for row in rows:
            _insert(table).run(connection, row)
    elif connection.dialect.name == "sqlite":
        _insert(table).run_many(connection, rows)
    else:
        _copy(connection, table, rows)


def _copy(connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]]) -> None:
    """PostgreSQL takes hundreds of rows in half the time by a binary COPY."""
    dialect = connection.dialect
    columns = [table.c[name] for name in rows[0]]
    cells = [[row[column.name] for row in rows] for column in columns]
    for index, column in enumerate(columns):
        if isinstance(column.type, Instant):
            cells[index] = [column.type.process_bind_param(cell, dialect) for cell in cells[index]]
    names = ", ".join(map(dialect.identifier_preparer.format_column, columns))
    command = f"COPY {table.name} ({names}) FROM STDIN (FORMAT BINARY)"
    driver: Any = connection.connection.driver_connection
    try:
        with driver.cursor() as cursor, cursor.copy(command) as copy:
            copy.set_types([column.type.compile(dialect).lower() for column in columns])
            for record in zip(*cells, strict=True):
                copy.write_row(record)
    except (dialect.loaded_dbapi.OperationalError, dialect.loaded_dbapi.InternalError) as error:
        connection.invalidate()
        raise sa.exc.OperationalError(command, None, error) from error


def delete_gradually(
    database: Database, key: sa.Column[Any], among: sa.ColumnElement[bool], at_once: int = 2000
) -> None:
    """Deletes a few rows at a time, so that other writers are not blocked."""
    while True:
        with database.writing() as connection:
            if not delete_some(connection, key, among, at_once):
                return


def delete_some(
    connection: sa.Connection, key: sa.Column[Any], among: sa.ColumnElement[bool], most: int
) -> bool:
    """Deletes the rows with the lowest keys, and returns whether there were any."""
    some = sa.select(key).where(among).order_by(key).limit(most).correlate(None)
    return bool(connection.execute(key.table.delete().where(among, key.in_(some))).rowcount)


def wal_is_safe(version: tuple[int, int, int]) -> bool:
    """Other releases of SQLite can corrupt the file when a checkpoint races with a write."""
    backports = {(3, 44): 6, (3, 50): 7}
    return version >= (3, 51, 3) or version[2] >= backports.get(version[:2], 1000)


def _check_sqlite() -> None:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        found, needed = (
            ".".join(map(str, v)) for v in (sqlite3.sqlite_version_info, _OLDEST_SQLITE)
        )
        raise InvalidError(
            "invalid_setting",
            f"This Python uses SQLite {found}, and Stagewise needs {needed} or later. Set "
            "STAGEWISE_DATABASE_URL to a PostgreSQL database, run the container image, or use a "
            "Python that brings its own SQLite, such as conda-forge's.",
        )


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # `Database.writing` begins the transactions
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
    if not connection.execute("PRAGMA page_count").fetchone()[0]:  # only a new file takes this
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
    connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
    mode = "WAL" if wal_is_safe(sqlite3.sqlite_version_info) else "TRUNCATE"
    connection.execute(f"PRAGMA journal_mode = {mode}")


def url_of(settings: Settings) -> sa.URL:
    if settings.database_url is None:
        return sa.URL.create("sqlite", database=str(settings.data_dir / "stagewise.db"))
    try:
        url = _with_port_for_each_host(_parse_url(settings.database_url.get_secret_value()))
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url
    if url.drivername == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise InvalidError(
        "invalid_setting",
        "STAGEWISE_DATABASE_URL must be postgresql://user:password@host/name or sqlite:///file.",
    )


def _parse_url(text: str) -> sa.URL:
    """libpq's URL may list hosts or name a socket's folder. SQLAlchemy wants those in the query."""
    found = _HOSTS.match(text)
    if not found or not re.search(",|^%2f", found[1], re.IGNORECASE):
        return sa.make_url(text)
    url = sa.make_url(text[: found.start(1)] + text[found.end(1) :])
    hosts, ports = [], []
    for address in found[1].split(","):
        if not (parts := _HOST.fullmatch(address)):
            raise ValueError("not a host and a port")
        hosts.append(unquote(parts[1] or parts[2]))
        ports.append(parts[3] or "")
    listed = {"host": ",".join(hosts)} | ({"port": ",".join(ports)} if any(ports) else {})
    return url.set(query={**listed, **url.query})


def _with_port_for_each_host(url: sa.URL) -> sa.URL:
    """libpq lets one port stand for all the hosts, but SQLAlchemy does not."""
    hosts, port = url.query.get("host"), url.query.get("port")
    if isinstance(hosts, str) and isinstance(port, str) and "," not in port:
        return url.update_query_dict({"port": ",".join(port for _ in hosts.split(","))})
    return url
