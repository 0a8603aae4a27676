"""What a model file holds, whatever its format."""

from dataclasses import dataclass

from engine.fitted.parameters import Parameters
from engine.reporting.schemas import Summary


@dataclass(frozen=True)
class Contents:
    parameters: Parameters
    summary: Summary
    dataset_hash: str | None
    report: bytes  # JSON, which is long and so is parsed only on demand
