"""The fitted model: immutable, storable, and able to score a sample at any stage."""

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from engine.data.layout import Layout
from engine.errors import ModelFileError, SampleError
from engine.fitted.stage import Stage
from engine.numerics.arrays import Mask
from engine.reporting.schemas import Report, Summary
from engine.scoring.advice import Question, Range, advise, answer
from engine.scoring.readings import Reader, Values
from engine.scoring.results import Advice, Caution, Extra, Result, caution
from engine.scoring.view import View
from engine.spec.names import Names, label, listing
from engine.spec.schema import Spec
from engine.storage import model_file
from engine.storage.contents import Contents

_MOST_VIEWS = 128


class Model:
    """Made by `train` or `Model.from_bytes`."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._parameters = parameters = contents.parameters
        self._layout = Layout(parameters.spec)
        self._reader = Reader(self._layout)
        self._grade_names = Names(parameters.grades)
        self._grades = {name: index for index, name in enumerate(parameters.grades)}
        self._unmeasured: dict[int | None, Collection[str]] = {
            self._grades[grade]: dict.fromkeys(columns)
            for grade, columns in parameters.unmeasured_by_grade.items()
        }
        self._intermediate = {
            column
            for b in self._layout.network.inputs
            if b.role == "output"
            for column in b.columns
        }
        self._view = lru_cache(maxsize=_MOST_VIEWS)(self._build_view)

    @property
    def spec(self) -> Spec:
        return self._parameters.spec

    @property
    def summary(self) -> Summary:
        return self._contents.summary

    @property
    def dataset_hash(self) -> str | None:
        return self._contents.dataset_hash

    @property
    def stages(self) -> list[int]:
        return list(self._layout.network.stages)

    def report(self) -> Report:
        return Report.model_validate_json(self._contents.report)

    def to_bytes(self) -> bytes:
        return model_file.write(self._contents)

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Model":
        contents = model_file.read(stored)
        try:
            model = cls(contents)
            complete = bytes(len(model._layout.readings))
            for is_pooled in {False, bool(model.spec.grade_column)}:
                for stage in model.stages:
                    model._view(is_pooled, stage, complete)  # checks the shapes, and warms up
        except (ValueError, LookupError, TypeError) as error:
            raise ModelFileError("The model file's parts do not fit together.") from error
        return model

    def score(
        self,
        values: Values,
        *,
        stage: int | None = None,
        grade: str | None = None,
        history: Sequence[Values] = (),
        include: Collection[Extra] = (),
    ) -> Result:
        """Predict and monitor one sample. `history` holds earlier `values`, oldest first."""
        naming = self._reader.naming(values)
        values = self._reader.in_own_names(values, naming)
        index = self._grade_index(grade, values) if self._parameters.pooled_stages else 0
        unmeasured = self._unmeasured.get(index, ())
        readings, absent = self._reader.vector(values, history, unmeasured)
        view = self._view(index is None, stage, absent)
        result = view.score(self._layout.features_of(readings), index or 0, include)
        if naming.ignored:
            result["ignored"] += naming.ignored
            result["warnings"] += naming.cautions
        if index is None:
            result["warnings"].append(self._unknown_grade(grade, values))
        if self._intermediate and view.is_sufficient:
            self._add_late_outputs(result, values, grade, history)
        if unmeasured:
            self._withhold(result, unmeasured)
        return result

    def advise(
        self,
        values: Values,
        targets: Mapping[str, float],
        adjustable: Mapping[str, Range],
        *,
        grade: str | None = None,
        history: Sequence[Values] = (),
    ) -> Advice:
        """FitOptions of the `adjustable` columns, each within its (lower, upper), that bring the
        outputs closest to their `targets` without raising the flag."""
        question = Question.of(self._layout, targets, adjustable)
        reached = self.score(values)["stage"]
        earlier = [n for n in self.stages if n <= reached and n < min(question.stages)]
        if earlier and self.score(values, stage=earlier[-1], history=history)["fault"] is None:
            return answer("insufficient_data", earlier[-1])
        naming = self._reader.naming(values)
        placeholders = dict.fromkeys(question.ranges, np.pi)  # present, and nobody's sentinel
        values = {**self._reader.in_own_names(values, naming), **placeholders}
        index = self._grade_index(grade, values) if self._parameters.pooled_stages else 0
        unmeasured = self._unmeasured.get(index, ())
        if lacking := [
            name for name in (*question.targets, *question.ranges) if name in unmeasured
        ]:
            raise SampleError(
                f"Training had next to no readings of {listing(lacking)} in this grade."
            )
        readings, absent = self._reader.vector(values, history, unmeasured)
        mask = np.frombuffer(absent, dtype=bool)
        stage = self._stage(index is None, self._latest_stage(mask))
        view, features = (
            View(self._layout, stage, mask, insist=True),
            self._layout.features_of(readings),
        )
        advice = advise(question, self._layout, stage, view, features, index or 0)
        advice["ignored"] += naming.ignored
        advice["warnings"] += naming.cautions
        if index is None:
            advice["warnings"].append(self._unknown_grade(grade, values))
        return advice

    def _grade_name(self, grade: str | None, values: Values) -> str:
        return label(values.get(self.spec.grade_column or "") if grade is None else grade)

    def _unknown_grade(self, grade: str | None, values: Values) -> Caution:
        name = self._grade_name(grade, values)
        given = f"Grade {name!r} is unknown or rare" if name else "No grade was given"
        return caution("unknown_grade", f"{given}, so the model pooled over all grades was used.")

    def _grade_index(self, grade: str | None, values: Values) -> int | None:
        name = self._grade_name(grade, values)
        found = self._grade_names.find(name)
        if found is None:
            with suppress(ValueError):
                found = label(float(name))
        return self._grades.get(found or "")

    def _withhold(self, result: Result, unmeasured: Collection[str]) -> None:
        """What a grade never showed has only the other grades' centre, which may be far off."""
        for estimates in (result["predictions"], result.get("forecasts", {})):
            for name in unmeasured:
                if "off_spec_probability" in estimates.pop(name, {}):
                    result.pop("off_spec_probability", None)
        message = f"Training had next to no readings of {listing(unmeasured)} in this grade."
        result["warnings"].append(caution("unmeasured_in_grade", message, list(unmeasured)))

    def _add_late_outputs(
        self, result: Result, values: Values, grade: str | None, history: Sequence[Values]
    ) -> None:
        """An intermediate result that has not come in is still worth predicting."""
        if late := [column for column in result["missing"] if column in self._intermediate]:
            stage = self.stages[self.stages.index(result["stage"]) - 1]
            earlier = self.score(values, stage=stage, grade=grade, history=history)["predictions"]
            result["predictions"].update({name: earlier[name] for name in late if name in earlier})

    def _build_view(self, is_pooled: bool, stage: int | None, absent: bytes) -> View:
        mask = np.frombuffer(absent, dtype=bool)
        if stage is None:
            stage = self._latest_stage(mask)
        valid = sorted({block.stage for block in self.spec.blocks})
        if stage not in valid:
            raise SampleError(
                f"The model has no stage {stage}; its stages are {listing(valid, 20)}."
            )
        return View(self._layout, self._stage(is_pooled, stage), mask)

    def _stage(self, is_pooled: bool, number: int) -> Stage:
        stages = self._parameters.pooled_stages if is_pooled else self._parameters.stages
        return stages[bisect_right(self.stages, number) - 1]

    def _latest_stage(self, absent: Mask) -> int:
        """A laboratory result does not start the next stage, unless nothing else is to come."""
        network = self._layout.network
        measured = {block.stage for block in network.inputs if block.role == "process"}
        reached = [
            network.known_from[segment.block.name]
            for segment in self._layout.segments
            if not segment.lag
            and not absent[segment.readings].all()
            and (
                segment.block.role == "process"
                or network.known_from[segment.block.name] not in measured
            )
        ]
        return max(reached, default=network.stages[0])
