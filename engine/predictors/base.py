"""The interface of predictors. The base classes are the simplest one: each stage's regression."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from engine.data.layout import Layout
from engine.fitted.parameters import Parameters, Submodel
from engine.numerics.arrays import Array
from engine.predictors.bias_update import BiasUpdate, PredictionRecord
from engine.predictors.transfer import Transfer
from engine.scoring.answers import Score, by_regression
from engine.scoring.output_scales import OutputScale
from engine.scoring.readings import Readings
from engine.scoring.results import Caution, Estimate, Explanation, Heading
from engine.scoring.view import Evaluation, View
from engine.series.kalman import KalmanState


class Steps(NamedTuple):
    """Consecutive steps of a stream, all running and of one grade."""

    readings: Sequence[Readings]
    positions: Sequence[float]
    strides: Sequence[float]

    @property
    def grade(self) -> int:
        return self.readings[0].grade.index


class Prediction:
    """One sample's prediction, which can be read at any stage."""

    numbers: Array | None = None  # what a bias update needs to learn from the sample's results

    def estimates(self, view: View, one: Evaluation, fault: bool) -> dict[str, Estimate]:
        return by_regression(view, one, fault)

    def moved(self, shifts: Mapping[str, float], scales: Mapping[str, OutputScale]) -> "Prediction":
        """With accepted shifts, on the scale that is modelled. `numbers` stay without them."""
        return _Moved(self, shifts, scales)

    def heading(self, score: Score, time: int, step_length: float | None) -> list[Heading]:
        return []

    def cautions(self, stage: int) -> list[Caution]:
        return []


@dataclass
class _Moved(Prediction):
    original: Prediction
    shifts: Mapping[str, float]
    scales: Mapping[str, OutputScale]

    def estimates(self, view: View, one: Evaluation, fault: bool) -> dict[str, Estimate]:
        found = self.original.estimates(view, one, fault)
        moved = found.keys() & self.shifts.keys()
        return found | {n: self.scales[n].moved(found[n], self.shifts[n]) for n in moved}


class Predictor:
    """Predicts a submodel's outputs. It holds a model, and the caller holds its state.

    A `position` is a time in the history's steps, and `stride` is the stream's sampling interval
    in those. `bias` is the state of the `bias_update`, if there is one.
    """

    name: ClassVar[str] = "regression"  # under which its state is stored
    state_type: ClassVar[Any] = None  # made of named tuples, arrays and the types of JSON
    reach = 0  # the earlier steps that a prediction can depend on
    takes_results = False  # whether `revised` can change its state
    bias_update: BiasUpdate | None = None

    def __init__(self, parameters: Parameters, submodel: Submodel, layout: Layout) -> None:
        self.parameters, self.submodel, self.layout = parameters, submodel, layout

    @classmethod
    def serves(cls, submodel: Submodel) -> bool:
        return True

    def at_rest(self, view: View, one: Evaluation, fault: bool) -> dict[str, Estimate]:
        """Predicts for a sample on its own: the steady state, without any bias update."""
        return by_regression(view, one, fault)

    def transfer(self, stage: int, output: str) -> Transfer:
        """How the inputs reach the output, at the last stage up to this one that predicts it."""
        stages = (each for each in self.submodel.stages[::-1] if each.number <= stage)
        found = (Transfer.of_stage(self.parameters, each, output) for each in stages)
        return next(filter(None, found))

    def explain(self, view: View, one: Evaluation, output: str, value: float) -> Explanation:
        """Splits the `value` that `at_rest` gave."""
        transfer = self.transfer(view.stage.number, output)
        parts = one.completed[0, transfer.features, None] * transfer.gains
        return transfer.explain(
            self.layout, parts, transfer.intercepts[one.grade], one.grade, value
        )

    def revised(self, state: Any, record: PredictionRecord, results: dict[str, Any]) -> Any:
        """The state after late results for an earlier step, which may be inputs too."""
        return state

    def advance(self, state: Any, steps: Steps) -> tuple[Any, Any]:
        """Returns the state after the steps, and what `predict` needs to know of them.

        The state is None before a stream's first step.
        """
        return None, None

    def predict(
        self, steps: Steps, filtered: Any, some: slice, bias: KalmanState | None
    ) -> Sequence[Prediction]:
        """Predicts for `some` of the steps, between which no result has come."""
        pairs = zip(steps.readings[some], steps.positions[some], strict=True)
        return [self.steady_state(readings, position, bias) for readings, position in pairs]

    def steady_state(
        self, readings: Readings, position: float, bias: KalmanState | None
    ) -> Prediction:
        """Predicts as if the inputs had always had these readings."""
        return Prediction()
