"""The layout of impacts, of the parts of an error, of yields, and of the goodness of fit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._tables import Table
from ..inference.fit.breakdown import Breakdown
from ..inference.fit.compatibility import Compatibility
from ..inference.fit.goodness import GoodnessOfFit
from ..inference.fit.impacts import Impacts
from ..inference.fit.predictions import FitYields, Prediction, RegionYields
from .blocks import Block, Strong, blocks
from .fits import asimov_blocks
from .rounding import Rounded, rounded

MOST_IMPACTS = 20
_MOST_SAMPLES = 12
MOST_DETAILED_REGIONS = 6
_MOST_REGIONS_TESTED = 30


@blocks.register
def impact_blocks(impacts: Impacts, top: int = MOST_IMPACTS) -> Iterator[Block]:
    """Give the `top` of the ranking."""
    yield from asimov_blocks(impacts.asimov)
    name, shown = impacts.parameter, impacts.ranking[:top]
    value, down, up = rounded(
        impacts.error, impacts.value, *(abs(x - impacts.value) for x in impacts.interval)
    )
    source = "from the covariance" if impacts.quick else "with each parameter at the ends of its 68% interval"
    title = f"Impacts on {name} = {value} −{down} +{up}, {source}"
    if not shown:
        yield f"{title}: there is no other free parameter."
        return
    prefit = any(row.prefit_shifts for row in shown)
    header = [
        "parameter",
        "down",
        "up",
        *["pre-fit down", "up"] * prefit,
        "contribution",
        "pull",
        "−σ",
        "+σ",
        "",
    ]
    rows = []
    pull: Sequence[Rounded | None]
    for row in shown:
        wider = (row.prefit_shifts or (math.nan, math.nan)) * prefit
        part = math.nan if row.contribution is None else abs(row.contribution)
        if row.pull is None or row.constraint is None:
            best, low, high = rounded(0.5 * (row.interval[1] - row.interval[0]), row.value, *row.interval)
            pull, note = [None] * 3, f"free: {best} in [{low}, {high}]"
        else:
            pull, note = [Rounded(x, 2) for x in (row.pull, *row.constraint)], ""
        numbers = rounded(impacts.error, *row.shifts, *wider, part)
        rows.append([row.name, *numbers, *pull, "FAILED" if row.failure else note])
    yield Table(header, rows, title)
    if len(shown) < len(impacts.ranking):
        yield f"These are {len(shown)} of {len(impacts.ranking)}. All are in `.ranking` and in --json."
    if not math.isnan(impacts.statistical):
        error, rest = rounded(impacts.error, impacts.error, impacts.statistical)
        yield (
            f"The constraints' contributions and a statistical part of {rest} add up in quadrature to the "
            f"Hessian error of {error}. Pulls and their errors are in units of the constraint."
        )
    yield from (Strong(f"{row.name}: {row.failure}") for row in shown if row.failure)


@blocks.register
def breakdown_blocks(parts: Breakdown) -> Iterator[Block]:
    """Give the three parts and the total, and then the groups."""
    yield from asimov_blocks(parts.asimov)
    size = max((x for x in parts.total if x < math.inf), default=1.0)
    main = {
        "data statistics": parts.data,
        "simulation statistics": parts.simulation,
        "systematics": parts.systematics,
        "total": parts.total,
    }
    groups = sorted(parts.groups.items(), key=lambda pair: -np.nansum(pair[1]))
    title = f"The error of {parts.parameter} = {rounded(size, parts.value)[0]} at 68%"
    for heading, rows, above in (("part", list(main.items()), title), ("group, held alone", groups, "")):
        if rows:
            cells = [[name, *rounded(size, *pair)] for name, pair in rows]
            yield Table([heading, "down", "up"], cells, above)
    if np.isnan([*main.values(), *parts.groups.values()]).any():
        yield "A blank is a side on which the interval ends at a limit, or widens when the part is held."


@blocks.register
def compatibility_blocks(test: Compatibility) -> Iterator[Block]:
    """Give the test, and each region's value."""
    yield from asimov_blocks(test.asimov)
    yield (
        f"Compatibility of {test.parameter} between regions: −2Δlog L = {test.statistic:.2f} for {test.ndof} "
        f"degree{'s' * (test.ndof != 1)} of freedom, p = {test.p_value:.3g}"
    )
    size = (test.interval[1] - test.interval[0]) / 2
    rows = [[name, *rounded(size, value, *test.intervals[name])] for name, value in test.values.items()]
    yield Table(
        ["region", "value", "68% from", "to"],
        [*rows, ["(together)", *rounded(size, test.value, *test.interval)]],
    )


