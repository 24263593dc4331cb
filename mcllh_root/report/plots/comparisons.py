"""The plots of a diagnosis: how the methods differ, and which bins and samples make them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ...inference.comparison import LARGEST_SHIFT
from ...inference.diagnosis import Diagnosis
from ...inference.verdict import headline
from .canvas import bin_axis, grid_of, legend, method_styles, prepared, region_title, require_kind, text
from .fits import STACK_HEIGHT, draw_stacks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SAMPLES = 7
_NAMED, _OTHER = "#bd1f01", "#94a4a2"


def overview(diagnosis: Diagnosis, *, figure: Figure | None = None) -> Figure:
    """Draw the fit, each method's interval and each sample's effect, under the verdict.

    Parameters
    ----------
    diagnosis
        From `mc.diagnose`.
    figure
        An empty figure to draw on.
    """
    result = require_kind(diagnosis, Diagnosis, "mc.diagnose").fits[diagnosis.method].result
    regions = len(result.likelihood.regions)
    panels = 1 + bool(diagnosis.parameter)
    if regions == 1:
        figure = prepared(figure, 12.0, STACK_HEIGHT)
        stacks, rest = figure.subfigures(1, 2, width_ratios=[3, 2], squeeze=False).flat
        axes = rest.subplots(panels, 1, squeeze=False)
    else:
        rows, columns = grid_of(regions)
        figure = prepared(figure, 4.3 * columns + 2.7, STACK_HEIGHT * rows + 2.8)
        stacks, rest = figure.subfigures(2, 1, height_ratios=[STACK_HEIGHT * rows, 2.8], squeeze=False).flat
        axes = rest.subplots(1, panels, squeeze=False)
    draw_stacks(stacks, result)
    if diagnosis.parameter:
        _intervals(axes.flat[0], diagnosis)
    _samples(axes.flat[-1], diagnosis)
    figure.suptitle(text(headline(diagnosis), longest=120), fontweight="bold")
    return figure


def _intervals(axes: Axes, diagnosis: Diagnosis) -> None:
    fits = diagnosis.fits
    ends = [x for fit in fits.values() for x in (*fit.interval, fit.value) if math.isfinite(x)]
    margin = 0.08 * (max(ends) - min(ends)) or 1.0
    left, right = min(ends) - margin, max(ends) + margin
    axes.axvspan(*np.clip(fits["poisson"].interval, left, right), color="0.92", linewidth=0)
    for row, (method, style) in enumerate(method_styles(fits).items()):
        fit = fits[method]
        axes.plot(
            np.clip(fit.interval, left, right),
            [row, row],
            color=style["color"],
            linewidth=2.5,
            solid_capstyle="butt",
        )
        axes.plot(fit.value, row, "o", color=style["color"])
        if not math.isnan(fit.significance):
            shown = f"{fit.significance:.1f}σ"
            axes.text(1.02, row, shown, va="center", fontsize="small", transform=axes.get_yaxis_transform())
    axes.set_yticks(
        range(len(fits)), [text(method) + " (failed)" * bool(fit.failure) for method, fit in fits.items()]
    )
    label = f"{text(diagnosis.parameter)}: 68% interval"
    label += ", and significance" * (not math.isnan(fits["poisson"].significance))
    axes.set(xlim=(left, right), ylim=(len(fits) - 0.5, -0.5), xlabel=label)


def _samples(axes: Axes, diagnosis: Diagnosis) -> None:
    shown, kind = diagnosis.samples[:_MOST_SAMPLES], diagnosis.ranked_by
    sizes = [getattr(sample, kind) for sample in shown]
    colours = [_NAMED if sample.name in diagnosis.needs_more else _OTHER for sample in shown]
    axes.bar_label(
        axes.barh(range(len(shown)), sizes, color=colours), fmt="%.2f", padding=3, fontsize="small"
    )
    axes.set_yticks(range(len(shown)), [text(sample.name) for sample in shown])
    target = "log L" if kind == "on_logl" else f"{text(diagnosis.parameter)} [σ]"
    axes.set(xlim=(0, 1.18 * max(*sizes, LARGEST_SHIFT)), ylim=(len(shown) - 0.4, -0.6))
    axes.set_xlabel(f"effect of its simulation error on {target}")


def differences(diagnosis: Diagnosis, *, figure: Figure | None = None) -> Figure:
    """Draw each bin's log L less Poisson's under the probabilistic methods, and its effect on the parameter.

    Both are at Poisson's best fit.

    Parameters
    ----------
    diagnosis
        From `mc.diagnose`.
    figure
        An empty figure to draw on.
    """
    regions = require_kind(diagnosis, Diagnosis, "mc.diagnose").fits["poisson"].result.likelihood.regions
    rows, columns = grid_of(len(regions))
    panels = 1 + bool(diagnosis.parameter)
    figure = prepared(figure, 4.3 * columns + 2.7, (0.6 + 2.1 * panels) * rows)
    cells = figure.add_gridspec(panels * rows, columns)
    styles, entries, first = method_styles(diagnosis.differences), {}, 0
    for i, (name, region) in enumerate(regions.items()):
        row, column = divmod(i, columns)
        own = slice(first, first := first + region.data.size)
        bottom = top = figure.add_subplot(cells[panels * row, column])
        if diagnosis.parameter:
            bottom = figure.add_subplot(cells[panels * row + 1, column], sharex=top)
            top.tick_params(labelbottom=False)
        edges = bin_axis(bottom, region)
        top.axhline(0, color="0.7", linewidth=0.8)
        for method, difference in diagnosis.differences.items():
            entries[text(method)] = top.stairs(
                difference[own], edges, baseline=None, linewidth=1.4, **styles[method]
            )
        top.set_ylabel("log L less Poisson's")
        if diagnosis.parameter:
            entries["largest of any method"] = bottom.stairs(
                diagnosis.on_parameter[own], edges, fill=True, color=_OTHER
            )
            bottom.set_ylabel(f"effect on {text(diagnosis.parameter)} [σ]")
            bottom.set_ylim(0, 1.05 * max(diagnosis.on_parameter.max(), 0.01))
        region_title(top, name, len(regions))
    if entries:
        legend(figure, entries.items(), loc="outside right upper")
    return figure
