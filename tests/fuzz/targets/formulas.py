"""A calculated tag's formula. It is refused at a place in its text, or gives numbers or words."""

import warnings

import numpy as np

from engine import Spec
from engine.data.calculator import with_calculated
from engine.spec.formulas.functions import FUNCTIONS
from engine.spec.formulas.parser import FormulaError

SEEDS = [
    b"`H2 flow` / a + -b ^ 2 % 1.5e3",
    b"if(a >= 1 and not b <> 0 or is_missing(a), 'pass', \"fail\")",
    b"moving_mean(rate(a), 3) * coalesce(log(b), sind(a), pi)",
]
WORDS = [*(f"{name}(".encode() for name in FUNCTIONS), b"**", b"``", b"1e308", b"1000", b" f "]

_CELLS = np.array([0, 1, -1, np.nan, 1e100, -1e-300, 0.5, 7])
_TABLE = {"a": _CELLS, "b": _CELLS[::-1], "H2 flow": np.roll(_CELLS, 3)}


def run(data):
    text = data.decode(errors="replace")
    blocks = [{"name": "all", "stage": 0, "columns": ["a", "f"]}]
    spec = Spec.model_validate({"blocks": blocks, "calculated": {"f": text}})
    try:
        with warnings.catch_warnings(action="error"):
            found = with_calculated(spec, _TABLE, ["f"])
    except FormulaError as error:
        assert f"character {min(error.position, len(text)) + 1} " in str(error)  # noqa: PT017
        return
    for cells in found.values():
        assert cells.shape == _CELLS.shape
        assert cells.dtype == object or not np.isinf(cells).any()
