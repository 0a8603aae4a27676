"""An InfluxDB 1 of our own on loopback, to see how many bytes it takes for some numbers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import httpx
import pandas as pd

from tests.service.harness import Process, eventually, free_port, wait_for_port

_AT_ONCE = 2000
# It reports to nobody, and compacts a shard as soon as writing stops.
_CONFIG = """
reporting-disabled = true
reporting-enabled = false
bind-address = "127.0.0.1:{rpc}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
cache-snapshot-write-cold-duration = "2s"
compact-full-write-cold-duration = "3s"
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
"""


class Influx:
    def __init__(self, client: httpx.Client, folder: Path) -> None:
        self._client, self._folder, self._names = client, folder, map("d{}".format, count())

    def bytes_for(self, documents: list[dict]) -> int:
        """Each number in a document is a field at its `time`. Text, flags and indexes are free."""
        name = next(self._names)
        query = f"CREATE DATABASE {name} WITH SHARD DURATION 520w"
        self._client.post("/query", params={"q": query}).raise_for_status()
        lines = list(map(_line, documents))
        for start in range(0, len(lines), _AT_ONCE):
            content, params = "\n".join(lines[start : start + _AT_ONCE]), {"db": name}
            self._client.post("/write", params=params, content=content).raise_for_status()
        return eventually(lambda: self._compacted_bytes(name), 300)

    def _compacted_bytes(self, name: str) -> int:
        logged = sum(each.stat().st_size for each in self._folder.glob(f"wal/{name}/*/*/*.wal"))
        files = list(self._folder.glob(f"data/{name}/*/*/*.tsm*"))
        is_done = not logged and [each.suffix for each in files] == [".tsm"]
        return files[0].stat().st_size if is_done else 0


@contextmanager
def own_influx(folder: Path) -> Iterator[Influx]:
    folder.mkdir()
    port, config = free_port(), folder / "influxdb.conf"
    config.write_text(_CONFIG.format(folder=folder, port=port, rpc=free_port()))
    process = Process(["influxd", "-config", config], folder / "log", dict(os.environ))
    try:
        wait_for_port(port, process.popen, process.log)
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False) as own:
            yield Influx(own, folder)
    finally:
        process.kill()


def _line(document: dict) -> str:
    fields = ",".join(f"{key}={value!r}" for key, value in _numbers(document, "f"))
    return f"steps {fields} {pd.Timestamp(document['time']).value}"


def _numbers(value: object, key: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _numbers(each, f"{key}.{name}")
    elif type(value) is float:
        yield key, value
