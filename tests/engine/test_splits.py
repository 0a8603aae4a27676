"""A stream gives the same, up to rounding, however its readings are split among calls."""

import json
from datetime import timedelta
from functools import cache
from itertools import repeat

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from engine import StreamState
from engine.hosting import HostedModel
from engine.monitors.base import PROCESS
from engine.monitors.flatline import FlatlineMonitor
from engine.monitors.process.monitor import ProcessMonitor
from engine.online.alarms import active
from engine.online.events import Acceptance
from engine.online.step import step
from engine.storage.state_file import read_state, write_state
from tests import scenarios
from tests.data import block, fit, output
from tests.lines import START, wandering
from tests.scenarios import FEED, REACTOR

HISTORY, LATER = 900, 800
TAGS = [*FEED, *REACTOR, "setpoint"]
OPTIONS = scenarios.OPTIONS | {
    "series": lambda _: {"series": {"max_delay_steps": 20}},
    "throughput": lambda spec: {"series": spec["series"] | {"throughput_column": "a2"}},
    "limits": lambda spec: {"series": spec["series"] | {"bias_limits": {"y": 0.2}}},
    "ranges": lambda _: {"ranges": {"z": {"lower": 0}}},
    "nonlinear": lambda _: {"nonlinear": True},
    "modes": lambda _: {"modes": 2},
    "calculated": lambda spec: {
        "calculated": {"ratio": "a0 / a1"},
        "blocks": [*spec["blocks"], block("derived", 0, ["ratio"])],
    },
    "untimed": lambda _: {},
}
KINDS = [
    "series",
    "regression",
    "series specifications running grades",
    "series modes",
    "series nonlinear ranges",
    "series throughput limits",
    "series intermediate specifications",
    "series untimed lags",
    "series calculated filter",
    "modes specifications",
    "grades running lags intermediate",
    "nonlinear ranges",
]


