"""What is read for an analysis file, and the parts of the saved form that writer and reader share.

docs/batch.md describes the format. A change to it needs a new `VERSION`, and a reader for every older one.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...histograms.counts import Data
from ...histograms.dataset import Dataset
from ...histograms.tally import Report
from ...model.description.modifiers import Noise

VERSION = 3
FOLDER = "mcllh"
TREES = ("cells", "events")
BRANCH = "value"
# The keywords of a region that the manifest holds as they are.
REGION_KEYS = ("norms", "reweights", "morphing")


class Variation(NamedTuple):
    """One side of one entry of a systematic, for one sample: "up", "down", a knot's text or "universes"."""

    systematic: str
    entry: int
    sample: str
    side: str


@dataclass(frozen=True)
class RegionTemplates:
    """The data, the samples and their variations in one region.

    Attributes
    ----------
    noises
        What reading has shown of a shape's noise, under its last side.
    universes
        Rows of yields, for the samples that have an entry in any bin.
    """

    data: Data
    samples: dict[str, Dataset] = field(default_factory=dict)
    variations: dict[Variation, Dataset] = field(default_factory=dict)
    noises: dict[Variation, Noise] = field(default_factory=dict)
    universes: dict[Variation, Floats] = field(default_factory=dict)

    def reports(self) -> dict[Variation | str | None, Report | None]:
        """Give the report of the data (None), of each sample and of each variation."""
        datasets: list[tuple[Variation | str, Dataset]] = [*self.samples.items(), *self.variations.items()]
        return {None: self.data.report, **{key: dataset.report for key, dataset in datasets}}


@dataclass(frozen=True)
class AnalysisTemplates:
    """The regions, a record of the files that were read, their arrays by source, and the warnings given."""

    regions: dict[str, RegionTemplates]
    inputs: list[dict[str, Any]]
    numbers: dict[str, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def checksum(content: str | Floats) -> str:
    """Give the SHA-256 of text as UTF-8, or of numbers as little-endian doubles."""
    raw = (
        content.encode()
        if isinstance(content, str)
        else np.ascontiguousarray(content, "<f8").reshape(-1).data
    )
    return hashlib.sha256(raw).hexdigest()
