"""The figures that the manual gives for `nonlinear`, on the plants that it names."""

import pytest
from sklearn.metrics import roc_auc_score

from tests import soft_sensors as plants
from tests.data import fit

pytestmark = pytest.mark.slow

# Each tag that matters, with its dead time. That of `throughput` is at the usual flow.
TRUE_DELAYS = {
    "throughput": lambda flow: dict.fromkeys(["x0", "x1", "x2", "x3"], 6000 / flow),
    "ratio": lambda _: dict.fromkeys(["monomer", "hydrogen", "temperature"], 20),
    "optimum": lambda _: dict.fromkeys(["x0", "x1", "x2", "x3"], 0),
    "many_tags": lambda _: {"x25": 10, "x26": 45, "x27": 90, "x28": 150},
}


def reached(case):
    """The model, once it has met the case's target; and its coverage."""
    model = plants.trained(case)
    estimates = plants.later_estimates(model, case.split)
    found = plants.figure(case, {name: each.value for name, each in estimates.items()})
    assert found <= case.most_rmse if case.most_rmse else found >= case.least_r2
    return model, plants.coverage(case.split, estimates)


@pytest.mark.parametrize("name", TRUE_DELAYS)
def test_a_made_up_plant_is_learnt_with_its_tags_and_delays(name):
    model, covered = reached(plants.made_up()[name])
    assert 0.9 <= covered <= 0.98
    drivers = model.report().stages[0].drivers["result"]
    found = {each.column: each.dead_time_steps for each in drivers if each.importance > 0.01}
    assert found == pytest.approx(
        TRUE_DELAYS[name](model.summary.series.usual_throughput), rel=0.02
    )


@pytest.mark.parametrize("load", [plants.wind_turbine, plants.gas_turbine])
def test_a_real_plant_is_predicted_forward_in_time(load):
    assert 0.9 <= reached(load())[1] <= 0.98


def test_tecators_fat_is_predicted_from_its_spectra():
    """Right intervals hold all of 43 samples one time in nine, so only too few can be told."""
    assert reached(plants.tecator())[1] >= 0.9


def test_the_ladle_furnace_is_predicted_as_a_temperature_and_as_pass_or_fail(server):
    case = plants.ladle_furnace(server)
    assert 0.9 <= reached(case)[1] <= 0.98
    table, later = (
        each.assign(verdict=(each["last temperature"] >= 1585).map({True: "pass", False: "fail"}))
        for each in case.split[:2]
    )
    *inputs, tap = case.split.spec["blocks"]
    blocks = [*inputs, tap | {"columns": ["verdict"]}]
    model = fit(table, case.split.spec, blocks=blocks, nonlinear=True)
    chances = model.score_table(later)["classes"]["verdict"]["probabilities"]["pass"]
    assert roc_auc_score(later.verdict == "pass", chances) >= 0.89
