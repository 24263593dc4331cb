"""Plots of fits, scans and diagnoses. They need the ``plot`` extra: ``pip install 'mcllh-root[plot]'``.

Each function draws on an empty `figure`, by default a new one of pyplot's, sets its size and returns it.
No global style is changed, and users' names are drawn as they are written, never as mathematics.
"""

from .report.page import page
from .report.plots.comparisons import differences, overview
from .report.plots.fits import pulls, stack
from .report.plots.scans import scan

__all__ = ["differences", "overview", "page", "pulls", "scan", "stack"]
