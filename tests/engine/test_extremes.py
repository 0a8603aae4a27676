"""Valid extremes stay in the training data, and impossible readings and results do not."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from engine import Spec
from engine.data.screening import screen
from engine.training.held_out import outlying_errors
from tests.data import block, shared


def removed(table, **options):
    """The rows that screening removes, counted from 0, each with the tags that it names."""
    spec = Spec.model_validate({"blocks": [block("tags", 0, table.columns, **options)]})
    periods = screen(table, spec).abnormal_periods
    return {row - 1: period.columns for period in periods for row in period.row_numbers.tolist()}


def tags(seed, rows, width, kept=0.0):
    noise = np.random.default_rng(seed).normal(size=(rows, width))
    return pd.DataFrame(lfilter([(1 - kept**2) ** 0.5], [1, -kept], noise, axis=0)).add_prefix("x")


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_tag_keeps_its_peaks_but_not_a_spike(seed):
    table = np.exp(1.2 * tags(seed, 4000, 3, kept=0.9))
    assert not removed(table)
    table.loc[1000, "x1"] = 99_999.0
    assert removed(table) == {1000: ["x1"]}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("deviations", [-14, 14])
def test_one_impossible_reading_among_many_tags_is_set_aside(seed, deviations):
    table = 1600 + 25 * tags(seed, 1000, 30)
    table["additive"] = np.where(np.arange(1000) % 300 == 7, 500.0, 0.0)
    table["setpoint"] = np.where(np.arange(1000) == 50, 6, np.arange(1000) % 3)
    table.loc[[200, 640], "x4"] = 1600 + 25 * deviations
    assert removed(table) == {200: ["x4"], 640: ["x4"]}


def test_a_lasting_excursion_of_one_tag_is_not_impossible():
    table = tags(0, 1000, 30)
    table.loc[500:507, "x4"] += 14
    assert not removed(table)


@pytest.mark.parametrize("window", [5, 11, 15])
def test_the_richest_spectra_stay_and_a_spoilt_one_goes(window):
    table = pd.read_csv(shared("data/tecator/data.csv"))[:172].filter(like="nm")
    steps = [{"kind": "savitzky_golay", "window": window, "derivative": 2}]
    assert not removed(table, preprocessing=steps)
    table.iloc[60, 40] += 0.5
    assert list(removed(table, preprocessing=steps)) == [60]


@pytest.mark.parametrize("count", [40, 330])
def test_a_skewed_output_keeps_its_peaks(count):
    histories = np.random.default_rng(0).lognormal(size=(200, count))
    assert np.mean([outlying_errors(results).any() for results in histories]) < 0.05


@pytest.mark.parametrize("count", [40, 330])
@pytest.mark.parametrize(("spread", "factor"), [(0.2, 10), (0.02, 10), (0.02, 0.1)])
def test_results_that_are_mistyped_by_a_factor_of_ten_are_found(count, spread, factor):
    for results in np.random.default_rng(0).normal(1, spread, size=(20, count)):
        results[[3, 17]] = factor
        assert np.flatnonzero(outlying_errors(results)).tolist() == [3, 17]
