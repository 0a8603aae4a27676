"""From the columns' roles to a spec, in a child process."""

from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any

from engine import Spec
from engine.hosting import HostedModel, InputLimits, Names, listing
from service.datasets import labels, store
from service.datasets.table import Column, Integers, Table, unused_name
from service.runtime.database import Database
from service.runtime.errors import InvalidError
from service.runtime.settings import Settings
from service.training.proposing import formulas, roles, words
from service.training.proposing.prefixes import by_prefix
from service.training.schemas import Proposal

_LONGEST_NAME = 500  # that a spec can hold
_MOST_STAGES = 6
_MOST_COMPARISONS = 5000


def of_dataset(settings: Settings, dataset_id: str) -> Proposal:
    with closing(Database(settings)) as database:
        dataset, table = store.describe(database, dataset_id), store.load(database, dataset_id)
    return propose(table, labels.time_column(dataset), labels.id_column(dataset))


def propose(table: Table, time_column: str | None, id_column: str | None) -> Proposal:
    draft = _Draft(table)
    clock = table.find(time_column, "the dataset") if time_column else None
    classes = draft.take_classes()
    batches = draft.take_labels(clock)
    draft.leave_out("are ids or counters", lambda c: c.name == id_column or roles.is_numbering(c))
    spectra = [draft.take(channels) for channels in list(roles.spectra(draft.free))]
    are_all_results = bool(spectra) and not time_column
    if not are_all_results:
        draft.leave_out_totalisers(clock, batches)
    tags = draft.take([c for c in draft.free if roles.moves_within(c, batches)]) if batches else []
    filled = draft.filled_results(clock, bool(spectra)) if clock and not batches else set()
    results = draft.take_results(
        are_all_results, filled, has_inputs=bool(spectra or tags or draft.replaced)
    )
    draft.replace_angles([c for c in table.columns if c.name in tags] + draft.free)
    draft.bound([column for column in table.columns if column.name in results])
    if not (results := results + classes):
        draft.notes.append("No column looks like a laboratory result, so nothing is predicted.")
    else:
        draft.options["nonlinear"] = True
        draft.offer_throughput()
    for channels in spectra:
        draft.add("spectrum", 0, channels, scale_as_whole=True)
    if spectra:
        draft.notes.append(
            "A spectrum is scaled as a whole, so that noise does not get the weight of a band. If "
            "scatter shifts or stretches the spectra, add the preprocessing step SNV, MSC or EMSC."
        )
    if tags:
        if draft.free:
            draft.notes.append(
                "What has one value to a batch is taken as known before the batch starts. Move "
                "any of 'materials' that is measured later."
            )
        draft.add("materials", 0, draft.take(draft.free))
        draft.add("process", 1, tags, trajectory=True)
    else:
        draft.options.pop("batches", None)
    draft.add_by_prefix()
    if not draft.blocks:
        detail = f"The dataset has no column of {roles.FEWEST_READINGS} or more numbers that vary."
        raise InvalidError("unusable_data", detail)
    draft.add("laboratory", max(block["stage"] for block in draft.blocks), results, role="output")
    return Proposal(
        spec=Spec.model_validate({"blocks": draft.blocks, **draft.options}),
        time_column=time_column,
        id_column=batches.name if batches else id_column,
        spectra=[block["name"] for block in draft.blocks[: len(spectra)]],
        notes=draft.notes,
    )


