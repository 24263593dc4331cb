"""A diagnosis as one page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from .._tables import Table
from .._version import __version__
from ..errors import held_back_warnings
from ..inference.diagnosis import Diagnosis
from ..inference.fit.result import FitResult
from ..inference.minimise.profile import FitError
from ..inference.scan import Scan, scan_from
from . import verdict
from .blocks import Block, Strong, html
from .diagnosis import parameters, tables
from .fits import asimov_blocks, fit_blocks
from .plots import comparisons, impacts, pulls, scans, stacks
from .plots.canvas import detached_figure, require_kind, require_libraries
from .plots.panels import region_panels
from .postfit import MOST_DETAILED_REGIONS, goodness_blocks, impact_blocks, yield_blocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Beyond so many free parameters, or with events to reweight, the page saves on fits.
_MOST_FOR_MANY_FITS = 25
_SCAN_POINTS = 33
_SCAN_REACH = 3.5  # in each method's errors
_MOST_NOTES, _MOST_STACKS = 6, 3
_DOTS_PER_INCH = 120
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 72rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 0.6rem 0;
        font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: 0.15rem 0.7rem; text-align: left } th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f5f5f5 }
summary { cursor: pointer; color: #0b5394; margin: 0.6rem 0 }
.verdict { padding: 0.2rem 1rem; border-left: 5px solid #bd1f01; background: #fcefec }
.verdict.negligible { border-color: #009e73; background: #eaf7f2 }
.verdict.handled { border-color: #e69f00; background: #fdf5e3 }
footer { margin-top: 2rem; color: #666; font-size: 0.85rem }
"""


def page(
    diagnosis: Diagnosis,
    *,
    title: str = "the analysis",
    warnings: Iterable[str] | None = None,
    executor: Executor | None = None,
) -> str:
    """Give a self-contained HTML page with the verdict, its evidence, the ranking and the fitted yields.

    Parameters
    ----------
    diagnosis
        From `mc.diagnose`.
    title
        What was diagnosed.
    warnings
        To list on the page, in place of the likelihood's own.
    executor
        Runs the points of the page's scan, and its impacts, side by side.

    Returns
    -------
    str
        The page, which holds its pictures and has no script and no link.
    """
    own = require_kind(diagnosis, Diagnosis, "mc.diagnose").fits[diagnosis.method]
    require_libraries()
    llh, (first, *rest) = own.result.likelihood, verdict.sentences(diagnosis)
    opening = [*asimov_blocks(llh.asimov_values), Strong(first), " ".join(rest), Strong(diagnosis.quote)]
    said = [*verdict.advice(diagnosis), *diagnosis.notes, *(llh.warnings if warnings is None else warnings)]
    # A fit that failed, or that pseudo-events have moved, is not worth a closer look.
    shown = diagnosis.recommended if own.failure or diagnosis.pseudo_events else own
    body = [
        f"<h1>Diagnosis of {escape(title)}</h1>",
        f'<div class="verdict {diagnosis.outcome or ""}">{html(filter(None, opening))}</div>',
        html(parameters(diagnosis)),
        *_notes(said),
        _picture(comparisons.overview, diagnosis, "The fit, the methods' intervals and the samples' effects"),
        "<h2>The comparison</h2>",
        html(tables(diagnosis)),
        *_profiles(diagnosis, executor),
        "<h2>Bin by bin, at Poisson's best fit</h2>",
        _picture(comparisons.differences, diagnosis, "Each bin's difference from Poisson"),
        "<h2>The fit</h2>",
        _plain(fit_blocks(shown.result), shown.result),
    ]
    if shown.result.valid:
        body += [*_goodness(shown.result), *_ranking(shown.result, diagnosis.parameter, executor)]
        body += _yields(shown.result, diagnosis)
    body.append(f"<footer>mcllh-root {escape(__version__)}</footer>")
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>Diagnosis of {escape(title)}</title>",
        f"<style>{_STYLE}</style>",
    ]
    return "\n".join(
        ['<!DOCTYPE html>\n<html lang="en">\n<head>', *head, "</head>\n<body>", *body, "</body>\n</html>\n"]
    )


def _notes(said: list[str]) -> list[str]:
    """List the first notes, and fold the others away."""
    items = [f"<li>{escape(note)}</li>" for note in dict.fromkeys(said)]
    first, rest = "".join(items[:_MOST_NOTES]), items[_MOST_NOTES:]
    return [f"<ul>{first}</ul>"] * bool(first) + [
        _folded(f"{len(rest)} more", f"<ul>{''.join(rest)}</ul>")
    ] * bool(rest)


