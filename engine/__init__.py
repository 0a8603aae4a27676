"""Multiblock and path models for staged processes. The names below are the public ones.

model = train({"Tin": [...], "Conv": [...], ...}, Spec.model_validate({"blocks": [...]}))
model.score({"Tin": 207.0})["predictions"]
model.score_table({"Tin": [207.0, 208.5]})["fault"]
state, outcome = model.step(StreamState(), {"time": now, "values": {"Tin": 207.0}})
"""

from engine.batches.plot_data import PhaseBands
from engine.errors import DataError, EngineError, ModelFileError, SampleError, SpecError
from engine.model import Model, StreamState
from engine.monitors.base import AlarmKind
from engine.online.alarms import StandingAlarm
from engine.online.events import Reading
from engine.online.outputs import ReplayResult, StepOutcome, StepResult
from engine.pipeline import train
from engine.reporting.report_schemas import Report
from engine.reporting.schemas import Baselines, ClassAccuracy, Summary
from engine.scoring.results import (
    Advice,
    Caution,
    Classification,
    Diagnosis,
    Estimate,
    Explanation,
    Extra,
    Result,
    Sample,
    Status,
    TableResult,
    TrajectoryRow,
)
from engine.scoring.signatures import FaultLibrary
from engine.spec.schema import Block, Edge, Spec

__all__ = [
    "Advice",
    "AlarmKind",
    "Baselines",
    "Block",
    "Caution",
    "ClassAccuracy",
    "Classification",
    "DataError",
    "Diagnosis",
    "Edge",
    "EngineError",
    "Estimate",
    "Explanation",
    "Extra",
    "FaultLibrary",
    "Model",
    "ModelFileError",
    "PhaseBands",
    "Reading",
    "ReplayResult",
    "Report",
    "Result",
    "Sample",
    "SampleError",
    "Spec",
    "SpecError",
    "StandingAlarm",
    "Status",
    "StepOutcome",
    "StepResult",
    "StreamState",
    "Summary",
    "TableResult",
    "TrajectoryRow",
    "train",
]
