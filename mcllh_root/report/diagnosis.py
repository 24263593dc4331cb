"""The layout of a diagnosis: its words first, and then the evidence in tables."""

from __future__ import annotations

import math
from collections.abc import Iterator

from .._tables import Table
from ..inference.diagnosis import Diagnosis
from . import verdict
from .blocks import Block, Strong, blocks
from .rounding import Rounded, rounded

_MOST_SAMPLES = 15
# For each test: what it measures, and the factor, decimals and unit of its numbers.
_TESTS = {
    "shift": ("shift of {} from Poisson's value, in Poisson's errors", 1, 2, "σ"),
    "width": ("change in the width of its interval", 100, 1, "%"),
    "significance": ("change in its significance", 1, 2, "σ"),
    "logl": ("difference from Poisson's log L", 1, 2, ""),
    "pseudo_event_shift": ("move of the result by pseudo-events", 1, 2, "σ"),
    "pseudo_events": ("pseudo-events' share of the expectation", 100, 1, "%"),
    "denoised_shift": ("shift of {} by denoising", 1, 2, "σ"),
    "denoised_width": ("change in its width by denoising", 100, 1, "%"),
    "denoised_significance": ("change in its significance by denoising", 1, 2, "σ"),
    "inflation": ("inflation of its variance by samples that look alike", 1, 2, ""),
    "unsimulated_data": ("data events in bins without simulation", 1, 0, ""),
}


@blocks.register
def diagnosis_blocks(diagnosis: Diagnosis) -> Iterator[Block]:
    """Give the verdict and the number to quote, then what would help, the notes and the tables."""
    yield from conclusion(diagnosis)
    yield from verdict.advice(diagnosis)
    yield from diagnosis.notes
    yield from tables(diagnosis)


def conclusion(diagnosis: Diagnosis) -> Iterator[Block]:
    """Give the few lines that every account of a diagnosis leads with."""
    yield Strong(diagnosis.verdict)
    if diagnosis.quote:
        yield Strong(diagnosis.quote)
    yield from verdict.without_the_error(diagnosis)
    yield from parameters(diagnosis)


def summary(diagnosis: Diagnosis) -> Iterator[Block]:
    """Give all that the user should act on, without the evidence or the faults of methods not in use."""
    yield from conclusion(diagnosis)
    yield from verdict.advice(diagnosis)
    yield from verdict.notes(diagnosis, other_methods=False)


def parameters(diagnosis: Diagnosis) -> Iterator[Table]:
    """Give the table of the parameters of interest, if there are several."""
    rows: list[dict[str, object]] = []
    for name, each in sorted(diagnosis.judgements.items(), key=lambda pair: pair[1].severity, reverse=True):
        low, high = each.quoted.interval
        numbers = rounded(10 * (high - low) / 2, each.quoted.value, low, high)
        marks = [*["denoised"] * bool(each.denoised), *["widened"] * bool(each.look_alike)]
        marks += ["cut off by its limits"] * verdict.is_cut_off(each.quoted)
        rows.append(
            {
                "parameter": name,
                **dict(zip(("value", "68% from", "to"), numbers, strict=True)),
                "simulation's error": each.outcome or "fit failed",
                "note": ", ".join([*marks, *["rests on thin samples"] * each.thin]),
            }
        )
    if len(rows) > 1:
        yield _table(f"The parameters of interest. All else is about {diagnosis.parameter}, the worst.", rows)


def tables(diagnosis: Diagnosis) -> list[Table]:
    """Give the tables of the methods, the tests, the samples and the bins."""
    found = [_methods(diagnosis), _checks(diagnosis), _samples(diagnosis), _bins(diagnosis)]
    return [table for table in found if table.rows]


def _table(title: str, rows: list[dict[str, object]]) -> Table:
    """Make a table of the columns that show anything."""
    header = [key for key in (rows[0] if rows else ()) if any(str(row[key]) for row in rows)]
    return Table(header, [[row[key] for key in header] for row in rows], title)


def _methods(diagnosis: Diagnosis) -> Table:
    poisson = diagnosis.fits["poisson"]
    rows: list[dict[str, object]] = []
    for method, fit in ({diagnosis.recommended.method: diagnosis.recommended} | diagnosis.fits).items():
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
                "Δlog L": Rounded(logl - poisson.result.logl, 2),
                "pseudo-events": _percent(fit.pseudo_share),
                "not tested": "failed" if fit.failure else diagnosis.untested.get(method, ""),
            }
        )
    subject = f"of {diagnosis.parameter} " if diagnosis.parameter else ""
    return _table(f"Fits {subject}on the same bins. Poisson's log L is {poisson.result.logl:.2f}.", rows)


def _effects(diagnosis: Diagnosis, on_parameter: float, on_logl: float) -> dict[str, object]:
    return {
        "effect on result": Rounded(on_parameter if diagnosis.parameter else math.nan, 2, "σ"),
        "on log L": Rounded(on_logl, 2),
    }


def _percent(share: float) -> Rounded:
    return Rounded(100 * share or math.nan, 1, "%")


def _figures(value: float) -> Rounded:
    return rounded(abs(value), value)[0]


def _samples(diagnosis: Diagnosis) -> Table:
    rows: list[dict[str, object]] = [
        {
            "sample": x.name,
            "events": Rounded(x.events, 0),
            "their yield": _figures(x.expected - x.exact if x.events else 0.0),
            "error": _figures(x.error),
            "largest weight": _figures(x.largest_weight),
            "exact yield": _figures(x.exact or math.nan),
            **_effects(diagnosis, x.on_parameter, x.on_logl),
        }
        for x in diagnosis.samples[:_MOST_SAMPLES]
    ]
    which = (
        "Samples"
        if len(rows) == len(diagnosis.samples)
        else f"The first {len(rows)} of {len(diagnosis.samples)} samples"
    )
    return _table(f"{which}, by the effect of their simulation error alone", rows)


def _bins(diagnosis: Diagnosis) -> Table:
    several = len(diagnosis.recommended.result.likelihood.core.regions) > 1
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
