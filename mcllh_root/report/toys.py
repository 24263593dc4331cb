"""The layout of what toys measure."""

from __future__ import annotations

from collections.abc import Iterator

from .._tables import Table
from ..inference.calibration_results import Coverage
from .blocks import Block, blocks


@blocks.register
def coverage_blocks(coverage: Coverage) -> Iterator[Block]:
    """Give each method's coverage, and why any was not run."""
    levels = list(next(iter(coverage.values()), {}))
    rows = [
        (name, *(f"{share:.3f} ± {share.error:.3f}" for share in shares.values()), shares[levels[0]].failed)
        for name, shares in coverage.items()
    ]
    title = f"Coverage of asymptotic intervals if {coverage.parameter} = {coverage.value:.5g}"
    yield Table(("method", *(f"nominal {cl:g}" for cl in levels), "failed fits"), rows, title)
    if coverage.refused:
        yield Table(("not run", "reason"), list(coverage.refused.items()))
