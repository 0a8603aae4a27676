"""One Tennessee Eastman sample over HTTP, with a key and with metrics on."""

import json
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import other_servers, wrk
from benchmarks.data import inputs_of, tennessee_eastman, three_stages
from benchmarks.measuring import at_least, at_most, duration, interleaved, show, timer
from tests.data import program, shared_spec
from tests.service.harness import ADMIN_KEY, COMMAND, Server, eventually, ok

_ROUNDS, _SECONDS = 5, 3
_RUNS, _TURNS = 5, 3  # of the comparison; a run's figure is the median of its turns
_BATCH = 1000


def run() -> None:
    table, spec = tennessee_eastman(), shared_spec("tennessee-eastman")
    inputs, outputs = inputs_of(spec), spec["blocks"][-1]["columns"]
    sample = tennessee_eastman("normal_test")[inputs].iloc[0].to_dict()
    faulty = tennessee_eastman("fault_04")[inputs].iloc[-1].to_dict()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = Server(folder, (*wrk.on_core(0), *COMMAND, "serve"), api_key=ADMIN_KEY).start()
        stack.callback(lambda: server.process.kill())
        server.train("plant", server.upload(table.to_csv(index=False)), spec)
        ours = f"{server.url}/v1/models/plant/predict"
        calls = {
            "Stagewise": (ours, {"values": sample}),
            "Two sensors missing": (ours, {"values": sample | {"xmeas_2": None, "xmv_7": None}}),
            "A fault, with its diagnosis": (ours, {"values": faulty}),
            "MLServer": (
                stack.enter_context(other_servers.mlserver(folder, table[inputs], table[outputs])),
                other_servers.mlserver_request(list(sample.values())),
            ),
            "An empty FastAPI route": (
                stack.enter_context(other_servers.empty_fastapi(folder)),
                {"values": sample},
            ),
        }
        _compare(calls)
        show("Other figures", ["Measure", "Result"], _others(server, sample))
        _under_load(server, ours, {"values": sample})


def _load(
    url: str, body: dict, connections: int, seconds: int = _SECONDS
) -> Callable[[], wrk.Load]:
    return partial(wrk.post, url, body, ADMIN_KEY, connections, seconds)


def _compare(calls: dict[str, tuple[str, dict]]) -> None:
    # Many short turns, since a shared machine's speed changes from one second to the next.
    measures = {(name, count): _load(*calls[name], count, 1) for count in (16, 1) for name in calls}
    runs = [interleaved(measures, _TURNS) for _ in range(_RUNS)]
    found = {key: wrk.Load(*np.median([run[key] for run in runs], axis=0)) for key in measures}
    verdicts = {
        "Two sensors missing": partial(at_most, target=1.2),
        "MLServer": partial(at_least, target=5),
        "An empty FastAPI route": partial(at_least, target=0.65),
    }
    rows = []
    for name in calls:
        ratios = [run["Stagewise", 16][0] / run[name, 16][0] for run in runs]
        verdict = verdicts.get(name, lambda ratio: [f"{ratio:.3g}", ""])
        ratio, target = verdict(np.median(ratios))
        ratio += f" ({min(ratios):.3g} to {max(ratios):.3g})" if name != "Stagewise" else ""
        alone = map(duration, found[name, 1][1:])
        rows.append([name, f"{found[name, 16].rate:,.0f}", *alone, ratio, target])
    header = ["Call", "Requests/s", "p50", "p99", "First row's rate over this", "Target"]
    title = f"Serving: the rate on 16 connections, p50 and p99 on one; medians of {_RUNS} runs"
    show(title, header, rows)


def _others(server: Server, sample: dict) -> Iterator[list[str]]:
    url, batch = f"{server.url}/v1/models/plant/predict-batch", {"samples": [{"values": sample}]}
    batch["samples"] *= _BATCH
    rate = interleaved({"": _load(url, batch, 2)}, 3)[""][0]
    yield [f"Batches of {_BATCH:,} samples", f"{rate * _BATCH:,.0f} rows/s"]
    yield ["From start to ready", duration(interleaved({"": timer(server.restart)}, 3)[""])]


def _under_load(server: Server, url: str, body: dict) -> None:
    """Here the server may use any core, as in a deployment."""
    server.command = (*COMMAND, "serve")
    server.restart()
    table, spec = three_stages(100_000, 200)
    file = server.folder / "large.csv"
    pl.DataFrame({name: table[name].to_numpy() for name in table}).write_csv(
        file, float_precision=5
    )
    dataset = _upload(server, file)

    def busy(connections: int) -> wrk.Load:
        with _training(server, dataset, spec), _uploading(server, file):
            return _load(url, body, connections)()

    rows = []
    for count in (16, 1):
        measures = {"idle": _load(url, body, count), "busy": partial(busy, count)}
        idle, loaded = (wrk.Load(*own) for own in interleaved(measures, _ROUNDS).values())
        shown = duration(idle.p99), duration(loaded.p99), f"{loaded.rate / idle.rate:.0%}"
        rows.append([count, *shown, *at_most(loaded.p99 / idle.p99, 3)])
    header = ["Connections", "p99, idle", "p99, busy", "Rate kept", "Ratio of p99", "Target"]
    show(f"While training and taking in {file.stat().st_size / 1e6:.0f} MB", header, rows)


def _upload(server: Server, file: Path) -> dict:
    """The sender stands for another machine, so it gets only the time that nobody else wants."""
    options = ["--silent", "--fail", "--noproxy", "*", "--header", f"X-API-Key: {ADMIN_KEY}"]
    command = [program("curl"), *options, "--form", f"file=@{file}", f"{server.url}/v1/datasets"]
    return json.loads(subprocess.check_output([program("chrt"), "--idle", "0", *command]))


@contextmanager
def _training(server: Server, dataset: dict, spec: dict) -> Iterator[None]:
    long = spec | {"method": "auto", "cross_validation": {"folds": 100}}
    job = ok(server.submit("large", dataset, long), 202)
    eventually(lambda: server.job(job)["progress"] > 0)
    yield
    assert server.job(job)["status"] == "running", "the job ended before the measurement"
    ok(server.post(f"/v1/jobs/{job['id']}/cancel"))
    eventually(lambda: not server.process.trainers())


@contextmanager
def _uploading(server: Server, file: Path) -> Iterator[None]:
    over = threading.Event()

    def upload_again_and_again() -> None:
        while not over.is_set():
            _upload(server, file)

    with ThreadPoolExecutor(1) as pool:
        uploads = pool.submit(upload_again_and_again)
        try:
            yield
        finally:
            over.set()
        uploads.result()
