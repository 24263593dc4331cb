"""Profile scans as curves, or in two parameters as contours."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...inference.scan import Scan
from .canvas import framed, legend, method_styles, prepared, require_kind
from .names import text
from .predicted import data_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_HIGHEST_SHOWN = 11.0
_CONTOURS = {0.6827: 2.0, 0.95: 0.9}  # the confidence level, and the width of its line


def scan(result: Scan, *, figure: Figure | None = None) -> Figure:
    """Draw −2 Δlog L for each method, or in two parameters its 68% and 95% contours.

    Parameters
    ----------
    result
        From `mc.scan`.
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
    figure = prepared(figure, 8.0, 4.6)
    axes = framed(figure.add_subplot())
    entries = _curves(axes, result) if len(grid) == 1 else _contours(axes, result)
    if (asimov := next(iter(result.fits.values())).likelihood.asimov_values) is not None:
        axes.set_title(data_label(asimov), loc="left", fontsize="medium")
    legend(figure, entries, loc="outside right upper")
    return figure


def _label(result: Scan, method: str) -> str:
    failed = np.isnan(result.delta[method]).any() or not result.fits[method].valid
    return text(method) + " (failed fits)" * bool(failed)


def _curves(axes: Axes, result: Scan) -> list[tuple[str, Any]]:
    ((name, values),) = result.grid.items()
    widths = np.linspace(2.6, 1.3, len(result.delta))  # so that a curve still shows under one that agrees
    entries = [
        (_label(result, method), axes.plot(values, result.delta[method], lw=widths[i], **style)[0])
        for i, (method, style) in enumerate(method_styles(result.delta).items())
    ]
    finite = np.concatenate([delta[np.isfinite(delta)] for delta in result.delta.values()])
    # A range that misses the minimum is shown whole.
    near = finite.size and finite.min() < _HIGHEST_SHOWN / 2
    top = min(finite.max(), _HIGHEST_SHOWN) if near else finite.max(initial=1.0)
    for sigmas in (n for n in (1, 2, 3) if near and n * n < top):
        axes.axhline(sigmas**2, color="0.8", linewidth=0.8, zorder=0)
        axes.text(
            1.01, sigmas**2, f"{sigmas}σ", color="0.4", va="center", transform=axes.get_yaxis_transform()
        )
    axes.set(xlabel=text(name), ylabel="−2 Δlog L", xlim=(values[0], values[-1]), ylim=(0, top or 1.0))
    return entries


def _contours(axes: Axes, result: Scan) -> list[tuple[str, Any]]:
    from matplotlib.lines import Line2D

    (across, x), (up, y) = result.grid.items()
    entries = []
    for method, style in method_styles(result.delta).items():
        # The root is nearly a cone, so contours interpolated in it are better than in the parabola.
        height = np.sqrt(np.minimum(result.delta[method], 1e4)).T
        for cl, width in _CONTOURS.items():
            level = math.sqrt(-2 * math.log1p(-cl))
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
    levels = [
        (f"{cl:.0%}", Line2D([], [], color="black", linewidth=width)) for cl, width in _CONTOURS.items()
    ]
    return [*entries, *levels]
