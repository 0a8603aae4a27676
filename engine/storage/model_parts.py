"""The parts of a fitted model as JSON, in which an array is its shape and its cells in base64."""

import base64
from collections.abc import Callable
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np
from pydantic import TypeAdapter

from engine.data.logarithm import Logarithm
from engine.data.standardising import Scale
from engine.fitted.batches import Band, Phase, RunningChart, TimeVaryingLimits
from engine.fitted.classifier import Classifier
from engine.fitted.limits import Limits
from engine.fitted.mewma import EwmaChart, MewmaModel, SlowFeatures
from engine.fitted.modes import Mode, Modes
from engine.fitted.monitor import MspcModel
from engine.fitted.nonlinear import (
    Domain,
    Kernel,
    Nonlinearity,
    PowerLaw,
    Splines,
    SpreadCurve,
    Trees,
)
from engine.fitted.regression import CalibratedRegression, Regression
from engine.fitted.residuals import ResidualLimits
from engine.fitted.series import (
    Drift,
    Dynamics,
    Lead,
    NonlinearResponse,
    Response,
    Throughput,
    Window,
)
from engine.fitted.stage import NonlinearOutput, Stage
from engine.methods.base import Terms
from engine.numerics.covariance import Covariance

# Each part's keys, in the order of its fields. They are the format, and never change, so the names
# in the code are free to. A field that a later format adds goes last, and has a default.
_KEYS: dict[type, str] = {
    Stage: "number scale monitor limits outputs forecasts specified error_correlation classifiers "
    "nonlinear",
    Scale: "centres spread",
    MspcModel: "covariance weights rotation whitening loadings bounds block_whitening dimensions",
    Covariance: "noise directions strengths",
    Limits: "values tails",
    CalibratedRegression: "regression deviations",
    Regression: "names columns inputs intercepts terms",
    Terms: "rotation loadings steps",
    # Since format 2.
    Dynamics: "holds levelled_grades responses takes_results throughput",
    Response: "stage output windows weights intercepts carries_grade spread lifetime lead drift "
    "nonlinear",
    Window: "block first last",
    Lead: "steps kept doubt",
    Drift: "noise variances lifetimes quantile",
    # Since format 3.
    MewmaModel: "features wander smoothers",
    SlowFeatures: "rotation loadings gains spreads leaps bounds rows",
    EwmaChart: "weight covariance limit",
    # Since format 4.
    Phase: "name visit direction length is_required grid normal edges fewest",
    Band: "normal spreads limits windows lengths fences flatline_limits",
    TimeVaryingLimits: "limits half_widths",
    # Since format 5.
    Classifier: "column takes_log_odds weights intercepts base_rates departures "
    "explained_variance error_variance",
    NonlinearOutput: "output inputs nonlinearity deviation",
    NonlinearResponse: "windows weights intercepts nonlinearity",
    Nonlinearity: "domain intercepts splines trees kernel spread_curves size power_law",
    PowerLaw: "origins floors exponents slopes intercept",
    Domain: "spreads whitening centre radius",
    SpreadCurve: "input factors",
    Splines: "values products",
    Trees: "splits thresholds leaves",
    Kernel: "inverse_lengths centres weights slopes",
    RunningChart: "windows floors centres spreads window_spreads covariances limits "
    "distance_limits",
    Logarithm: "least greatest",
    Throughput: "feature usual",
    ResidualLimits: "output knots levels spreads below above least greatest",
    Modes: "modes features named_from change_steps bend expects_new",
    Mode: "name stages share resting mewma",
}
# The arrays of integers. All others are of floats.
_INTEGERS = {
    MspcModel: ["bounds", "dimensions"],
    Regression: ["columns", "inputs"],
    Terms: ["steps"],
    Dynamics: ["levelled_grades"],
    MewmaModel: ["features"],
    Phase: ["fewest"],
    Band: ["windows"],
    RunningChart: ["windows"],
    Trees: ["splits"],
    Modes: ["features"],
    Mode: ["resting"],
}


def write_part(part: Any, dtype: str = "<f8") -> Any:
    if isinstance(part, np.ndarray):
        cells = np.asarray(part, dtype).tobytes(order="C")
        return {"shape": part.shape, "cells": base64.b64encode(cells).decode()}
    if (kind := part.__class__) in _KEYS:
        return {key: write_part(getattr(part, name), of) for key, name, _, of in _fields(kind)}
    return [write_part(each) for each in part] if isinstance(part, tuple) else part


def read_part(kind: Any, stored: Any, dtype: str = "<f8") -> Any:
    """`kind` is the part's type annotation."""
    if kind in _KEYS:
        given = (field for field in _fields(kind) if field[0] in stored)  # the rest have defaults
        return kind(**{name: read_part(hint, stored[key], of) for key, name, hint, of in given})
    if get_origin(kind) in (Union, UnionType):  # a part that may be absent
        return None if stored is None else read_part(get_args(kind)[0], stored, dtype)
    if get_origin(kind) is np.ndarray:
        return np.frombuffer(base64.b64decode(stored["cells"]), dtype).reshape(stored["shape"])
    if get_origin(kind) is tuple:
        return tuple(read_part(get_args(kind)[0], each) for each in stored)
    return _validator(kind)(stored)


@cache
def _fields(kind: Any) -> list[tuple[str, str, Any, str]]:
    """Each one's key, name, annotation, and type of cell."""
    pairs = zip(_KEYS[kind].split(), get_type_hints(kind).items(), strict=True)
    return [
        (key, *field, "<i8" if key in _INTEGERS.get(kind, ()) else "<f8") for key, field in pairs
    ]


@cache
def _validator(kind: Any) -> Callable[[Any], Any]:
    return TypeAdapter(kind).validate_python
