"""What the service needs of the engine beyond its public names, and all else that it may import.

These keep the two in step: the same limits on fields, the same matching of names, the same checks.
They also lay a stream's step open, so that the service can keep its past in the database.
They are no promise to other programs.
"""

from engine.alarms.batches import involved
from engine.alarms.lookout import Lookout, Vigil
from engine.alarms.results import Movement, StandingAlarm
from engine.alarms.spells import FEED, LONGEST_DELAY, PROCESS, Delays, Kind, Spell, Topic
from engine.alarms.units import JudgedUnit
from engine.batches.drawing import positions
from engine.batches.judge import Verdict
from engine.batches.rows import MOST_ROWS
from engine.data.layout import LARGEST_READING
from engine.fitted.series import LONGEST_GAP
from engine.model import Model
from engine.numerics.precision import are_sentinels, is_sentinel
from engine.reporting.baselines import as_baselines
from engine.reporting.schemas import Baselines, StageSummary
from engine.scoring.naming import Naming
from engine.scoring.ranges import NormalRange, ranges_of
from engine.scoring.results import JUDGED, Caution, Estimate, Extra, Status, caution
from engine.scoring.scorer import NO_TRAJECTORY
from engine.series.clock import SECOND, to_instant, to_time
from engine.spec.checks import check_excluded, check_spec, with_time_column
from engine.spec.names import Names, canonical, label, listing
from engine.spec.schema import Label, Name, Number, StageNumber
from engine.spec.states import STATES, flag_of
from engine.storage.model_file import FORMAT_VERSION
from engine.storage.state_file import (
    read_feedbacks,
    read_mark,
    read_state,
    read_vigil,
    write_feedbacks,
    write_mark,
    write_state,
    write_vigil,
)
from engine.streams.batches import BatchFollower
from engine.streams.follower import BatchNews, Follower, Made, skipped
from engine.streams.pacing import Grid, Pacing, Step
from engine.streams.past import REMEMBERED_STEPS, Mark, Past
from engine.streams.readings import Parsed
from engine.streams.results import TimedResult
from engine.streams.state import State
from engine.streams.units import CorrectedUnit, Feedbacks
from engine.training.baselines import live_errors

__all__ = [
    "FEED",
    "FORMAT_VERSION",
    "JUDGED",
    "LARGEST_READING",
    "LONGEST_DELAY",
    "LONGEST_GAP",
    "MOST_ROWS",
    "NO_TRAJECTORY",
    "PROCESS",
    "REMEMBERED_STEPS",
    "SECOND",
    "STATES",
    "Baselines",
    "BatchFollower",
    "BatchNews",
    "Caution",
    "CorrectedUnit",
    "Delays",
    "Estimate",
    "Extra",
    "Feedbacks",
    "Follower",
    "Grid",
    "JudgedUnit",
    "Kind",
    "Label",
    "Lookout",
    "Made",
    "Mark",
    "Movement",
    "Name",
    "Names",
    "Naming",
    "NormalRange",
    "Number",
    "Pacing",
    "Parsed",
    "Past",
    "Spell",
    "StageNumber",
    "StageSummary",
    "StandingAlarm",
    "State",
    "Status",
    "Step",
    "TimedResult",
    "Topic",
    "Verdict",
    "Vigil",
    "are_sentinels",
    "as_baselines",
    "canonical",
    "caution",
    "check_excluded",
    "check_spec",
    "flag_of",
    "follower_of",
    "involved",
    "is_sentinel",
    "label",
    "listing",
    "live_errors",
    "normal_ranges",
    "positions",
    "quantities_of",
    "read_feedbacks",
    "read_mark",
    "read_state",
    "read_vigil",
    "skipped",
    "to_instant",
    "to_time",
    "with_time_column",
    "write_feedbacks",
    "write_mark",
    "write_state",
    "write_vigil",
]


def follower_of(model: Model) -> Follower:
    return model._follower


def normal_ranges(model: Model, grade: str | None) -> dict[str, NormalRange]:
    """Without a grade of its own, a model with grades gives the ranges over all of them."""
    ranges = ranges_of(model._contents.parameters, model._scorer, grade)
    return {name: ranges[name] for name in model.spec.measurements if name in ranges}


def quantities_of(model: Model) -> Names:
    """Its columns, but for those that had two states in training."""
    return Names(set(model.spec.measurements).difference(model._contents.parameters.two_state))
