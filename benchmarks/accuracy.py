"""Each method on real tablet batches, predicting forward in time, and `auto` beside ridge."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.measuring import show
from tests.data import fit
from tests.engine.linear_plants import KINDS, errors_over_ridges
from tests.lines import tablets

_METHODS = ["auto", "mbpls", "pls", "network", "block_pls", "path", "ridge", "pca", "mbpca"]


def run() -> None:
    header = ["Method", "Stage 0", "Stage 1", "Stage 2", "Q² at 2", "Covered at 2", "Flagged at 2"]
    show("Tablets: pooled R² of the later batches", header, _rows())
    show("`auto`: RMSE over RidgeCV's", ["Plants", "Mean", "Worst"], map(_beside_ridge, KINDS))


def _beside_ridge(kind: str) -> list[str]:
    ratios = [errors_over_ridges(kind, seed).mean() for seed in range(1, 13)]
    return [kind.capitalize(), f"{np.mean(ratios):.3f}", f"{max(ratios):.3f}"]


def _rows() -> Iterator[list[str]]:
    split = tablets()
    training, later, outputs = split.earlier, split.later, split.outputs
    spec = {"blocks": split.spec["blocks"]}
    observed, mean, spread = later[outputs], training[outputs].mean(), training[outputs].std()
    samples = later.select_dtypes("number").drop(columns=outputs).to_dict("records")

    def pooled_r2(predicted: pd.DataFrame) -> str:
        left, total = (np.nansum(((observed - each) / spread) ** 2) for each in (predicted, mean))
        return f"{1 - left / total:.3f}"

    cases = {f"`{method}`": {"method": method} for method in _METHODS}
    for name, options in (
        cases | {"`auto`, `code` as the grade": {"grade_column": "code"}}
    ).items():
        model, shares = fit(training, spec, **options), []
        for stage in model.stages:
            results = [model.score(sample, stage=stage) for sample in samples]
            value, lower, upper = (
                _part(results, part).set_axis(later.index) for part in ("value", "lower", "upper")
            )
            shares.append(pooled_r2(value))
        covered = ((lower <= observed) & (observed <= upper)).sum().sum() / observed.count().sum()
        flagged = np.mean([result["fault"] for result in results])
        q2 = model.summary.stages[-1].q2
        yield [name, *shares, f"{q2:.3f}", f"{covered:.1%}", f"{flagged:.1%}"]
    by_grade = training.groupby("code")[outputs].mean().reindex(later.code).fillna(mean)
    yield ["The grade's mean alone", *[pooled_r2(by_grade.set_axis(later.index))] * 3, "", "", ""]


def _part(results: list, part: str) -> pd.DataFrame:
    return pd.DataFrame({k: own[part] for k, own in r["predictions"].items()} for r in results)
