"""Each column's contribution over a period of a stream."""

from engine import Diagnosis
from service.registry.catalog import Catalog
from service.runs.steps import AS_REVISED, StepStore
from service.runtime.errors import InvalidError
from service.streams.definitions import find, version_to_read
from service.streams.history import table_to_score
from service.streams.schemas import Period
from service.web.context import Context

_MOST_STEPS, _MOST_CELLS = 5000, 1_000_000
_STRETCHES = 20  # a long period is sampled in stretches, since lags need consecutive steps


def diagnose(context: Context, name: str, period: Period) -> Diagnosis:
    with context.database.reading() as connection:
        stream = find(connection, name)
        version = version_to_read(connection, stream)
    model = context[Catalog].load(stream.model, version).model
    spec = model.spec
    if spec.batches:
        detail = "A period cuts through batches. Each one's unit, and its alarm, has its diagnosis."
        raise InvalidError("stream_of_batches", detail)
    most = max(min(_MOST_STEPS, _MOST_CELLS // len(spec.measurements)), _STRETCHES)
    with context.database.snapshot() as connection:
        store, span = StepStore(connection, stream.id), period.span
        if not (count := store.count(AS_REVISED, span)):
            raise InvalidError("empty_period", f"Stream {name!r} has no step in that period.")
        apart = count if count <= most else (count - 1) // _STRETCHES + 1
        length = count if count <= most else most // _STRETCHES
        starts = range(0, count, apart)
        parts = [part for at in starts for part in store.parts(AS_REVISED, span, length, at)]
    return model.diagnose(table_to_score(spec, parts))
