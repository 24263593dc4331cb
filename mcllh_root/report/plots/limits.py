"""CLs against the signal's strength, and the limits of a list of signal points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arrays import Floats, as_floats
from ...errors import InputError, unknown_name
from ...inference.arguments import checked_level, parameter_of_interest
from ...inference.fit.cls_curve import ClsCurve, cls_curve
from ...inference.fit.limits import UpperLimit
from ...inference.fit.result import FitResult
from ...inference.limit_list import LimitList
from ...inference.toys.results import ToyLimit
from .canvas import POINTS, RED, framed, legend, plain_logarithms, prepared, require_kind
from .names import text, texts
from .predicted import data_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Entries = list[tuple[str, Any]]

_INNER, _OUTER = "#2fb457", "#ffd92f"
_EXPECTED: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.3}
_OBSERVED: dict[str, Any] = {"color": "black", "linewidth": 1.5, "markersize": 4}


def cls(
    limit: ToyLimit | FitResult,
    *,
    parameter: str | None = None,
    cl: float = 0.95,
    figure: Figure | None = None,
) -> Figure:
    """Draw CLs against the signal's strength: observed, expected, and the bands.

    Parameters
    ----------
    limit
        A limit from toys, as ``mc.calibrate(...).upper_limit()`` gives it; or a fit, for asymptotic CLs.
    parameter, cl
        For a fit, the strength (by default the parameter of interest) and the confidence level.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        Points from toys have their Monte Carlo errors.
    """
    if isinstance(limit, FitResult):
        name = parameter_of_interest(limit.likelihood, parameter)
        if name is None:
            raise InputError("there is no CLs to draw: no parameter is free")
        curve, source = cls_curve(limit, name, checked_level(cl)), "Asymptotic"
    else:
        points = require_kind(limit, ToyLimit, "mc.fit or mc.calibrate(...).upper_limit").points
        table = np.array([(0.0, *[1.0] * 6), *((x.value, x.observed, *x.band) for x in points)]).T
        curve, source = ClsCurve(limit, table[0], table[1], table[2:]), f"{limit.toys:,} toys at each point"
    found, figure = curve.limit, prepared(figure, 7.0, 4.8)
    axes, level = figure.add_subplot(yscale="log"), 1 - found.cl
    band, observed = (np.maximum(x, 1e-12) for x in (curve.band, curve.observed))
    entries = _bands(axes, curve.values, band)
    line = axes.plot(curve.values, observed, **_OBSERVED)[0]
    if isinstance(limit, ToyLimit):
        axes.errorbar(curve.values[1:], observed[1:], [x.observed.error for x in limit.points], **POINTS)
    entries[0] = f"Expected: {_shown(found.expected)}", entries[0][1]
    entries.insert(0, (f"{_seen(found)}: {_shown(found.observed)}", line))
    entries.append((f"{100 * found.cl:g}% CL", axes.axhline(level, color=RED, linewidth=1)))
    axes.set(xlim=(0, curve.values[-1]), ylim=(level / 25, 1.3))
    axes.set_xlabel(text(found.parameter), loc="right")
    axes.set_ylabel(r"$\mathrm{CL_s}$", loc="top")
    axes.set_title(source, loc="left", fontsize="medium")
    framed(axes)
    legend(figure, entries, loc="outside right upper")
    return figure


def limits(
    found: LimitList,
    *,
    against: str | None = None,
    cross_sections: Sequence[float] | None = None,
    log: bool | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw the observed and the expected limits of a list of signal points, with their bands.

    Points along one coordinate give curves. Points in a plane give the contours where the limit is 1. Any
    others get a row each.

    Parameters
    ----------
    found
        From `mc.upper_limits`.
    against
        The coordinate to draw curves along. By default the one that varies.
    cross_sections
        What a strength of 1 stands for at each point. The limits are then on that, under the theory's curve.
    log
        Whether the limits are on a logarithmic axis. By default they are if they span over a factor of 20.
    xlabel, ylabel
        What to write on the axes. It may have matplotlib's mathtext.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        A point without a finite limit is marked, and leaves a gap.
    """
    points = require_kind(found, LimitList, "mc.upper_limits").points
    known = [point.limit for point in points if point.limit]
    if not known:
        raise InputError("there are no limits to draw: every point failed")
    theory = np.ones(len(points)) if cross_sections is None else as_floats(cross_sections, "`cross_sections`")
    if theory.shape != (len(points),) or not (np.isfinite(theory) & (theory > 0)).all():
        raise InputError(f"`cross_sections` needs a positive number for each of the {len(points)} points")
    table = (
        theory
        * np.array([(x.limit.observed, *x.limit.band) if x.limit else [math.nan] * 6 for x in points]).T
    )
    table[~np.isfinite(table)] = math.nan
    if log is None:
        log = bool(np.nanmax(table, initial=0.0) > 20 * np.nanmin(table, initial=math.inf))
    subject = text(known[0].parameter) if cross_sections is None else "the cross section"
    label, coordinates = f"{100 * found.cl:g}% CL upper limit on {subject}", _coordinates(found, against)
    figure = prepared(figure, 8.0, 4.8 if coordinates else max(1.3 + 0.33 * len(points), 2.4))
    axes, seen = figure.add_subplot(), _seen(known[0])
    if len(coordinates) == 2:
        entries = _plane(axes, list(coordinates.values()), table, theory, seen, label)
        names = [text(name) for name in coordinates]
    elif coordinates:
        ((name, x),) = coordinates.items()
        entries, names = _curves(axes, x, table, theory, seen, log), [text(name), label]
    else:
        entries, names = _rows(axes, [x.name for x in points], table, theory, seen, log), [label, ""]
    axes.set_xlabel(xlabel or names[0], loc="right")
    axes.set_ylabel(ylabel or names[1], loc="top")
    source = "asymptotic" if found.toys is None else f"{found.toys:,} toys"
    axes.set_title(f"CLs, {source}", loc="left", fontsize="medium")
    legend(figure, entries, loc="outside right upper")
    return figure


