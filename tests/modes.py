"""Plants with several operating modes: made-up ones, and the public flow rig."""

import numpy as np
import pandas as pd

from tests.data import block, shared
from tests.lines import START, wandering
from tests.upsets import NOISE, TAGS

DWELL = 150  # rows


class ModalPlant:
    """Each mode has its own levels, and its own relations between the tags of `upsets.SPEC`."""

    def __init__(self, count, seed=0, apart=4.0, keep=0.5):
        self.count, self._keep, self._random = count, keep, np.random.default_rng(seed)
        self.levels = 50 + apart * self._random.normal(size=(count, len(TAGS)))
        self._loadings = self._random.normal(size=(count, 3, len(TAGS)))
        self._speeds = self._random.uniform(0.6, 1.6, size=len(TAGS))

    def schedule(self, visits=3, dwell=DWELL):
        """Each row's mode. Every mode is visited that often, in a random order."""
        order = [self._random.permutation(self.count) for _ in range(visits)]
        return np.repeat(np.concatenate(order), dwell)

    def run(self, modes, ramp=0, settling=0):
        """A change is straight and takes `ramp` rows. With `settling`, each tag instead follows
        with a time constant of its own, of about that many rows."""
        shares = pd.DataFrame(np.eye(self.count)[modes]).rolling(ramp + 1, min_periods=1).mean()
        causes = wandering(self._random, (len(modes), 3), self._keep)
        values = np.einsum("rm,rc,mct->rt", shares, causes, self._loadings)
        levels = pd.DataFrame(shares.to_numpy() @ self.levels, columns=TAGS)
        for tag, speed in zip(TAGS, self._speeds, strict=True) if settling else ():
            levels[tag] = levels[tag].ewm(alpha=speed / settling, adjust=False).mean()
        table = levels + values + NOISE * self._random.normal(size=values.shape)
        return table.assign(time=pd.date_range(START, periods=len(modes), freq="min"))


def flow_rig():
    """The history, its spec, the later rows, and which of those are slugging."""
    history, later = (pd.read_csv(shared(f"data/flow-rig/{n}.csv")) for n in ("train", "test"))
    history, is_slugging = history.drop(columns="Fault"), later.pop("Fault") != "Normal"
    return history, {"blocks": [block("rig", 0, history.columns)]}, later, is_slugging.to_numpy()


def in_alarm(model, table):
    """The steps of a replay that have a process alarm."""
    steps = model.replay(table)
    return np.array([any(each["kind"] == "process" for each in s["alarms"]) for s in steps])
