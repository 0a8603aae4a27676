"""Each step equals doing it beforehand with another library."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter
from scipy.stats import zscore
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.data import Plant, block, edges, fit, output, predicted

CHANNELS = [f"nm{i}" for i in range(22)]


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    amounts = random.normal(size=(60, 3))
    peaks = np.exp(-(((np.arange(22) - np.array([[4], [11], [17]])) / 3) ** 2))
    spectra = 2 + amounts @ peaks + 0.05 * random.normal(size=(60, 22))
    y = amounts[:, 0] + 0.1 * random.normal(size=60)
    return pd.DataFrame(spectra, columns=CHANNELS).assign(y=y, speed=amounts[:, 1] + 0.3 * y)


def spectral_model(table, steps, columns=CHANNELS, components=2):
    blocks = [block("ir", 0, columns, preprocessing=steps), output("y", 0, ["y"])]
    if "speed" in table:
        blocks.append(block("line", 0, ["speed"]))
    return fit(
        table, {"blocks": blocks, "edges": edges("ir>y")}, method="pls", components=components
    )


def without_speed(table):
    line = LinearRegression().fit(table[["speed"]], table[CHANNELS])
    return (table[CHANNELS] - line.predict(table[["speed"]])).to_numpy()


FILTERS = {
    "snv": ({}, lambda x: zscore(x, axis=1, ddof=1)),
    "savitzky_golay": ({"window": 7, "derivative": 1}, lambda x: savgol_filter(x, 7, 2, deriv=1)),
    "window_average": (
        {"window": 4},
        lambda x: np.column_stack([x[:, i : i + 4].mean(axis=1) for i in range(0, 22, 4)]),
    ),
}


@pytest.mark.parametrize("kind", FILTERS)
def test_filters(table, kind):
    (options, apply), table = FILTERS[kind], table.drop(columns="speed")
    filtered = pd.DataFrame(apply(table[CHANNELS].to_numpy())).add_prefix("f")
    plain = spectral_model(filtered.assign(y=table.y), [], filtered.columns)
    model = spectral_model(table, [{"kind": kind, **options}])
    assert_allclose(predicted(model, table), predicted(plain, filtered), atol=1e-9)

    # Without a channel, whatever is made from it is missing. SNV takes its mean across the gap.
    row = table[CHANNELS][:1].assign(nm5=lambda t: (t.nm4 + t.nm6) / 2)
    expected = apply(row.to_numpy())[0]
    expected[{"snv": 5, "savitzky_golay": slice(9), "window_average": 1}[kind]] = np.nan
    ours = model.score(row.iloc[0].to_dict() | {"nm5": None})["spe"]
    assert ours == pytest.approx(plain.score(dict(zip(filtered, expected, strict=True)))["spe"])


def test_principal_components_are_learnt_inside_each_fold(table):
    model = spectral_model(table, [{"kind": "principal_components", "components": 2}])
    x, y, folds = table[CHANNELS], table.y, np.arange(60) // 6
    peer = make_pipeline(StandardScaler(), PCA(2), LinearRegression())
    assert_allclose(predicted(model, table).y, peer.fit(x, y).predict(x), atol=1e-9)
    held_out = [peer.fit(x[folds != k], y[folds != k]).predict(x[folds == k]) for k in range(10)]
    assert_allclose(model.report().stages[0].held_out["y"].predicted, np.ravel(held_out), atol=1e-9)


def test_removing_a_variable_and_then_compressing(table):
    steps = [
        {"kind": "remove_variable", "column": "speed"},
        {"kind": "principal_components", "components": 2},
    ]
    cleaned = without_speed(table) / table[CHANNELS].std().to_numpy()
    peer = make_pipeline(PCA(2), LinearRegression()).fit(cleaned, table.y)
    assert_allclose(
        predicted(spectral_model(table, steps), table).y, peer.predict(cleaned), atol=1e-9
    )


def test_equations_are_on_raw_channels_unless_snv_makes_them_nonlinear(table):
    steps = [
        {"kind": "savitzky_golay", "window": 5},
        {"kind": "window_average", "window": 2},
        {"kind": "remove_variable", "column": "speed"},
        {"kind": "principal_components", "components": 3},
    ]
    model = spectral_model(table, steps)
    equation = model.report().stages[0].equations["y"]
    slopes = pd.Series(equation.coefficients)
    assert_allclose(equation.intercept + table[slopes.index] @ slopes, predicted(model, table).y)
    assert spectral_model(table, [{"kind": "snv"}]).report().stages[0].equations == {}


def test_a_filtered_block_is_forecast_in_raw_units(table):
    blocks = [
        block("line", 0, ["speed"]),
        block("ir", 1, CHANNELS, preprocessing=[{"kind": "snv"}]),
    ]
    forecasts = fit(table, {"blocks": blocks}).score({"speed": 1.0}, include=["forecasts"])[
        "forecasts"
    ]
    expected = np.polyval(np.polyfit(table.speed, table.nm11, 1), 1.0)
    assert forecasts["nm11"]["value"] == pytest.approx(expected)


def test_given_scaling_divides_by_the_factors():
    plant = Plant()
    table = plant.rows(50)
    factors = pd.Series(plant.random.uniform(0.1, 10, 14), index=plant.columns)
    given = fit(table, plant.spec, components=2, scaling="given", scale_factors=factors.to_dict())
    unscaled = fit(table / factors, plant.spec, components=2, scaling="none")
    assert_allclose(predicted(given, table), predicted(unscaled, table / factors) * factors[-2:])
