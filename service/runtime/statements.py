"""Statements that run for every reading. SQLAlchemy compiles them once, and the driver runs them.

`Connection.execute` would take about as long again as the driver and the database together.
"""

import re
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, cast

import sqlalchemy as sa
from pydantic_core import to_json

_Row = sa.Row[*tuple[Any, ...]]
Values = Mapping[str, Any]
_Convert = Callable[[Any], Any] | None

_NAMED = re.compile(r"%\((\w+)\)s")  # a parameter, as it is compiled for PostgreSQL


class Statement:
    """It takes values as `Connection.execute` does, and may hold none of its own. Its rows are
    named tuples."""

    def __init__(self, statement: sa.Select[*tuple[Any, ...]] | sa.Insert | sa.Update) -> None:
        self.compiled = cache(partial(_Compiled, statement))

    def run(self, connection: sa.Connection, values: Values) -> list[_Row]:
        compiled = self.compiled(connection.dialect, tuple(values))
        rows = run_sql(connection, compiled.sql, compiled.parameters(values), **compiled.options)
        return list(map(compiled.read, rows))

    def run_many(self, connection: sa.Connection, rows: Sequence[Values]) -> None:
        """All have the same names."""
        compiled = self.compiled(connection.dialect, tuple(rows[0]))
        connection.exec_driver_sql(compiled.sql, [tuple(compiled.parameters(r)) for r in rows])

    def first(self, connection: sa.Connection, values: Values) -> _Row | None:
        return next(iter(self.run(connection, values)), None)


Write = tuple[Statement, Values]


def run_together(connection: sa.Connection, writes: Sequence[Write]) -> None:
    """PostgreSQL gets them in one exchange, and runs them in any order. None sees another."""
    if connection.dialect.name == "sqlite" or len(writes) < 2:
        for statement, values in writes:
            statement.run(connection, values)
        return
    compiled, parameters = [], []
    for statement, values in writes:
        compiled.append(own := statement.compiled(connection.dialect, tuple(values)))
        parameters += own.parameters(values)
    run_sql(connection, _joined(*compiled), parameters, **own.options)


def run_sql(connection: sa.Connection, sql: str, *parameters: Any, **options: Any) -> list[Any]:
    """Runs SQL directly on the driver, but raises SQLAlchemy's errors."""
    dialect = connection.dialect
    try:
        # The driver's cursor remembers how it converted the values of its last statement.
        if (cursor := connection.info.get(sql)) is None:
            cursor = connection.info[sql] = connection.connection.cursor()
        cursor.execute(sql, *parameters, **options)
        has_rows = dialect.name == "sqlite" or cursor.rownumber is not None
        return cast(list[Any], cursor.fetchall()) if has_rows else []
    except dialect.loaded_dbapi.Error as error:
        if is_lost := dialect.is_disconnect(error, connection.connection, None):
            connection.invalidate()
            connection.engine.dispose()  # the others in the pool are likely to be lost too
        kind = dialect.loaded_dbapi.Error
        raise sa.exc.DBAPIError.instance(
            sql, None, error, kind, connection_invalidated=is_lost
        ) from error


class _Compiled:
    def __init__(self, statement: Any, dialect: sa.Dialect, names: tuple[str, ...]) -> None:
        compiled = statement.compile(dialect=dialect, column_keys=list(names))
        self.sql = _NAMED.sub("%s", str(compiled))
        self.options = {"binary": True} if dialect.name == "postgresql" else {}
        self._names = compiled.positiontup or _NAMED.findall(str(compiled))
        self._writers = _by_place(_writer(compiled.binds[n].type, dialect) for n in self._names)
        columns = statement.exported_columns
        self._row: Any = namedtuple("Row", columns.keys())  # type: ignore[misc]
        self._readers = _by_place(_reader(column.type, dialect) for column in columns)

    def parameters(self, values: Values) -> list[Any]:
        return _converted([values[name] for name in self._names], self._writers)

    def read(self, row: Sequence[Any]) -> Any:
        return self._row._make(_converted(list(row), self._readers))


@cache
def _joined(*compiled: _Compiled) -> str:
    *first, last = (each.sql for each in compiled)
    return f"WITH {', '.join(f'w{at} AS ({sql})' for at, sql in enumerate(first))} {last}"


def _by_place(converters: Iterable[_Convert]) -> dict[int, Any]:
    return {place: convert for place, convert in enumerate(converters) if convert}


def _converted(cells: list[Any], converters: dict[int, Any]) -> list[Any]:
    for place, convert in converters.items():
        cells[place] = convert(cells[place])
    return cells


def _writer(kind: sa.types.TypeEngine[Any], dialect: sa.Dialect) -> _Convert:
    if isinstance(kind, sa.LargeBinary):  # both drivers take bytes
        return None
    if isinstance(kind, sa.JSON):  # the standard library is slow at floats
        return lambda value: to_json(value, ensure_ascii=True).decode()
    return kind.dialect_impl(dialect).bind_processor(dialect)


def _reader(kind: sa.types.TypeEngine[Any], dialect: sa.Dialect) -> _Convert:
    if isinstance(kind, sa.Float | sa.LargeBinary):  # both drivers give floats and bytes
        return None
    return kind.dialect_impl(dialect).result_processor(dialect, None)
