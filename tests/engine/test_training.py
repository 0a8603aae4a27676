import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneGroupOut, LeaveOneOut, cross_val_predict

from engine import DataError, Model, ModelFileError, SampleError, Spec, SpecError, train
from tests.data import Plant, block, edges, fit, output, predicted, warnings_of

A, B, Y = block("a", 0, ["a0", "a1"]), block("b", 1, ["b0", "b1"]), output("y", 1, ["y0"])


@pytest.fixture
def plant():
    return Plant()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"blocks": [A, A, Y]}, "2 blocks are named 'a'"),
        (
            {"blocks": [A, B | {"columns": ["a0"]}, Y]},
            "'a0' is listed twice, in block 'a' and in block 'b'",
        ),
        ({"blocks": [A, B | {"columns": ["A0 "]}, Y]}, "are the same column"),
        (
            {"blocks": [A | {"columns": ["a00"]}, Y]},
            "'a00' of block 'a' is not in the dataset. Did you mean 'a0'",
        ),
        ({"blocks": [A | {"columns": ["lot"]}, Y]}, "'lot' of block 'a' holds text"),
        ({"blocks": [B, Y | {"stage": 0}]}, "No process block leads to output block 'y'"),
        ({"blocks": [Y]}, "No process block leads to output block 'y'"),
        ({"edges": edges("a>b")}, "No process block leads to output block 'y'"),
        ({"edges": edges("b>a", "b>y")}, "from 'b' to 'a' runs against time"),
        ({"edges": edges("a>y", "y>b")}, "known only from the next stage on"),
        ({"edges": edges("a>z")}, "unknown block, 'z'"),
        ({"edges": edges("a>a", "a>y")}, "cycle: 'a' -> 'a'"),
        ({"blocks": [A, B | {"stage": 0}, Y], "edges": edges("a>b", "b>a", "a>y")}, "cycle"),
        ({"blocks": [A, B], "method": "pls"}, "needs a block with"),
        ({"grade_column": "a0"}, "cannot also be in a block"),
        ({"specifications": {"a0": {"upper": 1}}}, "'a0', which is not an output"),
        ({"specifications": {"y0": {"lower": 2, "upper": 1}}}, "not below the upper"),
        ({"scaling": "given", "scale_factors": {"a0": 1}}, "no factor for 'a1'"),
        ({"cross_validation": {"scheme": "grouped"}}, "group_column"),
        ({"exclude_rows": [99]}, "row 99 of only 30"),
        ({"select": [{"column": "lot", "minimum": 1}]}, "select it by values"),
        ({"blocks": [A | {"preprocessing": [{"kind": "window_average"}]}, Y]}, "needs `window`"),
        (
            {"blocks": [A | {"preprocessing": [{"kind": "savitzky_golay", "window": 5}]}, Y]},
            "only 2 columns",
        ),
        (
            {
                "blocks": [
                    A | {"preprocessing": [{"kind": "remove_variable", "column": "b0"}]},
                    B,
                    Y,
                ]
            },
            "no later stage",
        ),
    ],
)
def test_a_faulty_spec_is_refused_by_name(plant, change, message):
    with pytest.raises(SpecError, match=message):
        fit(plant.rows(30).assign(lot="L1"), {"blocks": [A, B, Y]} | change)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[:4], "needs 5 rows"),
        (lambda t: t.assign(b1=np.nan), "no reading of 'b1'"),
        (lambda t: t.assign(a1=t.a1.mask(t.index == 6, np.inf)), "'a1' holds inf in row 7"),
        (lambda t: t.assign(y0=t.y0.mask(t.index > 2)), "5 rows with 'y0'"),
    ],
)
def test_unusable_data_is_refused_by_name(plant, spoil, message):
    with pytest.raises(DataError, match=message):
        fit(spoil(plant.rows(30)), {"blocks": [A, B, Y]})


