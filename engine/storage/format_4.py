"""Format 4: format 3, with the key `batches` added.

With it, `spec` is that of the table with a row to a batch. Its columns' names are part of the
format, as `engine/batches/unfolding.py` makes them.
"""

from dataclasses import replace

from pydantic_core import to_json

from engine.fitted.course import Band, Batches, Course, Look, Norms, Phase
from engine.spec.schema import Spec
from engine.storage import format_3
from engine.storage.contents import Contents
from engine.storage.format_1 import INTEGERS, Json, read_array, write_array


def write(contents: Contents) -> bytes:
    """The line before the report."""
    batches = contents.parameters.batches
    stored = format_3.write_keys(contents) | {"batches": batches and _write_batches(batches)}
    return to_json(stored)


def read_keys(stored: Json, report: bytes) -> Contents:
    contents = format_3.read_keys(stored, report)
    batches = _read_batches(stored["batches"]) if stored["batches"] else None
    return replace(contents, parameters=replace(contents.parameters, batches=batches))


def _write_batches(batches: Batches) -> Json:
    course = batches.course
    return {
        "spec": batches.spec,
        "phases": [_write_phase(phase) for phase in course.phases],
        "unit": course.unit,
        "step": course.step,
        "longest_step": course.longest_step,
        "fences": write_array(batches.fences),
        "norms": [
            {
                "bands": [_write_band(band) for band in norms.bands],
                "looks": [_write_look(*key, look) for key, look in norms.looks.items()],
            }
            for norms in batches.norms
        ],
    }


def _read_batches(stored: Json) -> Batches:
    spec = Spec.model_validate(stored["spec"])
    if not spec.batches:
        raise ValueError(spec)
    phases = tuple(map(_read_phase, stored["phases"]))
    steps = float(stored["step"]), float(stored["longest_step"])
    norms = (
        Norms(tuple(map(_read_band, each["bands"])), dict(map(_read_look, each["looks"])))
        for each in stored["norms"]
    )
    course = Course(phases, str(stored["unit"]), *steps)
    return Batches(spec, course, read_array(stored["fences"]), tuple(norms))


def _write_phase(phase: Phase) -> Json:
    return {
        "name": phase.name,
        "visit": phase.visit,
        "direction": phase.direction,
        "length": phase.length,
        "is_required": phase.is_required,
        "grid": write_array(phase.grid),
        "normal": write_array(phase.normal),
        "edges": write_array(phase.edges),
        "fewest": write_array(phase.fewest, INTEGERS),
    }


def _read_phase(stored: Json) -> Phase:
    return Phase(
        name=str(stored["name"]),
        visit=int(stored["visit"]),
        direction=int(stored["direction"]),
        length=float(stored["length"]),
        is_required=bool(stored["is_required"]),
        grid=read_array(stored["grid"]),
        normal=read_array(stored["normal"]),
        edges=read_array(stored["edges"]),
        fewest=read_array(stored["fewest"], INTEGERS),
    )


def _write_band(band: Band) -> Json:
    return {
        "normal": write_array(band.normal),
        "spreads": write_array(band.spreads),
        "limits": write_array(band.limits),
        "windows": write_array(band.windows, INTEGERS),
        "lengths": write_array(band.lengths),
    }


def _read_band(stored: Json) -> Band:
    return Band(
        normal=read_array(stored["normal"]),
        spreads=read_array(stored["spreads"]),
        limits=read_array(stored["limits"]),
        windows=read_array(stored["windows"], INTEGERS),
        lengths=read_array(stored["lengths"]),
    )


def _write_look(stage: int, moment: int, look: Look) -> Json:
    arrays = {"limits": write_array(look.limits), "half_widths": write_array(look.half_widths)}
    return {"stage": stage, "moment": moment, **arrays}


def _read_look(stored: Json) -> tuple[tuple[int, int], Look]:
    look = Look(read_array(stored["limits"]), read_array(stored["half_widths"]))
    return (int(stored["stage"]), int(stored["moment"])), look
