"""The layout of scans, and of fits with a new simulation at every point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._tables import Table
from ..inference.resimulation.fit import ResimulatedFit
from ..inference.scan import Scan
from .blocks import Block, blocks
from .fits import asimov_blocks
from .rounding import Rounded, rounded

_MOST_ROWS = 101


@blocks.register
def scan_blocks(scan: Scan) -> Iterator[Block]:
    """Give each method's best fit, and the first points."""
    yield from asimov_blocks(next(iter(scan.fits.values())).likelihood.asimov_values)
    best: list[list[object]] = []
    for method, fit in scan.fits.items():
        values = [rounded(fit.errors[name], fit.values[name], fit.errors[name]) for name in scan.grid]
        best.append([method, *itertools.chain(*values), Rounded(fit.logl, 3), "failed" * (not fit.valid)])
    header = ["method", *(word for name in scan.grid for word in (name, "error")), "log L", ""]
    yield Table(header, best, "Best fits")
    axes = [rounded(float(np.diff(x).min(initial=math.inf)), *x) for x in scan.grid.values()]
    deltas = zip(*(delta.ravel().tolist() for delta in scan.delta.values()), strict=True)
    rows = [
        [*point, *("failed" if math.isnan(x) else Rounded(x, 3) for x in row)]
        for point, row in itertools.islice(zip(itertools.product(*axes), deltas, strict=True), _MOST_ROWS)
    ]
    size = math.prod(map(len, axes))
    title = "−2 Δlog L" + f" at the first {_MOST_ROWS} of {size} points" * (size > _MOST_ROWS)
    yield Table([*scan.grid, *scan.delta], rows, title)


@blocks.register
def resimulated_blocks(fit: ResimulatedFit) -> Iterator[Block]:
    """Give the values with their two errors."""
    rows = [(name, x, fit.errors[name], fit.noise_errors[name]) for name, x in fit.values.items()]
    title = (
        f"{'Valid' if fit.valid else 'FAILED'} fit: log L = {fit.logl:.2f} after {len(fit.rounds)} "
        f"rounds and {fit.simulations} simulations ({fit.failed} unusable)"
    )
    yield Table(("parameter", "value", "error", "noise error"), rows, title, digits=4)
