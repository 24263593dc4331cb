"""The quick look at the variations that every fit takes.

Its work is bounded, whatever the model: it sees the largest samples and the most constrained systematics.
That can only understate the noise. What it finds is kept for all likelihoods that share their regions.
"""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Sequence
from itertools import chain, groupby
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._display import words
from ..errors import listing
from ..model.core import Core
from ..model.description.description import RegionDescription
from ..model.description.modifiers import Shapes
from .centring import FEWEST, recentre
from .noise import find_noise, noise_information
from .parts import gather, prior_widths

Item = TypeVar("Item")

_CONSTRAINED = 0.85  # of the constraint's width
_FROM_NOISE = 0.25  # of all that a fit knows of a parameter
_FEWEST_SYSTEMATICS = 8
_MOST_CELLS = 30_000  # shapes times bins
_MOST_CELLS_OFF_CENTRE = 500_000
_SAMPLES_PROBED = 16


class _Findings:
    """What has been seen of some regions. It holds none of them, so that it goes when they do."""

    def __init__(self, core: Core) -> None:
        self.regions = [weakref.ref(x) for x in core.description.regions]
        samples = [x for region in core.description.regions for x in region.modifiers.shapes.values()]
        samples = sorted((x for x in samples if x.parameters), key=lambda x: -x.nominal.sum())
        bins = np.array([len(x.nominal) for x in samples])
        self.off_centre: list[str] = []
        if any(map(_shares_even_part, samples[:_SAMPLES_PROBED])):
            cells = bins * [len(x.parameters) for x in samples]
            regions = list(gather(core, samples={*_within(samples, cells, _MOST_CELLS_OFF_CENTRE)}))
            moved, _ = recentre(regions, len(core.index))
            self.off_centre = [name for name, i in core.index.items() if moved[i]]
        cells = bins * [min(len(x.parameters), _FEWEST_SYSTEMATICS) for x in samples]
        self._samples = weakref.WeakSet(_within(samples, cells, _MOST_CELLS))
        self._cells = Counter[str]()
        for size, same in groupby(sorted(self._samples, key=_bins), _bins):
            names = Counter(chain.from_iterable(x.parameters for x in same))
            self._cells.update({name: size * count for name, count in names.items()})
        for name in self.off_centre:
            del self._cells[name]
        self._information: dict[str, float] = {}

    def information(self, core: Core, constrained: Sequence[str]) -> dict[str, float]:
        """Give what noise alone tells a fit of the first systematics among these parameters."""
        names = [name for name in constrained if name in self._cells]
        names = _within(names, [self._cells[name] for name in names], _MOST_CELLS)
        if new := {name for name in names if name not in self._information}:
            regions = list(gather(core, samples=self._samples, systematics=new, as_fitted=True))
            found = noise_information(regions, find_noise(regions, len(core.index)), len(core.index))
            self._information |= {name: float(found[core.index[name]]) for name in new}
        return {name: self._information[name] for name in names}


_known: weakref.WeakKeyDictionary[RegionDescription, _Findings] = weakref.WeakKeyDictionary()


def noise_warning(core: Core, errors: Floats) -> str | None:
    """Name the systematics that noise constrains or that are off centre, given all parameters' errors."""
    regions = core.description.regions
    found, faults = _known.get(regions[0]), []
    if found is None or found.regions != [weakref.ref(x) for x in regions]:
        found = _known[regions[0]] = _Findings(core)
    left, names = errors / prior_widths(core), core.model.names
    constrained = np.flatnonzero(core.free & (left < _CONSTRAINED))
    information = found.information(
        core, [names[i] for i in constrained[np.argsort(left[constrained])].tolist()]
    )
    if pinned := [x for x in information if information[x] * errors[core.index[x]] ** 2 > _FROM_NOISE]:
        shown = listing((f"{name!r} (to {left[core.index[name]]:.2f})" for name in pinned), 5)
        faults.append(f"noise in their variations constrains {shown}, so intervals may be too short")
    if moved := [name for name in found.off_centre if core.free[core.index[name]]]:
        faults.append(
            f"the shapes of {len(moved)} systematics are centred on another nominal, which biases the fit: "
            f"{words('denoising').family(moved)}"
        )
    return "; ".join([*faults, "use mc.denoise, or --denoise"]) if faults else None


def _bins(shapes: Shapes) -> int:
    return len(shapes.nominal)


def _within(items: list[Item], cells: ArrayLike, most: int) -> list[Item]:
    return items[: max(1, int(np.sum(np.cumsum(cells) <= most)))]


def _shares_even_part(shapes: Shapes) -> bool:
    """Probe a few of a sample's shapes for an even part that many have."""
    if len(shapes.parameters) < FEWEST:
        return False
    rows = shapes.starts[np.linspace(0, len(shapes.parameters) - 1, FEWEST + 1).astype(int)]
    nominal = shapes.nominal[shapes.cells]
    even = (shapes.yields[rows] + shapes.yields[np.minimum(rows + 1, len(shapes.yields) - 1)]) / 2 - nominal
    even[np.abs(even) < 1e-7 * np.abs(nominal)] = 0.0
    rest = even - np.sort(even, axis=0)[FEWEST // 2]
    return bool(np.count_nonzero((rest**2).sum(axis=1) < 0.5 * (even**2).sum(axis=1)) > FEWEST / 3)
