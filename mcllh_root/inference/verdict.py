"""A diagnosis in words and tables."""

from __future__ import annotations

import math
import shlex
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from .._tables import Table
from ..errors import listing
from ..report.rounding import Rounded, rounded

if TYPE_CHECKING:
    from .blame import SampleEffect
    from .comparison import Check, MethodFit
    from .diagnosis import Diagnosis

_WIDTH = 100
_MOST_DESCRIBED = 3
_SLIGHT_EFFECT = 0.1
# For each test: what it measures, and the factor, decimals and unit of its numbers.
_TESTS = {
    "shift": ("shift of {} from Poisson's value, in Poisson's errors", 1, 2, "σ"),
    "width": ("change in the width of its interval", 100, 1, "%"),
    "significance": ("change in its significance", 1, 2, "σ"),
    "logl": ("difference from Poisson's log L", 1, 2, ""),
    "pseudo_events": ("pseudo-events' share of the expectation", 100, 1, "%"),
    "unsimulated_data": ("data events in bins without simulation", 1, 0, ""),
}


def wrapped(text: str) -> str:
    """Break a paragraph for a terminal."""
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def headline(diagnosis: Diagnosis) -> str:
    """Give the first sentence of the verdict."""
    if diagnosis.enough:
        return "There is enough simulation."
    if all(check.passed for check in diagnosis.checks):
        return "There is no verdict."
    if not diagnosis.needs_more:
        return "There is not enough simulation."
    names = diagnosis.needs_more
    return f"There is not enough simulation: {listing(names)} need{'s' * (len(names) == 1)} more."


def sentences(diagnosis: Diagnosis) -> list[str]:
    """Give the verdict: the headline, its grounds, and what to do."""
    name, said = diagnosis.parameter, [headline(diagnosis)]
    if failed := [method for method, fit in diagnosis.fits.items() if fit.failure]:
        said.append(f"The fit failed with {listing(failed)}.")
    if diagnosis.enough:
        subject = f"on {name} and on log L" if name else "on log L"
        return [*said, f"The methods agree with Poisson {subject}, within the thresholds."]
    failures = [check for check in diagnosis.checks if not check.passed]
    if not failures:
        return said
    said += [_ground(diagnosis, check) for check in failures]
    named = [x for sample in diagnosis.needs_more for x in diagnosis.samples if x.name == sample]
    said += [f"{_described(x)}." for x in named[:_MOST_DESCRIBED]]
    if name and (harmless := [x.name for x in named if x.on_parameter < _SLIGHT_EFFECT]):
        said.append(f"The effect of {listing(harmless)} on {name} itself is under {_SLIGHT_EFFECT}σ.")
    advice = "Simulate more events, or merge bins."
    if name:
        advice += (
            " Until then, quote no asymptotic interval, but one calibrated with toys: "
            f"mc.calibrate(llh, {name!r}), or `mcllh toys ANALYSIS --parameter {shlex.quote(name)}`."
        )
    return [*said, advice]


def _ground(diagnosis: Diagnosis, check: Check) -> str:
    name, poisson = diagnosis.parameter, diagnosis.fits["poisson"]
    method = check.method
    if check.name == "unsimulated_data":
        return f"{check.value:g} data events are in bins that no sample has any simulation in."
    if check.name == "pseudo_events":
        return f"Pseudo-events make up {check.value:.0%} of the expectation under {method}."
    if check.name == "logl":
        return f"log L differs from Poisson's by {check.value:.1f} under {method}."
    if check.name == "significance":
        fit = diagnosis.fits[method]
        return (
            f"The significance is {poisson.significance:.1f}σ under poisson, "
            f"and {fit.significance:.1f}σ under {method}."
        )
    if check.name == "width":
        return f"The width of the interval of {name} changes by {check.value:.1%} under {method}."
    return f"The best value of {name} moves by {check.value:.1f} of Poisson's errors under {method}."


def _described(sample: SampleEffect) -> str:
    events = f"{sample.events:,.0f} simulated event{'s' * (round(sample.events) != 1)}"
    return f"Sample {sample.name} has {events}, of weight up to {_short(sample.largest_weight)}"


def _short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def poor_approximation(fit: MethodFit, exact: MethodFit, sample: SampleEffect, parameter: str | None) -> str:
    """Say that `gen2_effective` fails, and why."""
    results = [
        f"{parameter} = {x.value:.3g} in [{x.interval[0]:.3g}, {x.interval[1]:.3g}] and " * bool(parameter)
        + f"log L = {x.result.logl:.1f}"
        for x in (fit, exact)
    ]
    return (
        f"{fit.method} is a poor approximation here, and the tests leave it out: it gives {results[0]}, "
        f"where {exact.method} gives {results[1]}. One gamma distribution cannot describe a bin in which "
        f"one sample has a few heavy events. {_described(sample)}. Use {exact.method} in its place."
    )


