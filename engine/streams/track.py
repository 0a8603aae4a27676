"""A model's responses and their feedback, laid out so that one step serves all at once."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.data.layout import Layout
from engine.fitted.parameters import Parameters
from engine.fitted.series import LONGEST_GAP, Dynamics
from engine.numerics.arrays import Array, positions_by
from engine.numerics.caching import cached_property
from engine.scoring.results import Estimate
from engine.scoring.scorer import Estimating
from engine.series.drift import MOVING, SCORES
from engine.series.inputs import Inputs
from engine.series.kalman import Belief, Filter
from engine.streams.feedback import Evidence, Learn, Lessons
from engine.streams.past import Mark
from engine.streams.readings import Numbers
from engine.streams.transit import Flow, Transit

# A stage is warming up while more than this share of a response lies before its run began.
_UNKNOWN = 0.1
_FARTHEST_SCORE = 1e3


@dataclass(frozen=True)
class Feedback:
    by_output: dict[str, Lessons]

    @cached_property
    def belief(self) -> Belief:
        return _joined([lessons.current for lessons in self.by_output.values()])

    @property
    def is_brief(self) -> bool:
        return all(lessons.is_brief for lessons in self.by_output.values())

    def in_brief(self) -> "Feedback":
        return Feedback({output: each.in_brief() for output, each in self.by_output.items()})

    def ends_before(self, time: int) -> bool:
        return all(lessons.ends_before(time) for lessons in self.by_output.values())


class Predicted(NamedTuple):
    """For each response."""

    values: Array
    deviations: Array
    half_widths: Array

    def estimates(self, responses: dict[str, int]) -> dict[str, Estimate]:
        values, halves = self.values.tolist(), self.half_widths.tolist()
        return {
            name: {
                "value": values[i],
                "lower": values[i] - halves[i],
                "upper": values[i] + halves[i],
            }
            for name, i in responses.items()
        }


class Track:
    """For the grades with centres of their own, or for all others."""

    def __init__(self, inputs: Inputs, dynamics: Dynamics, trusted_range: float) -> None:
        responses = dynamics.responses
        self.transit = transit = Transit(inputs, dynamics, trusted_range)
        self.reach = transit.depth + int(dynamics.holds.max()) + LONGEST_GAP
        self._filter = Filter.of([response.drift for response in responses])
        self._greatest_doubts = _FARTHEST_SCORE * np.sqrt(self._filter.noise)
        self._rows = {
            output: slice(rows[0], rows[-1] + 1)
            for output, rows in positions_by(response.output for response in responses).items()
        }
        self._learn: dict[str, Learn] = {
            output: partial(self._update, Filter.of([r.drift for r in responses[rows]]))
            for output, rows in self._rows.items()
        }
        self._by_stage: dict[int, dict[str, int]] = {}  # stage -> output -> response
        # The responses that are read ahead, by stage: each one's index, stage, output and steps.
        self.leading = sorted(
            ((i, r.stage, r.output, r.lead.steps) for i, r in enumerate(responses) if r.lead.steps),
            key=lambda each: each[1],
        )
        self._leads = np.array([[response.lead.steps] for response in responses], dtype=float)
        self._unforeseen = np.array([response.lead.doubt for response in responses])
        self.warm_up: dict[int, int] = {}  # the steps that each stage needs
        for index, response in enumerate(responses):
            stage = response.stage
            self._by_stage.setdefault(stage, {})[response.output] = index
            needed = int((transit.unknown[:, index] > _UNKNOWN).sum())
            self.warm_up[stage] = max(self.warm_up.get(stage, 0), needed)

        # Responses x moving states: where each load stands in a total. A last zero serves for none.
        counts = np.array([response.weights.shape[1] - 1 for response in responses])
        scores = transit.predictions[:, None] + 1 + np.arange(SCORES)
        scores[np.arange(SCORES) >= counts[:, None]] = transit.width - 1
        self._moving = np.column_stack([scores, np.arange(transit.width)[transit.doubts]])
        self._loads = np.ones((len(inputs.grade_offsets), *self._filter.variances.shape))
        is_its_level = np.arange(len(self._loads))[:, None] == dynamics.levelled_grades
        self._loads[:, :, MOVING.stop :] = is_its_level[:, None]
        self._no_lessons = Feedback(
            {
                output: Lessons.starting(self._filter.start().of(rows))
                for output, rows in self._rows.items()
            }
        )

    def start(self) -> Feedback:
        return self._no_lessons

    def predict(
        self,
        belief: Belief,
        total: Array,
        position: Array | float,
        grade: int,
        unforeseen: Array | float = 0.0,
    ) -> Predicted:
        loads = self._loads[grade].copy()
        loads[:, MOVING] = _rooted(total.take(self._moving))
        errors, variances = self._filter.predict(belief, position, loads)
        deviations = np.sqrt(variances + unforeseen)
        values = total.take(self.transit.predictions) + errors
        return Predicted(values, deviations, deviations * belief.quantiles[:, 0])

    def predict_ahead(self, belief: Belief, flow: Flow, grade: int) -> Predicted:
        """Each response after its own lead."""
        total = self.transit.total_ahead(flow, grade)
        return self.predict(belief, total, flow.position + self._leads, grade, self._unforeseen)

    def by_stages(self, predicted: Predicted) -> Estimating:
        return lambda stage: predicted.estimates(self._by_stage.get(stage, {}))

    def numbers_for_mark(self, total: Array, told: Predicted | None) -> Array:
        """The total, then the predictions that were given and their deviations, or NaN."""
        if told is None:
            return np.concatenate([total, np.full(2 * len(self._moving), np.nan)])
        return np.concatenate([total, told.values, told.deviations])

    def revised(self, feedback: Feedback, time: int, mark: Mark, results: Numbers) -> Feedback:
        """With these as the results of that time, where None withdraws. If no news, itself."""
        whole, changed = self._evidence(time, mark, results), {}
        # One update of all responses costs little more than one of an output's.
        together = None
        if whole and sum(feedback.by_output[output].ends_before(time) for output in results) > 1:
            together = self._update(self._filter, feedback.belief, whole)
        for output, result in results.items():
            lessons, rows, evidence = feedback.by_output[output], self._rows[output], None
            if whole and result is not None:
                evidence = Evidence(time, mark.position, mark.grade, whole.numbers[rows])
            if together and evidence and lessons.ends_before(time):
                changed[output] = lessons.followed_by(evidence, together.of(rows))
            elif (new := lessons.revised(time, evidence, self._learn[output])) is not lessons:
                changed[output] = new
        return Feedback(feedback.by_output | changed) if changed else feedback

    def belief_before(self, feedback: Feedback, time: int) -> Belief:
        return _joined(
            [
                lessons.before(time, self._learn[output])
                or self._no_lessons.by_output[output].current
                for output, lessons in feedback.by_output.items()
            ]
        )

    def _evidence(self, time: int, mark: Mark, results: Numbers) -> Evidence | None:
        """For each response: the moving loads, the error, and the error of what was told."""
        if all(result is None for result in results.values()):
            return None
        numbers = mark.numbers
        predicted = numbers.take(self.transit.predictions)
        told, deviations = numbers[self.transit.width :].reshape(2, -1)
        observed = predicted.copy()
        for output, result in results.items():
            if result is not None:
                observed[self._rows[output]] = result
        found = np.empty((len(told), self._moving.shape[1] + 2))
        found[:, :-2] = _rooted(numbers.take(self._moving))
        scores = found[:, :SCORES]  # those of an absurd reading would take all the filter's digits
        np.minimum(np.maximum(scores, -_FARTHEST_SCORE), _FARTHEST_SCORE, out=scores)
        found[:, SCORES] *= found[:, SCORES] < self._greatest_doubts  # and so would its doubt
        found[:, -2], found[:, -1] = observed - predicted, (observed - told) / deviations
        return Evidence(time, mark.position, mark.grade, found)

    def _update(self, kalman: Filter, belief: Belief, evidence: Evidence) -> Belief:
        numbers = evidence.numbers
        loads = self._loads[evidence.grade, : len(numbers)].copy()
        loads[:, MOVING] = numbers[:, :-2]
        return kalman.learn(belief, evidence.position, loads, numbers[:, -2], numbers[:, -1])


def _rooted(moving: Array) -> Array:
    """The doubt is a variance, and its load a deviation."""
    np.sqrt(moving[:, -1], out=moving[:, -1])
    return moving


def _joined(beliefs: list[Belief]) -> Belief:
    return (
        beliefs[0]
        if len(beliefs) == 1
        else Belief(*map(np.concatenate, zip(*beliefs, strict=True)))
    )


def tracks_of(parameters: Parameters, layout: Layout) -> list[Track]:
    """None without `series`. A grade's `is_pooled` is the index of its track."""
    if not (series := parameters.series):
        return []
    pairs = (parameters.stages, series.dynamics), (parameters.pooled_stages, series.pooled_dynamics)
    return [
        Track(Inputs(layout, stages[-1]), dynamics, parameters.trusted_range)
        for stages, dynamics in pairs
        if dynamics
    ]
