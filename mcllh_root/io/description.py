"""The description of an analysis: all that its likelihood needs, whichever kind of file it came from."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..expressions import parse
from ..histograms.binning import Binning
from ..histograms.dataset import Dataset
from ..histograms.tally import Report
from .one_pass import Data
from .sources import is_url

Keys: TypeAlias = dict[str, Any]
SIDES = ("up", "down")
# The method under which a datacard or a workspace is its own tool's likelihood.
OWN_METHOD = "bin_parameters"


@dataclass(frozen=True)
class RegionDescription:
    """The arguments of one region's `Likelihood`.

    Attributes
    ----------
    systematics
        The entries of each name. In a shape, ``up`` and ``down`` map samples to arrays of yields. All
        else is plain values, which JSON can hold.
    asimov
        If not None, the counts are to be the yields at these values, and `data` gives only the binning.
    """

    data: Data
    samples: dict[str, Dataset]
    norms: dict[str, str | float] = field(default_factory=dict)
    reweights: dict[str, str] = field(default_factory=dict)
    morphing: dict[str, Keys] = field(default_factory=dict)
    systematics: dict[str, list[Keys]] = field(default_factory=dict)
    mask: NDArray[np.bool_] | None = None
    asimov: dict[str, float] | None = None

    def parameter_names(self, declared: Collection[str] = ()) -> list[str]:
        """List the parameters in use. A name in a reweighting is a branch unless it is `declared`."""
        names = [name for norm in self.norms.values() if isinstance(norm, str) for name in parse(norm).names]
        names += [name for text in self.reweights.values() for name in parse(text).names if name in declared]
        for name, entries in self.systematics.items():
            per_bin = [entry for entry in entries if "per_bin" in entry]
            if len(per_bin) < len(entries) or not entries:
                names.append(name)
            for entry in per_bin:
                names += filter(None, entry.get("names") or bin_names(name, self.data.counts.size))
        return list(dict.fromkeys(names))


@dataclass(frozen=True)
class Description:
    """The regions, and what they share.

    Attributes
    ----------
    method
        The ``name`` of the method, and its options.
    inputs
        A record of each file that was read.
    notes
        The warnings that reading gave, which saved templates give again.
    analysis
        The values of the analysis file, for the record. None for a datacard or a workspace.
    """

    regions: dict[str, RegionDescription]
    method: Keys
    parameters: dict[str, Keys] = field(default_factory=dict)
    constraints: list[Keys] = field(default_factory=list)
    groups: dict[str, list[str]] = field(default_factory=dict)
    poi: str | None = None
    negative: str = "warn"
    inputs: list[Keys] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    analysis: Any = None

    def blinded(self, values: Mapping[str, float]) -> Description:
        """Give a copy in which Asimov data at `values` take the place of all counts."""
        regions = {
            name: replace(region, data=no_data(region.data.binning), asimov=dict(values))
            for name, region in self.regions.items()
        }
        return replace(self, regions=regions)


def no_data(binning: Binning) -> Data:
    """Give what stands in for counts that were not read."""
    return Data(np.zeros(binning.shape), binning, Report())


def bin_names(name: str, bins: int, first: int = 0) -> list[str]:
    """Name the parameters of a per-bin entry."""
    return [f"{name}[{i}]" for i in range(first, first + bins)]


def file_record(path: str, directory: Path, objects: Iterable[str] = ()) -> Keys:
    """Record a file with the objects named in it and, if it is local, its size and time."""
    if is_url(path):
        return {"path": path, "objects": sorted(objects)}
    file = Path(path)
    status = file.stat()
    return {
        "path": str(file.relative_to(directory) if file.is_relative_to(directory) else file),
        "bytes": status.st_size,
        "modified": datetime.fromtimestamp(status.st_mtime, UTC).isoformat(timespec="seconds"),
        "objects": sorted(objects),
    }


def counted_bins(bins: int) -> Binning:
    """Give the binning of bins that have only their numbers."""
    return Binning((np.arange(bins + 1.0),), ("bin",))
