import pytest

from tests.lines import readings_of
from tests.service.console.browser import traces
from tests.service.following import send
from tests.service.harness import ok
from tests.service.test_explanations import DELAY, HISTORY, plant

pytestmark = pytest.mark.slow


def test_a_bent_plant_with_a_delay_is_set_up_shown_and_explained(server, name, visit):
    table = plant().rename(columns={"y": "lab"})
    table["lab"] += (table.b - 10) ** 2
    dataset = server.upload(table[:HISTORY].to_csv(index=False))
    user = visit(server, f"/#/datasets/{dataset['id']}/train")
    assert user.field("Allow curvature").is_checked()
    assert user.field("Throughput column").input_value() == ""
    user.type("Model name", name)
    user.train()
    user.sees(f"{DELAY} min", user.panel("What drives lab"))
    user.sees("less error", user.panel("What curvature adds"))
    user.choose("To a step in", "a")
    assert traces(user.chart("Step response to a"))[0]["y"][-1] == pytest.approx(2, abs=0.2)
    bend = traces(user.chart("Curve of b"))[0]["y"]
    assert min(bend) < min(bend[0], bend[-1]) - 1

    ok(server.put_stream(name, name))
    readings = list(readings_of(table[HISTORY:], ["lab"]))
    (alarm,) = send(server, name, readings[:-10])[-1]["alarms"]  # the laboratory reads 3 high
    ok(server.post(f"/v1/alarms/{alarm['id']}/accept", json={"reason": "Recalibrated"}))
    send(server, name, readings[-10:])
    user.open(f"/#/streams/{name}").press("Explain the latest prediction")
    assert traces(user.chart("Added to lab"))[0]["x"][-1] == pytest.approx(3, abs=1)
    ok(server.report(name, "lot-1", {"a": 11, "b": 10}))
    for page in "units/lot-1", f"monitor?dataset={dataset['id']}":
        user.open(f"/#/models/{name}/{page}").sees("is predicted at")
