"""The demo's continuous line: trained from its exports, and then followed as a stream."""

import math
from datetime import UTC, datetime
from statistics import fmean
from typing import Any

from service.client.calls import Client
from service.client.output import print_table
from service.demo import polymer

NAME = "polymer-line"  # of the model, and of its stream

_DAY = 1440
_HISTORY_DAYS = 10
_LIVE_DAYS = 2


def start(client: Client) -> int:
    """It is safe to repeat, and returns the first minute that the stream has not had."""
    until = polymer.minute_of(datetime.now(UTC)) + 1
    live = range(until - _LIVE_DAYS * _DAY, until)
    if all(model["name"] != NAME for model in client.every("models")):
        print(f"\nTraining on {_HISTORY_DAYS} simulated days of a polymer line...", flush=True)
        _train(client, range(live.start - _HISTORY_DAYS * _DAY, live.start))
    client.call("PUT", "streams", NAME, json={"model": NAME})
    send(client, live)
    _show_delays(client)
    _show_errors(client, live)
    return until


def _train(client: Client, history: range) -> None:
    files = {"historian": polymer.historian_csv, "laboratory": polymer.laboratory_csv}
    uploaded = (
        client.post("datasets", files={"file": (f"polymer-{name}.csv", export(history).encode())})
        for name, export in files.items()
    )
    join = {"tables": [{"dataset_id": each["id"]} for each in uploaded], "tolerance_seconds": 60}
    dataset = client.post("datasets", "join-by-time", json=join)
    spec = polymer.SPEC | {"nonlinear": True}
    request = {"dataset_id": dataset["id"], "spec": spec, "description": "Simulated"}
    client.train(NAME, request, lambda done: None)


def send(client: Client, minutes: range) -> None:
    client.post("streams", NAME, "readings", json={"readings": [*polymer.readings(minutes)]})


def _show_delays(client: Client) -> None:
    series = client.get("models", NAME, "versions", 1)["summary"]["series"]
    delays = series["stages"][-1]["outputs"]["melt_index"]["delays"]
    found = " and ".join(
        f"{d['delay_steps']} minutes from the {d['column'] or d['block']}" for d in delays
    )
    print(f"\nThe polymer line's melt index was found to follow {found}.")


def _show_errors(client: Client, live: range) -> None:
    results = client.every("streams", NAME, "results", since=polymer.time_of(live.stop - _DAY))
    minutes = [polymer.minute_of(datetime.fromisoformat(result["time"])) for result in results]
    revealed = ((m - polymer.LABORATORY_TAKES) // polymer.SAMPLED_EVERY for m in minutes)
    rivals = {
        "the stream": [result["predictions"]["melt_index"]["value"] for result in results],
        "the last result": [polymer.melt_index(n * polymer.SAMPLED_EVERY) for n in revealed],
    }
    late = polymer.LABORATORY_TAKES
    print(f"Over the last day, with hourly results that came {late} minutes late:")
    print_table([{"predicted by": name, "error": _rmse(minutes, v)} for name, v in rivals.items()])
    print("\nWhere the material now in the line is heading:")
    print_table([_heading_row(heading) for heading in results[-1]["heading"]])


def _rmse(minutes: list[int], values: list[float]) -> float:
    pairs = zip(map(polymer.melt_index, minutes), values, strict=True)
    return round(math.sqrt(fmean((truth - value) ** 2 for truth, value in pairs)), 2)


def _heading_row(heading: dict[str, Any]) -> dict[str, Any]:
    return {
        "stage": heading["stage"],
        "due": heading["due"],
        "melt_index": f"{heading['value']:.2f} +/- {heading['upper'] - heading['value']:.2f}",
        "off spec": f"{heading['off_spec_probability']:.0%}",
    }
