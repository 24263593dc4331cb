"""Profile scans as curves, or in two parameters as contours; and regions from toys."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, warn
from ...inference.minimise.profile import sigmas
from ...inference.scan import Scan
from ...inference.toys.confidence_region import ConfidenceRegion, asymptotic_root
from ...inference.toys.neyman import checked_levels
from .canvas import BLUE, GREY, RED, framed, legend, method_styles, prepared, require_kind
from .names import text
from .predicted import data_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HIGHEST_SHOWN = 11.0
_BREAK = np.full((1, 2), math.nan)  # between the pieces of a line
_CONTOURS = (0.6827, 0.95)


def scan(result: Scan, *, cl: float | Sequence[float] | None = None, figure: Figure | None = None) -> Figure:
    """Draw −2 Δlog L for each method, or in two parameters its contours.

    Parameters
    ----------
    result
        From `mc.scan`.
    cl
        The confidence levels to mark. The default is 1σ, 2σ and 3σ, or in two parameters 68% and 95%.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        A method with failed fits is marked in its legend.
    """
    grid = require_kind(result, Scan, "mc.scan").grid
    if min(len(values) for values in grid.values()) < 2:
        raise InputError("a scan needs at least two values of each parameter to be drawn")
    levels = None if cl is None else sorted(set(checked_levels(cl)))
    figure = prepared(figure, 8.0, 4.6)
    axes = framed(figure.add_subplot())
    entries = (
        _curves(axes, result, levels) if len(grid) == 1 else _contours(axes, result, levels or _CONTOURS)
    )
    if (asimov := next(iter(result.fits.values())).likelihood.asimov_values) is not None:
        axes.set_title(data_label(asimov), loc="left", fontsize="medium")
    legend(figure, entries, loc="outside right upper")
    return figure


def _label(result: Scan, method: str) -> str:
    failed = np.isnan(result.delta[method]).any() or not result.fits[method].valid
    return text(method) + " (failed fits)" * bool(failed)


def _curves(axes: Axes, result: Scan, levels: Sequence[float] | None) -> list[tuple[str, Any]]:
    ((name, values),) = result.grid.items()
    widths = np.linspace(2.6, 1.3, len(result.delta))  # so that a curve still shows under one that agrees
    entries = [
        (_label(result, method), axes.plot(values, result.delta[method], lw=widths[i], **style)[0])
        for i, (method, style) in enumerate(method_styles(result.delta).items())
    ]
    finite = np.concatenate([delta[np.isfinite(delta)] for delta in result.delta.values()])
    # A range that misses the minimum is shown whole.
    near = finite.size and finite.min() < _HIGHEST_SHOWN / 2
    marks = (
        {_percent(cl): sigmas(cl) ** 2 for cl in levels} if levels else {f"{n}σ": n * n for n in (1, 2, 3)}
    )
    highest = max(_HIGHEST_SHOWN, 1.2 * max(marks.values()))
    top = min(finite.max(), highest) if near else finite.max(initial=1.0)
    for label, height in marks.items():
        if near and height < top:
            axes.axhline(height, color="0.8", linewidth=0.8, zorder=0)
            axes.text(1.01, height, label, color="0.4", va="center", transform=axes.get_yaxis_transform())
        elif levels:
            warn(f"the scan does not cross the level of {label}, so that is not drawn")
    axes.set(xlabel=text(name), ylabel="−2 Δlog L", xlim=(values[0], values[-1]), ylim=(0, top or 1.0))
    return entries


def _contours(axes: Axes, result: Scan, levels: Sequence[float]) -> list[tuple[str, Any]]:
    from matplotlib.lines import Line2D

    (across, x), (up, y) = result.grid.items()
    entries, widths = [], dict(zip(levels, np.linspace(2.0, 0.9, len(levels)).tolist(), strict=True))
    for method, style in method_styles(result.delta).items():
        # The root is nearly a cone, so contours interpolated in it are better than in the parabola.
        height = np.sqrt(np.minimum(result.delta[method], 1e4)).T
        for cl, width in widths.items():
            level = asymptotic_root(cl)
            if (height < level).any() and (height > level).any():
                axes.contour(
                    x,
                    y,
                    height,
                    [level],
                    colors=style["color"],
                    linestyles=style["linestyle"],
                    linewidths=width,
                )
        best = result.fits[method].values
        axes.plot(best[across], best[up], "+", color=style["color"], markersize=9)
        entries.append((_label(result, method), Line2D([], [], **style)))
    axes.set(xlabel=text(across), ylabel=text(up), xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    axes.locator_params(axis="x", nbins=6)  # a precise parameter has long labels
    return [*entries, *((_percent(cl), Line2D([], [], color="black", lw=x)) for cl, x in widths.items())]


def _percent(cl: float) -> str:
    return "68%" if round(cl, 3) == 0.683 else f"{100 * cl:.6g}%"


def region(regions: ConfidenceRegion | Sequence[ConfidenceRegion], *, figure: Figure | None = None) -> Figure:
    """Draw regions from toys, each beside its asymptotic contour.

    Parameters
    ----------
    regions
        From `PlaneCalibration.region`: one, or several levels in the same parameters.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        Dots mark where toys were run.
    """
    given = regions if isinstance(regions, list | tuple) and regions else [regions]
    shown = sorted(
        (require_kind(x, ConfidenceRegion, "calibration.region") for x in given), key=lambda x: x.cl
    )
    if len({tuple(each.grid) for each in shown}) > 1:
        raise InputError("regions in one plot must have the same parameters")
    figure = prepared(figure, 8.0, 4.6)
    axes, entries = framed(figure.add_subplot()), []
    for each, colour in zip(shown, itertools.cycle((BLUE, RED, GREY))):
        excess = np.sqrt(each.delta) - np.sqrt(each.critical)
        if each.inside.any():
            axes.contourf(*each.grid.values(), excess.T, [excess.min() - 1, 0], colors=colour, alpha=0.15)
        for source, lines, style in (
            ("from toys", each.contours, {"linewidth": 2.0}),
            ("asymptotic", each.asymptotic_contours, {"linewidth": 1.1, "linestyle": "--"}),
        ):
            joined = np.concatenate([part for line in lines for part in (line, _BREAK)] or [_BREAK])
            entries.append((f"{_percent(each.cl)}, {source}", axes.plot(*joined.T, color=colour, **style)[0]))
    tested = np.reshape([x.values for each in shown for x in each.points], (-1, 2))
    marks: dict[str, Any] = {"linestyle": "none", "clip_on": False}
    entries.append(("best fit", axes.plot(*shown[0].values.values(), "k+", markersize=9, **marks)[0]))
    entries.append(("toys were run", axes.plot(*tested.T, ".", color="0.55", markersize=4, **marks)[0]))
    (across, x), (up, y) = shown[-1].grid.items()
    axes.set(xlabel=text(across), ylabel=text(up), xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    axes.locator_params(axis="x", nbins=6)  # a precise parameter has long labels
    if shown[0].asimov is not None:
        axes.set_title(data_label(shown[0].asimov), loc="left", fontsize="medium")
    legend(figure, entries, loc="outside right upper")
    return figure
