"""Test statistics beside their distributions, and the coverage of intervals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...inference.fit.goodness import GoodnessOfFit
from ...inference.toys.results import Coverage, Discovery
from .canvas import BLUE, PALE_BLUE, RED, framed, legend, method_styles, prepared, require_kind
from .names import text
from .predicted import data_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 40


def toys(test: Discovery, *, figure: Figure | None = None) -> Figure:
    """Draw the discovery test statistic of the toys without a signal and with one, and that of the data.

    Parameters
    ----------
    test
        From ``mc.calibrate(...).discovery()``.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        The last bin holds all beyond it. Toys whose fit failed are left out, and counted in the legend.
    """
    from scipy.special import ndtr

    name = text(require_kind(test, Discovery, "mc.calibrate(...).discovery").parameter, 20)
    every = np.concatenate([test.background, test.signal])
    ends = [9.0, test.statistic, *np.quantile(np.append(every[np.isfinite(every)], 0.0), [0.995])]
    edges = np.linspace(0.0, 1.1 * max(x for x in ends if math.isfinite(x)), _BINS + 1)
    figure = prepared(figure, 8.0, 4.6)
    axes, entries = figure.add_subplot(yscale="log"), list[tuple[str, Any]]()
    kinds = (
        (0.0, test.background, {"color": PALE_BLUE, "fill": True}),
        (test.value, test.signal, {"color": RED}),
    )
    for value, statistics, look in kinds:
        done = statistics[~np.isnan(statistics)]
        shares = np.histogram(np.clip(done, 0.0, edges[-1]), edges)[0] / max(len(done), 1)
        failed = f"\n({len(statistics) - len(done)} failed)" * (len(done) < len(statistics))
        entries.append((f"Toys with {name} = {value:g}{failed}", axes.stairs(shares, edges, **look)))
    # Half of the asymptotic distribution is at 0, and the rest is χ² with one degree of freedom.
    asymptotic = -np.diff(np.append(1.0, ndtr(-np.sqrt(edges[1:]))))
    entries.append((f"Asymptotic, {name} = 0", axes.stairs(asymptotic, edges, baseline=None, color=BLUE)))
    entries.append(
        (data_label(test.asimov), axes.axvline(min(test.statistic, 0.99 * edges[-1]), color="black"))
    )
    axes.set(xlim=(0, edges[-1]), ylim=(0.3 / max(len(test.background), len(test.signal)), 1.5))
    axes.set_xlabel("$q_0$", loc="right")
    axes.set_ylabel("Fraction of the toys", loc="top")
    p, sigmas = test.observed, float(test.significance)
    axes.set_title(f"p = {float(p):.2g} ± {p.error:.2g} ({sigmas:.1f}σ)", loc="left", fontsize="medium")
    framed(axes)
    legend(figure, entries, loc="outside right upper")
    return figure


def goodness(test: GoodnessOfFit, *, figure: Figure | None = None) -> Figure:
    """Draw the saturated test statistic on its χ² distribution, and the bins' residuals on a unit Gaussian.

    Parameters
    ----------
    test
        From ``result.goodness_of_fit()``.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        Its axes are the statistic and the residuals.
    """
    require_kind(test, GoodnessOfFit, "result.goodness_of_fit")
    figure = prepared(figure, 9.5, 3.8)
    left, right = (framed(axes) for axes in figure.subplots(1, 2, squeeze=False).flat)
    if test.ndof > 0:
        _on_chi2(left, test)
    else:
        left.text(0.5, 0.5, "No degree of freedom is left to test", ha="center", transform=left.transAxes)
        left.set_axis_off()
    _residuals(right, test)
    return figure


def _on_chi2(axes: Axes, test: GoodnessOfFit) -> None:
    from scipy.stats import chi2

    low, high = chi2.ppf(1e-4, test.ndof), chi2.isf(1e-4, test.ndof)
    x = np.linspace(0.9 * min(low, test.statistic), 1.05 * max(high, min(test.statistic, 20 * high)), 400)[1:]
    density = chi2.pdf(x, test.ndof)
    axes.fill_between(x, density, where=x >= test.statistic, color=PALE_BLUE)
    entries = [
        (data_label(test.asimov), axes.axvline(min(test.statistic, 0.99 * x[-1]), color="black")),
        (f"χ², {test.ndof} d.o.f.", axes.plot(x, density, color=BLUE)[0]),
    ]
    axes.set(ylim=(0, 1.35 * min(density.max(), 0.5)))
    axes.set_xlabel("−2Δlog L from the saturated model", loc="right")
    axes.set_ylabel("Probability density", loc="top")
    title = f"{test.statistic:.1f} for {test.ndof} d.o.f., p = {test.p_value:.2g}"
    axes.set_title(title + ", unreliable" * (not test.reliable), loc="left", fontsize="medium")
    legend(axes, entries, loc="upper right")


def _residuals(axes: Axes, test: GoodnessOfFit) -> None:
    from scipy.stats import norm

    residuals = np.concatenate(list(test.residuals.values()), axis=None)
    residuals = residuals[~np.isnan(residuals)]
    reach = min(math.ceil(np.abs(residuals[np.isfinite(residuals)]).max(initial=4.0)), 10)
    edges, x = np.linspace(-reach, reach, 4 * reach + 1), np.linspace(-reach, reach, 200)
    counts = np.histogram(np.clip(residuals, -reach, reach), edges)[0]
    entries = [
        ("Bins", axes.stairs(counts, edges, fill=True, color=PALE_BLUE)),
        ("Unit Gaussian", axes.plot(x, 0.5 * len(residuals) * norm.pdf(x), color=BLUE)[0]),
    ]
    axes.set(xlim=(-reach, reach), ylim=(0, 1.25 * max(counts.max(), 0.2 * len(residuals))))
    axes.set_xlabel("Residual [σ]", loc="right")
    axes.set_ylabel("Bins / 0.5σ", loc="top")
    legend(axes, entries, loc="upper right")


def coverage(found: Coverage, *, figure: Figure | None = None) -> Figure:
    """Draw how often each method's asymptotic interval holds the true value, beside how often it should.

    Parameters
    ----------
    found
        From ``mc.calibrate(...).coverage()``.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        With one axes for each confidence level.
    """
    if not len(require_kind(found, Coverage, "mc.calibrate(...).coverage")):
        raise InputError("there is no coverage to draw: no method could run")
    levels, styles = list(next(iter(found.values()))), method_styles(found)
    figure = prepared(figure, 2.2 + 3.2 * len(levels), 1.3 + 0.35 * len(found))
    for axes, level in zip(
        figure.subplots(1, len(levels), sharey=True, squeeze=False).flat, levels, strict=True
    ):
        axes.axvline(level, color="0.5", linestyle="--", linewidth=1)
        for row, (method, shares) in enumerate(found.items()):
            axes.errorbar(
                shares[level], row, xerr=shares[level].error, fmt="o", color=styles[method]["color"]
            )
        axes.set_yticks(range(len(found)), [text(method) for method in found])
        axes.set_ylim(len(found) - 0.5, -0.5)
        axes.set_xlabel(f"Coverage at nominal {100 * level:.4g}%", loc="right")
        axes.locator_params("x", nbins=5)
        framed(axes, minor="x")
    figure.suptitle(f"Toys with {text(found.parameter)} = {found.value:.4g}", fontsize="medium")
    return figure
