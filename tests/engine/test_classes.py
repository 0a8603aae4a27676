"""Outputs that are classes, against known probabilities and against scikit-learn."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn import metrics
from sklearn.linear_model import LogisticRegression

from engine import DataError, Model, SampleError, SpecError, StreamState
from engine.reporting.classes import class_accuracy
from service.demo import reactor
from tests import batches
from tests.data import block, edges, fit, output, warnings_of

INPUTS = list("abcd")
SPEC = {"blocks": [block("line", 0, INPUTS), output("lab", 0, ["q"])], "method": "pls"}
WORDS = np.array(["good", "rework", "scrap"])
START = datetime(2026, 3, 2, tzinfo=UTC)


def plant(rows, seed=0, classes=3):
    """Returns a table and each row's true probabilities. The last class is the rarest."""
    random = np.random.RandomState(seed)
    inputs = random.standard_normal((rows, 4))
    logits = inputs[:, :3] @ [[0, 1.5, 1], [0, -1, 1], [0, 0, 1]] + [0, -1.5, -2]
    truth = softmax(logits[:, :classes], axis=1)
    drawn = (random.uniform(size=(rows, 1)) > truth.cumsum(axis=1)).sum(axis=1)
    return pd.DataFrame(inputs, columns=INPUTS).assign(q=WORDS[drawn]), truth


def probabilities(model, table, **options):
    found = model.score_table(table, **options)["classes"]["q"]["probabilities"]
    return np.column_stack(list(found.values()))


@pytest.fixture(scope="module")
def model():
    return fit(plant(2000)[0], SPEC)


@pytest.mark.parametrize("classes", [2, 3])
def test_probabilities_are_as_near_the_truth_as_logistic_regression(classes):
    (table, _), (later, truth) = plant(2000, 0, classes), plant(4000, 1, classes)
    ours = probabilities(fit(table, SPEC), later)
    theirs = LogisticRegression().fit(table[INPUTS], table["q"]).predict_proba(later[INPUTS])
    assert np.abs(ours - truth).mean() < 0.025
    assert metrics.log_loss(later["q"], ours) < 1.01 * metrics.log_loss(later["q"], theirs)


def test_an_answer_has_the_class_and_no_indicator(model):
    later = plant(20, 1)[0]
    later.loc[3, "a"], later.loc[4, INPUTS] = np.nan, np.nan
    table = model.score_table(later)
    assert table["predictions"] == {}
    assert table["classes"]["q"]["value"][4] is None
    assert (model.spec.outputs, model.spec.classes) == (["q"], {"q": list(WORDS)})
    for row, values in enumerate(later.to_dict("records")):
        answer = (
            Model.from_bytes(model.to_bytes()).score(values) if row == 3 else model.score(values)
        )
        assert "q=" not in str(answer)
        assert not answer["ignored"]
        if row == 4:
            assert answer["classes"] == {}
            continue
        found, expected = answer["classes"]["q"], probabilities(model, later)[row]
        assert list(found["probabilities"].values()) == pytest.approx(expected)
        assert found["value"] == WORDS[expected.argmax()] == table["classes"]["q"]["value"][row]
    assert "q=" not in model.summary.model_dump_json()


def test_a_missing_input_gives_the_probability_without_it():
    model, later = fit(plant(4000, 0, 2)[0], SPEC), plant(200, 1, 2)[0]
    unseen = np.random.RandomState(0).standard_normal(5000)
    truth = expit(1.5 * unseen - later[["b"]].to_numpy() - 1.5).mean(axis=1)
    assert np.abs(probabilities(model, later.assign(a=np.nan))[:, 1] - truth).mean() < 0.015


def test_far_from_the_history_the_probabilities_are_the_base_rates(model):
    shares = plant(2000)[0]["q"].value_counts(normalize=True).to_dict()
    answer = model.score({"a": 200, "b": 0, "c": 0, "d": 0})
    assert answer["classes"]["q"]["probabilities"] == pytest.approx(shares, abs=0.01)


