"""Format 1: a line of JSON with the parameters and the summary, then one with the report.

The keys in this file are the format, and never change. Names in the code are free to. The spec, the
summary and the report are stored as the API states them, which is promised too.
"""

import base64
from typing import Any

import numpy as np
from pydantic import TypeAdapter
from pydantic_core import from_json, to_json

from engine.data.standardising import Scale
from engine.fitted.limits import Limits
from engine.fitted.monitor import Monitor
from engine.fitted.parameters import Parameters
from engine.fitted.regression import Predictor, Regression
from engine.fitted.stage import Stage
from engine.methods.base import Terms
from engine.numerics.arrays import Array
from engine.numerics.covariance import Covariance
from engine.reporting.schemas import Summary
from engine.spec.schema import Spec
from engine.storage.contents import Contents

Json = dict[str, Any]

_FLOATS, _INTEGERS = "<f8", "<i8"
_read_names = TypeAdapter(tuple[str, ...]).validate_python
_read_number = TypeAdapter(int).validate_python
_read_hash = TypeAdapter[str | None](str | None).validate_python


def write(contents: Contents) -> bytes:
    parameters = contents.parameters
    stored = {
        "spec": parameters.spec,
        "summary": contents.summary,
        "dataset_hash": contents.dataset_hash,
        "grades": parameters.grades,
        "stages": [_write_stage(stage) for stage in parameters.stages],
        "pooled_stages": [_write_stage(stage) for stage in parameters.pooled_stages],
    }
    return to_json(stored) + b"\n" + contents.report


def read(body: bytes) -> Contents:
    first_line, _, report = body.partition(b"\n")
    stored = from_json(first_line)
    summary = Summary.model_validate(stored["summary"])
    parameters = Parameters(
        spec=Spec.model_validate(stored["spec"]),
        grades=_read_names(stored["grades"]),
        unmeasured_by_grade=summary.unmeasured_by_grade,
        stages=tuple(map(_read_stage, stored["stages"])),
        pooled_stages=tuple(map(_read_stage, stored["pooled_stages"])),
    )
    return Contents(parameters, summary, _read_hash(stored["dataset_hash"]), report)


def _write_stage(stage: Stage) -> Json:
    return {
        "number": stage.number,
        "scale": {
            "centres": _write_array(stage.scale.centres),
            "spread": _write_array(stage.scale.spread),
        },
        "monitor": _write_monitor(stage.monitor),
        "limits": {
            "values": _write_array(stage.limits.values),
            "tails": _write_array(stage.limits.tails),
        },
        "outputs": [_write_predictor(predictor) for predictor in stage.outputs],
        "forecasts": [_write_predictor(predictor) for predictor in stage.forecasts],
        "specified": stage.specified,
        "error_correlation": _write_array(stage.error_correlation),
    }


def _read_stage(stored: Json) -> Stage:
    scale, limits = stored["scale"], stored["limits"]
    return Stage(
        number=_read_number(stored["number"]),
        scale=Scale(centres=_read_array(scale["centres"]), spread=_read_array(scale["spread"])),
        monitor=_read_monitor(stored["monitor"]),
        limits=Limits(values=_read_array(limits["values"]), tails=_read_array(limits["tails"])),
        outputs=tuple(map(_read_predictor, stored["outputs"])),
        forecasts=tuple(map(_read_predictor, stored["forecasts"])),
        specified=_read_names(stored["specified"]),
        error_correlation=_read_array(stored["error_correlation"]),
    )


def _write_monitor(monitor: Monitor) -> Json:
    return {
        "covariance": {
            "noise": _write_array(monitor.covariance.noise),
            "directions": _write_array(monitor.covariance.directions),
            "strengths": _write_array(monitor.covariance.strengths),
        },
        "weights": _write_array(monitor.weights),
        "rotation": _write_array(monitor.rotation),
        "whitening": _write_array(monitor.whitening),
        "loadings": _write_array(monitor.loadings),
        "bounds": _write_array(monitor.bounds, _INTEGERS),
        "block_whitening": [_write_array(matrix) for matrix in monitor.block_whitening],
        "dimensions": _write_array(monitor.dimensions, _INTEGERS),
    }


def _read_monitor(stored: Json) -> Monitor:
    covariance = stored["covariance"]
    return Monitor(
        covariance=Covariance(
            noise=_read_array(covariance["noise"]),
            directions=_read_array(covariance["directions"]),
            strengths=_read_array(covariance["strengths"]),
        ),
        weights=_read_array(stored["weights"]),
        rotation=_read_array(stored["rotation"]),
        whitening=_read_array(stored["whitening"]),
        loadings=_read_array(stored["loadings"]),
        bounds=_read_array(stored["bounds"], _INTEGERS),
        block_whitening=tuple(map(_read_array, stored["block_whitening"])),
        dimensions=_read_array(stored["dimensions"], _INTEGERS),
    )


def _write_predictor(predictor: Predictor) -> Json:
    regression = predictor.regression
    return {
        "regression": {
            "names": regression.names,
            "columns": _write_array(regression.columns, _INTEGERS),
            "inputs": _write_array(regression.inputs, _INTEGERS),
            "intercepts": _write_array(regression.intercepts),
            "terms": {
                "rotation": _write_array(regression.terms.rotation),
                "loadings": _write_array(regression.terms.loadings),
                "steps": _write_array(regression.terms.steps, _INTEGERS),
            },
        },
        "deviations": _write_array(predictor.deviations),
    }


def _read_predictor(stored: Json) -> Predictor:
    regression, terms = stored["regression"], stored["regression"]["terms"]
    return Predictor(
        regression=Regression(
            names=_read_names(regression["names"]),
            columns=_read_array(regression["columns"], _INTEGERS),
            inputs=_read_array(regression["inputs"], _INTEGERS),
            intercepts=_read_array(regression["intercepts"]),
            terms=Terms(
                rotation=_read_array(terms["rotation"]),
                loadings=_read_array(terms["loadings"]),
                steps=_read_array(terms["steps"], _INTEGERS),
            ),
        ),
        deviations=_read_array(stored["deviations"]),
    )


def _write_array(array: Array, dtype: str = _FLOATS) -> Json:
    """The cells row by row, little-endian and in base64."""
    cells = np.asarray(array, dtype).tobytes(order="C")
    return {"shape": array.shape, "cells": base64.b64encode(cells).decode()}


def _read_array(stored: Json, dtype: str = _FLOATS) -> Array:
    return np.frombuffer(base64.b64decode(stored["cells"]), dtype).reshape(stored["shape"])
