"""The alarm state machine. On- and off-delays turn the monitors' violations into alarms."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, NamedTuple, get_args

from pydantic import Field
from typing_extensions import TypedDict

from engine.errors import SampleError
from engine.monitors.base import (
    FEED,
    FEWEST_SKIMMED,
    PROCESS,
    Activation,
    AlarmKind,
    LimitViolation,
    Monitor,
    Observation,
    Source,
    Violations,
    leading,
)
from engine.scoring.results import Caution, Diagnosis
from engine.scoring.signatures import Signature, SignatureSums
from engine.series.clock import to_time

LONGEST_DELAY = 10_000

MonitorStates = dict[str, Any]  # by the monitors' names
Activations = tuple[Activation, ...]  # the most pressing first

_LONGEST_WAIT = 16  # steps between two skims
_RANKS = {kind: rank for rank, kind in enumerate(get_args(AlarmKind))}


class Delays(NamedTuple):
    on: int = 2  # steps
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


class StandingAlarm(TypedDict):
    kind: AlarmKind
    since: Annotated[datetime, Field(description="It has stood without a break from then on.")]
    block: str | None
    columns: Annotated[list[str], Field(description="Those to look at, the most telling first.")]


@dataclass(slots=True)
class ActiveAlarm:
    activation: Activation
    summary: StandingAlarm
    monitor: Monitor[Any]

    def diagnosis(self) -> Diagnosis | None:
        return self.monitor.diagnosis(self.activation)

    def signature(self) -> Signature:
        return self.monitor.signature(self.activation)


class AlarmEvaluator:
    """Runs the monitors that serve one source of observations."""

    def __init__(self, monitors: Collection[Monitor[Any]], source: Source) -> None:
        self._monitors = [monitor for monitor in monitors if source in monitor.sources]
        self._by_kind = {kind: monitor for monitor in self._monitors for kind in monitor.kinds}
        self._start = {each.name: each.start() for each in self._monitors if each.state_type}

    def step(
        self, states: MonitorStates, before: Activations, sample: Observation, delays: Delays
    ) -> tuple[MonitorStates, Activations]:
        states, (alarms,) = self.follow(states, before, [sample], delays)
        return states, alarms

    def follow(
        self, states: MonitorStates, before: Activations, samples: list[Observation], delays: Delays
    ) -> tuple[MonitorStates, list[Activations]]:
        """Returns the alarms after each sample. One monitor after another goes through them all."""
        states, found = self._start | states, [Activations()] * len(samples)
        for monitor in self._monitors:
            own = before and tuple(each for each in before if each.topic[0] in monitor.kinds)
            state = _follow(monitor, states.get(monitor.name), own, samples, delays, found)
            if monitor.state_type:
                states[monitor.name] = state
        return states, found

    def take_over(self, states: MonitorStates) -> MonitorStates:
        kept = {m.name: m.take_over(states[m.name]) for m in self._monitors if m.name in states}
        return {name: state for name, state in kept.items() if state is not None}

    def interrupt(self, states: MonitorStates, is_idle: bool) -> MonitorStates:
        states = self._start | states
        stateful = (each for each in self._monitors if each.state_type)
        return {each.name: each.interrupt(states[each.name], is_idle) for each in stateful}

    def accept(
        self, states: MonitorStates, key: str, unit: Observation | None = None
    ) -> tuple[MonitorStates, dict[str, float]]:
        monitor, states = self._by_kind[PROCESS[0]], self._start | states
        state, shift = monitor.accept(states[monitor.name], key, unit)
        return states | {monitor.name: state}, shift

    def undo_acceptance(self, states: MonitorStates, key: str) -> MonitorStates:
        started = (each for each in self._monitors if each.name in states)
        return states | {m.name: m.undo_acceptance(states[m.name], key) for m in started}

    def cautions(self, states: MonitorStates) -> list[Caution]:
        return [c for m in self._monitors if m.state_type for c in m.cautions(states[m.name])]

    def describe(self, activations: Activations) -> list[ActiveAlarm]:
        found = []
        for each in active(activations):
            monitor, since = self._by_kind[kind := each.topic[0]], to_time(each.since or 0)
            block, columns = monitor.causes(each)
            summary = StandingAlarm(kind=kind, since=since, block=block, columns=columns)
            found.append(ActiveAlarm(each, summary, monitor))
        return found


def active(activations: Activations) -> list[Activation]:
    """The activations whose on-delay has passed."""
    return [each for each in activations if each.since is not None]


def _follow(
    monitor: Monitor[Any],
    state: Any,
    alarms: Activations,
    samples: list[Observation],
    delays: Delays,
    found: list[Activations],
) -> Any:
    """Adds the monitor's alarms to those `found` for each sample, and returns its state."""
    index, end = 0, len(samples)
    # What a skim computes beyond its last step is lost. So after a short one, the next looks less
    # far ahead; and after one that took nothing, the next waits longer.
    ahead, next_skim, wait = end, 0, 1
    while index < end:
        if next_skim <= index <= end - FEWEST_SKIMMED and not (alarms or samples[index].is_silent):
            some = samples[index : index + ahead]
            some = some[: leading(not sample.is_silent for sample in some)]
            state, count = monitor.skim(state, some)
            index, ahead = index + count, 2 * (count + FEWEST_SKIMMED)
            if count == len(some):
                continue
            wait = 1 if count else min(2 * wait, _LONGEST_WAIT)
            next_skim = index + wait
        if not (sample := samples[index]).is_silent:
            sample.active = alarms and active(alarms)
            state, violations = monitor.check(state, sample)
            if alarms or violations:
                sample.is_silent = FEED in violations
                alarms = _advance(
                    alarms, violations, sample.time, delays.stretched(1 / sample.stride)
                )
        if cautions := monitor.cautions(state):
            sample.cautions = [*sample.cautions, *cautions]
        if alarms:
            found[index] = _ranked(found[index] + alarms) if found[index] else alarms
        index += 1
    return state


def _ranked(alarms: Iterable[Activation]) -> Activations:
    return tuple(sorted(alarms, key=lambda each: _RANKS[each.topic[0]]))


def _advance(before: Activations, violations: Violations, time: int, delays: Delays) -> Activations:
    """While the feed is dead, all other alarms stay as they are."""
    known = {each.topic: each for each in before}
    known |= {t: Activation(t, None, 0, 0.0, time, (), None) for t in violations if t not in known}
    after = (
        each
        if FEED in violations and topic != FEED
        else _next(each, violations.get(topic), time, delays)
        for topic, each in known.items()
    )
    return _ranked(filter(None, after))


def _next(
    alarm: Activation, violation: LimitViolation | None, time: int, delays: Delays
) -> Activation | None:
    timer = alarm.timer + 1
    if violation is None:
        has_ended = alarm.since is None or timer >= delays.off
        return None if has_ended else alarm._replace(timer=timer)
    since = time if alarm.since is None and timer >= delays.on else alarm.since
    peak, contributions = (violation.severity, time), violation.contributions
    sums = None
    if alarm.topic == FEED or set(violation.columns) <= set(alarm.columns):  # no new cause
        peak = max((alarm.peak, alarm.peak_time), peak, key=lambda pair: pair[0])
        if contributions and alarm.contributions:
            contributions, sums = alarm.contributions.plus(contributions), alarm.signature_sums
    if alarm.topic == PROCESS and violation.contributions:
        sums = SignatureSums.after(sums, violation.contributions)
    timer = timer if since is None else 0
    return Activation(alarm.topic, since, timer, *peak, violation.columns, contributions, sums)
