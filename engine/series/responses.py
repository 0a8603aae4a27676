"""Completes a response whose lags have been chosen: its fit, its drift and its validation."""

from dataclasses import dataclass, replace

import numpy as np

from engine.data.training_set import TrainingSet
from engine.fitted.series import LEVELS, Lead, NonlinearResponse, Response
from engine.numerics.arrays import Array, Indices, leading_sign, principal_axes, ratio
from engine.series.delays import with_past
from engine.series.drift import SCORES, TIME_VARYING, fit_drift
from engine.series.fits import (
    Description,
    ResponseFit,
    fit_by_ridge,
    fit_linear,
    with_nonlinear,
)
from engine.series.lateness import with_best_detrending
from engine.series.shapes import Shape
from engine.series.target import Target
from engine.series.timeline import Timeline
from engine.series.validation import ForwardValidation, validate_forward, validation_slice
from engine.training.held_out import outlying_errors

_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class FittedResponse:
    """A response, with its lags and its validation results."""

    response: Response
    shape: Shape
    results: int
    fit: ResponseFit
    description: Description | None
    forward: ForwardValidation


def fit_response(
    data: TrainingSet,
    stage: int,
    output: str,
    timeline: Timeline,
    every: Target,
    shape: Shape,
    with_scores: bool,
) -> FittedResponse:
    """Fits the slopes to a sample of the results, and the drift to sequences from all of them."""
    every = _without_typos(timeline, with_past(timeline, every, shape.delays), shape)
    every = with_best_detrending(timeline, every, shape)
    fit, description = fit_linear(data, stage, output, fit_by_ridge(timeline, every, shape))
    if data.spec.nonlinear:
        fit = with_nonlinear(fit, shape)
    target, design = fit.target, fit.design
    weights, intercepts, spread = _channels(timeline, fit, with_scores)

    def scores(some: Target) -> Array:
        channels: Array = fit.timeline.columns(some.rows, design) @ weights
        return np.asarray(channels + intercepts[some.grades])[:, 1:]

    def errors_and_scores(picked: Indices) -> Array:
        predicted, spreads = fit.held_out((some := every.only(picked)).rows)
        return np.column_stack([(some.results - predicted) / spreads, scores(some)])

    def refit(earlier: Target) -> ResponseFit:
        found = fit_by_ridge(timeline, earlier, shape)
        if description and description.choice:
            found = fit_linear(data, stage, output, found)[0]
        return with_nonlinear(found, shape, fit.nonlinear) if fit.nonlinear else found

    positions = timeline.clock.positions[every.rows]
    has_bias = every.grades[:, None] == timeline.grades_with_bias
    time_constant = _time_constant(fit, shape)
    drift = fit_drift(positions, has_bias, time_constant, errors_and_scores)
    later = validation_slice(every)
    observation = np.zeros((len(every.rows[later]), len(drift.variances)))
    observation[:, :LEVELS], observation[:, TIME_VARYING.stop :] = 1.0, has_bias[later]
    observation[:, TIME_VARYING][:, : weights.shape[1] - 1] = scores(every.only(later))
    forward = validate_forward(timeline, every, shape, refit, drift, observation)
    windows, weights = fit.timeline.in_windows(design, weights)
    nonlinear = None
    if part := fit.nonlinear:
        filtered = fit.timeline.in_windows(part.design, part.weights)
        nonlinear = NonlinearResponse(*filtered, part.intercepts, part.fit.nonlinearity)
    response = Response(
        stage=stage,
        output=output,
        windows=windows,
        weights=weights,
        intercepts=intercepts,
        carries_grade=timeline.carries_grade,
        spread=spread,
        time_constant=time_constant,
        lead=_lead(stage, fit, target.thinned(_SAMPLE_ROWS), shape),
        drift=replace(drift, quantile=forward.quantile),
        nonlinear=nonlinear,
    )
    return FittedResponse(response, shape, len(every), fit, description, forward)


def _without_typos(timeline: Timeline, every: Target, shape: Shape) -> Target:
    """A mistyped result that passes for a peak shows once the tags have explained the real ones."""
    straight = shape.selection.straightened(timeline, every)
    fit = fit_by_ridge(timeline, every.thinned(_SAMPLE_ROWS), shape)
    return every.only(~outlying_errors(straight.results - fit.linear(every.rows)[:, -1]))


def _channels(
    timeline: Timeline, fit: ResponseFit, with_scores: bool
) -> tuple[Array, Array, float]:
    """The weights and intercepts of the prediction and of unit-variance scores, and its spread."""
    target, design, slopes = fit.target, fit.design, fit.slopes[:, -1]
    spread = float(np.std(target.centred(fit.linear(target.rows)[:, -1])))
    centred = target.centred(columns := timeline.columns(target.rows, design))
    squares, axes = principal_axes(centred, SCORES - 1 if with_scores else 0)
    axes = axes * [leading_sign(axis) for axis in axes.T] * np.sqrt(len(centred) / squares)
    weights = np.column_stack(
        [slopes, ratio(slopes, spread), timeline.unreduced_weights(design, axes)]
    )
    own = fit.linear(target.rows)[:, -1] - fit.intercepts[target.grades, -1]
    scores = np.column_stack([ratio(own, spread), columns @ axes])
    centres = target.grade_means(scores, len(fit.intercepts))
    return weights, np.column_stack([fit.intercepts[:, -1], -centres]), spread


def _time_constant(fit: ResponseFit, shape: Shape) -> float:
    """The time constant of the prediction's autocorrelation, measured at its longest dead time."""
    apart = max([1, *(lags.delay for lags in shape.delays)])
    older = tuple(w._replace(first=w.first + apart, last=w.last + apart) for w in fit.design)
    some = fit.target.thinned(_SAMPLE_ROWS)
    now, before = (
        some.centred(fit.timeline.columns(some.rows, design) @ fit.slopes[:, -1])
        for design in (fit.design, older)
    )
    correlation = ratio(now @ before, float(np.linalg.norm(now) * np.linalg.norm(before)))
    return float(-apart / np.log(np.clip(correlation, 0.01, 0.999)))


def _lead(stage: int, fit: ResponseFit, target: Target, shape: Shape) -> Lead:
    """Looks ahead by the shortest dead time of the stage's own blocks, within the design's lags."""
    timeline, part = fit.timeline, fit.nonlinear
    delays = (lags.delay for lags in shape.delays if timeline.inputs.stages[lags.block] == stage)
    deepest = max((lags.last for lags in fit.design), default=0)
    if not (steps := min(min(filter(None, delays), default=0), deepest)):
        return Lead()
    future = timeline.future_terms(target.rows, fit.design, steps)
    actual, held = (target.centred(columns @ fit.slopes[:, -1]) for columns in future)
    kept = float(ratio(actual @ held, held @ held))
    errors = actual - kept * held
    if part:
        inputs = timeline.columns(target.rows, part.design) @ part.weights
        inputs += part.intercepts[target.grades]
        actual, held = timeline.future_terms(target.rows, part.design, steps)
        expected = inputs - target.centred((actual - kept * held) @ part.weights)
        offsets = [part.fit.nonlinearity.correction(each, 0).offset for each in (inputs, expected)]
        errors += offsets[0] - offsets[1]
    return Lead(steps, kept, float(np.mean(errors**2)))