@blocks.register
def yield_blocks(yields: FitYields, *, whole: bool = False) -> Iterator[Block]:
    """Give the sums by region and sample. Unless `whole`, many regions or samples are summarised."""
    yield from asimov_blocks(yields.asimov)
    kind = "Pre-fit" if yields.prefit else "Post-fit"
    pseudo = any(region.total.sum_pseudo > 0 for region in yields.values())
    columns = ["yield", "error", "of it, simulation", *["pseudo-events"] * pseudo]
    rows: list[list[object]]
    if len(yields) > 1:
        rows = [[name, *_sums(region.total, pseudo), _data(region)] for name, region in yields.items()]
        yield Table(["region", *columns, "data"], rows, f"{kind} yields")
    if len(yields) > MOST_DETAILED_REGIONS and not whole:
        yield "Each region's samples are in `.regions`, and in the output of --all or --json."
        return
    for name, region in yields.items():
        samples = sorted(region.samples.items(), key=lambda pair: -abs(pair[1].sum))
        shown = samples if whole or len(yields) == 1 else samples[:_MOST_SAMPLES]
        rows = [[sample, *_sums(prediction, pseudo)] for sample, prediction in shown]
        if rest := samples[len(shown) :]:
            others = rounded(rest[0][1].sum_error, sum(prediction.sum for _, prediction in rest))
            rows.append([f"({len(rest)} more)", *others, *[None] * (len(columns) - 1)])
        rows += [
            ["total", *_sums(region.total, pseudo)],
            ["data", _data(region), *[None] * (len(columns) - 1)],
        ]
        hidden = int((~region.mask).sum())
        note = f", without {hidden} of {region.mask.size} bins that are masked" * bool(hidden)
        yield Table(
            ["sample", *columns], rows, f"{kind} yields in {name}{note if region.mask.any() else ', masked'}"
        )


def _sums(prediction: Prediction, pseudo: bool) -> list[Rounded]:
    numbers = [
        prediction.sum,
        prediction.sum_error,
        prediction.sum_simulation_error,
        *[prediction.sum_pseudo] * pseudo,
    ]
    # A floor of 1e-9 events is no reason for nine decimals.
    return [Rounded(x.value, min(x.decimals, 4)) for x in rounded(prediction.sum_error, *numbers)]


def _data(region: RegionYields) -> Rounded:
    total = float(np.nansum(region.data)) if region.mask.any() else math.nan
    return Rounded(total, 0 if total.is_integer() else 2)


@blocks.register
def goodness_blocks(test: GoodnessOfFit) -> Iterator[Block]:
    """Give the test, any doubts, and the regions that add most to it."""
    yield from asimov_blocks(test.asimov)
    yield (
        f"Goodness of fit (saturated model): −2Δlog L = {test.statistic:.2f} for {test.ndof} "
        f"degree{'s' * (test.ndof != 1)} of freedom" + f", p = {test.p_value:.3g}" * (test.ndof > 0)
    )
    if test.doubts:
        yield Strong(f"It is unreliable: {'; '.join(test.doubts)}.")
    parts = {name: float(np.nansum(x**2)) for name, x in test.residuals.items() if not np.isnan(x).all()}
    names = sorted(parts, key=lambda name: np.isfinite(test.residuals[name]).sum() - parts[name])
    rows: list[list[object]] = []
    for name in names[:_MOST_REGIONS_TESTED]:
        residuals = test.residuals[name].ravel()
        worst = int(np.nanargmax(np.abs(residuals)))
        size = int(np.isfinite(residuals).sum())
        rows.append([name, size, Rounded(parts[name], 2), worst, Rounded(residuals[worst], 1, "σ")])
    if rest := names[_MOST_REGIONS_TESTED:]:
        rows.append([f"({len(rest)} more)", None, Rounded(sum(map(parts.__getitem__, rest)), 2), None, None])
    if test.constraints:
        rows.append(["(constraints)", None, Rounded(test.constraints, 2), None, None])
    yield Table(["region", "bins", "−2Δlog L", "worst bin", "residual"], rows)
