"""Which bins of a likelihood each panel shows: a region, a slice or projection of one, or all in summary."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._arrays import Flags, Floats, Integers
from ...errors import InputError, names_like, unknown_name
from ...histograms.binning import Binning
from ...model.likelihood import Likelihood
from .bin_axis import BinAxis, axis_name, bin_name
from .names import text, texts, without_common_ends

_MOST_SLICES = 6
_MOST_LONE_COUNTS, _COUNTS_IN_A_PANEL = 3, 10


@dataclass(frozen=True)
class Panel:
    """A row of drawn bins, each the sum of some of the likelihood's.

    Attributes
    ----------
    region, title
        The name of its region, if it has one, and its heading, safe to draw.
    members, targets
        The likelihood's flat bins that it holds, and the drawn bin of each.
    masked
        The drawn bins that hold only masked ones. The others leave their masked bins out, so that the data
        and the simulation sum over the same.
    """

    region: str
    title: str
    axis: BinAxis
    members: Integers
    targets: Integers
    masked: Flags

    @classmethod
    def of(cls, region: str, title: str, axis: BinAxis, groups: Sequence[Integers], kept: Flags) -> Panel:
        """Make one drawn bin of each group of flat bins. `kept` is the mask of the whole likelihood."""
        masked = np.array([not kept[group].any() for group in groups])
        used = [group if hidden else group[kept[group]] for group, hidden in zip(groups, masked, strict=True)]
        if sum(map(len, used)) < sum(map(len, groups)):
            title = f"{title}\nwithout masked bins".strip()
        targets = np.repeat(np.arange(len(used)), [len(group) for group in used])
        return cls(region, title, axis, np.concatenate(used), targets, masked)

    def sum(self, values: Floats) -> Floats:
        """Sum an array, whose first axis has all flat bins, into the drawn ones."""
        sums = np.zeros((len(self.masked), *values.shape[1:]))
        np.add.at(sums, self.targets, values[self.members])
        return sums


def matching(patterns: str | Iterable[str], names: Iterable[str], kind: str) -> list[str]:
    """Choose by whole names or by patterns with ``*``, and refuse one that chooses nothing."""
    known, chosen = list(names), []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        chosen += names_like(pattern, known, kind)
    if not chosen:
        raise InputError(f"the list of {kind}s is empty")
    return list(dict.fromkeys(chosen))


def flat_bins(llh: Likelihood) -> dict[str, Integers]:
    """Give the flat numbers of each region's bins, in the shape of its binning."""
    regions = zip(llh.core.regions, llh.core.model.bins, strict=True)
    return {x.name: np.arange(bins.start, bins.stop).reshape(x.description.mask.shape) for x, bins in regions}


def kept_bins(llh: Likelihood) -> Flags:
    """Flag the flat bins that are not masked."""
    return np.concatenate([region.description.mask for region in llh.core.regions], axis=None)


def region_titles(llh: Likelihood, labels: Mapping[str, str] | None = None) -> dict[str, str]:
    """Name each region, unless it is the only one and has the default name."""
    names = [region.name for region in llh.core.regions]
    return ({"main": ""} if names == ["main"] else texts(names, longest=44)) | dict(labels or {})


def region_binnings(llh: Likelihood) -> dict[str, Binning]:
    """Give each region's binning. The bins of plain arrays are numbered."""
    return {
        region.name: region.description.binning
        or Binning(
            tuple(np.arange(size + 1) - 0.5 for size in region.description.mask.shape),
            tuple(f"Index {axis}" for axis in range(region.description.mask.ndim)),
        )
        for region in llh.core.regions
    }


