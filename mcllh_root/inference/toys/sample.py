"""One dataset in one region: its cells' weights at many parameter points at once, with their derivatives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from ...expressions import Expression, parse
from ...model._arrays import Floats, Integers
from ...model.dataset import Dataset
from ...model.parameters import Parameter
from ...model.priors import Flags
from ...model.region import Region
from ...model.systematics import Rate
from .typical import nearest_filled, typical_weights

# A factor for each point and bin, and its derivatives by the index of each parameter that moves it.
Factor = tuple[Floats, dict[int, Floats]]


@dataclass(frozen=True)
class Sample:
    """The dataset in a `row` of a region, over the flat `bins` that take part.

    Attributes
    ----------
    exact, simulated
        The filled cells without and with a simulation error.
    donor
        For each cell, the nearest filled one, whose response to a reweighting it borrows.
    events, typical, block
        After `about`: the effective events, their typical weight, and the block of cells that shares it.
    reference
        The point to which the events were reweighted for these, or None for their nominal weights.
    nominal
        That weight before any parameter acts. For an exact cell it is the whole yield.
    """

    region: Region
    row: int
    parameters: Mapping[str, Parameter]
    bins: Integers
    position: Floats
    exact: Flags
    simulated: Flags
    donor: Integers
    events: Floats
    typical: Floats
    block: Integers
    nominal: Floats
    reference: dict[str, float] | None = None

    @classmethod
    def of(cls, region: Region, row: int, bins: Integers, parameters: Mapping[str, Parameter]) -> Sample:
        """Sort the cells. At least one must be filled."""
        dataset, filled = list(region.inputs.datasets.values())[row], region.filled[row, bins]
        exact = filled & (dataset.sumw2.ravel()[bins] == 0)
        position = np.array(np.unravel_index(bins, dataset.shape), dtype=np.float64)
        donor, unset = nearest_filled(filled, position), np.zeros(len(bins))
        cells = (bins, position, exact, filled & ~exact, donor)
        return cls(region, row, dict(parameters), *cells, unset, unset, donor, unset)

    @property
    def name(self) -> str:
        """The dataset's name."""
        return list(self.region.inputs.datasets)[self.row]

    @property
    def dataset(self) -> Dataset:
        """The dataset itself."""
        return self.region.inputs.datasets[self.name]

    @property
    def reweighted_entries(self) -> int:
        """How many events each evaluation reweights."""
        return len(self.region.reweights[self.row].events) if self.row in self.region.reweights else 0

    def about(self, point: Floats) -> Sample:
        """Measure the typical weights, with the events reweighted to `point`."""
        unweighted = sumw = self.dataset.sumw.ravel()[self.bins]
        sumw2, factor = self.dataset.sumw2.ravel()[self.bins], np.ones(len(sumw))
        reference = None
        if self.reweighted_entries:
            values = dict(zip(self.parameters, point.tolist(), strict=True))
            weights = self.region.reweights[self.row].weights(values)
            # A point that empties a filled cell says nothing about that cell's weights.
            if (weights.sumw2 * weights.sumw > 0)[self.bins[self.donor]].all():
                sumw, sumw2 = weights.sumw[self.bins], weights.sumw2[self.bins]
                factor, reference = sumw[self.donor] / unweighted[self.donor], values
        sumw = np.where(self.simulated, sumw, 0.0)
        if not self.simulated.any():
            return replace(self, nominal=unweighted * self.exact)
        typical = typical_weights(sumw, sumw2, self.position)
        # As under `barlow_beeston`, the empty cells of a dataset with any exact cell are truly empty.
        possible = self.simulated | ~self.exact.any()
        nominal = np.where(self.exact, unweighted, possible * typical.weight / factor)
        measured = replace(self, events=sumw / typical.weight, typical=typical.weight, block=typical.block)
        return replace(measured, nominal=nominal, reference=reference)

    def weights(self, points: Floats) -> Factor:
        """Give the weights at each row of `points`. They are NaN or negative where a point is not allowed."""
        values = {name: points[:, i, None] for i, name in enumerate(self.parameters)}
        factors = [self._norm(values)]
        if self.row in self.region.morphings:
            factors.append(self._shape(values))
        if self.reweighted_entries:
            factors.append(self._reweighting(values))
        weights = np.broadcast_to(self.nominal, (len(points), len(self.bins)))
        slopes: dict[int, Floats] = {}
        for factor, changes in factors:
            slopes = {i: slope * factor for i, slope in slopes.items()}
            for i, change in changes.items():
                slopes[i] = slopes.get(i, 0.0) + weights * change
            weights = weights * factor
        return weights, slopes

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.parameters)}

    @cached_property
    def _norm_slopes(self) -> dict[int, Expression]:
        return self._derivatives(self.region.norms[self.row].expression)

    @cached_property
    def _reweight_expressions(self) -> tuple[Expression, dict[int, Expression]]:
        text, events = self.region.inputs.reweights[self.name], self.region.reweights[self.row].events
        expression = parse(text).bind(events.columns)
        return expression, self._derivatives(expression, self.region.reweights[self.row].parameters)

    def _derivatives(
        self, expression: Expression, among: tuple[str, ...] | None = None
    ) -> dict[int, Expression]:
        names = expression.names if among is None else among
        return {
            self._index[name]: expression.derivative(name)
            for name in names
            if not self.parameters[name].fixed
        }

    def _norm(self, values: Mapping[str, Floats]) -> Factor:
        norm = self.region.norms[self.row]
        plain = norm.expression.evaluate(values)
        slopes = {i: slope.evaluate(values) for i, slope in self._norm_slopes.items()}
        rates: Floats = np.ones(1)
        for rate in norm.rates:
            factor, log_slope = _rate(rate, values[rate.parameter])
            rates, i = rates * factor, self._index[rate.parameter]
            slopes[i] = slopes.get(i, 0.0) + plain * log_slope
        return plain * rates, {i: slope * rates for i, slope in slopes.items()}

    def _shape(self, values: Mapping[str, Floats]) -> Factor:
        morphing = self.region.morphings[self.row]
        shifts = morphing.shifts[:, self.bins].reshape(2, -1, len(self.bins))
        total: Floats = np.ones(1)
        slopes: dict[int, Floats] = {}
        for name, odd, even in zip(morphing.parameters, *shifts, strict=True):
            alpha, i = values[name], self._index[name]
            # `smooth_magnitude` on arrays: the polynomial reaches a value and a slope of 1 at the ends.
            inner = np.clip(alpha, -1, 1)
            magnitude = polynomial.polyval(inner, _MAGNITUDE) + np.abs(alpha - inner)
            total = total + alpha * odd + magnitude * even
            slopes[i] = slopes.get(i, 0.0) + odd + polynomial.polyval(inner, _MAGNITUDE_SLOPE) * even
        return np.maximum(total, 0.0), {i: slope * (total > 0) for i, slope in slopes.items()}

    def _reweighting(self, values: Mapping[str, Floats]) -> Factor:
        events = self.region.reweights[self.row].events
        factors, slopes = self._event_factors(values)
        weights = events.weights if events.multiplicity is None else events.weights * events.multiplicity
        occupied, donors = np.flatnonzero(np.diff(events.offsets)), self.bins[self.donor]
        columns = np.searchsorted(occupied, donors)

        def by_cell(per_event: Floats) -> Floats:
            sums = np.add.reduceat(np.atleast_2d(per_event * weights), events.offsets[occupied], axis=1)
            return np.asarray(sums[:, columns] / self.dataset.sumw.ravel()[donors])

        allowed = np.atleast_2d(factors).min(axis=1, keepdims=True) >= 0
        ratio = np.where(allowed, by_cell(factors), np.nan)
        return np.maximum(ratio, 0.0), {i: by_cell(slope) * (ratio >= 0) for i, slope in slopes.items()}

    def _event_factors(self, values: Mapping[str, Floats]) -> Factor:
        reweight = self.region.reweights[self.row]
        if isinstance(self.region.inputs.reweights[self.name], str):
            expression, derivatives = self._reweight_expressions
            scope = {**values, **reweight.events.columns}
            return expression.evaluate(scope), {i: slope.evaluate(scope) for i, slope in derivatives.items()}
        # A callable may well take its parameters for plain numbers, so it gets one point at a time.
        points = [dict(zip(values, row, strict=True)) for row in np.hstack(list(values.values())).tolist()]
        slopes = {
            self._index[name]: np.array(
                [reweight.slopes(name, point, self.parameters[name]) for point in points]
            )
            for name in reweight.parameters
            if not self.parameters[name].fixed
        }
        return np.array([reweight.factors(point) for point in points]), slopes


_MAGNITUDE = np.array([0, 0, 15, 0, -10, 0, 3]) / 8
_MAGNITUDE_SLOPE = polynomial.polyder(_MAGNITUDE)


def _rate(rate: Rate, alpha: Floats) -> tuple[Floats, Floats]:
    """Give `Rate.at` on an array, with the derivative of its logarithm."""
    coefficients, inside = np.array([1.0, *rate.coefficients]), np.abs(alpha) < 1
    log_slope = np.where(alpha > 0, np.log(rate.up), -np.log(rate.down))
    factor = np.where(inside, polynomial.polyval(alpha, coefficients), np.exp(alpha * log_slope))
    slope = polynomial.polyval(alpha, coefficients[1:] * np.arange(1, len(coefficients)))
    return factor, np.where(inside, slope / factor, log_slope)
