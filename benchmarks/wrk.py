"""Load from wrk, on a core of its own."""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.data import program

_SCRIPT = """
wrk.method, wrk.body = "POST", [==[%s]==]
wrk.headers["Content-Type"], wrk.headers["X-API-Key"] = "application/json", "%s"
function done(summary, latency)
  local errors = summary.errors
  print(errors.connect + errors.read + errors.write + errors.status + errors.timeout,
    summary.requests / summary.duration * 1e6,
    latency:percentile(50) / 1e6, latency:percentile(99) / 1e6)
end
"""


class Load(NamedTuple):
    rate: float
    p50: float
    p99: float


def on_core(index: int) -> list[str]:
    """What to put before a command."""
    return [program("taskset"), "-c", str(sorted(os.sched_getaffinity(0))[index])]


def post(url: str, body: dict, key: str, connections: int, seconds: int) -> Load:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "post.lua")
        script.write_text(_SCRIPT % (json.dumps(body), key))
        options = ["-t1", f"-c{connections}", f"-d{seconds}", "-s", script]
        printed = subprocess.check_output([*on_core(-1), program("wrk"), *options, url], text=True)
    errors, *figures = map(float, printed.splitlines()[-1].split())
    if errors:
        raise RuntimeError(f"{url} failed {errors:g} requests:\n{printed}")
    return Load(*figures)
