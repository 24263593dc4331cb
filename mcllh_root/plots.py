"""Plots of fits, limits, scans and diagnoses. They need the extra ``plot``, for matplotlib and mplhep.

Each function draws on an empty `figure`, by default a new one of pyplot's, sets its size and returns it.
No global style is changed, and users' names are drawn as they are written, never as mathematics.
"""

from .report.page import page
from .report.plots.comparisons import differences, overview
from .report.plots.files import save
from .report.plots.impacts import breakdown, ranking
from .report.plots.limits import cls, limits
from .report.plots.measurement import measurement
from .report.plots.pulls import correlations, pulls
from .report.plots.scans import region, scan
from .report.plots.significance import coverage, goodness, toys
from .report.plots.stacks import stack, stack_pages, summary
from .report.plots.variations import variations

__all__ = [
    "breakdown",
    "cls",
    "correlations",
    "coverage",
    "differences",
    "goodness",
    "limits",
    "measurement",
    "overview",
    "page",
    "pulls",
    "ranking",
    "region",
    "save",
    "scan",
    "stack",
    "stack_pages",
    "summary",
    "toys",
    "variations",
]
