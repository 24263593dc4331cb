"""A factor on each event's weight that depends on parameters: a spectral index, a peak position."""

from __future__ import annotations

import inspect
import math
from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from ..._arrays import Flags, Floats, as_numbers, freeze
from ...errors import InputError, unknown_name
from ...expressions import parse
from ...histograms.dataset import Dataset
from ...histograms.events import Events
from ..description.parameters import as_mapping, require_known
from ..methods.terms import jet_indices
from .factors import CalledFactor, CompiledFactor, Function, Parameters, Values
from .jets import Moments
from .recent import Recent


class Reweight:
    """One dataset's reweighting. Any number of threads may use it.

    Parameters
    ----------
    given
        An expression, a callable, or ``(callable, {parameter: derivative})``.
    dataset
        It must have its events.
    known
        The parameters that `given` may use.
    where
        The dataset's name in messages.

    Attributes
    ----------
    parameters
        Those that it uses, in the order of its jets (see `Moments`).
    columns
        Those of the events that it uses.
    nonlinear
        Those whose own second derivative does not vanish identically; all, for a callable.

    Examples
    --------
    >>> dataset = Dataset.from_events([0.5, 0.5, 1.5], binning=[0, 1, 2], columns={"x": [1, 2, 3]})
    >>> tilt = Reweight("1 + c * x", dataset, ["c"], "top")
    >>> tilt.moments({"c": 1.0}, 1, {}).sumw  # in each bin, and its derivative
    array([[5., 4.],
           [3., 3.]])
    """

    def __init__(self, given: object, dataset: Dataset, known: Collection[str], where: str) -> None:
        self.where = f"the reweighting of {where}"
        if dataset.events is None:
            raise InputError(f"{self.where} needs single events, but the sample has only sums of weights")
        self.events = dataset.events
        self.columns: tuple[str, ...] = ()
        self._arguments = given, dataset, tuple(known), where
        self._factor = self._compiled(given, known) if isinstance(given, str) else self._called(given, known)
        self.parameters, self.nonlinear = self._factor.parameters, self._factor.nonlinear
        largest_pass = 3 * math.comb(len(self.parameters) + 2, 2) * self.events.offsets.nbytes
        self._passes: Recent[Moments] = Recent(largest_pass)

    def __reduce__(self) -> tuple[type[Reweight], tuple[object, ...]]:
        return Reweight, self._arguments

    def of(self, events: Events) -> Reweight:
        """Give the same reweighting of other `events`."""
        given, dataset, known, where = self._arguments
        return Reweight(given, replace(dataset, events=events), known, where)

    def key(self, values: Values, parameters: Parameters) -> Hashable:
        """Give all of `values` and `parameters` that the factors and their derivatives depend on."""
        return self._factor.key(values, parameters)

    def _compiled(self, text: str, known: Collection[str]) -> CompiledFactor:
        try:
            expression = parse(text).bind(self.events.columns)
        except InputError as error:
            raise InputError(f"{self.where}: {error}") from None
        names = self._parameters_among(expression.names, known)
        try:
            return CompiledFactor.shared(expression, names, self.events)
        except InputError as error:
            raise InputError(f"{self.where}: {error}") from None

    def _called(self, given: object, known: Collection[str]) -> CalledFactor:
        function, derivatives = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
        function, names = self._by_name(function, known)
        derivatives = as_mapping(derivatives, f"the derivatives of {self.where}")
        require_known(derivatives, names, "parameter", self.where)
        derivatives = {name: self._by_name(derivative, names)[0] for name, derivative in derivatives.items()}
        return CalledFactor(function, derivatives, names, self.events)

    def _parameters_among(self, names: Collection[str], known: Collection[str]) -> tuple[str, ...]:
        for name in names:
            if name in known and name in self.events.columns:
                raise InputError(f"{name!r} in {self.where} is both a parameter and a column of the events")
            if name not in known and name not in self.events.columns:
                raise unknown_name(
                    "declared parameter or kept column", name, [*known, *self.events.columns], self.where
                )
        self.columns = tuple(dict.fromkeys([*self.columns, *(x for x in names if x not in known)]))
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

        def per_event(values: Values) -> Floats:
            scope = {**values, **events.columns}
            result = as_numbers(function(**{name: scope[name] for name in names}), f"the factors of {where}")
            if result.shape not in ((), events.weights.shape):
                raise InputError(f"{where} gave shape {result.shape} for {len(events)} events")
            return np.broadcast_to(result, len(events))

        events, where = self.events, self.where
        return per_event, self._parameters_among(names, known)

    def _refusal(
        self, what: str, factors: Floats, wrong: Flags, values: Values, cure: str = ""
    ) -> InputError:
        point = ", ".join(f"{name} = {values[name]:g}" for name in self.parameters)
        first = int(wrong.argmax()) if wrong.any() else int(factors.argmax())
        cell = int(np.searchsorted(self.events.offsets, first, "right")) - 1
        return InputError(
            f"{what} {factors[first]:g} for an event in bin {cell}{f' at {point}' if point else ''}{cure}"
        )

    def factors(self, values: Values) -> Floats:
        """Give each event's factor at the parameters' `values`, unchecked."""
        return self._factor.rows(values, [()], {})[0]  # type: ignore[no-any-return]

    def event_factors(self, values: Values, order: int, parameters: Parameters) -> Floats:
        """Give the jet of each event's factor.

        Parameters
        ----------
        values
            The parameters' values, by name.
        order
            That of the highest derivatives: 0, 1 or 2.
        parameters
            Their limits and starts, by which a callable is differenced.

        Returns
        -------
        numpy.ndarray
            Of shape (J, events).

        Raises
        ------
        InputError
            If a factor is negative or not finite, or a first derivative is NaN.
        """
        jet = self._factor.rows(values, jet_indices(len(self.parameters), order), parameters)
        if jet.size and not (jet[0].min() >= 0 and jet[0].max() < np.inf):
            raise self._refuse_factors(jet[0], values)
        for name, derivatives in zip(self.parameters, jet[1:], strict=False):
            if np.isnan(derivatives).any():
                raise self._refuse_derivatives(name, derivatives, values)
        return jet

    def moments(
        self,
        values: Values,
        order: int,
        parameters: Parameters,
        *,
        squares: bool = True,
        largest: bool = True,
    ) -> Moments:
        """Give the jets of the cells' moments, from one pass over the events or from a recent one.

        Parameters
        ----------
        values, order, parameters
            As for `event_factors`, whose errors it shares.
        squares, largest
            Whether Σw² and the largest weight are wanted.

        Returns
        -------
        Moments
            Read-only arrays, whose bits do not depend on what else was asked for.
        """
        key = self.key(values, parameters)
        kept = self._passes.get(key, order)
        if kept is None or (squares and kept[1].sumw2 is None) or (largest and kept[1].largest is None):
            kept = order, self._pass(values, order, parameters, squares, largest)
        known = self._passes.put(key, kept)
        size = math.comb(len(self.parameters) + order, order)
        wanted = zip(known, (True, squares, largest), strict=True)
        return Moments._make(
            jet[:size] if jet is not None and is_wanted else None for jet, is_wanted in wanted
        )

    def _pass(
        self, values: Values, order: int, parameters: Parameters, squares: bool, largest: bool
    ) -> Moments:
        rows = self._factor.sums(values, order, parameters, squares, largest)
        jets = rows[:-1].reshape(3, -1, rows.shape[1])
        if rows[-1, 0] < 0 or not np.isfinite(jets).all():
            jet = self.event_factors(values, min(order, 1), parameters)
            if not np.isfinite(jets[:, 0]).all():
                raise self._refuse_factors(jet[0], values)
            for row, name in zip(range(1, len(jet)), self.parameters, strict=False):
                if np.isnan(jets[0, row]).any():
                    raise self._refuse_derivatives(name, jet[row], values)
                # 0·∞, as for sqrt(p) at 0. The infinite derivative of Σw outweighs it.
                jets[1, row, np.isnan(jets[1, row])] = 0.0
        freeze(jets)
        return Moments(jets[0], jets[1] if squares else None, jets[2] if largest else None)

    def _refuse_factors(self, factors: Floats, values: Values) -> InputError:
        what = f"{self.where} must be finite and not negative, but is"
        cure = ""
        if (negative := int((factors < 0).sum())) and np.isfinite(factors).all():
            clipped = "max(0, ...)" if isinstance(self._factor, CompiledFactor) else "np.maximum(0, ...)"
            cure = (
                f"; {negative} of {len(factors)} factors {'is' if negative == 1 else 'are'} below 0 there: "
                f"write {clipped} around the reweighting, or narrow the parameters' limits"
            )
        return self._refusal(what, factors, ~((factors >= 0) & np.isfinite(factors)), values, cure)

    def _refuse_derivatives(self, name: str, derivatives: Floats, values: Values) -> InputError:
        what = f"{self.where} has, in {name!r}, the derivative"
        return self._refusal(what, derivatives, ~np.isfinite(derivatives), values)
