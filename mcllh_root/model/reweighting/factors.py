"""The two sources of a reweighting's factors and their derivatives: an expression, and a callable."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from threading import Lock
from weakref import WeakValueDictionary

import numpy as np

from ..._arrays import Floats, freeze
from ...expressions import Expression
from ...expressions.blocks import Output
from ...histograms.events import Events
from ..description.parameters import Parameter
from ..methods.terms import Index, jet_indices
from .jets import compile_moments
from .programs import EventCompiler, Pass

Values = Mapping[str, float]
Parameters = Mapping[str, Parameter]
Function = Callable[[Values], Floats]

# The best steps for differences of second order: about the cube root of the rounding error for a first
# derivative, and its fourth root for a second one.
_RELATIVE_STEPS = {1: 2.0**-17, 2: 2.0**-13}
_FLOAT32_STEPS = {1: 2.0**-10, 2: 2.0**-7}
# For each derivative, the weight of the function so many steps away.
_CENTRAL = {1: {-1: -0.5, 1: 0.5}, 2: {-1: 1.0, 0: -2.0, 1: 1.0}}
_ONE_SIDED = {1: {0: -1.5, 1: 2.0, 2: -0.5}, 2: {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}}


class CompiledFactor:
    """An `expression` of `parameters` and the columns of `events`. Each pass is compiled on its first use."""

    def __init__(self, expression: Expression, parameters: tuple[str, ...], events: Events) -> None:
        self.parameters, self._events = parameters, events
        self._derivatives: dict[Index, Expression] = {(): expression}
        self.nonlinear = tuple(x for i, x in enumerate(parameters) if not self._derivative((i, i)).vanishes)
        columns = {name: events.columns[name] for name in expression.names if name not in parameters}
        self._compiler = EventCompiler(parameters, columns, events.offsets)
        self._places: dict[Index, int] = {(): self._compiler.expression(expression)}
        self._passes: dict[Hashable, Pass] = {}
        self._lock = Lock()

    @staticmethod
    def shared(expression: Expression, parameters: tuple[str, ...], events: Events) -> CompiledFactor:
        """Make one, unless one with these arguments exists: copies of a likelihood share its columns."""
        key = expression, expression.steps, parameters, events  # a very long text is cut short
        return _COMPILED.get(key) or _COMPILED.setdefault(key, CompiledFactor(expression, parameters, events))

    def key(self, values: Values, parameters: Parameters) -> Hashable:
        """Give all of `values` and `parameters` that the results depend on."""
        return tuple(values[name] for name in self.parameters)

    def rows(self, values: Values, indices: Sequence[Index], parameters: Parameters) -> Floats:
        """Give each event's derivatives of these `indices` at `values`. `parameters` are not needed."""

        def make() -> Pass:
            outputs = [Output("store", row, (self._place(index),)) for row, index in enumerate(indices)]
            return self._compiler.compile(outputs, len(outputs))

        return self._run(tuple(indices), make, values)

    def sums(
        self, values: Values, order: int, parameters: Parameters, squares: bool, largest: bool
    ) -> Floats:
        """Give the rows of `compile_moments`. The arguments are those of `Reweight.moments`."""

        def make() -> Pass:
            jet = {index: self._place(index) for index in jet_indices(len(self.parameters), order)}
            return compile_moments(self._compiler, self._events, jet, squares=squares, largest=largest)

        return self._run((order, squares, largest), make, values)

    def _run(self, kind: Hashable, make: Callable[[], Pass], values: Values) -> Floats:
        if kind not in self._passes:
            with self._lock:
                self._passes[kind] = make()
        return self._passes[kind].run([values[name] for name in self.parameters])

    def _derivative(self, index: Index) -> Expression:
        if index not in self._derivatives:
            self._derivatives[index] = self._derivative(index[:-1]).derivative(self.parameters[index[-1]])
        return self._derivatives[index]

    def _place(self, index: Index) -> int:
        if index not in self._places:
            self._places[index] = self._compiler.expression(self._derivative(index))
        return self._places[index]


_COMPILED: WeakValueDictionary[Hashable, CompiledFactor] = WeakValueDictionary()