@cache
def plant(kind):
    """A model, and later rows. `a0` drifts, and `y` follows the feed by six steps."""
    options, rows = [name for name in kind.split() if name != "regression"], HISTORY + LATER
    random = np.random.default_rng(KINDS.index(kind))
    causes, drift = wandering(random, (rows, 3), 0.7), wandering(random, rows, 0.995)
    tags = causes @ random.normal(size=(3, 7)) + 0.3 * random.normal(size=(rows, 7))
    tags[:, 0] += 3 * drift
    if "modes" in options:
        tags += np.outer(np.arange(rows) // 220 % 2, 12 * random.normal(size=7))
    table = pd.DataFrame(50 + tags, columns=FEED + REACTOR).round(2)
    table["m"] = 50 + causes[:, 0] + random.normal(size=rows)
    table["y"] = 50 + np.roll(causes[:, 1], 6 * ("series" in options)) + 0.2 * drift
    table["y"] += 0.2 * random.normal(size=rows) + ("nonlinear" in options) * causes[:, 2] ** 2
    table["z"] = np.exp(causes[:, 2] + 0.2 * random.normal(size=rows))
    table = table.assign(speed=10.0, setpoint=np.arange(rows) // 130 % 3 * 1.0)
    table["grade"] = ["AB"[row // 150 % 2] for row in range(rows)]
    if "untimed" not in options:
        table["time"] = pd.date_range(START, periods=rows, freq="min")
    blocks = [block("feed", 0, FEED), block("reactor", 1, TAGS[3:]), output("lab", 1, ["y", "z"])]
    spec = {"blocks": blocks, "method": "mbpls", "max_components": 3, "modes": 1}
    spec["cross_validation"] = {"folds": 3}
    for name in options:
        spec |= OPTIONS[name](spec)
    return fit(table[:HISTORY], spec), table[HISTORY:].reset_index(drop=True)


def with_upsets(later, random):
    """Most steps stay calm, since those are the ones that are computed together."""
    later = later.copy()

    def stretch(*lengths):
        start = int(random.integers(len(later)))
        return slice(start, start + random.choice(lengths) - 1)

    later.loc[stretch(1, 30, 500), random.choice(TAGS[1:-1])] += random.choice([2, 6])
    later.loc[stretch(1, 3), random.choice(TAGS)] = random.choice([1e3, 1e12])
    later.loc[stretch(5, 70), random.choice(REACTOR)] = 50.0
    later.loc[stretch(2, 20), FEED if random.random() < 0.5 else TAGS] = np.nan
    later.loc[stretch(1, 8, 60), random.choice(TAGS)] = np.nan
    later.loc[stretch(10, 80), "y"] += 6
    later.loc[stretch(1, 9), "speed"] = 0.0
    later.loc[stretch(20), "grade"] = "new"
    later[TAGS] = later[TAGS].mask(random.random((len(later), len(TAGS))) < 0.002)
    later["a0"] += random.choice([0, 0, 25]) * np.linspace(0, 1, len(later))
    return later


def readings_of(later, outputs, random):
    """At some pace, with pauses. Results come early or late, and some are revised."""
    pace, jitter = random.choice([1, 1, 1, 0.3, 2, 12]), random.choice([0, 0, 0.05])
    gaps = pace * (1 + jitter * random.normal(size=len(later)))
    gaps *= random.choice([1, 3, 40], len(later), p=[0.99, 0.006, 0.004])
    arriving, share, late = [], random.choice([0.03, 0.1, 1]), random.choice([0.5, 3.5, 12.5])
    for number, (minutes, row) in enumerate(
        zip(gaps.cumsum(), later.to_dict("records"), strict=True)
    ):
        time = START.to_pydatetime() + timedelta(minutes=float(minutes))
        values = scenarios.values_of(row, [*TAGS, "speed"])
        arriving.append((number, {"time": time, "values": values, "grade": row["grade"]}))
        if random.random() >= share:
            continue
        results = {name: row[name] for name in outputs if random.random() < 0.9}
        if share < 1 and random.random() < 0.2:
            values |= results
        else:
            due = number + (random.uniform(-2, 15) if share < 1 else late)
            arriving.append((due, {"time": time, "values": results}))
        if random.random() < 0.02:
            again = [{"values": {"y": row["y"] + 1}}, {"withdraw": ["y"]}][random.integers(2)]
            arriving.append((number + random.uniform(15, 40), {"time": time} | again))
    grid = 60 * pace / random.choice([1, 2]) if random.random() < 0.3 else None
    return StreamState(grid), [reading for _, reading in sorted(arriving, key=lambda pair: pair[0])]


def followed(model, start, readings, sizes):
    """Returns each reading's answer, and the last state. Alarms are accepted at every 150th."""
    online, state, answers = model._online, start._state, []
    events = [online.parser.parse(reading) for reading in readings]
    while (first := len(answers)) < len(events):
        some = events[first : min(first + next(sizes), first // 150 * 150 + 150)]
        state, outputs = step(online, state, some)
        answers += [
            ([(made.result, made.record) for made in each.steps], each.skipped, each.is_news)
            for each in outputs
        ]
        for alarm in active(state.alarms) if not len(answers) % 150 else ():
            if alarm.topic == PROCESS or alarm.topic[0] == "residual":
                state = step(online, state, [Acceptance("", output=alarm.topic[1] or None)])[0]
        if not len(answers) % 150:
            state = read_state(write_state(state))
    return answers, state


def assert_same(found, expected):
    def parted(whole):
        numbers = []

        def plain(part):
            return (
                part.tolist()
                if isinstance(part, np.ndarray)
                else getattr(part, "by_output", str(part))
            )

        shape = json.loads(
            json.dumps(whole, default=plain),
            parse_float=numbers.append,
            parse_constant=numbers.append,
        )
        return shape, np.array(numbers, dtype=float)

    (shape, numbers), (expected_shape, expected_numbers) = parted(found), parted(expected)
    assert shape == expected_shape
    assert_allclose(numbers, expected_numbers, rtol=1e-9, atol=1e-9)


def case_of(kind, seed):
    (model, later), random = plant(kind), np.random.default_rng([KINDS.index(kind), seed])
    return model, *readings_of(with_upsets(later, random), model.spec.outputs, random), random


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_any_split_gives_what_single_readings_give(kind, seed):
    model, start, readings, random = case_of(kind, seed)
    singly = followed(model, start, readings, repeat(1))
    for sizes in repeat(150), iter(random.choice([1, 2, 7, 25, 90], len(readings))):
        assert_same(followed(model, start, readings, sizes), singly)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["series", "regression", "series modes"])
@pytest.mark.parametrize("monitor", [FlatlineMonitor, ProcessMonitor])
def test_most_calm_steps_are_skimmed(kind, monitor, monkeypatch):
    """Or the splits above would only compare the single step with itself."""
    (model, later), check, checked = plant(kind), monitor.check, []
    monkeypatch.setattr(monitor, "check", lambda *given: checked.append(1) or check(*given))
    assert len(list(model.replay(later))) == LATER
    assert 0 < len(checked) < LATER / 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:4])
def test_a_brief_replay_has_the_same_predictions_and_alarms(kind):
    model, later = plant(kind)
    later = with_upsets(later, np.random.default_rng(0))
    brief = list(HostedModel(model).replay(later, late=3, every=2, is_brief=True))
    whole = list(model.replay(later, result_delay_steps=3, result_every=2))
    assert any(each["alarms"] for each in whole)
    assert {"row", "time", "status", "predictions", "heading", "alarms"} <= brief[0].keys()
    assert brief == [{name: each[name] for name in brief[0]} for each in whole]


@pytest.mark.slow
def test_a_caller_may_change_one_result_without_changing_the_next():
    model, later = plant("series")
    *_, before, last = model.replay(later[:30], result_every=20)
    assert before["residuals"] == last["residuals"]
    before["residuals"]["y"].clear()
    assert last["residuals"]["y"]["measured"] == later.y[20]
