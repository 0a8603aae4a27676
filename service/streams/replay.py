"""Runs a stored dataset through a version as if it were live, in a child process."""

import gc
from collections import defaultdict

import numpy as np
import polars as pl

from engine import Baselines, ReplayResult, Spec
from engine.hosting import HostedModel
from service.datasets import store
from service.datasets.table import Column, Numbers, Table, with_labels
from service.prediction.classes import ClassLog, ClassTotals, amounts_of, names_of, score_columns
from service.prediction.datasets import (
    in_model_terms,
    labels_of,
    load_for_scoring,
    number_column,
    observed_in,
)
from service.prediction.performance import ErrorTotals
from service.prediction.schemas import JUDGED, STATISTICS
from service.runtime.children import report_progress
from service.runtime.settings import Settings
from service.streams.history import residual_of
from service.streams.schemas import Replay, ReplayErrors, ReplayRequest

_STEPS_BETWEEN_REPORTS = 500
# More than a block of steps holds, so that the collector does not walk through each block.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_ENDS = "predicted", "lower", "upper"
_RESIDUAL_ENDS = "residual", "residual_lower", "residual_upper"


def run(settings: Settings, name: str, version: int, request: ReplayRequest, by: str) -> Replay:
    model, table = load_for_scoring(settings, name, version, request.dataset_id)
    spec, log = model.spec, _StepTable(model.spec, len(table), bool(request.save_as))
    times = Table([column for column in table.columns if column.kind == "time"]).arrays()
    arrays = times | in_model_terms(table, spec)
    late, every = request.result_delay_steps, request.result_every
    hosted = HostedModel(model)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for result in hosted.replay(arrays, late, every, is_brief=not request.save_as):
        log.add(result)
        if not len(log.rows) % _STEPS_BETWEEN_REPORTS:
            report_progress(len(log.rows) / len(table))

    rows, statuses = np.array(log.rows), np.array(log.texts["status"])
    grades = np.zeros(len(rows), dtype=np.int64)
    if spec.grade_column in arrays:
        grades = np.unique(arrays[spec.grade_column][rows].astype(str), return_inverse=True)[1]
    schedule = hosted.replay_schedule(arrays)
    arrays |= schedule.arrays  # in which each step has the results of its time
    observed = {name: cells[rows] for name, cells in observed_in(arrays, spec).items()}
    outputs, totals, classes = {}, ClassTotals(spec), log.classes.as_table()
    for output, given in observed.items():
        results = hosted.possible_results(output, given)
        rules = HostedModel.baseline_errors(results, grades, late, every)
        if spec.batches:  # the baselines know the results of earlier batches
            starts = np.flatnonzero(np.diff(log.batches, prepend=0))
            of_batches = np.fmax.reduceat(results, starts)
            rules = HostedModel.baseline_errors(of_batches, grades[starts], 1, 1)
            results, rules = (a[..., np.array(log.batches) - 1] for a in (of_batches, rules))
        totals.add(classes, {output: results})
        if output not in amounts_of(spec):
            continue
        value, lower, upper = (log.numbers(f"{output}_{end}") for end in _ENDS)
        if errors := _errors(spec, results, value, lower, upper, rules):
            outputs[output] = errors
    saved = None
    if title := request.save_as:
        saved = store.create(lambda *_: (title, log.as_table(table, observed)), settings, by).id
    judged = statuses[np.isin(statuses, JUDGED)]
    return Replay(
        model=name,
        version=version,
        dataset_id=request.dataset_id,
        steps=len(rows),
        repeated_rows=schedule.repeats,
        fault_rate=float(np.mean(judged == "fault")) if len(judged) else None,
        alarm_rate=sum(map(bool, log.texts["alarm"])) / max(len(rows), 1),
        alarm_spells=log.spells,
        outputs=outputs,
        classes=totals.accuracies(),
        saved_dataset_id=saved,
    )


