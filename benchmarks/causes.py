"""How often an alarm resembles the right recorded one, beside a match on the first column alone."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import get_args

import orjson

from benchmarks.measuring import show
from service.alarms.tables import events
from service.demo import reactor
from service.runtime.database import Database
from service.runtime.settings import Settings
from tests import batches, upsets
from tests.lines import readings_of
from tests.service.conftest import running
from tests.service.following import longest_alarm, record, send
from tests.service.harness import Server, ok

_HALF = 480  # rows of Tennessee Eastman
_LATER_BATCHES = 10  # of each fault
_HEADER = ["Case", "Rule", "Alarms", "Right", "Wrong", "New", "New when left out"]

Trials = list[tuple[str, dict]]  # the true cause of each alarm


def run() -> None:
    with tempfile.TemporaryDirectory() as folder, running(Path(folder)) as server:
        show("Tennessee Eastman. Target: 8 right", _HEADER, _tennessee_eastman(server))
        show("The simulated batch reactor", _HEADER, _reactor(server))
        header = ["Rule", "Closed valves named", "False alarms named"]
        show("The pump loop", header, _pump_loop(server))


def _rules(server: Server, model: str) -> dict[str, Callable[[dict], list[str]]]:
    """Each gives the causes that an alarm is said to resemble, the closest first."""
    known = ok(server.get("/v1/causes", params={"model": model}))["items"]
    return {
        "Signature": lambda alarm: [each["cause"] for each in alarm["resembles"]],
        "First column": lambda alarm: [
            each["cause"] for each in known if each["columns"][0] == alarm["columns"][0]
        ],
    }


def _figures(server: Server, model: str, case: str, trials: Trials) -> Iterator[list[object]]:
    """Records are compared one by one, so leaving one out only takes it off the list."""
    for rule, causes_of in _rules(server, model).items():
        named = [(cause, causes_of(alarm)) for cause, alarm in trials]
        right = sum(found[:1] == [cause] for cause, found in named)
        new = sum(not found for _, found in named)
        left_out = sum(set(found) <= {cause} for cause, found in named)
        yield [case, rule, len(named), right, len(named) - right - new, new, left_out]


def _as_notified(server: Server, alarm: dict) -> dict:
    first = events.select().filter_by(alarm=alarm["id"]).order_by(events.c.id)
    with closing(Database(Settings(**server.settings))) as database:
        return orjson.loads(database.rows(first)[0].content)["data"]


def _tennessee_eastman(server: Server) -> Iterator[list[object]]:
    ((history, spec, (normal, *runs)),) = upsets.tennessee_eastman()
    faults = dict(zip(map(str, upsets.FAULTS), (run.readings for run in runs), strict=True))
    dataset = server.upload(history.to_csv(index=False))

    def second_halves(model: str) -> Trials:
        return [(name, longest_alarm(server, model, run[_HALF:])) for name, run in faults.items()]

    for model, case, series in ("static", "Without `series`", None), ("series", "Defaults", {}):
        server.train(model, dataset, spec | {"series": series})
        for name, run in faults.items():
            ok(record(server, longest_alarm(server, model, run[:_HALF]), name))
        yield from _figures(server, model, case, trials := second_halves(model))
    notified = [(name, _as_notified(server, alarm)) for name, alarm in trials]
    yield from _figures(server, model, "When first notified", notified)

    other = server.upload(normal.readings.to_csv(index=False))
    server.train(model, other, {"blocks": spec["blocks"][:-1], "series": {}})
    ok(server.promote(model, 2))
    yield from _figures(server, model, "A version from other data", second_halves(model))


def _reactor(server: Server) -> Iterator[list[object]]:
    history = server.upload(batches.history(range(80)).to_csv(index=False))
    server.train("reactor", history, batches.SPEC)
    seeds = count(9000)

    def alarm_of(fault: reactor.Fault) -> dict | None:
        batch = reactor.batch(seed := next(seeds), fault)
        report = {"trajectory": orjson.loads(orjson.dumps(batch.rows)), "finished": True}
        ok(server.report("reactor", str(seed), batch.materials, **report))
        return next(iter(server.alarms(unit_id=str(seed), kind="process")), None)

    faults = get_args(reactor.Fault)
    for fault in faults:
        ok(record(server, alarm_of(fault), fault))
    trials = [(fault, a) for fault in faults * _LATER_BATCHES if (a := alarm_of(fault))]
    yield from _figures(server, "reactor", "Finished batches", trials)


def _pump_loop(server: Server) -> Iterator[list[object]]:
    """Each run has its own version. An operator acknowledges each alarm as it comes."""
    found: list[tuple[bool, dict[str, list[str]]]] = []
    for number, (history, spec, (run,)) in enumerate(upsets.pump_loop(), 1):
        server.train("pump", server.upload(history.to_csv(index=False)), spec)
        ok(server.put_stream(stream := f"pump-{number}", "pump", version=number))
        readings, raised = readings_of(run.readings, ()), []
        for start in range(0, len(readings), 5):
            results = send(server, stream, readings[start : start + 5])
            raised += [{a["kind"]: a["id"] for a in r["alarms"]}.get("process") for r in results]
            for alarm in results[-1]["alarms"]:
                if not alarm["is_acknowledged"]:
                    ok(server.act(alarm, "acknowledge"))
        faulty = [each for each, is_faulty in zip(raised, run.is_faulty, strict=True) if is_faulty]
        valve = max(filter(None, faulty), key=faulty.count, default=None)
        rules = _rules(server, "pump")
        for alarm in server.alarms(stream=stream, kind="process") if number > 1 else ():
            if alarm["id"] == valve or alarm["id"] not in faulty:
                named = {rule: causes_of(alarm) for rule, causes_of in rules.items()}
                found.append((alarm["id"] == valve, named))
        if valve:
            ok(record(server, {"id": valve}, "Closed valve"))
    for rule in rules:
        shares = ([bool(n[rule]) for v, n in found if v == is_valve] for is_valve in (True, False))
        yield [rule, *(f"{sum(each)} of {len(each)}" for each in shares)]
