"""The data over the stacked samples, and the pulls of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...inference.fit.result import FitResult
from ...inference.variants import own_values
from ...model._arrays import Floats
from ...model.likelihood import Likelihood
from .canvas import bin_axis, grid_of, legend, prepared, region_title, require_kind, split, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

# Petroff's ten colours. The last is for the samples that are merged.
_COLOURS = (
    "#3f90da",
    "#ffa90e",
    "#bd1f01",
    "#832db6",
    "#a96b59",
    "#e76300",
    "#b9ac70",
    "#92dadd",
    "#717581",
    "#94a4a2",
)
_BAND: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "0.25",
    "hatch": "////",
    "linewidth": 0,
    "fill": True,
}
_POINTS: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3, "linewidth": 1, "zorder": 5}
_ONE_SIDE = 0.158655  # outside a central 68.27%
STACK_HEIGHT = 5.4


class _Bins(NamedTuple):
    """A region, flat. Masked bins have no data, because a mask often blinds them."""

    data: Floats
    samples: dict[str, Floats]
    total: Floats
    error: Floats
    with_priors: Floats

    @classmethod
    def of(cls, region: Likelihood, values: Mapping[str, float]) -> _Bins:
        parts = region.yields(**own_values(region, values))
        sumw, sumw2, mean = np.sum([(x.sumw, x.sumw2, x.mean) for x in parts.values()], axis=0).reshape(3, -1)
        data, mean = (np.where(region.mask.ravel(), x, math.nan) for x in (region.data.ravel(), mean))
        return cls(
            data, {name: part.sumw.ravel() for name, part in parts.items()}, sumw, np.sqrt(sumw2), mean
        )


def stack(fitted: FitResult | Likelihood, *, log: bool | None = None, figure: Figure | None = None) -> Figure:
    """Draw the data over the stacked samples, with the simulation's error band and a ratio panel.

    Parameters
    ----------
    fitted
        A fit, or a likelihood to draw at its start values. Each region gets a panel.
    log
        Whether counts are on a logarithmic axis. By default they are if they span over a factor of 100.
    figure
        An empty figure to draw on.
    """
    if not isinstance(fitted, Likelihood):
        require_kind(fitted, FitResult, "mc.fit or mc.load")
    llh = fitted if isinstance(fitted, Likelihood) else fitted.likelihood
    rows, columns = grid_of(len(llh.regions))
    figure = prepared(figure, 4.3 * columns + 2.7, STACK_HEIGHT * rows)
    draw_stacks(figure, fitted, log)
    return figure


def draw_stacks(figure: FigureBase, fitted: FitResult | Likelihood, log: bool | None = None) -> None:
    """Draw every region, and one legend."""
    if isinstance(fitted, Likelihood):
        llh, values = fitted, dict(zip(fitted.parameters, fitted.start.tolist(), strict=True))
        title = "at the start values"
    else:
        llh, values = fitted.likelihood, fitted.values
        methods = ", ".join(dict.fromkeys(region.method.name for region in llh.regions.values()))
        title = f"fit with {methods}" if fitted.valid else f"FAILED fit with {methods}"
    regions = llh.regions
    bins = {name: _Bins.of(region, values) for name, region in regions.items()}
    colours = _sample_colours(list(bins.values()))
    rows, columns = grid_of(len(regions))
    cells = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    entries: dict[tuple[int, str], Any] = {}
    for i, (name, region) in enumerate(regions.items()):
        row, column = divmod(i, columns)
        top = figure.add_subplot(cells[2 * row, column])
        ratio = figure.add_subplot(cells[2 * row + 1, column], sharex=top)
        top.tick_params(labelbottom=False)
        edges = bin_axis(ratio, region)
        entries |= _draw_counts(top, edges, bins[name], colours, log)
        _draw_ratio(ratio, edges, bins[name])
        ratio.set_xlim(edges[0], edges[-1])
        region_title(top, name, len(regions))
    ordered = [(label, entries[group, label]) for group, label in sorted(entries, key=lambda key: key[0])]
    legend(figure, ordered, loc="outside right upper", title=title, alignment="left")


def _sample_colours(regions: list[_Bins]) -> dict[str, str]:
    """Give colours to the samples that matter most in some bin. The others will be merged."""
    shares: dict[str, float] = {}
    for bins in regions:
        for name, sumw in bins.samples.items():
            shares[name] = max(shares.get(name, 0.0), float((sumw / np.sqrt(1 + bins.total)).max()))
    most = len(_COLOURS) - (len(shares) > len(_COLOURS))
    shown = sorted(shares, key=shares.__getitem__, reverse=True)[:most]
    return dict(zip((name for name in shares if name in shown), _COLOURS, strict=False))


def _data_errors(counts: Floats) -> Floats:
    """Give the distances to the ends of Garwood's 68% intervals."""
    from scipy.special import gammaincinv

    low = np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-300), _ONE_SIDE), 0.0)
    return np.array([counts - low, gammaincinv(counts + 1, 1 - _ONE_SIDE) - counts])


