"""Sending a table to a stream as a plant would, for tests and benchmarks."""

from tests.lines import readings_of
from tests.service.harness import ok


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