class _StepTable:
    """The steps' answers, column by column. Unless saved, it has only what the summary needs."""

    def __init__(self, spec: Spec, most: int, is_saved: bool) -> None:
        self._spec, self.classes, self._is_saved = spec, ClassLog(spec), is_saved
        self.rows: list[int] = []  # of the dataset, from 0
        self.spells = 0
        self.batches: list[int] = []  # each step's batch, counted from 1
        self.texts: dict[str, list[str | None]] = defaultdict(list)
        self._numbers: dict[str, Numbers] = defaultdict(lambda: np.full(most, np.nan))

    def add(self, result: ReplayResult) -> None:
        step, numbers, alarms = len(self.rows), self._numbers, result["alarms"]
        self.rows.append(result["row"] - 1)
        self.classes.add(result)
        self.batches.append((self.batches[-1] if step else 1) + ("finished_batch" in result))
        self.texts["status"].append(result["status"])
        self.texts["alarm"].append(" ".join(each["kind"] for each in alarms) if alarms else None)
        if alarms:
            self.spells += sum(each["since"] == result["time"] for each in alarms)
        if self._is_saved:
            self._add_monitoring(step, result)
        for output, estimate in result["predictions"].items():
            numbers[f"{output}_predicted"][step] = estimate["value"]
            numbers[f"{output}_lower"][step] = estimate["lower"]
            numbers[f"{output}_upper"][step] = estimate["upper"]
        if self._is_saved:
            self._add_residuals_and_headings(step, result)

    def _add_monitoring(self, step: int, result: ReplayResult) -> None:
        numbers, first = self._numbers, result["contributors"][:1]
        if "mode" in result:
            self.texts["mode"].append(result["mode"])
        self.texts["fault_block"].append(result["fault_block"])
        self.texts["first_contributor"].append(first[0]["column"] if first else None)
        self.texts["warnings"].append(" ".join(each["code"] for each in result["warnings"]) or None)
        numbers["stage"][step] = result["stage"]
        for name in STATISTICS:
            if statistic := result[name]:
                numbers[name][step] = statistic["value"]
                numbers[f"{name}_limit"][step] = statistic["limit"]

    def _add_residuals_and_headings(self, step: int, result: ReplayResult) -> None:
        numbers = self._numbers
        for output, check in result.get("residuals", {}).items():
            for end, number in zip(_RESIDUAL_ENDS, residual_of(check), strict=True):
                numbers[f"{output}_{end}"][step] = number
        for heading in result["heading"]:
            title = f"{heading['column']}_in_{heading['steps']}_steps_from_stage_{heading['stage']}"
            numbers[title][step] = heading["value"]

    def numbers(self, title: str) -> Numbers:
        return self._numbers[title][: len(self.rows)]

    def as_table(self, source: Table, observed: dict[str, Numbers]) -> Table:
        ours = [number_column("row", np.array(self.rows) + 1)]
        ours += [Column(title, pl.Series(t, dtype=pl.String)) for title, t in self.texts.items()]
        ours += [number_column(title, self.numbers(title)) for title in self._numbers]
        ours += [number_column(f"{output}_observed", values) for output, values in observed.items()]
        for output, found in self.classes.as_table().items():
            ours += score_columns(output, found)
            if output in observed:
                names = names_of(self._spec, output, observed[output])
                ours.append(Column(f"{output}_observed_class", names))
        labels = [column.take(self.rows) for column in labels_of(source)]
        return Table(with_labels(ours, labels, position=1))


def _errors(
    spec: Spec, results: Numbers, value: Numbers, lower: Numbers, upper: Numbers, rules: Numbers
) -> ReplayErrors | None:
    compared = ~np.isnan(results - value)
    if not compared.any():
        return None
    totals = ErrorTotals()
    totals.add(results, value, lower, upper)
    errors, variance = (results - value)[compared], results[compared].var()
    mean, grade_mean, last = (_rmse(rule[compared]) for rule in rules)
    grade_mean = grade_mean if spec.grade_column else None
    return ReplayErrors(
        **totals.figures(),
        r2=1 - np.mean(errors**2) / variance if variance else None,
        baseline_rmse=Baselines(mean=mean, grade_mean=grade_mean, last_result=last),
    )


def _rmse(errors: Numbers) -> float | None:
    known = errors[~np.isnan(errors)]
    return float(np.hypot.reduce(known) / len(known) ** 0.5) if len(known) else None
