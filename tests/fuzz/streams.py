"""What the targets for messages share: the way from a parsed message to the engine's events."""

from dataclasses import asdict
from types import SimpleNamespace

import numpy as np

from engine import SampleError
from engine.hosting import HostedModel
from service.prediction.flags import flags_as_numbers
from service.streams.assembler import ReadingAssembler
from service.streams.columns import Columns
from service.streams.tag_statistics import TagStatistics
from tests.data import block, fit, output

NOW = 1_767_225_700 * 10**6

_TABLE = dict(zip("abcy", np.random.default_rng(0).normal(size=(4, 60)), strict=True))
_SPEC = {"blocks": [block("in", 0, [*"abc"]), output("lab", 0, ["y"])], "method": "mbpls"}
_SPEC |= {"running": [{"column": "mode", "values": ["Run"]}, {"column": "rpm", "minimum": 1}]}
_MODEL = fit(_TABLE | {"mode": ["Run"] * 60, "rpm": np.full(60, 2.0)}, _SPEC)
_LOADED = SimpleNamespace(model=_MODEL, hosted=HostedModel(_MODEL))


def assemble(message, form, template=None):
    """No value may fail its reading, and what is counted must be storable. A message comes twice,
    since some rules depend on what came before."""
    settings = {"tags": {}, "name_template": template, "decimal": None, "interval_seconds": 1}
    stream = SimpleNamespace(**asdict(form), **settings, steps=0, last_step_at=None)
    stats = TagStatistics(None)
    assembler = ReadingAssembler(stream, Columns(stream, _LOADED), stats)
    for reading in assembler.readings([message, message]):
        try:
            _LOADED.hosted.parse(reading | {"values": flags_as_numbers(reading["values"], _LOADED)})
        except SampleError as error:
            assert "`withdraw`" in str(error) or "both readings" in str(error)  # noqa: PT017
    TagStatistics(stats.to_bytes(bool))
