"""Steps a second into one stream over HTTP, beside the stateless route on the same rows."""

import tempfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from time import perf_counter

import numpy as np
import orjson
import pandas as pd

from benchmarks.data import inputs_of, tennessee_eastman
from benchmarks.measuring import at_least, at_most, interleaved, show
from tests.data import shared_spec
from tests.lines import START, readings_of
from tests.service.conftest import new_database, running
from tests.service.harness import Server, ok
from tests.service.late_data import settled

_CALL = 500
_SHORT, _LONG = 20_000, 200_000  # steps stored, halfway through the measuring
_ROUNDS = 41
_SPARSE = 20


def run() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        new_database() as url,
        running(Path(folder), database_url=url) as server,
    ):
        database = "PostgreSQL" if url else "SQLite"
        title = f"Tennessee Eastman's 33 tags in calls of {_CALL}, on {database}"
        show(title, ["Case", "Figure", "Target"], _rows(server))


class _Feed:
    """One stream, fed the same rows again and again as time goes on."""

    def __init__(self, server: Server, name: str, readings: list[dict], model="plant") -> None:
        ok(server.put_stream(name, model))
        self._server, self._path = server, f"/v1/streams/{name}/readings"
        self._values = [reading["values"] for reading in readings]
        self._times = pd.to_datetime([reading["time"] for reading in readings])

    def seconds(self) -> float:
        pairs = zip(self._times.to_pydatetime(), self._values, strict=True)
        body = {"readings": [{"time": time, "values": values} for time, values in pairs]}
        self._times += pd.Timedelta(minutes=_CALL)
        return _timed(self._server, self._path, body)


def _timed(server: Server, path: str, body: dict) -> float:
    content, headers = orjson.dumps(body), {"Content-Type": "application/json"}
    started = perf_counter()
    response = server.post(path, content=content, headers=headers)
    seconds = perf_counter() - started
    answer = ok(response)
    assert len(answer["results"]) == _CALL
    assert not answer.get("skipped")
    return seconds


def _rows(server: Server) -> Iterator[list[str]]:
    spec = shared_spec("tennessee-eastman", series={})
    inputs = inputs_of(spec)
    outputs = [name for block in spec["blocks"] for name in block["columns"] if name not in inputs]
    server.train("plant", history := server.upload(tennessee_eastman().to_csv(index=False)), spec)
    server.train("plain", history, spec | {"series": None})
    table = tennessee_eastman("normal_test")[:_CALL][inputs + outputs]
    table = table.assign(time=pd.date_range(START, periods=_CALL, freq="min"))
    sparse, dense = (readings_of(table, outputs, 10, every) for every in (_SPARSE, 1))
    feeds = {name: _Feed(server, name, sparse) for name in ("short", "long")}
    for name, steps in (("short", _SHORT), ("long", _LONG)):
        for _ in range(steps // _CALL - _ROUNDS // 2):
            feeds[name].seconds()
    samples = {"samples": [{"values": values} for values in table[inputs].to_dict("records")]}
    seconds = interleaved(
        {name: feed.seconds for name, feed in feeds.items()}
        | {
            "dense": _Feed(server, "dense", dense).seconds,
            "plain": _Feed(server, "plain", sparse, "plain").seconds,
            "stateless": lambda: _timed(server, "/v1/models/plant/predict-batch", samples),
            "plain, stateless": lambda: _timed(server, "/v1/models/plain/predict-batch", samples),
        },
        _ROUNDS,
    )
    rates = {name: np.round(_CALL / taken, -1) for name, taken in seconds.items()}
    yield [f"Steps a second, with results every {_SPARSE}th step", f"{rates['short']:,.0f}", ""]
    yield [f"The same with {len(outputs)} results at every step", f"{rates['dense']:,.0f}", ""]
    yield ["Samples a second through `predict-batch`", f"{rates['stateless']:,.0f}", ""]
    ratio = seconds["short"] / seconds["stateless"]
    yield ["The stream's time, over that of `predict-batch`", *at_most(ratio, 2)]
    yield ["The same without `series`", *at_most(seconds["plain"] / seconds["plain, stateless"], 2)]
    yield [
        f"Rate at {_LONG:,} stored steps, over that at {_SHORT:,}",
        *at_least(seconds["short"] / seconds["long"], 0.9),
    ]
    yield ["Steps a second in a revision", f"{_revision_rate(server, sparse[0]):,.0f}", ""]


def _revision_rate(server: Server, first: dict) -> float:
    """Of a whole stream, with the wait before it begins."""
    late = first | {"time": first["time"] - timedelta(minutes=1)}
    started = perf_counter()
    assert ok(server.send_readings("short", [late]))["late"]
    return round(settled(server, "short")["steps"] / (perf_counter() - started), -1)
