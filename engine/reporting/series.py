"""Summarises the fitted dead times and dynamics, with their validation errors."""

from collections.abc import Iterator

import numpy as np

from engine.data.filled_results import filling_of
from engine.data.training_set import TrainingSet
from engine.numerics.arrays import Array, Indices
from engine.reporting.baselines import as_baselines
from engine.reporting.schemas import (
    BlockDelay,
    Notice,
    OutputDynamics,
    SeriesSummary,
    StageDynamics,
)
from engine.scoring.output_scales import OutputScale
from engine.series.learning import TrainedDynamics
from engine.series.responses import FittedResponse
from engine.spec.names import listing
from engine.training.baselines import forward_errors

_NEAR_THE_LIMIT = 0.95
_FEW_REPEATS = 0.05


def summarise_series(data: TrainingSet, trained: TrainedDynamics) -> SeriesSummary:
    by_stage: dict[int, dict[str, OutputDynamics]] = {}
    for fit in trained.learnt:
        outputs = by_stage.setdefault(fit.response.stage, {})
        outputs[fit.response.output] = _output(data, trained, fit)
    return SeriesSummary(
        step_seconds=trained.clock.step_seconds,
        runs=len(trained.clock.starts),
        max_delay_steps=trained.longest_delay,
        usual_throughput=throughput.usual if (throughput := trained.dynamics.throughput) else None,
        stages=[StageDynamics(stage=stage, outputs=by_stage[stage]) for stage in sorted(by_stage)],
    )


def series_notices(data: TrainingSet, trained: TrainedDynamics) -> Iterator[Notice]:
    longest, series = trained.longest_delay, data.spec.series
    delays = (lags for each in trained.learnt for lags in each.shape.delays)
    if blocks := sorted({lags.block for lags in delays if lags.last > _NEAR_THE_LIMIT * longest}):
        message = f"The delay of {listing(blocks)} is near the longest that was looked for, "
        yield Notice(code="delay_at_limit", message=f"{message}{longest}. Raise `max_delay_steps`.")
    if series and series.time_column and not trained.clock.step_seconds:
        yield Notice(
            code="unsteady_times",
            message=f"The times in {series.time_column!r} have no steady interval, so each row "
            "counts as one step. For a continuous plant, upload with `interval_seconds`.",
            columns=[series.time_column],
        )
    yield from _of_filled_results(data, trained.clock.rows)


def of_repeated_times(data: TrainingSet) -> Iterator[Notice]:
    if data.times is None or not (data.spec.series and data.spec.series.time_column):
        return
    column, known = data.spec.series.time_column, np.sort(data.times[~np.isnat(data.times)])
    if (count := np.count_nonzero(known[1:] == known[:-1])) > _FEW_REPEATS * len(known):
        yield Notice(
            code="repeated_times",
            message=f"{count:,} of {len(known):,} rows repeat an earlier row's time in {column!r}. "
            "Training uses them all, but a stream or a replay makes a step only of the first row "
            "of each time, so delays and limits may not hold there. Give each row its own time, "
            "or upload with `interval_seconds`.",
            columns=[column],
        )


def _of_filled_results(data: TrainingSet, rows: Indices) -> Iterator[Notice]:
    times = None if data.times is None else data.times[rows].astype(np.int64).astype(float)
    outputs = (c for block in data.layout.network.outputs for c in data.targets[block.name])
    found = {
        data.names[c]: each for c in outputs if (each := filling_of(data.values[rows, c], times))
    }
    if found:
        how = " or ".join(sorted({each.how for each in found.values()}))
        yield Notice(
            code="held_results",
            message=f"The results of {listing(found)} seem to be {how} from row to row, which "
            "distorts delays and flatters errors. Keep each only at the time of its sample.",
            columns=list(found),
        )


def _output(data: TrainingSet, trained: TrainedDynamics, fit: FittedResponse) -> OutputDynamics:
    forward, response, inputs = fit.forward, fit.response, fit.fit.timeline.inputs
    windows = [w for part in (response, response.nonlinear) if part for w in part.windows]
    step_seconds, target = trained.clock.step_seconds, forward.target
    results = data.values[trained.clock.rows[target.rows], data.names.index(response.output)]
    scale = OutputScale.of(response.output, data.spec, trained.logarithms)
    predictions = np.array([forward.predicted, forward.without_feedback, forward.static])
    errors, without_feedback, static = results[forward.first :] - scale.in_own_units(predictions)
    rules = forward_errors(results, target.grades, forward.first)
    delays = [
        BlockDelay(
            block=lags.block,
            delay_steps=lags.delay,
            delay_seconds=step_seconds and lags.delay * step_seconds,
            window_steps=lags.width,
            error_without_delay=fit.shape.error_without_delay.get(lags),
            column=None if lags.tag is None else inputs.names[inputs.spans[lags.block]][lags.tag],
        )
        for lags in fit.shape.delays
    ]
    return OutputDynamics(
        results=fit.results,
        delays=delays,
        earliest_lag=min((window.first for window in windows), default=0),
        deepest_lag=max((window.last for window in windows), default=0),
        feedback_gain=forward.gain,
        tested_results=len(errors),
        rmse=_rmse(errors),
        rmse_without_feedback=_rmse(without_feedback),
        rmse_static=_rmse(static),
        baseline_rmse=as_baselines(data.spec, np.array([_rmse(each) for each in rules])),
    )


def _rmse(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))