def _draw_counts(
    axes: Axes, edges: Floats, bins: _Bins, colours: Mapping[str, str], log: bool | None
) -> dict[tuple[int, str], Any]:
    """Give the legend's entries, by their group and label."""
    import mplhep
    from matplotlib.patches import Patch

    layers = [(text(name), colours[name], sumw) for name, sumw in bins.samples.items() if name in colours]
    if merged := [sumw for name, sumw in bins.samples.items() if name not in colours]:
        layers.append(("(other samples)", _COLOURS[-1], np.sum(merged, axis=0)))
    counts = np.concatenate([bins.total, bins.data])
    positive = counts[counts > 0]
    if log is None:
        log = bool(bins.total.max() > 100 * max(np.quantile(bins.total, 0.1), 1.0))
    # Small samples show best at the foot of a logarithmic stack, and at the top of a linear one.
    layers.sort(key=lambda layer: layer[2].sum(), reverse=not log)
    labels, fills, heights = zip(*layers, strict=True)
    mplhep.histplot(
        list(heights), edges, stack=True, histtype="fill", color=list(fills), flow="none", yerr=False, ax=axes
    )
    errors = _data_errors(bins.data)
    entries: dict[tuple[int, str], Any] = {
        (0, "data"): axes.errorbar(0.5 * (edges[1:] + edges[:-1]), bins.data, errors, **_POINTS),
        (2, "simulation's error"): axes.stairs(
            bins.total + bins.error, edges, baseline=np.maximum(bins.total - bins.error, 0), **_BAND
        ),
    }
    entries |= {(1, label): Patch(color=fill) for label, fill in zip(labels[::-1], fills[::-1], strict=True)}
    if _priors_show(bins):
        entries[3, "mean with the priors"] = axes.stairs(
            bins.with_priors, edges, baseline=None, color="black", linestyle=":"
        )
    highest = np.nanmax([*(bins.data + errors[1]), *(bins.total + bins.error), *bins.with_priors])
    if log:
        axes.set(
            yscale="log", ylim=(max(0.2 * positive.min(initial=1.0), min(0.05, 1e-2 * highest)), 2 * highest)
        )
    else:
        axes.set_ylim(0, 1.08 * highest)
    axes.set_ylabel("events in the bin")
    return entries


def _priors_show(bins: _Bins) -> bool:
    return bool((np.abs(bins.with_priors - bins.total) > 0.1 * np.sqrt(bins.total)).any())


def _draw_ratio(axes: Axes, edges: Floats, bins: _Bins) -> None:
    total = np.where(bins.total > 0, bins.total, math.nan)
    ratio, errors, band = (
        bins.data / total,
        _data_errors(bins.data) / total,
        np.nan_to_num(bins.error / total),
    )
    centres = 0.5 * (edges[1:] + edges[:-1])
    axes.stairs(1 + band, edges, baseline=1 - band, **_BAND)
    axes.axhline(1, color="0.4", linewidth=0.8)
    axes.errorbar(centres, ratio, errors, **_POINTS)
    reach = float(np.nanmax([1e-3, *(np.abs(ratio - 1) + errors[1]), *band]))
    low, high = max(1 - 1.1 * reach, -0.1), min(1 + 1.1 * reach, 3.0)
    beyond = ratio > high
    axes.plot(centres[beyond], np.full(beyond.sum(), 0.93 * high), "k^", markersize=4)
    axes.set(ylim=(low, high), ylabel="data / sim.")
    axes.ticklabel_format(axis="y", useOffset=False)


def pulls(result: FitResult, *, figure: Figure | None = None) -> Figure:
    """Draw each bin's pull, and below them those of the constrained parameters, if there are any.

    A bin's pull is the data less the simulation, over the root of the simulation's yield plus its variance.
    A parameter's is its distance from the mean of its constraint, in that constraint's σ.

    Parameters
    ----------
    result
        From `mc.fit`.
    figure
        An empty figure to draw on.
    """
    llh = require_kind(result, FitResult, "mc.fit").likelihood
    regions = llh.regions
    constrained = {name: p.constraint for name, p in llh.parameters.items() if p.constraint and not p.fixed}
    rows, columns = grid_of(len(regions))
    heights = [2.8 * rows, *([1.0 + 0.28 * len(constrained)] if constrained else [])]
    figure = prepared(figure, 4.3 * columns + 2.7, sum(heights))
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for part, (name, region) in zip(split(parts[0], len(regions)), regions.items(), strict=True):
        axes, bins = part.add_subplot(), _Bins.of(region, result.values)
        spread = np.sqrt(np.where(bins.total > 0, bins.total + bins.error**2, math.nan))
        _sigma_bands(axes.axhspan)
        axes.stairs(
            np.nan_to_num((bins.data - bins.total) / spread),
            bin_axis(axes, region),
            fill=True,
            color=_COLOURS[0],
        )
        axes.set_ylabel("(data − simulation) / σ")
        region_title(axes, name, len(regions))
    if constrained:
        axes = parts[1].add_subplot()
        _sigma_bands(axes.axvspan)
        shifts = [(result.values[name] - mean) / sigma for name, (mean, sigma) in constrained.items()]
        errors = [result.errors[name] / sigma for name, (_, sigma) in constrained.items()]
        axes.errorbar(shifts, range(len(shifts)), xerr=errors, **_POINTS)
        axes.set_yticks(range(len(shifts)), [text(name) for name in constrained])
        axes.set(ylim=(len(shifts) - 0.5, -0.5), xlabel="(best value − mean) / σ of the constraint")
    return figure


def _sigma_bands(span: Any) -> None:
    for sigmas, shade in ((2, "0.93"), (1, "0.84")):
        span(-sigmas, sigmas, color=shade, linewidth=0, zorder=0)
