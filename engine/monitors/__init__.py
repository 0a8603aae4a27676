"""One file for each monitor. All have the interface `Monitor`, and feed one alarm state machine."""

from typing import Any

from engine.monitors.base import Monitor
from engine.monitors.batch_flatline import BatchFlatlineMonitor
from engine.monitors.batch_limits import BatchMonitor
from engine.monitors.flatline import FlatlineMonitor
from engine.monitors.missing_data import MissingDataMonitor
from engine.monitors.off_spec import OffSpecMonitor
from engine.monitors.process.monitor import ProcessMonitor
from engine.monitors.residual import ResidualMonitor

# They run in this order. Those that check the sensors come before those that rely on them.
MONITORS: list[type[Monitor[Any]]] = [
    FlatlineMonitor,
    BatchFlatlineMonitor,
    MissingDataMonitor,
    OffSpecMonitor,
    ProcessMonitor,
    BatchMonitor,
    ResidualMonitor,
]
