"""Expressions of parameters and events, compiled so that each part is worked out as seldom as it can be.

What uses only the events is worked out once, what uses only parameters once for each pass, and the rest on
blocks of events in the vector kernels.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Context, Decimal
from enum import IntFlag
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Integers
from ...expressions.arithmetic import whole
from ...expressions.blocks import Output, inputs_of, schedule
from ...expressions.programs import Lowering, Program, assemble
from ...kernels import kernels
from ...kernels.threads import allowed_cores

# As products these are as good as pow and much faster, above all for negative bases.
_PLAIN_POWERS = {-2: "(1 / x)^2", -1: "1 / x", 0.5: "sqrt(x)", 3: "x^2 * x", 4: "(x^2)^2"}
_ON_BITS = ("&", "|", "bitwise_xor", "<<", ">>")
_EVENTS_A_THREAD = 250_000  # at least, to pay for starting it


class Pass(NamedTuple):
    """A program on the parameters, and one on the events that takes its outputs and the `columns`.

    Threads may share out a long pass that sums over the cells that `offsets` bound. Its `lowest` rows are
    over all events.
    """

    on_numbers: Program
    on_events: kernels.EventProgram
    columns: tuple[Floats, ...]
    offsets: Integers | None
    lowest: list[int]

    def run(self, point: Sequence[float], later: Iterable[Floats] = ()) -> Floats:
        """Give the rows at the parameters' values `point`, with the columns of `EventCompiler.later`."""
        registers = self.on_numbers.registers.copy()
        registers[: len(point)] = point
        kernels.run_program(self.on_numbers.code, registers)
        run = partial(self.on_events.run, (*later, *self.columns), registers[self.on_numbers.outputs])
        offsets = self.offsets
        if offsets is None or (threads := min(int(offsets[-1]) // _EVENTS_A_THREAD, allowed_cores())) < 2:
            return run()
        from concurrent.futures import ThreadPoolExecutor

        # Each cell is summed by one thread, so the result does not depend on their number.
        cells = np.searchsorted(offsets, np.linspace(0, offsets[-1], threads + 1)).tolist()
        ends = offsets[cells].tolist()
        with ThreadPoolExecutor(threads - 1) as pool:
            others = pool.map(run, ends[1:-1], ends[2:])
            parts = [run(0, ends[1]), *others]
        lowest = np.min([part[self.lowest, 0] for part in parts], axis=0)
        for part, first in zip(parts[1:], cells[1:], strict=False):
            parts[0][:, first:] = part[:, first:]
        parts[0][self.lowest, 0] = lowest
        return parts[0]


class Varies(IntFlag):
    """What the value of a step changes with."""

    NEVER = 0
    BY_POINT = 1
    BY_EVENT = 2
    BY_BOTH = 3


class EventCompiler(Lowering):
    """Collects steps in `parameters` and `columns`, for the events of the cells that `offsets` bound."""

    def __init__(self, parameters: Sequence[str], columns: Mapping[str, Floats], offsets: Integers) -> None:
        super().__init__()
        self._parameters, self._offsets = parameters, offsets
        self._varies: list[Varies] = []
        self._arrays: dict[int, Floats] = {}
        self._later: list[int] = []
        self._logs: dict[int, tuple[int, ...]] = {}
        self._equals: dict[int, int] = {}
        for name in parameters:
            self._leaf(name, Varies.BY_POINT)
        for name, column in columns.items():
            self._arrays[self._leaf(name, Varies.BY_EVENT)] = np.ascontiguousarray(column, np.float64)

    def _leaf(self, name: Hashable, varies: Varies) -> int:
        place = self.add("name", value=name)
        self.varies(place)
        self._varies[place] = varies
        return place

    def array(self, values: Floats) -> int:
        """Return the place of `values`, one for each event, from which nothing is worked out in advance."""
        place = self._leaf(len(self.steps), Varies.BY_BOTH)
        self._arrays[place] = np.ascontiguousarray(values, np.float64)
        return place

    def later(self) -> int:
        """Return the place of a new column, whose values each run is given."""
        self._later.append(self._leaf(len(self.steps), Varies.BY_BOTH))
        return self._later[-1]

    def varies(self, place: int) -> Varies:
        """Say what the step at `place` changes with."""
        for step in self.steps[len(self._varies) : place + 1]:
            self._varies.append(reduce(or_, (self._varies[i] for i in step.arguments), Varies.NEVER))
        return self._varies[place]

    def instruction(self, operation: str, *arguments: int) -> int:
        """Return the place of one of the kernels' `operation` on `arguments`, in its cheapest form."""
        of_events = [i for i in arguments if self.varies(i) == Varies.BY_EVENT]
        if operation in _ON_BITS:
            for values in self._evaluate(of_events):
                whole(values)  # the kernels would give NaN for a fraction, and a comparison would hide it
        if operation == "exp2":
            return self.formula("2^x", *arguments)
        if operation == "^":
            base, exponent = arguments
            if self.steps[exponent].operation == "constant" and self.steps[exponent].value in _PLAIN_POWERS:
                return self.formula(_PLAIN_POWERS[self.steps[exponent].value], base)
            if of_events == [base] and self.varies(exponent) & Varies.BY_POINT and self._long_log(base):
                return self.instruction("exp_of_product", exponent, *self._long_log(base))
            kind, _, number = self.steps[base]
            if kind == "constant" and 0 < number < math.inf and self.varies(exponent) == Varies.BY_BOTH:
                parts = (self.add("constant", value=part) for part in _long_log_of(number))
                return self.instruction("exp_of_product", exponent, *parts)
        place = super().instruction(operation, *arguments)
        return self._equals.get(place, place)

    def _long_log(self, base: int) -> tuple[int, ...]:
        """Give the two parts of the log of a step that uses only events, or none if it is ever negative."""
        if base not in self._logs:
            values = self._evaluate([base])[0]
            parts = () if np.signbit(values).any() else ("log_head", "log_rest")
            self._logs[base] = tuple(self.instruction(part, base) for part in parts)
            if parts and values.all():
                # The power's derivative can then use the same column.
                self._equals[self.formula("log(x == 0 ? 1 : x)", base)] = self._logs[base][0]
        return self._logs[base]

    def compile(self, outputs: Sequence[Output], rows: int) -> Pass:
        """Return the pass that gives the `rows` rows written by `outputs`."""
        inputs = self._inputs(outputs, Varies.NEVER, Varies.BY_POINT, Varies.BY_EVENT)
        of_events = [i for i in inputs if self.varies(i) == Varies.BY_EVENT]
        self._arrays.update(zip(of_events, self._evaluate(of_events), strict=True))
        return self._assemble(outputs, rows, inputs)

    def _inputs(self, outputs: Sequence[Output], *known: Varies) -> list[int]:
        """Give the arrays, and the largest steps of the `known` kinds, that `outputs` need."""
        given = {place for place in range(len(self.steps)) if self.varies(place) in known}
        return inputs_of(tuple(self.steps), outputs, given.union(self._arrays, self._later))

    def _evaluate(self, places: Sequence[int]) -> list[Floats]:
        """Work out steps that use no parameter."""
        found = dict(self._arrays)
        if missing := [place for place in places if place not in found]:
            outputs = [Output("store", row, (place,)) for row, place in enumerate(missing)]
            rows = self._assemble(outputs, len(outputs), self._inputs(outputs, Varies.NEVER)).run([])
            found.update(zip(missing, rows, strict=True))
        return [found[place] for place in places]

    def _assemble(self, outputs: Sequence[Output], rows: int, inputs: Sequence[int]) -> Pass:
        steps = tuple(self.steps)
        columns = [*self._later, *(i for i in inputs if i in self._arrays)]
        numbers = [i for i in inputs if i not in columns]
        code = schedule(steps, outputs, [*columns, *numbers])
        on_events = kernels.EventProgram(code, len(columns), len(numbers), self._offsets, rows)
        kept = tuple(self._arrays[i] for i in inputs if i in self._arrays)
        is_long = self._offsets[-1] >= 2 * _EVENTS_A_THREAD and all(x.operation != "store" for x in outputs)
        lowest = [x.row for x in outputs if x.operation == "lowest"]
        on_numbers = assemble(steps, numbers, self._parameters)
        return Pass(on_numbers, on_events, kept, self._offsets if is_long else None, lowest)


def _long_log_of(number: float) -> tuple[float, float]:
    """Give the log of a number, and what that lacks."""
    context = Context(prec=40)
    log = context.ln(Decimal.from_float(number))
    return float(log), float(context.subtract(log, Decimal.from_float(float(log))))
