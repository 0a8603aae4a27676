"""Where a stream stands in its log. This is all that a call rewrites of the run."""

from dataclasses import dataclass, field

import orjson

from service.runs.parts import AFTER_ALL, BEFORE_ALL


@dataclass(slots=True)
class Head:
    entries: int = 0  # so far, and so the number of the last
    began: int = AFTER_ALL  # the time of the oldest process reading
    place: int = BEFORE_ALL  # that of the newest
    checkpoint: int = 0  # the id of the one that the live stream goes on from
    checkpoints: int = 0  # so far, and so the last id
    checkpointed: int = 0  # the entries that it has taken
    checkpointed_steps: int = 0
    state_bytes: int = 0
    packed: int = 0  # the entries that are stored by column
    answered: int = 0  # the steps that calls have made
    rows_since: int | None = None  # the time of the first of those that is still a row
    merged_until: int = BEFORE_ALL  # the time of the first step whose block may yet be merged
    records_since: int = BEFORE_ALL  # from which on every step's record is kept
    revisions: int = 0  # counts each write of a revision, so that two replicas cannot both make it
    has_stale_alarms: bool = False  # whether a revision may have ended some that are still stored
    # What tells a late result from one that is on time:
    late_place: int | None = None  # of the last process reading, if that was late
    result_place: int | None = None  # of the last result that was not
    result_time: int = BEFORE_ALL  # the latest sampling time of the results at that place
    results: dict[str, list[int]] = field(default_factory=dict)  # the newest one's time and place
    delays: list[int] = field(default_factory=list)  # of recent results, from time to place
    delayed_until: int | None = None  # where the last of those came

    @classmethod
    def read(cls, stored: bytes | None) -> "Head":
        return cls(**orjson.loads(stored)) if stored else cls()

    def rewind(self, to: int, checkpoint_place: int) -> None:
        self.revisions, self.late_place = self.revisions + 1, None
        self.merged_until = min(self.merged_until, to)
        self.records_since = min(self.records_since, checkpoint_place)
        self.results = {
            name: [time, min(place, self.place)]
            for name, (time, place) in self.results.items()
            if time <= to
        }

    def to_bytes(self) -> bytes:
        return orjson.dumps(self)
