"""The demo's batch reactor: trained from its exports, one batch shown running, and a stream."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from service.client.calls import Client
from service.client.output import print_table
from service.demo import polymer, reactor

NAME = "batch-reactor"  # of the model, and of its stream

_HISTORY = range(150)
_SHOWN, _SHOWN_MINUTES, _EVERY = 2001, 70, 10
_CYCLE = 180  # minutes from the start of one batch to that of the next
_FAULTY_EVERY = 4


def start(client: Client, until: int) -> None:
    """Safe to repeat. The stream gets the last few batches, up to that minute."""
    if all(model["name"] != NAME for model in client.every("models")):
        print(f"\nTraining on {len(_HISTORY)} simulated batches of a reactor...", flush=True)
        _train(client)
    _show_one(client)
    client.call("PUT", "streams", NAME, json={"model": NAME})
    send(client, range((until // _CYCLE - _FAULTY_EVERY) * _CYCLE, until))


def send(client: Client, minutes: range) -> None:
    readings = [reading for minute in minutes for reading in _readings(minute)]
    client.post("streams", NAME, "readings", json={"readings": readings})


def _train(client: Client) -> None:
    files = {"historian": reactor.historian_csv, "records": reactor.records_csv}
    uploaded = [
        client.post("datasets", files={"file": (f"reactor-{name}.csv", export(_HISTORY))})
        for name, export in files.items()
    ]
    join = {"dataset_ids": [each["id"] for each in uploaded], "key": "batch", "repeated": "share"}
    dataset = client.post("datasets", "join", json=join)
    spec = reactor.SPEC | {"nonlinear": True}
    request = {"dataset_id": dataset["id"], "spec": spec, "description": "Simulated"}
    client.train(NAME, request, lambda done: None)


def _show_one(client: Client) -> None:
    """Shows a faulty batch as it runs, and leaves it unfinished as a unit."""
    batch, name = reactor.batch(_SHOWN, "pressure_leak"), reactor.name_of(_SHOWN)
    print(f"\nBatch {name} as it runs. A leak opens in minute {batch.onset}:")
    asked = (
        {"values": batch.materials, "trajectory": batch.rows[:minute]}
        for minute in range(0, _SHOWN_MINUTES + 1, _EVERY)
    )
    print_table([_row(client.post("models", NAME, "predict", json=each)) for each in asked])
    print(f"The laboratory later finds a viscosity of {batch.qualities['viscosity']:.0f}.")
    report = {"unit_id": name, "values": batch.materials, "trajectory": batch.rows[:_SHOWN_MINUTES]}
    client.post("models", NAME, "units", json=report)


def _row(answer: dict[str, Any]) -> dict[str, Any]:
    estimate, why = answer["predictions"]["viscosity"], ""
    for finding in answer["findings"][:1]:
        during = finding["during"]
        why = "{column} is {value:.3g}, outside {lower:.3g} to {upper:.3g}".format(**finding)
        why += f", from {during['start'] / 60:.0f} minutes into {during['phase']}"
    return {
        "minute": answer["progress"]["rows"],
        "phase": answer["progress"]["phase"] or "",
        "status": answer["status"],
        "viscosity": f"{estimate['value']:.0f} +/- {estimate['upper'] - estimate['value']:.0f}",
        "why": why,
    }


def _readings(minute: int) -> Iterator[dict[str, Any]]:
    """Between batches the id is empty. The results come at the end of the cycle."""
    number, into = divmod(minute, _CYCLE)
    batch, name, time = _batch(number), reactor.name_of(number), polymer.time_of(minute)
    if into >= len(batch.rows):
        yield {"time": time, "states": {"batch": ""}}
    else:
        row = batch.rows[into]
        states = {"batch": name, "phase": row["phase"]}
        yield {"time": time, "values": row["values"] | batch.materials, "states": states}
    if into == _CYCLE - 1:
        yield {"time": time, "values": batch.qualities, "states": {"batch": name}}


@lru_cache(maxsize=2)
def _batch(number: int) -> reactor.Batch:
    return reactor.batch(number, None if number % _FAULTY_EVERY else "drifting_probe")