def test_the_figures_are_those_of_scikit_learn():
    table, truth = plant(500)
    truth = softmax(np.log(truth).round(), axis=1)  # with ties
    found = class_accuracy(list(WORDS), WORDS.searchsorted(table["q"]), truth)
    named = WORDS[truth.argmax(axis=1)]
    assert found.confusion == metrics.confusion_matrix(table["q"], named).tolist()
    assert found.accuracy == pytest.approx(metrics.accuracy_score(table["q"], named))
    assert found.log_loss == pytest.approx(metrics.log_loss(table["q"], truth))
    assert found.auc == pytest.approx(metrics.roc_auc_score(table["q"], truth, multi_class="ovr"))


def test_the_summary_promises_what_later_rows_get(model):
    promised, later = model.summary.stages[0].classes["q"], plant(4000, 1)[0]
    kept = metrics.log_loss(later["q"], probabilities(model, later))
    assert promised.log_loss == pytest.approx(kept, rel=0.06)
    assert sum(promised.counts) == 2000
    for each in promised.calibration:
        assert abs(each.observed - each.predicted) < 2 / each.count**0.5


def test_noise_gets_the_base_rates_and_separable_classes_stay_finite():
    table = plant(200)[0]
    # Sorted results make the held-out predictions run against them.
    noise = fit(table.assign(q=["x"] * 150 + ["y"] * 50), SPEC)
    assert np.abs(probabilities(noise, table)[:, 1] - 0.25).max() < 0.1
    apart = table.assign(a=table["a"] + 20 * (table["b"] > 0), q=np.where(table["b"] > 0, "x", "y"))
    sure = probabilities(fit(apart, SPEC), apart).max(axis=1)
    assert sure.min() > 0.95
    assert sure.max() < 0.9999


def test_two_states_are_predicted_as_numbers_too():
    table = plant(200, 0, 2)[0]
    is_good, values = table["q"] == "good", dict.fromkeys(INPUTS, 0.5)
    plain = fit(table.assign(q=is_good), SPEC).score(values)
    worded = fit(table.assign(q=np.where(is_good, "Pass", "Fail")), SPEC).score(values)
    declared = fit(table.assign(q=is_good), SPEC, classes={"q": ["pass", "fail"]}).score(values)
    assert "classes" not in plain
    assert plain["predictions"] == worded["predictions"] == declared["predictions"]
    assert (worded["classes"]["q"]["value"], declared["classes"]["q"]["value"]) == ("Pass", "pass")


def test_spellings_blanks_numbers_and_rare_classes():
    table = plant(200)[0]
    cells = [" GOOD ", None, "", np.nan, pd.NA, "odd", *table["q"][6:]]
    model = fit({**table, "q": cells}, SPEC, classes={"q": ["scrap"]}, sentinels=[0])
    found = model.summary.stages[0].classes["q"]
    assert (found.names, sum(found.counts)) == (["scrap", "good", "odd", "rework"], 196)
    assert {"rare_classes"} <= set(warnings_of(model)) - {"abnormal_results"}
    numbered = table.assign(q=table["q"].map({"good": 10, "rework": 2, "scrap": -9}))
    model = fit(numbered, SPEC, classes={"q": []}, column_sentinels={"q": [-9]})
    assert model.spec.classes == {"q": ["2", "10"]}


@pytest.mark.parametrize(
    ("cells", "options", "error", "words"),
    [
        (["good"] * 60, {}, DataError, "2 to 20 classes, and 'q' has 1"),
        ([f"lot {n}" for n in range(60)], {}, DataError, "'q' has 60"),
        ([*range(59), "lost"], {}, DataError, "mixes numbers with words such as 'lost'"),
        ([1, 2, 3] * 20, {"classes": {"q": list(WORDS)}}, DataError, "'3', which its `classes`"),
        (None, {"classes": {"q": ["good", "Good"]}}, SpecError, "must differ"),
        (None, {"classes": {"a": []}}, SpecError, "'a', which is not an output"),
        (None, {"specifications": {"q": {"upper": 1}}}, SpecError, "holds classes"),
    ],
)
def test_what_cannot_be_classes_is_refused(cells, options, error, words):
    table = plant(60)[0]
    with pytest.raises(error, match=words):
        fit({**table, "q": cells or table["q"]}, SPEC, **options)


