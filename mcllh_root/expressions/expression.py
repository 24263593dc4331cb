"""A parsed expression, and what the model does with one: evaluate, differentiate and split it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, unknown_name
from .arithmetic import real
from .derivatives import differentiate
from .operations import OPERATIONS
from .parser import parse_steps
from .steps import COMPARISONS, Builder, Step, Steps, render
from .tokens import abbreviate

Value = TypeVar("Value")

# On Python's floats these give what NumPy gives, many times sooner. Norms are seldom anything else.
_ON_FLOATS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_MOST_NESTED_CLOSURES = 64
_GIVES_TRUTH = (*COMPARISONS, "&&", "||", "!")


def parse(text: str) -> Expression:
    """Parse an expression in the spelling of ``TTree::Draw`` or of NumPy.

    Parameters
    ----------
    text
        It is read by a parser of our own, and never run as Python.

    Returns
    -------
    Expression

    Raises
    ------
    InputError
        If the text is not an expression, or is beyond the limits on length and depth.

    Examples
    --------
    >>> parse("pt > 20 && abs(eta) < 2.4").names
    ('pt', 'eta')
    """
    if not isinstance(text, str):
        raise InputError(f"an expression must be text, not {type(text).__name__}")
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Expression:
    return Expression(parse_steps(text), text)


class Expression:
    """An immutable expression of named values. Make one with `parse`."""

    def __init__(self, steps: Steps, text: str | None = None) -> None:
        self._steps = steps
        self._text = text

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, (self._steps, self._text)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    @property
    def steps(self) -> Steps:
        """The operations, in the order in which they run."""
        return self._steps

    @cached_property
    def text(self) -> str:
        """The text as it was given, or canonical text for an expression made from another."""
        return self._text or render(self._steps, len(self._steps) - 1)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The branches and parameters that it uses, in order of first use."""
        return tuple(step.value for step in self._steps if step.operation == "name")

    @property
    def vanishes(self) -> bool:
        """Whether it is the constant 0, as a derivative that vanishes identically is."""
        return self._steps == (Step("constant", (), 0),)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Work out the value.

        Parameters
        ----------
        values
            A number or a flat array for each of its `names`.

        Returns
        -------
        float or numpy.ndarray
            An array of float64 if it uses an array.

        Examples
        --------
        >>> parse("1 + k * x^2").evaluate({"k": 0.5, "x": np.array([0, 2])})
        array([1., 3.])
        """
        if self._on_floats is not None:
            try:
                return self._on_floats(values)
            except (KeyError, TypeError, ZeroDivisionError):
                pass  # the general way has the result, or the message

        def compute(step: Step, arguments: list[Any]) -> Any:
            if step.operation in OPERATIONS:
                return OPERATIONS[step.operation].function(*arguments)
            if step.operation == "constant":
                return step.value
            if step.operation != "name":
                raise InputError("indices and names that end in $ can only be used on the events of a tree")
            if step.value not in values:
                raise unknown_name("name", step.value, values)
            return values[step.value]

        result = self.run(compute, real)
        return result if result.ndim else float(result)

    def run(self, compute: Callable[[Step, list[Value]], Value], finish: Callable[[Value], Any]) -> Any:
        """Call `compute` for each step, holding each result only while it is needed, and then `finish`."""
        results: dict[int, Value] = {}
        try:
            with np.errstate(all="ignore"):
                for place, step in enumerate(self._steps):
                    results[place] = compute(step, [results[i] for i in step.arguments])
                    for spent in self._spent[place]:
                        del results[spent]
                return finish(results[place])
        except InputError as error:
            raise InputError(f"in {abbreviate(self.text)}: {error}") from None

    def derivative(self, name: str) -> Expression:
        """Differentiate symbolically.

        Parameters
        ----------
        name
            The one of its `names` that varies.

        Returns
        -------
        Expression
            Its text is "0" if it vanishes identically.

        Examples
        --------
        >>> parse("mu * sin(phi)").derivative("phi").text
        'mu * cos(phi)'
        """
        return Expression(differentiate(self._steps, name))

    def event_terms(self, parameters: Iterable[str]) -> tuple[str, ...]:
        """Find what a reader must keep for each event, to evaluate the rest at any parameters.

        Parameters
        ----------
        parameters
            The names that are not branches.

        Returns
        -------
        tuple of str
            The largest subexpressions that use branches and no parameter, as canonical text.

        Examples
        --------
        >>> parse("(E/24)^gamma * sin(L/E * dm2)").event_terms(["gamma", "dm2"])
        ('E / 24', 'L / E')
        """
        parameters = set(parameters)
        of_events: list[bool] = []
        of_parameters: list[bool] = []
        terms: list[int] = []
        for operation, arguments, value in self._steps:
            is_parameter = operation == "name" and value in parameters
            is_special = operation not in OPERATIONS and operation != "constant"
            of_parameters.append(is_parameter or any(of_parameters[i] for i in arguments))
            of_events.append((is_special and not is_parameter) or any(of_events[i] for i in arguments))
            if of_parameters[-1] and arguments:
                if is_special:
                    place = "an index or an indexed value" if operation == "index" else f"{operation}(...)"
                    raise InputError(f"in {abbreviate(self.text)}: a parameter cannot be part of {place}")
                terms += (i for i in arguments if of_events[i] and not of_parameters[i])
        if of_events[-1] and not of_parameters[-1]:
            terms.append(len(self._steps) - 1)
        return tuple(render(self._steps, place) for place in sorted(set(terms)))

    def bind(self, columns: Iterable[str]) -> Expression:
        """Use the columns that were kept for its `event_terms`.

        Parameters
        ----------
        columns
            Their names.

        Returns
        -------
        Expression
            Each subexpression whose canonical text is in `columns` has become a reference to that column.

        Examples
        --------
        >>> parse("(E/24)^gamma").bind(["E / 24"]).names
        ('E / 24', 'gamma')
        """
        known = Builder()
        known.include(self._steps)
        replaced = {}
        for column in columns:
            with suppress(InputError):  # a column may have any name
                place = known.include(parse(column).steps)
                if place < len(self._steps) and render(self._steps, place) == column:
                    replaced[place] = column
        builder = Builder()
        places: list[int] = []
        for place, (operation, arguments, value) in enumerate(self._steps):
            if place not in replaced:
                places.append(builder.add(operation, *(places[i] for i in arguments), value=value))
                continue
            reference = builder.add("name", value=replaced[place])
            places.append(builder.add("bool", reference) if operation in _GIVES_TRUTH else reference)
        steps = builder.finish(places[-1])
        return self if steps == self._steps else Expression(steps)

    @cached_property
    def _spent(self) -> list[list[int]]:
        """For each step, the results that no later step uses."""
        last_use = {i: place for place, step in enumerate(self._steps) for i in step.arguments}
        spent: list[list[int]] = [[] for _ in self._steps]
        for result, place in last_use.items():
            spent[place].append(result)
        return spent

    @cached_property
    def _on_floats(self) -> Callable[[Mapping[str, Any]], float] | None:
        """Nested closures for plain arithmetic. They raise TypeError on a value that is not a float."""
        closures: list[Any] = []
        sizes: list[int] = []
        for step in self._steps:
            closures.append(_closure(step, [closures[i] for i in step.arguments]))
            sizes.append(1 + sum(sizes[i] for i in step.arguments))
            if closures[-1] is None or sizes[-1] > _MOST_NESTED_CLOSURES:
                return None
        return closures[-1]  # type: ignore[no-any-return]


def _closure(step: Step, operands: list[Any]) -> Callable[[Mapping[str, Any]], float] | None:
    if step.operation == "name":
        name, as_float = step.value, float.__float__
        return lambda values: as_float(values[name])
    if step.operation == "constant" and not isinstance(step.value, str):
        number = float(step.value)
        return lambda _: number
    if step.operation in _ON_FLOATS:
        function, (left, right) = _ON_FLOATS[step.operation], operands
        return lambda values: function(left(values), right(values))
    return None
