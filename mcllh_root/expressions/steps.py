"""An expression as a list of steps, each of which uses only earlier ones. The last is the result.

A list needs no recursion, however long the expression, and a repeated subexpression is one step.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from .operations import CONSTANTS

PLAIN_NAME = r"[^\W\d]\w*(?:\.[^\W\d]\w*)*"
KEYWORDS = {"and": "&&", "or": "||", "not": "not", "if": "if", "else": "else"}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds: Python's order, which is C's wherever the parser does not ask for brackets.
PRECEDENCE = {
    "||": 2,
    "&&": 3,
    **dict.fromkeys(COMPARISONS, 5),
    "|": 6,
    "&": 7,
    **dict.fromkeys(("<<", ">>"), 8),
    **dict.fromkeys(("+", "-"), 9),
    **dict.fromkeys(("*", "/", "//", "%"), 10),
    "^": 12,
}
# Shared steps are written out each time, which can take exponential room. No text this long parses anyway.
_MOST_PIECES = 200_000
_PREFIXES = {"negative": "-", "!": "!", "~": "~"}
# For each operator that chains, the left operands that need no brackets.
_CHAINS = {"+": "+ - * / ^", "-": "+ - * / ^", "*": "* / ^", "/": "* / ^", "&&": "&&", "||": "||"}


class Step(NamedTuple):
    """An operation on the results of earlier steps.

    `operation` is a key of the tables in operations.py, or one of "constant", "name" and "position", whose
    `value` says which, or "index", whose `value` is the dimension.
    """

    operation: str
    arguments: tuple[int, ...] = ()
    value: Any = None


Steps = tuple[Step, ...]


class Builder:
    """Collects steps, and gives equal steps the same place."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._places: dict[tuple[str, tuple[int, ...], str], int] = {}

    def add(self, operation: str, *arguments: int, value: Any = None) -> int:
        """Return the place of a step, adding it if it is new."""
        # The repr tells 1, 1.0 and True apart, and makes NaN equal to itself.
        place = self._places.setdefault((operation, arguments, repr(value)), len(self.steps))
        if place == len(self.steps):
            self.steps.append(Step(operation, arguments, value))
        return place

    def include(self, steps: Steps, substitutes: dict[str, int] | None = None) -> int:
        """Add another expression, with some of its names standing for steps here, and return its place."""
        places: list[int] = []
        for operation, arguments, value in steps:
            if substitutes and operation == "name":
                places.append(substitutes[value])
            else:
                places.append(self.add(operation, *(places[i] for i in arguments), value=value))
        return places[-1]

    def finish(self, result: int) -> Steps:
        """Return the steps that `result` needs."""
        needed = {result}
        for place in range(result, -1, -1):
            if place in needed:
                needed.update(self.steps[place].arguments)
        moved = {old: new for new, old in enumerate(sorted(needed))}
        return tuple(
            self.steps[old]._replace(arguments=tuple(moved[i] for i in self.steps[old].arguments))
            for old in moved
        )


def render(steps: Sequence[Step], place: int) -> str:
    """Write a step as text that parses back to it, and does not depend on how it was spelt."""
    written: list[str] = []
    pending: list[str | int] = [place]
    while pending:
        if len(written) > _MOST_PIECES:
            return "".join(written) + " ..."
        part = pending.pop()
        if isinstance(part, str):
            written.append(part)
        else:
            pending.extend(reversed(_parts(steps, steps[part])))
    return "".join(written)


def quote_name(name: str) -> str:
    """Put a name in backticks unless it would be read as a name anyway."""
    is_plain = re.fullmatch(PLAIN_NAME, name) and name not in CONSTANTS and name not in (*KEYWORDS, "pi")
    return name if is_plain else f"`{name.replace('`', '``')}`"


def _parts(steps: Sequence[Step], step: Step) -> list[str | int]:
    operation, arguments, value = step

    def operand(place: int, bare: str = "") -> list[str | int]:
        inner = steps[place]
        is_signed = inner.operation == "constant" and _literal(inner.value).startswith("-")
        is_operator = is_signed or inner.operation in PRECEDENCE or inner.operation in _PREFIXES
        return ["(", place, ")"] if is_operator and inner.operation not in bare.split() else [place]

    if operation == "constant":
        return [_literal(value)]
    if operation == "name":
        return [quote_name(value)]
    if operation in ("position", "pi"):
        return [value or operation]
    if operation in PRECEDENCE:
        left = operand(arguments[0], _CHAINS.get(operation, ""))
        return [*left, "^" if operation == "^" else f" {operation} ", *operand(arguments[1])]
    # A minus sign before a number would be read back as part of the number.
    if operation in _PREFIXES and (operation, steps[arguments[0]].operation) != ("negative", "constant"):
        return [_PREFIXES[operation], *operand(arguments[0])]
    if operation == "index":
        target = steps[arguments[0]]
        skipped = value - (target.value if target.operation == "index" else 0)
        return [*operand(arguments[0]), "[]" * skipped, "[", arguments[1], "]"]
    if operation.startswith("."):
        is_number = steps[arguments[0]].operation == "constant"  # whose dot would be a decimal point
        return [*(["(", *arguments, ")"] if is_number else operand(arguments[0])), f"{operation}()"]
    separated: list[str | int] = [part for argument in arguments for part in (", ", argument)]
    return [f"{operation}(", *separated[1:], ")"]


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if isinstance(value, float) and not math.isfinite(value):
        return f"{'-' * (value < 0)}np.{abs(value)}"
    return repr(value)
