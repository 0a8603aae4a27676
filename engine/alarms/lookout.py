"""From a step or a unit to the alarms that stand. Start here to follow an alarm."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from engine.alarms.acceptance import Accepted
from engine.alarms.results import Movement, StandingAlarm
from engine.alarms.spells import FEED, PROCESS, Delays, Finding, Spell, Topic, advance
from engine.alarms.stuck import Stays
from engine.alarms.watcher import Baseline, Look, Watcher
from engine.data.stillness import SHORTEST_FREEZE
from engine.fitted.parameters import Parameters
from engine.numerics.arrays import Array, Mask
from engine.scoring.diagnosis import Evidence, movers
from engine.scoring.readings import Readings
from engine.scoring.results import DEAD_BLOCK, Diagnosis, Estimate, Result
from engine.scoring.scorer import Scorer
from engine.series.clock import to_time
from engine.spec.schema import Block

_LIKELY = 0.5
# After so many steps over its limit, an alarm stands down to this share of it, or it would chatter.
_LASTING, _DEADBAND = 3, 0.8
_FROZEN_FEED = 300  # steps, after which it is dead even if nothing is known of its sensors
_USUAL_SILENCE = 1 / 3  # of a sensor's patience: as long as it ever stood still in the history
_MOST_COLUMNS = 20


class Vigil(NamedTuple):
    """All that alarms know of one stream, or of one version's units."""

    baselines: tuple[Baseline, ...]  # for each watcher
    stays: Stays
    accepted: tuple[Accepted, ...] = ()
    spells: tuple[Spell, ...] = ()
    is_pooled: bool = False  # of the last step
    grade: int = 0

    @property
    def raised(self) -> list[Spell]:
        return [spell for spell in self.spells if spell.since is not None]

    @property
    def process(self) -> Spell | None:
        return next((spell for spell in self.raised if spell.topic == PROCESS), None)

    @property
    def baseline(self) -> Baseline:
        return self.baselines[self.is_pooled]

    def having(self, baseline: Baseline, is_pooled: bool) -> "Vigil":
        before, after = self.baselines[:is_pooled], self.baselines[is_pooled + 1 :]
        return Vigil((*before, baseline, *after), *self[1:])

    def calmed(self) -> "Vigil":
        return self._replace(baselines=tuple(each.calmed() for each in self.baselines))

    def after_a_break(self) -> "Vigil":
        """The plant may have wandered anywhere meanwhile. But a break mends no fault."""
        return self if self.baseline.levels.is_held else self.with_levels_unknown()

    def with_levels_unknown(self) -> "Vigil":
        unknown = (each._replace(levels=each.levels.unknown()) for each in self.baselines)
        return self._replace(baselines=tuple(unknown))

    def without(self, key: str) -> "Vigil":
        return self._replace(accepted=tuple(each for each in self.accepted if each.key != key))


