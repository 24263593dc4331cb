"""Plots of fits, scans and diagnoses. They need the ``plot`` extra: ``pip install 'mcllh-root[plot]'``.

Each function draws on an empty `figure`, by default a new one of pyplot's, sets its size and returns it.
No global style is changed, and users' names are drawn as they are written, never as mathematics.
"""

from .comparisons import differences, overview
from .fits import pulls, stack
from .report import page
from .scans import scan

__all__ = ["differences", "overview", "page", "pulls", "scan", "stack"]
