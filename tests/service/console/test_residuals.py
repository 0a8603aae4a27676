import pytest

from tests.engine.test_residuals import SPEC, plant, shifted
from tests.lines import readings_of
from tests.service.console.browser import traces
from tests.service.following import send
from tests.service.harness import ok

pytestmark = pytest.mark.slow


def test_a_residual_alarm_is_seen_and_accepted_and_the_bias_update_is_set(server, name, visit):
    dataset = server.upload(plant(600).drop(columns="truth").to_csv(index=False))
    spec = SPEC | {"series": {"max_delay_steps": 0}, "specifications": {"y": {"upper": 56}}}
    server.train(name, dataset, spec)
    ok(server.put_stream(name, name, silence_seconds=1e9))
    send(server, name, readings_of(shifted(2, 50, 90)))

    user = visit(server, f"/#/streams/{name}")
    user.sees("Above", user.panel("Measured against predicted"))
    user.sees("Residual of y")
    user.press("Measured far from predicted: y")
    user.sees("where the inputs predict")
    assert any(
        each["y"][-1:] == [pytest.approx(2, abs=0.3)] for each in traces(user.chart("History"))
    )
    user.press("Accept")
    user.type("Reason, for the record", "New analyser")
    user.press("Accept")
    user.sees("Undo acceptance")

    user.open(f"/#/streams/{name}/settings").field("Freeze the bias update").check()
    user.press("Save")
    user.sees("Its bias update is frozen")

    ok(server.report(name, "lot-1", {"a": 0, "b": 0, "y": 60}))
    user.open(f"/#/models/{name}/units").press("lot-1")
    user.sees("Unit lot-1: ▲ Off specification in y")
    user.sees("Above", user.panel("Measured against predicted"))

    user.open(f"/#/models/{name}/replay").press("Replay", user.page.locator("form"))
    user.sees("Residual of y, by version 1")
    user.open(f"/#/models/{name}/versions/1").sees("What the residual alarm would catch")
    user.press("Train again")
    user.type("Bias limit of y", "0.5")
    user.field("Keep correcting during a residual alarm").check()
    user.train()
    series = ok(server.get(f"/v1/models/{name}/versions/2"))["spec"]["series"]
    assert (series["bias_limits"], series["bias_follows_alarm"]) == ({"y": 0.5}, True)
