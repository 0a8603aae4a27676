"""Each column's contribution over a period of a stream."""

import sqlalchemy as sa

from engine import Diagnosis
from service.registry.catalog import Catalog
from service.runtime.errors import InvalidError
from service.streams.definitions import find, version_to_read
from service.streams.history import table_to_score
from service.streams.laboratory import during
from service.streams.schemas import Period
from service.streams.tables import steps
from service.web.context import Context

_MOST_STEPS, _MOST_CELLS = 5000, 1_000_000
_STRETCHES = 20  # a long period is sampled in stretches, since lags need consecutive steps


def diagnose(context: Context, name: str, period: Period) -> Diagnosis:
    with context.database.reading() as connection:
        stream = find(connection, name)
        version = version_to_read(connection, stream)
    model = context[Catalog].load(stream.model, version).model
    spec, ordinal = model.spec, steps.c.ordinal
    if spec.batches:
        detail = "A period cuts through batches. Each one's unit, and its alarm, has its diagnosis."
        raise InvalidError("stream_of_batches", detail)
    most = max(min(_MOST_STEPS, _MOST_CELLS // len(spec.measurements)), _STRETCHES)
    among = during(period, steps, stream.id)
    with context.database.reading() as connection:
        ends = sa.select(sa.func.min(ordinal), sa.func.max(ordinal)).where(*among)
        first, last = connection.execute(ends).one()
        if first is None:
            raise InvalidError("empty_period", f"Stream {name!r} has no step in that period.")
        apart = (last - first) // _STRETCHES + 1
        query = sa.select(*steps.c["time", "readings"]).where(*among).order_by(steps.c.time)
        stored = connection.execute(
            query.where((ordinal - first) % apart < most // _STRETCHES)
        ).all()
    return model.diagnose(table_to_score(spec, stored))