class Lookout:
    """It holds nothing of any stream."""

    def __init__(self, parameters: Parameters, scorer: Scorer) -> None:
        self._scorer, self._layout, self._spec = scorer, scorer.layout, parameters.spec
        watching, self._sensors = parameters.watching, scorer.layout.sensors
        self._patience = watching.patience if watching else np.full(len(self._sensors), np.inf)
        quickest = float(self._patience.min())
        self._feed_patience = max(quickest if quickest < np.inf else 0, _FROZEN_FEED)
        watches = (watching.watch, watching.pooled_watch) if watching else (None, None)
        pairs = zip((parameters.stages, parameters.pooled_stages), watches, strict=True)
        self.watchers = [Watcher(s[-1], watch, self._spec.confidence) for s, watch in pairs if s]
        self._blocks = {c: block.name for block in self._spec.blocks for c in block.columns}
        self._blocks |= {feature.column: feature.block for feature in self._layout.features}
        self._columns = np.array([feature.column for feature in self._layout.features])

    def start(self) -> Vigil:
        stays = Stays.none(len(self._sensors), self._spec.series is not None)
        return Vigil(tuple(watcher.start() for watcher in self.watchers), stays)

    def step(
        self,
        vigil: Vigil,
        readings: Readings,
        result: Result,
        ahead: Iterable[tuple[str, Estimate]],
        time: int,
        delays: Delays,
        stride: float,
    ) -> Vigil:
        """`ahead` is where outputs are heading. The step lasts `stride` of the history's."""
        if readings.is_idle:
            stays = vigil.stays._replace(lengths=0 * vigil.stays.lengths)
            return vigil.calmed().with_levels_unknown()._replace(stays=stays, spells=())

        pace, delays = min(stride, 1.0), delays.stretched(1 / stride)
        stays = vigil.stays
        if result["fault"] is not None:
            stays = stays.after(readings.features.take(self._sensors), self._patience, pace)
        stuck, still = stays.stuck(self._patience), stays.shortest
        is_frozen = still > (self._feed_patience if stuck is None else SHORTEST_FREEZE / 2)
        if result["fault"] is None or is_frozen:
            silence = {FEED: Finding(1.0, tuple(result["missing"][:_MOST_COLUMNS]))}
            standing = [spell.topic for spell in vigil.spells if spell.topic != FEED]
            spells = advance(vigil.spells, silence, time, delays, standing)
            return vigil._replace(stays=stays, spells=spells)

        findings: dict[Topic, Finding] = {}
        if self._spec.specifications:
            findings = off_spec([*result["predictions"].items(), *ahead])
        if stuck is not None:
            findings |= self._stuck(stays, stuck)
            readings = self._without(readings, stuck)
        if True in readings.absent:
            for name, dead in self._dead(readings, result, stays).items():
                findings.pop(("stuck_sensor", name), None)
                findings[FEED[0], name] = dead
        # A step that only repeats the last tells nothing new.
        news = 0.0 if still else min(vigil.stays.shortest + pace, 1.0)
        vigil, finding = self.judge(vigil, readings, [result], stride, news, stuck is None)
        if finding:
            findings[PROCESS] = finding
        spells = advance(vigil.spells, findings, time, delays)
        return Vigil(vigil.baselines, stays, vigil.accepted, spells, vigil.is_pooled, vigil.grade)

    def judge(
        self,
        vigil: Vigil,
        readings: Readings,
        results: Sequence[Result],
        stride: float = 1.0,
        news: float = 1.0,
        is_as_scored: bool = True,
    ) -> tuple[Vigil, Finding | None]:
        """The process alone. Without a watch, the flag decides, at each of the results' stages."""
        is_pooled, grade = readings.grade.is_pooled, readings.grade.index
        if (is_pooled, grade) != (vigil.is_pooled, vigil.grade):
            vigil = vigil._replace(is_pooled=is_pooled, grade=grade)
        watcher, baseline, accepted = self.watchers[is_pooled], vigil.baseline, vigil.accepted
        spell = vigil.process
        stood, is_standing = spell.evidence.samples if spell and spell.evidence else 0, bool(spell)
        if not watcher.has_watch:
            if accepted or not is_as_scored:
                results = self._scored_again(readings, results, accepted)
            severity = max(map(severity_of, results))
            if not (severity > 1 or is_standing or accepted or baseline.disturbance):
                return vigil, None
        look = watcher.look(baseline, readings.features, grade, accepted, stride, news, is_standing)
        if watcher.has_watch:
            severity = max(look.severities)
        if not (severity > 1 or is_standing):
            return self._at_ease(vigil, look, news), None
        causes, columns = self._named(spell) if spell else [], spell.columns if spell else ()
        baseline, joined = watcher.disturbed(look, np.isin(self._columns, causes), news)
        if spell and joined is not None:
            columns = (str(self._columns[joined]), *causes)[:_MOST_COLUMNS]
        is_over = severity > (_DEADBAND if stood >= _LASTING and watcher.has_watch else 1)
        finding = Finding(severity, columns, watcher.evidence(look)) if is_over else None
        return vigil.having(baseline, is_pooled), finding

    def unwatched(self, result: Result) -> list[Block]:
        """The process blocks that are due by the result's stage, and have no readings."""
        dead = [each["columns"] for each in result["warnings"] if each["code"] == DEAD_BLOCK]
        return [b for b in self._spec.blocks if b.role == "process" and b.columns in dead]

    def leaders(self, evidence: Evidence | None) -> list[str]:
        return self._columns[evidence.leaders()].tolist() if evidence else []

    def accept(self, vigil: Vigil, key: str) -> tuple[Vigil, dict[str, float]]:
        """Ends the process alarm. Also gives how far each column's normal level has moved."""
        baseline, accepted = self.watchers[vigil.is_pooled].accept(vigil.baseline, key)
        spells = tuple(spell for spell in vigil.spells if spell.topic != PROCESS)
        after = vigil.having(baseline, vigil.is_pooled)
        after = after._replace(accepted=(*vigil.accepted, accepted), spells=spells)
        names, shift = self._layout.features, accepted.shift
        return after, {str(names[index]): float(shift[index]) for index in np.flatnonzero(shift)}

    def shown(self, spell: Spell) -> StandingAlarm:
        columns, since = self._named(spell), to_time(spell.since or 0)
        block = self._blocks[columns[0]] if columns and spell.topic != FEED else None
        return {"kind": spell.topic[0], "since": since, "block": block, "columns": columns}

    def diagnosis(self, spell: Spell) -> Diagnosis | None:
        return spell.evidence.diagnosis(self._layout.features) if spell.evidence else None

    def movement(self, vigil: Vigil) -> Movement | None:
        watcher, baseline = self.watchers[vigil.is_pooled], vigil.baseline
        if not watcher.has_watch:
            return None
        names = [self._layout.features[index] for index in watcher.features]
        normal, spread = watcher.scale.centres[vigil.grade], watcher.scale.spread
        values = normal + baseline.place * spread
        farthest = movers(names, np.flatnonzero(spread), values, normal, baseline.place)
        return {"distance": baseline.moved, "movers": farthest}

    def _named(self, spell: Spell) -> list[str]:
        return list(dict.fromkeys([*spell.columns, *self.leaders(spell.evidence)]))

    def _at_ease(self, vigil: Vigil, look: Look, news: float) -> Vigil:
        watcher, baseline = self.watchers[vigil.is_pooled], look.baseline
        if baseline.disturbance:
            baseline = baseline._replace(disturbance=None)
        if vigil.accepted and news:
            vigil = vigil._replace(accepted=watcher.settled(vigil.accepted, look.seen))
        return vigil.having(baseline, vigil.is_pooled)

    def _scored_again(
        self, readings: Readings, results: Sequence[Result], accepted: tuple[Accepted, ...]
    ) -> list[Result]:
        shifted = replace(readings, features=readings.features - sum(a.shift for a in accepted))
        return [self._scorer.score(shifted, result["stage"], ()) for result in results]

    def _stuck(self, stays: Stays, is_stuck: Mask) -> dict[Topic, Finding]:
        """One for each block, since a controller's sensors fail together."""
        found: dict[Topic, Finding] = {}
        overdue: Array = stays.lengths / self._patience
        for name, span in self._layout.spans.items():
            among = is_stuck & (span.start <= self._sensors) & (self._sensors < span.stop)
            if among.any():
                columns = self._layout.sources(self._sensors[among])[:_MOST_COLUMNS]
                found["stuck_sensor", name] = Finding(float(overdue[among].max()), tuple(columns))
        return found

    def _dead(self, readings: Readings, result: Result, stays: Stays) -> dict[str, Finding]:
        """Blocks that are due, or used to report, and have been silent for longer than is usual."""
        due, found = {block.name for block in self.unwatched(result)}, {}
        is_absent = np.isnan(readings.features.take(self._sensors))
        is_overdue = np.isinf(self._patience) | (stays.lengths > self._patience * _USUAL_SILENCE)
        for name, span in self._layout.spans.items():
            among = (span.start <= self._sensors) & (self._sensors < span.stop)
            is_expected = name in due or not np.isnan(stays.values[among]).all()
            if is_expected and (is_absent & is_overdue)[among].all():
                found[name] = silence_of(self._layout.network.blocks[name])
        return found

    def _without(self, readings: Readings, is_stuck: Mask) -> Readings:
        """A stuck sensor has its own alarm, and is not to hide the rest of the process."""
        stuck = set(self._layout.sources(self._sensors[is_stuck]))
        absent = np.frombuffer(readings.absent, dtype=bool)
        absent = absent | [reading.column in stuck for reading in self._layout.readings]
        lost = self._layout.features_of(np.where(absent, np.nan, 0.0))
        features = np.where(np.isnan(lost), np.nan, readings.features)
        return replace(readings, features=features, absent=absent.tobytes())


def silence_of(block: Block) -> Finding:
    return Finding(1.0, tuple(block.columns[:_MOST_COLUMNS]))


def off_spec(estimates: Iterable[tuple[str, Estimate]]) -> dict[Topic, Finding]:
    """Of several estimates of one output, the worst counts."""
    chances = sorted((each.get("off_spec_probability", 0.0), name) for name, each in estimates)
    return {("off_spec", name): Finding(p, (name,)) for p, name in chances if p > _LIKELY}


def severity_of(result: Result) -> float:
    statistics = result["t2"], result["spe"], result["residual_t2"]
    return max((each["value"] / each["limit"] for each in statistics if each), default=0.0)
