"""On- and off-delays. A spell is one unbroken stand of an alarm."""

from collections.abc import Collection
from typing import Literal, NamedTuple, get_args

from engine.errors import SampleError
from engine.scoring.diagnosis import Evidence

Kind = Literal["silent_feed", "process", "stuck_sensor", "off_spec"]  # the most pressing first
Topic = tuple[Kind, str]  # with the block that is stuck or silent, or the output that is off

PROCESS: Topic = "process", ""
FEED: Topic = "silent_feed", ""
LONGEST_DELAY = 10_000

_RANKS = {kind: rank for rank, kind in enumerate(get_args(Kind))}


class Delays(NamedTuple):
    """In steps."""

    on: int = 2
    off: int = 3

    @classmethod
    def of(cls, on: int | None, off: int | None) -> "Delays":
        delays = cls(cls().on if on is None else on, cls().off if off is None else off)
        if not all(type(steps) is int and 1 <= steps <= LONGEST_DELAY for steps in delays):
            raise SampleError(f"An alarm's delays must be 1 to {LONGEST_DELAY:,} whole steps.")
        return delays

    def stretched(self, factor: float) -> "Delays":
        return self if factor <= 1 else Delays(round(self.on * factor), round(self.off * factor))


AT_ONCE = Delays(1, 1)


class Finding(NamedTuple):
    """That one step is over a limit."""

    severity: float
    # What it is certainly about. Of the process that is known only once a second fault has joined.
    columns: tuple[str, ...] = ()
    evidence: Evidence | None = None  # of the process


class Spell(NamedTuple):
    topic: Topic
    since: int | None  # None until it is raised
    contrary: int  # the last steps in a row that speak for raising it, or for ending it
    peak: float
    peak_time: int
    columns: tuple[str, ...]
    evidence: Evidence | None


def advance(
    spells: tuple[Spell, ...],
    findings: dict[Topic, Finding],
    time: int,
    delays: Delays,
    unjudged: Collection[Topic] = (),
) -> tuple[Spell, ...]:
    """The most pressing first. Those that the step could not judge stay as they are."""
    if not (spells or findings):
        return ()
    known = {spell.topic: spell for spell in spells}
    known |= {t: Spell(t, None, 0, 0.0, time, (), None) for t in findings if t not in known}
    after = (
        spell if topic in unjudged else _advanced(spell, findings.get(topic), time, delays)
        for topic, spell in known.items()
    )
    return tuple(sorted(filter(None, after), key=lambda spell: _RANKS[spell.topic[0]]))


def _advanced(spell: Spell, finding: Finding | None, time: int, delays: Delays) -> Spell | None:
    contrary = spell.contrary + 1
    if finding is None:
        has_ended = spell.since is None or contrary >= delays.off
        return None if has_ended else spell._replace(contrary=contrary)
    since = time if spell.since is None and contrary >= delays.on else spell.since
    peak, evidence = (finding.severity, time), finding.evidence
    if spell.topic == FEED or set(finding.columns) <= set(spell.columns):  # no new cause
        peak = max((spell.peak, spell.peak_time), peak, key=lambda pair: pair[0])
        if evidence and spell.evidence:
            evidence = spell.evidence.plus(evidence)
    contrary = contrary if since is None else 0
    return Spell(spell.topic, since, contrary, *peak, finding.columns, evidence)
