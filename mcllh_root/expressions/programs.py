"""Expressions as programs for the kernels: rows of an operation, its target and its operands."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, unknown_name
from .arithmetic import real
from .expression import Expression
from .operations import OPERATIONS
from .parser import template
from .steps import COMPARISONS, Builder, Steps
from .tokens import abbreviate

# What the kernels do themselves, in the order of `Operation` in src_cython/events/operations.pxi.
_INSTRUCTIONS = """
    + - * / negative square chain where
    == != < <= > >= && || ! logical_xor bool
    abs min max sqrt ^ exp log sin cos
    cbrt hypot exp2 expm1 log2 log10 log1p
    tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh
    // % mod floor ceil trunc round rint copysign
    & | bitwise_xor << >>
    erf erfc tgamma lgamma polygamma prob
"""
INSTRUCTIONS = {operation: code for code, operation in enumerate(_INSTRUCTIONS.split())}
# The other operations on numbers, in terms of those.
_COMPOSED = {
    "double": "x * 1",
    "deg2rad": "x * (pi / 180)",
    "rad2deg": "x * (180 / pi)",
    "phi_mpi_pi": "x >= -pi && x < pi ? x : mod(x + pi, 2 * pi) - pi",
    "sign": "x < 0 ? -1 : x >= 0 ? 1 : x",
    "np.sign": "x < 0 ? -1 : x > 0 ? 1 : abs(x)",
    "isnan": "x != x",
    "isinf": "abs(x) == np.inf",
    "isfinite": "abs(x) < np.inf",
    "digamma": "polygamma(0, x)",
}
_GIVES_TRUTH = (*COMPARISONS, "&&", "||", "!", "logical_xor", "bool")
_LOGICAL = {"&": "&&", "|": "||", "bitwise_xor": "logical_xor"}


class Program(NamedTuple):
    """Instructions on plain numbers, for `run_scalar` in the kernels.

    Attributes
    ----------
    code
        One row for each instruction: the operation, the register of its result, and those of three operands.
    registers
        Their initial values. The inputs come first, and then constants and results.
    outputs
        The register of each output.
    ends
        For each output, how many instructions it and those before it need.
    """

    code: NDArray[np.int32]
    registers: NDArray[np.float64]
    outputs: NDArray[np.int64]
    ends: NDArray[np.int64]


class Lowering(Builder):
    """A builder of steps that are all names, constants or `INSTRUCTIONS`."""

    def __init__(self) -> None:
        super().__init__()
        # Registers have no types, so what `~` means is settled here.
        self._truths: set[int] = set()
        self._mixed: set[int] = set()  # of a truth value and a number: a truth value if it is 0 or 1

    def expression(self, expression: Expression) -> int:
        """Add `expression`, and return its place."""
        try:
            place = self.include(expression.steps)
            real(self.steps[place].value if self.steps[place].operation == "constant" else 0)
        except InputError as error:
            raise InputError(f"in {abbreviate(expression.text)}: {error}") from None
        return place

    def formula(self, text: str, *arguments: int) -> int:
        """Add the formula `text` in x, y and z, which stand for `arguments`, and return its place."""
        return self.include(template(text), dict(zip("xyz", arguments, strict=False)))

    def add(self, operation: str, *arguments: int, value: Any = None) -> int:
        """Return the place of `operation` on the places `arguments`, or of the name or constant `value`."""
        if operation in ("name", "constant"):
            place = super().add(operation, value=value)
            self._truths.update([place] * isinstance(value, bool))
            return place
        if operation not in OPERATIONS:
            raise InputError("indices and names that end in $ can only be used on the events of a tree")
        constants = [self.steps[i].value for i in arguments if self.steps[i].operation == "constant"]
        if len(constants) == len(arguments):
            with np.errstate(all="ignore"):
                return self.add(
                    "constant", value=np.asarray(OPERATIONS[operation].function(*constants)).item()
                )
        for constant in constants:
            real(constant)
        if operation in _COMPOSED:
            return self.formula(_COMPOSED[operation], *arguments)
        if operation == "~":
            if arguments[0] in self._truths:
                return self.add("!", *arguments)
            flipped = "bitwise_xor(x * 1, -1)"
            place = self.formula(
                f"x == 0 || x == 1 ? !x : {flipped}" if arguments[0] in self._mixed else flipped, *arguments
            )
            self._mixed.update([place] * (arguments[0] in self._mixed))
            return place
        if operation not in INSTRUCTIONS:
            raise InputError(f"{operation} cannot be used on a number")
        return self.instruction(operation, *arguments)

    def instruction(self, operation: str, *arguments: int) -> int:
        """Return the place of one of the kernels' `operation` on the places `arguments`."""
        truths = [argument in self._truths for argument in arguments]
        if operation in _LOGICAL and all(truths):
            operation = _LOGICAL[operation]
        if operation == "^" and self.steps[arguments[1]] == ("constant", (), 2):
            operation, arguments = "square", arguments[:1]
        place = super().add(operation, *arguments)
        if operation in _GIVES_TRUTH or (operation == "where" and all(truths[1:])):
            self._truths.add(place)
        elif operation in _LOGICAL and (any(truths) or self._mixed.intersection(arguments)):
            self._mixed.add(place)
        return place


def lower(outputs: Sequence[Expression], names: Sequence[str]) -> Program:
    """Compile expressions of plain numbers into one program, in which they share their common parts.

    Parameters
    ----------
    outputs
        The expressions.
    names
        The inputs, in the order of their registers.

    Returns
    -------
    Program
        It gives NaN where `Expression.evaluate` would refuse a value, as for a bit operation on a fraction.

    Raises
    ------
    InputError
        If an expression uses text, an index, or a name that is not among `names`.
    """
    builder = Lowering()
    places = [builder.expression(output) for output in outputs]
    return assemble(tuple(builder.steps), places, names)


def assemble(steps: Steps, outputs: Sequence[int], names: Sequence[str]) -> Program:
    """Return the program for the places `outputs` among a `Lowering`'s `steps`, with the inputs `names`."""
    inputs = {name: register for register, name in enumerate(names)}
    initial = [0.0] * len(names)
    registers: dict[int, int] = {}
    code: list[list[int]] = []
    ends = []
    for output in outputs:
        for place in needed(steps, [output], registers):
            operation, arguments, value = steps[place]
            if operation == "name" and value not in inputs:
                raise unknown_name("name", value, names)
            registers[place] = inputs[value] if operation == "name" else len(initial)
            if operation != "name":
                initial.append(float(value) if operation == "constant" else 0.0)
            if arguments:
                operands = [registers[i] for i in (arguments * 3)[:3]]
                code.append([INSTRUCTIONS[operation], registers[place], *operands])
        ends.append(len(code))
    return Program(
        np.array(code, np.int32).reshape(-1, 5),
        np.array(initial, np.float64),
        np.array([registers[output] for output in outputs], np.int64),
        np.array(ends, np.int64),
    )


def needed(steps: Steps, results: Sequence[int], given: Container[int]) -> list[int]:
    """Return in order the places among `steps` that `results` need, if those in `given` are at hand."""
    found: set[int] = set()
    pending = list(results)
    while pending:
        place = pending.pop()
        if place not in found and place not in given:
            found.add(place)
            pending += steps[place].arguments
    return sorted(found)
