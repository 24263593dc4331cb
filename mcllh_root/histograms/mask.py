"""Masks: which bins take part."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from .._arrays import Flags, as_numbers
from ..errors import InputError, unknown_name, warn
from .binning import Binning, same_edges


def read_mask(given: object, shape: tuple[int, ...], binning: Binning | None) -> Flags:
    """Give a new array in `shape`, true for the bins to keep.

    `given` is None, truth values in that shape or flat, one for all, or ``{"exclude": [[low, high], ...]}``.
    """
    if given is None or isinstance(given, (bool, np.bool_)):
        return np.full(shape, given is None or given, dtype=bool)
    if isinstance(given, Mapping):
        for key in given.keys() - {"exclude"}:
            raise unknown_name("key", key, ["exclude"], "the mask")
        return _outside(given.get("exclude", []), binning)
    values = as_numbers(given, "the values of the mask")
    if not ((values == 0) | (values == 1)).all():
        raise InputError("the mask must hold truth values, true for the bins to keep")
    if values.shape not in (shape, (np.prod(shape),)):
        raise InputError(f"the mask has shape {values.shape}, but the data have {shape}")
    return values.astype(bool).reshape(shape)


def _outside(ranges: object, binning: Binning | None) -> Flags:
    """Flag the bins that overlap none of the ranges."""
    if binning is None:
        raise InputError("the mask can exclude ranges only if the data or a dataset has a binning")
    kept = np.ones(binning.shape, dtype=bool)
    for excluded in ranges if isinstance(ranges, Iterable) else [ranges]:
        try:
            box = np.atleast_2d(np.array(excluded, dtype=float))
        except (TypeError, ValueError):
            box = np.empty(0)
        if box.shape != (binning.ndim, 2) or not np.all(box[:, 0] < box[:, 1]):
            each = " for each axis" * (binning.ndim > 1)
            raise InputError(f"each range that the mask excludes needs [low, high]{each}, not {excluded}")
        overlaps = []
        for edges, (low, high) in zip(binning.edges, box, strict=True):
            # An end within rounding of an edge is on it, and must not take the next bin too.
            above_low = (edges > low) & ~same_edges(edges, np.full_like(edges, low))
            below_high = (edges < high) & ~same_edges(edges, np.full_like(edges, high))
            overlaps.append(above_low[1:] & below_high[:-1])
        if not all(overlap.any() for overlap in overlaps):
            warn(f"the mask's range {excluded} excludes no bin of the {binning}")
        kept[np.ix_(*overlaps)] = False
    return kept
