"""The pulls of a fit's bins and parameters, and the parameters' correlations."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, held_back_warnings
from ...inference.fit.result import FitResult
from ...model.description.constraints import pull
from .bin_maps import BinFigure
from .canvas import BLUE, POINTS, checked_count, framed, prepared, require_kind, sigma_bands
from .names import LETTER, LONGEST_PARAMETER, texts
from .predicted import Predicted, data_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_ROWS_IN_A_COLUMN = 30


def pulls(
    result: FitResult, *, figure: Figure | None = None, top: int = 60, deviance: bool = False
) -> Figure:
    """Draw each bin's pull, and below them those of the constrained parameters, if there are any.

    A bin's pull is the data less the simulation, over the root of the simulation's yield plus its variance.
    A parameter's is its distance from the mean of its constraint, in that constraint's σ.

    Parameters
    ----------
    result
        From `mc.fit`.
    figure
        An empty figure to draw on.
    top
        The most parameters to draw. Of more, it takes those that the data pull or constrain most.
    deviance
        Whether a bin's pull is its residual in `goodness_of_fit` instead, which suits bins of few events.

    Returns
    -------
    matplotlib.figure.Figure
        Regions of several variables are maps in it, and many regions share one row.
    """
    predicted = Predicted(require_kind(result, FitResult, "mc.fit"))
    rows = {
        name: (
            pull(p.constraint, result.values[name]),
            result.errors[name] / p.constraint.sigma,
        )
        for name, p in result.likelihood.parameters.items()
        if p.constraint and not p.fixed
    }
    for name, members in result.likelihood.core.bundles.items():  # each shows as its strongest pull
        if own := [rows.pop(each) for each in members if each in rows]:
            rows[name] = max(own, key=lambda row: abs(row[0]))
    # Twice the Kullback–Leibler divergence of the fitted Gaussian from the constraint.
    news = {name: z**2 + x**2 - 1 - 2 * math.log(x if x > 0 else 1.0) for name, (z, x) in rows.items()}
    chosen = set(sorted(rows, key=lambda name: -news[name])[: checked_count(top, "top")])
    columns = min(math.ceil(len(chosen) / _ROWS_IN_A_COLUMN), 2)
    bins = BinFigure(result.likelihood)
    heights = [bins.height, *([0.9 + 0.22 * math.ceil(len(chosen) / columns)] if chosen else [])]
    width = 3.4 + LETTER * min(max(map(len, chosen), default=0), LONGEST_PARAMETER)
    figure = prepared(figure, max(bins.width, width * columns), sum(heights))
    parts = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    _bins(parts[0], bins, *(_residuals(result) if deviance else _pearson_pulls(predicted)))
    if chosen:
        _parameters(parts[1], {name: row for name, row in rows.items() if name in chosen}, columns, len(rows))
    if result.likelihood.asimov_values is not None or predicted.failed:
        figure.suptitle(data_label(result.likelihood.asimov_values) + ", FAILED fit" * predicted.failed)
    return figure


def _pearson_pulls(predicted: Predicted) -> tuple[Floats, str]:
    spread = np.sqrt(np.where(predicted.total > 0, predicted.total + predicted.variance, math.nan))
    return (predicted.data - predicted.total) / spread, "(Data − pred.) / σ"


def _residuals(result: FitResult) -> tuple[Floats, str]:
    with held_back_warnings():  # they are about the p-value
        residuals = result.goodness_of_fit().residuals
    return np.concatenate(list(residuals.values()), axis=None), "Residual [σ]"


def _bins(figure: FigureBase, bins: BinFigure, values: Floats, label: str) -> None:
    reach = 1.1 * np.abs(values[np.isfinite(values)]).max(initial=2.5)
    for (axes,), panel in bins.draw(figure, [values], [label], [(-reach, reach)]):
        sigma_bands(axes.axhspan)
        axes.stairs(np.nan_to_num(panel.sum(values)), panel.axis.edges, fill=True, color=BLUE)


def _parameters(figure: FigureBase, rows: dict[str, tuple[float, float]], columns: int, of: int) -> None:
    names, size = list(texts(rows, LONGEST_PARAMETER).values()), math.ceil(len(rows) / columns)
    shifts, errors = np.array(list(rows.values())).T
    reach = 1.08 * np.max(np.abs(shifts) + np.nan_to_num(errors, posinf=0.0), initial=2.3)
    for column, axes in enumerate(figure.subplots(1, columns, squeeze=False).flat):
        own = slice(column * size, (column + 1) * size)
        places = range(len(names[own]))
        sigma_bands(axes.axvspan)
        axes.axvline(0, color="0.5", linewidth=0.8)
        axes.errorbar(shifts[own], places, xerr=errors[own], **POINTS)
        axes.set_yticks(places, names[own], fontsize="small")
        axes.set(xlim=(-reach, reach), ylim=(size - 0.5, -0.5))
        axes.set_xlabel(r"$(\hat\theta - \theta_0)\,/\,\Delta\theta$", loc="right")
        framed(axes, minor="x")
    if len(rows) < of:
        figure.suptitle(
            f"The {len(rows)} of {of} parameters that the data pull or constrain most", fontsize="medium"
        )


def correlations(result: FitResult, *, top: int = 20, figure: Figure | None = None) -> Figure:
    """Draw the matrix of a fit's correlations.

    Parameters
    ----------
    result
        From `mc.fit`.
    top
        The most parameters to draw. Of more, it takes that of interest and the most strongly correlated.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        With the correlations in percent.
    """
    llh = require_kind(result, FitResult, "mc.fit").likelihood
    varied = [name for name, error in result.errors.items() if 0 < error < math.inf]
    if not varied:
        raise InputError(f"there are no correlations to draw: {result.reason or 'no parameter is free'}")
    places = [llh.core.index[name] for name in varied]
    matrix = 100 * np.asarray(result.correlations)[np.ix_(places, places)]
    strength = np.abs(matrix - np.diag(matrix.diagonal())).max(axis=0) + [
        1e3 * (x == llh.poi) for x in varied
    ]
    chosen = np.sort(np.argsort(-strength, kind="stable")[: checked_count(top, "top")])
    names, matrix = list(texts(varied[i] for i in chosen).values()), matrix[np.ix_(chosen, chosen)]
    side = max(0.34 * len(names), 2.5) + LETTER * max(map(len, names))
    figure = prepared(figure, side + 1.5, side + 0.6)
    axes = figure.add_subplot()
    figure.colorbar(
        axes.imshow(matrix, cmap="RdBu_r", vmin=-100, vmax=100), label="Correlation [%]", shrink=0.8
    )
    for (i, j), x in np.ndenumerate(matrix):
        if abs(x) >= 5:
            shown, colour = f"{x:.0f}".replace("-", "−"), "white" if abs(x) > 60 else "black"
            axes.text(j, i, shown, color=colour, ha="center", va="center", fontsize="x-small")
    axes.set_xticks(
        range(len(names)), names, rotation=50, ha="right", rotation_mode="anchor", fontsize="small"
    )
    axes.set_yticks(range(len(names)), names, fontsize="small")
    notes = [data_label(llh.asimov_values)] * (llh.asimov_values is not None)
    notes += [f"{len(names)} of {len(varied)} parameters"] * (len(names) < len(varied))
    axes.set_title(", ".join(notes), loc="left", fontsize="medium")
    return figure
