"""Bring data, samples and their variations onto the same bins."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ._arrays import Floats, freeze
from .binning import Binning
from .counts import as_counts
from .dataset import Dataset
from .mask import read_mask


def aligned(
    data: object, datasets: Mapping[str, Dataset], mask: object, binning: Binning | None = None
) -> tuple[Floats, dict[str, Dataset], NDArray[np.bool_], Binning | None]:
    """Check that the data and the samples of a region have the same bins, and read its mask.

    Parameters
    ----------
    data
        The observed counts, as an array or a histogram.
    datasets
        The samples by name.
    mask
        Which bins take part, in any form that `read_mask` takes.
    binning
        It serves data that have none of their own.

    Returns
    -------
    counts : ndarray
        The data, read-only.
    datasets : dict
        The samples.
    kept : ndarray
        True for the bins that take part, read-only.
    binning : Binning or None
        The first that the data, `binning` or a sample has.
    """
    counts, own_binning = as_counts(data)
    binning = own_binning or binning
    for sample, dataset in datasets.items():
        if binning is not None and dataset.binning is not None:
            binning.require_same(dataset.binning, f"the data and sample {sample!r}")
        if dataset.shape != counts.shape:
            raise InputError(f"the data have shape {counts.shape}, but sample {sample!r} has {dataset.shape}")
        binning = binning or dataset.binning
    kept = read_mask(mask, counts.shape, binning)
    freeze(counts, kept)
    return counts, dict(datasets), kept, binning


def aligned_sumw(variation: Dataset, nominal: Dataset, what: str) -> Floats:
    """Give a variation's Σw, flat and in the order of the nominal's bins. `what` names the two in errors."""
    if variation.binning is not None and nominal.binning is not None:
        nominal.binning.require_same(variation.binning, what)
    if variation.shape != nominal.shape:
        raise InputError(f"{what} have different shapes: {nominal.shape} and {variation.shape}")
    return variation.sumw.ravel()
