"""The data over the stacked samples: region by region, in summary, and on pages."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ...errors import InputError
from ...inference.fit.result import FitResult
from ...model.description.parameters import as_mapping, require_known
from ...model.likelihood import Likelihood
from .canvas import checked_count, detached_figure, prepared
from .layers import Groups
from .panels import Panel, region_panels, summary_panel
from .predicted import Predicted
from .stack_painter import StackPainter, stack_size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANELS_ON_A_PAGE = 6


def stack(
    fitted: FitResult | Likelihood,
    *,
    log: bool | None = None,
    figure: Figure | None = None,
    regions: str | Iterable[str] | None = None,
    prefit: bool = False,
    groups: Groups | None = None,
    overlay: float | None = None,
    view: str | None = None,
    along: int | str | None = None,
    per_width: bool = False,
    labels: Mapping[str, str] | None = None,
    xlabel: str | Mapping[str, str] | None = None,
) -> Figure:
    """Draw the data over the stacked samples, with the error band and a ratio panel.

    The signal goes on top. The band holds the parameters' covariance and the simulation's error, as the
    method sees it.

    Parameters
    ----------
    fitted
        A fit, or a likelihood to draw at its start values. Each region gets a panel, but many regions of
        one bin share one.
    log
        Whether counts are on a logarithmic axis. By default they are if they span over a factor of 100, or
        if the signal lies in a low tail.
    figure
        An empty figure to draw on.
    regions
        Those to draw, by names or patterns such as ``"*_SR_*"``. By default all.
    prefit
        Whether to draw a fit's likelihood at its start values, with the errors of the constraints.
    groups
        For a name, the samples to draw as one, by names or patterns. Small samples are grouped anyway.
    overlay
        The factor by which the nominal signal is also drawn as a line, or 0 for none. By default there is
        one if the signal can hardly be seen in the stack.
    view
        For several variables, ``"slices"`` or ``"projections"``. By default slices, if there are few.
    along
        The axis of those, by its number or its label.
    per_width
        Whether to divide each bin by its width.
    labels
        What to write for samples, groups and regions. Unlike their names, it may have matplotlib's mathtext.
    xlabel
        What to write for the variable, or a mapping from regions to that. It may have mathtext too.

    Returns
    -------
    matplotlib.figure.Figure
        Its axes are each panel's counts and ratio in turn.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> from matplotlib.figure import Figure
    >>> signal, top = mc.Dataset.from_moments([2, 9], [0, 0]), mc.Dataset.from_moments([50, 20], [9, 4])
    >>> llh = mc.Likelihood([54, 29], {"signal": signal, "top": top}, norms={"signal": "mu"})
    >>> figure = mc.plots.stack(mc.fit(llh), figure=Figure())
    >>> [entry.get_text() for entry in figure.legends[0].get_texts()]
    ['Data', 'signal', 'top', 'Uncertainty']
    """
    painter = _painter(fitted, log=log, prefit=prefit, groups=groups, overlay=overlay, labels=labels)
    panels = _panels(painter, regions, view=view, along=along, xlabel=xlabel)
    return _drawn(painter, panels, figure, per_width=per_width)


def summary(
    fitted: FitResult | Likelihood,
    *,
    log: bool | None = None,
    figure: Figure | None = None,
    regions: str | Iterable[str] | None = None,
    prefit: bool = False,
    groups: Groups | None = None,
    overlay: float | None = None,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """Draw a stack with one bin for each region, which holds all its bins that are not masked.

    Parameters
    ----------
    fitted, log, figure, regions, prefit, groups, overlay, labels
        As for `stack`.

    Returns
    -------
    matplotlib.figure.Figure
        Its axes are the counts and the ratio.
    """
    painter = _painter(fitted, log=log, prefit=prefit, groups=groups, overlay=overlay, labels=labels)
    return _drawn(painter, [summary_panel(painter.predicted.llh, regions, labels)], figure)


def stack_pages(
    fitted: FitResult | Likelihood,
    *,
    panels: int = PANELS_ON_A_PAGE,
    regions: str | Iterable[str] | None = None,
    view: str | None = None,
    along: int | str | None = None,
    per_width: bool = False,
    xlabel: str | Mapping[str, str] | None = None,
    **options: Any,
) -> Iterator[Figure]:
    """Draw the stacks on as many pages as they need, after a summary if they need several.

    Parameters
    ----------
    fitted, regions, view, along, per_width, xlabel
        As for `stack`.
    panels
        The most on one page.
    **options
        `log`, `prefit`, `groups`, `overlay` and `labels`, as for `stack`.

    Returns
    -------
    iterator of matplotlib.figure.Figure
        For `save`. They are drawn one by one, and are not pyplot's. A sample has one colour on all.
    """
    painter = _painter(fitted, **options)
    regions = regions if isinstance(regions, str | None) else list(regions)
    every = _panels(painter, regions, view=view, along=along, xlabel=xlabel)
    size = math.ceil(len(every) / math.ceil(len(every) / checked_count(panels, "panels")))
    pages = [every[first : first + size] for first in range(0, len(every), size)]
    whole = summary_panel(painter.predicted.llh, regions, painter.labels)

    def drawn() -> Iterator[Figure]:
        if len(pages) > 1 and len(whole.masked) > 1:
            yield _drawn(painter, [whole], detached_figure())
        for page in pages:
            yield _drawn(painter, page, detached_figure(), per_width=per_width, among=every)

    return drawn()


def _painter(
    fitted: FitResult | Likelihood,
    *,
    log: bool | None = None,
    prefit: bool = False,
    groups: Groups | None = None,
    overlay: float | None = None,
    labels: Mapping[str, str] | None = None,
) -> StackPainter:
    predicted = Predicted(fitted, prefit=prefit)
    known = [
        *predicted.samples,
        *as_mapping(groups, "`groups`"),
        *(x.name for x in predicted.llh.core.regions),
    ]
    require_known(as_mapping(labels, "`labels`"), known, "sample, group or region", "`labels`")
    return StackPainter(predicted, log=log, groups=groups, overlay=overlay, labels=labels)


def _panels(
    painter: StackPainter,
    regions: str | Iterable[str] | None,
    *,
    view: str | None,
    along: int | str | None,
    xlabel: str | Mapping[str, str] | None,
) -> list[Panel]:
    llh = painter.predicted.llh
    names = [region.name for region in llh.core.regions]
    xlabels = dict.fromkeys(names, xlabel) if isinstance(xlabel, str) else as_mapping(xlabel, "`xlabel`")
    require_known(xlabels, names, "region", "`xlabel`")
    panels, variables = region_panels(llh, regions, view, along, painter.labels), dict[str, str]()
    for panel in panels:
        if (
            panel.region in xlabels
            and variables.setdefault(panel.region, panel.axis.label) != panel.axis.label
        ):
            raise InputError(
                f"region {panel.region!r} is drawn along several axes, so `xlabel` needs `along`"
            )
    return [replace(x, axis=x.axis.called(xlabels[x.region])) if x.region in xlabels else x for x in panels]


def _drawn(painter: StackPainter, panels: Sequence[Panel], figure: Figure | None, **options: Any) -> Figure:
    figure = prepared(figure, *stack_size(panels))
    painter.draw(figure, panels, **options)
    return figure
