"""Scores and diagnoses every batch of a table, treating each as finished."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from engine.batches.history import BatchHistory, calculated_rows, without_sentinels
from engine.batches.idle_ids import find_idle_ids, looks_idle
from engine.batches.scorer import Batch, BatchScorer
from engine.data.calculator import with_calculated
from engine.data.table import Table, as_array, as_times, in_seconds, kind_of
from engine.errors import SampleError
from engine.numerics.arrays import Array
from engine.scoring.diagnosis import ContributionSums
from engine.scoring.naming import Naming
from engine.scoring.results import Diagnosis, Result, TableResult
from engine.scoring.tables import Part, as_one_entry, blank, enter
from engine.spec.names import Names

_COPIED_KEYS = {"stage", "status", "fault", "fault_block", "predictions", "off_spec_probability"}
_COPIED_KEYS |= {"t2", "spe", "residual_t2", "blocks"}


class BatchTable:
    """A table's batches, or those that have any of the given rows."""

    def __init__(self, batches: BatchScorer, table: Table, grade: str | None, rows: slice) -> None:
        spec, self._batch_scorer, self._grade = batches.spec, batches, grade
        assert spec.batches
        columns = _columns(table, spec.sample_columns)
        for name in (spec.batches.id_column, spec.batches.phase_column):
            if name and name not in columns:
                raise SampleError(f"The table needs the column {name!r}.")
        ids = columns[spec.batches.id_column]
        every = np.arange(len(ids))
        tested = columns | batches.reader.calculator.of_table(columns, len(ids), []).columns
        is_idle = batches.reader.running.idle_rows(tested, every, grade)
        self.columns, self.rows = columns, batches.reader.of_table(columns, len(ids), is_idle)
        options = spec.batches
        if options.idle_ids is None:  # the history may have had no rows between batches
            idle = [name for name in find_idle_ids(ids, self.rows.times) if looks_idle(name, True)]
            options = options.model_copy(update={"idle_ids": idle})
        history = BatchHistory.of(ids, np.ones(len(ids), dtype=bool), options)
        history = history.split_and_sorted(self.rows)
        is_wanted = np.isin(every, every[rows])
        wanted = np.flatnonzero([is_wanted[own].any() for own in history.members])
        self.history = history.among(wanted)
        self._calculated = found = calculated_rows(batches.reader, columns, self.history, spec)
        if found.columns:
            self.rows = batches.reader.of_table(columns | found.columns, len(ids), is_idle)
        self._naming = Naming({}, [], batches.reader.namings.missing_state_warnings(columns))
        self._constants = {
            name: self.history.last_values(without_sentinels(columns, name, spec))
            for name in batches.reader.constants
            if name in columns
        }

    def score(self, stage: int | None) -> TableResult:
        batches, history = self._batch_scorer, self.history
        batches.scorer.check_stage(stage)
        result = blank(batches.scorer.layout, len(history.ids))
        for position, batch in enumerate(self._each()):
            score = batches.score(batch, stage)
            answer = score.answer()
            answer["predictions"] = score.predictions  # with indicators, as in any other table
            enter(result, np.array([position]), _entry(answer))
        result["batch_id"], result["first_row"] = np.array(history.ids, object), history.first_rows
        observed = with_calculated(batches.spec, self._constants, batches.spec.outputs)
        result["observed"] = {name: cells.astype(float) for name, cells in observed.items()}
        return result

    def diagnose(self, stage: int | None) -> Diagnosis:
        total = ContributionSums.none(len(self._batch_scorer.scorer.layout.features))
        for batch in self._each():
            if (score := self._batch_scorer.score(batch, stage)).evaluation:
                total = total.plus(score.contributions)
        return self._batch_scorer.diagnoser.diagnosis(total)

    def _each(self) -> Iterator[Batch]:
        batches = self._batch_scorer
        constants = {
            name: (in_seconds(cells) if kind_of(cells) == "time" else cells).tolist()
            for name, cells in self._constants.items()
        }
        for position, rows in enumerate(self.history.rows(self.rows)):
            values = {name: cells[position] for name, cells in constants.items()}
            readings = batches.scorer.reader.read(values, self._grade, ())
            run = batches.tracker.advance(batches.tracker.start(), rows, readings.grade)
            of_rows = batches.reader.noted(self._calculated, self.history.members[position])
            naming = self._naming.with_values_of(of_rows).with_values_of(readings.naming)
            yield Batch(run, replace(readings, naming=naming), finished=True)


def _columns(table: Table, wanted: list[str]) -> dict[str, Array]:
    """The wanted columns that the table has, under the model's names."""
    given = {str(name): name for name in table}
    matches = Names(given).match(wanted).items()
    columns = {column: as_times(as_array(table[given[found]])) for column, found in matches}
    if len({column.shape for column in columns.values()}) > 1:
        raise SampleError("The table's columns must be lists of one length.")
    return columns


def _entry(result: Result) -> Part:
    entry = _without_nulls({name: value for name, value in result.items() if name in _COPIED_KEYS})
    for name, entries in ("contributor", result["contributors"]), ("mover", result["movers"]):
        entry[f"first_{name}"] = entries[0]["column"] if entries else None
    codes = [each["code"] for each in result["warnings"]]
    return entry | {"missing": as_one_entry(result["missing"]), "warnings": as_one_entry(codes)}


def _without_nulls(part: Part) -> Part:
    known = ((name, value) for name, value in part.items() if value is not None)
    return {name: _without_nulls(v) if isinstance(v, dict) else v for name, v in known}
