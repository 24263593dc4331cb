"""A dataset's norm: an expression of parameters that multiplies all its weights, pseudo-events included."""

from __future__ import annotations

from collections.abc import Container
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement

from ...errors import InputError
from ...expressions import Expression, parse
from .parameters import as_number


class Norm:
    """A norm with its derivatives. Make one with `read_norm`."""

    def __init__(self, text: str) -> None:
        self.expression = parse(text)
        self.names = self.expression.names
        self.first = {name: self.expression.derivative(name) for name in self.names}

    @cached_property
    def second(self) -> dict[tuple[str, str], Expression]:
        """The second derivatives that do not vanish, each pair once."""
        pairs = combinations_with_replacement(self.names, 2)
        found = {(name, other): self.first[name].derivative(other) for name, other in pairs}
        return {pair: derivative for pair, derivative in found.items() if not derivative.vanishes}

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The parameters to which it is proportional, so that it is negative where they are."""
        others = dict.fromkeys(self.names, 0.625)

        def is_factor(name: str) -> bool:
            at_one, at_minus_two = (self.expression.evaluate(others | {name: x}) for x in (1.0, -2.0))
            return bool(at_one > 0 and at_minus_two == -2 * at_one)

        return tuple(filter(is_factor, self.names))

    def can_be_negative(self, positive: Container[str]) -> bool:
        """Tell whether its form allows that, if the parameters in `positive` are not negative."""
        signed: list[bool] = []
        for operation, arguments, value in self.expression.steps:
            if operation in ("name", "constant"):
                signed.append(value not in positive if operation == "name" else value < 0)
            elif operation in ("+", "*", "/", "min", "max"):
                signed.append((all if operation == "max" else any)(signed[i] for i in arguments))
            elif operation == "^":
                signed.append(
                    signed[arguments[0]] and self.expression.steps[arguments[1]].value not in (2, 4)
                )
            else:
                signed.append(operation not in ("exp", "sqrt", "abs", "square", "hypot", "cosh"))
        return signed[-1]


# Hundreds of samples share a few norms.
_norm_of = lru_cache(maxsize=1024)(Norm)


def read_norm(given: object, where: str) -> Norm:
    """Check a number or an expression. `where` names the sample."""
    text = given if isinstance(given, str) else repr(as_number(given, f"the norm of {where}"))
    try:
        return _norm_of(text)
    except InputError as error:
        raise InputError(f"the norm of {where}: {error}") from None
