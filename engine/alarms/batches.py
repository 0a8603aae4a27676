"""A batch's alarms. Its limits hold for the whole of it, so they need no delay and no baseline."""

from collections.abc import Collection, Sequence

from engine.alarms.lookout import Lookout, off_spec, severity_of
from engine.alarms.results import StandingAlarm
from engine.alarms.spells import AT_ONCE, PROCESS, Finding, Spell, advance
from engine.batches.judge import Judge, Verdict
from engine.fitted.parameters import Parameters
from engine.scoring.results import Diagnosis, Result
from engine.series.clock import to_time
from engine.spec.schema import Block


class BatchLookout(Lookout):
    def __init__(self, parameters: Parameters, judge: Judge) -> None:
        super().__init__(parameters, judge.scorer)
        self._finder = judge.finder

    def spells(
        self,
        before: tuple[Spell, ...],
        verdicts: Sequence[Verdict],
        time: int,
        measured: Collection[str],
        accepted: Collection[str],
    ) -> tuple[Spell, ...]:
        """`verdicts` are of each stage so far. An output that has been `measured` is no longer a
        forecast, and a fault in none but `accepted` columns is no alarm."""
        predictions = verdicts[-1].result["predictions"]
        findings = off_spec(pair for pair in predictions.items() if pair[0] not in measured)
        for result, evidence in verdicts:  # the latest that shows a fault has the word
            if result["fault"] and not set(accepted).issuperset(_causes(result)):
                worst = [each["severity"] for each in result["findings"][:1]]
                columns = [name for name in _causes(result) if name not in accepted]
                findings[PROCESS] = Finding(
                    max([severity_of(result), *worst]), (columns[0],), evidence
                )
        return advance(before, findings, time, AT_ONCE)

    def shown(self, spell: Spell) -> StandingAlarm:
        if not (diagnosis := self.diagnosis(spell)):
            return super().shown(spell)
        ranked = diagnosis["contributors"]
        leaders = [each["column"] for each in ranked if 3 * each["share"] > ranked[0]["share"]]
        columns = list(dict.fromkeys([*spell.columns, *leaders]))
        block = next((e["block"] for e in ranked if e["column"] == columns[0]), diagnosis["block"])
        since = to_time(spell.since or 0)
        return {"kind": spell.topic[0], "since": since, "block": block, "columns": columns}

    def diagnosis(self, spell: Spell) -> Diagnosis | None:
        return self._finder.diagnosis(spell.evidence) if spell.evidence else None

    def unwatched(self, result: Result) -> list[Block]:
        """None: raw materials need not come with the rows."""
        return []


def involved(results: Sequence[Result]) -> list[str]:
    """Every column that the faults so far name, which is what an acceptance covers."""
    named = [each["column"] for result in results for each in result["contributors"]]
    return list(dict.fromkeys(named + [name for result in results for name in _causes(result)]))


def _causes(result: Result) -> list[str]:
    first = [each["column"] for each in result["contributors"][:1]]
    return first + [each["column"] for each in result["findings"]]
