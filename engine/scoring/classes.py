"""Words the finished predictions of indicators as classes, for one answer or for a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from engine.fitted.classifier import Classifier
from engine.fitted.regression import NORMAL_QUANTILE
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array
from engine.scoring.results import Result, TableResult, caution
from engine.spec.classes import ClassOutput, ClassOutputs


def add_classes(result: Result, outputs: ClassOutputs, classifiers: Sequence[Classifier]) -> None:
    """Also takes the indicators' names out of the answer."""
    predictions, result["classes"] = result["predictions"], {}
    for classifier in classifiers:
        output = outputs[classifier.column]
        if output.indicators.keys() <= predictions.keys():
            values, variances = indicator_estimates(output, predictions)
            found = classifier.probabilities(values[None], variances[None])[0]
            result["classes"][output.column] = {
                "value": output.names[found.argmax()],
                "probabilities": dict(zip(output.names, found.tolist(), strict=True)),
            }
    if outputs.owners:
        result["predictions"] = _without_indicators(predictions, outputs)
        result["missing"] = outputs.own_columns(result["missing"])
        result["warnings"] = [
            caution(w["code"], outputs.own_words(w["message"]), outputs.own_columns(w["columns"]))
            for w in result["warnings"]
        ]


def with_classes(
    result: TableResult, outputs: ClassOutputs, stages: Sequence[Stage]
) -> TableResult:
    if not stages[0].classifiers:
        return result
    result["classes"] = {}
    for column, output in outputs.items():
        values, variances = indicator_estimates(output, result["predictions"])
        found = np.full((len(values), len(output.names)), np.nan)
        is_predicted = ~np.isnan(variances)
        for stage in stages:
            rows = is_predicted & (result["stage"] == stage.number)
            classifier = next(each for each in stage.classifiers if each.column == column)
            found[rows] = classifier.probabilities(values[rows], variances[rows])
        likeliest = np.array(output.names, dtype=object)[found.argmax(axis=1)]
        likeliest[~is_predicted] = None
        probabilities = dict(zip(output.names, found.T, strict=True))
        result["classes"][column] = {"value": likeliest, "probabilities": probabilities}
    result["predictions"] = _without_indicators(result["predictions"], outputs)
    missing = result["missing"].tolist()
    own = {names: tuple(outputs.own_columns(names)) for names in set(missing)}
    result["missing"] = np.fromiter(map(own.get, missing), object)
    return result


def indicator_estimates(output: ClassOutput, predictions: Mapping[str, Any]) -> tuple[Array, Array]:
    """The indicators' predictions, along the last axis, and the sum of their error variances."""
    own = [predictions[name] for name in output.indicators]
    values, widths = np.array([[e["value"] for e in own], [e["upper"] - e["lower"] for e in own]])
    deviations = np.minimum(widths / (2 * NORMAL_QUANTILE), 1e100)
    return values.T, np.asarray((deviations**2).sum(axis=0))


def _without_indicators(predictions: Mapping[str, Any], outputs: ClassOutputs) -> dict[str, Any]:
    return {name: each for name, each in predictions.items() if name not in outputs.owners}
