"""Results are compared with their predictions. The residual alarm and the bias update follow."""

from collections.abc import Mapping

import numpy as np

from engine.fitted.residuals import ResidualPoint
from engine.monitors.base import Observation
from engine.monitors.residual import ResidualMonitor, ResidualState
from engine.online.assembly import OnlineModel
from engine.online.events import Acceptance, Tags
from engine.online.state import State
from engine.predictors.bias_update import PredictionRecord, Screened
from engine.scoring.answers import Score
from engine.scoring.readings import Readings
from engine.scoring.results import ResidualCheck

Points = Mapping[str, ResidualPoint]  # by output

_NAME, _START = ResidualMonitor.name, ResidualState()


def state_of(state: State) -> ResidualState:
    found: ResidualState = state.monitors.get(_NAME, _START)
    return found


def record_of(
    model: OnlineModel, time: int, readings: Readings, score: Score | None = None
) -> PredictionRecord:
    """Without `series`: each output's prediction, and what missing inputs add to its variance.

    `score` spares scoring the readings again. It must hold no accepted shift.
    """
    if readings.is_idle:
        return PredictionRecord(time)
    score, numbers, grade = score or model.scorer.score(readings, None), [], readings.grade
    by_stage = {(latest := score.stage): score}
    for name in model.residual_limits[grade.submodel]:
        # An intermediate result is no longer predicted once it is an input.
        stage, variance = model.last_regressions[grade.submodel][name]
        if (own := by_stage.get(stage := min(stage, latest))) is None:
            own = by_stage[stage] = model.scorer.score(readings, stage)
        if estimate := own.predictions.get(name):
            numbers += [estimate["value"], own.view.outputs.variances[name] - variance]
        else:
            numbers += [np.nan, np.nan]
    return PredictionRecord(time, 0.0, grade.submodel, grade.index, np.array(numbers))


def points_of(model: OnlineModel, record: PredictionRecord, time: int, results: Tags) -> Points:
    """Leaves out withdrawals, and what the record holds no prediction of."""
    parameters, found = model.parameters, {}
    grade = "" if record.submodel else parameters.grades[record.grade]
    unmeasured = parameters.unmeasured_by_grade.get(grade, ())
    for place, (name, limits) in enumerate(model.residual_limits[record.submodel].items()):
        if (result := results.get(name)) is None or name in unmeasured:
            continue
        scale, logarithm = model.residuals.scales[name], parameters.logarithms.get(name)
        if model.bias_updates:
            predicted, extra = model.bias_updates[record.submodel].without_bias(record, name)
        else:
            value, extra = record.numbers[2 * place : 2 * place + 2].tolist()
            predicted = scale.modelled(value)
        if extra == extra:
            modelled = float(logarithm.forward(result)) if logarithm else result
            predicted = scale.bounded(predicted) if scale else predicted
            found[name] = limits.point(time, result, modelled, predicted, extra)
    return found


def enter(state: State, time: int, results: Tags, points: Points) -> State:
    """Puts results on their charts. One without a point takes an earlier one of its time off."""
    before = after = state_of(state)
    for name in results:
        after = after.with_point(name, time, points.get(name))
    return state if after is before else _with(state, after)


def impossible(model: OnlineModel, results: Tags) -> list[str]:
    limits = model.residual_limits[-1]  # the last submodel has seen every grade
    return [
        name
        for name, result in results.items()
        if result is not None and name in limits and not limits[name].is_possible(result)
    ]


def without_impossible(model: OnlineModel, results: Tags) -> Tags:
    """An impossible result counts as a withdrawal, since it replaces any earlier one."""
    return results | dict.fromkeys(impossible(model, results))


def screened(
    model: OnlineModel, state: State, record: PredictionRecord, points: Points
) -> dict[str, Screened]:
    """What the bias update is to know of the results.

    It is never held for a grade that the model does not know, whose level it is there to find.
    """
    charts, series = state_of(state), model.parameters.spec.series
    is_held = not (record.submodel or (series and series.bias_follows_alarm))
    return {
        name: Screened(charts.shift(name, point.time), is_held * charts.severity(name, point))
        for name, point in points.items()
    }


def latest(model: OnlineModel, charts: ResidualState) -> dict[str, ResidualCheck]:
    """Each output's last result, for a step's answer."""
    points = {name: chart.points[-1] for name, chart in charts.charts.items() if chart.points}
    return model.residuals.described(charts, points, is_timed=True)


def accept(
    model: OnlineModel, state: State, event: Acceptance, unit: Observation | None = None
) -> tuple[State, dict[str, float]]:
    assert event.output
    charts, shift = model.residuals.accept_output(state_of(state), event.key, event.output, unit)
    return _with(_restarted(model, state, event.output) if shift else state, charts), shift


def before_undoing(model: OnlineModel, state: State, key: str) -> State:
    for each in state_of(state).accepted:
        state = _restarted(model, state, each.output) if each.key == key else state
    return state


def _restarted(model: OnlineModel, state: State, output: str) -> State:
    """An accepted shift holds all that the bias update has learnt, which must not count twice."""
    pairs = zip(model.bias_updates, state.bias, strict=True)
    return state._replace(bias=tuple(update.restarted(bias, output) for update, bias in pairs))


def _with(state: State, charts: ResidualState) -> State:
    return state._replace(monitors=state.monitors | {_NAME: charts})
