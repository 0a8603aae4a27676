"""Calibrates each stage's held-out predictions of indicators into probabilities of classes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from engine.data.training_set import TrainingSet
from engine.fitted.classifier import Classifier, log_odds, softmax
from engine.fitted.parameters import Parameters
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array, Indices, evenly
from engine.scoring.classes import indicator_estimates
from engine.scoring.results import TableResult
from engine.spec.classes import ClassOutput, ClassOutputs
from engine.training.trained import TrainedStage

_PENALTY = 0.25  # on the weights of standardised inputs. It keeps them finite for separable classes
_FOLDS = 5
_MOST_CELLS = 100_000  # rows x classes, to fit to
_TYPICAL_ROWS = 200
_USUAL = 0.95


class TrainedClassifier(NamedTuple):
    stage: int
    classifier: Classifier
    observed: Indices  # each tested row's class, by its position
    probabilities: Array  # rows x classes, held out of both the regressions and the classifier


def fit_classifiers(data: TrainingSet, trained: list[TrainedStage]) -> Iterator[TrainedClassifier]:
    for output in ClassOutputs(data.spec).values():
        columns = np.array([data.names.index(name) for name in output.indicators])
        for each in (each for each in trained if output.indicators.keys() <= each.errors.keys()):
            errors = np.column_stack([each.errors[name] for name in output.indicators])
            is_known = ~np.isnan(errors).any(axis=1)
            indicators = data.values[each.tested[is_known, None], columns]
            yield _trained(each.stage.number, output, indicators, errors[is_known])


def with_classifiers(
    parameters: Parameters, trained: list[TrainedClassifier], score: Callable[[int], TableResult]
) -> Parameters:
    """`score` gives a stage's predictions of the indicators in some of the history.

    A stage that takes a class as an input keeps the last classifier, for while it is overdue.
    """
    outputs, scored = ClassOutputs(parameters.spec), cache(score)
    ready = [
        (stage, replace(each, error_variance=_usual_variance(outputs[each.column], scored(stage))))
        for stage, each, _, _ in trained
    ]

    def completed(stage: Stage) -> Stage:
        latest = {each.column: each for number, each in ready if number <= stage.number}
        return replace(stage, classifiers=tuple(latest.values()))

    submodels = (replace(s, stages=tuple(map(completed, s.stages))) for s in parameters.submodels)
    return replace(parameters, submodels=tuple(submodels))


def _usual_variance(output: ClassOutput, scored: TableResult) -> float:
    """Nearly the widest interval of a complete, normal sample. It is measured, since dynamics and
    a varying spread set intervals in ways that the held-out errors do not show."""
    variances = indicator_estimates(output, scored["predictions"])[1]
    is_predicted = ~np.isnan(variances)
    is_sound = is_predicted & ~scored["fault"] & ~scored["missing"].astype(bool)
    if is_sound.any():
        return float(np.quantile(variances[is_sound], _USUAL))
    return (
        float(variances[is_predicted].min()) if is_predicted.any() else len(output.indicators) / 4
    )


def _trained(
    stage: int, output: ClassOutput, indicators: Array, errors: Array
) -> TrainedClassifier:
    predicted, count = indicators - errors, len(output.names)
    observed = indicators.argmax(axis=1) if count > 2 else indicators[:, 0].astype(np.int64)
    is_class, rows = np.eye(count)[observed], np.arange(len(observed))

    def fitted(among: Indices, takes_log_odds: bool) -> Classifier:
        among = among[evenly(len(among), _MOST_CELLS // count)]
        return _fit(output.column, predicted[among], is_class[among], takes_log_odds)

    def likelihood(classifier: Classifier) -> float:
        return float(np.log(softmax(classifier.logits(predicted))[rows, observed] + 1e-300).sum())

    best = max(fitted(rows, False), fitted(rows, True), key=likelihood)
    # The folds take turns within each class, so that all have the same base rates.
    by_class, held_out = observed.argsort(kind="stable"), np.zeros_like(is_class)
    for own in (by_class[fold::_FOLDS] for fold in range(_FOLDS)):
        without = fitted(np.setdiff1d(rows, own), best.takes_log_odds)
        held_out[own] = softmax(without.logits(predicted[own]))
    return TrainedClassifier(stage, best, observed, held_out)


def _fit(column: str, predicted: Array, is_class: Array, takes_log_odds: bool) -> Classifier:
    rows, count = is_class.shape
    # One more row is shared among the classes, so that none is ever impossible.
    targets = (rows * is_class + 1 / count) / (rows + 1)
    base_rates = targets.mean(axis=0)
    inputs = log_odds(predicted) if takes_log_odds else predicted
    centre, spread = inputs.mean(axis=0), inputs.var(axis=0).mean() ** 0.5
    weights, intercepts = np.zeros((len(centre), count)), np.log(base_rates)
    # Cross-validation makes useless predictions run against the results. That must not be learnt.
    if spread > 1e-9 and ((inputs - centre) * is_class[:, -len(centre) :]).sum() > 0:
        weights, intercepts = _logistic_regression((inputs - centre) / spread, targets)
        weights = weights / spread
    departures = (inputs - centre) @ weights
    return Classifier(
        column=column,
        takes_log_odds=takes_log_odds,
        weights=weights,
        intercepts=intercepts - centre @ weights,
        base_rates=base_rates,
        explained_variance=float(predicted.var(axis=0).sum()),
        departures=_typical(departures),
    )


def _typical(departures: Array) -> Array:
    """Quantiles of the rows, in order of the class that each favours and then of how strongly."""
    ranked = np.lexsort((departures.max(axis=1), departures.argmax(axis=1)))
    count = min(len(ranked), _TYPICAL_ROWS)
    return np.asarray(departures[ranked[(2 * np.arange(count) + 1) * len(ranked) // (2 * count)]])


def _logistic_regression(inputs: Array, targets: Array) -> tuple[Array, Array]:
    """Returns the weights and the intercepts. `targets` are rows x classes, and sum to 1."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    penalties = np.append(np.full(inputs.shape[1], _PENALTY), 0)[:, None]

    def loss(flat: Array) -> tuple[float, Array]:
        weights = flat.reshape(len(penalties), -1)
        found = softmax(design @ weights)
        value = (penalties * weights**2).sum() / 2 - (targets * np.log(found + 1e-300)).sum()
        gradient = penalties * weights + design.T @ (found - targets)
        return value / len(design), gradient.ravel() / len(design)

    start = np.zeros(len(penalties) * targets.shape[1])
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"gtol": 1e-7}).x
    weights = best.reshape(len(penalties), -1)
    return weights[:-1], weights[-1]
