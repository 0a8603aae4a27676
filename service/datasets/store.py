"""Datasets in the database."""

import hashlib
import io
import secrets
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from datetime import timedelta

import orjson
import polars as pl
import sqlalchemy as sa

from service.datasets.schemas import Dataset, DatasetColumn, DatasetPage
from service.datasets.table import Column, Table, check_size, frame_of
from service.datasets.tables import chunks, datasets
from service.runtime.database import Database, now
from service.runtime.errors import ConflictError, InvalidError, NotFoundError, UnavailableError
from service.runtime.settings import MEGABYTE, Settings
from service.web.fields import Paging

_CHUNK = 4 * MEGABYTE
_MOST_NOTES = 200

Maker = Callable[[Database, Settings], tuple[str, Table]]


class DatasetUsers(list[Callable[[sa.Connection, str], list[str]]]):
    """For each feature that refers to datasets, a function that names its uses of one."""


def create(make: Maker, settings: Settings, by: str) -> Dataset:
    """Runs in a child process. `make` returns the dataset's name and its table."""
    with closing(Database(settings)) as database:
        name, table = make(database, settings)
        check_size(len(table), len(table.columns), settings)
        if not len(table):
            detail = " ".join(["There is no row of data.", *table.notes[:5]])
            raise InvalidError("empty_table", detail)
        dataset = _described(table, name, by)
        try:
            _write(database, dataset, table)
        except UnavailableError:
            with suppress(UnavailableError):
                _sweep(database, chunks.c.dataset_id == dataset.id)
            raise
        return dataset


def _described(table: Table, name: str, by: str) -> Dataset:
    notes = table.notes[:_MOST_NOTES]
    if more := len(table.notes) - len(notes):
        notes.append(f"There are {more} more notes like these.")
    columns = [_described_column(column) for column in table.columns]
    return Dataset(
        id=secrets.token_hex(8),
        name=name,
        hash=_hash(table),
        rows=len(table),
        columns=columns,
        notes=notes,
        created_at=now(),
        created_by=by,
    )


def _described_column(column: Column) -> DatasetColumn:
    described = DatasetColumn(**vars(column), missing=column.values.null_count())
    # A mean of 0 and 1, as resampling or a join may take, is neither state.
    if column.states and not column.as_text().drop_nulls().is_in(["0", "1"]).all():
        described.states = None
    return described


def _hash(table: Table) -> str:
    digest = hashlib.sha256()
    for column in table.columns:
        digest.update(orjson.dumps([column.name, column.kind]))
        if column.kind == "number":
            digest.update(column.values.to_numpy().astype("<f8").tobytes())
        else:
            digest.update(orjson.dumps(column.values.to_physical().to_list()))
    return digest.hexdigest()


def _write(database: Database, dataset: Dataset, table: Table) -> None:
    file = io.BytesIO()
    frame = frame_of(column.values for column in table.columns)
    # Zstandard takes longer to start on a short column than to pack it, and gains little there.
    frame.write_parquet(file, compression="lz4" if len(frame) < 500 else "zstd", statistics=False)
    file.seek(0)
    for position, content in enumerate(iter(lambda: file.read(_CHUNK), b"")):
        with database.writing() as connection:
            row = {"dataset_id": dataset.id, "position": position, "content": content}
            connection.execute(chunks.insert().values(created_at=now(), **row))
    with database.writing() as connection:
        connection.execute(datasets.insert().values(dataset.model_dump()))


def load(
    database: Database,
    dataset_id: str,
    names: Collection[str] | None = None,
    rows: slice = slice(None),
) -> Table:
    file, of_dataset = io.BytesIO(), chunks.c.dataset_id == dataset_id
    with database.reading() as connection:
        count = connection.scalar(sa.select(sa.func.count()).where(of_dataset)) or 0
        for position in range(count):  # one by one, since a reader holds up SQLite's writers
            query = sa.select(chunks.c.content).where(of_dataset, chunks.c.position == position)
            file.write(connection.scalar(query) or b"")
    dataset = describe(database, dataset_id)  # afterwards: it may have been deleted meanwhile
    asked = {c.name for c in dataset.columns} if names is None else set(names)
    wanted = {str(i): c for i, c in enumerate(dataset.columns) if c.name in asked}
    file.seek(0)
    frame = pl.read_parquet(file, columns=list(wanted), n_rows=rows.stop)[rows]
    return Table(
        [Column(c.name, frame[i], c.unit, c.sentinels, states=c.states) for i, c in wanted.items()]
    )


def describe(database: Database, dataset_id: str) -> Dataset:
    if not (rows := database.rows(sa.select(datasets).filter_by(id=dataset_id))):
        raise _not_found(dataset_id)
    return Dataset.model_validate(rows[0]._mapping)


def page(database: Database, paging: Paging) -> DatasetPage:
    query = sa.select(datasets).order_by(datasets.c.created_at.desc())
    with database.reading() as connection:
        return DatasetPage.of(connection, query, paging)


def hold(connection: sa.Connection, dataset_id: str) -> None:
    """Until the transaction ends, nobody else can delete the dataset or begin to use it."""
    query = sa.select(datasets.c.id).filter_by(id=dataset_id).with_for_update(key_share=True)
    if not connection.scalar(query):
        raise _not_found(dataset_id)


def delete(database: Database, dataset_id: str, users: DatasetUsers) -> None:
    with database.revising() as connection:
        hold(connection, dataset_id)
        if uses := [use for uses_of in users for use in uses_of(connection, dataset_id)]:
            detail = f"The dataset is in use by {', '.join(uses[:5])}."
            raise ConflictError("dataset_in_use", detail)
        connection.execute(datasets.delete().filter_by(id=dataset_id))
        connection.execute(chunks.delete().filter_by(dataset_id=dataset_id))


def sweep_abandoned(database: Database, older_than_seconds: float) -> None:
    """Removes the pieces that a killed upload left behind."""
    _sweep(database, chunks.c.created_at < now() - timedelta(seconds=older_than_seconds))


def _sweep(database: Database, among: sa.ColumnElement[bool]) -> None:
    is_orphan = chunks.c.dataset_id.not_in(sa.select(datasets.c.id))
    with database.writing() as connection:
        connection.execute(chunks.delete().where(among, is_orphan))


def _not_found(dataset_id: str) -> NotFoundError:
    return NotFoundError("dataset_not_found", f"There is no dataset {dataset_id!r}.")
