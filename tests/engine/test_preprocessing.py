"""Each step equals doing it beforehand with another library."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter
from scipy.stats import zscore
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from engine import DataError, Model, SpecError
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


def test_equations_are_on_raw_channels(table):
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
    assert not equation.after_steps


def corrected(rows, reference, degree):
    """EMSC by its definition: fit a polynomial and a multiple of the reference, and undo both."""
    powers = np.vander(np.arange(len(reference)), degree + 1)
    fitted = np.linalg.lstsq(np.column_stack([reference, powers]), rows.T)[0]
    return ((rows.T - powers @ fitted[1:]) / fitted[0]).T


def with_scatter(table):
    random = np.random.default_rng(1)
    spectra = table[CHANNELS] + 9 * np.sin(np.arange(22) / 2)
    spectra = spectra * random.uniform(0.5, 2, (60, 1)) + random.normal(size=(60, 1))
    return spectra.assign(y=table.y)


@pytest.mark.parametrize(("step", "degree"), [({"kind": "msc"}, 0), ({"kind": "emsc"}, 2)])
def test_scatter_is_corrected_to_the_mean_of_the_training_rows(table, step, degree):
    table = with_scatter(table)
    reference = table[CHANNELS][:40].mean().to_numpy()
    clean = pd.DataFrame(corrected(table[CHANNELS].to_numpy(), reference, degree), columns=CHANNELS)
    plain = spectral_model(clean.assign(y=table.y)[:40], [])
    model = Model.from_bytes(spectral_model(table[:40], [step]).to_bytes())
    assert_allclose(model.report().reference_spectra["ir"], reference)
    assert_allclose(predicted(model, table), predicted(plain, clean), atol=1e-8)
    at_once = model.score_table(table)["predictions"]["y"]["value"]
    assert_allclose(at_once, predicted(model, table).y, rtol=1e-12)

    row = table[CHANNELS][:1].assign(nm5=lambda t: (t.nm4 + t.nm6) / 2)
    expected = dict(zip(CHANNELS, corrected(row.to_numpy(), reference, degree)[0], strict=True))
    ours = model.score(row.iloc[0].to_dict() | {"nm5": None})
    assert ours["spe"] == pytest.approx(plain.score(expected | {"nm5": None})["spe"])
    assert "incomplete_spectrum" in [warning["code"] for warning in ours["warnings"]]
    assert model.score(dict.fromkeys(CHANNELS, 3.3))["fault"]


@pytest.mark.parametrize(
    ("steps", "columns", "error", "cause"),
    [
        ([{"kind": "msc"}, {"kind": "emsc"}], CHANNELS, SpecError, "only one step"),
        ([{"kind": "emsc"}], CHANNELS[:4], SpecError, "at least 5 columns"),
        ([{"kind": "msc"}], CHANNELS, DataError, "no mean spectrum with bands"),
    ],
)
def test_scatter_correction_says_what_it_lacks(table, steps, columns, error, cause):
    table[CHANNELS] -= table[CHANNELS].mean() - 1
    with pytest.raises(error, match=cause):
        spectral_model(table, steps, columns)


@pytest.mark.parametrize("kind", ["snv", "msc"])
def test_after_a_normalisation_the_equation_applies_to_what_comes_out_of_it(table, kind):
    table = with_scatter(table)
    steps = [{"kind": "window_average", "window": 2}, {"kind": kind}]
    model = spectral_model(table, [*steps, {"kind": "savitzky_golay", "window": 5}])
    equation = model.report().stages[0].equations["y"]
    pairs = table[CHANNELS].to_numpy().reshape(60, 11, 2).mean(axis=2)
    inputs = zscore(pairs, axis=1, ddof=1) if kind == "snv" else corrected(pairs, pairs.mean(0), 0)
    slopes = pd.Series(equation.coefficients)
    assert (equation.after_steps, slopes.index[0]) == ({"ir": 2}, "nm0..nm1")
    assert_allclose(equation.intercept + inputs @ slopes, predicted(model, table).y)


def test_a_block_that_is_scaled_as_a_whole_leaves_the_others_autoscaled(table):
    blocks = [block("ir", 0, CHANNELS, scale_as_whole=True), block("line", 0, ["speed"])]
    model = fit(table, {"blocks": [*blocks, output("y", 0, ["y"])]}, method="pls", components=2)
    inputs = table[CHANNELS] / table[CHANNELS].var().mean() ** 0.5
    inputs["speed"] = table.speed / table.speed.std()
    peer = PLSRegression(2, scale=False).fit(inputs, table.y)
    assert_allclose(predicted(model, table).y, peer.predict(inputs), atol=1e-9)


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
