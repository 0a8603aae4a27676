"""All that the service may import from the engine, beyond its public names.

Through these it follows a plant, and shares the engine's limits and its matching of names. They are
no promise to other programs.
"""

from engine.hosting.model import HostedModel, InputLimits
from engine.hosting.run import Run
from engine.hosting.stream_run import Snapshot, StreamRun
from engine.monitors.process.monitor import Movement
from engine.online.alarms import ActiveAlarm
from engine.online.events import Acceptance, BatchUpdate, HeldValues, ParsedReading, UnitRecord
from engine.online.outputs import Output, StreamBatch, UnitOutput
from engine.scoring.ranges import NormalRange
from engine.series.clock import to_instant, to_time
from engine.spec.names import Names, canonical, label, listing
from engine.spec.schema import Label, Name, Number

__all__ = [
    "Acceptance",
    "ActiveAlarm",
    "BatchUpdate",
    "HeldValues",
    "HostedModel",
    "InputLimits",
    "Label",
    "Movement",
    "Name",
    "Names",
    "NormalRange",
    "Number",
    "Output",
    "ParsedReading",
    "Run",
    "Snapshot",
    "StreamBatch",
    "StreamRun",
    "UnitOutput",
    "UnitRecord",
    "canonical",
    "label",
    "listing",
    "to_instant",
    "to_time",
]
