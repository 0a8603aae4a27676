"""Runs the writes that come many times a second. On SQLite, those that wait share a commit."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from math import inf
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa

from service.runtime.database import CONNECTIONS, Database

Outcome = TypeVar("Outcome")
Work = Callable[[sa.Connection], Outcome]

_LONGEST_SHARING = 0.05  # seconds, after which a transaction takes no more work


class _Write(NamedTuple):
    work: Work[Any]
    outcome: Future[Any]


class Writer:
    """A work is stored whole or not at all, and its outcome is given once that is committed.

    It may be run more than once, so it must change nothing but the database.
    """

    def __init__(self, database: Database) -> None:
        self._database, self._waiting = database, deque[_Write]()
        self._threads = ThreadPoolExecutor(1 if database.is_sqlite else CONNECTIONS, "writer")

    def submit(self, work: Work[Outcome], patience: int = 20) -> Future[Outcome]:
        """`patience` is as in `Database.writing`."""
        if not self._database.is_sqlite:  # shared, its row locks could deadlock with a replica's
            return self._threads.submit(self._alone, work, patience)
        outcome = Future[Outcome]()
        outcome.set_running_or_notify_cancel()  # so that it cannot be cancelled under us
        self._waiting.append(_Write(work, outcome))
        self._threads.submit(self._drain)
        return outcome

    def _alone(self, work: Work[Outcome], patience: int) -> Outcome:
        with self._database.writing(patience) as connection:
            return work(connection)

    def _drain(self) -> None:
        most = inf
        while self._waiting:
            most = self._share(most)

    def _share(self, most: float) -> float:
        """One transaction. Gives how many writes the next may take."""
        taken: list[_Write] = []
        outcomes: list[Any] = []
        try:
            with self._database.writing() as connection:
                deadline = monotonic() + _LONGEST_SHARING
                while self._waiting and len(taken) < most and monotonic() < deadline:
                    taken.append(self._waiting.popleft())
                    outcomes.append(taken[-1].work(connection))
        except BaseException as error:
            if 0 < len(outcomes) < len(taken):
                # The last has failed. Those before it go again by themselves, and then it does.
                self._waiting.extendleft(reversed(taken))
                return len(outcomes)
            # If the transaction could not even begin, all have waited in vain.
            for write in taken or [self._waiting.popleft() for _ in range(len(self._waiting))]:
                write.outcome.set_exception(error)
        else:
            for write, outcome in zip(taken, outcomes, strict=True):
                write.outcome.set_result(outcome)
        return inf
