"""Fits the FIR responses of a training set in time order. Start here to follow `series`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import call
from typing import NamedTuple

import numpy as np

from engine.data.logarithm import Logarithm
from engine.data.training_set import FEWEST_ROWS, TrainingSet
from engine.errors import DataError
from engine.fitted.series import Dynamics, Throughput
from engine.fitted.stage import Stage
from engine.nonlinear.learning import is_better_transformed, logarithm_for
from engine.numerics.ridge import fit_by_likelihood
from engine.numerics.threads import in_threads
from engine.series.aligned import has_learnt_preprocessing, input_blocks
from engine.series.clock import Clock
from engine.series.delays import with_past
from engine.series.fits import fit_by_ridge, for_nonlinear
from engine.series.inputs import Inputs, steps_to_hold, with_held
from engine.series.lags import Design, Lags
from engine.series.responses import FittedResponse, fit_response
from engine.series.selection import Selection, select_tags
from engine.series.shapes import MOST_RESULTS, Shape, choose_shape, cross_validate
from engine.series.target import Target
from engine.series.timeline import Timeline
from engine.spec.schema import Block
from engine.training.held_out import outlying_errors

_LONGEST_DELAY = 1000
_TRIAL_RESULTS = 2000


@dataclass(frozen=True)
class TrainedDynamics:
    dynamics: Dynamics
    clock: Clock
    longest_delay: int
    learnt: list[FittedResponse]  # one for each response
    logarithms: dict[str, Logarithm]

    def at(self, stage: int) -> list[FittedResponse]:
        return [each for each in self.learnt if each.response.stage == stage]

    @property
    def shapes(self) -> dict[tuple[int, str], Shape]:
        return {(each.response.stage, each.response.output): each.shape for each in self.learnt}


class _Found(NamedTuple):
    """What the search gives for one output at one stage."""

    timeline: Timeline
    target: Target
    shape: Shape


def fit_dynamics(
    data: TrainingSet,
    clock: Clock,
    last_stage: Stage,
    advance: Callable[[float], object],
    like: TrainedDynamics | None = None,
) -> TrainedDynamics:
    """With `like`, its lags and its logarithms are taken without a search."""
    series, throughput = data.spec.series, _throughput(data)
    timeline = Timeline(data, clock, Inputs(data.layout, last_stage), throughput)
    longest = series.max_delay_steps if series else None
    if longest is None:
        longest = min(len(clock.rows) // 10, _LONGEST_DELAY)
    search = _Search(data, timeline, min(longest, int(timeline.ages.max())), like)
    fitted: list[FittedResponse] = []
    done, count = 0.0, len(data.spec.outputs)
    # Stage by stage, since an intermediate result needs its own response to serve as an input.
    for _, alike in groupby(data.layout.network.outputs, key=lambda block: block.stage):
        blocks, fits = list(alike), []
        outputs = [(block.name, int(c)) for block in blocks for c in data.targets[block.name]]
        for of_output in in_threads(lambda each: search.fits(*each), outputs):
            fits += of_output
            advance((done := done + 0.5) / count)
        for each in in_threads(call, fits):
            fitted.append(each)
            advance(min((done := done + 0.5 * len(outputs) / len(fits)) / count, 1.0))
        for block in (block for block in blocks if block.name in timeline.inputs.spans):
            _add_results(data, timeline, block, fitted)
    responses = tuple(each.response for each in fitted)
    dynamics = Dynamics(timeline.holds, timeline.grades_with_bias, responses, True, throughput)
    logarithms = dict(sorted(search.logarithms.items()))
    return TrainedDynamics(dynamics, clock, search.longest, fitted, logarithms)


def _throughput(data: TrainingSet) -> Throughput | None:
    if not (name := data.spec.series and data.spec.series.throughput_column):
        return None
    flows = data.values[:, (feature := data.layout.position(name))]
    if 2 * np.count_nonzero(flows > 0) <= np.count_nonzero(flows < 0):
        raise DataError(
            f"The `throughput_column`, {name!r}, must be a flow, and mostly above zero."
        )
    # The mean, so that the history has about as many lags as steps.
    flows = flows[flows > 0]
    return Throughput(feature, float(np.minimum(flows, np.quantile(flows, 0.99)).mean()))


def _add_results(
    data: TrainingSet, timeline: Timeline, block: Block, fitted: list[FittedResponse]
) -> None:
    """Enters intermediate results as `predictors/intermediates.py` does on a stream."""
    inputs, ticks, rows = timeline.inputs, timeline.ticks, timeline.clock.rows
    latest, span = {each.response.output: each.fit for each in fitted}, inputs.spans[block.name]
    columns = []
    for place, name in enumerate(block.columns, span.start):
        predicted = latest[name].predict(np.arange(len(rows)))[0]
        errors = data.values[rows, inputs.features[place]] - predicted
        # A result stands at least until the next one is due.
        spacing = np.median(np.diff(ticks[~np.isnan(errors)]))
        hold = timeline.holds[place] = max(steps_to_hold(errors, ticks), np.floor(spacing) - 1)
        columns.append(predicted + np.nan_to_num(with_held(errors, ticks, timeline.ages, hold)))
    values = inputs.scale.of(span).standardise(np.column_stack(columns), timeline.grades)
    timeline.add(block.name, values)


class _Search:
    def __init__(
        self, data: TrainingSet, timeline: Timeline, longest: int, like: TrainedDynamics | None
    ) -> None:
        self._data, self._timeline, self.longest = data, timeline, longest
        self._shapes = like.shapes if like else {}
        self.logarithms = dict(like.logarithms) if like else {}

    def fits(self, block: str, column: int) -> list[Callable[[], FittedResponse]]:
        """Searches for one output's lags at each stage, and returns the fits that remain to be run.

        The last stage goes first, since it leaves the least unexplained and shows the delays best.
        """
        data, network, name = self._data, self._data.layout.network, self._data.names[column]
        every = Target.of(data.values[self._timeline.clock.rows, column], self._timeline.grades)
        if len(every) < FEWEST_ROWS:
            raise DataError(
                f"Training needs {FEWEST_ROWS} rows with a time and {name!r}, not {len(every)}."
            )
        every = every.only(~outlying_errors(every.centred(every.results)))
        stages = [
            s for s in network.stages if network.blocks[block] in network.unknown(s, "output")
        ]
        may_transform = data.spec.nonlinear and not self._shapes and column >= data.process_width
        fits: list[Callable[[], FittedResponse]] = []
        confirmed: dict[str, Lags] = {}
        for stage in reversed(stages):
            sources = input_blocks(data, stage, block)
            guess = tuple(confirmed.get(source, Lags(source, 0, 0)) for source in sources)
            known = self._shapes.get((stage, name))
            found = self._find(_transformed(every, self.logarithms.get(name)), guess, known)
            if may_transform and not fits and (logarithm := logarithm_for(every.results)):
                other = self._find(_transformed(every, logarithm), guess, None)
                if _is_better(found, other, logarithm):
                    found, self.logarithms[name] = other, logarithm
            whole_blocks = (lags for lags in found.shape.delays if lags.tag is None)
            confirmed |= {lags.block: lags for lags in whole_blocks if lags.last}
            fits.insert(0, partial(fit_response, data, stage, name, *found, with_scores=not fits))
        return fits

    def _find(self, every: Target, guess: Design, known: Shape | None) -> _Found:
        """Lags can span a grade change, so tries the inputs with and without the grade offsets."""
        timeline, target = self._timeline, _with_detrending(self._timeline, every, guess)
        if known:
            return _Found(timeline, target, known)
        found = [self._on(timeline, target, guess)]
        has_lags = any(lags.last for lags in found[0].shape.design)
        if len(timeline.inputs.grade_offsets) == 1 or not has_lags:
            return found[0]
        found.append(self._on(timeline.with_grade_carried(), target, guess))
        delays = found[0].shape.delays + found[1].shape.delays
        both = with_past(timeline, target.thinned(MOST_RESULTS), delays)

        def error(each: _Found) -> float:
            straight = each.shape.selection.straightened(each.timeline, both)
            return cross_validate(each.timeline, straight, each.shape.design).total

        return min(found, key=error)

    def _on(self, timeline: Timeline, target: Target, guess: Design) -> _Found:
        spec, selection = self._data.spec, Selection()
        # Learnt preprocessing needs all of a block's columns.
        if not has_learnt_preprocessing(spec):
            blocks = [lags.block for lags in guess]
            selection = select_tags(timeline, target, blocks, self.longest, spec.nonlinear)
        shape = choose_shape(timeline, target, guess, self.longest, selection)
        return _Found(timeline, target, shape)


def _transformed(target: Target, logarithm: Logarithm | None) -> Target:
    if not logarithm:
        return target
    return replace(target, results=logarithm.forward(target.results), is_logarithm=True)


def _is_better(plain: _Found, logs: _Found, logarithm: Logarithm) -> bool:
    delays, fits = plain.shape.delays + logs.shape.delays, []
    for timeline, target, shape in plain, logs:
        some = with_past(timeline, target, delays).thinned(_TRIAL_RESULTS)
        fits.append(for_nonlinear(fit_by_ridge(timeline, some, shape), shape)[0])
    return is_better_transformed(fits[0], fits[1], logarithm)


def _with_detrending(timeline: Timeline, target: Target, design: Design) -> Target:
    some = target.thinned(MOST_RESULTS)
    _, errors = fit_by_likelihood(*timeline.detrended(some, design))
    return replace(target, removed=some.with_detrending(errors).removed)