@pytest.mark.parametrize("method", ["auto", "mbpca", "path"])
@pytest.mark.parametrize("rows", [5, 6, 11])
@pytest.mark.slow_except("5-auto", "5-mbpca", "6-path")
def test_the_smallest_tables_train(plant, method, rows):
    table = plant.rows(rows)
    assert np.isfinite(predicted(fit(table, plant.spec, method=method), table)).all(axis=None)


def test_cross_validation_finds_the_number_of_hidden_factors():
    table = Plant(width=20).rows(200)
    spec = Plant(width=20).spec
    assert 3 <= fit(table, spec).summary.stages[2].components <= 6


def test_auto_reports_its_comparison_and_takes_the_best(plant):
    stage = fit(plant.rows(100), plant.spec, method="auto").summary.stages[2]
    scores = {own.method: own.q2 for own in stage.comparison}
    assert set(scores) == {"pls", "mbpls", "network", "block_pls", "path", "ridge"}
    if stage.method != "ridge":  # it needs a margin
        del scores["ridge"]
    assert stage.q2 == scores[stage.method] == pytest.approx(max(scores.values()), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "splitter"),
    [
        ({"scheme": "leave_one_out"}, LeaveOneOut()),
        ({"scheme": "grouped", "group_column": "lot"}, LeaveOneGroupOut()),
    ],
)
def test_fold_schemes(plant, options, splitter):
    table = plant.rows(30).assign(lot=[f"L{i % 6}" for i in range(30)])
    model = fit(table, {"blocks": [A, Y]}, method="pls", components=2, cross_validation=options)
    splits = splitter.split(table, groups=table.lot) if "group_column" in options else splitter
    expected = cross_val_predict(LinearRegression(), table[["a0", "a1"]], table.y0, cv=splits)
    assert_allclose(model.report().stages[0].held_out["y0"].predicted, expected)


def test_shuffled_folds_follow_their_seed(plant):
    table = plant.rows(50)
    folds = ({"scheme": "shuffled", "seed": seed} for seed in (1, 1, 2))
    first, again, other = (fit(table, plant.spec, cross_validation=f).summary for f in folds)
    assert first == again != other


def test_rows_without_outputs_serve_only_the_monitor(plant):
    table = plant.rows(400)
    sparse = table.assign(y0=table.y0[::10], y1=table.y1[::10])
    model = fit(sparse, plant.spec, components=3, monitor_components=3)
    assert model.summary.rows_without_outputs == 360
    assert_allclose(
        predicted(model, table), predicted(fit(table[::10], plant.spec, components=3), table)
    )
    row = table.iloc[0].to_dict()
    everything = fit(table, plant.spec, monitor_components=3)
    assert model.score(row)["spe"]["value"] == pytest.approx(everything.score(row)["spe"]["value"])


def test_non_convergence_is_reported(plant):
    table = plant.with_gaps(plant.rows(60), 0.1)
    model = fit(table, plant.spec, components=2, max_iterations=2)
    assert "did not converge in 2 iterations" in warnings_of(model)["not_converged"].message
    assert model.report().stages[2].fits[0].iterations == [2, 2]
    assert "not_converged" not in warnings_of(fit(table, plant.spec, components=2))


def test_randomization_test_separates_real_components_from_noise():
    random = np.random.default_rng(0)
    factors = random.normal(size=(120, 2)) * [3, 1]
    x = factors @ random.normal(size=(2, 10)) + 0.05 * random.normal(size=(120, 10))
    table = pd.DataFrame(x).add_prefix("x").assign(y=factors @ [1, 2] + random.normal(size=120))
    spec = {"blocks": [block("x", 0, table.columns[:10]), output("y", 0, "y")], "method": "pls"}
    spec |= {"components": 4, "randomization": {"permutations": 99, "seed": 5}}

    risks = fit(table, spec).report().stages[0].fits[0].risks
    assert risks[:2] == [0.01, 0.01]
    assert min(risks[2:]) > 0.05
    with parallel_config(backend="threading", n_jobs=2):
        assert fit(table, spec).report().stages[0].fits[0].risks == risks


