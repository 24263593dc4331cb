"""What a model says at one point. Inference asks it nothing else, besides log L and its derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._arrays import Flags, Floats
from ...kernels import kernels
from .layout import Layout
from .model import Model

_GRID = np.linspace(-6.0, 6.0, 25)
_GOLDEN = (math.sqrt(5) - 1) / 2
_GOLDEN_STEPS = 36


@dataclass(frozen=True)
class Yields:
    """One dataset at some parameters, per bin.

    Attributes
    ----------
    sumw, sumw2, count
        Those of its real simulation. `sumw` includes what a shape gives an empty cell.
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


class Details(NamedTuple):
    """What one evaluation found. The derivatives are empty unless they were asked for.

    Attributes
    ----------
    logl_bins
        Each bin's log L.
    by_factor
        The derivative of log L in each sample's norm times its rates.
    scales, by_cell
        Each cell's whole factor on its terms, and the derivative of log L in that.
    known
        What each cell adds to its bin's known mean.
    """

    logl_bins: Floats
    by_factor: Floats
    scales: Floats
    by_cell: Floats
    known: Floats


class State:
    """A model against some counts at the values `x`, from `Observation.at`.

    Arrays are flat over all cells or all bins, as in `Model`, and are worked out when first used.
    """

    def __init__(
        self, model: Model, counts: Floats, kept: Flags, x: Floats, evaluate: Callable[[bool], Details]
    ) -> None:
        self.model, self.counts, self.kept, self.x, self._evaluate = model, counts, kept, x, evaluate

    @cached_property
    def _details(self) -> Details:
        return vars(self).get("derivatives") or self._evaluate(False)

    @cached_property
    def derivatives(self) -> Details:
        """The evaluation with the derivatives in the samples' factors and the cells."""
        return self._evaluate(True)

    @cached_property
    def values(self) -> dict[str, float]:
        """The parameters by name."""
        return self.model.named(self.x)

    @property
    def factors(self) -> Floats:
        """Each cell's whole factor on its weights: norm, rates, shapes and factors per bin."""
        return self._details.scales

    @cached_property
    def yields(self) -> Yields:
        """The yields of all cells."""
        model, details = self.model, self._details
        sumw, sumw2, count, mean, pseudo, in_mean = model.nominal_cells
        sumw, sumw2, mean, known = sumw.copy(), sumw2.copy(), mean.copy(), details.known.copy()
        for layout, cells in zip(model.layouts, model.cells, strict=True):
            if layout.region.reweights:
                sumw[cells], sumw2[cells], mean[cells], filling = layout.reweighted_cells(
                    self.values, model.nominal_cells[:, cells]
                )
                known[cells] += details.scales[cells] * filling
        scales, mean = details.scales, details.scales * mean * in_mean
        known_in_mean = known * self.kept[model.cell_bins]
        return Yields(
            scales * sumw + known, scales * scales * sumw2, count, mean * pseudo, mean + known_in_mean
        )

    def by_sample(self) -> dict[str, dict[str, Yields]]:
        """Give the yields by region and sample, in the shape of the binning."""
        parts = [self.model.by_sample(getattr(self.yields, field.name).copy()) for field in fields(Yields)]
        return {
            region: {sample: Yields(*(part[region][sample] for part in parts)) for sample in samples}
            for region, samples in parts[0].items()
        }

    @cached_property
    def bin_means(self) -> Floats:
        """The mean that the method uses in each bin."""
        return self.model.by_bin(self.yields.mean)

    @cached_property
    def terms(self) -> tuple[Floats, Floats]:
        """Each cell's mean under its method and its variance over that, both before its factor."""
        means, weights = np.concatenate([x.cell_terms(self.values) for x in self.model.layouts], axis=1)
        return means, weights

    @cached_property
    def bin_variances(self) -> Floats:
        """The variance that the method allows each bin's mean. Poisson's likelihood allows none."""
        return self.model.by_bin(np.prod(self.terms, axis=0) * np.maximum(self.factors, 0.0) ** 2)

    @cached_property
    def fitted_means(self) -> Floats:
        """The cells' most likely true means, given the data and the simulation, before their factors."""
        model, (means, weights), factors = self.model, self.terms, self.derivatives.scales
        by_log, varies = factors * self.derivatives.by_cell, (weights > 0) & (factors > 0)
        # A term of mean a and scale θ has a + θ·∂log L/∂log a: the profiled source, or its gamma's mean.
        fitted = np.where(varies, np.maximum(means + weights * by_log, 0.0), 0.0)
        # For other terms that gives only the shares. Under any method the bin's mean is k − Σ ∂log L/∂log a.
        wanted = np.maximum(self.counts - model.by_bin(by_log + factors * means * ~varies), 0.0)
        found = model.by_bin(factors * fitted)
        shares = np.divide(wanted, found, out=np.ones(len(found)), where=found > 0)
        return np.where(varies, fitted * shares[model.cell_bins], means)

    def logl_bins(self, uncertain: Collection[str] | None = None) -> Floats:
        """Give each bin's log L, or that if only the `uncertain` samples had a simulation error."""
        if uncertain is None:
            return self._details.logl_bins
        parts = []
        for layout, counts, kept, factors in self._regions():
            rows = [row for row, name in enumerate(layout.region.description.datasets) if name in uncertain]
            parts.append(layout.bin_logl(self.values, counts, kept, rows)(factors))
        return np.concatenate(parts)

    def saturated(self) -> Floats:
        """Give each bin's highest log L under a free factor on all its weights."""
        return np.concatenate([self._saturated(*region) for region in self._regions()])

    def _regions(self) -> Iterator[tuple[Layout, Floats, Flags, Floats]]:
        model = self.model
        for layout, bins, cells in zip(model.layouts, model.bins, model.cells, strict=True):
            yield layout, self.counts[bins], self.kept[bins], self.factors[cells]

    def _saturated(self, layout: Layout, counts: Floats, kept: Flags, factors: Floats) -> Floats:
        region, method = layout.region, layout.region.description.method
        if method.family in (kernels.Family.POISSON, kernels.Family.PROFILE):
            # The mean is then the count, and every source has its own events.
            constant = method.constant(region.cells)
            return kernels.log_poisson_peak(counts) + (0.0 if constant is None else constant)
        logl, factors = (
            layout.bin_logl(self.values, counts, kept),
            np.maximum(factors, 0.0).reshape(-1, region.size),
        )
        total = (factors * layout.cell_means(layout.current(self.values)[0]).reshape(factors.shape)).sum(
            axis=0
        )
        matched = np.divide(np.maximum(counts, 1e-20), total, out=np.ones(len(total)), where=total > 0)
        return _highest(lambda power: logl((factors * (matched * np.exp(power))).ravel()), region.size)


def _highest(function: Callable[[Floats], Floats], size: int) -> Floats:
    """Maximise `size` functions of one variable at once: on a grid, and then by golden sections."""
    on_grid = np.array([function(np.full(size, point)) for point in _GRID])
    spacing, centre = _GRID[1] - _GRID[0], _GRID[on_grid.argmax(axis=0)]
    near, far = centre - spacing, centre + spacing
    inner = near + _GOLDEN * (far - near)
    highest = function(inner)
    for _ in range(_GOLDEN_STEPS):
        trial = far + _GOLDEN * (near - far)
        found = function(trial)
        better = found > highest
        near, far = np.where(better, near, far), np.where(better, inner, trial)
        inner, highest = np.where(better, trial, inner), np.maximum(found, highest)
    return np.maximum(highest, on_grid.max(axis=0))  # type: ignore[no-any-return]
