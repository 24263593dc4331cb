"""What each cell is, fixed once from the nominal weights: empty, filled, exact, or filled in by a prior."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import Flags, Floats
from ...histograms.dataset import Dataset

# Barlow and Beeston's source of no events, as the limit that the profile kernel takes by itself.
EMPTY_SOURCE_COUNT = 2.0**-200
SIGNAL_REACH = 2  # bins


@dataclass(frozen=True)
class Cells:
    """The cells of one region. Arrays are indexed by dataset and flat bin, and masked bins hold nothing.

    Attributes
    ----------
    simulated, exact
        The filled cells that have a simulation error, and those that have none.
    pseudo, empty_source
        The empty cells that get a pseudo-event, and those that are a source of no events.
    count
        The number of events n, pseudo-events included. It is 0 in exact cells.
    expected
        The expected number of events μ: the count after the mean adjustment.
    """

    simulated: Flags
    exact: Flags
    pseudo: Flags
    empty_source: Flags
    count: Floats
    expected: Floats

    @property
    def occupied_bins(self) -> Flags:
        """The bins that have any mean."""
        return np.logical_or.reduce(self.exact | (self.count > 0))  # type: ignore[no-any-return]

    def with_exact_row(self, bins: Flags) -> Cells:
        """Append a dataset that is exact in these bins."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        grown = {name: np.vstack([x, np.zeros_like(x[0])]) for name, x in arrays.items()}
        grown["exact"][-1] = bins
        return Cells(**grown)

    @cached_property
    def bin_count(self) -> Floats:
        """N, the number of events in each bin over all datasets."""
        return np.add.reduce(self.count)  # type: ignore[no-any-return]

    @cached_property
    def share(self) -> Floats:
        """μ/n, and 1 in cells without events."""
        return np.divide(self.expected, self.count, out=np.ones_like(self.count), where=self.count > 0)


def classify(
    datasets: Sequence[Dataset],
    kept: Flags,
    *,
    empty_bins: str,
    mean_adjustment: bool,
    empty_sources: bool,
    signals: Collection[int] = (),
) -> Cells:
    """Sort the cells of the bins that are `kept`, and apply the priors.

    In the datasets that are `signals`, an empty cell is a source only near a filled one. Further out, a
    larger strength would pay for any upward fluctuation anywhere, which biases it.
    """
    filled = np.array([dataset.sumw.ravel() > 0 for dataset in datasets]) & kept
    exact = filled & np.array([dataset.sumw2.ravel() == 0 for dataset in datasets])
    simulated = filled & ~exact
    count = np.where(simulated, [dataset.count.ravel() for dataset in datasets], 0.0)
    has_exact = exact.any(axis=1, keepdims=True)

    # 1 + d, kept apart so that μ = (n − 1) + (1 + d) does not cancel in a very sparse dataset.
    density = np.ones((len(datasets), 1))
    if mean_adjustment:
        adjusted = ~(has_exact | (simulated & (count < 1)).any(axis=1, keepdims=True))
        density[adjusted] = np.minimum(1.0, count.sum(axis=1, keepdims=True) / max(kept.sum(), 1))[adjusted]

    empty = ~filled & kept & simulated.any(axis=1, keepdims=True)
    pseudo = empty & {"none": False, "partial": filled.any(axis=0), "all": True}[empty_bins]
    empty_source = empty & ~pseudo & ~has_exact & empty_sources
    for row in signals:
        empty_source[row] &= _within_reach(datasets[row]).ravel()
    count[pseudo] = 1.0
    count[empty_source] = EMPTY_SOURCE_COUNT
    adjust = (density < 1) & (count >= 1)
    expected = np.where(adjust, (count - 1.0) + density, count) if adjust.any() else count
    return Cells(simulated, exact, pseudo, empty_source, count, expected)


def _within_reach(dataset: Dataset) -> Flags:
    near: Any = dataset.sumw > 0
    for axis in range(near.ndim):
        is_circular = dataset.binning is not None and dataset.binning.circular[axis]
        widths = [(SIGNAL_REACH * (each == axis),) * 2 for each in range(near.ndim)]
        padded = np.pad(near, widths, "wrap" if is_circular else "constant")
        near = np.lib.stride_tricks.sliding_window_view(padded, 2 * SIGNAL_REACH + 1, axis).any(axis=-1)
    return np.asarray(near)
