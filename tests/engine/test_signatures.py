"""Signatures tell faults apart by their columns, their direction and their behaviour in time."""

import numpy as np
import pytest

from engine import FaultLibrary, SampleError, StreamState
from tests.data import block, fit
from tests.lines import readings_of
from tests.upsets import SPEC, TAGS, plant, shifted

EVERY = plant(1400)
STEPS = 40


@pytest.fixture(scope="module")
def model():
    return fit(EVERY[:1000], SPEC, series={}, method="pca")


def state_after(model, start, tag, by, state=None):
    state = state or StreamState()
    for reading in readings_of(shifted(EVERY[start:][:STEPS], tag, by), ()):
        state = model.step(StreamState.from_bytes(state.to_bytes()), reading)[0]
    return state


def faults(size, seed):
    steps = np.arange(STEPS)
    noise = np.random.default_rng(seed).normal(size=STEPS)
    on_one_tag = [size, -size, size * (-1) ** steps, 2 * size * noise]
    return [*(("x12", by) for by in on_one_tag), ("x3", size)]


def test_the_similarity_of_signatures_worked_by_hand():
    high, low, noisy = [1, 0, 0], [0, 1, 0], [0.25, 0.25, 0.5]
    known = [{"a": low}, {"a": [4, 0, 0], "b": [3, 0, 0]}, {"a": noisy}, {"a": [0.81, 0, 0.19]}]
    library = FaultLibrary([*known, {"b": high}, {"a": [7, 0, 0]}])
    assert library.resembling({"a": high}) == [(5, 1.0), (3, 0.9), (1, 0.8)]
    assert library.resembling({"c": high}) == FaultLibrary([]).resembling({"a": high}) == []


@pytest.mark.parametrize("bad", [{}, {"a": [1, 0]}, {"a": [0, 0, 0]}, {"a": [2, -1, 0]}])
def test_what_is_no_signature_is_refused(bad):
    with pytest.raises(SampleError, match="three shares"):
        FaultLibrary([bad])


def test_a_shift_its_opposite_an_oscillation_and_noise_are_told_apart_at_another_size(model):
    known = [model.signature(state_after(model, 1000, *fault)) for fault in faults(4, seed=1)]
    for position, fault in enumerate(faults(9, seed=2)):
        found = model.signature(state_after(model, 1200, *fault))
        assert FaultLibrary(known).resembling(found)[0][0] == position
    assert not FaultLibrary(known).resembling(model.signature(state_after(model, 1200, "x7", 9)))


def test_a_signature_holds_for_a_model_with_other_columns_and_lags(model):
    other = fit(EVERY[300:1000], {"blocks": [block("all", 0, TAGS[:4:-1]) | {"lags": 1}]})
    states = [state_after(model, 1000, tag, 5) for tag in ("x7", "x12")]
    library = FaultLibrary([model.signature(state) for state in states])
    found = library.resembling(other.signature(state_after(other, 1200, "x12", 8)))
    assert [position for position, _ in found] == [1]
    with pytest.raises(SampleError, match="another model"):
        other.signature(states[0])


def test_an_oscillation_is_still_one_where_values_are_held(model):
    fault = faults(8, seed=1)[2]
    plain = model.signature(state_after(model, 1000, *fault))
    held = model.signature(state_after(model, 1200, *fault, StreamState(interval_seconds=20)))
    assert FaultLibrary([plain]).resembling(held)[0][1] > 0.95


def test_a_normal_stream_has_no_signature(model):
    assert model.signature(state_after(model, 1000, "x3", 0)) is None


@pytest.mark.filterwarnings("error")
def test_a_huge_reading_has_a_finite_signature(model):
    assert model.signature(state_after(model, 1000, "x3", 1e90 * np.arange(1, 41))).keys() == {"x3"}