def test_advice_refuses_a_class_as_its_target(model):
    with pytest.raises(SampleError, match="holds classes"):
        model.advise({"b": 0}, {"q": 1}, {"a": (None, None)})


def test_a_class_can_be_an_input_of_a_later_stage():
    table = plant(400)[0]
    table["y"] = table["d"] + 5 * (table["q"] == "scrap")
    blocks = [block("line", 0, INPUTS[:3]), output("lab", 0, ["q"])]
    blocks += [block("oven", 1, ["d"]), output("final", 1, ["y"])]
    links = edges("line>lab", "lab>final", "oven>final")
    model = fit(table, SPEC | {"blocks": blocks, "edges": links})
    values = dict.fromkeys(INPUTS, 0.0)
    told, overdue = model.score(values | {"Q": "Scrap"}), model.score(values)
    assert told["predictions"]["y"]["value"] == pytest.approx(5, abs=0.1)
    assert not told["classes"]
    assert overdue["classes"] == model.score(values, stage=0)["classes"] != {}
    assert overdue["missing"] == ["q"]
    assert "q=" not in str(overdue)
    assert model.score_table(table)["predictions"]["y"]["value"] == pytest.approx(
        table["y"], abs=0.1
    )
    with pytest.raises(SampleError, match="one of its classes"):
        model.score(values | {"q": "lost"})


def test_a_stream_learns_from_results_in_words_and_forgets_withdrawn_ones():
    table = plant(800)[0]
    level = np.sin(np.arange(800) / 40) / 2 + table["a"]
    table["q"] = WORDS[np.digitize(level, [-0.5, 0.5])]
    model = fit(table, SPEC, series={})
    later = table[:200].assign(q=table["q"].where(table.index != 7, "pending"))
    replayed = list(model.replay(later))
    assert "q=" not in str(replayed)
    commonest = later["q"].value_counts(normalize=True).max()
    assert np.mean([each["classes"]["q"]["value"] for each in replayed] == later["q"]) > commonest

    def scrap_after(*results):
        state, values = StreamState(), dict.fromkeys(INPUTS, 0.0)
        readings = [{"time": START + timedelta(minutes=n), "values": values} for n in range(21)]
        for reading in (*readings[:20], *(readings[19] | r for r in results), readings[20]):
            state, outcome = model.step(state, reading)
            assert not outcome["skipped"]
        return outcome["results"][0]["classes"]["q"]["probabilities"]["scrap"]

    scrap, withdrawal = {"values": {"q": "scrap"}}, {"values": {}, "withdraw": ["q"]}
    assert scrap_after(scrap) == scrap_after({"values": {"q": 2}})
    assert scrap_after(scrap) > scrap_after({"values": {"q": "good"}})
    assert scrap_after(scrap, withdrawal) == pytest.approx(scrap_after())
    with pytest.raises(SampleError, match="one of its classes"):
        scrap_after({"values": {"q": "lost"}})


@pytest.mark.slow
def test_a_batch_grows_surer_as_it_runs():
    table = batches.history(range(60))
    low, high = table["viscosity"].quantile([0.33, 0.67])
    table["viscosity"] = WORDS[np.digitize(table["viscosity"], [low, high])]
    model = fit(table, batches.SPEC, specifications={})
    scored = model.score_table(table)
    assert (
        np.mean(
            scored["classes"]["viscosity"]["value"]
            == WORDS[scored["observed"]["viscosity"].astype(int)]
        )
        > 0.7
    )
    sureness = [
        [
            max(
                batches.judged(model, batch, rows)["classes"]["viscosity"]["probabilities"].values()
            )
            for rows in (3, None)
        ]
        for batch in map(reactor.batch, range(100, 115))
    ]
    early, late = np.mean(sureness, axis=0)
    assert early < late
    assert "viscosity=" not in str(batches.followed(model, reactor.batch(100)))
