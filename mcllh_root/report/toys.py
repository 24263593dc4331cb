"""The layout of what toys measure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from .._tables import Table
from ..inference.fit.limits import BANDS
from ..inference.toys.results import Coverage, Discovery, Estimate, ToyLimit
from .blocks import Block, blocks
from .fits import asimov_blocks, cut_off_blocks
from .rounding import rounded


def with_error(estimate: Estimate) -> str:
    """Give a value and its Monte Carlo error, to two digits of that."""
    if not estimate.error:
        return f"{estimate:.4g}"
    value, error = rounded(10 * estimate.error, estimate, estimate.error)
    return f"{value} ± {error}"


def estimates_table(estimates: Mapping[str, Estimate], title: str) -> Table:
    """Give a row for each named estimate."""
    rows = [(what, float(x), float(f"{x.error:.2g}"), x.toys, x.failed) for what, x in estimates.items()]
    return Table(("", "value", "Monte Carlo error", "toys", "failed fits"), rows, title, digits=4)


@blocks.register
def toy_limit_blocks(limit: ToyLimit) -> Iterator[Block]:
    """Give the observed limit and the band."""
    yield from asimov_blocks(limit.asimov)
    names = ["observed" if limit.asimov is None else "on the Asimov data"]
    names += [f"expected {n:+d}σ" if n else "expected" for n in BANDS]
    title = f"Upper limit on {limit.parameter} at {100 * limit.cl:g}% (CLs, from toys)"
    yield estimates_table(dict(zip(names, (limit.observed, *limit.band), strict=True)), title)
    yield from cut_off_blocks(limit)


@blocks.register
def discovery_blocks(test: Discovery) -> Iterator[Block]:
    """Give the p-values and their significances."""
    yield from asimov_blocks(test.asimov)
    seen = "observed" if test.asimov is None else "on the Asimov data"
    expected = f"expected if {test.parameter} = {test.value:g}"
    estimates = {
        f"p-value, {seen}": test.observed,
        f"p-value, {expected}": test.expected,
        f"significance, {seen}": test.significance,
        f"significance, {expected}": test.expected_significance,
    }
    yield estimates_table(estimates, f"Test of {test.parameter} = 0 against a signal (from toys)")


@blocks.register
def coverage_blocks(coverage: Coverage) -> Iterator[Block]:
    """Give each method's coverage, and why any was not run."""
    yield from asimov_blocks(coverage.asimov)
    levels = list(next(iter(coverage.values()), {}))
    rows = [
        (name, *(f"{share:.3f} ± {share.error:.3f}" for share in shares.values()), shares[levels[0]].failed)
        for name, shares in coverage.items()
    ]
    title = f"Coverage of asymptotic intervals if {coverage.parameter} = {coverage.value:.5g}"
    yield Table(("method", *(f"nominal {cl:g}" for cl in levels), "failed fits"), rows, title)
    if coverage.refused:
        yield Table(("not run", "reason"), list(coverage.refused.items()))
