"""Multiblock and path models for staged processes. The names below are the public ones.

model = train({"Tin": [...], "Conv": [...], ...}, Spec.model_validate({"blocks": [...]}))
model.score({"Tin": 207.0})["predictions"]
model.score_table({"Tin": [207.0, 208.5]})["fault"]
state, outcome = model.step(StreamState(), {"time": now, "values": {"Tin": 207.0}})
"""

from engine.batches.drawing import PhaseBands
from engine.errors import DataError, EngineError, ModelFileError, SampleError, SpecError
from engine.model import Model, StreamState
from engine.pipeline import train
from engine.reporting.schemas import Report, Summary
from engine.scoring.results import Advice, Diagnosis, Result, Sample, TableResult, TrajectoryRow
from engine.spec.schema import Block, Edge, Spec
from engine.streams.results import Reading, ReplayResult, StepOutcome, StepResult

__all__ = [
    "Advice",
    "Block",
    "DataError",
    "Diagnosis",
    "Edge",
    "EngineError",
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
    "StepOutcome",
    "StepResult",
    "StreamState",
    "Summary",
    "TableResult",
    "TrajectoryRow",
    "train",
]
