"""A stream's steps as the arrays that its trends need, a stretch of them at a time."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine import Spec
from engine.hosting import HostedModel, Names
from service.prediction.classes import amounts_of
from service.prediction.schemas import STATISTICS
from service.runs.columns import Listed
from service.runs.parts import Part, Span
from service.runtime.database import Database
from service.streams.history import cells_of, place_results
from service.streams.laboratory import results_during
from service.trends.history import FLAGS, Results

# Each array has an entry for each step. A key is a name, or a path such as ("t2", "limit").
Arrays = dict[Any, NDArray[Any]]

_AT_ONCE = 20_000  # steps
_FEWEST_BEFORE = 100  # steps, which tell how far apart steps usually are
_ESTIMATE = "value", "lower", "upper"
_RESIDUAL = "measured", "lower", "upper"


class StepReader:
    def __init__(self, database: Database, stream: int, spec: Spec, columns: list[str]) -> None:
        self._database, self._stream, self._spec, self._columns = database, stream, spec, columns
        # A stream's calculated outputs are stored with its results. Windows depend on idle steps.
        self._calculated = [c for c in columns if c in spec.calculated and c not in spec.outputs]
        tested = [each.column for each in spec.running] if self._calculated else []
        self._tags = list(dict.fromkeys([*columns, *spec.sources_of([*self._calculated, *tested])]))
        self._meant = cache(Names(self._tags).find)  # a source may spell a name in another case
        self._reach = spec.formulas.reach(self._calculated) + spec.formulas.reach(tested)
        self._amounts = amounts_of(spec)
        self._paths: list[tuple[str, ...]] = [
            *((name, key) for name in STATISTICS for key in ("value", "limit")),
            *(("predictions", name, key) for name in self._amounts for key in _ESTIMATE),
            *(("residuals", n, key) for n in self._amounts for key in (*_RESIDUAL, "expected")),
            *(("classes", n, "probabilities", c) for n, own in spec.classes.items() for c in own),
        ]

    def stretches(self, parts: Iterable[Part], until: int) -> Iterator[Arrays]:
        """With the calculated tags, and the laboratory results of times before `until`."""
        found, count, before = list[Arrays](), 0, list[Arrays]()
        for part in parts:
            if count >= _AT_ONCE:
                yield self._completed(joined(found), before, int(part.times[0]))
                found, count = [], 0
            found.append(self._arrays(part))
            count += len(part.times)
        if found:
            yield self._completed(joined(found), before, until)

    def no_steps(self) -> Arrays:
        return self._arrays(Part(Listed([])))

    def results(self, steps: Arrays) -> Results:
        def stacked(*path: str, keys: Sequence[str]) -> Any:
            return np.array([steps[*path, key] for key in keys])

        return Results(
            statuses=steps["status"],
            modes=steps["mode"],
            flags={name: steps[name] for name in FLAGS},
            statistics={name: stacked(name, keys=("value", "limit")) for name in STATISTICS},
            predictions={n: stacked("predictions", n, keys=_ESTIMATE) for n in self._amounts},
            residuals={
                n: stacked("residuals", n, keys=_RESIDUAL) - steps["residuals", n, "expected"]
                for n in self._amounts
            },
            probabilities={
                output: {name: steps["classes", output, "probabilities", name] for name in names}
                for output, names in self._spec.classes.items()
            },
        )

    def _arrays(self, part: Part) -> Arrays:
        count = len(part.times)
        found: Arrays = {path: part.numbers("result", *path) for path in self._paths}
        found |= {key: part.objects("result", key) for key in ("status", "mode")}
        found |= {"time": part.times, "ordinal": part.integers("ordinal")}
        found["is_in_alarm"] = part.has_items("result", "alarms")
        found["is_held"] = part.has_items("result", "held")
        found["is_revised"] = np.full(count, part.is_revised)
        tags: Arrays = {}
        for as_sent in part.keys("values"):
            if tag := self._meant(as_sent):
                cells = part.numbers("values", as_sent)
                if np.isnan(cells).any():  # which may be words
                    cells = cells_of(part.values("values", as_sent))
                tags[tag] = np.where(is_missing(cells), tags[tag], cells) if tag in tags else cells
        if self._spec.grade_column in self._tags:
            tags[self._spec.grade_column] = part.objects("grade")
        return found | {
            ("values", tag): tags[tag] if tag in tags else np.full(count, np.nan)
            for tag in self._tags
        }

    def _completed(self, steps: Arrays, before: list[Arrays], until: int) -> Arrays:
        """`before` has the tags of the steps just before these, and is moved on past them."""
        spec, count = self._spec, len(steps["time"])
        keys = ["time", *(("values", tag) for tag in self._tags)]
        own = joined([*before, {key: steps[key] for key in keys}])
        times, tags = own["time"], {tag: own["values", tag] for tag in self._tags}
        span = Span(int(steps["time"][0]), until)
        place_results(results_during(self._database, self._stream, spec, span), times, tags)
        before[:] = [taken(own, slice(-max(self._reach, _FEWEST_BEFORE), None))]
        if self._calculated:
            clock = {spec.time_column: times.astype("datetime64[us]")} if spec.time_column else {}
            tags |= HostedModel.with_calculated(spec, tags | clock, self._calculated)
        for name in self._columns:
            if (cells := tags[name][-count:]).dtype != object:
                cells = np.where(
                    HostedModel.are_sentinels(cells, spec.sentinels_of(name)), np.nan, cells
                )
            steps["values", name] = cells
        return steps


def joined(stretches: Sequence[Arrays]) -> Arrays:
    return {key: np.concatenate([each[key] for each in stretches]) for key in stretches[0]}


def taken(steps: Arrays, rows: Any) -> Arrays:
    return {key: cells[rows] for key, cells in steps.items()}


def is_missing(cells: NDArray[Any]) -> NDArray[np.bool_]:
    is_nan = np.asarray(cells != cells)
    return is_nan | np.equal(cells, np.array(None)) if cells.dtype == object else is_nan
