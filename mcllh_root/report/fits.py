"""The layout of fits and limits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from .._tables import Table
from ..errors import listing
from ..inference.fit.limits import BANDS, UpperLimit, cut_off_message
from ..inference.fit.result import FitResult, cut_off
from ..inference.minimise.profile import ONE_SIGMA
from ..model.description.constraints import pull
from .blocks import Block, Strong, blocks
from .rounding import Rounded, rounded

Intervals = Mapping[str, tuple[float, float] | None]

_MOST_FREE = 40
_MOST_PULLS = 15
_LARGEST_MATRIX = 10
_MOST_CORRELATIONS = 10


def asimov_place(values: Mapping[str, float]) -> str:
    """Say at which values Asimov data were made."""
    return listing(f"{name} = {value:g}" for name, value in values.items()) or "the start values"


def asimov_blocks(values: Mapping[str, float] | None) -> Iterator[Block]:
    """Head a result that is from Asimov data."""
    if values is not None:
        yield Strong(f"Asimov data at {asimov_place(values)}: these results are expected, not observed.")


@blocks.register
def fit_blocks(
    result: FitResult, intervals: Intervals | None = None, cl: float = ONE_SIGMA
) -> Iterator[Block]:
    """Give the outcome, the parameters with any `intervals` at the level `cl`, and their correlations."""
    yield from asimov_blocks(result.likelihood.asimov_values)
    if result.likelihood.core.has_fractional_data:
        yield Strong(
            "The data are not whole numbers. That is right for Asimov data, but if they are weighted or "
            "subtracted, these errors are wrong."
        )
    if result.pseudo_events:
        yield Strong(f"WARNING: {result.pseudo_events.message}.")
    outcome = "valid" if result.valid else f"FAILED, because {result.reason}"
    yield f"Fit with {listing(result.likelihood.core.methods)}: {outcome}. log L = {result.logl:.4f}"
    names, pois = shown_parameters(result), list(result.likelihood.pois)
    if len(pois) > 1:
        yield replace(_parameters(result, pois, intervals, cl), title="Parameters of interest")
        yield from _correlations(result, pois)
    if others := [name for name in names if len(pois) < 2 or name not in pois]:
        yield _parameters(result, others, intervals, cl)
    if len(names) < len(result.values):
        yield (
            f"These are the free parameters and the strongest pulls. The other "
            f"{len(result.values) - len(names)} are in `.values` and `.errors`, and in the output of --json."
        )
    if len(pois) < 2:
        yield from _correlations(result, result.values)


def shown_parameters(result: FitResult) -> list[str]:
    """Choose the rows: those of interest, the other free ones, the strongest pulls, the fixed."""
    llh = result.likelihood
    varied = [name for name, p in llh.parameters.items() if not p.fixed]
    bundled = set(llh.pois).union(*llh.core.bundles.values())
    free = [name for name in varied if not llh.parameters[name].constraint and name not in bundled]
    pulled = [name for name in varied if llh.parameters[name].constraint and name not in bundled]
    fixed = [name for name, p in llh.parameters.items() if p.fixed and name not in bundled]
    if len(free) <= _MOST_FREE and len(pulled) + len(fixed) <= _MOST_PULLS:
        return [*llh.pois, *free, *pulled, *fixed]
    pulled.sort(key=lambda name: _weakness(result, name))
    return [*llh.pois, *free[:_MOST_FREE], *pulled[:_MOST_PULLS]]


def _weakness(result: FitResult, name: str) -> tuple[float, float]:
    """Order by the pull. Among equal ones, as on Asimov data, the most constrained comes first."""
    constraint = result.likelihood.parameters[name].constraint
    assert constraint is not None
    return -round(abs(pull(constraint, result.values[name])), 2), result.errors[name] / constraint.sigma


def _parameters(result: FitResult, names: list[str], intervals: Intervals | None, cl: float) -> Table:
    header = ["parameter", "value", "error", *([f"{100 * cl:.4g}% from", "to"] if intervals else []), ""]
    rows = []
    for name in names:
        value, error = result.values[name], result.errors[name]
        ends = (intervals.get(name) or (math.nan, math.nan)) if intervals else ()
        rows.append([name, *rounded(error, value, error, *ends), _note(result, name, ends)])
    width = len(header) - (not any(row[-1] for row in rows))
    return Table(header[:width], [row[:width] for row in rows])


def _note(result: FitResult, name: str, ends: tuple[float, ...]) -> str:
    parameter = result.likelihood.parameters[name]
    is_cut = cut_off(result, name, ends) if ends and result.errors[name] < math.inf else (False, False)
    notes = {
        "fixed": parameter.fixed,
        "unconstrained: no bin depends on it": name in result.unconstrained,
        "not determined": name in result.undetermined,
        "at its limit": name in result.at_limit,
        f"cut off {' and '.join(compress(('below', 'above'), is_cut))}": any(is_cut),
        "on a kink: use the interval": name in result.on_kink,
        f"constraint {parameter.constraint}": bool(parameter.constraint),
    }
    return ", ".join(note for note, holds in notes.items() if holds)


def _correlations(result: FitResult, names: Iterable[str]) -> Iterator[Table]:
    index = result.likelihood.core.index
    varied = [name for name in names if 0 < result.errors[name] < math.inf]
    if len(varied) < 2:
        return
    places = [index[name] for name in varied]
    matrix = np.asarray(result.correlations)[np.ix_(places, places)]
    rows: list[list[object]]
    if len(varied) <= _LARGEST_MATRIX:
        # Numbered columns, because the names of systematics are long.
        rows = [
            [f"{i + 1} {name}", *(Rounded(x, 2) for x in matrix[i, : i + 1]), *[None] * (len(varied) - i - 1)]
            for i, name in enumerate(varied)
        ]
        yield Table(["correlations", *(str(i + 1) for i in range(len(varied)))], rows)
        return
    first, second = np.triu_indices(len(varied), 1)
    strongest = np.argsort(-np.abs(matrix[first, second]), kind="stable")[:_MOST_CORRELATIONS]
    pairs = zip(first[strongest], second[strongest], strict=True)
    rows = [[varied[i], varied[j], Rounded(matrix[i, j], 2)] for i, j in pairs]
    yield Table(["strongest correlations", "", ""], rows)


@blocks.register
def limit_blocks(limit: UpperLimit) -> Iterator[Block]:
    """Give the observed limit and the band."""
    if limit.warning:
        yield Strong(f"WARNING: {limit.warning}.")
    band = [f"{n:+d}σ" if n else "expected" for n in BANDS]
    title = f"limit on {limit.parameter} at {100 * limit.cl:g}% (CLs, asymptotic)"
    if limit.asimov is not None:
        header = [*band, f"on Asimov data at {asimov_place(limit.asimov)}"]
        yield Table(header, [[*limit.band, limit.observed]], f"Expected upper {title}", digits=4)
    else:
        yield Table(["observed", *band], [[limit.observed, *limit.band]], f"Upper {title}", digits=4)
    yield from cut_off_blocks(limit)


def cut_off_blocks(limit: UpperLimit) -> Iterator[Block]:
    """Say which numbers are the parameter's own limit."""
    if limit.cut_off:
        yield Strong(f"WARNING: {cut_off_message(limit)}.")
