"""What a dataset and a stream have in common: rows in order, which are thinned into JSON."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from service.datasets.table import Column, Integers, Mask, Numbers
from service.runtime.errors import InvalidError
from service.trends.thinning import thinned

FLAGS = "is_in_alarm", "is_held", "is_revised"

_MOST_CELLS = 5_000_000


@dataclass
class Results:
    statuses: NDArray[Any]
    statistics: dict[str, Numbers]  # 2 x rows: the values and their limits
    predictions: dict[str, Numbers]  # 3 x rows: the values, and the ends of their intervals
    probabilities: dict[str, dict[str, Numbers]]  # by output and class
    flags: dict[str, Mask] = field(default_factory=dict)  # a stream has all of `FLAGS`
    residuals: dict[str, Numbers] = field(default_factory=dict)  # 3 x rows, with their limits
    modes: NDArray[Any] | None = None

    def series(self) -> list[NDArray[Any]]:
        """The lines whose extremes thinning keeps."""
        # Gaps move the limits, so the worst sample is the one furthest over its own.
        with np.errstate(all="ignore"):
            multiples = [values / limits for values, limits in self.statistics.values()]
        classes = [line for each in self.probabilities.values() for line in each.values()]
        amounts = [each[0] for each in (*self.predictions.values(), *self.residuals.values())]
        return [*multiples, *self.flags.values(), *classes, *amounts]


@dataclass
class History:
    total: int
    rows: Integers  # counted from 1
    time: Column | None
    id: Column | None
    columns: list[Column] = field(default_factory=list)
    results: Results | None = None

    def as_json(self, points: int) -> bytes:
        """Returns the JSON of `Trends`, or of `ResultTrends` if there are results."""
        numbers = {c.name: c.values.to_numpy() for c in self.columns if c.kind == "number"}
        series = [*numbers.values(), *(self.results.series() if self.results else [])]
        kept = thinned(self._places(), series, points)
        check_cells(len(kept) * len(self.columns))
        answer: dict[str, Any] = {
            "time_column": self.time and self.time.name,
            "id_column": self.id and self.id.name,
            "total": self.total,
            "examined": self.total,
            "rows": self.rows[kept],
            "times": self.time and _texts(self.time, kept),
            "ids": self.id and _texts(self.id, kept),
            "values": {name: values[kept] for name, values in numbers.items()},
            "texts": {c.name: _texts(c, kept) for c in self.columns if c.kind != "number"},
        }
        if results := self.results:
            answer |= {
                "statuses": results.statuses[kept].tolist(),
                "modes": None if results.modes is None else results.modes[kept].tolist(),
                **{n: results.flags[n][kept] if results.flags else None for n in FLAGS},
                "statistics": _by_name(results.statistics, kept, "values", "limits"),
                "predictions": _by_name(results.predictions, kept, "values", "lower", "upper"),
                "residuals": _by_name(results.residuals, kept, "values", "lower", "upper"),
                "probabilities": {
                    output: {name: line[kept] for name, line in lines.items()}
                    for output, lines in results.probabilities.items()
                },
            }
        return orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY)

    def _places(self) -> Integers:
        if self.time and not self.time.values.has_nulls():
            return self.time.values.to_physical().to_numpy()
        return np.arange(len(self.rows))


def check_cells(cells: int) -> None:
    if cells > _MOST_CELLS:
        detail = f"That would be {cells:,} cells or more, and {_MOST_CELLS:,} is the most."
        raise InvalidError("invalid_request", f"{detail} Ask for fewer `columns` or `points`.")


def _texts(column: Column, kept: Integers) -> list[str | None]:
    return column.take(kept).as_text().to_list()


def _by_name(stacks: dict[str, Numbers], kept: Integers, *keys: str) -> dict[str, Any]:
    return {
        name: {key: line[kept] for key, line in zip(keys, stack, strict=True)}
        for name, stack in stacks.items()
    }
