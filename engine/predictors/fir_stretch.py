"""The FIR filter over many steps at once. It goes through the lags, and not through the steps.

The effects are added in the order in which single steps add them, the oldest first.
"""

import math
from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Array, Indices
from engine.predictors.base import Steps
from engine.predictors.fir_filter import MOST_TICKS, FirFilter, FirState

_FEWEST_STEPS, _LAGS_TO_A_STEP = 4, 16  # fewer steps are quicker one by one


class Filtered(NamedTuple):
    """What the filter gives some steps. Each field has an entry for each."""

    now: Array  # the terms
    ahead: Array | None  # the same after each response's dead time, if any has one
    ticks: list[int]
    travelled: list[float]
    rates: list[float]

    @classmethod
    def of_last_step(
        cls, fir: FirFilter, state: FirState, grade: int, looks_ahead: bool
    ) -> "Filtered":
        now = fir.terms_now(state, grade)[None]
        ahead = fir.terms_ahead(state, grade)[None] if looks_ahead else None
        return cls(now, ahead, [state.tick], [state.travelled], [state.rate])

    @classmethod
    def joined(cls, parts: list["Filtered"]) -> "Filtered":
        if len(parts) == 1:
            return parts[0]
        now, ahead, *lists = zip(*parts, strict=True)
        ticks, travelled, rates = ([each for part in own for each in part] for own in lists)
        later = None if ahead[0] is None else np.concatenate(ahead)
        return cls(np.concatenate(now), later, ticks, travelled, rates)


def advance_together(
    fir: FirFilter, state: FirState, steps: Steps, start: int, looks_ahead: bool
) -> tuple[FirState, Filtered] | None:
    """Takes the steps from `start` up to the next break or long gap, unless they are too few."""
    if len(steps.readings) - start < (fewest := _FEWEST_STEPS + fir.depth // _LAGS_TO_A_STEP):
        return None
    ticks, travelled, rates = _ticks(fir, state, steps, start)
    if len(ticks) < fewest:
        return None
    stop, grade, passed = start + len(ticks), steps.grade, np.array(ticks) - state.tick
    reads = fir.standardised(np.array([r.features for r in steps.readings[start:stop]]), grade)
    reads, held, held_ticks = _held(fir, state, reads, np.array(ticks, dtype=float))
    latest = fir.effects(reads, grade)
    sums, ahead = _convolved(fir, state, latest, passed, looks_ahead)
    now = sums[passed] + latest[:, 0] + fir.intercepts[grade]
    ahead = None if ahead is None else fir.with_latest_ahead(ahead, latest, grade)
    after = state._replace(
        position=steps.positions[stop - 1],
        tick=ticks[-1],
        earlier=sums[passed[-1] :].copy(),
        latest=latest[-1].copy(),
        held=held,
        held_ticks=held_ticks,
        travelled=travelled[-1],
        rate=rates[-1],
    )
    return after, Filtered(now, ahead, ticks, travelled, rates)


def _ticks(
    fir: FirFilter, state: FirState, steps: Steps, start: int
) -> tuple[list[int], list[float], list[float]]:
    """Each step's tick, the same unrounded, and its rate."""
    ticks, distances, rates = [], [], []
    before, tick, travelled, rate = state.position, state.tick, state.travelled, state.rate
    for index in range(start, len(steps.positions)):
        position = steps.positions[index]
        if fir.throughput:
            rate = fir.rate(steps.readings[index].features, rate)
            travelled += rate * (position - before)
        else:
            travelled = position - state.began
        last, tick = tick, math.floor(travelled + 0.5)
        if tick - last > MOST_TICKS or fir.is_break(position - before, steps.strides[index]):
            break
        before = position
        ticks.append(tick)
        distances.append(travelled)
        rates.append(rate)
    return ticks, distances, rates


def _held(
    fir: FirFilter, state: FirState, reads: Array, ticks: Array
) -> tuple[Array, Array, Array]:
    """Returns the inputs with their gaps held, and each one's last reading with its tick."""
    if not (absent := np.isnan(reads)).any():
        return reads, reads[-1].copy(), np.full(reads.shape[1], ticks[-1])
    last_read = np.maximum.accumulate(~absent * np.arange(1, len(reads) + 1)[:, None])
    held = np.take_along_axis(np.vstack([state.held, reads]), last_read, 0)
    held_ticks = np.where(last_read, ticks[last_read - 1], state.held_ticks)
    reads = np.where(ticks[:, None] - held_ticks <= fir.holds, held, np.nan)
    return reads, held[-1].copy(), held_ticks[-1].copy()


def _convolved(
    fir: FirFilter, state: FirState, latest: Array, passed: Indices, looks_ahead: bool
) -> tuple[Array, Array | None]:
    """Returns the effect of earlier ticks on each tick from the state's on; and for each step,
    that of the ticks before its own on the tick that is a dead time later."""
    count = int(passed[-1])
    # A tick has the effect of the last step at or before it.
    last_steps = np.searchsorted(passed, np.arange(count), "right") - 1
    before_first = np.count_nonzero(last_steps < 0)
    sums = np.zeros((count + fir.depth, latest.shape[2]))
    sums[: fir.depth] = state.earlier
    ahead = np.empty((len(passed), latest.shape[2])) if looks_ahead else None
    for stretch in reversed(range(len(fir.lengths))):
        by_tick = latest[last_steps, stretch]
        by_tick[:before_first] = state.latest[stretch]
        for lag in reversed(range(fir.edges[stretch], fir.edges[stretch + 1])):
            if ahead is not None and (terms := fir.by_lead.get(lag)) is not None:
                ahead[:, terms] = sums[passed[:, None] + lag, terms]
            if lag:
                sums[lag : lag + count] += by_tick
    return sums, ahead