def blind_spots(lost: Mapping[str, float], absent: list[str]) -> Iterator[str]:
    """Say which data, by bin, and which samples no method sees."""
    if lost:
        yield (
            f"Every method here leaves out the {sum(lost.values()):g} data events in "
            f"bin{'s' * (len(lost) > 1)} {listing(lost)}, where there is no simulation. "
            "Some would use them in a fit of their own."
        )
    if absent:
        yield (
            f"The tests cannot judge {listing(absent)}, with no simulated event in any bin. "
            "Check that one such event would weigh too little to matter."
        )


def tables(diagnosis: Diagnosis) -> list[Table]:
    """Give the tables of the methods, the samples, the bins and the tests."""
    found = [_methods(diagnosis), _samples(diagnosis), _bins(diagnosis), _checks(diagnosis)]
    return [table for table in found if table.rows]


def _table(title: str, rows: list[dict[str, object]]) -> Table:
    """Make a table of the columns that show anything."""
    header = [key for key in (rows[0] if rows else ()) if any(str(row[key]) for row in rows)]
    return Table(header, [[row[key] for key in header] for row in rows], title)


def _methods(diagnosis: Diagnosis) -> Table:
    poisson = diagnosis.fits["poisson"]
    rows: list[dict[str, object]] = []
    for method, fit in diagnosis.fits.items():
        half_width = (poisson.interval[1] - poisson.interval[0]) / 2
        value, low, high = rounded(half_width, fit.value, *fit.interval)
        logl = fit.result.logl if fit.probabilistic and not fit.failure else math.nan
        rows.append(
            {
                "method": method,
                "value": value,
                "68% from": low,
                "to": high,
                "significance": Rounded(fit.significance, 2),
                "log L": Rounded(logl, 2),
                "less Poisson's": Rounded(logl - poisson.result.logl, 2),
                "pseudo-events": Rounded(100 * fit.pseudo_share, 1, "%"),
                "note": "failed" * bool(fit.failure),
            }
        )
    subject = f"of {diagnosis.parameter} " if diagnosis.parameter else ""
    return _table(f"Fits {subject}on the same bins", rows)


def _effects(diagnosis: Diagnosis, on_parameter: float, on_logl: float) -> dict[str, object]:
    return {
        "effect on result": Rounded(on_parameter if diagnosis.parameter else math.nan, 2, "σ"),
        "on log L": Rounded(on_logl, 2),
    }


def _figures(value: float) -> Rounded:
    return rounded(abs(value), value)[0]


def _samples(diagnosis: Diagnosis) -> Table:
    rows: list[dict[str, object]] = [
        {
            "sample": x.name,
            "events": Rounded(x.events, 0),
            "yield": _figures(x.expected),
            "error": _figures(x.error),
            "largest weight": _figures(x.largest_weight),
            "pseudo-events": Rounded(100 * x.pseudo_share, 1, "%"),
            **_effects(diagnosis, x.on_parameter, x.on_logl),
        }
        for x in diagnosis.samples
    ]
    return _table("Samples, by the effect of their simulation error alone", rows)


def _bins(diagnosis: Diagnosis) -> Table:
    several = len(diagnosis.fits["poisson"].result.likelihood.regions) > 1
    rows: list[dict[str, object]] = [
        {
            "region": x.region * several,
            "bin": x.label,
            "data": Rounded(x.data, 0 if x.data.is_integer() else 2),
            "simulation": _figures(x.expected),
            "error": _figures(x.error),
            **_effects(diagnosis, x.on_parameter, x.on_logl),
            "mostly from": x.sample,
        }
        for x in diagnosis.bins
    ]
    return _table("Bins with the largest effects, at Poisson's best fit", rows)


def _checks(diagnosis: Diagnosis) -> Table:
    rows: list[dict[str, object]] = []
    for check in diagnosis.checks:
        measure, factor, decimals, unit = _TESTS[check.name]
        rows.append(
            {
                "test": measure.format(diagnosis.parameter),
                "worst": Rounded(factor * check.value, decimals, unit),
                "threshold": Rounded(factor * check.threshold, decimals, unit),
                "under": check.method * (check.value > 0),
                "outcome": "passed" if check.passed else "FAILED",
            }
        )
    return _table("Tests", rows)
