"""The warning about the readings that `ranges` kept out of training."""

from engine.data.table import Table
from engine.data.training_set import count_out_of_range
from engine.reporting.schemas import Notice, Summary
from engine.scoring.results import OUT_OF_RANGE
from engine.spec.schema import Spec

_MOST_NAMED = 8


def with_out_of_range(summary: Summary, table: Table, spec: Spec) -> Summary:
    if not (spec.ranges and (counts := count_out_of_range(table, spec))):
        return summary
    names = sorted(counts, key=lambda name: -counts[name])
    said = ", ".join(f"{counts[name]:,} of {name!r}" for name in names[:_MOST_NAMED])
    message = f"The table has readings outside `ranges`, which were taken as missing: {said}."
    notice = Notice(code=OUT_OF_RANGE, message=message, columns=names)
    return summary.model_copy(update={"warnings": [notice, *summary.warnings]})
