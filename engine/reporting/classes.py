"""How well each stage tells the classes apart in held-out rows, and the warnings about them."""

from collections.abc import Iterator

import numpy as np

from engine.numerics.arrays import Array, Indices, Mask
from engine.reporting.schemas import CalibrationBin, ClassAccuracy, Notice, Summary
from engine.spec.classes import ClassOutputs
from engine.spec.names import listing
from engine.spec.schema import Spec
from engine.training.classifiers import TrainedClassifier

_BINS = 10
_FEW_RESULTS = 10
# These take a rare class for a typing error, or say what `rare_classes` says better.
_ONLY_OF_AMOUNTS = "abnormal_results", "constant_output"


def with_class_accuracies(
    summary: Summary, spec: Spec, trained: list[TrainedClassifier]
) -> Summary:
    if not (outputs := ClassOutputs(spec)):
        return summary
    stages, latest = [], dict[str, ClassAccuracy]()
    for stage in summary.stages:
        classes = {
            (column := each.classifier.column): class_accuracy(
                outputs[column].names, each.observed, each.probabilities
            )
            for each in trained
            if each.stage == stage.stage
        }
        amounts = {name: each for name, each in stage.outputs.items() if name not in outputs.owners}
        stages.append(stage.model_copy(update={"outputs": amounts, "classes": classes}))
        latest |= classes
    warnings = [*_in_own_names(summary.warnings, outputs), *_of_rare_classes(latest)]
    return summary.model_copy(update={"stages": stages, "warnings": warnings})


def class_accuracy(names: list[str], observed: Indices, probabilities: Array) -> ClassAccuracy:
    """`observed` has positions in `names`, and `probabilities` is rows x classes."""
    is_class = observed[:, None] == np.arange(len(names))
    counts, confusion = is_class.sum(axis=0), np.zeros((len(names), len(names)), dtype=np.int64)
    np.add.at(confusion, (observed, probabilities.argmax(axis=1)), 1)
    shares = counts[counts > 0] / len(observed)
    mixed = np.flatnonzero((counts > 0) & (counts < len(observed)))
    areas = [_auc(probabilities[:, each], is_class[:, each]) for each in mixed]
    return ClassAccuracy(
        names=names,
        counts=counts.tolist(),
        confusion=confusion.tolist(),
        accuracy=np.trace(confusion) / len(observed),
        baseline_accuracy=shares.max(),
        log_loss=-np.log(np.maximum(probabilities[is_class], 1e-15)).mean(),
        baseline_log_loss=shares @ np.log(1 / shares),
        auc=float(np.mean(areas)) if areas else None,
        calibration=[
            each
            for position, name in enumerate(names)
            for each in _calibration(name, probabilities[:, position], is_class[:, position])
        ],
    )


def _auc(probabilities: Array, is_class: Mask) -> float:
    """The chance that a row of the class outranks another row. A tie counts as a half."""
    others, own = np.sort(probabilities[~is_class]), probabilities[is_class]
    beaten = others.searchsorted(own, "left") + others.searchsorted(own, "right")
    return float(beaten.mean() / 2 / len(others))


def _calibration(name: str, probabilities: Array, is_class: Mask) -> Iterator[CalibrationBin]:
    bins = np.minimum(probabilities * _BINS, _BINS - 1).astype(np.int64)
    for rows in (bins == each for each in np.unique(bins)):
        predicted, observed = probabilities[rows].mean(), is_class[rows].mean()
        yield CalibrationBin(name=name, count=rows.sum(), predicted=predicted, observed=observed)


def _in_own_names(notices: list[Notice], outputs: ClassOutputs) -> Iterator[Notice]:
    for notice in notices:
        columns = outputs.own_columns(notice.columns)
        if notice.code not in _ONLY_OF_AMOUNTS or not outputs.keys() >= set(columns):
            message = outputs.own_words(notice.message)
            yield notice.model_copy(update={"message": message, "columns": columns})


def _of_rare_classes(accuracies: dict[str, ClassAccuracy]) -> Iterator[Notice]:
    for column, each in accuracies.items():
        counted = zip(each.names, each.counts, strict=True)
        if rare := [name for name, count in counted if count < _FEW_RESULTS]:
            yield Notice(
                code="rare_classes",
                message=f"These classes of {column!r} have under {_FEW_RESULTS} results, too few "
                f"to learn them well: {listing(rare)}. Check that none is a misspelling.",
                columns=[column],
            )
