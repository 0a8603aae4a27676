"""What a job's child process does."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from joblib import cpu_count, parallel_config
from threadpoolctl import threadpool_limits

from engine import Spec, train
from engine.hosting import HostedModel, Names
from service.datasets import labels, store
from service.datasets.table import Table
from service.registry.versions import Packed
from service.runtime.children import report_progress
from service.runtime.database import Database
from service.runtime.errors import InvalidError, UnavailableError
from service.runtime.settings import Settings


def fit(settings: Settings, dataset_id: str, stored_spec: dict[str, Any]) -> Packed:
    spec, database = Spec.model_validate(stored_spec), Database(settings)
    dataset = store.describe(database, dataset_id)
    names = HostedModel.check_spec(spec, {column.name: column.kind for column in dataset.columns})[
        1
    ].values()
    times = [column.name for column in dataset.columns if column.kind == "time"]
    id_column = labels.id_column(dataset, spec.sample_columns)
    wanted = {*names, *(times if spec.batches else times[:1]), id_column or ""}
    table, spec = _with_classes(store.load(database, dataset_id, wanted), spec)
    database.close()
    with _on_cluster(settings.dask_scheduler) if settings.dask_scheduler else _here(settings):
        model = train(
            table, spec, progress=report_progress, dataset_hash=dataset.hash, id_column=id_column
        )
        return Packed.of(model)


def _with_classes(table: Table, spec: Spec) -> tuple[dict[str, Any], Spec]:
    """An output that a file had as two words, such as fail and pass, is a class in those words."""
    arrays, classes, outputs = table.arrays(), dict(spec.classes), Names(spec.outputs)
    for column in table.columns:
        if column.states and (name := outputs.find(column.name)):
            classes[name] = classes.get(name) or column.states
            if not HostedModel.is_two_state(classes[name]):  # then 0 and 1 may be other classes
                arrays[column.name] = column.as_written().to_numpy()
    return arrays, spec.model_copy(update={"classes": classes})


@contextmanager
def _here(settings: Settings) -> Iterator[None]:
    threads = settings.job_threads or cpu_count()  # joblib's count knows a container's quota
    with parallel_config("threading", n_jobs=threads), threadpool_limits(1):
        yield


@contextmanager
def _on_cluster(address: str) -> Iterator[None]:
    try:
        from distributed import Client
    except ImportError:
        detail = "STAGEWISE_DASK_SCHEDULER is set, but the `dask` extra is not installed."
        raise InvalidError("invalid_setting", detail) from None
    try:
        client = Client(address, timeout=10)  # type: ignore[no-untyped-call]
    except OSError:
        raise UnavailableError("no_cluster", "The Dask scheduler does not answer.") from None
    try:
        with client, parallel_config("dask", n_jobs=-1, wait_for_workers_timeout=60):
            client.wait_for_workers(1, timeout=5)
            yield
    except TimeoutError:
        raise UnavailableError("no_cluster", "The Dask cluster has no workers.") from None
