"""The layout of what toys measure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from .._tables import Table
from ..errors import listing
from ..inference.fit.limits import BANDS
from ..inference.toys.bias import BiasTest
from ..inference.toys.confidence_region import ConfidenceRegion
from ..inference.toys.results import Coverage, Discovery, Estimate, ToyLimit
from .blocks import Block, Strong, blocks
from .fits import asimov_blocks, cut_off_blocks
from .rounding import rounded

_SIGNIFICANT = 3.0  # Monte Carlo errors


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


@blocks.register
def region_blocks(region: ConfidenceRegion) -> Iterator[Block]:
    """Give the region's extent, and what it took."""
    yield from asimov_blocks(region.asimov)
    title = f"{100 * region.cl:g}% region in {' and '.join(region.grid)} (from toys)"
    if not region.inside.any():
        yield Strong(f"The {title} has no point on its grid.")
        return
    rows = [(name, region.values[name], *map(with_error, ends)) for name, ends in region.extent.items()]
    yield Table(("parameter", "best", "lowest", "highest"), rows, title, digits=4)
    low, _ = next(iter(region.extent.values()))
    yield (
        f"{low.toys} toys were used at {len(region.points)} points, and a fit failed in {low.failed}. "
        f"The Monte Carlo error of the contour is {region.error:.1%} of its distance from the best fit."
        + f" The region has {region.islands} islands."
        * (region.islands > 1)
    )


@blocks.register
def bias_blocks(test: BiasTest) -> Iterator[Block]:
    """Give each parameter's bias, pulls and coverage, and name those that are biased."""
    rows = [
        (
            name,
            x.truth,
            with_error(x.bias),
            float(f"{x.spread:.3g}"),
            *(f"{y:.2f} ± {y.error:.2f}" for y in (x.pull, x.pull_width)),
            *(f"{y:.3f} ± {y.error:.3f}" for y in x.coverage.values()),
        )
        for name, x in test.items()
    ]
    levels = [f"covered at {cl:g}" for cl in next(iter(test.values())).coverage]
    title = f"Bias test with {test.toys} toys" + f", of which {test.failed} failed" * bool(test.failed)
    yield Table(
        ("parameter", "truth", "bias", "spread", "mean pull", "pull width", *levels), rows, title, digits=4
    )
    if biased := [name for name, x in test.items() if abs(x.pull) > _SIGNIFICANT * x.pull.error]:
        yield Strong(f"The mean pull of {listing(biased)} is over {_SIGNIFICANT:g} of its errors from 0.")