def _folded(summary: str, content: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{content}</details>"


def _plain(parts: Iterable[Block], result: FitResult) -> str:
    """Show blocks without their note of Asimov data, which the top of the page has."""
    note = list(asimov_blocks(result.likelihood.asimov_values))
    return html(part for part in parts if part not in note)


def _fits_are_slow(result: FitResult) -> bool:
    core = result.likelihood.core
    return int(core.free.sum()) > _MOST_FOR_MANY_FITS or any(region.reweights for region in core.regions)


def _goodness(result: FitResult) -> Iterator[str]:
    with held_back_warnings():  # its blocks have them
        test = result.goodness_of_fit()
    parts = list(goodness_blocks(test))
    yield "<h2>Goodness of fit and pulls</h2>"
    yield _plain(parts[:-1], result)
    yield _picture(partial(pulls.pulls, deviance=True, top=40), result, "Pulls")
    yield _folded("The test, region by region", html(parts[-1:]))


def _ranking(result: FitResult, name: str | None, executor: Executor | None) -> Iterator[str]:
    if name is None or result.likelihood.core.free.sum() < 2:
        return
    yield f"<h2>Impacts on {escape(name)}</h2>"
    quick = _fits_are_slow(result) or name in result.at_limit
    try:
        with held_back_warnings() as said:
            found = result.impacts(name, quick=quick, prefit=True, executor=executor)
    except FitError as error:
        yield html([f"There are none: {error}."])
        return
    yield from _notes(list(map(str, said)))
    yield _picture(impacts.ranking, found, "The ranking of the parameters")
    yield _folded("The same as a table", _plain(impact_blocks(found), result))


def _yields(result: FitResult, diagnosis: Diagnosis) -> Iterator[str]:
    """Give the tables, and the stacks of the regions that matter most if the overview has only a summary."""
    found, llh = result.yields(), result.likelihood
    yield "<h2>Regions and samples</h2>"
    if len(found) > 1 and len(region_panels(llh)) > stacks.PANELS_ON_A_PAGE:
        blamed = [row.region for row in diagnosis.bins]
        names = [name for name in dict.fromkeys([*blamed, *found]) if found[name].mask.size > 1]
        if names:
            yield html(["These are the regions in which the simulation's error matters most."])
            yield _picture(
                partial(stacks.stack, regions=names[:_MOST_STACKS]), result, "The fit in some regions"
            )
    if len(found) <= MOST_DETAILED_REGIONS:
        yield _plain(yield_blocks(found, whole=True), result)
        return
    sums, *regions = (part for part in yield_blocks(found, whole=True) if isinstance(part, Table))
    yield html([sums])
    yield _folded("Each region's samples", html(regions))


def _profiles(diagnosis: Diagnosis, executor: Executor | None) -> Iterator[str]:
    if diagnosis.parameter:
        yield "<h2>Profiles</h2>"
        yield _picture(scans.scan, _scan(diagnosis, diagnosis.parameter, executor), "Profile scans")


def _scan(diagnosis: Diagnosis, name: str, executor: Executor | None) -> Scan:
    fits = {diagnosis.recommended.method: diagnosis.recommended} | diagnosis.fits
    valid = {method: fit for method, fit in fits.items() if not fit.failure}
    if _fits_are_slow(fits["poisson"].result):
        main = ("poisson", diagnosis.method, diagnosis.recommended.method)
        valid = {method: fit for method, fit in valid.items() if method in main}
    limits = valid["poisson"].result.likelihood.parameters[name].limits
    # The methods' minima may be far apart, so each adds points where the grid is too coarse for it.
    grid = np.empty(0)
    for fit in valid.values():
        errors = [abs(end - fit.value) for end in fit.interval]
        error = max((x for x in errors if 0 < x < math.inf), default=max(abs(fit.value), 1.0))
        wanted = np.clip(fit.value + error * np.linspace(-_SCAN_REACH, _SCAN_REACH, _SCAN_POINTS), *limits)
        gaps = np.abs(wanted[:, np.newaxis] - grid).min(axis=1, initial=math.inf)
        grid = np.union1d(grid, wanted[gaps > error * _SCAN_REACH / _SCAN_POINTS])
    return scan_from({method: fit.result for method, fit in valid.items()}, {name: grid}, executor)


def _picture(plot: Callable[..., Figure], subject: object, description: str) -> str:
    figure, stored = plot(subject, figure=detached_figure()), io.BytesIO()
    figure.savefig(stored, format="png", dpi=_DOTS_PER_INCH)
    source = "data:image/png;base64," + base64.b64encode(stored.getvalue()).decode()
    return f'<p><img alt="{escape(description)}" width="{96 * figure.get_figwidth():.0f}" src="{source}"></p>'
