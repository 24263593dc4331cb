"""The compiled model of all regions, and the observation that it is held against."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Flags, Floats, Integers
from ...errors import InputError
from ...kernels import kernels
from ...kernels.refusals import RefusedError
from ..description.constraints import Correlated, table_row
from ..description.parameters import Parameter
from .blas import one_thread
from .layout import Layout
from .region import Region
from .tables import Tables

Point = Sequence[float] | Floats


class Model:
    """All regions' simulation and the form of all constraints, in tables that are made once.

    It knows neither the data nor which parameters are held. Bins are flat, one region after another. Cells
    are flat too: for each region the bins of one row after another, with any known means last.

    Parameters
    ----------
    regions, parameters, correlated
        The regions, all their parameters in order, and the correlations between the constraints of those.
    reference
        The values at which typical weights are measured. The default is the start values.

    Attributes
    ----------
    layouts, bins, cells
        For each region its terms, and its slices of the flat bins and cells.
    constraints
        The table of constraints, in the order of the auxiliary data.
    """

    def __init__(
        self,
        regions: Sequence[Region],
        parameters: Mapping[str, Parameter],
        correlated: Sequence[Correlated] = (),
        reference: Point | None = None,
    ) -> None:
        self.regions, self.names, self.correlated = tuple(regions), tuple(parameters), tuple(correlated)
        self._parameters, self._reference = dict(parameters), reference
        self._signature = _signature(regions, parameters, correlated)
        values = self.named([p.start for p in parameters.values()] if reference is None else reference)
        signed = _signed_norms(regions, parameters)
        self.layouts = [
            Layout(region, self._parameters, values, has_known=any(rows) or _has_known_means(region))
            for region, rows in zip(regions, signed, strict=True)
        ]
        self.bins = _slices([region.size for region in regions])
        self.cells = _slices([len(layout.spans) * layout.region.size for layout in self.layouts])
        self.samples = _slices([len(region.datasets) for region in regions])
        tables = Tables(self.layouts, signed, parameters, correlated)
        self.constraints, self.constant = tables.arrays["constraints"], tables.constant
        self.compiled = kernels.Model(
            len(parameters), tables.arrays, tables.instructions, _Jets(self.names, self.layouts, self.samples)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled again on arrival, where the processor may be another.
        return Model, (self.regions, self._parameters, self.correlated, self._reference)

    def serves(
        self, regions: Sequence[Region], parameters: Mapping[str, Parameter], correlated: Sequence[Correlated]
    ) -> bool:
        """Tell whether these would be compiled to the same model."""
        return self._reference is None and self._signature == _signature(regions, parameters, correlated)

    def about(self, point: Floats) -> Model:
        """Measure the typical weights with the events reweighted to `point`."""
        if not any(layout.counts_events and layout.region.reweights for layout in self.layouts):
            return self
        return Model(self.regions, self._parameters, self.correlated, point.copy())

    def named(self, x: Point) -> dict[str, float]:
        """Give the values by name."""
        return dict(zip(self.names, map(float, x), strict=True))

    @cached_property
    def cell_bins(self) -> Integers:
        """Each cell's bin."""
        pairs = zip(self.bins, self.layouts, strict=True)
        return np.concatenate([np.tile(np.arange(bins.start, bins.stop), len(x.spans)) for bins, x in pairs])

    @cached_property
    def cell_samples(self) -> Integers:
        """Each cell's sample, counted over all regions. It is −1 for a known mean."""
        parts = [
            np.repeat([*range(samples.start, samples.stop), *[-1] * layout.has_known], layout.region.size)
            for samples, layout in zip(self.samples, self.layouts, strict=True)
        ]
        return np.concatenate(parts)

    @property
    def simulated_events(self) -> Floats:
        """Each cell's events of its typical weight, in a new array. It is 0 for a cell that is no source."""
        return np.concatenate(
            [x.extra if x.counts_events and x.extra is not None else 0 * x.mean for x in self.layouts]
        )

    def by_bin(self, cells: Floats) -> Floats:
        """Sum a flat array over each bin's cells."""
        return np.bincount(self.cell_bins, cells, self.bins[-1].stop).astype(np.float64)

    def refusal(self, refused: Exception) -> InputError:
        """Put what the kernels refused into words."""
        kind, place, x = refused.args
        if kind == kernels.Refusal.NOT_FINITE:
            fault = "a number" if math.isnan(x[place]) else "finite"
            return InputError(f"parameter {self.names[place]!r} must be {fault}, not {x[place]}")
        slices = self.bins if kind == kernels.Refusal.NEGATIVE_TOTAL else self.samples
        region, part = next(pair for pair in zip(self.regions, slices, strict=True) if place < pair[1].stop)
        inputs, row, values = region.inputs, place - part.start, self.named(x)
        if kind == kernels.Refusal.NEGATIVE_TOTAL:
            names = [
                name for norm in region.norms if norm.expression.evaluate(values) < 0 for name in norm.names
            ]
            where = inputs.bins(np.arange(region.size) == row) + inputs.place
            return InputError(f"a negative norm takes the expectation below 0 in {where}{_at(names, values)}")
        label = inputs.label(list(inputs.datasets)[row])
        if kind == kernels.Refusal.BAD_CELL:
            return InputError(
                f"a systematic gives {label} yields that are negative or too large to compute with"
            )
        norm, rates = region.norms[row], inputs.modifiers.rates
        value = norm.expression.evaluate(values)
        if not value >= 0 and abs(value) < 1e70:
            return InputError(
                f"the norm of {label} is {value:g}{_at(norm.names, values)}, but must be at least 0"
            )
        names = [
            *norm.names,
            *(name for name, i in zip(rates.parameters, rates.samples, strict=True) if i == row),
        ]
        fault = "not a number" if math.isnan(value) else "too large to compute with"
        return InputError(f"the norm of {label} is {fault}{_at(names, values)}")


