"""The checked input of one region: data, datasets and mask on one binning."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ._arrays import Floats
from .alignment import aligned
from .binning import Binning
from .dataset import Dataset
from .methods import Method, get_method
from .parameters import as_mapping, require_known
from .priors import Cells, Flags
from .systematics import entries_in


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """All that defines a region. `known` has the parameters that a reweighting may use."""

    name: str
    counts: Floats
    binning: Binning | None
    mask: Flags
    datasets: Mapping[str, Dataset]
    method: Method
    norms: Mapping[str, Any]
    reweights: Mapping[str, Any]
    systematics: Mapping[str, Any]
    negative: str
    known: tuple[str, ...]

    @classmethod
    def checked(
        cls,
        data: object,
        datasets: object,
        *,
        method: str | Method = "gen2",
        norms: object = None,
        reweights: object = None,
        systematics: object = None,
        mask: object = None,
        negative: str = "warn",
        name: str = "main",
        known: tuple[str, ...] = (),
        binning: Binning | None = None,
    ) -> Inputs:
        """Check the arguments of a `Likelihood`. `binning` serves data that have none of their own."""
        samples = dict(as_mapping(datasets, "`datasets`"))
        if not samples:
            raise InputError("a likelihood needs at least one dataset")
        for sample, dataset in samples.items():
            if not isinstance(dataset, Dataset):
                hint = "; mc.fit_resimulated takes callables" if callable(dataset) else ""
                raise InputError(f"sample {sample!r} must be a Dataset, not {type(dataset).__name__}{hint}")
        counts, samples, kept, binning = aligned(data, samples, mask, binning)
        by_sample = {
            key: dict(as_mapping(x, f"`{key}`")) for key, x in (("norms", norms), ("reweights", reweights))
        }
        for key, given in by_sample.items():
            require_known(given, samples, "sample", f"`{key}`")
        require_known([negative], ("warn", "error"), "value", "`negative`")
        if not isinstance(name, str):
            raise InputError(f"the name of a region must be text, not {name!r:.60}")
        return cls(
            name=name,
            counts=counts,
            binning=binning,
            mask=kept,
            datasets=samples,
            method=get_method(method),
            systematics=dict(as_mapping(systematics, "`systematics`")),
            negative=negative,
            known=known,
            **by_sample,
        )

    def changed(self, **changes: Any) -> Inputs:
        """Check again with other arguments. New `datasets` replace those of the same name."""
        arguments = {**vars(self), **changes}
        datasets = as_mapping(changes.get("datasets"), "`datasets`")
        require_known(datasets, self.datasets, "sample", f"region {self.name!r}")
        arguments["datasets"] = {**self.datasets, **datasets}
        counts = arguments.pop("counts")
        return self.checked(arguments.pop("data", counts), **arguments)

    def renamed(self, name: str) -> Inputs:
        """Give the region another name. The systematics that named it follow."""
        systematics = {key: entries_in(given, self.name, key) for key, given in self.systematics.items()}
        return replace(self, name=name, systematics=systematics)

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
        names = [str(i) if self.binning is None else self.binning.describe(int(i)) for i in found[:8]]
        return (
            f"bin{'s' * (len(found) > 1)} {listing(names)}{f' and {len(found) - 8} more' * (len(found) > 8)}"
        )

    def refuse_unfit_samples(self, cells: Cells) -> None:
        """Refuse the samples that the method cannot take."""
        for row, sample in enumerate(self.datasets):
            if fault := self._fault(sample, cells.simulated[row], cells.count[row]):
                raise InputError(f"{self.method.name} needs {fault}; use gen2")

    def _fault(self, sample: str, simulated: Flags, count: Floats) -> str:
        dataset, label = self.datasets[sample], self.label(sample)
        if self.method.needs_events and not dataset.exact:
            if dataset.events is None:
                return f"single events, but {label} has only sums of weights" if simulated.any() else ""
            kept = np.repeat(self.mask.ravel(), np.diff(dataset.events.offsets))
            if (kept & (dataset.events.weights < 0)).any():
                return f"positive weights, but {label} has negative ones"
        if self.method.needs_equal_weights and simulated.any():
            if sample in self.reweights:
                return f"equal weights in each cell, but {label} is reweighted"
            square = dataset.sumw.ravel() ** 2
            unequal = simulated & (np.abs(dataset.sumw2.ravel() * count - square) > 1e-9 * square)
            if unequal.any():
                return f"equal weights in each cell, but those of {label} differ in {self.bins(unequal)}"
        return ""

    def cell_warnings(self, cells: Cells, left_out: Flags) -> Iterator[str]:
        """Say what was emptied or left out."""
        for (sample, dataset), filled in zip(
            self.datasets.items(), cells.simulated | cells.exact, strict=False
        ):
            negative = (dataset.sumw < 0) & self.mask
            if negative.any():
                fault = f"the weights of {self.label(sample)} sum below 0 in {self.bins(negative)}"
                if self.negative == "error":
                    raise InputError(fault)
                yield f"{fault}, where it counts as empty"
            if self.mask.any() and not filled.any():
                yield f"{self.label(sample)} has no filled bin, and takes no part"
        for name, given in self.systematics.items():
            if not self.place and not entries_in(given, self.name, name):
                yield f"systematic {name!r} has no effect here: `name` the likelihood as in its `regions`"
        if left_out.any():
            yield (
                f"{self.counts.ravel()[left_out].sum():.10g} data events{self.place} are left out, because "
                f"there is no simulation in {self.bins(left_out)}; merge bins, or set empty_bins='all'"
            )
