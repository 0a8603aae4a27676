"""Streams, units, batches and replays must answer as each release did, up to rounding."""

import lzma
from pathlib import Path

import orjson
import pytest

from tests.service.recorded.playing import assert_same, in_python, over_http

FILES = sorted(Path(__file__).parent.glob("*/*.json.xz"))
in_each_scenario = pytest.mark.parametrize(
    "file", FILES, ids=lambda file: f"{file.parent.name}/{file.name[:2]}"
)


def recorded(file):
    return orjson.loads(lzma.decompress(file.read_bytes()))


@in_each_scenario
@pytest.mark.database
@pytest.mark.slow_except(*(f"50b78ea/{number:02}" for number in range(4)))
def test_the_service_answers_as_it_did(server, name, file):
    """The release dropped late readings, as a stream now does only with no `revision_days`."""
    scenario = recorded(file)
    assert_same(over_http(server, name, scenario, revision_days=0), scenario["http"])


@in_each_scenario
def test_the_engine_answers_as_it_did(file):
    scenario = recorded(file)
    assert_same(in_python(scenario), scenario["python"])
