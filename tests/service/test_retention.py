"""A wrong clock neither erases history nor keeps it for ever."""

import os
import shutil
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa

from service.demo import simulator
from service.runtime.database import Database
from service.runtime.migration import migrate
from service.runtime.settings import Settings
from service.runtime.uptime import record_uptime
from tests.data import ROOT
from tests.service.connecting.plant import HISTORY, SPEC, STEPS
from tests.service.following import send
from tests.service.harness import eventually, ok

pytestmark = pytest.mark.database

DAY, YEARS = timedelta(days=1), 2000
KEPT = "stream_steps", "stream_lab_results", "units", "alarms", "alarm_events"
_AHEAD = """
from datetime import datetime, timedelta
from service.runtime import database
database.now = lambda: datetime.now(database.UTC) + timedelta(days=%d)
from service import cli
cli.main()
"""


def day(number):
    return datetime(2030, 1, 1, tzinfo=UTC) + number * DAY


@pytest.fixture
def database(tmp_path, database_url):
    with closing(Database(Settings(data_dir=tmp_path / "data", database_url=database_url))) as own:
        yield own


def counts(database):
    return [database.rows(sa.select(sa.func.count()).select_from(sa.table(t)))[0][0] for t in KEPT]


def tidied(start_process, folder, days_ahead=0, **settings):
    """A server that has been through its retention, after which it removes stale folders."""
    (stale := folder / "data" / "scratch" / "tmp-stale").mkdir(parents=True)
    os.utime(stale, (0, 0))
    command = sys.executable, "-c", _AHEAD % days_ahead, "serve"
    server = start_process(command=command, **settings)
    eventually(lambda: not stale.exists())
    return server


@pytest.mark.parametrize(
    ("days_run", "oldest_kept", "is_warned"),
    [
        ([0], -10, False),
        (range(15), 4, False),
        ([*range(15), YEARS], 4, True),
        ([*range(15), 22], 4, True),  # ahead by less than the retention
        ([*range(15), YEARS, YEARS + 1, YEARS + 2], 6, True),
        ([*range(15), *range(YEARS, YEARS + 12)], YEARS + 1, True),
        ([*range(15), YEARS, 15], 5, False),
        ([*range(15), YEARS, 15, YEARS], 5, True),
        ([*range(15), -YEARS], -YEARS - 10, False),
        ([*range(35), -YEARS, 35], 25, False),
        ([*range(5), *range(7, 12), *range(14, 19)], 2, False),  # stopped at weekends
    ],
)
def test_ten_days_are_ten_days_of_running(database, caplog, days_run, oldest_kept, is_warned):
    migrate(database)
    for number in days_run:
        caplog.clear()
        uptime = record_uptime(database, day(number))
    assert uptime.days_ago(10) == day(oldest_kept)
    assert ("Retention waits" in caplog.text) == is_warned


@pytest.mark.slow
def test_a_start_with_the_clock_years_ahead(start_process, database, tmp_path):
    server = start_process()
    server.train("plant", server.upload(HISTORY.to_csv(index=False)), SPEC)
    server.train("line")
    ok(server.put_stream("line", "plant", silence_seconds=3600))
    send(server, "line", [*STEPS[:90], {"time": STEPS[20]["time"], "values": {"y": 1.0}}])
    ok(server.report("line", "first", simulator.batch(1)))
    server.stop()
    before = counts(database)
    assert all(before)

    server = tidied(start_process, tmp_path, YEARS)
    assert counts(database)[:3] == before[:3]
    eventually(lambda: server.alarms(kind="silent_feed"))  # one more alarm, and its event
    assert counts(database)[3:] == [before[3] + 1, before[4] + 1]
    assert "Retention waits" in server.process.log.read_text()
    send(server, "line", STEPS[90:92])
    server.stop()
    tidied(start_process, tmp_path, YEARS).stop()
    assert counts(database)[:3] == [92, *before[1:3]]

    at_once = {f"{kind}_retention_days": 1e-9 for kind in ("unit", "stream", "alarm")}
    at_once["stream_history_days"] = 0
    server = tidied(start_process, tmp_path, **at_once)
    assert "Retention waits" not in server.process.log.read_text()
    assert counts(database)[:3] == [2, 0, 0]  # the age of those two steps is unknown
    assert not database.rows(sa.text("SELECT id FROM stream_blocks"))
    send(server, "line", STEPS[92:100])
    server.stop()
    tidied(start_process, tmp_path).stop()
    assert counts(database)[0] == 10
    tidied(start_process, tmp_path, **at_once)
    assert counts(database)[0] == 0


def test_the_first_start_after_an_upgrade_is_guarded_too(tmp_path):
    shutil.copy(ROOT / "tests" / "stored" / "format-4-revision-6" / "stagewise.db", tmp_path)
    with closing(Database(Settings(data_dir=tmp_path))) as database:
        (written,) = database.rows(sa.text("SELECT max(updated_at) FROM units"))[0]
        written = datetime.fromisoformat(written).replace(tzinfo=UTC)
        migrate(database)
        oldest = record_uptime(database, written + YEARS * DAY).days_ago(10)
    assert oldest == written - 10 * DAY
