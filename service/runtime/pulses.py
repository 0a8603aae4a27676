"""Telling whose heartbeat stands still. Only our own clock counts, since replicas' differ."""

from collections.abc import Callable, Hashable, Sequence
from time import monotonic
from typing import TypeVar

Pulse = TypeVar("Pulse", bound=Hashable)


class Pulses:
    """A pulse is a lease with something that changes at each of its beats."""

    def __init__(self, lease_seconds: float) -> None:
        self._lease_seconds = lease_seconds
        self._first_seen: dict[Hashable, float] = {}

    def take(self, read: Callable[[], Sequence[Pulse]]) -> dict[Pulse, bool]:
        """For each, whether it has been the same for longer than a lease."""
        earlier, self._first_seen = self._first_seen, {}  # an outage starts the count again
        pulses, time = read(), monotonic()
        self._first_seen = {pulse: earlier.get(pulse, time) for pulse in pulses}
        return {pulse: time - self._first_seen[pulse] > self._lease_seconds for pulse in pulses}
