"""How a true relative variation may be correlated between bins, as bases Φ of correlations ΦΦᵀ."""

from __future__ import annotations

import math
from functools import lru_cache, reduce

import numpy as np

from .._arrays import Floats

_LENGTHS = (1 / 8, 1 / 2.5, 1.5)  # of an axis
KERNELS = len(_LENGTHS) + 2
WHITE = KERNELS - 1
_MOST_MODES = 64
_MOST_NODES = 256


@lru_cache(maxsize=16)
def bases(axes: tuple[tuple[int, bool], ...]) -> tuple[Floats, ...]:
    """Give those of a pure rate, of three lengths, and last of nearly independent bins.

    Each axis has its number of bins, and whether it is circular. With many bins a basis has only its leading
    modes, and the last is a rate again: `Posterior` then finds independent bins in what the others leave.
    """
    size = math.prod(bins for bins, _ in axes)
    rate = np.ones((size, 1))
    white: Floats = np.linalg.cholesky((np.eye(size) + 1) / 2).astype(float) if size <= _MOST_MODES else rate
    smooth = (
        reduce(_product, (_along(bins, circular, length) for bins, circular in axes), np.ones((1, 1)))
        for length in _LENGTHS
    )
    return rate, *smooth, white


def _along(bins: int, circular: bool, length: float) -> Floats:
    """Give the modes of a Matérn correlation of order 3/2, worked out on nodes (Nyström's method)."""
    nodes = np.linspace(0, bins - 1, min(bins, _MOST_NODES))

    def correlation(places: Floats) -> Floats:
        apart = np.abs(places[:, np.newaxis] - nodes) / bins
        scaled = math.sqrt(3) * (np.sin(np.pi * apart) / np.pi if circular else apart) / length
        return (1 + scaled) * np.exp(-scaled)

    strengths, modes = (x[..., -_MOST_MODES:] for x in np.linalg.eigh(correlation(nodes)))
    return correlation(np.arange(float(bins))) @ (modes / np.sqrt(strengths))  # type: ignore[no-any-return]


def _product(first: Floats, second: Floats) -> Floats:
    strengths = np.outer((first**2).sum(axis=0), (second**2).sum(axis=0))
    i, j = np.unravel_index(np.argsort(-strengths, axis=None, kind="stable")[:_MOST_MODES], strengths.shape)
    return (first[:, np.newaxis, i] * second[np.newaxis, :, j]).reshape(-1, len(i))
