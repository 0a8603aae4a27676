"""Scoring and diagnosing every batch of a table, each as a finished one."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from engine.batches.history import History, cleared
from engine.batches.judge import Batch, Judge
from engine.data.table import Table, as_array, as_times
from engine.errors import SampleError
from engine.numerics.arrays import Array
from engine.scoring.diagnosis import Evidence
from engine.scoring.results import Diagnosis, Result, TableResult
from engine.scoring.tables import as_one_entry, blank, enter
from engine.spec.names import Names


class BatchTable:
    """Those of a table's batches that have any of some of its rows."""

    def __init__(self, judge: Judge, table: Table, grade: str | None, rows: slice) -> None:
        spec, self._judge, self._grade = judge.spec, judge, grade
        assert spec.batches
        columns = _columns(table, spec.sample_columns)
        if (ids := columns.get(spec.batches.id_column)) is None:
            raise SampleError(f"The table needs the column {spec.batches.id_column!r}.")
        every = np.arange(len(ids))
        is_idle = judge.reader.running.idle_rows(columns, every, grade)
        self.columns, self.rows = columns, judge.reader.of_table(columns, len(ids), is_idle)
        history = History.of(ids, np.ones(len(ids), dtype=bool)).sorted_out(self.rows)
        is_wanted = np.isin(every, every[rows])
        self.history = history.among(
            np.flatnonzero([is_wanted[own].any() for own in history.members])
        )
        self._constants = {
            name: self.history.last_values(cleared(columns, name, spec))
            for name in judge.reader.constants
            if name in columns
        }

    def score(self, stage: int | None) -> TableResult:
        judge, history = self._judge, self.history
        judge.scorer.check_stage(stage)
        result = blank(judge.scorer.layout, len(history.ids))
        for position, batch in enumerate(self._batches()):
            enter(result, np.array([position]), _entry(judge.judge(batch, stage).result))
        result["batch_id"], result["first_row"] = np.array(history.ids, object), history.first_rows
        outputs = (name for name in judge.spec.outputs if name in self._constants)
        result["observed"] = {name: self._constants[name].astype(float) for name in outputs}
        return result

    def diagnose(self, stage: int | None) -> Diagnosis:
        total = Evidence.none(len(self._judge.scorer.layout.features))
        for batch in self._batches():
            if evidence := self._judge.evidence(batch, stage):
                total = total.plus(evidence)
        return self._judge.finder.diagnosis(total)

    def _batches(self) -> Iterator[Batch]:
        judge, constants = self._judge, {n: cells.tolist() for n, cells in self._constants.items()}
        for position, rows in enumerate(self.history.rows(self.rows)):
            values = {name: cells[position] for name, cells in constants.items()}
            readings = judge.scorer.reader.read(values, self._grade, ())
            yield Batch(
                judge.tracker.advance(judge.tracker.start(), rows, readings.grade), readings, True
            )


def _columns(table: Table, wanted: list[str]) -> dict[str, Array]:
    """Those that it has, under the model's names."""
    given = {str(name): name for name in table}
    names = Names(given)
    columns = {
        c: as_times(as_array(table[given[found]])) for c in wanted if (found := names.find(c))
    }
    if len({column.shape for column in columns.values()}) > 1:
        raise SampleError("The table's columns must be lists of one length.")
    return columns


def _entry(result: Result) -> dict[str, Any]:
    def known(parts: Any) -> Any:
        return {
            k: known(v) if isinstance(v, dict) else v for k, v in parts.items() if v is not None
        }

    kept = (
        "stage status fault predictions t2 spe residual_t2 blocks fault_block off_spec_probability"
    )
    entry = known({name: cast(dict[str, Any], result).get(name) for name in kept.split()})
    for name, entries in ("contributor", result["contributors"]), ("mover", result["movers"]):
        entry[f"first_{name}"] = entries[0]["column"] if entries else None
    codes = [each["code"] for each in result["warnings"]]
    return {**entry, "missing": as_one_entry(result["missing"]), "warnings": as_one_entry(codes)}
