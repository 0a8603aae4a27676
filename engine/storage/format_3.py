"""Format 3: format 2, with the keys `watching`, `two_state` and `trusted_range` added."""

import math
from dataclasses import replace

from engine.fitted.watch import Smoother, Wander, Watch, Watching
from engine.storage import format_2
from engine.storage.contents import Contents
from engine.storage.format_1 import (
    INTEGERS,
    Json,
    read_array,
    read_covariance,
    write_array,
    write_covariance,
)


def write_keys(contents: Contents) -> Json:
    parameters = contents.parameters
    return format_2.write_keys(contents) | {
        "watching": parameters.watching and _write_watching(parameters.watching),
        "two_state": parameters.two_state,
        "trusted_range": parameters.trusted_range if parameters.trusted_range < math.inf else None,
    }


def read_keys(stored: Json, report: bytes) -> Contents:
    contents = format_2.read_keys(stored, report)
    watching = _read_watching(stored["watching"]) if stored["watching"] else None
    parameters = replace(
        contents.parameters,
        watching=watching,
        two_state=tuple(map(str, stored.get("two_state", ()))),
        trusted_range=float(stored.get("trusted_range") or math.inf),
    )
    return replace(contents, parameters=parameters)


def _write_watching(watching: Watching) -> Json:
    return {
        "patience": write_array(watching.patience),
        "step_seconds": watching.step_seconds,
        "watch": watching.watch and _write_watch(watching.watch),
        "pooled_watch": watching.pooled_watch and _write_watch(watching.pooled_watch),
    }


def _read_watching(stored: Json) -> Watching:
    seconds, watch, pooled = stored["step_seconds"], stored["watch"], stored["pooled_watch"]
    return Watching(
        patience=read_array(stored["patience"]),
        step_seconds=float(seconds) if seconds else None,
        watch=_read_watch(watch) if watch else None,
        pooled_watch=_read_watch(pooled) if pooled else None,
    )


def _write_watch(watch: Watch) -> Json:
    wander = watch.wander
    return {
        "features": write_array(watch.features, INTEGERS),
        "wander": {
            "rotation": write_array(wander.rotation),
            "loadings": write_array(wander.loadings),
            "gains": write_array(wander.gains),
            "spreads": write_array(wander.spreads),
            "leaps": write_array(wander.leaps),
            "bounds": write_array(wander.bounds),
            "rows": wander.rows,
        },
        "smoothers": [
            {"weight": s.weight, "covariance": write_covariance(s.covariance), "limit": s.limit}
            for s in watch.smoothers
        ],
    }


def _read_watch(stored: Json) -> Watch:
    wander = stored["wander"]
    return Watch(
        features=read_array(stored["features"], INTEGERS),
        wander=Wander(
            rotation=read_array(wander["rotation"]),
            loadings=read_array(wander["loadings"]),
            gains=read_array(wander["gains"]),
            spreads=read_array(wander["spreads"]),
            leaps=read_array(wander["leaps"]),
            bounds=read_array(wander["bounds"]),
            rows=int(wander["rows"]),
        ),
        smoothers=tuple(
            Smoother(float(s["weight"]), read_covariance(s["covariance"]), float(s["limit"]))
            for s in stored["smoothers"]
        ),
    )
