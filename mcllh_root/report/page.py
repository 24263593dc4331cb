"""A diagnosis as one page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from .._version import __version__
from ..inference.diagnosis import Diagnosis
from ..inference.scan import Scan, scan_from
from . import verdict
from .diagnosis import tables
from .plots import comparisons, pulls, scans
from .plots.canvas import detached_figure, require_kind, require_libraries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCAN_POINTS = 33
_SCAN_REACH = 3.5  # in each method's errors
_DOTS_PER_INCH = 130
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 72rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100%; height: auto }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; margin: 0.6rem 0 }
th, td { padding: 0.15rem 0.7rem; text-align: left } th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f5f5f5 }
.verdict { padding: 0.2rem 1rem; border-left: 5px solid #bd1f01; background: #fcefec }
.verdict.enough { border-color: #009e73; background: #eaf7f2 }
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
    result = require_kind(diagnosis, Diagnosis, "mc.diagnose").fits[diagnosis.method].result
    require_libraries()
    first, *rest = *verdict.sentences(diagnosis), diagnosis.quote, *verdict.advice(diagnosis)
    said = [*diagnosis.notes, *(result.likelihood.warnings if warnings is None else warnings)]
    body = [
        f"<h1>Diagnosis of {escape(title)}</h1>",
        f'<div class="verdict{" enough" * diagnosis.enough}"><p><b>{escape(first)}</b></p>',
        f"<p>{escape(' '.join(rest))}</p></div>",
        *(["<ul>", *(f"<li>{escape(note)}</li>" for note in said), "</ul>"] if said else []),
        _picture(comparisons.overview, diagnosis, "The fit, the methods' intervals and the samples' effects"),
        "<h2>The comparison</h2>",
        *(f'<div class="table">{table._repr_html_()}</div>' for table in tables(diagnosis)),
    ]
    if diagnosis.parameter:
        body += [
            "<h2>Profiles</h2>",
            _picture(scans.scan, _scan(diagnosis, diagnosis.parameter, executor), "Profile scans"),
        ]
    body += [
        "<h2>Bin by bin, at Poisson's best fit</h2>",
        _picture(comparisons.differences, diagnosis, "Each bin's difference from Poisson"),
        "<h2>The analysis's own fit</h2>",
        f'<div class="table">{result._repr_html_()}</div>',
        _picture(pulls.pulls, result, "Pulls"),
        f"<footer>mcllh-root {escape(__version__)}</footer>",
    ]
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


def _scan(diagnosis: Diagnosis, name: str, executor: Executor | None) -> Scan:
    valid = {method: fit for method, fit in diagnosis.fits.items() if not fit.failure}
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
