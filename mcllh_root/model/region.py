"""One region: from parameters to norms, cell factors and weights, and then one call of a kernel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ._arrays import Floats
from .dataset import Dataset
from .inputs import Inputs
from .layout import Layout, Reweighted
from .norms import Norm, Values
from .parameters import Parameter, Uses
from .priors import Cells, classify
from .reweighting import Reweight
from .systematics import Morphing, Rate, Shape, read_systematics
from .terms import Weights

# The kernels square weights, and multiply them by up to 1e70 for real counts.
LARGEST_WEIGHT = 1e70
LARGEST_PSEUDO_SHARE = 0.1


@dataclass(frozen=True)
class Yields:
    """One dataset at some parameters, per bin.

    Attributes
    ----------
    sumw, sumw2, count
        Those of its real simulation.
    mean
        Its whole part of the mean that the method uses, after the mean adjustment.
    pseudo
        How much of `mean` comes from pseudo-events.
    """

    sumw: Floats
    sumw2: Floats
    count: Floats
    pseudo: Floats
    mean: Floats


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of log L in one dataset.

    Attributes
    ----------
    norm
        In its overall factor.
    cells
        In a further factor on each filled cell's weights.
    events
        In each of ``dataset.events.weights``, after any reweighting and before the norm. None without events.
    """

    norm: float
    cells: Floats
    events: Floats | None


