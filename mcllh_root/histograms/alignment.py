"""Bring data, samples and their variations onto the same bins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import Flags, Floats, Integers, freeze
from ..errors import InputError
from .axes import read_axes
from .bin_map import BinMap
from .binning import Binning
from .categories import differ
from .counts import RawData
from .dataset import Dataset
from .events import Events
from .histogram import first_bin
from .mask import read_mask


class Aligned(NamedTuple):
    """The input of a region on one binning. The arrays are read-only.

    Attributes
    ----------
    counts
        The data.
    samples
        The datasets, with their categories in the order of the data.
    kept
        True for the bins that take part.
    binning
        The first that the data or a sample has, with any labels that only the others have.
    no_count
        True for masked bins whose data are no possible count, such as NaN. `counts` has 0 there.
    """

    counts: Floats
    samples: dict[str, Dataset]
    kept: Flags
    binning: Binning | None
    no_count: Flags


def aligned(
    data: object, datasets: Mapping[str, Dataset], mask: object, binning: Binning | None = None
) -> Aligned:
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
        That of a likelihood whose data are being replaced. It serves data that have none of their own.
        New data take the order of its categories, which the shapes and parameters of each bin have too.

    Returns
    -------
    Aligned
        The data, samples and mask on one binning.
    """
    raw = RawData.of(data)
    samples_differ = any(_labels_differ(raw.binning, dataset.binning) for dataset in datasets.values())
    if binning is not None and samples_differ and _labels_differ(raw.binning, binning):
        raw = _data_on_bins(raw, binning, mask)
    shape = raw.values.shape
    binning = of_data = raw.binning or binning
    samples = {}
    for sample, dataset in datasets.items():
        what = f"the data and sample {sample!r}"
        samples[sample] = dataset = dataset if of_data is None else on_bins(dataset, of_data, what)
        if binning is not None and dataset.binning is not None:
            # Where the data have no labels, nothing says which of two samples' orders is theirs.
            binning.require_same(dataset.binning, what)
            binning = binning.completed(dataset.binning)
        if dataset.shape != shape:
            raise InputError(f"the data have shape {shape}, but sample {sample!r} has {dataset.shape}")
        binning = binning or dataset.binning
    if binning is not None and any(binning.categories):  # the labels by which variations will be matched
        samples = {sample: _with_categories(dataset, binning) for sample, dataset in samples.items()}
    kept = read_mask(mask, shape, binning)
    counts = raw.counts(kept)
    no_count = ~kept & (counts == 0) & (raw.values != 0)
    freeze(counts, kept, no_count)
    return Aligned(counts, samples, kept, binning, no_count)


def aligned_variation(variation: Dataset, nominal: Dataset, what: str) -> Dataset:
    """Put a variation in the order of the nominal's bins. `what` names the two in errors."""
    if nominal.binning is not None:
        variation = on_bins(variation, nominal.binning, what)
    if variation.sumw.shape != nominal.sumw.shape:
        raise InputError(f"{what} have different shapes: {nominal.shape} and {variation.shape}")
    return variation


def on_bins(dataset: Dataset, binning: Binning, what: str) -> Dataset:
    """Put a dataset's categories in the order of a binning, and refuse any other difference.

    A category that the dataset lacks is empty, with a warning. `what` names the two in messages.
    """
    own = dataset.binning
    if own is None or own is binning or own.key == binning.key:
        return dataset
    if not _labels_differ(own, binning):
        binning.require_same(own, what)
        return dataset
    return _rearranged(dataset, *_origins(own, binning, (dataset.sumw != 0) | (dataset.sumw2 != 0), what))


def _labels_differ(binning: Binning | None, other: Binning | None) -> bool:
    if binning is None or other is None or binning.ndim != other.ndim:
        return False
    return any(map(differ, binning.categories, other.categories))


def _origins(own: Binning, binning: Binning, filled: Flags, what: str) -> tuple[Integers, Binning]:
    """Give the flat bin of `own` for each bin of `binning`, or −1, and `own` with those categories."""
    pairs = zip(read_axes(own), read_axes(binning), strict=True)
    target = Binning.from_axes(
        [theirs if differ(mine.categories, theirs.categories) else mine for mine, theirs in pairs]
    )
    binning.require_same(target, what)
    bin_map = BinMap(own, target, "drop", what)
    destinations = bin_map.destinations(flow=False)
    lost = (destinations < 0) & filled
    if lost.any():
        raise InputError(
            f"{what}: the bins' labels differ: {first_bin(lost, own)} is filled, but has no place in "
            f"{binning}; to add or leave out categories, read both with one `binning`"
        )
    sources = np.flatnonzero(destinations >= 0)
    origins = np.full(target.size, -1)
    origins[destinations.flat[sources]] = sources
    if np.count_nonzero(origins >= 0) < len(sources):
        raise InputError(f"{what}: the binnings differ: {binning} against {own}")
    bin_map.warn_of_absent_labels(what)
    return origins.reshape(target.shape), target


def _moved(values: NDArray[Any], origins: Integers) -> NDArray[Any]:
    return np.append(values, np.zeros(1, values.dtype))[origins]


def _data_on_bins(data: RawData, binning: Binning, mask: object) -> RawData:
    assert data.binning is not None
    kept = read_mask(mask, binning.shape, binning)
    for axis, moves in enumerate(map(differ, data.binning.categories, binning.categories)):
        if moves and np.diff(kept, axis=axis).any():
            raise InputError(
                f"the labels of the new data, {data.binning}, differ from the likelihood's, {binning}, and "
                "the mask could mean either order; read the data with the likelihood's `binning`"
            )
    origins, target = _origins(data.binning, binning, data.values != 0, "the likelihood and its new data")
    variances = None if data.variances is None else _moved(data.variances, origins)
    return RawData(_moved(data.values, origins), variances, target)


def _with_categories(dataset: Dataset, binning: Binning) -> Dataset:
    has_them = dataset.binning is not None and dataset.binning.categories == binning.categories
    return dataset if has_them else replace(dataset, binning=binning)


def _rearranged(dataset: Dataset, origins: Integers, binning: Binning) -> Dataset:
    """Fill each bin from the flat bin in `origins`, or leave it empty for −1."""
    events = dataset.events
    if events is not None:
        lengths = _moved(np.diff(events.offsets), origins).ravel()
        offsets = np.append(0, np.cumsum(lengths))
        order = np.arange(offsets[-1]) + np.repeat(events.offsets[origins.ravel()] - offsets[:-1], lengths)
        multiplicity = None if events.multiplicity is None else events.multiplicity[order]
        columns = {name: column[order] for name, column in events.columns.items()}
        events = Events(offsets, events.weights[order], multiplicity, columns)
    return replace(
        dataset,
        count=_moved(dataset.count, origins),
        sumw=_moved(dataset.sumw, origins),
        sumw2=_moved(dataset.sumw2, origins),
        max_weight=None if dataset.max_weight is None else _moved(dataset.max_weight, origins),
        events=events,
        binning=binning,
    )
