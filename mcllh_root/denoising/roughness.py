"""Gauge noise from histograms alone, by how a relative variation jumps from bin to bin.

Differences of any order see white noise alike, while those of a smooth curve fall with the order. So the
noise is read at the lowest order from which they no longer fall, and there is none if they always do.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._arrays import Flags, Floats
from .parts import Parts, ratio

_ORDERS = (2, 4, 6, 8)
_LARGEST = 9.0  # of a squared difference, in its own units
_FEWEST_FOR_WAVES = 48  # bins
_POOLED = 20  # differences' worth of the systematic's level in that of each of its rows


class Track(NamedTuple):
    """Some `rows` of a region: their `values`, and the variance that is the `unit` of their noise."""

    parts: Parts
    rows: Flags
    values: Floats
    unit: Floats


class Level(NamedTuple):
    """The variance of the noise in its units, for each systematic and for each track's rows."""

    pooled: Floats
    differences: Floats
    by_row: list[Floats]


class _Differences(NamedTuple):
    """The squared differences of one order in each row, those that count, and the last order's mean size."""

    squares: Floats
    valid: Flags
    below: Floats


def noise_level(tracks: Sequence[Track], parameters: int) -> Level:
    """Gauge each systematic's noise over all its rows."""
    owners = [track.parts.systematic[track.rows] for track in tracks]
    series = [(i, each) for i, track in enumerate(tracks) for each in _along_axes(track)]

    def next_order() -> list[tuple[int, _Differences]]:
        return [(i, found) for i, each in series if (found := next(each, None))]

    def total(values: Iterable[tuple[int, Floats]]) -> Floats:
        found = np.zeros(parameters)
        for i, x in values:
            found += np.bincount(owners[i], x, parameters)
        return found

    current, still, is_lowest = next_order(), np.ones(parameters, dtype=bool), True
    calm = [(i, _calm(x)) for i, x in current]
    usual = ratio(total((i, x[0]) for i, x in calm), total((i, x[1]) for i, x in calm))
    largest, sums = np.minimum(_LARGEST, 100 * usual), [np.zeros((2, len(owner))) for owner in owners]
    while current and still.any():
        higher = next_order()
        numbers = [(i, x.valid.sum(axis=1)) for i, x in higher]
        count, size = total(numbers), total((i, np.sqrt(x.squares).sum(axis=1)) for i, x in higher)
        lower = total((i, x.below * number) for (i, x), (_, number) in zip(higher, numbers, strict=True))
        falls = size < 0.5 * np.exp(-1.5 / np.sqrt(np.maximum(count, 1))) * lower
        # With too few bins for the next order, the lowest is all there is. Any other was still falling.
        read = still & ~falls & ((count > 0) | is_lowest)
        for i, x in current:
            clipped = np.minimum(x.squares, largest[owners[i], np.newaxis])
            sums[i] += read[owners[i]] * np.array([clipped.sum(axis=1), x.valid.sum(axis=1)])
        current, still, is_lowest = higher, still & falls, False
    count = total((i, x[1]) for i, x in enumerate(sums))
    pooled = ratio(total((i, x[0]) for i, x in enumerate(sums)), count)
    rows = [(x[0] + _POOLED * pooled[i]) / (x[1] + _POOLED) for i, x in zip(owners, sums, strict=True)]
    return Level(pooled, count, rows)


def _calm(differences: _Differences) -> tuple[Floats, Floats]:
    """Sum and count all but the three that one odd bin spoils. If nothing else is rough, it is a feature."""
    squares, number = differences.squares, differences.valid.sum(axis=1)
    many = number > 3
    rest = np.partition(squares, -3, axis=1)[:, :-3].sum(axis=1) if many.any() else 0.0
    return np.where(many, rest, squares.sum(axis=1)), number - 3.0 * many


def _along_axes(track: Track) -> Iterator[Iterator[_Differences]]:
    parts, rows = track.parts, track.rows
    axes = [i for i in parts.correlated if parts.region.mask.shape[i] > 2]
    if not axes or not rows.any():
        return
    size, shape = parts.size[parts.sample[rows]], (-1, *parts.region.mask.shape)
    filled = parts.live[rows] & (size > parts.weight[rows] / 10) & (track.unit > 0)
    relative, variance = ratio(track.values * filled, size), ratio(track.unit, size**2)
    # A shape that moves one bin against all others is no noise, however few the bins.
    ordered = np.sort(np.where(filled, relative, np.inf), axis=1)
    middle = np.take_along_axis(ordered, filled.sum(axis=1, keepdims=True) // 2, axis=1)
    relative[(filled & ((relative - middle) ** 2 > 1e-6 * variance)).sum(axis=1) <= 1] = 0.0
    for axis in axes:
        values, variances = (np.moveaxis(x.reshape(shape), axis + 1, -1) for x in (relative, variance))
        yield _orders(values, variances, np.moveaxis(filled.reshape(shape), axis + 1, -1))


def _orders(values: Floats, variances: Floats, usable: Flags) -> Iterator[_Differences]:
    """Give the differences along the last axis, order by order."""
    below = np.zeros(len(values))
    for order in (x for x in _ORDERS if x < variances.shape[-1]):
        values, usable = np.diff(values, 2), usable[..., :-2] & usable[..., 1:-1] & usable[..., 2:]
        weights = np.array([math.comb(order, i) ** 2 for i in range(order + 1)], dtype=float)
        unit = np.einsum("...k,k->...", sliding_window_view(variances, order + 1, axis=-1), weights)
        squares = ratio(values**2 * usable, unit).reshape(len(values), -1)
        valid = usable.reshape(squares.shape)
        yield _Differences(squares, valid, below)
        below = ratio(np.sqrt(squares).sum(axis=1), valid.sum(axis=1))


def is_wave(values: Floats, unit: Floats) -> Flags:
    """Flag the rows that have next to nothing at most frequencies, where noise of variance `unit` would.

    Quick waves, and smooth ones whose axes were laid out in one row, are as rough as noise from bin to bin.
    """
    if values.shape[1] < _FEWEST_FOR_WAVES:
        return np.zeros(len(values), dtype=bool)
    window = np.hanning(values.shape[1]) * (unit > 0)
    power = np.abs(np.fft.rfft(ratio(values, np.sqrt(unit)) * window)) ** 2
    return np.median(power, axis=1) < 0.1 * (window**2).sum(axis=1)  # type: ignore[no-any-return]
