"""Work on shared arrays, on as many threads as `joblib.parallel_config` allows."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from joblib.parallel import get_active_backend

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def thread_count() -> int:
    """One within another thread's work, and where joblib sends work to other machines."""
    backend, jobs = get_active_backend(require="sharedmem")
    return int(backend.effective_n_jobs(jobs or 1))


def in_threads(work: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome]:
    """As `map`. joblib's own `Parallel` polls for results, which outlasts many of these jobs."""
    if len(items) < 2 or (count := thread_count()) < 2:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count) as pool:
        yield from pool.map(work, items)
