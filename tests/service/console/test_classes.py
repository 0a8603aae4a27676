import pytest

from tests.engine.test_classes import INPUTS, plant
from tests.service.console.browser import traces
from tests.service.harness import ok
from tests.service.test_classes import VALUES, at, csv

pytestmark = pytest.mark.slow


def test_a_column_of_words_is_set_up_judged_and_followed(server, name, visit):
    table = plant(500)[0].replace({"good": "<b>prime</b>"})
    dataset = server.upload(csv(table))
    user = visit(server, f"/#/datasets/{dataset['id']}/train")
    user.press("Add a block of results")
    user.choose("Block of q", "laboratory")
    user.type("Model name", name)
    user.train()
    user.sees("Predicted <b>prime</b>", user.panel("Classes of q"))
    assert len(traces(user.chart("Calibration"))) == 4

    ok(server.report(name, "lot-1", VALUES, states={"q": "rework"}))
    user.open(f"/#/models/{name}/units/lot-1").sees("The result of q is rework.")
    user.sees("scrap (", user.panel("Stage by stage"))
    user.open(f"/#/models/{name}/monitor?dataset={dataset['id']}").sees("Class of q: ")

    server.put_stream(name, name).raise_for_status()
    rows = table[:50].to_dict("records")
    ok(server.send_readings(name, [{"time": at(n), "values": row} for n, row in enumerate(rows)]))
    user.open(f"/#/streams/{name}").sees("Class of q: ")
    assert sum(len(each["y"]) == 50 for each in traces(user.chart("History"))) > len(INPUTS)
