"""Random linear plants of the kinds on which latent variables and ridge regression differ."""

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.data import block, fit, output

KINDS = ["weak tags", "collinear", "unlike outputs", "unequal blocks", "few rows", "noise"]


def linear_plant(kind, seed):
    """Returns a training table, 1,000 further rows, and the spec."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    rows = random.integers(*((25, 50) if kind == "few rows" else (80, 400)))
    width = random.integers(*((40, 90) if kind in ("weak tags", "few rows") else (12, 40)))
    outputs = 7 if kind == "unlike outputs" else random.integers(1, 4)
    count, factors = rows + 1000, random.integers(2, 8)
    own = {"weak tags": 3.0, "collinear": 0.05}.get(kind, random.uniform(0.3, 1.5))
    inputs = random.normal(size=(count, factors)) @ random.normal(size=(factors, width))
    inputs += own * random.normal(size=inputs.shape)
    slopes = random.normal(size=(width, outputs))
    if kind in ("unlike outputs", "unequal blocks"):
        slopes *= random.random(slopes.shape) < random.uniform(0.05, 0.6, outputs)
        slopes[random.integers(width, size=outputs), np.arange(outputs)] = 1.0
    signal = inputs @ slopes
    noise = np.exp(random.uniform(np.log(0.03), np.log(2), outputs))
    results = signal / signal.std(axis=0) * (kind != "noise")
    results += noise * random.normal(size=results.shape)
    tags, names = [f"x{i}" for i in range(width)], [f"y{i}" for i in range(outputs)]
    table = pd.DataFrame(np.hstack([inputs, results]), columns=tags + names)
    cut = 2 if kind == "unequal blocks" else width // 2
    blocks = [block("a", 0, tags[:cut]), block("b", 0, tags[cut:]), output("y", 0, names)]
    return table[:rows], table[rows:], {"blocks": blocks}


def errors_over_ridges(kind, seed):
    """Each output's RMSE on new rows under `auto`, over that of scikit-learn's RidgeCV."""
    table, later, spec = linear_plant(kind, seed)
    results = later.filter(like="y")
    peer = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-4, 5, 28), alpha_per_target=True))
    peer.fit(table.filter(like="x"), table[results.columns])
    theirs = peer.predict(later.filter(like="x")).reshape(results.shape)
    found = fit(table, spec).score_table(later)["predictions"]
    ours = np.column_stack([found[name]["value"] for name in results])
    return np.sqrt(((results - ours) ** 2).mean() / ((results - theirs) ** 2).mean())
