"""What must hold for every method."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from engine import Model
from tests.data import Plant, block, edges, fit, output, predicted, warnings_of

METHODS = ["pls", "mbpls", "network", "path", "block_pls", "pca", "mbpca", "auto"]


@pytest.fixture(params=METHODS)
def plant(request):
    plant = Plant(seed=METHODS.index(request.param))
    plant.spec |= {"method": request.param, "cross_validation": {"folds": 4}, "max_components": 4}
    return plant


@pytest.fixture(params=[0, 0.05], ids=["complete", "gaps"])
def table(request, plant):
    return plant.with_gaps(plant.rows(70), request.param)


_trained = {}


@pytest.fixture
def usual(plant, table):
    """The model of that table, which is trained once for all tests."""
    case = plant.spec["method"], table.isna().any(axis=None)
    if case not in _trained:
        _trained[case] = fit(table, plant.spec)
    return _trained[case]


def answers(model, table):
    """Predictions, intervals, statistics and limits at every stage."""
    found = []
    for row in table[:8].to_dict("records"):
        for stage in range(3):
            result = model.score(row, stage=stage)
            for name in ("y0", "y1"):
                found += result["predictions"].get(name, {}).values()
            for statistic in filter(None, (result["t2"], result["spe"], result["residual_t2"])):
                found += [statistic["value"], statistic["limit"]]
    return np.array(found)


@pytest.mark.slow_except("block_pls-complete", "mbpls-gaps")
def test_order_of_columns_and_blocks_does_not_matter(plant, table, usual):
    reordered = [own | {"columns": own["columns"][::-1]} for own in plant.spec["blocks"][::-1]]
    model = fit(table[table.columns[::-1]], plant.spec, blocks=reordered)
    assert_allclose(answers(model, table), answers(usual, table), rtol=1e-4)


@pytest.mark.slow_except("mbpls-complete", "pca-complete")
def test_units_do_not_matter(plant, table, usual):
    rescaled = table.assign(a0=table.a0 * 1e-6, b1=table.b1 * 1e6, c2=table.c2 * 1e-6 + 1)
    expected = answers(usual, table)
    assert_allclose(answers(fit(rescaled, plant.spec), rescaled), expected, rtol=1e-4)
    tiny = table * 1e-6
    assert_allclose(
        predicted(fit(tiny, plant.spec), tiny) * 1e6,
        predicted(usual, table),
        rtol=1e-6,
    )


@pytest.mark.slow_except("network-complete", "pls-complete")
def test_constant_columns_change_nothing_and_are_named(plant, table, usual):
    constants = {"k0": 0, "k1": 5, "k2": 101.325}
    padded, blocks = table.assign(**constants), list(plant.spec["blocks"])
    for index, name in enumerate(constants):
        blocks[index] = blocks[index] | {"columns": [name, *blocks[index]["columns"]]}
    model = fit(padded, plant.spec, blocks=blocks)
    complete = padded.fillna(10.0)
    assert_allclose(answers(model, complete), answers(usual, complete), rtol=1e-4)
    assert warnings_of(model)["constant_input"].columns == list(constants)


@pytest.mark.slow_except("mbpls", "path")
def test_more_components_than_rank_are_cut_and_reported(plant):
    table = plant.rows(40)
    for name in plant.inputs[2:]:
        table[name] = table[["a0", "a1"]] @ plant.random.normal(size=2)
    model = fit(table, plant.spec, components=10)
    assert all(0 < stage.components <= 2 for stage in model.summary.stages)
    assert "of the 10 components" in warnings_of(model)["components_reduced"].message
    assert max(map(abs, model.report().stages[2].equations["y0"].coefficients.values())) < 100


@pytest.mark.slow_except("mbpca-complete", "pls-gaps")
def test_a_constant_output_is_named_and_predicted(plant, table):
    model = fit(table.assign(y1=101.325), plant.spec)
    assert warnings_of(model)["constant_output"].columns == ["y1"]
    assert model.summary.stages[2].outputs["y1"].q2 is None
    assert_allclose(predicted(model, table).y1, 101.325)


@pytest.mark.slow_except("mbpls")
def test_noise_gives_no_q2(plant):
    table = pd.DataFrame(plant.random.normal(size=(500, 14)), columns=plant.columns)
    assert all(stage.q2 < 0.03 for stage in fit(table, plant.spec).summary.stages)


@pytest.mark.slow_except("network-complete", "mbpls-gaps")
def test_a_block_with_no_path_to_an_output_does_not_move_it(plant, table):
    blocks = [*plant.spec["blocks"][:3], output("first", 2, ["y0"]), output("second", 2, ["y1"])]
    model = fit(
        table, plant.spec, blocks=blocks, edges=edges("a>c", "c>first", "b>second", "a>second")
    )
    sample = table.fillna(10.0)[:5].assign(
        a1=None
    )  # the gap must not be filled from block b either
    before, after = predicted(model, sample), predicted(model, sample.assign(b0=99.0, b2=-5.0))
    assert list(after.y0) == list(before.y0)
    assert (after.y1 != before.y1).all()


@pytest.mark.slow_except(
    "pls-complete",
    "mbpls-complete",
    "network-complete",
    "path-complete",
    "block_pls-complete",
    "pca-complete",
    "mbpca-complete",
    "auto-complete",
    "mbpls-gaps",
    "network-gaps",
)
def test_a_stored_model_scores_identically(usual, table):
    reloaded = Model.from_bytes(usual.to_bytes())
    extras = ["forecasts", "scores", "contributions"]
    for row in table[:10].to_dict("records"):
        for stage in range(3):
            own = usual.score(row, stage=stage, include=extras)
            assert reloaded.score(row, stage=stage, include=extras) == own
    assert reloaded.to_bytes() == usual.to_bytes()


@pytest.mark.slow_except(
    "pls-complete",
    "mbpls-complete",
    "network-complete",
    "path-complete",
    "block_pls-complete",
    "pca-complete",
    "mbpca-complete",
    "auto-complete",
    "mbpls-gaps",
    "network-gaps",
)
def test_reported_equations_reproduce_predictions(usual, table):
    complete = table.fillna(10.0)
    for stage in usual.report().stages:
        for name, equation in stage.equations.items():
            slopes = pd.Series(equation.coefficients)
            expected = predicted(usual, complete, stage=stage.stage)[name]
            assert_allclose(equation.intercept + complete[slopes.index] @ slopes, expected)


@pytest.mark.slow_except("mbpls", "network")
def test_the_parts_of_the_report_add_up(plant):
    model = fit(plant.rows(70), plant.spec)
    for report in model.report().stages[2].fits:
        r2 = np.mean([model.summary.stages[2].outputs[name].r2 for name in report.outputs])
        assert sum(report.step_contributions["y"]) == pytest.approx(r2)
        assert sum(link.total_contribution for link in report.links) == pytest.approx(r2)
        importance = np.concatenate([own.vip for own in report.blocks if own.vip])
        assert np.mean(importance**2) == pytest.approx(1)


@pytest.mark.slow_except("pls")
def test_per_response_equals_a_model_of_each_output(plant):
    table = plant.rows(70)
    together = fit(
        table,
        plant.spec,
        per_response=True,
        components=2,
        method=plant.spec["method"].replace("auto", "pls"),
    )
    alone = fit(
        table,
        together.spec.model_dump(),
        per_response=False,
        blocks=[*plant.spec["blocks"][:3], output("y", 2, ["y1"])],
    )
    assert_allclose(predicted(together, table).y1, predicted(alone, table).y1)


@pytest.mark.slow_except("mbpls", "path")
def test_intermediate_outputs_are_predicted_and_then_used(plant):
    table = plant.rows(200)
    secret = plant.random.normal(size=200)  # only the laboratory sees it
    table = table.assign(m=table.a0 + 3 * secret, y0=table.y0 + 6 * secret)
    spec = plant.spec | {
        "blocks": [*plant.spec["blocks"][:3], output("mid", 1, ["m"]), output("y", 2, ["y0"])],
        "edges": edges("a>b", "b>mid", "b>c", "mid>y", "c>y"),
    }
    model, row = fit(table, spec, max_components=13), table.iloc[0].to_dict()
    assert set(model.score(row, stage=1)["predictions"]) == {"m", "y0"}
    assert set(model.score(row)["predictions"]) == {"y0"}
    assert model.summary.stages[2].outputs["y0"].q2 > model.summary.stages[1].outputs["y0"].q2 + 0.3

    late = model.score(row | {"m": None})
    assert late["missing"] == ["m"]
    assert late["predictions"]["m"] == model.score(row, stage=1)["predictions"]["m"]


@pytest.mark.slow_except("pls", "network")
def test_a_stage_whose_only_input_is_constant_predicts_the_mean(plant):
    table = plant.rows(40).assign(k=1.0)
    model = fit(table, plant.spec, blocks=[block("a", 0, ["k"]), *plant.spec["blocks"][1:]])
    result = model.score({"k": 1.0}, include=["forecasts", "scores", "contributions"])
    assert result["predictions"]["y0"]["value"] == pytest.approx(table.y0.mean())
    assert (result["t2"], result["spe"]) == (None, None)


@pytest.mark.slow_except("mbpls")
def test_more_columns_than_rows(plant):
    wide = Plant(width=60)
    model = fit(wide.with_gaps(wide.rows(50), 0.002), plant.spec, blocks=wide.spec["blocks"])
    fresh = wide.rows(100)
    assert ((predicted(model, fresh).y0 - fresh.y0) ** 2).mean() < 0.6 * fresh.y0.var()
    biased = model.score(fresh.iloc[0].to_dict() | {"b7": 60.0, "a1": None})
    assert biased["contributors"][0]["column"] == "b7"
