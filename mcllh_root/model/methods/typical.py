"""The typical event weight in every cell of a dataset, also where it has few events or none.

A cell's own weights are a poor guide when it has only a few: a light event makes the cell look both low and
precise, which biases a fit. So sparse cells share an estimate. Only weights are shared, never yields, so a
poor estimate misjudges a cell's variance but leaves its mean alone.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats, Integers

# The effective events that are trusted to measure a typical weight.
ENOUGH_EVENTS = 30.0
# A trend is followed beyond the last filled cell for this many times the span of the filled ones.
REACH = 2.0


@dataclass(frozen=True)
class TypicalWeights:
    """Per cell: the smooth estimate of ``E[W²]/E[W]``, and the number of the block that shares it."""

    weight: Floats
    block: Integers


def typical_weights(sumw: Floats, sumw2: Floats, position: Floats) -> TypicalWeights:
    """Estimate each cell's weight from a block of neighbours, in which its logarithm is linear.

    `position` has a row for each axis, with the cells' bin numbers. Cells with ``sumw <= 0`` are empty, and
    at least one cell must be filled.
    """
    filled = sumw > 0
    own = np.divide(sumw2, sumw, out=np.ones_like(sumw), where=filled)
    events = np.where(filled, sumw / own, 0.0)
    # The cap keeps one rich cell from speaking for neighbours that may be quite different.
    say = np.minimum(events, ENOUGH_EVENTS)
    weight, block = own.copy(), np.zeros(len(sumw), dtype=np.int64)
    for number, cells in enumerate(_blocks(say, position)):
        block[cells] = number
        if len(cells) > 1:
            weight[cells] = _smooth(own[cells], say[cells], position[:, cells])
    rich = events >= ENOUGH_EVENTS
    return TypicalWeights(np.where(rich, own, weight), block)


def nearest_filled(filled: np.ndarray, position: Floats) -> Integers:
    """Give the index of the nearest filled cell, which for a filled cell is its own."""
    nearest, candidates = np.arange(len(filled)), np.flatnonzero(filled)
    if len(candidates) < len(filled):
        from scipy.spatial import KDTree

        nearest[~filled] = candidates[KDTree(position.T[filled]).query(position.T[~filled])[1]]
    return nearest


def _blocks(events: Floats, position: Floats) -> Iterator[Integers]:
    """Halve the cells again and again, for as long as both halves keep enough events."""
    pending = [np.arange(len(events))]
    while pending:
        cells = pending.pop()
        if events[cells].min() >= ENOUGH_EVENTS:
            yield from cells[:, None]
            continue
        for along in sorted(position[:, cells], key=np.ptp, reverse=True):
            below = np.cumsum(np.bincount(along.astype(np.int64), events[cells]))
            smaller_half = np.minimum(below, below[-1] - below)
            cut = smaller_half.argmax()
            if smaller_half[cut] >= ENOUGH_EVENTS:
                pending += [cells[along > cut], cells[along <= cut]]
                break
        else:
            yield cells


def _smooth(own: Floats, events: Floats, position: Floats) -> Floats:
    filled = events > 0
    cells, total = np.count_nonzero(filled), events.sum()
    rest = np.log(own) - events @ np.log(own) / total
    trend, variance, fitted = np.zeros(len(own)), np.zeros(len(own)), 1
    for along in position:
        low, high = along[filled].min(), along[filled].max()
        if low == high or cells <= fitted + 1:
            continue
        fitted += 1
        offset = np.clip(along, low - REACH * (high - low), high + REACH * (high - low))
        offset -= events @ offset / total
        leverage = events @ offset**2
        slope = (events * offset) @ rest / leverage
        slope_variance = events @ (rest - slope * offset) ** 2 / ((cells - fitted) * leverage)
        if slope**2 > 0:  # a slope that the scatter could explain is shrunk
            trust = slope**2 / (slope**2 + slope_variance)
            trend += trust * slope * offset
            rest -= trust * slope * offset
            variance += trust * slope_variance * offset**2
    variance += events @ rest**2 / (max(cells - fitted, 1) * total)
    relative = own / np.exp(trend)
    # This level makes the block's variance, in units of the trend, equal to its Σw².
    level = (events @ relative**2) / (events @ relative)
    # A few events more often miss the heavy ones than not, so the estimate is set one standard error high.
    return np.asarray(level * np.exp(trend + np.sqrt(np.minimum(variance, 1.0))))
