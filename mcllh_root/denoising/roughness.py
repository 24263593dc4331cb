"""Gauge noise from histograms alone, by how a relative variation jumps from bin to bin.

Differences of any order see white noise alike, while those of a smooth curve fall with the order. So the
noise is read at the lowest order from which they no longer fall, and there is none if they always do.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Flags, Floats
from .parts import Parts, ratio

_ORDERS = (2, 4, 6, 8)
_LARGEST = 9.0  # of a squared difference, in its own units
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


def noise_level(tracks: Sequence[Track], parameters: int) -> Level:
    """Gauge each systematic's noise over all its rows."""
    orders = len(_ORDERS)
    counts, sizes, lower = np.zeros((3, orders, parameters))
    calm = np.zeros((2, parameters))
    found = [list(_differences(track)) for track in tracks]
    owners = [track.parts.systematic[track.rows] for track in tracks]
    for owner, differences in zip(owners, found, strict=True):
        for k, squares, valid, below in differences:
            number = valid.sum(axis=1)
            counts[k] += np.bincount(owner, number, parameters)
            sizes[k] += np.bincount(owner, np.sqrt(squares).sum(axis=1), parameters)
            lower[k] += np.bincount(owner, below * number, parameters)
            if k == 0:
                # One odd bin spoils three differences. If nothing else is rough, it is a feature.
                ordered, many = np.sort(squares, axis=1), number > 3
                rest = np.where(many, ordered[:, :-3].sum(axis=1), ordered.sum(axis=1))
                calm += [np.bincount(owner, x, parameters) for x in (rest, number - 3 * many)]
    falls = sizes[1:] < 0.5 * np.exp(-1.5 / np.sqrt(np.maximum(counts[1:], 1))) * lower[1:]
    order = np.cumprod(falls, axis=0).sum(axis=0)
    is_smooth = (order > 0) & (np.vstack([counts, np.zeros(parameters)])[order + 1, range(parameters)] == 0)
    largest = np.minimum(_LARGEST, 100 * ratio(*calm)) * ~is_smooth

    by_row, totals = [np.zeros((2, len(owner))) for owner in owners], np.zeros((2, parameters))
    for owner, differences, sums in zip(owners, found, by_row, strict=True):
        for k, squares, valid, _ in differences:
            clipped = np.minimum(squares, largest[owner, np.newaxis])
            sums += (order[owner] == k) * np.array([clipped.sum(axis=1), valid.sum(axis=1)])
        totals += [np.bincount(owner, x, parameters) for x in sums]
    pooled = ratio(*totals)
    rows = [(x[0] + _POOLED * pooled[i]) / (x[1] + _POOLED) for i, x in zip(owners, by_row, strict=True)]
    return Level(pooled, totals[1], rows)


def _differences(track: Track) -> Iterator[tuple[int, Floats, Flags, Floats]]:
    """Give for each axis and order the squared differences, those that count, and the last order's size."""
    parts, rows = track.parts, track.rows
    axes = [i for i in parts.correlated if parts.region.mask.shape[i] > 2]
    if not axes or not rows.any():
        return
    size, shape = parts.size[parts.sample[rows]], (-1, *parts.region.mask.shape)
    filled = parts.live[rows] & (size > parts.weight[rows] / 10) & (track.unit > 0)
    relative, variance = ratio(track.values * filled, size), ratio(track.unit, size**2)
    # A shape that moves one bin against all others is no noise, however few the bins.
    ordered = np.sort(np.where(filled, relative, np.nan), axis=1)
    middle = np.take_along_axis(ordered, filled.sum(axis=1, keepdims=True) // 2, axis=1)
    apart = filled & (np.abs(relative - middle) > 1e-3 * np.sqrt(variance))
    relative[apart.sum(axis=1) <= 1] = 0.0
    for axis in axes:
        values, variances = (np.moveaxis(x.reshape(shape), axis + 1, -1) for x in (relative, variance))
        usable = np.moveaxis(filled.reshape(shape), axis + 1, -1)
        below, length = np.zeros(len(size)), values.shape[-1]
        for k, order in enumerate(x for x in _ORDERS if x < length):
            values, usable = np.diff(values, 2), usable[..., :-2] & usable[..., 1:-1] & usable[..., 2:]
            terms = (
                math.comb(order, i) ** 2 * variances[..., i : length - order + i] for i in range(order + 1)
            )
            squares = ratio(values**2 * usable, sum(terms, np.zeros(values.shape))).reshape(len(size), -1)
            valid = usable.reshape(squares.shape)
            yield k, squares, valid, below
            below = ratio(np.sqrt(squares).sum(axis=1), valid.sum(axis=1))
