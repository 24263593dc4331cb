"""The layout of what denoising did."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence

from .._tables import Table
from ..denoising.result import GROUP, Denoised, Treatment
from ..errors import listing
from .blocks import Block, Strong, blocks

_MOST_ROWS = 30


@blocks.register
def denoising_blocks(result: Denoised, whole: bool = False) -> Iterator[Block]:
    """Give the noisy systematics, the most constrained first, or the `whole` list."""
    rows, noisy = result.systematics, len(result.noisy)
    if not rows:
        yield "There are no shapes, so nothing was changed."
        return
    if noisy:
        added = len(result.residuals)
        yield Strong(
            f"Denoised {noisy} of {len(rows)} systematics with shapes. "
            + (
                f"What is still unknown is in {added} new shape{'s' * (added > 1)}, the group {GROUP!r}."
                if added
                else "What is still unknown is too little to need new shapes."
            )
        )
    else:
        among = ", in the shapes that can be treated" * any(row.untreated for row in rows.values())
        yield Strong(f"No noise was found that matters beside the bins' errors{among}.")
    if result.recentred:
        yield Strong(
            f"The shapes of {len(result.recentred)} systematics are centred on another nominal: "
            f"{family(result.recentred)}. That biases a fit, so their offsets were taken out. With each at "
            f"±1σ they added up to as much as {100 * result.largest_offset:.3g}% of a bin."
        )
    names = sorted(rows if whole else result.noisy, key=lambda x: (not rows[x].denoised, _order(rows[x])))
    if shown := names if whole else names[:_MOST_ROWS]:
        header = ["systematic", "noise known from", "noise share", "constraint before", "after", "done"]
        yield Table(header, [_row(name, rows[name]) for name in shown])
        more = f" {len(names) - len(shown)} more were denoised." * (len(names) > len(shown))
        yield f"A constraint is the expected error over the prior's width: 1 is unconstrained.{more}"
    if left := [name for name, row in rows.items() if row.untreated]:
        yield f"Not treated, as their shapes are splines: {listing(left)}."


def family(names: Sequence[str]) -> str:
    """Name many parameters by how they begin, if most begin alike."""
    ordered, most = sorted(names), math.ceil(0.8 * len(names))
    starts = (os.path.commonprefix([a, b]) for a, b in zip(ordered, ordered[most - 1 :], strict=False))  # noqa: RUF071
    start = max(starts, key=len)
    if len(start) < 4:
        return listing(names, 5)
    others = [name for name in names if not name.startswith(start)]
    kind = "b-tagging shapes" if "btag" in start.lower().replace("_", "") else "shapes"
    return f"{len(names) - len(others)} {kind} named {start}*" + f", and {listing(others, 3)}" * bool(others)


def _order(row: Treatment) -> float:
    return math.inf if math.isnan(row.before) else row.before


def _row(name: str, row: Treatment) -> list[object]:
    done = [
        *["denoised"] * row.denoised,
        *["recentred"] * row.recentred,
        *["not treated (spline)"] * row.untreated,
    ]
    before, after = ("" if math.isnan(x) else f"{x:.2f}" for x in (row.before, row.after))
    noise = ["", ""] if row.untreated and row.source == "none" else [row.source, f"{row.noise_share:.0%}"]
    return [name, *noise, before, after, ", ".join(done) or "kept"]
