"""Connections and transactions, on SQLite or PostgreSQL."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from service.runtime.errors import InvalidError, UnavailableError
from service.runtime.settings import Settings

metadata = sa.MetaData()

# One row. It counts changes to what workers keep in memory: versions, aliases and keys.
revision = sa.Table(
    "revision",
    metadata,
    sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("number", sa.BigInteger, nullable=False),
)

Query = sa.Select[*tuple[Any, ...]]
Row = sa.Row[*tuple[Any, ...]]
Serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")

_DELETED_AT_ONCE = 2000
_POSTGRES_OPTIONS = {"connect_timeout": "3", "keepalives_idle": "10", "tcp_user_timeout": "20000"}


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
        url = _url_of(settings)
        if url.drivername == "sqlite":
            self._engine = sa.create_engine(url, hide_parameters=True, connect_args={"timeout": 30})
            sa.event.listen(self._engine, "connect", _configure_sqlite)
        else:
            self._engine = sa.create_engine(url, hide_parameters=True, pool_pre_ping=True)

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except (sa.exc.OperationalError, sa.exc.InterfaceError, sa.exc.TimeoutError) as error:
            detail = "The database is busy, full or out of reach. Try again shortly."
            raise UnavailableError("database_unavailable", detail) from error

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """One transaction, committed when the block ends."""
        with self.reading() as connection, connection.begin():
            if connection.dialect.name == "sqlite":
                # A read that turns into a write would fail at once, without waiting its turn.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    @contextmanager
    def revising(self) -> Iterator[sa.Connection]:
        """A transaction that workers will notice. Such transactions run one at a time."""
        with self.writing() as connection:
            connection.execute(revision.update().values(number=revision.c.number + 1))
            yield connection

    def revision(self) -> int:
        with self.reading() as connection:
            return int(connection.execute(sa.select(revision.c.number)).scalar_one())

    def close(self) -> None:
        self._engine.dispose()


def insert_if_absent(connection: sa.Connection, table: sa.Table, **values: Any) -> None:
    insert = sqlite.insert if connection.dialect.name == "sqlite" else postgresql.insert
    connection.execute(insert(table).values(values).on_conflict_do_nothing())


def insert_many(connection: sa.Connection, table: sa.Table, rows: list[dict[str, Any]]) -> None:
    """PostgreSQL takes hundreds of rows in half the time by a binary COPY."""
    dialect = connection.dialect
    if dialect.name == "sqlite":
        connection.execute(table.insert(), rows)
        return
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
            for row in zip(*cells, strict=True):
                copy.write_row(row)
    except dialect.loaded_dbapi.OperationalError as error:
        connection.invalidate()
        raise sa.exc.OperationalError(command, None, error) from error


def delete_gradually(
    database: Database, key: sa.Column[Any], among: sa.ColumnElement[bool]
) -> None:
    """The lowest keys first and a few at a time, so that other writers get their turns."""
    some = sa.select(key).where(among).order_by(key).limit(_DELETED_AT_ONCE).correlate(None)
    while True:
        with database.writing() as connection:
            if not connection.execute(key.table.delete().where(among, key.in_(some))).rowcount:
                return


def wal_is_safe(version: tuple[int, int, int]) -> bool:
    """Other releases of SQLite can corrupt the file when a checkpoint races with a write."""
    backports = {(3, 44): 6, (3, 50): 7}
    return version >= (3, 51, 3) or version[2] >= backports.get(version[:2], 1000)


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # `Database.writing` begins the transactions
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
    mode = "WAL" if wal_is_safe(sqlite3.sqlite_version_info) else "TRUNCATE"
    connection.execute(f"PRAGMA journal_mode = {mode}")


def _url_of(settings: Settings) -> sa.URL:
    if settings.database_url is None:
        settings.data_dir.mkdir(parents=True, exist_ok=True)
        return sa.URL.create("sqlite", database=str(settings.data_dir / "stagewise.db"))
    try:
        url = sa.make_url(settings.database_url.get_secret_value())
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg", query={**_POSTGRES_OPTIONS, **url.query})
    if url.drivername == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise InvalidError(
        "invalid_setting",
        "STAGEWISE_DATABASE_URL must be postgresql://user:password@host/name or sqlite:///file.",
    )
