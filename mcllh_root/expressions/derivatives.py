"""Symbolic derivatives by the chain rule, with constants folded and zero terms left out."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from .operations import OPERATIONS
from .parser import template
from .steps import Builder, Steps, render


class _Simplifier(Builder):
    """A builder that does the arithmetic that it can."""

    def number(self, place: int) -> float | None:
        """Return the value of a step that is a numerical constant."""
        operation, _, value = self.steps[place]
        return value if operation == "constant" and not isinstance(value, str) else None

    def add(self, operation: str, *arguments: int, value: Any = None) -> int:
        numbers = [self.number(argument) for argument in arguments]
        if operation in OPERATIONS and None not in numbers:
            with np.errstate(all="ignore"):
                return super().add(
                    "constant", value=np.asarray(OPERATIONS[operation].function(*numbers)).item()
                )
        if operation == "where" and numbers[0] is not None:
            return arguments[1 if numbers[0] else 2]
        if operation == "where" and (arguments[1] == arguments[2] or numbers[1] == numbers[2] == 0):
            return arguments[1]
        if operation in ("*", "chain") and 0 in numbers:
            return super().add("constant", value=0)
        if operation == "chain" and numbers[1] is not None:
            return self.add("*", *arguments)
        if operation == "^" and numbers[1] in (0, 1):
            return arguments[0] if numbers[1] else super().add("constant", value=1)
        neutral = {"+": 0, "*": 1}.get(operation)
        if neutral is not None and neutral in numbers:
            return arguments[1 - numbers.index(neutral)]
        return super().add(operation, *arguments, value=value)


def differentiate(steps: Steps, name: str) -> Steps:
    """Return the steps of the derivative with respect to `name`."""
    builder = _Simplifier()
    zero, one = (builder.add("constant", value=value) for value in (0, 1))
    places: list[int] = []
    derivatives: list[int] = []
    for position, (operation, arguments, value) in enumerate(steps):
        operands = [places[i] for i in arguments]
        inner = [derivatives[i] for i in arguments]
        places.append(builder.add(operation, *operands, value=value))
        if all(builder.number(derivative) == 0 for derivative in inner):
            derivatives.append(one if (operation, value) == ("name", name) else zero)
            continue
        if operation == "where":
            derivatives.append(builder.add("where", operands[0], *inner[1:]))
            continue
        if operation == "chain":
            terms = builder.add("chain", inner[0], operands[1]), builder.add("chain", operands[0], inner[1])
            derivatives.append(builder.add("+", *terms))
            continue
        partials = OPERATIONS[operation].partials if operation in OPERATIONS else None
        if partials is None:
            raise InputError(f"{render(steps, position)} has no derivative with respect to {name!r}")
        substitutes = {"f": places[-1], **dict(zip("xyz", operands, strict=False))}
        total = zero
        for partial, derivative in zip(partials, inner, strict=False):
            if builder.number(derivative) == 0:
                continue
            is_smooth_power = operation == "^" and (builder.number(operands[1]) or 0) >= 1
            # sqrt(mu * x) does not depend on mu where x is 0, though its partial is infinite there.
            product = "chain" if OPERATIONS[operation].has_poles and not is_smooth_power else "*"
            term = builder.add(product, builder.include(template(partial), substitutes), derivative)
            total = builder.add("+", total, term)
        derivatives.append(total)
    return builder.finish(zero if builder.number(derivatives[-1]) == 0 else derivatives[-1])
