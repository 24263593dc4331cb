"""The compiled model of all regions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..._arrays import Flags, Floats, Integers
from ...errors import InputError
from ...histograms.dataset import Dataset
from ...kernels import kernels
from ..description.description import Penalty
from ..description.measurements import Constraints
from ..description.norms import read_norm
from ..description.parameters import Parameter
from .layout import Layout
from .region import Region
from .resampling import simulate
from .tables import Tables

Point = Sequence[float] | Floats


class Model:
    """All regions' simulation and the form of all constraints, in tables that are made once.

    It knows neither the data nor which parameters are held. Bins are flat, one region after another. Cells
    are flat too: for each region the bins of one row after another, with any known means last.

    Parameters
    ----------
    regions, parameters, constraints, penalties
        The regions, all their parameters in order, and the other terms of log L. Of the `constraints` only
        the form counts here, and not their data.
    reference
        The values at which typical weights are measured. The default is the start values.

    Attributes
    ----------
    layouts, bins, cells
        For each region its terms, and its slices of the flat bins and cells.
    """

    def __init__(
        self,
        regions: Sequence[Region],
        parameters: Mapping[str, Parameter],
        constraints: Constraints,
        penalties: Sequence[Penalty] = (),
        reference: Point | None = None,
    ) -> None:
        self.regions, self.names = tuple(regions), tuple(parameters)
        self.constraints, self.penalties = constraints, tuple(penalties)
        self.parameters, self._reference = dict(parameters), reference
        self._signature = _signature(regions, parameters, constraints, penalties)
        values = self.named([p.start for p in parameters.values()] if reference is None else reference)
        signed = _signed_norms(regions, parameters)
        self.layouts = [
            Layout(region, self.parameters, values, has_known=any(rows) or _has_known_means(region))
            for region, rows in zip(regions, signed, strict=True)
        ]
        self.bins = _slices([region.size for region in regions])
        self.cells = _slices([len(layout.spans) * layout.region.size for layout in self.layouts])
        self.samples = _slices([len(region.datasets) for region in regions])
        terms = [(read_norm(each.expression, "a penalty"), each.width) for each in penalties]
        tables = Tables(self.layouts, signed, parameters, constraints, terms)
        self.constant = tables.constant
        self.compiled = kernels.Model(
            len(parameters), tables.arrays, tables.instructions, _Jets(self.names, self.layouts, self.samples)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled again on arrival, where the processor may be another.
        return Model, (self.regions, self.parameters, self.constraints, self.penalties, self._reference)

    def serves(self, *arguments: Any) -> bool:
        """Tell whether these arguments would be compiled to the same model."""
        return self._reference is None and self._signature == _signature(*arguments)

    def about(self, point: Floats) -> Model:
        """Measure the typical weights with the events reweighted to `point`."""
        if not any(layout.counts_events and layout.region.reweights for layout in self.layouts):
            return self
        return Model(self.regions, self.parameters, self.constraints, self.penalties, point.copy())

    def near_hidden_kink(self, x: Point) -> bool:
        """Tell whether log L may have a kink there in a reweighted shape, which the kernels cannot see."""
        return any(each.near_kink(self.named(x)) for each in self.layouts if each.region.morphs)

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

    @cached_property
    def nominal_cells(self) -> Floats:
        """The rows of `Layout.nominal_cells`, over all regions."""
        return np.concatenate([layout.nominal_cells() for layout in self.layouts], axis=1)

    @cached_property
    def drawn_cells(self) -> Flags:
        """The cells whose simulated events a toy draws anew. Saved toys rely on which these are."""
        parts = []
        for layout in self.layouts:
            region, drawn = layout.region, np.zeros((len(layout.spans), layout.region.size), dtype=bool)
            drawn[: len(region.filled)] = region.filled.any(axis=1, keepdims=True) & ~region.cells.exact
            parts.append(drawn.ravel() & layout.counts_events)
        return np.concatenate(parts)

    @property
    def fluctuates(self) -> bool:
        """Whether the method of any region lets a sample fluctuate."""
        return any(layout.scale.any() for layout in self.layouts)

    def resampled(
        self, expected: Floats, drawn: Floats, rng: np.random.Generator
    ) -> dict[str, dict[str, Dataset]]:
        """Simulate the samples anew, by region, where cells expect so many events of their typical weights.

        A sample without single events gets the `drawn` numbers of those.
        """
        found = {}
        for layout, cells in zip(self.layouts, self.cells, strict=True):
            region = layout.region
            means, counts = (x[cells].reshape(-1, region.size) for x in (expected, drawn))
            found[region.name] = {
                sample: simulate(layout, row, means[row], counts[row], rng)
                for row, sample in enumerate(region.description.datasets)
                if layout.counts_events and region.cells.simulated[row].any()
            }
        return found

    def by_sample(self, cells: Floats) -> dict[str, dict[str, Floats]]:
        """Split a flat array by region and sample, into the shape of the binning."""
        return {
            each.name: dict(zip(each.datasets, cells[part].reshape(-1, *each.mask.shape), strict=False))
            for each, part in zip((region.description for region in self.regions), self.cells, strict=True)
        }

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
        description, row, values = region.description, place - part.start, self.named(x)
        if kind == kernels.Refusal.NEGATIVE_TOTAL:
            names = [
                name for norm in region.norms if norm.expression.evaluate(values) < 0 for name in norm.names
            ]
            where = description.bins(np.arange(region.size) == row) + description.place
            return InputError(f"a negative norm takes the expectation below 0 in {where}{_at(names, values)}")
        label = description.label(list(description.datasets)[row])
        if kind == kernels.Refusal.BAD_CELL:
            return InputError(
                f"a systematic gives {label} yields that are negative or too large to compute with"
            )
        norm, rates = region.norms[row], description.modifiers.rates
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


class _Jets:
    """What the kernels call for the terms of the reweighted samples. It holds no model, which holds it."""

    def __init__(self, names: Sequence[str], layouts: Sequence[Layout], samples: Sequence[slice]) -> None:
        self._names = names
        self._rows = [
            (part.start + row, layout, row)
            for layout, part in zip(layouts, samples, strict=True)
            for row in layout.region.moving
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
    filling = any(shapes.fills_empty.any() for shapes in region.description.modifiers.shapes.values())
    return filling or any(entry.kind == "additive" for entry, _ in region.per_bin)


def _signed_norms(regions: Sequence[Region], parameters: Mapping[str, Parameter]) -> list[list[bool]]:
    """Tell for each sample whether its method and its parameters' limits allow a negative norm."""
    positive = {name for name, parameter in parameters.items() if parameter.limits[0] >= 0}
    signed = {
        norm: norm.can_be_negative(positive) for norm in {x for region in regions for x in region.norms}
    }
    return [
        [region.description.method.can_subtract and signed[x] for x in region.norms] for region in regions
    ]


def _signature(
    regions: Sequence[Region],
    parameters: Mapping[str, Parameter],
    constraints: Constraints,
    penalties: Sequence[Penalty],
) -> tuple[object, ...]:
    """Gather all that a model depends on."""
    reweighting = [
        (parameters[name].start, parameters[name].limits)
        for region in regions
        for reweight in region.reweights.values()
        for name in reweight.parameters
    ]
    return tuple(regions), constraints.form, tuple(penalties), _signed_norms(regions, parameters), reweighting
