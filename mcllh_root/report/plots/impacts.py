"""The ranking of the nuisance parameters, and the parts of an error."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...inference.fit.breakdown import Breakdown
from ...inference.fit.impacts import Impact, Impacts
from ..rounding import rounded
from .canvas import (
    BLUE,
    GREY,
    PALE_BLUE,
    POINTS,
    RED,
    checked_count,
    framed,
    legend,
    prepared,
    require_kind,
    sigma_bands,
)
from .names import LETTER, LONGEST_PARAMETER, text, texts
from .predicted import data_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROW = 0.27  # inches
_SIDES = (("−1σ", "#ffa90e"), ("+1σ", BLUE))


def ranking(impacts: Impacts, *, top: int = 20, figure: Figure | None = None) -> Figure:
    """Draw the parameters with the largest impacts, beside their pulls.

    A parameter without a constraint has its value written in place of a pull.

    Parameters
    ----------
    impacts
        From ``result.impacts()``.
    top
        The most parameters to draw.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        Its axes are the pulls and the impacts.
    """
    every = require_kind(impacts, Impacts, "result.impacts").ranking
    rows, name = every[: checked_count(top, "top")], text(impacts.parameter)
    labels = list(texts((row.name for row in rows), LONGEST_PARAMETER).values())
    figure = prepared(figure, 7.0 + LETTER * max(map(len, labels), default=0), 1.7 + _ROW * max(len(rows), 2))
    left, right = figure.subplots(1, 2, sharey=True, squeeze=False).flat
    entries = [*_pulls(left, rows), *_shifts(right, rows)]
    left.set_yticks(range(len(rows)), labels, fontsize="small")
    left.set_ylim(max(len(rows), 1) - 0.5, -0.5)
    for axes in (left, right):
        framed(axes, minor="x").tick_params(axis="y", length=0)
        axes.hlines(np.arange(1, len(rows)) - 0.5, 0, 1, "0.8", transform=axes.get_yaxis_transform(), lw=0.4)
    right.set_xlabel(f"Impact on {name}" + ", from the covariance" * impacts.quick, loc="right")
    reach = impacts.value - impacts.interval[0], impacts.interval[1] - impacts.value
    right.set_title(f"{name} = {_measurement(impacts.value, *reach)}", loc="right")
    notes = [data_label(impacts.asimov)] * (impacts.asimov is not None)
    notes += [f"The largest {len(rows)} of {len(every)}"] * (len(rows) < len(every))
    left.set_title("\n".join(notes) if rows else "No other parameter is free", loc="left", fontsize="medium")
    legend(figure, entries, loc="outside lower right", ncols=len(entries))
    return figure


def _pulls(axes: Axes, rows: tuple[Impact, ...]) -> list[tuple[str, Any]]:
    pulled = {i: (row.pull, *row.constraint) for i, row in enumerate(rows) if row.constraint}
    pulls, below, above = np.array(list(pulled.values()), dtype=float).reshape(-1, 3).T
    ends = np.abs([*pulls, *(pulls - below), *(pulls + above)])
    reach = 1.08 * ends[np.isfinite(ends)].max(initial=2.3)
    sigma_bands(axes.axvspan)
    axes.axvline(0, color="0.5", linewidth=0.8)
    points = axes.errorbar(pulls, list(pulled), xerr=np.minimum([below, above], 2 * reach), **POINTS)
    for i, row in enumerate(rows):
        if not row.constraint:
            shown = _measurement(row.value, row.value - row.interval[0], row.interval[1] - row.value)
            box = {"facecolor": "white", "linewidth": 0, "pad": 1}
            axes.text(0, i, shown, ha="center", va="center", fontsize="small", bbox=box)
    axes.set_xlim(-reach, reach)
    axes.set_xlabel(r"$(\hat\theta - \theta_0)\,/\,\Delta\theta$", loc="right")
    return [("Pull", points)] * bool(pulled)


def _shifts(axes: Axes, rows: tuple[Impact, ...]) -> list[tuple[str, Any]]:
    from matplotlib.patches import Patch

    after = np.array([row.shifts for row in rows]).reshape(-1, 2)
    before = np.array([row.prefit_shifts or (math.nan, math.nan) for row in rows]).reshape(-1, 2)
    # Two shifts the same way would hide each other, so they share the row.
    one_sided = (after.prod(axis=1) > 0) | (before.prod(axis=1) > 0)
    heights, entries = np.where(one_sided, 0.35, 0.7), []
    for side, (label, colour) in enumerate(_SIDES):
        places = np.arange(len(rows)) + one_sided * (0.175 - 0.35 * side)
        axes.barh(places, np.nan_to_num(after[:, side]), heights, color=colour)
        entries.append((f"Post-fit {label}", Patch(color=colour)))
        if (known := np.isfinite(before[:, side])).any():
            axes.barh(places[known], before[known, side], heights[known], fill=False, edgecolor=colour)
            entries.append((f"Pre-fit {label}", Patch(fill=False, edgecolor=colour)))
    reach = 1.1 * np.nanmax(np.abs([after, before]), initial=0.0) or 1.0
    for i, row in enumerate(rows):
        if row.failure:
            axes.text(0.97 * reach, i, "a fit failed", color=RED, ha="right", va="center", fontsize="small")
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.set_xlim(-reach, reach)
    axes.locator_params("x", nbins=5)
    return entries


def breakdown(parts: Breakdown, *, top: int = 15, figure: Figure | None = None) -> Figure:
    """Draw a parameter's error and its parts, down and up.

    Parameters
    ----------
    parts
        From ``result.breakdown()``.
    top
        The most groups of systematics to draw, which come by their size.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        With one bar for each part.
    """
    groups = require_kind(parts, Breakdown, "result.breakdown").groups
    largest = sorted(groups, key=lambda name: -np.nansum(groups[name]))[: checked_count(top, "top")]
    rows = [
        ("Total", parts.total, "0.25"),
        ("Data statistics", parts.data, GREY),
        ("Simulation statistics", parts.simulation, RED),
        ("Systematics", parts.systematics, BLUE),
        *((label, groups[name], PALE_BLUE) for name, label in texts(largest).items()),
    ]
    figure = prepared(figure, 7.5, 1.1 + 0.34 * len(rows))
    axes, name = framed(figure.add_subplot(), minor="x"), text(parts.parameter)
    sizes = np.array([errors for _, errors, _ in rows])
    widest = sizes[np.isfinite(sizes)].max(initial=0.0) or 1.0
    down, up = np.nan_to_num(sizes, posinf=2 * widest).T
    axes.barh(range(len(rows)), down + up, 0.65, -down, color=[colour for *_, colour in rows])
    numbers = axes.secondary_yaxis("right")
    pairs = (zip("−+", rounded(widest / 3, *errors), strict=True) for errors in sizes)
    numbers.set_ticks(
        range(len(rows)), ["   ".join(sign + (str(x) or "?") for sign, x in pair) for pair in pairs]
    )
    numbers.tick_params(length=0, labelsize="small", pad=8)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(rows)), [label for label, *_ in rows])
    for label in axes.get_yticklabels()[4:]:
        label.set(fontsize="small", color="0.3")
    axes.tick_params(axis="y", length=0)
    axes.set(xlim=(-1.1 * widest, 1.1 * widest), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel(f"Uncertainty on {name}", loc="right")
    axes.set_title(f"{name} = {_measurement(parts.value, *parts.total)}", loc="right")
    notes = [data_label(parts.asimov)] * (parts.asimov is not None)
    notes += [f"The largest {len(largest)} of {len(groups)} groups"] * (len(largest) < len(groups))
    axes.set_title("\n".join(notes), loc="left", fontsize="medium")
    return figure


def _measurement(value: float, down: float, up: float) -> str:
    """Write a value with its errors, to two digits of the smaller one that is not 0."""
    error = min((x for x in (down, up) if 0 < x < math.inf), default=0.0)
    centre, below, above = (
        str(x).replace("inf", "∞").replace("-", "−") or "?" for x in rounded(10 * error, value, down, up)
    )
    return f"{centre} ± {above}" if below == above else f"{centre}$^{{+{above}}}_{{-{below}}}$"
