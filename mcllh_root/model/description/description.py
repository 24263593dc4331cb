"""The description of an analysis: all that its likelihood needs, wherever it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import listing
from ...histograms.binning import Binning, bin_label
from ...histograms.dataset import Dataset
from ...histograms.tally import Report
from ..methods import Method
from .constraints import Joint
from .modifiers import Modifiers
from .parameters import Declarations

USUAL_POI = "mu"  # where none is named


@dataclass(frozen=True, kw_only=True, eq=False)
class RegionDescription:
    """One region's simulation, on one binning. It is compiled once, whatever its data.

    Attributes
    ----------
    mask, no_count
        The bins that take part, and those of the others where a 0 stands in for data that are no count.
    norms, reweights
        By sample, as `Likelihood` takes them.
    known
        The parameters that a reweighting may use.
    """

    name: str
    binning: Binning | None
    mask: Flags
    no_count: Flags
    datasets: Mapping[str, Dataset]
    method: Method
    norms: Mapping[str, Any]
    reweights: Mapping[str, Any]
    modifiers: Modifiers
    negative: str
    known: tuple[str, ...]

    def as_given(self, counts: Floats) -> Floats:
        """Give counts with NaN where they stand in for none, so that another mask refuses those."""
        return np.where(self.no_count & (counts == 0), np.nan, counts)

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


class Penalty(NamedTuple):
    """A term −f²/2w² in log L, of an `expression` f and a `width` w. It is no measurement."""

    expression: str
    width: float


@dataclass(frozen=True)
class Provenance:
    """Where a description was read from. No result depends on it.

    Attributes
    ----------
    inputs
        A record of each file.
    notes
        The warnings that reading gave, which saved templates give again.
    analysis
        The values of the analysis file. None for a datacard or a workspace.
    reports
        By region, what was left out of its data.
    """

    inputs: tuple[Mapping[str, Any], ...] = ()
    notes: tuple[str, ...] = ()
    analysis: Any = None
    reports: Mapping[str, Report] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """The regions, their data, and what they share. Nothing in it is ever changed: see `edits`.

    Attributes
    ----------
    data
        The counts of each region.
    parameters
        What was declared of them. It may name some that only regions of another likelihood have.
    joint
        The Gaussian measurements of several parameters at once.
    pois
        The parameters of interest that were named, in order.
    asimov
        The values whose yields the data are, or None for real data.
    reference
        Where typical weights are measured, for parameters whose start has been moved only for a fit.
    blind
        By region, the values whose yields are yet to take the place of its counts. A likelihood has none.
    """

    regions: tuple[RegionDescription, ...]
    data: tuple[Floats, ...]
    parameters: Declarations = field(default_factory=dict)
    joint: tuple[Joint, ...] = ()
    penalties: tuple[Penalty, ...] = ()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    pois: tuple[str, ...] = ()
    asimov: Mapping[str, float] | None = None
    reference: Mapping[str, float] = field(default_factory=dict)
    blind: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    provenance: Provenance = Provenance()