class CalledFactor:
    """A `function` of `parameters` for `events`, with some of its first `derivatives`.

    The others come from differences that stay within the parameters' limits. The methods are those of
    `CompiledFactor`.
    """

    def __init__(
        self,
        function: Function,
        derivatives: Mapping[str, Function],
        parameters: tuple[str, ...],
        events: Events,
    ) -> None:
        self.parameters = self.nonlinear = parameters
        self._functions = {(): function} | {(parameters.index(name),): f for name, f in derivatives.items()}
        self._events = events
        self._passes: dict[Hashable, Pass] = {}
        self._steps: dict[Hashable, Mapping[int, float]] = {}
        self._latest: tuple[Hashable, Floats] | None = None

    def key(self, values: Values, parameters: Parameters) -> Hashable:
        """Give all of `values` and `parameters` that the results depend on."""
        return tuple((values[name], parameters.get(name)) for name in self.parameters)

    def rows(self, values: Values, indices: Sequence[Index], parameters: Parameters) -> Floats:
        """Give each event's derivatives of these `indices`, among which are the lower ones, at `values`."""
        key, latest = (self.key(values, parameters), *indices), self._latest
        if latest is not None and latest[0] == key:  # the sums and the variations ask one after the other
            return latest[1]
        jet = np.zeros((len(indices), len(self._events)))
        for row, index in zip(jet, indices, strict=True):
            if index in self._functions:
                row[:] = self._functions[index](values)
                continue
            given = next(((i,) for i in index if (i,) in self._functions), ())
            names = [self.parameters[i] for i in index]
            for i in given:
                names.remove(self.parameters[i])
            for moved, weight in _stencil(names, values, parameters, self._relative_steps(parameters)):
                moved_row = self._functions[given]({**values, **moved})
                with np.errstate(all="ignore"):
                    # The weights add up to 0, and what does not move then has a derivative of exactly 0.
                    row += weight * (moved_row - jet[indices.index(given)])
        freeze(jet)
        self._latest = key, jet
        return jet

    def _relative_steps(self, parameters: Parameters) -> Mapping[int, float]:
        key = tuple((parameters[name].start, parameters[name].limits) for name in self.parameters)
        if key not in self._steps:
            self._steps[key] = _FLOAT32_STEPS if self._is_rounded(parameters) else _RELATIVE_STEPS
        return self._steps[key]

    def _is_rounded(self, parameters: Parameters) -> bool:
        """Tell whether the function works in single precision, which the type of its result need not show.

        Most of the factors that follow a parameter smoothly then stay just as they are after a tiny step.
        """
        steps = {x: _step(parameters[x], parameters[x].start, _FLOAT32_STEPS[2]) for x in self.parameters}
        # Off the start, where one parameter often switches the others off.
        near = {name: parameters[name].start + 0.7 * step for name, step in steps.items()}
        here = np.array(self._functions[()](near))
        for name, step in steps.items():
            with np.errstate(all="ignore"):
                far, close = (
                    np.abs(self._functions[()](near | {name: near[name] + share * step}) / here - 1)
                    for share in (1.0, 2.0**-29)
                )
            if (smooth := (far > 1e-5) & (far < 0.5)).any() and np.mean(close[smooth] == 0) > 0.5:
                return True
        return False

    def sums(
        self, values: Values, order: int, parameters: Parameters, squares: bool, largest: bool
    ) -> Floats:
        """Give the rows of `compile_moments`. The arguments are those of `Reweight.moments`."""
        indices = jet_indices(len(self.parameters), order)
        kind = order, squares, largest
        if kind not in self._passes:
            compiler = EventCompiler((), {}, self._events.offsets)
            jet = {index: compiler.later() for index in indices}
            self._passes[kind] = compile_moments(
                compiler, self._events, jet, squares=squares, largest=largest
            )
        return self._passes[kind].run([], self.rows(values, indices, parameters))


def _step(parameter: Parameter, value: float, share: float) -> float:
    """Give a step of this `share` of the parameter's size, which leads away from a near upper limit."""
    low, high = parameter.limits
    step = share * min(max(abs(value), abs(parameter.start) or 1.0), high - low)
    return step if value + 3 * step <= high else -step


def _stencil(
    names: list[str], values: Values, parameters: Parameters, shares: Mapping[int, float]
) -> list[tuple[Values, float]]:
    """Give the points, other than `values` itself, and the weights of a derivative in one or two names."""
    axes = []
    for name in dict.fromkeys(names):
        value, (low, high), times = values[name], parameters[name].limits, names.count(name)
        step = _step(parameters[name], value, shares[len(names)])
        weights = _CENTRAL if low <= value - abs(step) and value + abs(step) <= high else _ONE_SIDED
        axes.append([(name, value + n * step, weight / step**times) for n, weight in weights[times].items()])
    return [
        ({name: value for name, value, _ in point}, math.prod(weight for *_, weight in point))
        for point in itertools.product(*axes)
        if any(value != values[name] for name, value, _ in point)
    ]