class _Draft:
    """`free` holds the columns that have no role yet."""

    def __init__(self, table: Table) -> None:
        self.free = [column for column in table.columns if len(column.name) <= _LONGEST_NAME]
        self._row_count, self._names = len(table), [column.name for column in table.columns]
        self.replaced: dict[str, list[str]] = {}  # a column, and the calculated tags in its place
        self.blocks: list[dict[str, Any]] = []
        self.options: dict[str, Any] = {}
        self.notes: list[str] = []

    def take(self, columns: Iterable[Column]) -> list[str]:
        names = dict.fromkeys(column.name for column in columns)
        self.free = [column for column in self.free if column.name not in names]
        return list(names)

    def leave_out(self, why: str, is_meant: Callable[[Column], bool]) -> None:
        if names := self.take(filter(is_meant, self.free)):
            self.notes.append(f"These {why}, and are not used: {listing(names)}.")

    def add(self, name: str, stage: int, columns: list[str], **options: Any) -> None:
        taken = {block["name"] for block in self.blocks}
        if columns := [each for column in columns for each in self.replaced.get(column, [column])]:
            name = unused_name(name, taken) if name in taken else name
            self.blocks.append({"name": name, "stage": stage, "columns": columns, **options})

    def take_classes(self) -> list[str]:
        if names := self.take(filter(roles.is_class, self.free)):
            self.options["classes"] = {name: [] for name in names}
            self.notes.append(
                f"These look like results, and are predicted as classes: {listing(names)}."
            )
        return names

    def take_labels(self, clock: Column | None) -> Column | None:
        """Takes all but the numbers that vary. Returns the batch id column, if any."""
        if batches := roles.batch_id(self.free):
            phases = roles.label(self.free, words.PHASE)
            self.take(filter(None, [batches, phases]))
            phase_column = phases and phases.name
            self.options["batches"] = {"id_column": batches.name, "phase_column": phase_column}
            ids, times = batches.as_text().to_numpy(), clock.values.to_numpy() if clock else None
            if idle := HostedModel.find_idle_ids(ids, times):
                self.options["batches"]["idle_ids"] = idle
                self.notes.append(f'These ids are taken to mean "no batch": {listing(idle)}.')
        elif clock:
            self.options["series"] = {"time_column": clock.name}
        if grades := roles.label(self.free, words.GRADE):
            self.options["grade_column"] = self.take([grades])[0]
        if found := roles.running(self.free):
            self.options["running"] = [{"column": self.take(found[:1])[0], "values": found[1]}]
        self.take(column for column in self.free if column.kind != "number")
        self.leave_out("are empty or constant", roles.is_idle)
        return batches

    def leave_out_totalisers(self, clock: Column | None, batches: Column | None) -> None:
        rows, ids = roles.in_time_order(self._row_count, clock), None
        if batches:
            names = batches.take(rows).as_text()
            idle = self.options["batches"].get("idle_ids", [])
            is_in_batch = (~names.is_in(idle)).fill_null(False)
            rows, ids = rows[is_in_batch.to_numpy()], names.filter(is_in_batch).rle_id().to_numpy()
        is_timed = bool(clock or batches)
        quiet = {column.name for column in roles.quiet(self.free, rows)}
        found = [
            c
            for c in self.free
            if c.name in quiet and roles.is_totaliser(c.take(rows), ids, is_timed)
        ]
        if clock and not batches:
            self._replace_by_rates(found, clock, rows)
        totals = {column.name for column in found}
        self.leave_out(
            "only rise or only fall, as totalisers and hour meters do", lambda c: c.name in totals
        )

    def _replace_by_rates(self, totalisers: list[Column], clock: Column, rows: Integers) -> None:
        """A rate adds nothing where the table has that flow too."""
        names = {column.name for column in totalisers}
        flows = [column for column in self.free if column.name not in names]
        flows = flows if len(flows) * len(totalisers) <= _MOST_COMPARISONS else []
        rated = []
        for column in totalisers:
            rises = formulas.rises_of(column, clock, rows)
            if rises and not any(roles.repeats(rises, flow) for flow in flows):
                rated += [column] * self._replace(column, formulas.rate_of(column))
        if taken := self.take(rated):
            self.notes.append(f"These are totalisers, so their rates are used: {listing(taken)}.")

    def replace_angles(self, columns: list[Column]) -> None:
        if found := [c.name for c in columns if self._replace(c, formulas.sine_and_cosine_of(c))]:
            self.notes.append(
                f"These are angles, so their sines and cosines are used: {listing(found)}."
            )

    def _replace(self, column: Column, calculated: dict[str, str]) -> bool:
        """Does nothing where a spec could not hold the formulas."""
        every = self.options.get("calculated", {}) | calculated
        if not calculated or len(every) > InputLimits.formulas:
            return False
        taken = Names(self._names)
        if any(len(name) > _LONGEST_NAME or taken.find(name) for name in calculated):
            return False
        self.options["calculated"], self.replaced[column.name] = every, list(calculated)
        return True

    def bound(self, results: list[Column]) -> None:
        if names := [column.name for column in results if roles.is_concentration(column)]:
            self.options["ranges"] = {name: {"lower": 0} for name in names}
            self.notes.append(f"By their units, these cannot be negative: {listing(names)}.")

    def offer_throughput(self) -> None:
        """No name or unit tells which flow carries the material, so the engineer has to choose."""
        flows = [column.name for column in self.free if roles.is_flow(column)]
        if flows and "series" in self.options:
            self.notes.append(
                "If the delays shorten as the plant runs faster, name the flow that carries the "
                f"material as `throughput_column`. It may be one of these: {listing(flows)}. None "
                "is set, because a wrong one makes the predictions worse."
            )

    def filled_results(self, clock: Column, has_inputs: bool) -> set[str]:
        """Where most columns are held or interpolated, that is only how the historian logs."""
        rows = roles.in_time_order(self._row_count, clock)
        times = clock.values.gather(rows).to_physical().cast(float).to_numpy()
        quiet = roles.quiet(self.free, rows)
        found = [c.name for c in quiet if roles.is_filled_result(c.take(rows), times)]
        if not found or (2 * len(found) > len(self.free) and not has_inputs):
            return set()
        self.notes.append(
            f"These look like laboratory results that are held or interpolated between samples, "
            f"and are taken as outputs: {listing(found)}. Keep each result only in the row of its "
            "sample, as the upload's `result_columns` does, or the model's errors will look "
            "smaller than they are."
        )
        return set(found)

    def take_results(self, are_all: bool, filled: set[str], has_inputs: bool) -> list[str]:
        """Beside spectra, whatever else is there has come from the reference method."""
        found = self.free if are_all else roles.results(self.free, filled)
        if len(found) == len(self.free) and not has_inputs:
            found = []
        self.take(found)
        if len(found) * (len(self.free) + len(found)) <= _MOST_COMPARISONS:
            for later in found[:0:-1]:
                if any(roles.repeats(later, other) for other in found if other is not later):
                    found = [column for column in found if column is not later]
                    self.free.append(later)
            # As an input, such a copy would leak the result into the model.
            self.leave_out("repeat a result", lambda c: any(roles.repeats(c, r) for r in found))
        return [column.name for column in found]

    def add_by_prefix(self) -> None:
        placed = {name for block in self.blocks for name in block["columns"]}
        rest = {
            *self.take(self.free),
            *(n for n, own in self.replaced.items() if own[0] not in placed),
        }
        groups = by_prefix([n for n in self._names if n in rest], "process") if rest else {}
        later = [name for name in groups if not words.MATERIAL.fullmatch(name)]
        first = int(bool(self.blocks) or len(later) < len(groups))
        is_chain = len(later) <= _MOST_STAGES
        for name, columns in groups.items():
            self.add(name, first + later.index(name) * is_chain if name in later else 0, columns)
        if len(groups) > 1:
            self.notes.append(
                "Blocks follow the tags' prefixes. Check that their stages follow the flow."
            )
