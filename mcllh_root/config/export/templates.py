"""The histograms and the entries from which Combine makes a channel's shapes again."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._version import __version__
from ...model.description.modifiers import Shape
from ..datacards.channels import NEGLIGIBLE
from .parts import Changes, WrittenRegion, WrittenSample

MARK = "written_by_mcllh_export"
_ROUNDING = 1e-11
_LEAST_RATIO = 1e-3
_LEAST_ENTRY = 1 / 1024


class Histogram(NamedTuple):
    """Contents, with their Σw² if that is known."""

    values: Floats
    sumw2: Floats | None

    def scaled(self, factor: float) -> Histogram:
        """Multiply all weights."""
        return Histogram(factor * self.values, None if self.sumw2 is None else factor**2 * self.sumw2)


class WrittenShape(NamedTuple):
    """The entry of a shape in one column, and its histograms."""

    entry: float
    down: Histogram
    up: Histogram


def is_raw(channel: WrittenRegion) -> bool:
    """Tell whether only hist-mode 2, which morphs contents as they are, gives a channel's shapes.

    It leaves no place for a rate of the same parameter in the same column.
    """
    moves = [
        x.morphing.normalise
        for x in channel.samples
        if x.morphing and not x.morphing.log and any(_moves_sum(x, shape) for shape in x.shapes)
    ]
    has_both = any(shape.parameter in x.rates for x in channel.samples for shape in x.shapes)
    return bool(moves) and not any(moves) and not has_both


def variations(sample: WrittenSample, raw: bool, changes: Changes) -> dict[str, WrittenShape]:
    """Undo what reading does to a column's shapes. They take in the rates of their parameters."""
    if sample.morphing is None or not sample.shapes:
        return {}
    nominal, is_log, forms = sample.yields, sample.morphing.log, changes.forms
    merged: dict[str, Shape] = {}
    for shape in sample.shapes:
        if first := merged.get(shape.parameter):
            pairs = zip(first.yields, shape.yields, strict=True)
            both = [a * _ratio(b, nominal) if is_log else a + b - nominal for a, b in pairs]
            shape = first._replace(yields=both, noise=first.noise._replace(sumw2=None))
        merged[shape.parameter] = shape
    forms["interpolation: shapes are rounded off between ±1"] += (x for x in merged if merged[x].blend > 1)
    blends = np.minimum([shape.blend for shape in merged.values()], 1.0)
    yields = np.array([shape.yields for shape in merged.values()])
    rates = np.array([sample.rates.get(name, np.ones(2)) for name in merged])
    if not (raw or is_log):
        ratios = yields.sum(axis=2) / nominal.sum()
        moving = [name for name, shape in merged.items() if _moves_sum(sample, shape)]
        forms["interpolation: what a shape does to its sample's sum becomes a log-normal rate"] += moving
        vanishing = [name for name, x in zip(merged, ratios, strict=True) if x.min() < _LEAST_RATIO]
        forms[f"a variation must keep {_LEAST_RATIO:g} of its sample"] += vanishing
        yields = np.where(ratios[..., None] < _LEAST_RATIO, _LEAST_RATIO * nominal, yields)
        ratios = np.maximum(ratios, _LEAST_RATIO)
        yields = yields / ratios[..., None]
        rates = rates if sample.morphing.normalise else rates * ratios

    # The least entry scales all of a column's entries. A lower one lifts a small rate above Combine's cut.
    least, is_given = 1.0, np.array([name in sample.blended for name in merged])
    while True:
        entries = least / blends
        ratios = rates ** (1 / entries[:, None])
        is_lost = (np.abs(ratios - 1).max(axis=1) < NEGLIGIBLE) & (np.abs(rates - 1).max(axis=1) > _ROUNDING)
        if not (is_lost & is_given).any() or blends.max() < 1 or least <= _LEAST_ENTRY:
            break
        least /= 2
    forms[f"Combine leaves out a shape's effect on the rate if it is below {NEGLIGIBLE:g}"] += (
        name for name, lost in zip(merged, is_lost, strict=True) if lost
    )

    found = {}
    for (name, shape), sides, ratio, entry in zip(
        merged.items(), yields, ratios, entries.tolist(), strict=True
    ):
        histograms = []
        for i, side in enumerate(sides):
            values = (
                nominal * _ratio(side, nominal) ** (1 / entry)
                if is_log
                else nominal + (side - nominal) / entry
            )
            scale = 1.0 if raw else ratio[i] * nominal.sum() / values.sum()
            # Reading scales Σw² as it scales the yields.
            back = (
                1.0 if raw or is_log else side.sum() / max(shape.yields[i].sum(), _LEAST_RATIO * side.sum())
            )
            sumw2 = None if shape.noise.sumw2 is None else shape.noise.sumw2[i] * (back / entry) ** 2
            histograms.append(Histogram(values, sumw2).scaled(scale))
        found[name] = WrittenShape(entry, *histograms)
    return found


def edges_of(channel: WrittenRegion) -> Floats:
    """Give the edges of a region's one axis if it is whole and finite, or else number the bins."""
    binning = channel.region.description.binning
    if binning and binning.shape == channel.bins.shape and np.isfinite(binning.edges[0]).all():
        return binning.edges[0]
    return np.arange(len(channel.bins) + 1.0)


def write_histograms(path: Path, folders: Mapping[str, tuple[Floats, Mapping[str, Histogram]]]) -> None:
    """Write a folder of TH1D for each channel, on its edges."""
    import uproot
    from uproot.writing.identify import to_TAxis, to_TH1x

    def th1(edges: Floats, values: Floats, sumw2: Floats | None) -> Any:
        axis = to_TAxis("xaxis", "", len(values), edges[0], edges[-1], edges.astype(">f8"))
        centres, total = 0.5 * (edges[1:] + edges[:-1]), values.sum()
        squares = np.empty(0) if sumw2 is None else np.pad(sumw2, 1)
        sums = total, total, total if sumw2 is None else sumw2.sum(), values @ centres, values @ centres**2
        return to_TH1x(None, "", np.pad(values, 1).astype(">f8"), *sums, squares.astype(">f8"), axis)

    with uproot.recreate(path) as file:
        file[MARK] = f"mcllh-root {__version__}"
        for channel, (edges, histograms) in folders.items():
            file.mkdir(channel).update({name: th1(edges, *each) for name, each in histograms.items()})


def _moves_sum(sample: WrittenSample, shape: Shape) -> bool:
    return any(
        abs(x.sum() - sample.yields.sum()) > _ROUNDING * np.abs(sample.yields).sum() for x in shape.yields
    )


def _ratio(yields: Floats, nominal: Floats) -> Floats:
    return np.divide(yields, nominal, out=np.ones(len(nominal)), where=(yields > 0) & (nominal > 0))