class Region:
    """The compiled likelihood of one region.

    With `trace`, every dataset's events stay apart, so that each has a derivative of its own.
    """

    def __init__(self, inputs: Inputs, *, trace: bool = False) -> None:
        self.inputs, method = inputs, inputs.method
        effects = read_systematics(inputs.systematics, inputs.datasets, inputs.name)
        datasets, cells = self._classify()
        self.filled = cells.simulated | cells.exact
        self.pseudo, self.takes_part = cells.pseudo, [bool(row.any()) for row in self.filled]
        self.left_out = inputs.mask.ravel() & ~cells.occupied_bins & (inputs.counts.ravel() > 0)
        inputs.refuse_unfit_samples(cells)
        method._check_counts(inputs.counts.ravel(), cells)
        self.cell_warnings = list(inputs.cell_warnings(cells, self.left_out))

        self.norms: list[Norm] = []
        self.morphings: dict[int, Morphing] = {}
        self.reweights: dict[int, Reweight] = {}
        for row, (name, dataset) in enumerate(inputs.datasets.items()):
            rates = [effect for effect in effects[name] if isinstance(effect, Rate)]
            self.norms.append(Norm(inputs.norms.get(name, 1.0), rates, inputs.label(name)))
            if shapes := [effect for effect in effects[name] if isinstance(effect, Shape)]:
                self.morphings[row] = Morphing(shapes, dataset.sumw.ravel(), self.filled[row])
            if name in inputs.reweights:
                self.reweights[row] = Reweight(
                    inputs.reweights[name], dataset, inputs.known, inputs.label(name)
                )
        self._latest: dict[int, Reweighted] = {}
        traced = [row for row, dataset in enumerate(datasets) if trace and dataset.events is not None]
        self._layout = Layout(inputs.counts, datasets, cells, method, {*self.reweights, *traced})
        self._plan = self._layout.plan
        self._only_norms = not (self.morphings or self._layout.live)

        self._fixed_norms = [1.0] * len(datasets)
        self._moving_norms = []
        for row, norm in enumerate(self.norms):
            largest = LARGEST_WEIGHT / self._layout.largest(row)
            if norm.parameters:
                self._moving_norms.append((row, norm.value, largest))
            elif 0 <= (constant := norm.value({})) <= largest:
                self._fixed_norms[row] = constant
            else:
                raise norm.refusal({})

    def __reduce__(self) -> tuple[type[Region], tuple[Inputs]]:
        # Compiled again on arrival, where the processor may be another.
        return Region, (self.inputs,)

    def _classify(self) -> tuple[list[Dataset], Cells]:
        inputs, options = self.inputs, self.inputs.method.options
        datasets = list(inputs.datasets.values())
        cells = classify(
            datasets,
            inputs.mask.ravel(),
            empty_bins=options["empty_bins"],
            mean_adjustment=options.get("mean_adjustment", False),
            empty_sources=options.get("empty_sources", False),
        )
        if noise := options.get("noise", 0.0):
            datasets.append(
                Dataset.from_moments(np.full(inputs.counts.size, noise), np.zeros(inputs.counts.size))
            )
            cells = cells.with_exact_row(inputs.mask.ravel())
        return datasets, cells

    def uses(self) -> Iterator[tuple[str, Uses, bool]]:
        """Give each use of a parameter, and whether it moves any bin."""
        for row, norm in enumerate(self.norms):
            matters = self.takes_part[row]
            for name in norm.names:
                yield name, Uses(in_norm=True, is_factor=norm.is_factor(name)), matters
        for row, reweight in self.reweights.items():
            yield from ((name, Uses(), self.takes_part[row]) for name in reweight.parameters)
        acting = [(row, [rate.parameter for rate in norm.rates]) for row, norm in enumerate(self.norms)]
        acting += [(row, morphing.parameters) for row, morphing in self.morphings.items()]
        moving = {name for row, names in acting if self.takes_part[row] for name in names}
        yield from ((name, Uses(is_systematic=True), name in moving) for name in self.inputs.systematics)

    def _current_norms(self, values: Values) -> list[float]:
        norms = self._fixed_norms.copy()
        for row, value_at, largest in self._moving_norms:
            norms[row] = norm = value_at(values)
            if not 0 <= norm <= largest:
                raise self.norms[row].refusal(values)
        return norms

    def _reweighted(self, row: int, values: Values) -> Reweighted:
        """Give a live dataset's terms, made anew only if its own parameters have moved."""
        reweight, terms = self.reweights.get(row), self._layout.live[row]
        point = [values[name] for name in reweight.parameters] if reweight else []
        latest = self._latest.get(row)  # one immutable record, so threads may replace it freely
        if latest is None or latest.point != point:
            weights = reweight.weights(values) if reweight else Weights.of(terms.dataset)
            if reweight and weights.sumw2.max() > LARGEST_WEIGHT:
                raise InputError(f"{reweight.where} gives weights too large to compute with, at {point}")
            latest = self._latest[row] = Reweighted(point, weights, *terms.arrays(weights))
        return latest

    def _changes(self, values: Values) -> tuple[dict[str, Any], dict[int, Reweighted]]:
        """Give the kernel's arrays that differ from the nominal ones, and the reweighted datasets."""
        current = {row: self._reweighted(row, values) for row in self._layout.live}
        arrays = self._layout.replaced(current) if current else {}
        if self.morphings:
            factors = np.ones(self.filled.shape)
            for row, morphing in self.morphings.items():
                factors[row] = morphing.factors(values)
            if not factors.max() < math.sqrt(LARGEST_WEIGHT):
                raise InputError(
                    f"a shape systematic{self.inputs.place} gives yields too large to compute with"
                )
            arrays["cell_scale"] = factors.ravel()
        return arrays, current

    def logl(self, values: Values) -> float:
        """Give the sum over bins."""
        if self._only_norms:
            return self._plan.logl(self._current_norms(values))
        return self._plan.evaluate(self._current_norms(values), **self._changes(values)[0])[0]

    def logl_bins(self, values: Values) -> Floats:
        """Give each bin's value, which is 0 where it is masked or has no simulation."""
        bins = np.zeros(self.inputs.counts.shape)
        self._plan.evaluate(self._current_norms(values), logl=bins.ravel(), **self._changes(values)[0])
        return bins

    def _slopes(self, values: Values) -> tuple[float, list[float], Floats, Floats, dict[int, Floats]]:
        """Give log L, its slopes in the norms, the cells' factors, and its slopes in those and in events."""
        norms, (arrays, current) = self._current_norms(values), self._changes(values)
        by_cell, by_term = np.zeros(self.filled.shape), self._layout.new_slopes() if current else {}
        logl, by_norm = self._plan.evaluate(
            norms, gradient=True, cell_slope=by_cell.ravel(), **arrays, **by_term
        )
        factors = self._cell_factors(arrays)
        by_event = {
            row: self._layout.weight_gradient(row, state.weights, by_term, norms[row] * factors[row])
            for row, state in current.items()
        }
        return logl, by_norm, factors, by_cell * np.array(norms)[:, np.newaxis], by_event

    def _cell_factors(self, arrays: Mapping[str, Floats]) -> Floats:
        return (
            arrays["cell_scale"].reshape(self.filled.shape) if self.morphings else np.ones(self.filled.shape)
        )

    def add_gradient(
        self, gradient: dict[str, float], values: Values, parameters: Mapping[str, Parameter]
    ) -> float:
        """Add the derivative in each parameter to `gradient`, and give log L."""
        if self._only_norms:
            logl, by_norm = self._plan.logl_and_gradient(self._current_norms(values))
        else:
            logl, by_norm, factors, by_cell, by_event = self._slopes(values)
            for row, morphing in self.morphings.items():
                morphing.add_gradient(gradient, values, factors[row], by_cell[row])
            for row, reweight in self.reweights.items():
                reweight.add_gradient(gradient, values, parameters, by_event[row])
        for row, _, _ in self._moving_norms:
            self.norms[row].add_gradient(gradient, values, by_norm[row])
        return logl

    @cached_property
    def _traced(self) -> Region:
        return Region(self.inputs, trace=True)

    def sensitivities(self, values: Values) -> dict[str, Sensitivity]:
        """Give each dataset's derivatives in its norm, its cells and its events."""
        logl, by_norm, factors, by_cell, by_event = self._traced._slopes(values)
        cells = unbounded(logl, by_cell * factors * self.filled).reshape(-1, *self.inputs.counts.shape)
        events = {row: unbounded(logl, slopes) for row, slopes in by_event.items()}
        norms = unbounded(logl, np.array(by_norm)).tolist()
        return {
            name: Sensitivity(norms[row], cells[row], events.get(row))
            for row, name in enumerate(self.inputs.datasets)
        }

    def yields(self, values: Values) -> dict[str, Yields]:
        """Give what each dataset expects in each bin."""
        norms, (arrays, current) = self._current_norms(values), self._changes(values)
        means = self._layout.cell_means(arrays.get("mean", self._layout.mean))
        factors = self._cell_factors(arrays)
        yields = {}
        for row, (name, dataset) in enumerate(self.inputs.datasets.items()):
            weights = current[row].weights if row in current else Weights.of(dataset)
            factor, filled = norms[row] * factors[row], (weights.sumw > 0) & (dataset.sumw.ravel() > 0)
            mean = factor * means[row] * (self.filled[row] | self.pseudo[row])
            sumw2 = factor * factor * weights.sumw2 * (filled & (dataset.sumw2.ravel() > 0))
            count = np.where(dataset.sumw > 0, dataset.count, 0.0)
            parts = (
                np.where(filled, factor * weights.sumw, 0.0),
                sumw2,
                count,
                mean * self.pseudo[row],
                mean,
            )
            yields[name] = Yields(*(part.reshape(dataset.shape) for part in parts))
        return yields

    def warnings(self, start: Values) -> Iterator[str]:
        """Say what was emptied, left out or filled in. Pseudo-events are weighed at the `start` values."""
        yield from self.cell_warnings
        if not self.pseudo.any():
            return
        yields = self.yields(start)
        total = sum(part.mean.sum() for part in yields.values())
        pseudo = {name: part.pseudo.sum() for name, part in yields.items()}
        if sum(pseudo.values()) > LARGEST_PSEUDO_SHARE * total:
            names = sorted(pseudo, key=pseudo.__getitem__, reverse=True)
            shares = [
                f"{name!r} ({pseudo[name] / total:.0%})"
                for name in names
                if pseudo[name] >= 0.1 * pseudo[names[0]]
            ]
            yield (
                f"pseudo-events make up {sum(pseudo.values()) / total:.0%} of the expectation"
                f"{self.inputs.place}, from {listing(shares)}; the result depends on them, "
                "so simulate more or merge bins"
            )


def unbounded(logl: float, slopes: Floats) -> Floats:
    """Make infinite the slopes of data against a mean of 0. The kernels give 1e200, to avoid 0·∞."""
    return (
        slopes if logl > -math.inf else np.where(np.abs(slopes) > 1e100, np.copysign(np.inf, slopes), slopes)
    )
