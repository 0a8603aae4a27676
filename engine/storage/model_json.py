"""The first line of a model file's body: its parameters and its summary. The keys are the format.

The spec and the summary are stored as the API states them. Formats 1 to 5 have keys for two
submodels: that of the known grades, and the pooled one. With `batches`, `spec` is that of the
unfolded table, whose columns' names are part of the format, as `batches/unfolding.py` makes them.
"""

import math
from dataclasses import dataclass
from typing import Any

from engine.data.logarithm import Logarithm
from engine.fitted.batches import (
    Band,
    BatchLimits,
    BatchModel,
    Phase,
    ReferenceTrajectory,
    RunningChart,
    TimeVaryingLimits,
)
from engine.fitted.mewma import MewmaModel
from engine.fitted.modes import Modes
from engine.fitted.parameters import Parameters, Submodel
from engine.fitted.residuals import ResidualLimits
from engine.fitted.series import Dynamics
from engine.fitted.stage import Stage
from engine.numerics.arrays import Array
from engine.reporting.schemas import Summary
from engine.spec.schema import Spec
from engine.storage.model_parts import read_part, write_part

Json = dict[str, Any]

_LONGEST_LAG = 20_000  # since memory is set aside for each
_PREFIXES = "", "pooled_"  # of the submodels' keys


@dataclass(frozen=True)
class Contents:
    """What a model file holds, whatever its format."""

    parameters: Parameters
    summary: Summary
    dataset_hash: str | None
    report: bytes  # JSON, which is long and so is parsed only on demand


def write(contents: Contents) -> Json:
    parameters, limits = contents.parameters, contents.parameters.flatline_limits
    known, pooled = [*parameters.submodels, Submodel(())][:2]
    clock = {"step_seconds": parameters.step_seconds}
    dynamics = {
        "dynamics": write_part(known.dynamics),
        "pooled_dynamics": write_part(pooled.dynamics),
    }
    mewma = {"watch": write_part(known.mewma), "pooled_watch": write_part(pooled.mewma)}
    return {
        "spec": parameters.spec,
        "summary": contents.summary,
        "dataset_hash": contents.dataset_hash,
        "grades": parameters.grades,
        "stages": write_part(known.stages),
        "pooled_stages": write_part(pooled.stages),
        "residual_limits": write_part(known.residual_limits),
        "pooled_residual_limits": write_part(pooled.residual_limits),
        "series": known.dynamics and clock | dynamics,
        "watching": None if limits is None else {"patience": write_part(limits), **clock, **mewma},
        "usual_gaps": write_part(parameters.usual_gaps),
        "two_state": parameters.two_state,
        "trusted_range": parameters.trusted_range if parameters.trusted_range < math.inf else None,
        "batches": parameters.batches
        and _write_batches(parameters.batches, parameters.batch_limits),
        "reference_spectra": {n: write_part(s) for n, s in parameters.reference_spectra.items()},
        "modes": write_part(known.modes),
        "logarithms": {name: write_part(each) for name, each in parameters.logarithms.items()},
    }


def read(version: int, stored: Json, report: bytes) -> Contents:
    """Format 2 added `series`, 3 added `watching` and the two keys after it, 4 `batches`, and
    5 `logarithms`, `usual_gaps`, `residual_limits` and `modes`."""
    series, watching, batches = (
        (stored[key] if version >= since else None) or {}
        for since, key in enumerate(["series", "watching", "batches"], 2)
    )
    summary, submodels = Summary.model_validate(stored["summary"]), []
    for index, prefix in enumerate(_PREFIXES[: 1 + bool(stored["pooled_stages"])]):
        stages = read_part(tuple[Stage, ...], stored[f"{prefix}stages"])
        dynamics = _read_dynamics(series[f"{prefix}dynamics"]) if series else None
        mewma = (found := watching.get(f"{prefix}watch")) and read_part(MewmaModel, found)
        limits = _read_limits(batches["norms"][index]) if batches else None
        residuals = read_part(
            tuple[ResidualLimits, ...] | None, stored.get(f"{prefix}residual_limits")
        )
        modes = None if prefix else read_part(Modes | None, stored.get("modes"))
        submodels.append(Submodel(stages, dynamics, mewma, limits, residuals, modes))
    parameters = Parameters(
        spec=Spec.model_validate(stored["spec"]),
        grades=read_part(tuple[str, ...], stored["grades"]),
        unmeasured_by_grade=summary.unmeasured_by_grade,
        submodels=tuple(submodels),
        step_seconds=read_part(float | None, (series or watching).get("step_seconds")) or None,
        flatline_limits=read_part(Array, watching["patience"]) if watching else None,
        usual_gaps=read_part(Array | None, stored.get("usual_gaps")),
        two_state=read_part(tuple[str, ...], stored.get("two_state", ())),
        trusted_range=float(stored.get("trusted_range") or math.inf),
        batches=_read_batches(batches) if batches else None,
        reference_spectra={
            name: read_part(Array, spectrum)
            for name, spectrum in dict(stored.get("reference_spectra", {})).items()
        },
        logarithms={n: read_part(Logarithm, e) for n, e in stored.get("logarithms", {}).items()},
    )
    return Contents(parameters, summary, read_part(str | None, stored["dataset_hash"]), report)


def _read_dynamics(stored: Json) -> Dynamics:
    dynamics: Dynamics = read_part(Dynamics, stored)
    parts = [part for each in dynamics.responses for part in (each, each.nonlinear) if part]
    for window in (window for each in parts for window in each.windows):
        if not 0 <= window.first <= window.last <= _LONGEST_LAG:
            raise ValueError(window)
    return dynamics


def _write_batches(batches: BatchModel, limits: list[BatchLimits]) -> Json:
    reference = batches.reference
    return {
        "spec": batches.spec,
        "phases": write_part(reference.phases),
        "unit": reference.unit,
        "step": reference.step,
        "longest_step": reference.longest_step,
        "fences": write_part(batches.fences),
        "norms": [_write_limits(each) for each in limits],
    }


def _read_batches(stored: Json) -> BatchModel:
    if not (spec := Spec.model_validate(stored["spec"])).batches:
        raise ValueError(spec)
    phases, steps = read_part(tuple[Phase, ...], stored["phases"]), ("step", "longest_step")
    reference = ReferenceTrajectory(phases, str(stored["unit"]), *(float(stored[k]) for k in steps))
    return BatchModel(spec, reference, read_part(Array, stored["fences"]))


def _write_limits(limits: BatchLimits) -> Json:
    pairs = limits.time_varying.items()
    looks = [
        {"stage": stage, "moment": moment, **write_part(each)} for (stage, moment), each in pairs
    ]
    return {
        "bands": write_part(limits.bands),
        "looks": looks,
        "running": write_part(limits.running),
    }


def _read_limits(stored: Json) -> BatchLimits:
    looks = {
        (int(e["stage"]), int(e["moment"])): read_part(TimeVaryingLimits, e)
        for e in stored["looks"]
    }
    running = read_part(RunningChart | None, stored.get("running"))
    return BatchLimits(read_part(tuple[Band, ...], stored["bands"]), looks, running)
