"""Peak resident memory, from the high-water mark that Linux keeps for each process."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path


def _bytes(pid: int, field: str) -> int:
    found = re.search(rf"{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return 1024 * int(found[1]) if found else 0


def peak(pid: int) -> int:
    return _bytes(pid, "VmHWM")


@contextmanager
def peak_above_now(pid: int) -> Iterator[Callable[[], int]]:
    Path(f"/proc/{pid}/clear_refs").write_text("5")  # resets the mark
    before = _bytes(pid, "VmRSS")
    yield lambda: peak(pid) - before
