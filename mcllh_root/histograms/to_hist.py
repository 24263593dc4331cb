"""Counts as a `hist.Hist`, from which their binning can be read back whole."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats
from .axes import BIN_LABELS, bin_keys
from .binning import Binning

if TYPE_CHECKING:
    import hist


def data_hist(counts: Floats, binning: Binning) -> hist.Hist[Any]:
    """Put counts in a `hist.Hist` that has exactly these edges."""
    import hist

    histogram: hist.Hist[Any] = hist.Hist(*(_axis(binning, i) for i in range(binning.ndim)))
    histogram.view()[...] = np.reshape(counts, binning.shape)
    return histogram


def weighted_hist(values: Floats, variances: Floats, binning: Binning) -> hist.Hist[Any]:
    """Put values and their variances in a `hist.Hist` that has exactly these edges."""
    import hist

    histogram: Any = hist.Hist(
        *(_axis(binning, i) for i in range(binning.ndim)), storage=hist.storage.Weight()
    )
    histogram.view().value, histogram.view().variance = (
        np.reshape(x, binning.shape) for x in (values, variances)
    )
    return histogram  # type: ignore[no-any-return]


def _axis(binning: Binning, axis: int) -> Any:
    import hist

    edges, label, names = binning.edges[axis], binning.labels[axis], binning.categories[axis]
    if binning.is_categorical(axis) and len(set(names)) == len(names):
        if any(isinstance(name, str) for name in names):
            return hist.axis.StrCategory(list(map(str, names)), label=label)
        return hist.axis.IntCategory(list(map(int, names)), label=label)
    options: dict[str, Any] = {"label": label, "circular": binning.circular[axis]}
    if names:
        options["metadata"] = {BIN_LABELS: dict(zip(bin_keys(edges), names, strict=True))}
    if np.isfinite(edges).all() and np.array_equal(edges, np.linspace(edges[0], edges[-1], len(edges))):
        return hist.axis.Regular(len(edges) - 1, edges[0], edges[-1], **options)
    return hist.axis.Variable(edges, **options)
