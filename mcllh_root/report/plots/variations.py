"""One systematic's raw variations with their errors, and their estimate with its band."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...denoising.result import Denoised, EstimatedVariation
from ...errors import InputError
from ...histograms.binning import Binning
from .bin_axis import BinAxis
from .canvas import BLUE, POINTS, RED, checked_count, framed, grid_of, legend, prepared, require_kind
from .names import LONGEST_PARAMETER, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def variations(
    denoised: Denoised, systematic: str | None = None, *, top: int = 6, figure: Figure | None = None
) -> Figure:
    """Draw a systematic's variations before and after denoising, relative to the nominal.

    Parameters
    ----------
    denoised
        The result of `denoise`.
    systematic
        By default the noisy one that was most constrained.
    top
        How many pairs of region and sample to draw: those that move the bins most.
    figure
        An empty figure to draw on.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each pair. The bins of several axes are laid out in one row.

    Examples
    --------
    >>> import numpy as np
    >>> import mcllh_root as mc
    >>> from matplotlib.figure import Figure
    >>> counts = np.random.default_rng(1).poisson(1e4, (3, 20))
    >>> nominal, other = (mc.Dataset.from_moments(n, n) for n in counts[1:])
    >>> generator = {"up": other, "noise": "independent"}
    >>> llh = mc.Likelihood(counts[0], {"top": nominal}, systematics={"generator": generator})
    >>> len(mc.plots.variations(mc.denoise(llh), "generator", figure=Figure()).axes)
    1
    """
    rows = require_kind(denoised, Denoised, "mc.denoise").systematics
    if systematic is None:
        if not (names := denoised.noisy or denoised.recentred):
            raise InputError("no systematic was denoised; name the one to draw")
        systematic = min(names, key=lambda name: np.nan_to_num(rows[name].before, nan=np.inf))
    found = denoised.variations(systematic)
    shown = found[: checked_count(top, "top")]
    lines, columns = grid_of(len(shown))
    figure = prepared(figure, max(4.2 * columns, 6.4), 3.0 * lines + 0.9)
    binnings = {region.name: region.binning for region in denoised.original.core.description.regions}
    for i, each in enumerate(shown):
        entries = _panel(figure.add_subplot(lines, columns, i + 1), each, binnings[each.region])
    some = f", the largest {len(shown)} of {len(found)}" * (len(shown) < len(found))
    figure.suptitle(f"{text(systematic, LONGEST_PARAMETER)}{some}")
    legend(figure, entries, loc="outside lower center", ncols=4)
    return figure


def _panel(axes: Axes, variation: EstimatedVariation, binning: Binning | None) -> list[tuple[str, Any]]:
    axis = (
        BinAxis.of(binning, 0) if binning and binning.ndim == 1 else BinAxis.numbered(len(variation.nominal))
    )
    percent = 100 / np.where(variation.nominal > 0, variation.nominal, np.nan)
    errors, band, entries = variation.errors * percent, variation.band * percent, list[tuple[str, Any]]()
    dots: dict[str, Any] = POINTS | {"markersize": 3.5 if len(percent) < 60 else 1.5, "linewidth": 0.8}
    for side, colour, raw, estimate, end in zip(
        ("down", "up"),
        (BLUE, RED),
        variation.raw * percent,
        variation.estimate * percent,
        (axis.edges[:-1], axis.edges[1:]),
        strict=True,
    ):
        dots["color"] = colour
        points = axes.errorbar(0.75 * axis.centres + 0.25 * end, raw, errors, **dots)
        steps = np.repeat(axis.edges, 2)[1:-1]
        low, middle, high = (np.repeat(estimate + sign * band, 2) for sign in (-1, 0, 1))
        shade = axes.fill_between(steps, low, high, color=colour, alpha=0.25, linewidth=0)
        (line,) = axes.plot(steps, middle, color=colour, linewidth=1.2)
        entries += [(f"{side}, raw", points), (f"{side}, estimate", (shade, line))]
    axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    # A few thin bins would set the scale for all.
    reach = (np.abs(variation.raw).max(axis=0) + variation.errors) * percent
    if len(reach := reach[np.isfinite(reach)]) and (limit := min(reach.max(), 3 * np.median(reach))) > 0:
        limit = 1.1 * max(limit, np.nanmax(np.abs(variation.estimate) * percent))
        axes.set_ylim(-limit, limit)
    axis.apply(framed(axes, minor="y"))
    axes.set_ylabel("Change [%]", loc="top")
    place = "" if variation.region == "main" else f" in {text(variation.region, 32)}"
    axes.set_title(text(variation.sample, 24) + place, fontsize="small", loc="left")
    return entries
