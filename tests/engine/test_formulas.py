"""The language of calculated tags, against Python's arithmetic and pandas' windows."""

import math

import numpy as np
import pandas as pd
import pytest

from engine import Spec, SpecError
from engine.data.training_set import read_columns
from tests.data import block, output

NAN = math.nan
TABLE = {"a": [2.0], "b": [-3.0], "zero": [0.0], "blank": [NAN], "H2 flow": [8.0], "FI.pv": [5.0]}


def spec_of(formula, **options):
    calculated = {"f": formula} | options.pop("calculated", {})
    blocks = [block("all", 0, ["a", "f"])]
    return Spec.model_validate({"blocks": blocks, "calculated": calculated, **options})


def column(formula, table=TABLE, **options):
    return read_columns(table, spec_of(formula, **options))[1]["f"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 + a * b - 8 / a / a", 1 + 2 * -3 - 8 / 2 / 2),
        ("-a^2 + a**-1 + a^b^2 + 7 % a", -(2**2) + 2**-1 + 2 ** ((-3) ** 2) + 7 % 2),
        ("`h2  FLOW` / fi.PV", 8 / 5),
        ("sqrt(a) + exp(a) + abs(b) + pow(a, 3)", math.sqrt(2) + math.exp(2) + 3 + 8),
        ("log(a) + LN(a) + log10(1e3)", 2 * math.log(2) + 3),
        ("min(a, b, 0) * max(a, .5)", -6),
        ("sin(pi / 6) + sind(30) + cos(radians(60)) + cosd(60)", 2),
        ("(a > b) + (a <= b) + (a = 2) + (a == 2) + (a <> 2) + (a != b)", 4),
        ("not a < b and zero or a >= 2", 1),
        ("if(zero != 0, a / zero, 7)", 7),
        ("coalesce(blank, a / zero, b) + is_missing(blank)", -2),
        ("(zero and blank) + (a or blank)", 1),
        *((text, NAN) for text in ["a / zero", "1 / (1 / zero)", "log(b)", "sqrt(b)", "b ^ 0.5"]),
        *((text, NAN) for text in ["exp(1000 * a)", "a ^ 400", "a % zero", "log(zero)"]),
        *((text, NAN) for text in ["blank > 1", "blank ^ 0", "max(a, blank)", "a and blank"]),
        *((text, NAN) for text in ["if(blank, 1, 2)", "not blank"]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_formula_gives_its_value_or_is_missing(formula, expected):
    assert column(formula)[0] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("formula", "character", "cause"),
    [
        ("", 1, "A number, a column or"),
        ("a + * b", 5, "A number, a column or"),
        ("H2 flow / a", 4, "goes in backticks"),
        ("a * (b + 1", 11, "or '\\)' is expected"),
        ("`H2 flow / a", 1, "never closed"),
        ("a + sqr(b)", 5, "no function 'sqr'. Did you mean 'sqrt'"),
        ("a + `H2 flw`", 5, "not in the dataset. Did you mean 'H2 flow'"),
        ("1 + if(a, b)", 5, "takes 3 arguments, not 2"),
        ("0 < a < 5", 7, "Join two comparisons"),
        ('a + "x"', 5, "Words can only be"),
        ("1e999 * a", 1, "too large"),
        ("__import__('os').system('true')", 1, "no function"),
        ("a[0]", 2, "An operator is expected"),
        ("a + f", 5, "uses itself"),
        ("moving_mean(a, b)", 16, "whole number of rows"),
        ("moving_mean(a, 1001)", 16, "from 1 to 1,000"),
        ("moving_mean(moving_mean(a, 600), 600)", 1, "1,000 rows at most"),
        pytest.param("(" * 900 + "a" + ")" * 900, 34, "nested 32 deep", id="deep"),
        pytest.param("-" * 1500 + "a", 34, "nested 32 deep", id="signs"),
        pytest.param("a+" * 1000 + "a", 2001, "2,000 characters", id="long"),
    ],
)
def test_an_error_points_at_the_place(formula, character, cause):
    with pytest.raises(SpecError, match=f"Formula 'f', at character {character} .*{cause}"):
        column(formula)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"calculated": {"f": "g", "g": "h + 1", "h": "2 * f"}}, "uses itself, through"),
        ({"calculated": {"B": "a"}}, "has a column of that name"),
        ({"calculated": {f"g{i}": "a+" * 500 + "a" for i in range(11)}}, "10,000 numbers"),
        ({"calculated": {"f": "g", "g": "if(a, 'x', 'y')"}}, "is words, not numbers"),
        ({"ranges": {"b": {"lower": 0}}}, "which the spec does not use"),
        ({"ranges": {"a": {}}}, "needs a lower or an upper"),
        ({"ranges": {"f": {"lower": 1, "upper": 1}}}, "not below the upper"),
        ({"blocks": [block("x", 0, ["f"]), output("y", 0, ["a"])]}, "cannot know yet"),
        (
            {"blocks": [block("x", 0, ["b"]), output("y", 0, ["g"])]}
            | {"calculated": {"g": "rate(a)"}},
            "cannot use a moving mean or a rate",
        ),
    ],
)
def test_a_spec_that_cannot_be_worked_out_is_refused(options, cause):
    with pytest.raises(SpecError, match=cause):
        column("a", **options)


