"""The parameters of interest of a measurement, beside their correlations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InputError
from ...inference.fit.result import FitResult
from .canvas import POINTS, framed, prepared, require_kind
from .names import LETTER, texts
from .predicted import data_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED = 30
_MOST_NUMBERED = 10


def measurement(
    result: FitResult,
    parameters: Sequence[str] | None = None,
    *,
    widened: bool = False,
    figure: Figure | None = None,
) -> Figure:
    """Draw parameters with their 68% profile intervals, such as an unfolded spectrum, and their correlations.

    Parameters
    ----------
    result
        From `mcllh_root.fit`.
    parameters
        Their names, in order. The default is the likelihood's `pois`.
    widened
        Widen each interval by its ``result.inflation``.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        Its axes are the values, the correlations and their colour bar.
    """
    llh = require_kind(result, FitResult, "mc.fit").likelihood
    if not (names := list(llh.pois if parameters is None else parameters)):
        raise InputError("there is no parameter of interest to draw; name some")
    ends = np.array([result.interval(name, widened=widened) for name in names])
    values, places = np.array([result.values[name] for name in names]), np.arange(len(names))
    step = -(-len(names) // _MOST_NAMED)
    labels = list(texts(names).values())[::step]
    figure = prepared(figure, 10.5, 4.0 + LETTER * max(map(len, labels)))
    left, right = figure.subplots(1, 2, width_ratios=(1.3, 1), squeeze=False).flat

    finite = np.append(ends[np.isfinite(ends)], [*values, 1.0])
    margin = 0.1 * np.ptp(finite) or 1.0
    low, high = finite.min() - margin, finite.max() + margin
    left.axhline(1, color="0.6", linewidth=0.8, linestyle="--")
    left.errorbar(places, values, np.abs(ends.clip(low, high).T - values), **POINTS)
    framed(left, minor="y").set(xlim=(-0.6, len(names) - 0.4), ylim=(low, high))
    left.set_ylabel("Best value, with its 68% interval" + ", widened" * widened, loc="top")
    left.set_title(data_label(llh.asimov_values), loc="left", fontsize="medium")

    matrix = np.asarray(result.correlations[names])
    figure.colorbar(
        right.imshow(matrix, "RdBu_r", vmin=-1, vmax=1), ax=right, label="Correlation", shrink=0.8
    )
    for (i, j), x in np.ndenumerate(matrix) if len(names) <= _MOST_NUMBERED else ():
        colour = "white" if abs(x) > 0.6 else "black"
        right.text(
            j, i, f"{x:z.2f}".replace("-", "−"), color=colour, ha="center", va="center", fontsize="x-small"
        )
    for axes in (left, right):
        axes.set_xticks(
            places[::step], labels, rotation=45, ha="right", rotation_mode="anchor", fontsize="small"
        )
    right.set_yticks(places[::step], labels, fontsize="small")
    return figure
