"""The states that this process wrote last, so that it need not parse them for the next reading."""

import threading

from engine.hosting import State, read_state, write_state

_MOST_STREAMS = 500
_LARGEST = 200_000  # bytes


class RecentStates:
    """One serves only while the stored bytes are the same, so rollbacks and replicas are safe."""

    def __init__(self) -> None:
        self._kept: dict[int, tuple[bytes, State]] = {}  # by stream, the oldest first
        self._changing = threading.Lock()

    def read(self, stream: int, content: bytes | None) -> State:
        written, state = self._kept.get(stream, (None, State()))
        if content == written:
            return state
        return read_state(content) if content else State()

    def write(self, stream: int, state: State) -> bytes:
        content = write_state(state)
        with self._changing:
            self._kept.pop(stream, None)
            if len(content) <= _LARGEST:
                self._kept[stream] = content, state
            if len(self._kept) > _MOST_STREAMS:
                del self._kept[next(iter(self._kept))]
        return content