def _seen(limit: UpperLimit) -> str:
    return "Observed" if limit.asimov is None else data_label(limit.asimov)


def _shown(limit: float) -> str:
    return f"{float(limit):.3g}" if math.isfinite(limit) else "no limit"


def _coordinates(found: LimitList, against: str | None) -> dict[str, Floats]:
    """Give the one or two numbers that tell all points apart, or else nothing."""
    numeric = {
        name: np.array([point.coordinates[name] for point in found], dtype=np.float64)
        for name in found[0].coordinates
        if all(isinstance(point.coordinates.get(name), Real) for point in found)
    }
    if against is not None:
        if against not in numeric:
            raise unknown_name("numerical coordinate", against, numeric)
        if len(set(numeric[against])) < len(found):
            raise InputError(f"several points have the same {against}, so no curve goes through them")
        return {against: numeric[against]}
    varying = {name: x for name, x in numeric.items() if np.ptp(x) > 0}
    if len(varying) == 2:
        plane = np.array([(x - x.mean()) / np.ptp(x) for x in varying.values()])
        if np.linalg.matrix_rank(plane, 1e-9) == 2 and np.unique(plane, axis=1).shape[1] == len(found):
            return varying
    return next(({name: x} for name, x in varying.items() if len(set(x)) == len(found)), {})


def _bands(axes: Axes, x: Floats, band: Floats) -> Entries:
    outer = axes.fill_between(x, band[0], band[4], color=_OUTER, linewidth=0)
    inner = axes.fill_between(x, band[1], band[3], color=_INNER, linewidth=0)
    return _expected(axes.plot(x, band[2], **_EXPECTED)[0], inner, outer)


def _expected(line: object, inner: object, outer: object) -> Entries:
    return [("Expected", line), ("Expected ±1σ", inner), ("Expected ±2σ", outer)]


def _theory(theory: Floats, line: object) -> Entries:
    return [("Theory" if (theory != 1).any() else "Nominal signal", line)]


def _range(table: Floats, theory: Floats, log: bool) -> tuple[float, float]:
    """Fit the limits, and the theory where it is near them."""
    finite = table[table > 0] if (table > 0).any() else theory
    near = np.append(
        finite, theory[(theory > finite.min() / 10) & (theory < finite.max() * (10 if log else 2))]
    )
    return (near.min() / 1.5, near.max() * 1.5) if log else (0.0, 1.08 * near.max())


def _curves(axes: Axes, x: Floats, table: Floats, theory: Floats, seen: str, log: bool) -> Entries:
    order = np.argsort(x)
    x, table, theory = x[order], table[:, order], theory[order]
    axes.set(xscale="log" if 0 < 30 * x[0] < x[-1] else "linear", yscale="log" if log else "linear")
    entries = _bands(axes, x, table[1:])
    drawn = np.pad(~np.isnan(table[3]), 1)
    if (alone := drawn[1:-1] & ~drawn[:-2] & ~drawn[2:]).any():  # between gaps, where a band has no width
        for first, last, colour in ((1, 5, _OUTER), (2, 4, _INNER)):
            axes.vlines(x[alone], table[first, alone], table[last, alone], colour, linewidth=10, zorder=1)
        axes.plot(x[alone], table[3, alone], "_", color="black", markersize=10)
    entries.insert(0, (seen, axes.plot(x, table[0], marker="o", clip_on=False, **_OBSERVED)[0]))
    low, high = _range(table, theory, log)
    if ((theory > low) & (theory < high)).any():
        entries += _theory(theory, axes.plot(x, theory, color=RED, linewidth=1.2)[0])
    if (missing := np.isnan(table[0])).any():
        place: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        entries.append(
            ("No limit", axes.plot(x[missing], [0.96] * missing.sum(), "x", color=RED, **place)[0])
        )
    axes.set_ylim(low, high)
    axes.set_xmargin(0)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            plain_logarithms(axis)
    framed(axes)
    return entries