class Details(NamedTuple):
    """What one evaluation found. The derivatives are empty unless they were asked for.

    Attributes
    ----------
    logl_bins
        Each bin's log L.
    factors, by_factor
        Each sample's norm times its rates, and the derivative of log L in that.
    scales, by_cell
        Each cell's whole factor on its terms, and the derivative of log L in that.
    known
        What each cell adds to its bin's known mean.
    """

    logl_bins: Floats
    factors: Floats
    by_factor: Floats
    scales: Floats
    by_cell: Floats
    known: Floats


class Observation:
    """The counts, the simulated events and the auxiliary data that a model is held against.

    Real data, Asimov data and a toy differ only here. Any number of threads may evaluate one.

    Parameters
    ----------
    model
        It is not compiled again.
    counts, kept
        The data in each flat bin, and whether that takes part.
    auxiliary
        What was measured for each constraint.
    events
        For each cell that has a typical weight, a number of such events in place of the simulation's own.
    """

    def __init__(
        self, model: Model, counts: Floats, kept: Flags, auxiliary: Floats, events: Floats | None = None
    ) -> None:
        self.model, self.counts, self.kept = model, counts, kept
        self.auxiliary, self.events = auxiliary, events
        plans = [
            layout.plan(counts[bins], kept[bins], None if events is None else events[cells])
            for layout, bins, cells in zip(model.layouts, model.bins, model.cells, strict=True)
        ]
        self.compiled = kernels.Observation(model.compiled, plans, counts, kept, auxiliary, model.constant)

    def __reduce__(self) -> tuple[Any, ...]:
        return Observation, (self.model, self.counts, self.kept, self.auxiliary, self.events)

    def under(self, model: Model) -> Observation:
        """Hold the same against another model of the same regions."""
        if model is self.model:
            return self
        return Observation(model, self.counts, self.kept, self.auxiliary, self.events)

    def logl(self, x: Point) -> float:
        """Give log L at the values of all parameters."""
        try:
            return self.compiled.logl(x)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None

    def gradient(self, x: Point) -> tuple[float, Floats]:
        """Give log L and its gradient."""
        try:
            return self.compiled.gradient(x)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None

    def hessian(self, x: Point) -> tuple[float, Floats, Floats]:
        """Give log L, its gradient and its Hessian."""
        try:
            with one_thread:
                return self.compiled.hessian(x)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None

    def details(self, x: Point, *, gradient: bool = False) -> Details:
        """Give log L by bin and the factors on the cells, with the derivatives in those if asked."""
        try:
            logl_bins, factors, scales, known, by_cell, by_factor = self.compiled.details(x, gradient)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None
        scales *= np.append(factors, 1.0)[self.model.cell_samples]
        return Details(logl_bins, factors, by_factor, scales, by_cell, known)

    def expected_auxiliary(self, x: Floats) -> Floats:
        """Give the auxiliary data that the values `x` expect."""
        table = self.model.constraints
        return x[table["parameter"]] * np.where(table["scale"] > 0, table["scale"], 1.0)  # type: ignore[no-any-return]


class _Jets:
    """What the kernels call for the terms of the reweighted samples. It holds no model, which holds it."""

    def __init__(self, names: Sequence[str], layouts: Sequence[Layout], samples: Sequence[slice]) -> None:
        self._names = names
        self._rows = [
            (part.start + row, layout, row)
            for layout, part in zip(layouts, samples, strict=True)
            for row in layout.region.reweights
        ]

    def __call__(self, x: Floats, order: int) -> list[tuple[int, Floats, Floats]]:
        values = dict(zip(self._names, x.tolist(), strict=True))
        return [(sample, *layout.jets(row, values, order)) for sample, layout, row in self._rows]


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _at(names: Sequence[str], values: Mapping[str, float]) -> str:
    return " at " + ", ".join(f"{name} = {values[name]:g}" for name in dict.fromkeys(names)) if names else ""


def _has_known_means(region: Region) -> bool:
    # Masked bins count too, because they have yields and Asimov data.
    filling = any(shapes.fills_empty.any() for shapes in region.inputs.modifiers.shapes.values())
    return filling or any(entry.kind == "additive" for entry, _ in region.per_bin)


def _signed_norms(regions: Sequence[Region], parameters: Mapping[str, Parameter]) -> list[list[bool]]:
    """Tell for each sample whether its method and its parameters' limits allow a negative norm."""
    positive = {name for name, parameter in parameters.items() if parameter.limits[0] >= 0}
    signed = {
        norm: norm.can_be_negative(positive) for norm in {x for region in regions for x in region.norms}
    }
    return [[region.inputs.method.can_subtract and signed[x] for x in region.norms] for region in regions]


def _signature(
    regions: Sequence[Region], parameters: Mapping[str, Parameter], correlated: Sequence[Correlated]
) -> tuple[object, ...]:
    """Gather all that a model depends on."""
    constraints = [(name, p.constraint and table_row(p.constraint)) for name, p in parameters.items()]
    reweighting = [
        (parameters[name].start, parameters[name].limits)
        for region in regions
        for reweight in region.reweights.values()
        for name in reweight.parameters
    ]
    return tuple(regions), constraints, tuple(correlated), _signed_norms(regions, parameters), reweighting
