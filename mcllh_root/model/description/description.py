"""The checked input of one region, but for its counts: datasets, mask and modifiers on one binning."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import InputError, listing
from ...histograms.alignment import aligned
from ...histograms.binning import Binning, bin_label
from ...histograms.dataset import Dataset
from ..methods import Method, get_method
from .keys import read_modifiers
from .modifiers import Modifiers
from .parameters import as_mapping, require_known


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """All that defines a region's simulation. `known` has the parameters that a reweighting may use."""

    name: str
    binning: Binning | None
    mask: Flags
    no_count: Flags  # masked bins where a 0 stands in for data that are no count
    datasets: Mapping[str, Dataset]
    method: Method
    norms: Mapping[str, Any]
    reweights: Mapping[str, Any]
    modifiers: Modifiers
    negative: str
    known: tuple[str, ...]

    def changed(self, counts: Floats, data: object, datasets: object, mask: object) -> tuple[Inputs, Floats]:
        """Check any new mask, `data` in place of `counts`, and `datasets` in place of their namesakes."""
        if data is None:
            data = np.where(self.no_count & (counts == 0), np.nan, counts)
        given = _checked_datasets(datasets)
        require_known(given, self.datasets, "sample", f"region {self.name!r}")
        counts, samples, kept, binning, no_count = aligned(
            data, {**self.datasets, **given}, self.mask if mask is None else mask, self.binning
        )
        same_samples = all(samples[name] is dataset for name, dataset in self.datasets.items())
        same_bins = np.array_equal(kept, self.mask) and np.array_equal(no_count, self.no_count)
        if same_samples and same_bins and binning == self.binning:
            return self, counts
        for name, dataset in samples.items():
            if name in self.modifiers.shapes and dataset.shape != self.mask.shape:
                raise InputError(
                    f"{self.label(name)} has shapes in {self.mask.shape} bins, not {dataset.shape}"
                )
        modifiers = self.modifiers.about(samples)
        inputs = replace(
            self, datasets=samples, mask=kept, no_count=no_count, binning=binning, modifiers=modifiers
        )
        return inputs, counts

    def label(self, sample: str) -> str:
        """Name a sample in a message."""
        return f"sample {sample!r}{self.place}"

    @property
    def place(self) -> str:
        """Name the region in a message, unless it has the default name."""
        return "" if self.name == "main" else f" in region {self.name!r}"

    def bins(self, flags: Flags) -> str:
        """Name the flagged bins in a message."""
        found = np.flatnonzero(flags)
        names = [bin_label(self.binning, i) for i in found[:8].tolist()]
        return (
            f"bin{'s' * (len(found) > 1)} {listing(names)}{f' and {len(found) - 8} more' * (len(found) > 8)}"
        )


def read_inputs(
    data: object,
    datasets: object,
    *,
    method: str | Method = "gen2",
    norms: object = None,
    reweights: object = None,
    systematics: object = None,
    morphing: object = None,
    mask: object = None,
    negative: str = "warn",
    name: str = "main",
    known: tuple[str, ...] = (),
) -> tuple[Inputs, Floats]:
    """Check the arguments of a `Likelihood`, and give them with the counts. None for `data` gives zeros."""
    samples = _checked_datasets(datasets)
    if not samples:
        raise InputError("a likelihood needs at least one dataset")
    data = np.zeros(next(iter(samples.values())).shape) if data is None else data
    counts, samples, kept, binning, no_count = aligned(data, samples, mask)
    by_sample = {
        key: dict(as_mapping(x, f"`{key}`")) for key, x in (("norms", norms), ("reweights", reweights))
    }
    for key, given in by_sample.items():
        require_known(given, samples, "sample", f"`{key}`")
    require_known([negative], ("warn", "error"), "value", "`negative`")
    if not isinstance(name, str):
        raise InputError(f"the name of a region must be text, not {name!r:.60}")
    inputs = Inputs(
        name=name,
        binning=binning,
        mask=kept,
        no_count=no_count,
        datasets=samples,
        method=get_method(method),
        modifiers=read_modifiers(systematics, morphing, samples, name),
        negative=negative,
        known=known,
        **by_sample,
    )
    return inputs, counts


def _checked_datasets(given: object) -> dict[str, Dataset]:
    samples = dict(as_mapping(given, "`datasets`"))
    for sample, dataset in samples.items():
        if not isinstance(dataset, Dataset):
            hint = "; mc.fit_resimulated takes callables" if callable(dataset) else ""
            raise InputError(f"sample {sample!r} must be a Dataset, not {type(dataset).__name__}{hint}")
    return samples
