"""The ladle furnace, from its five raw files to a spec, through the API alone."""

from tests.data import block, output, shared
from tests.service.harness import ok

FILES = ["temp", "arc", "bulk", "wire", "gas"]
FIRST_TEST_KEY = 1741
ADDITIONS = [*(f"Bulk {n}" for n in range(1, 16)), *(f"Wire {n}" for n in range(1, 10))]

_ARC_SECONDS = "(`Arc heating end` - `Arc heating start`)"
AGGREGATES = [
    {"name": "first temperature", "function": "first", "column": "Temperature"},
    {"name": "last temperature", "function": "last", "column": "Temperature"},
    {"name": "temperatures", "function": "count", "column": "Temperature"},
    {"name": "samples", "function": "count", "column": "sampling_time"},
    {"name": "first sample", "function": "first", "column": "sampling_time"},
    {"name": "last sample", "function": "last", "column": "sampling_time"},
    {"name": "arcs", "function": "count", "column": "active_power"},
    {"name": "active power", "function": "sum", "column": "active_power"},
    {"name": "arc seconds", "function": "sum", "formula": _ARC_SECONDS},
    {"name": "energy", "function": "sum", "formula": f"active_power * {_ARC_SECONDS}"},
]
CALCULATED = {
    "minutes": "minutes(`last sample` - `first sample`)",
    "complete": "temperatures >= 2 and temperatures == samples",
    **{f"{name} added": f"coalesce(`{name}`, 0)" for name in ADDITIONS},
}
SPEC = {
    "calculated": CALCULATED,
    "blocks": [
        block("heat", 0, ["first temperature", "minutes", "Gas 1"]),
        block("arcs", 0, ["arcs", "active power", "arc seconds", "energy"]),
        block("additions", 0, [f"{name} added" for name in ADDITIONS]),
        output("tap", 0, ["last temperature"]),
    ],
    "ranges": {"first temperature": {"lower": 1400, "upper": 1800}},
    "select": [
        {"column": "complete", "minimum": 1},
        {"column": "key", "maximum": FIRST_TEST_KEY - 1},
    ],
}


def prepare(server):
    """The joined dataset, as the API describes it, and the spec that trains on its early heats."""
    files = (shared(f"data/ladle-furnace/{name}.csv") for name in FILES)
    ids = [server.upload(file.read_bytes(), file.name)["id"] for file in files]
    request = {"dataset_ids": ids, "key": "key", "aggregates": AGGREGATES, "name": "heats"}
    return ok(server.post("/v1/datasets/join", json=request), 201), SPEC


def later_heats(table):
    """Marks the rows of the joined table that a model is tested on."""
    is_complete = (table["temperatures"] >= 2) & (table["temperatures"] == table["samples"])
    return is_complete & (table["key"] >= FIRST_TEST_KEY)
