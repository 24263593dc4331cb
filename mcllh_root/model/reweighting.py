"""A factor on each event's weight that depends on parameters: a spectral index, a peak position."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, unknown_name
from ..expressions import Expression, parse
from ..kernels import kernels
from ._arrays import Floats, as_numbers
from .dataset import Dataset
from .parameters import Parameter, as_mapping, require_known
from .terms import Weights

Function = Callable[[Mapping[str, Any]], Any]

# About the cube root of the rounding error, which is best for differences of second order.
_RELATIVE_STEP = 2.0**-17

# About its fourth root, for second derivatives.
_RELATIVE_SECOND_STEP = 2.0**-13


class Moments(NamedTuple):
    """The cells' Σw, Σw² and largest weight, each as a jet of shape (J, bins), or None if not asked for.

    The first axis of a jet holds the value, the Q first derivatives in the order of `Reweight.parameters`,
    and the second derivatives (0, 0), (1, 0), (1, 1), (2, 0)..., as far as the order that was asked for.
    The largest weight has the derivatives of the first event that has it. It is 0 in a cell without events.
    """

    sumw: Floats
    sumw2: Floats | None
    largest: Floats | None


def jet_indices(size: int, order: int) -> list[tuple[int, ...]]:
    """Give, for each row of a jet in `size` parameters, those in which it is a derivative."""
    first = [(i,) for i in range(size)]
    second = [(i, j) for i in range(size) for j in range(i + 1)]
    return [(), *(first if order > 0 else ()), *(second if order > 1 else ())]


class Reweight:
    """One dataset's reweighting: an expression, a callable, or ``(callable, {parameter: derivative})``."""

    def __init__(self, given: object, dataset: Dataset, known: Collection[str], where: str) -> None:
        self.where = f"the reweighting of {where}"
        if dataset.events is None:
            raise InputError(f"{self.where} needs single events, but the sample has only sums of weights")
        self.events = dataset.events
        self._derivatives: dict[str, Function] = {}
        if isinstance(given, str):
            try:
                expression = parse(given).bind(self.events.columns)
            except InputError as error:
                raise InputError(f"{self.where}: {error}") from None
            self._function: Function = expression.evaluate
            self.parameters = self._parameters_among(expression.names, known)
            self._derivatives = {name: expression.derivative(name).evaluate for name in self.parameters}
            self._expression: Expression | None = expression
            self.nonlinear = tuple(
                name for name in self.parameters if not expression.derivative(name).derivative(name).vanishes
            )
            return
        function, derivatives = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        self._function, self.parameters = self._by_name(function, known)
        self._expression, self.nonlinear = None, self.parameters
        derivatives = as_mapping(derivatives, f"the derivatives of {self.where}")
        require_known(derivatives, self.parameters, "parameter", self.where)
        for name, derivative in derivatives.items():
            self._derivatives[name] = self._by_name(derivative, self.parameters)[0]

    def _parameters_among(self, names: Collection[str], known: Collection[str]) -> tuple[str, ...]:
        for name in names:
            if name in known and name in self.events.columns:
                raise InputError(f"{name!r} in {self.where} is both a parameter and a column of the events")
            if name not in known and name not in self.events.columns:
                raise unknown_name(
                    "declared parameter or kept column", name, [*known, *self.events.columns], self.where
                )
        return tuple(name for name in names if name in known)

    def _by_name(self, function: object, known: Collection[str]) -> tuple[Function, tuple[str, ...]]:
        """Wrap a callable whose arguments are named after parameters and columns."""
        if not callable(function):
            raise InputError(f"{self.where} must be an expression or a callable, not {function!r:.60}")
        names = [
            name
            for name, argument in inspect.signature(function).parameters.items()
            if argument.default is argument.empty or name in known or name in self.events.columns
        ]
        return lambda scope: function(**{name: scope[name] for name in names}), self._parameters_among(
            names, known
        )

    def _per_event(self, function: Function, values: Mapping[str, float]) -> Floats:
        result = as_numbers(function({**values, **self.events.columns}), f"the factors of {self.where}")
        if result.shape not in ((), self.events.weights.shape):
            raise InputError(f"{self.where} gave shape {result.shape} for {len(self.events)} events")
        return np.ascontiguousarray(np.broadcast_to(result, len(self.events)), dtype=np.float64)

    def _refusal(self, what: str, factors: Floats, wrong: Any, values: Mapping[str, float]) -> InputError:
        point = ", ".join(f"{name} = {values[name]:g}" for name in self.parameters)
        first = int(wrong.argmax()) if wrong.any() else int(factors.argmax())
        cell = int(np.searchsorted(self.events.offsets, first, "right")) - 1
        return InputError(
            f"{what} {factors[first]:g} for an event in bin {cell}{f' at {point}' if point else ''}"
        )

    def factors(self, values: Mapping[str, float]) -> Floats:
        """Give each event's factor, unchecked."""
        return self._per_event(self._function, values)

    def event_factors(
        self, values: Mapping[str, float], order: int, parameters: Mapping[str, Parameter]
    ) -> Floats:
        """Give the jet of each event's factor, of shape (J, events)."""
        indices = jet_indices(len(self.parameters), order)
        jet = np.empty((len(indices), len(self.events)))
        for row, index in zip(jet, indices, strict=True):
            names = [self.parameters[i] for i in index]
            if not names:
                row[:] = self.factors(values)
                wrong = ~((row >= 0) & np.isfinite(row))
                if wrong.any():
                    what = f"{self.where} must be finite and not negative, but is"
                    raise self._refusal(what, row, wrong, values)
            elif len(names) == 1:
                row[:] = self.slopes(names[0], values, parameters[names[0]])
                if np.isnan(row).any():
                    what = f"{self.where} has, in {names[0]!r}, the derivative"
                    raise self._refusal(what, row, np.isnan(row), values)
            elif self._expression is not None:
                second = self._expression.derivative(names[0]).derivative(names[1])
                row[:] = self._per_event(second.evaluate, values)
            else:
                row[:] = self._difference(
                    lambda at, name=names[0]: self.slopes(name, at, parameters[name]),  # type: ignore[misc]
                    names[1],
                    values,
                    parameters[names[1]],
                    _RELATIVE_SECOND_STEP,
                )
        return jet

    def moments(
        self,
        values: Mapping[str, float],
        order: int,
        parameters: Mapping[str, Parameter],
        *,
        squares: bool = True,
        largest: bool = True,
    ) -> Moments:
        """Give the jets of the cells' moments."""
        events, size = self.events, len(self.parameters)
        jet = self.event_factors(values, order, parameters) * events.weights
        repeats = 1.0 if events.multiplicity is None else events.multiplicity
        filled = np.flatnonzero(np.diff(events.offsets))
        sums = np.zeros((3, len(jet), len(events.offsets) - 1))
        with np.errstate(all="ignore"):
            square = 2 * np.where(jet[0] == 0, 0.0, jet[0] * jet)
            square[0] /= 2
            for row, index in enumerate(jet_indices(size, order)):
                if len(index) == 2:
                    square[row] += 2 * jet[1 + index[0]] * jet[1 + index[1]]
            if filled.size:
                for target, terms in zip(sums, (jet, square), strict=False):
                    target[:, filled] = np.add.reduceat(terms * repeats, events.offsets[filled], axis=1)
        for cell in filled if largest else ():
            start, stop = events.offsets[cell : cell + 2]
            sums[2, :, cell] = jet[:, start + jet[0, start:stop].argmax()]
        return Moments(sums[0], sums[1] if squares else None, sums[2] if largest else None)

    def slopes(self, name: str, values: Mapping[str, float], parameter: Parameter) -> Floats:
        """Give the derivative of each event's factor in one parameter."""
        if name in self._derivatives:
            return self._per_event(self._derivatives[name], values)
        return self._difference(self.factors, name, values, parameter, _RELATIVE_STEP)

    def weights(self, values: Mapping[str, float]) -> Weights:
        """Give the weights at these parameters."""
        factors, events = self.factors(values), self.events
        sumw, sumw2, largest, allowed = kernels.cell_sums(
            events.offsets, events.weights, factors, events.multiplicity
        )
        if not allowed:
            what = f"{self.where} must be finite and not negative, but is"
            raise self._refusal(what, factors, ~((factors >= 0) & np.isfinite(factors)), values)
        return Weights(sumw, sumw2, largest, factors)

    def add_gradient(
        self,
        gradient: dict[str, float],
        values: Mapping[str, float],
        parameters: Mapping[str, Parameter],
        by_weight: Floats,
    ) -> None:
        """Chain on the derivative in each event's weight."""
        by_factor = by_weight * self.events.weights
        for name in self.parameters:
            slopes = self.slopes(name, values, parameters[name])
            with np.errstate(invalid="ignore", over="ignore"):
                change = float(np.einsum("i,i", by_factor, slopes))  # not BLAS, which would start threads
            if np.isnan(change):
                what = f"{self.where} has, in {name!r}, the derivative"
                raise self._refusal(what, slopes, ~np.isfinite(slopes), values)
            gradient[name] += change

    def _difference(
        self,
        function: Callable[[Mapping[str, float]], Floats],
        name: str,
        values: Mapping[str, float],
        parameter: Parameter,
        relative: float,
    ) -> Floats:
        """Difference the factors alone, to second order, without stepping outside the limits."""
        value, (low, high) = values[name], parameter.limits
        step = relative * min(max(abs(value), abs(parameter.start) or 1.0), high - low)

        def at(steps: int) -> Floats:
            return function({**values, name: value + steps * step})

        if low <= value - step and value + step <= high:
            return (at(1) - at(-1)) / (2 * step)
        side = 1 if value - step < low else -1
        return (4 * at(side) - 3 * at(0) - at(2 * side)) / (2 * side * step)
