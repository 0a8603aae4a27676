"""Operating modes through the API and the command line, and their names."""

import pytest

from tests.engine.test_modes import HISTORY, LATER, values_at
from tests.lines import readings_of
from tests.service.following import send
from tests.service.harness import frame, ok, problem
from tests.upsets import SPEC

NAMES = ["<b>Low</b> rate", "=High", "Cleaning"]


def test_named_modes_reach_every_answer_and_the_exported_file(server, name):
    server.train(name, dataset := server.upload(HISTORY.to_csv(index=False)), SPEC)
    route, values = f"/v1/models/{name}/versions/1", values_at(LATER, 0)
    readings = list(readings_of(LATER[:10], ()))
    ok(server.put_stream(name, name))
    first = send(server, name, readings[:5])[-1]["mode"]
    assert server.predict(name, values)["mode"] == first
    assert "3 modes" in problem(server.patch(route, json={"mode_names": ["a"]}), 422)

    modes = ok(server.patch(route, json={"mode_names": NAMES}))["summary"]["modes"]
    assert [mode["name"] for mode in modes] == NAMES
    named = NAMES[int(first.removeprefix("mode ")) - 1]
    assert server.predict(name, values)["mode"] == named
    assert send(server, name, readings[5:])[-1]["mode"] == named
    trends = ok(server.post(f"/v1/streams/{name}/trends", json={}))
    assert trends["modes"] == [first] * 5 + [named] * 5
    scores = frame(server.get(f"{route}/scores", params={"dataset_id": dataset["id"]}))
    assert scores["mode"].nunique() == 3
    assert "Cleaning" in set(scores["mode"])

    file = {"file": server.get(f"{route}/file").content}
    ok(server.post(f"/v1/models/{name}/import", files=file), 201)
    assert server.predict(name, values, version=2)["mode"] == named


@pytest.mark.slow
def test_the_command_lists_and_renames_modes(process_server, name):
    server = process_server
    server.train(name, server.upload(HISTORY.to_csv(index=False)), SPEC)
    assert "no mode 'mode 4'" in server.cli("modes", name, "--rename", "mode 4", "a").stderr
    lines = server.cli("modes", name, "--rename", "mode 2", "Low rate").stdout.splitlines()
    assert [line.split("  ")[0] for line in lines[1:]] == ["mode 1", "Low rate", "mode 3"]
