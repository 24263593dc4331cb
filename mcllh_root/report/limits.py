"""The layout of a list of limits."""

from __future__ import annotations

from collections.abc import Iterator

from .._tables import Table
from ..errors import listing
from ..inference.fit.limits import BANDS
from ..inference.limit_list import LimitList, SignalPoint
from ..inference.toys.results import Estimate
from .blocks import Block, blocks
from .fits import asimov_blocks
from .toys import with_error


@blocks.register
def limit_list_blocks(limits: LimitList) -> Iterator[Block]:
    """Give a row for each point, and then why any has no limit."""
    found = {point.name: point.limit for point in limits if point.limit}
    blind = {name: limit.asimov for name, limit in found.items() if limit.asimov is not None}
    all_alike = len(blind) == len(found) and len({repr(values) for values in blind.values()}) == 1
    if all_alike:
        yield from asimov_blocks(next(iter(blind.values())))
    labels = list(dict.fromkeys(label for point in limits for label in point.coordinates))
    named = len(labels) != 1 or any(point.name != _text(point.coordinates.get(labels[0])) for point in limits)
    rows = [
        [
            *[point.name] * named,
            *(point.coordinates.get(label) for label in labels),
            *(
                map(_limit, (point.limit.observed, *point.limit.band))
                if point.limit
                else [None] * (1 + len(BANDS))
            ),
            _note(point, point.name in blind and not all_alike),
        ]
        for point in limits
    ]
    band = [f"{n:+d}σ" if n else "expected" for n in BANDS]
    header = [*["point"] * named, *labels, "Asimov" if all_alike else "observed", *band, ""]
    names = listing(dict.fromkeys(limit.parameter for limit in found.values())) or "the signal"
    how = "asymptotic" if limits.toys is None else f"from {limits.toys} toys, with Monte Carlo errors"
    yield Table(header, rows, f"Upper limits on {names} at {100 * limits.cl:g}% (CLs, {how})", digits=6)
    yield from (f"No limit at {name}: {reason}" for name, reason in limits.failures.items())


def _text(coordinate: object) -> str:
    return f"{coordinate:.10g}" if isinstance(coordinate, float) else str(coordinate)


def _limit(value: float) -> object:
    return with_error(value) if isinstance(value, Estimate) else float(f"{value:.4g}")


def _note(point: SignalPoint, is_asimov: bool) -> str:
    notes = {
        "FAILED": point.limit is None,
        "CUT OFF": point.limit and point.limit.cut_off,
        "Asimov data": is_asimov,
        "see the warnings": point.warnings,
    }
    return ", ".join(note for note, holds in notes.items() if holds)
