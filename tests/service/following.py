"""Sending a table to a stream as a plant would, for tests and benchmarks."""

import numpy as np
import pandas as pd

from tests.lines import START
from tests.service.harness import ok


def stamp(time):
    return time.strftime("%Y-%m-%dT%H:%M:%SZ")


def readings_of(table, outputs=("y",), late=1, every=1, grade=None):
    """In the order of arrival. A result comes just before the step that is `late` after its own."""
    times = table["time"] if "time" in table else pd.date_range(START, periods=len(table), freq="h")
    times = [stamp(time) for time in times]
    grades = [{"grade": str(name)} for name in table[grade]] if grade else [{}] * len(table)
    inputs = table.select_dtypes("number").drop(
        columns=[*outputs, grade, "signal", "truth"], errors="ignore"
    )
    rows = inputs.astype(float).astype(object).where(inputs.notna(), None).to_dict("records")
    due = {}
    for name in outputs:
        for row in np.flatnonzero(table[name].notna())[::every].tolist():
            due.setdefault(row + late, {})[name] = float(table[name].iloc[row])
    readings = []
    for row, values in enumerate(rows):
        if row in due:
            readings.append({"time": times[row - late], "values": due[row]})
        readings.append({"time": times[row], "values": values, **grades[row]})
    return readings


def send(server, stream, readings, at_once=500):
    """The results."""
    calls = (readings[start : start + at_once] for start in range(0, len(readings), at_once))
    return [
        result for call in calls for result in ok(server.send_readings(stream, call))["results"]
    ]


def run_split(server, name, split):
    """Trains on the earlier rows, and gives a stream's results for the later ones."""
    columns = [column for block in split.spec["blocks"] for column in block["columns"]]
    grade = split.spec.get("grade_column")
    columns += [column for column in ("time", grade) if column in split.earlier]
    server.train(name, server.upload(split.earlier[columns].to_csv(index=False)), split.spec)
    ok(server.put_stream(name, name))
    readings = readings_of(split.later[columns], split.outputs, split.late, split.every, grade)
    return send(server, name, readings)
