"""The plots of a diagnosis: how the methods differ, and which bins and samples make them."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ...inference.diagnosis import Diagnosis
from ...inference.diagnosis.comparison import LARGEST_SHIFT
from ..verdict import headline
from .bin_maps import BinFigure
from .canvas import GREY, RED, legend, method_styles, prepared, require_kind
from .names import text, texts
from .panels import region_panels, summary_panel
from .predicted import Predicted
from .stack_painter import StackPainter, stack_size
from .stacks import PANELS_ON_A_PAGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SAMPLES = 7


def overview(diagnosis: Diagnosis, *, figure: Figure | None = None) -> Figure:
    """Draw the fit, each method's interval and each sample's effect, under the verdict.

    Parameters
    ----------
    diagnosis
        From `mc.diagnose`.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        Many regions are shown in summary.
    """
    result = require_kind(diagnosis, Diagnosis, "mc.diagnose").fits[diagnosis.method].result
    shown, rest_count = region_panels(result.likelihood), 1 + bool(diagnosis.parameter)
    if len(shown) > PANELS_ON_A_PAGE and len(result.likelihood.core.regions) > 1:
        shown = [summary_panel(result.likelihood)]
    width, height = stack_size(shown)
    if beside := len(shown) == 1 and width < 8:
        figure = prepared(figure, width + 4.4, height + 1.0)
        stacks, rest = figure.subfigures(1, 2, width_ratios=[width, 4.4], wspace=0.04, squeeze=False).flat
        heights = [3, 0.5 + 0.4 * min(len(diagnosis.samples), _MOST_SAMPLES)][-rest_count:]
        axes = rest.subplots(rest_count, 1, squeeze=False, height_ratios=heights)
    else:
        figure = prepared(figure, max(width, 12.0), height + 4.0)
        stacks, rest = figure.subfigures(2, 1, height_ratios=[height, 3.7], squeeze=False).flat
        axes = rest.subplots(1, rest_count, squeeze=False, gridspec_kw={"wspace": 0.08})
    StackPainter(Predicted(result)).draw(stacks, shown, legend_above=beside)
    if diagnosis.parameter:
        _intervals(axes.flat[0], diagnosis)
    _samples(axes.flat[-1], diagnosis)
    lines = (x for line in (headline(diagnosis), diagnosis.quote) for x in textwrap.wrap(line, 120))
    figure.suptitle("\n".join(text(line, longest=120) for line in lines), fontweight="bold", linespacing=1.5)
    return figure


def _intervals(axes: Axes, diagnosis: Diagnosis) -> None:
    fits = {diagnosis.recommended.method: diagnosis.recommended} | diagnosis.fits
    if marks := ["denoised"] * diagnosis.denoised + ["widened"] * bool(diagnosis.look_alike):
        fits = {f"{diagnosis.quoted.method} ({', '.join(marks)})": diagnosis.quoted} | fits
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
    names = (text(method, longest=60) + " (failed)" * bool(fit.failure) for method, fit in fits.items())
    _name_rows(axes, names, 0.2)
    label = f"{text(diagnosis.parameter)}: 68% interval"
    label += ", and significance" * (not math.isnan(fits["poisson"].significance))
    axes.set(xlim=(left, right), ylim=(len(fits) - 0.6, -0.7), xlabel=label)


def _name_rows(axes: Axes, names: Iterable[str], lift: float) -> None:
    """Write each row's name above it. Beside the axes, long names would leave a wide margin empty."""
    axes.set_yticks([])
    for row, name in enumerate(names):
        axes.text(0.015, row - lift, name, fontsize="small", transform=axes.get_yaxis_transform())


def _samples(axes: Axes, diagnosis: Diagnosis) -> None:
    shown, kind = diagnosis.samples[:_MOST_SAMPLES], diagnosis.ranked_by
    sizes = [getattr(sample, kind) for sample in shown]
    colours = [RED if sample.name in diagnosis.needs_more else GREY for sample in shown]
    bars = axes.barh(range(len(shown)), sizes, height=0.36, color=colours)
    axes.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    _name_rows(axes, texts(sample.name for sample in shown).values(), 0.32)
    target = "log L" if kind == "on_logl" else f"{text(diagnosis.parameter, 16)} [σ]"
    axes.set(xlim=(0, 1.18 * max(*sizes, LARGEST_SHIFT)), ylim=(len(shown) - 0.6, -0.85))
    axes.set_xlabel(f"Effect of its simulation error on {target}")


def differences(diagnosis: Diagnosis, *, figure: Figure | None = None) -> Figure:
    """Draw each bin's log L less Poisson's under the probabilistic methods, and its effect on the parameter.

    Both are at Poisson's best fit.

    Parameters
    ----------
    diagnosis
        From `mc.diagnose`.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        Regions of several variables are maps in it, and many regions share one row.
    """
    llh = require_kind(diagnosis, Diagnosis, "mc.diagnose").fits["poisson"].result.likelihood
    every = np.array(list(diagnosis.differences.values())).reshape(-1, len(diagnosis.on_parameter))
    every = np.vstack([np.nan_to_num(every, posinf=0.0, neginf=0.0), np.zeros(every.shape[1])])
    # A map has room for one number in a bin, which is that of the method that differs most.
    values, labels = [every[np.abs(every).argmax(axis=0), range(every.shape[1])]], ["log L less Poisson's"]
    margin = 0.06 * np.ptp(every) or 0.01
    ranges = [(every.min() - margin, every.max() + margin)]
    if diagnosis.parameter:
        values.append(diagnosis.on_parameter)
        labels.append(f"Effect on {text(diagnosis.parameter, 12)} [σ]")
        ranges.append((0.0, 1.05 * max(diagnosis.on_parameter.max(), 0.01)))
    bins = BinFigure(llh, len(values))
    figure = prepared(figure, bins.width, bins.height)
    styles, entries = method_styles(diagnosis.differences), {}
    for (top, *below), panel in bins.draw(figure, values, labels, ranges):
        edges = panel.axis.edges
        top.axhline(0, color="0.7", linewidth=0.8)
        for method, difference in diagnosis.differences.items():
            look = {"baseline": None, "linewidth": 1.4, **styles[method]}
            entries[text(method)] = top.stairs(panel.sum(difference), edges, **look)
        for axes in below:
            effects = panel.sum(diagnosis.on_parameter)
            entries["Largest of any method"] = axes.stairs(effects, edges, fill=True, color=GREY)
    if entries:
        legend(figure, entries.items(), loc="outside right upper")
    return figure
