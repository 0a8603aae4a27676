"""Alarms of a unit. It is judged at once, as the step after the units that were complete before."""

from collections.abc import Collection, Sequence

from engine.alarms.lookout import Lookout, Vigil, off_spec, silence_of
from engine.alarms.spells import AT_ONCE, FEED, PROCESS, Spell, advance
from engine.scoring.readings import Readings
from engine.scoring.results import JUDGED, Result


class JudgedUnit:
    def __init__(
        self, lookout: Lookout, vigil: Vigil, readings: Readings, stages: Sequence[Result]
    ) -> None:
        """`stages` are its results so far."""
        self._lookout, self._latest = lookout, stages[-1]
        self.vigil = self._to_accept = vigil  # the first has this unit as a step
        self._finding = None
        if not any(result["status"] in JUDGED for result in stages):
            return
        alone, self._finding = lookout.judge(vigil.calmed(), readings, stages, news=0.0)
        if self._finding:  # a bad unit is not to be held against the next
            before = vigil.baselines[alone.is_pooled]
            kept = alone.baseline._replace(means=before.means, disturbance=before.disturbance)
            self.vigil, self._to_accept = vigil.having(kept, alone.is_pooled), alone
        else:
            self.vigil, self._finding = lookout.judge(vigil, readings, stages)
            self._to_accept = self.vigil

    def spells(self, time: int, measured: Collection[str]) -> tuple[Spell, ...]:
        """An output that has been `measured` is no longer a forecast."""
        predictions = self._latest["predictions"]
        findings = off_spec(pair for pair in predictions.items() if pair[0] not in measured)
        # The blocks of one stage may come in separate reports, until the unit moves on.
        has_results = not predictions.keys().isdisjoint(measured)
        for block in self._lookout.unwatched(self._latest):
            if has_results or block.stage < self._latest["stage"]:
                findings[FEED[0], block.name] = silence_of(block)
        if self._finding:
            first = self._lookout.leaders(self._finding.evidence)[:1]
            findings[PROCESS] = self._finding._replace(columns=tuple(first))
        return advance((), findings, time, AT_ONCE)

    def accept(self, key: str) -> tuple[Vigil, dict[str, float]]:
        if not self._finding:  # it is normal by now, through another unit's acceptance
            return self.vigil, {}
        return self._lookout.accept(self._to_accept, key)