def region_panels(
    llh: Likelihood,
    regions: str | Iterable[str] | None = None,
    view: str | None = None,
    along: int | str | None = None,
    labels: Mapping[str, str] | None = None,
) -> list[Panel]:
    """Give the panels of some regions, with `stack`'s arguments. Many regions of one bin share panels."""
    if view not in (None, "projections", "slices"):
        raise unknown_name("view", view, ("projections", "slices"))
    numbers, kept, titles, panels = flat_bins(llh), kept_bins(llh), region_titles(llh, labels), []
    binnings, plain = (
        region_binnings(llh),
        {x.name for x in llh.core.regions if x.description.binning is None},
    )
    names = list(numbers) if regions is None else matching(regions, numbers, "region")
    counting = [name for name in names if numbers[name].size == 1]
    if len(counting) <= _MOST_LONE_COUNTS:
        counting = []
    for name in (name for name in names if name not in counting):
        bins, binning = numbers[name], binnings[name]
        for axis, sliced in _views(binning, view, along):
            drawn = (
                BinAxis.numbered(bins.size) if name in plain and bins.ndim == 1 else BinAxis.of(binning, axis)
            )
            for place in np.ndindex(*(bins.shape[i] for i in sliced)):
                part = np.moveaxis(bins, [*sliced, axis], range(len(sliced) + 1))[place]
                title = "\n".join(filter(None, [titles[name], *slice_names(binning, sliced, place)]))
                panels.append(Panel.of(name, title, drawn, list(part.reshape(len(part), -1)), kept))
    size = _COUNTS_IN_A_PANEL if panels else len(counting)
    return panels + [
        summary_panel(llh, counting[i : i + size], labels) for i in range(0, len(counting), size)
    ]


def slice_names(binning: Binning, axes: Sequence[int], place: Sequence[int]) -> Iterator[str]:
    """Say which bin of each of some axes a slice is in."""
    for axis, number in zip(axes, place, strict=True):
        if binning.shape[axis] > 1:
            yield f"{text(axis_name(binning, axis), 30)}: {text(bin_name(binning, axis, number), 24)}"


def summary_panel(
    llh: Likelihood, regions: str | Iterable[str] | None = None, labels: Mapping[str, str] | None = None
) -> Panel:
    """Give one drawn bin for each region."""
    numbers = flat_bins(llh)
    names = list(numbers) if regions is None else matching(regions, numbers, "region")
    axis = region_axis(names, labels)
    return Panel.of("", "", axis, [numbers[name].ravel() for name in names], kept_bins(llh))


def region_axis(names: Sequence[str], labels: Mapping[str, str] | None = None) -> BinAxis:
    """Name regions along an axis, whose label takes what all their names share."""
    labels = labels or {}
    short, pattern = (list(names), "") if labels.keys() & names else without_common_ends(names)
    shown = texts(short, longest=40)
    ticks = [labels.get(name, shown[rest]) for name, rest in zip(names, short, strict=True)]
    return BinAxis.named(ticks, f"Region: {text(pattern)}" if pattern else "Region")


def _views(binning: Binning, view: str | None, along: int | str | None) -> list[tuple[int, list[int]]]:
    """Give the axis of each group of panels, with the axes to slice. Those that remain are summed."""
    shape, axes = binning.shape, list(range(binning.ndim))
    if binning.ndim == 1:
        return [(0, [])]
    longest = max(axes, key=lambda axis: (not binning.is_categorical(axis), shape[axis]))
    first = longest if along is None else _axis_number(binning, along)
    others = [axis for axis in axes if axis != first]
    if view == "slices" or (view is None and binning.size <= _MOST_SLICES * shape[first]):
        return [(first, others)]
    # A short axis usually tells classes of events apart, which a sum would blur.
    short = [axis for axis in others if view is None and (shape[axis] <= 3 or binning.is_categorical(axis))]
    shown = [first] if along is not None else [axis for axis in axes if axis not in short and shape[axis] > 1]
    if short and len(shown) * math.prod(shape[axis] for axis in short) > _MOST_SLICES:
        return _views(binning, "projections", along)
    return [(axis, short) for axis in shown or [first]]


def _axis_number(binning: Binning, along: int | str) -> int:
    for axis, (label, unit) in enumerate(zip(binning.labels, binning.units, strict=True)):
        if along in (axis, label, label.removesuffix(f" [{unit}]")):
            return axis
    raise unknown_name("axis", along, filter(None, binning.labels), f"a binning of {binning.ndim} axes")
