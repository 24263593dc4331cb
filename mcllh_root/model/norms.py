"""A dataset's overall factor: its norm, an expression of parameters, times its rate systematics."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter

from ..errors import InputError
from ..expressions import parse
from .parameters import as_number
from .systematics import Rate

Values = Mapping[str, float]


class Norm:
    """The factor on all weights of one dataset, pseudo-events included."""

    def __init__(self, given: object, rates: Sequence[Rate], where: str) -> None:
        self.where, self.rates = where, rates
        text = given if isinstance(given, str) else repr(as_number(given, f"the norm of {where}"))
        try:
            self.expression = parse(text)
        except InputError as error:
            raise InputError(f"the norm of {where}: {error}") from None
        self.names = self.expression.names
        self.parameters = (*self.names, *(rate.parameter for rate in rates))
        self._is_name = self.names == (text.strip(),)
        self._slopes = (
            [] if self._is_name else [(name, self.expression.derivative(name)) for name in self.names]
        )
        # A bare name is the common case, and a look-up is several times as fast as an expression.
        self._plain: Callable[[Values], float] = (
            itemgetter(*self.names) if self._is_name else self.expression.evaluate
        )
        self.value = self._with_rates if rates else self._plain

    def _with_rates(self, values: Values) -> float:
        norm = self._plain(values)
        for rate in self.rates:
            norm *= rate.at(values[rate.parameter])[0]
        return norm

    def add_gradient(self, gradient: dict[str, float], values: Values, slope: float) -> None:
        """Chain on the derivative in this factor."""
        if self.rates:
            factors = [rate.at(values[rate.parameter]) for rate in self.rates]
            slope *= math.prod(factor for factor, _ in factors)
            by_log = slope * self._plain(values)
            for rate, (factor, change) in zip(self.rates, factors, strict=True):
                gradient[rate.parameter] += by_log * change / factor if factor else 0.0
        if self._is_name:
            gradient[self.names[0]] += slope
        for name, derivative in self._slopes:
            if slope:
                gradient[name] += slope * float(derivative.evaluate(values))

    def is_factor(self, name: str) -> bool:
        """Tell whether the norm is proportional to a parameter, so that this cannot go below 0."""
        others = dict.fromkeys(self.names, 0.625)
        at_one, at_minus_two = (self._plain(others | {name: x}) for x in (1.0, -2.0))
        return at_one > 0 and at_minus_two == -2 * at_one

    def refusal(self, values: Values) -> InputError:
        """Make the error for a value that is negative, NaN or too large."""
        norm = self.value(values)
        point = ", ".join(f"{name} = {values[name]:g}" for name in dict.fromkeys(self.parameters))
        fault = "which is too large to compute with" if norm > 0 else "but must be a number of at least 0"
        return InputError(f"the norm of {self.where} is {norm:g}{f' at {point}' if point else ''}, {fault}")
