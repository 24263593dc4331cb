"""Find the variations that were made about another nominal: many of them then share one even part."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._arrays import Flags, Floats
from .parts import Parts, ratio

FEWEST = 10
_NEGLIGIBLE = 0.01  # χ² of all offsets together


def recentre(regions: Sequence[Parts], parameters: int) -> tuple[Flags, list[Floats]]:
    """Take the shared part out, in place. Give the systematics that had it, and each sample's offset."""
    offsets = [_shared(parts) for parts in regions]
    before, after, bent = sums = np.zeros((3, parameters))
    for parts, shared in zip(regions, offsets, strict=True):
        if not shared.any():
            continue
        # What a factor such as exp(α·δ) would give by right.
        curvature = ratio(parts.odd**2, 2 * parts.size[parts.sample])
        unit = np.where(parts.weight > 0, parts.own, parts.size[parts.sample]) * parts.live
        for total, even in zip(sums, (parts.even, parts.even - shared[parts.sample], curvature), strict=True):
            total += np.bincount(parts.systematic, ratio(even**2, unit).sum(axis=1), parameters)
    moved = (after < 0.5 * before) & (before > 4 * bent)
    effect = sum(
        float(((rows_per_sample(parts, moved) * shared * parts.reach).sum(axis=0) ** 2).sum())
        for parts, shared in zip(regions, offsets, strict=True)
    )
    if moved.sum() < FEWEST or effect < _NEGLIGIBLE:
        return np.zeros(parameters, dtype=bool), offsets
    for parts, shared in zip(regions, offsets, strict=True):
        rows = moved[parts.systematic]
        parts.even[rows] -= shared[parts.sample[rows]]
    return moved, offsets


def rows_per_sample(parts: Parts, systematics: Flags) -> Floats:
    """Count each sample's shapes among the flagged systematics, in a column."""
    counts = np.bincount(parts.sample, systematics[parts.systematic], len(parts.samples))
    return counts[:, np.newaxis].astype(float)


def _shared(parts: Parts) -> Floats:
    offsets = np.zeros(parts.nominal.shape)
    for i, evens in enumerate(np.split(parts.even, np.flatnonzero(np.diff(parts.sample)) + 1)):
        if len(evens) >= FEWEST:
            ordered = np.sort(evens, axis=0)
            offsets[i] = (ordered[len(evens) // 2] + ordered[(len(evens) - 1) // 2]) / 2
    return offsets * (np.abs(offsets) > 1e-12 * parts.size) * parts.region.mask.ravel()