def test_sentinels_and_ranges_act_before_a_formula_and_ranges_after_it_too():
    table = {"a": [1.0, -9999, 500, 60, 0]}
    options = {"sentinels": [-9999, 0], "ranges": {"a": {"upper": 100}, "f": {"upper": 110}}}
    found = column("coalesce(2 * a, 0)", table, **options)
    np.testing.assert_array_equal(found, [2, 0, 0, NAN, 0])


def test_times_are_subtracted_and_words_are_given():
    start = np.array(["2026-03-01T23:30", "NaT"], "datetime64[ns]")
    table = {"a": [1.0, NAN], "start": start, "end": start + np.timedelta64(90, "m")}
    for formula, expected in ("end - start", 5400), ("hours(end - start)", 1.5):
        np.testing.assert_array_equal(column(formula, table), [expected, NAN])
    spec = spec_of("a", calculated={"g": "if(a > 0, 'on', 'off')"}, grade_column="g")
    assert read_columns(table, spec)[1]["g"].tolist() == ["on", None]


@pytest.mark.parametrize("window", [1, 2, 7, 24])
def test_a_moving_mean_follows_time_and_stops_at_a_gap_and_at_an_idle_row(window):
    random, minutes = np.random.default_rng(window), np.r_[0:60, 200:260]
    table = pd.DataFrame({"a": random.normal(size=120), "on": 1.0, "run": minutes > 100})
    table["time"] = pd.Timestamp("2026-01-01") + pd.to_timedelta(minutes, "min")
    table.loc[random.random(120) < 0.2, "a"], table.loc[30, "on"] = NAN, 0
    stretch = table["run"] * 10 + np.sign(table.index - 30)
    expected = table.groupby(stretch)["a"].transform(lambda a: a.rolling(window, 1).mean())
    shuffled = table.sample(frac=1, random_state=0)
    options = {"series": {}, "running": [{"column": "on", "minimum": 1}]}
    found = column(f"moving_mean(a, {window})", shuffled, **options)
    np.testing.assert_allclose(found, expected[shuffled.index], atol=1e-14)


def test_a_rate_is_per_hour_and_survives_a_reset_and_a_lost_row():
    minutes = np.r_[0:5, 6:12] * 10
    total = (950 + 120 * minutes / 60) % 1000
    table = {"a": total, "time": np.datetime64("2026-01-01") + minutes.astype("timedelta64[m]")}
    np.testing.assert_allclose(column("rate(a)", table, series={}), [NAN, *[120] * 10])
    np.testing.assert_allclose(column("rate(a)", table), [NAN, *[20] * 4, 40, *[20] * 5])