def test_contributions_of_independent_blocks_match_their_variances():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(20_000, 3)), columns=["p", "q", "y"])
    table["y"] += 2 * table.p + table.q  # variances 4, 1 and 1 of noise
    spec = {"blocks": [block("p", 0, "p"), block("q", 0, "q"), output("y", 0, "y")]}
    report = fit(table, spec, method="network").report()
    for link, edge, share in zip(
        report.stages[0].fits[0].links, report.edges, [4 / 6, 1 / 6], strict=True
    ):
        found = [link.total_contribution, link.separate_contribution, *link.marginal_contributions]
        assert_allclose([*found, edge.strength], share, atol=0.015)


def test_rows_are_selected_by_time_id_and_value(plant):
    table = plant.rows(60).assign(
        time=pd.date_range("2026-03-01", periods=60, freq="h"), id=range(60)
    )
    select = [
        {"column": "time", "start": "2026-03-01T12:00+02:00", "end": "2026-03-03T01:00"},
        {"column": "id", "values": [11, "12"], "exclude": True},
        {"column": "id", "maximum": 45},
    ]
    assert fit(table, plant.spec, select=select).report().rows == [11, *range(14, 47)]


def test_lagged_rows_never_reach_into_excluded_ones(plant):
    model = fit(plant.rows(20), {"blocks": [A | {"lags": 2}, Y]}, exclude_rows=[10])
    assert model.report().rows == [*range(3, 10), *range(13, 21)]


def test_progress_rises_to_one(plant):
    heard = []
    train(plant.rows(40), Spec.model_validate(plant.spec), progress=heard.append)
    assert heard == sorted(heard)
    assert heard[-1] == pytest.approx(1)


def test_readings_are_matched_by_name(plant):
    table = plant.rows(60).rename(columns={"a0": "Inlet Temp"})
    spec = {"blocks": [A | {"columns": ["Inlet Temp", "a1"]}, B | {"stage": 5}, Y | {"stage": 9}]}
    model = fit(table, spec, sentinels=[-9999])
    plain = model.score({"Inlet Temp": 9.0, "a1": 11.0})
    assert plain["stage"] == 0
    assert model.score({"a1": 11.0, " inlet  TEMP": 9.0, "b0": None, "b1": -9999}) == plain
    assert model.score({"Inlet Temp": 9.0, "a1": 11.0, "b0": 3.0}, stage=0) == plain
    assert model.score({"Inlet Temp": 9.0, "a1": 11.0, "b0": 3.0}, stage=9)["stage"] == 5

    typo = model.score({"Inlet Tmep": 9.0, "a1": 11.0})
    assert (typo["ignored"], typo["missing"]) == (["Inlet Tmep"], ["Inlet Temp"])
    assert "Did you mean 'Inlet Temp'" in typo["warnings"][0]["message"]
    for values, options, message in [
        ({"a1": 1e308}, {}, "'a1' is 1e"),
        ({"a1": "hot"}, {}, "'a1' is 'hot'"),
        ({"a1": 1, "A1": 2}, {}, "both readings of 'a1'"),
        ({"a1": 1}, {"stage": 3}, "no stage 3"),
    ]:
        with pytest.raises(SampleError, match=message):
            model.score(values, **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda stored: b"\x80\x04" + stored, "not a Stagewise model"),
        (lambda stored: stored[:-1], "damaged"),
        (lambda stored: stored[:17], "damaged"),
        (lambda stored: stored.replace(b"MODEL 5", b"MODEL 99"), "format version '99'"),
    ],
)
def test_a_spoilt_model_file_is_refused(plant, spoil, message):
    with pytest.raises(ModelFileError, match=message):
        Model.from_bytes(spoil(fit(plant.rows(30), plant.spec).to_bytes()))


def test_a_wide_table_runs_out_of_rank_where_it_should():
    plant = Plant(width=50)
    table = plant.rows(30)
    table[plant.inputs] = plant.random.normal(size=(30, 4)) @ plant.loadings[:, :150]
    model = fit(table, plant.spec, components=10)
    assert [stage.components for stage in model.summary.stages] == [4, 4, 4]
    assert "components_reduced" in warnings_of(model)
