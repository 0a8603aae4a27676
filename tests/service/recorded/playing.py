"""Playing a scenario's calls, and giving the answers in a form that does not depend on the run."""

import math
import re
from contextlib import suppress
from datetime import datetime

import orjson

from engine import Model, SampleError, StreamState
from tests.service.harness import ok

# Scenarios lie before this, so a later time is from the server's clock.
_LAST_TIME = "2026-06"
_ACTS = {"accept": {"reason": "New pump"}, "shelve": {"seconds": 3600}}
_AS_RELEASED = "As the release did"
_KEPT = "time", "stage", "status", "predictions", "heading", "alarms", "warnings", "row"


def over_http(server, name, scenario, **settings):
    """The answer to each call, and then what is stored. The model and the stream get the `name`."""
    for content in scenario["models"]:
        ok(server.post(f"/v1/models/{name}/import", files={"file": content.encode()}), 201)
    ok(server.put_stream(name, name, silence_seconds=1e10, **scenario["settings"], **settings))
    answers = [_answer(server, name, call) for call in scenario["calls"]]
    answers += [ok(server.get(f"/v1/alarms/{each['id']}")) for each in server.alarms(model=name)]
    paths = [f"streams/{name}", f"streams/{name}/lab-results?limit=1000"]
    paths += [f"models/{name}/units?limit=1000", f"models/{name}/health"]
    return comparable(answers + [ok(server.get(f"/v1/{path}")) for path in paths], name)


def _answer(server, name, call):
    match call:
        case {"readings": readings}:
            return ok(server.send_readings(name, readings))
        case {"report": report}:
            # The release listed a unit's alarms in the wrong order, which has a test of its own.
            answer = ok(server.post(f"/v1/models/{name}/units", json=report))
            alarms = sorted(answer["alarms"], key=lambda alarm: alarm["kind"])
            return answer | {"alarm": bool(answer["alarm"]), "alarms": alarms}
        case {"promote": version}:
            return ok(server.promote(name, version))["version"]
    action, alarms = call["act"], server.alarms(model=name, kind="process")
    wanted = "accepted_at" if action == "undo-acceptance" else "is_active"
    alarm = next((each for each in alarms if each[wanted]), None)
    answer = alarm and ok(server.act(alarm, action, **_ACTS.get(action, {})))
    if answer and action == "undo-acceptance" and answer["is_shelved"]:
        # The release went on shelving this alarm's returns. That fault has a test of its own, and
        # now takes another shelving, which `comparable` leaves out.
        ok(server.act(alarm, "shelve", reason=_AS_RELEASED, **_ACTS["shelve"]))
    return answer


def in_python(scenario):
    """The same readings through `Model.step`, and the scenario's table through `Model.replay`."""
    model = Model.from_bytes(scenario["models"][0].encode())
    state, answers = StreamState(**scenario["settings"]), []
    for call in scenario["calls"]:
        if call.get("act") == "accept":
            with suppress(SampleError):
                state = model.accept(state)
        for reading in call.get("readings", ()):
            state, outcome = model.step(state, for_the_engine(reading))
            answers += [*map(_in_short, outcome["results"]), *outcome["skipped"]]
        state = StreamState.from_bytes(state.to_bytes())
    replayed = model.replay(scenario["table"], result_delay_steps=3, result_every=2)
    return comparable([*answers, *map(_in_short, replayed)])


def for_the_engine(reading):
    values = reading.get("states", {}) | reading.get("values", {})
    return reading | {"time": datetime.fromisoformat(reading["time"]), "values": values}


def _in_short(result):
    return {name: result[name] for name in _KEPT if name in result}


def comparable(answers, name="plant"):
    """With alarms numbered as they appear, and without the server's clock or the `name`."""
    ids = {}

    def steady(value):
        if isinstance(value, dict):
            return {key: steady(part) for key, part in value.items()}
        if isinstance(value, list):
            return [steady(part) for part in value if not _is_added(part)]
        if not isinstance(value, str):
            return value
        if re.fullmatch("[0-9a-f]{16}", value):
            return ids.setdefault(value, f"alarm {len(ids) + 1}")
        is_clock = re.match(r"\d{4}-\d\d-\d\dT", value) and value > _LAST_TIME
        return "now" if is_clock else value.replace(name, "plant")

    return steady(orjson.loads(orjson.dumps(answers)))


def _is_added(part):
    return isinstance(part, dict) and part.get("reason") == _AS_RELEASED


def assert_same(found, expected, where="answers"):
    """Up to rounding. `found` may have more fields."""
    if isinstance(expected, dict) and isinstance(found, dict):
        assert expected.keys() <= found.keys(), where
        for name in expected:
            assert_same(found[name], expected[name], f"{where}.{name}")
    elif isinstance(expected, list) and isinstance(found, list):
        assert len(found) == len(expected), (where, found, expected)
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{where}[{index}]")
    elif isinstance(expected, float) and isinstance(found, float):
        assert math.isclose(found, expected, rel_tol=1e-6, abs_tol=1e-9), (where, found, expected)
    else:
        assert found == expected, (where, found, expected)
