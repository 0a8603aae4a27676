"""Multiblock and path models for staged processes. The names below are the public ones.

model = train({"Tin": [...], "Conv": [...], ...}, Spec.model_validate({"blocks": [...]}))
model.score({"Tin": 207.0})["predictions"]
"""

from engine.errors import DataError, EngineError, ModelFileError, SampleError, SpecError
from engine.model import Model, train
from engine.spec import Block, Edge, Spec

__all__ = [
    "Block",
    "DataError",
    "Edge",
    "EngineError",
    "Model",
    "ModelFileError",
    "SampleError",
    "Spec",
    "SpecError",
    "train",
]
