"""What `stagewise demo` does once the server is up, through the public API alone."""

import json
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from service.client.calls import Client
from service.client.output import print_table
from service.demo import batches, live, polymer, simulator
from service.runtime.errors import ServiceError, UnavailableError
from service.runtime.settings import Settings

MODEL = "tablet-line"

_LONGEST_BACKLOG = 1440  # minutes
_BATCHES = range(1001, 1081)
_FAULTS: dict[int, simulator.Fault] = {
    1017: "damp_lot",
    1038: "torque_sensor",
    1056: "weak_dryer",
    1072: "poor_lubrication",
}


def tour(settings: Settings) -> None:
    key = settings.api_key and settings.api_key.get_secret_value()
    client = Client(settings.url, key or None, verify=False)  # the server is this very process
    try:
        _wait_for(client)
        _fill(client)
        for title, seed in (("A normal batch", 1071), ("A batch with poor lubrication", 1072)):
            print(f"\n{title}, B-{seed}:")
            readings = simulator.batch(seed, _FAULTS.get(seed))
            print_table([_stage_row(client, readings, stage) for stage in range(3)])
            found = "hardness {hardness:.1f} N and dissolution {dissolution:.1f} %"
            print(f"The laboratory later finds {found.format(**readings)}.")
        next_minute = live.start(client)
        batches.start(client, next_minute)
    except ServiceError as error:
        print(f"The demo stopped: {error}", flush=True)
        return
    body = json.dumps({"values": simulator.measured_at(0, simulator.batch(1071))})
    header = ' -H "X-API-Key: $STAGEWISE_API_KEY"' if key else ""
    print(
        f"\nTry it:\ncurl {settings.url}/v1/models/{MODEL}/predict{header} "
        f"-H 'Content-Type: application/json' -d '{body}'\n"
        f"curl '{settings.url}/v1/streams/{live.NAME}/results?newest_first=true&limit=1'{header}"
    )
    url = settings.url
    print(f"\nThe console is at {url}/ and the API at {url}/docs. Ctrl-C stops.", flush=True)
    _keep_feeding(client, next_minute)


def _keep_feeding(client: Client, minute: int) -> None:
    while True:
        time.sleep(5)
        until = polymer.minute_of(datetime.now(UTC)) + 1
        if until > minute:
            for line in (live, batches):
                with suppress(ServiceError):  # the user may have deleted the stream
                    line.send(client, range(max(minute, until - _LONGEST_BACKLOG), until))
            minute = until


def _wait_for(client: Client) -> None:
    while True:
        try:
            client.send("GET", "health", "ready")
            return
        except UnavailableError:
            time.sleep(0.1)


def _fill(client: Client) -> None:
    """Safe to repeat: the model is trained once, and a repeated report changes nothing."""
    if all(model["name"] != MODEL for model in client.every("models")):
        print("Training on 600 simulated batches of tablets...", flush=True)
        file = ("tablet-line.csv", simulator.history_csv(600).encode())
        dataset = client.post("datasets", files={"file": file})
        spec = simulator.SPEC | {"nonlinear": True}
        request = {"dataset_id": dataset["id"], "spec": spec, "description": "Simulated"}
        client.train(MODEL, request, lambda done: None)
    for seed in _BATCHES:
        readings = simulator.batch(seed, _FAULTS.get(seed))
        steps = [simulator.measured_at(stage, readings) for stage in range(3)]
        steps.append({name: readings[name] for name in simulator.BLOCKS["laboratory"][1]})
        done = steps[: (_BATCHES[-1] - seed) // 2 + 1]  # the newest are still on their way
        values = {name: value for step in done for name, value in step.items()}
        client.post("models", MODEL, "units", json={"unit_id": f"B-{seed}", "values": values})


def _stage_row(client: Client, readings: dict[str, float], stage: int) -> dict[str, Any]:
    answer = client.post("models", MODEL, "predict", json={"values": readings, "stage": stage})
    row = {"stage": stage, "status": answer["status"]}
    for name, estimate in answer["predictions"].items():
        row[name] = f"{estimate['value']:.1f} +/- {estimate['upper'] - estimate['value']:.1f}"
    row["off spec"] = f"{answer['off_spec_probability']:.0%}"
    cause = "{block}: {column} is {value:.3g}, expected {expected:.3g}"
    return row | {"why": cause.format(**answer["contributors"][0]) if answer["fault"] else ""}
