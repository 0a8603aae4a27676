"""Units, each of which counts as one step after those that were complete before it.

A unit carries its own material's readings, so it gets the steady-state prediction.
"""

from collections.abc import Collection, Iterable, Sequence
from operator import is_

from engine.batches.shifts import in_force
from engine.monitors.base import PROCESS, Observation, Topic
from engine.online import batch_shifts, residuals
from engine.online.alarms import AT_ONCE, Activations
from engine.online.assembly import OnlineModel
from engine.online.events import Acceptance, UnitRecord
from engine.online.outputs import Output, UnitOutput
from engine.online.state import State
from engine.predictors.bias_update import PredictionRecord
from engine.scoring.answers import Score
from engine.scoring.results import JUDGED, Result


def report(model: OnlineModel, state: State, unit: UnitRecord) -> tuple[State, Output]:
    observation, record = _observe(model, state, unit)
    unit = _completed(model, unit)
    if record:
        state = _learn(model, state, unit, record, observation.residuals)
    evaluator, last = model.alarms[observation.source], model.scorer.stages[-1]
    monitors, alarms = evaluator.step(state.monitors, (), observation, AT_ONCE)
    is_complete = any(each.stage == last and each.evaluation for each in observation.scores)
    was_complete = any(r["stage"] == last and r["status"] in JUDGED for r in unit.earlier_stages)
    if is_complete and not was_complete:
        state = state._replace(monitors=monitors)
    if unit.finished and unit.has_progressed:
        state = batch_shifts.finish(state, unit.began, lambda: observation.scores)
    # A laboratory result alone must not have the process judged again, by what is normal by now.
    layout = model.scorer.layout
    columns = [*layout.spec.sources_of(layout.columns), *model.parser.states]
    unjudged = [PROCESS] if not unit.has_progressed and _is_unchanged(unit, columns) else []
    return state, _output(model, state, observation, alarms, unjudged)


def accept(
    model: OnlineModel, state: State, event: Acceptance, unit: UnitRecord
) -> tuple[State, Output]:
    """An acceptance moves what is normal for all later units."""
    observation = _observe(model, state, unit)[0]
    if model.batches and not event.is_undone:
        scores = observation.scores
        return batch_shifts.accept(state, event.key, unit.began, scores, unit.earlier_stages)
    evaluator = model.alarms[observation.source]
    if event.output and not event.is_undone:
        state, shift = residuals.accept(model, state, event, observation)
        return state, Output(shift=shift)
    if not event.is_undone:
        monitors, shift = evaluator.accept(state.monitors, event.key, observation)
        return state._replace(monitors=monitors) if shift else state, Output(shift=shift)
    state = residuals.before_undoing(model, state, event.key)
    state = batch_shifts.undo(state, event.key)
    state = state._replace(monitors=evaluator.undo_acceptance(state.monitors, event.key))
    alarms = evaluator.step(state.monitors, (), observation, AT_ONCE)[1]
    return state, _output(model, state, observation, alarms)


def _output(
    model: OnlineModel,
    state: State,
    observation: Observation,
    alarms: Activations,
    unjudged: Collection[Topic] = (),
) -> Output:
    described = model.alarms[observation.source].describe(alarms)
    checks = model.residuals.described(residuals.state_of(state), observation.residuals, False)
    return Output(unit=UnitOutput(observation.scores, described, unjudged, checks))


def _observe(
    model: OnlineModel, state: State, unit: UnitRecord
) -> tuple[Observation, PredictionRecord | None]:
    scorer, values, unit = model.scorer, model.parser.raw(unit.values), _completed(model, unit)
    if model.batches:
        shift = in_force(state.batch_shifts) if unit.shift is None else unit.shift
        batch = model.batches.read(values, unit.grade, unit.rows, unit.finished, shift)
        stages = model.batches.score_stages(batch)
        found = Observation(
            "batch", unit.time, stages, measured=unit.values, accepted=unit.accepted
        )
        return found, None

    readings = scorer.reader.read(values, unit.grade, unit.history)
    submodel, number = readings.grade.submodel, unit.number
    bias = model.bias_updates[submodel].before(state.bias[submodel], number) if state.bias else None
    prediction, record = model.predictors[submodel].steady_state(readings, number, bias), None
    if shifts := residuals.state_of(state).shifts(number):
        prediction = prediction.moved(shifts, model.residuals.scales)
    latest = scorer.score(readings, None, prediction.estimates)
    earlier = (stage for stage in scorer.stages if stage < latest.stage)
    scores = [*(scorer.score(readings, stage, prediction.estimates) for stage in earlier), latest]
    if prediction.numbers is not None:
        grade = readings.grade.index
        record = PredictionRecord(number, number, submodel, grade, prediction.numbers)
        if _is_unchanged(unit, model.parser.inputs):
            _keep_predictions(_without_news(model, unit, scores), unit.earlier_stages)
    measured = model.parser.classes.indicated(unit.values)
    points: residuals.Points = {}
    if latest.evaluation and not measured.keys().isdisjoint(model.residual_limits[submodel]):
        own = record or residuals.record_of(model, number, readings, None if shifts else latest)
        points = residuals.points_of(model, own, number, measured)
    return Observation("unit", unit.time, scores, measured=measured, residuals=points), record


def _completed(model: OnlineModel, unit: UnitRecord) -> UnitRecord:
    readings = model.parser.laboratory.of_unit(unit.readings)
    return unit if readings is unit.readings else unit._replace(readings=readings)


def _learn(
    model: OnlineModel,
    state: State,
    unit: UnitRecord,
    record: PredictionRecord,
    points: residuals.Points,
) -> State:
    """A corrected grade may have moved the unit to another submodel, so the others forget it."""
    results = {name: unit.readings[name] for name in model.parser.outputs if name in unit.readings}
    state = residuals.enter(state, unit.number, results, points)
    results = model.parser.classes.indicated(residuals.without_impossible(model, results))
    bias = tuple(
        update.revised(
            before,
            unit.number,
            record,
            results if index == record.submodel else dict.fromkeys(results),
            residuals.screened(model, state, record, points),
        )
        for index, (update, before) in enumerate(zip(model.bias_updates, state.bias, strict=True))
    )
    return state if all(map(is_, bias, state.bias)) else state._replace(bias=bias)


def _is_unchanged(unit: UnitRecord, columns: Iterable[str]) -> bool:
    is_same = (unit.readings.get(name) == unit.earlier_values.get(name) for name in columns)
    return unit.grade == unit.earlier_grade and all(is_same)


def _without_news(model: OnlineModel, unit: UnitRecord, scores: list[Score]) -> list[Score]:
    """Those of the stages that take none of the report's intermediate results as an input."""
    news = {name for name in model.result_inputs if not _is_unchanged(unit, [name])}
    layout = model.scorer.layout
    known = ((s, layout.readings[: layout.known_readings(s.stage)]) for s in scores)
    return [s for s, own in known if news.isdisjoint(layout.spec.sources_of(r.column for r in own))]


def _keep_predictions(scores: list[Score], earlier: Sequence[Result]) -> None:
    """A result is to be compared with what was predicted, and not with what is known by now."""
    for score, before in zip(scores, earlier, strict=False):
        amounts = score.predictions.keys() - score.view.layout.classes.owners.keys()
        if amounts <= before["predictions"].keys():
            score.predictions |= {name: before["predictions"][name] for name in amounts}
            score.classes = before.get("classes")
            if score.off_spec_probability is not None:
                score.off_spec_probability = before.get(
                    "off_spec_probability", score.off_spec_probability
                )
