"""Late data and rewinds on the command line."""

import pytest

from tests.service.following import send
from tests.service.harness import ok
from tests.service.late_data import OUTAGE, joined, outage, settled

pytestmark = pytest.mark.slow


def test_results_and_alarms_are_listed_before_and_after_a_revision_and_a_rewind(server, name):
    messages = outage(server, name)
    times = [f"{each[0]['time']:%Y-%m-%dT%H:%M:%SZ}" for each in messages]
    send(server, name, joined(messages[OUTAGE]))
    settled(server, name)

    def rows(*arguments):
        return [line.split() for line in server.cli(*arguments).stdout.splitlines()[1:]]

    period = "--since", times[280], "--until", times[282]
    assert [(row[0], row[-1]) for row in rows("results", name, *period)] == [
        (time, "more") for time in times[280:282]
    ]
    assert [(row[1], row[-1]) for row in rows("results", name, *period, "--revised")] == [
        ("fault", "-")
    ] * 2
    found = rows("alarms", "--stream", name, "--found-late")
    assert [row[0] for row in found] == [
        alarm["id"] for alarm in server.alarms(stream=name, is_found_late=True)
    ]
    assert {row[5] for row in found} == {"found_late"}

    assert "to" in (refused := server.cli("rewind", name, "noon")).stderr
    assert refused.returncode
    said = server.cli("rewind", name, times[489])
    assert times[488] in said.stdout  # on a grid, the next reading completes a step
    assert "Steps set aside: 10." in said.stderr
    assert [row[0] for row in rows("results", name, "--set-aside")] == times[489:499]

    server.cli("stream", name, name, "--revision-days", 0)
    assert ok(server.get(f"/v1/streams/{name}"))["revision_days"] == 0
