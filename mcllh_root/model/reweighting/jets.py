"""From the derivatives of each event's factor to those of its cell's moments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ..._arrays import Floats
from ...expressions.blocks import Output
from ...histograms.events import Events
from ..methods.terms import Index
from .programs import EventCompiler, Pass


class Moments(NamedTuple):
    """The cells' Σw, Σw² and largest weight, each as a jet of shape (J, bins), or None if not asked for.

    The first axis of a jet holds the value, the Q first derivatives in the order of `Reweight.parameters`,
    and the second derivatives (0, 0), (1, 0), (1, 1), (2, 0)..., as far as the order that was asked for.
    The largest weight has the derivatives of the first event that has it. It is 0 in a cell without events.
    """

    sumw: Floats
    sumw2: Floats | None
    largest: Floats | None


def compile_moments(
    compiler: EventCompiler, events: Events, jet: Mapping[Index, int], *, squares: bool, largest: bool
) -> Pass:
    """Compile the pass that sums the cells' moments.

    Parameters
    ----------
    compiler
        It has the steps of the factor.
    events
        Those of `compiler`.
    jet
        The place of the factor and of each of its derivatives, in the order of `jet_indices`.
    squares, largest
        Whether Σw² and the largest weight are wanted. Their rows are 0 otherwise.

    Returns
    -------
    Pass
        It gives the three jets of `Moments`, one below the other, and then a row whose first entry is the
        least factor, if any is negative.
    """
    size, add = len(jet), compiler.add
    zero, one, two = (add("constant", value=value) for value in (0, 1, 2))
    weights = compiler.array(events.weights)
    repeats = None if events.multiplicity is None else compiler.array(events.multiplicity)

    def weighted(place: int) -> int:
        return add("*", weights, place)

    def total(row: int, first: int, second: int, times: int) -> Output:
        return Output("sum", row, (first if repeats is None else add("*", repeats, first), second, times))

    outputs = [Output("lowest", 3 * size, (jet[()],))]
    if largest:
        outputs.append(Output("largest", 2 * size, (weighted(jet[()]),)))
    for row, (index, place) in enumerate(jet.items()):
        if place != zero:
            outputs.append(total(row, weights, place, one))
            if squares:
                outputs.append(total(size + row, weighted(weighted(jet[()])), place, two if index else one))
            if largest and index:
                outputs.append(Output("at_largest", 2 * size + row, (weights, place)))
        # (f²)ᵢⱼ = 2 f fᵢⱼ + 2 fᵢ fⱼ
        if squares and len(index) == 2:
            outputs.append(total(size + row, weighted(jet[index[:1]]), weighted(jet[index[1:]]), two))
    return compiler.compile(outputs, 3 * size + 1)