def _rows(axes: Axes, names: list[str], table: Floats, theory: Floats, seen: str, log: bool) -> Entries:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    rows, (low, high), shown = np.arange(len(names)), _range(table, theory, log), texts(names)
    axes.set(xscale="log" if log else "linear", xlim=(low, high), ylim=(len(names) - 0.5, -0.5))
    for first, last, colour in ((1, 5, _OUTER), (2, 4, _INNER)):
        axes.barh(rows, np.nan_to_num(table[last], nan=high) - table[first], 0.7, table[first], color=colour)
    axes.vlines(table[3], rows - 0.35, rows + 0.35, **_EXPECTED)
    entries = [(seen, axes.plot(table[0], rows, "o", **_OBSERVED)[0])]
    entries += _expected(Line2D([], [], **_EXPECTED), Patch(color=_INNER), Patch(color=_OUTER))
    if ((theory > low) & (theory < high)).any():
        entries += _theory(theory, axes.vlines(theory, rows - 0.5, rows + 0.5, color=RED, linewidth=1.2))
    for row in rows[np.isnan(table[0])]:
        axes.text(
            0.98, row, "no limit", color=RED, ha="right", va="center", transform=axes.get_yaxis_transform()
        )
    axes.set_yticks(rows, [shown[name] for name in names])
    if log:
        plain_logarithms(axes.xaxis)
    framed(axes, minor="x").tick_params(axis="y", length=0)
    return entries


def _plane(axes: Axes, plane: list[Floats], table: Floats, theory: Floats, seen: str, label: str) -> Entries:
    """Colour the points by their limits, and interpolate the limits' logarithms in triangles between them."""
    from matplotlib.colors import LogNorm
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.tri import Triangulation

    (x, y), heights = plane, np.log(table / theory)
    triangles = Triangulation((x - x.mean()) / np.ptp(x), (y - y.mean()) / np.ptp(y)).triangles
    mesh = Triangulation(x, y, triangles, mask=np.isnan(heights[:, triangles]).any(axis=(0, 2)))
    entries: Entries = []
    if len(mesh.get_masked_triangles()):
        heights, corners = np.nan_to_num(heights), np.unique(mesh.get_masked_triangles())
        # The band is where the limit at −1σ is below 1 and that at +1σ is not.
        for row, colour in ((2, _OUTER), (4, "white")):
            axes.tricontourf(mesh, heights[row], [-1e3, 0.0], colors=colour, zorder=0)
        for name, row, look in ((seen, 0, _OBSERVED), ("Expected", 3, _EXPECTED)):
            if heights[row, corners].min() < 0 < heights[row, corners].max():
                axes.tricontour(
                    mesh, heights[row], [0.0], colors="black", linestyles=look.get("linestyle", "-")
                )
                entries.append((name, Line2D([], [], **look)))
        if heights[2, corners].min() < 0 < heights[4, corners].max():
            entries.append(("Expected ±1σ", Patch(color=_OUTER)))
    excluded, missing = table[0] < theory, np.isnan(table[0])
    norm = LogNorm(*_range(table[0], table[3][table[3] > 0], True)) if not missing.all() else None
    for name, chosen, marker in (("Excluded", excluded, "o"), ("Not excluded", ~excluded & ~missing, "s")):
        if chosen.any():
            dots = axes.scatter(
                x[chosen], y[chosen], 28, table[0, chosen], marker=marker, norm=norm, zorder=3
            )
            entries.append((name, Line2D([], [], marker=marker, linestyle="", color="0.4")))
    if missing.any():
        entries.append(("No limit", axes.plot(x[missing], y[missing], "x", color=RED)[0]))
    if not missing.all():
        plain_logarithms(axes.figure.colorbar(dots, ax=axes, label=f"{label}\n{seen}").ax.yaxis)
    axes.use_sticky_edges = False
    axes.margins(0.05)
    framed(axes)
    return entries
