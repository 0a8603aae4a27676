"""What a tag measures or records, which decides how it is resampled."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np

from engine.hosting import canonical
from service.datasets.reading import vocabulary
from service.datasets.schemas import ReadOptions
from service.datasets.table import Column, Integers, Numbers, Table

FASTEST_LABORATORY = 600 * 10**6  # microseconds between results

_RARER = 8  # a laboratory's tag has at least this many times the spacing of the busiest tag
_SLOWEST_ANALYSER = 3600 * 10**6
_FEWEST_RESULTS = 4
_MOST_STATES = 12
_SMOOTH = 0.2  # von Neumann's ratio, which is 2 for independent values
_BETWEEN_WORDS = re.compile(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])")


class Role(Enum):
    MEASUREMENT = auto()
    ANGLE = auto()
    SETPOINT = auto()  # or a state: it moves in steps, but its mean makes sense
    LABEL = auto()  # an id, a phase or any text
    RESULT = auto()  # a laboratory's


@dataclass
class Tag:
    times: Integers  # ascending
    column: Column  # a null is a bad reading, which ends the one before it
    is_result: bool = False  # the table is a laboratory's

    @cached_property
    def spacing(self) -> float:
        """The usual time between readings."""
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0])) if steps.any() else np.inf

    @cached_property
    def words(self) -> str:
        """The name and the unit as words: `R1.BatchID` is `r batch id`."""
        text = f"{self.column.name} {self.column.unit or ''}".replace("°", " deg ")
        return " ".join(_BETWEEN_WORDS.sub(" ", text).lower().split())

    @property
    def turn(self) -> float:
        """A full circle, if the tag is an angle."""
        return 2 * np.pi if vocabulary.RADIANS.search(self.words) else 360.0

    @cached_property
    def is_regular(self) -> bool:
        """Whether most readings come at the usual spacing."""
        is_usual = np.abs(np.diff(self.times) / self.spacing - 1) <= 0.25
        return len(self.times) >= _FEWEST_RESULTS and is_usual.mean() >= 0.6

    @property
    def is_uneven(self) -> bool:
        """Whether the readings come in bursts, or at no usual spacing."""
        if len(self.times) < _FEWEST_RESULTS:
            return False
        return not self.is_regular or np.diff(self.times).mean() > 2 * self.spacing

    @property
    def may_be_logged_on_change(self) -> bool:
        """A column of times is not, nor is a tag that repeats its value every few minutes."""
        values = self.column.values
        is_polled = self.is_frequent and self.is_regular and 2 * len(values.rle()) <= len(values)
        return self.column.kind != "time" and not is_polled

    @property
    def is_frequent(self) -> bool:
        """Whether an instrument may well give its readings this often."""
        return self.spacing <= _SLOWEST_ANALYSER

    @cached_property
    def numbers(self) -> Numbers:
        return self.column.values.drop_nulls().to_numpy()

    def may_be_code(self, most: int) -> bool:
        """Whether it holds whole numbers that seldom change. The busiest tag has `most`."""
        changes = np.count_nonzero(np.diff(values := self.numbers))
        is_stepped = 0 < 4 * int(changes) < most and np.array_equal(values, values.round())
        return is_stepped and not vocabulary.PROCESS_QUANTITY.search(self.words)


def roles_of(tags: list[Tag], time: Column, options: ReadOptions, notes: list[str]) -> list[Role]:
    table = Table([time, *(tag.column for tag in tags)])
    angles, results = (
        {table.find(name, "the file").name for name in names}
        for names in (options.angle_columns, options.result_columns)
    )
    numbers = set(map(canonical, options.number_columns))
    busiest = max(tags, key=lambda tag: len(tag.times))

    def role_of(tag: Tag) -> Role:
        name, is_number = tag.column.name, tag.column.kind == "number"
        if name in results:
            return Role.RESULT
        if name in angles and is_number:
            return Role.ANGLE
        if not results and _is_sampled(tag):
            return Role.RESULT
        if not is_number:
            return Role.LABEL
        may_step = canonical(name) not in numbers
        if may_step and vocabulary.SETPOINT.search(tag.words):
            return Role.SETPOINT
        if not results and _is_rare(tag, busiest, 2) and _is_named_result(tag, notes):
            return Role.RESULT
        is_rare = _is_rare(tag, busiest, _RARER)
        if may_step and (role := _stepped(tag, len(busiest.times), is_rare)):
            return role
        if not angles and options.rule != "hold" and is_angle(tag, notes):
            return Role.ANGLE
        is_result = is_rare and not results and _is_result(tag, options.rule, notes)
        return Role.RESULT if is_result else Role.MEASUREMENT

    return [role_of(tag) for tag in tags]


def _stepped(tag: Tag, most: int, is_rare: bool) -> Role | None:
    """Recognises ids, phases and states. The busiest tag has `most` readings."""
    words, values = tag.words, tag.numbers
    is_whole, is_named = np.array_equal(values, values.round()), vocabulary.LABEL.search(words)
    if not (len(values) and (is_whole or is_named)):
        return None
    levels = values[np.append(True, np.diff(values) != 0)]
    stands, distinct = 2 * len(levels) <= most, np.unique(levels)
    is_sensor = tag.is_regular or (not is_named and len(distinct) > _MOST_STATES)
    if is_sensor and _wanders(tag, levels, len(distinct)):
        return None
    if is_named and stands:
        return Role.LABEL
    if not is_whole or vocabulary.PROCESS_QUANTITY.search(words):
        return None
    # The current of an electrical phase is named so too, but falls as often as it rises.
    if is_named and (len(distinct) <= 4 or (np.diff(levels) > 0).mean() >= 0.6):
        return Role.LABEL
    is_likely = stands and vocabulary.PERHAPS_LABEL.search(words)
    if is_likely or (stands and (_counts_up(levels) or _runs_in_cycles(levels, len(distinct)))):
        return Role.LABEL
    # Rounded results return to the same values too, but come to a schedule.
    returns = stands and len(distinct) < len(levels) and len(distinct) <= _MOST_STATES
    is_state = distinct.tolist() == [0, 1] or (returns and not (is_rare and tag.is_regular))
    return Role.SETPOINT if is_state else None


def _wanders(tag: Tag, levels: Numbers, distinct: int) -> bool:
    """An `ID Fan` falls as often as it rises, with each reading or in small steps. No id does."""
    if len(levels) <= _MOST_STATES or distinct <= 4 or not tag.is_frequent:
        return False
    is_restless = 2 * len(levels) > len(tag.numbers) or _is_smooth(levels)
    goes_both_ways = 0.35 < (np.diff(levels) > 0).mean() < 0.65
    return bool(is_restless and goes_both_ways) and not _runs_in_cycles(levels, distinct)


def _is_smooth(values: Numbers) -> bool:
    return len(values) > 1 and bool(np.mean(np.diff(values) ** 2) < _SMOOTH * values.var())


def _counts_up(levels: Numbers) -> bool:
    """Batch numbers mostly go up by one, perhaps with 0 between batches."""
    steps = np.diff(ids := levels[levels > 0])
    return len(ids) > 1 and ids[0] >= 1000 and steps.min() > 0 and np.median(steps) == 1


def _runs_in_cycles(levels: Numbers, period: int) -> bool:
    """Each batch goes through the same phases in the same order."""
    return 2 < period <= len(levels) / 2 and np.array_equal(levels[period:], levels[:-period])


def _is_rare(tag: Tag, busiest: Tag, factor: int) -> bool:
    if len(tag.times) < 2 or len(tag.times) == len(busiest.times):
        return False
    return tag.spacing >= max(FASTEST_LABORATORY, factor * busiest.spacing)


def _is_sampled(tag: Tag) -> bool:
    """A historian may call its readings `Result` too, but they are those of a flow, and smooth."""
    if not tag.is_result or tag.spacing < FASTEST_LABORATORY:
        return False
    is_named = tag.column.kind == "number" and vocabulary.PROCESS_QUANTITY.search(tag.words)
    return not (is_named and tag.is_frequent and _is_smooth(tag.numbers))


def _is_named_result(tag: Tag, notes: list[str]) -> bool:
    # An inline viscometer is no laboratory, and a historian may keep few of its readings.
    is_property = vocabulary.PRODUCT_PROPERTY.search(tag.words) and tag.is_regular
    is_named = is_property or vocabulary.LABORATORY.search(tag.words)
    if not is_named or vocabulary.POWER_PLANT_CODE.search(tag.column.name.upper()):
        return False
    is_sensor = vocabulary.PROCESS_QUANTITY.search(tag.words) or _is_smooth(tag.numbers)
    if is_sensor and tag.is_frequent:
        notes.append(_filled_in(tag))
        return False
    return True


def _is_result(tag: Tag, rule: str, notes: list[str]) -> bool:
    """Samples are taken to a schedule, and their results scatter. A historian stores a steady
    value whenever it has moved, and a slow sensor moves smoothly."""
    values = tag.numbers
    if vocabulary.PROCESS_QUANTITY.search(tag.words) or len(np.unique(values)) < _FEWEST_RESULTS:
        return False
    # An analyser's readings look the same. They may be held, but no line runs between them.
    may_be_held = tag.is_frequent and rule != "interpolate"
    if tag.is_regular and not (may_be_held or _is_smooth(values)):
        return True
    notes.append(_filled_in(tag))
    return False


def _filled_in(tag: Tag) -> str:
    return (
        f"{tag.column.name!r} has few readings, and was filled in between them. If they are a "
        "laboratory's results, name it in `result_columns`."
    )


def is_angle(tag: Tag, notes: list[str]) -> bool:
    """A flow that drops from 350 to 0 jumps as an angle does, and so does an oven that is
    measured in degrees. So the name must agree, or the unit be radians."""
    if len(tag.numbers) < 2:
        return False
    low, high = tag.numbers.min() / tag.turn, tag.numbers.max() / tag.turn
    least = -0.5 if low < -0.01 else 0
    if high - low <= 0.5 or low < least - 0.01 or high > least + 1.01:
        return False
    moves = np.abs(np.diff(tag.numbers)) / tag.turn
    if vocabulary.ANGLE.search(tag.words):
        return bool((moves > 0.5).any())
    if (moves > 0.85).sum() <= ((moves > 0.3) & (moves < 0.7)).sum() or "temp" in tag.words:
        return False
    if vocabulary.RADIANS.search(tag.words):
        return True
    notes.append(
        f"{tag.column.name!r} wraps round as an angle does, but was resampled as a plain number. "
        "If it is an angle, name it in `angle_columns`."
    )
    return False
