"""A batch reactor: a charge is heated, reacts until it has converted, and is cooled.

Each phase ends on a condition, so no two batches are equally long. The relations have the right
signs and plausible sizes, but describe no real product.
"""

import math
import random
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, NamedTuple

Fault = Literal["fouled_jacket", "pressure_leak", "drifting_probe", "torque_spike", "weak_catalyst"]

MATERIALS = ["charge", "purity", "moisture"]
TAGS = ["temperature", "jacket", "pressure", "torque", "vent_flow", "conversion"]
QUALITIES = ["viscosity", "colour"]
PHASES = ["heat", "react", "cool"]
FAULTS_BEGIN = 25  # minutes into the reaction

SPEC: dict[str, Any] = {
    "batches": {"id_column": "batch", "phase_column": "phase"},
    "blocks": [
        {"name": "materials", "stage": 0, "columns": MATERIALS},
        *(
            {"name": phase, "stage": stage, "columns": TAGS, "trajectory": True, "phases": [phase]}
            for stage, phase in enumerate(PHASES, 1)
        ),
        {"name": "laboratory", "stage": 3, "columns": QUALITIES, "role": "output"},
    ],
    "specifications": {"viscosity": {"lower": 820, "upper": 1180}},
}

_NOISE = {"temperature": 0.1, "jacket": 0.3, "pressure": 0.01, "torque": 0.3, "vent_flow": 0.08}
_FIRST_START = datetime(2026, 1, 5, 6, tzinfo=UTC)


class Batch(NamedTuple):
    materials: dict[str, float]
    rows: list[dict[str, Any]]  # one a minute, each with `phase` and `values`
    qualities: dict[str, float]

    @property
    def onset(self) -> int:
        """The first row that a fault shows in."""
        return [row["phase"] for row in self.rows].index("react") + FAULTS_BEGIN


def batch(seed: int, fault: Fault | None = None) -> Batch:
    """Under the same seed, the rows before a fault begins are those of the good batch."""
    noise = random.Random(seed).gauss
    size, purity, wetness, transfer, activity = (noise(0, 1) for _ in range(5))
    materials = {"charge": 7000 + 150 * size, "purity": 98 + 0.4 * purity}
    materials["moisture"] = 0.5 + 0.08 * wetness
    temperature, jacket, conversion, utility, heat_history = 25 + noise(0, 1), 30.0, 0.0, 0.0, 0.0
    rows: list[dict[str, Any]] = []
    phase, minutes, into_fault, lag = "heat", 0, -1, 0.0
    while phase != "cool" or temperature > 50:
        if phase == "heat" and temperature >= 80:
            phase, minutes = "react", 0
        elif phase == "react" and conversion >= 0.9:
            phase, minutes = "cool", 0
        if into_fault >= 0 or (phase, minutes) == ("react", FAULTS_BEGIN):
            into_fault += 1
        acting = fault if into_fault >= 0 else None
        utility = 0.95 * utility + noise(0, 0.3)  # steam and cooling water wander
        rate = 0.0
        if phase == "react":
            rate = 0.032 * math.exp(0.05 * purity + 0.08 * activity + 0.04 * (temperature - 85))
            rate *= (1 - conversion) * (0.35 if acting == "weak_catalyst" else 1)
            heat_history += (temperature - 85) * rate
        wanted = {"heat": 100.0, "react": 82 - 0.5 * (temperature - 85), "cool": 20.0}[phase]
        jacket += 0.4 * (wanted + 1.2 * utility - jacket)
        exchange = 0.045 * math.exp(0.08 * transfer - 0.03 * size)
        exchange *= 0.25 if acting == "fouled_jacket" else 1
        temperature += exchange * (jacket - temperature) + 14 * rate
        conversion += rate
        lag += (temperature - 50) / 500 * (phase == "cool")
        true = {
            "temperature": temperature + 0.25 * (into_fault + 1) * (acting == "drifting_probe"),
            "jacket": jacket,
            "pressure": 1 + 0.02 * temperature + 0.05 * wetness * temperature / 85,
            "torque": 40 + 1.5 * size + 25 * conversion**2 + 0.4 * heat_history,
            "vent_flow": 2 + 0.2 * wetness + 90 * rate,
        }
        true["pressure"] -= 0.12 * (acting == "pressure_leak")
        true["torque"] += 4 * (acting == "torque_spike" and into_fault < 1)
        values = {tag: round(true[tag] + noise(0, spread), 3) for tag, spread in _NOISE.items()}
        values["conversion"] = round(100 * conversion + noise(0, 0.2), 2)
        rows.append({"phase": phase, "values": values})
        minutes += 1
    qualities = {
        "viscosity": 1000 + 20 * purity - 15 * wetness - 30 * heat_history + 30 * activity,
        "colour": 12 + 0.5 * wetness + 0.8 * heat_history + 8 * (lag - 0.7) + noise(0, 0.25),
    }
    qualities["viscosity"] += noise(0, 10)
    return Batch(_rounded(materials), rows, _rounded(qualities))


def name_of(seed: int) -> str:
    return f"R-{seed:04}"


def historian_csv(seeds: range) -> str:
    lines = [["time", "batch", "phase", *TAGS]]
    for seed in seeds:
        for minute, row in enumerate(batch(seed).rows):
            time = _FIRST_START + timedelta(hours=6 * seed, minutes=minute)
            lines.append([time.isoformat(), name_of(seed), row["phase"], *row["values"].values()])
    return _csv(lines)


def records_csv(seeds: range) -> str:
    """A row for each batch, with its raw materials and its results."""
    made = {name_of(seed): batch(seed) for seed in seeds}
    rows = ([name, *b.materials.values(), *b.qualities.values()] for name, b in made.items())
    return _csv([["batch", *MATERIALS, *QUALITIES], *rows])


def _rounded(values: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 3) for name, value in values.items()}


def _csv(lines: list[list[Any]]) -> str:
    return "".join(",".join(map(str, line)) + "\n" for line in lines)
