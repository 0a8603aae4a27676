"""Tables and their specs."""

import numpy as np
import pandas as pd
import polars as pl
from scipy.ndimage import gaussian_filter1d

from tests.data import block, output, shared

COMPONENTS = 10
USUAL = 60_000, 120  # rows and columns
_OUTPUTS = 5


def three_stages(
    rows: int, columns: int, *, spectra: bool = False, gaps: float = 0.0
) -> tuple[pd.DataFrame, dict]:
    """Ten hidden factors and noise. Spectra have loadings that vary smoothly along the columns."""
    random = np.random.default_rng(0)
    loadings = random.normal(size=(columns + _OUTPUTS, COMPONENTS))
    if spectra:
        loadings[:columns] = 10 * gaussian_filter1d(loadings[:columns], 30, axis=0)
    factors = random.normal(size=(COMPONENTS, rows)) * 0.8 ** np.arange(COMPONENTS)[:, None]
    values = np.empty((len(loadings), rows))
    for column, own in zip(values, loadings, strict=True):  # one at a time, to spare memory
        column[:] = 10 + own @ factors + 0.3 * random.normal(size=rows)
        column[random.random(rows) < gaps] = np.nan
    inputs, outputs = [f"x{i}" for i in range(columns)], [f"y{i}" for i in range(_OUTPUTS)]
    parts = (part.tolist() for part in np.array_split(inputs, 3))
    blocks = [block(f"step{stage}", stage, part) for stage, part in enumerate(parts)]
    spec = {"blocks": [*blocks, output("lab", 2, outputs)], "method": "mbpls"}
    table = pd.DataFrame(values.T, columns=inputs + outputs, copy=False)
    return table, spec | {"max_components": COMPONENTS}


def as_csv(table: pd.DataFrame) -> bytes:
    frame = pl.DataFrame({name: table[name].to_numpy() for name in table}, nan_to_null=True)
    return frame.write_csv(float_precision=4).encode()


def tennessee_eastman(run: str = "normal_train") -> pd.DataFrame:
    return pd.read_csv(shared(f"data/tennessee-eastman/{run}.csv"))


def inputs_of(spec: dict) -> list[str]:
    return [name for b in spec["blocks"] if b.get("role") != "output" for name in b["columns"]]
