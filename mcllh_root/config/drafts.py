"""What readers share: the keywords of a region as they gather them, and the record of their files."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, named
from ..expressions import parse
from ..histograms.binning import Binning
from ..histograms.counts import Data, RawData, is_possible
from ..histograms.dataset import Dataset
from ..histograms.tally import Report
from ..io.urls import is_url
from ..model.description.description import Description, Provenance
from ..model.description.keys import Keys, describe

SIDES = ("up", "down")
# The method under which a datacard or a workspace is its own tool's likelihood.
OWN_METHOD = "bin_parameters"


@dataclass(frozen=True)
class Draft:
    """The arguments of one region's `Likelihood`, not yet checked.

    Attributes
    ----------
    systematics
        The entries of each name. Variations and universes are by sample, and ``noise`` may be a `Noise`.
        All else is plain values, which JSON can hold.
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


class ImpossibleCounts(InputError):
    """Data that are negative or not finite. `masked` gives the description without those bins."""

    masked: Callable[[], Description]


def finished(
    drafts: Mapping[str, Draft],
    where: object,
    *,
    inputs: Iterable[Keys],
    notes: Iterable[str],
    analysis: Any = None,
    **shared: Any,
) -> Description:
    """Check the regions and the keywords that they share. `where` names the files in messages."""
    regions = {
        name: {
            "data": draft.data
            if draft.asimov is None
            else {"asimov": draft.asimov, "binning": draft.data.binning},
            "datasets": draft.samples,
            **{key: getattr(draft, key) for key in ("norms", "reweights", "morphing", "systematics", "mask")},
        }
        for name, draft in drafts.items()
    }
    reports = {name: draft.data.report for name, draft in drafts.items()}
    provenance = Provenance(tuple(inputs), tuple(notes), analysis, reports)
    described = partial(_described, where=where, shared=shared, provenance=provenance)
    for name, draft in drafts.items():
        counts = draft.data.counts
        try:
            if draft.asimov is None and not is_possible(counts).all():
                kept = None if draft.mask is None else np.reshape(draft.mask, counts.shape)
                RawData(counts, None, draft.data.binning).counts(kept)
        except InputError as error:
            refusal = ImpossibleCounts(f"{where}{f', region {name!r}' * (len(drafts) > 1)}: {error}")
            masked = {x: regions[x] | {"mask": _possible_bins(each)} for x, each in drafts.items()}
            refusal.masked = partial(described, masked)
            raise refusal from None
    return described(regions)


def _described(
    regions: Mapping[str, Keys], where: object, shared: Keys, provenance: Provenance
) -> Description:
    with named(str(where)):
        return replace(describe(regions, **shared), provenance=provenance)


def _possible_bins(draft: Draft) -> NDArray[np.bool_]:
    possible = is_possible(draft.data.counts)
    return possible if draft.mask is None else possible & np.reshape(draft.mask, possible.shape)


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
