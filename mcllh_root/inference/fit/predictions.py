"""What the samples expect before and after a fit, with errors from the parameters and the simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._display import Displayed
from ...errors import InputError
from ...model._arrays import Floats, as_floats
from ...model.binning import Binning
from ...model.blas import one_thread
from ...model.core import Core
from ...model.methods import BinParameters
from ...model.priors import Flags
from .auxiliary import prefit_covariance, simulation_parameters
from .held_simulation import cell_terms

_MOST_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Prediction:
    """The yields of one sample, or of all, in one region. Arrays have the shape of its binning.

    Attributes
    ----------
    values, errors
        The mean that the method uses in each bin, and its whole error. A masked bin has the simulation's sum.
    simulation_errors
        The part of `errors`, in quadrature, that is due to the size of the simulation.
    pseudo
        How much of `values` comes from pseudo-events.
    sum, sum_error, sum_simulation_error, sum_pseudo
        The same for the sum over the bins that are not masked, or over all if the region is masked whole.
    """

    values: Floats
    errors: Floats
    simulation_errors: Floats
    pseudo: Floats
    sum: float
    sum_error: float
    sum_simulation_error: float
    sum_pseudo: float

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values."""
        return {field.name: np.asarray(getattr(self, field.name)).tolist() for field in fields(self)}


class _Spread(NamedTuple):
    """How yields vary: with each parameter's error along the first axis, and by themselves."""

    changes: Floats
    variances: Floats
    correlations: Floats
    unknown: Flags  # the parameters whose error is infinite


def _errors(spread: _Spread) -> Floats:
    changes, variances, correlations, unknown = spread
    shared = np.maximum((np.tensordot(correlations, changes, 1) * changes).sum(axis=0), 0.0)
    return np.where((changes[unknown] != 0).any(axis=0), math.inf, np.sqrt(shared + variances))


@dataclass(frozen=True, eq=False)
class RegionYields:
    """One region's data and predictions.

    Attributes
    ----------
    binning, mask
        Its edges, or None for plain arrays, and True for the bins that the fit keeps.
    data
        The counts. They are NaN in masked bins, because a mask often blinds them.
    samples, total
        A `Prediction` for each sample by name, and one for their sum.
    spread
        How the total's bins vary together, for `error_of`. It may change in any release.
    """

    binning: Binning | None
    mask: Flags
    data: Floats
    samples: dict[str, Prediction]
    total: Prediction
    spread: _Spread

    def error_of(self, weights: ArrayLike) -> Floats:
        """Give the error of any sum over the total's bins, such as those of a projection.

        Parameters
        ----------
        weights
            A factor for each bin, in the binning's shape. Axes before those give several sums.

        Returns
        -------
        numpy.ndarray
            The error of each sum, with the correlations between the bins.
        """
        factors = as_floats(weights, "the weights of the bins")
        leading = factors.shape[: factors.ndim - self.mask.ndim]
        if factors.shape != (*leading, *self.mask.shape):
            raise InputError(
                f"the weights have the shape {factors.shape}, which must end in {self.mask.shape}"
            )
        flat, (changes, variances, correlations, unknown) = factors.reshape(-1, self.mask.size).T, self.spread
        return _errors(_Spread(changes @ flat, variances @ flat**2, correlations, unknown)).reshape(leading)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values, with the binning's `edges`."""
        return {
            "edges": None if self.binning is None else [x.tolist() for x in self.binning.edges],
            "mask": self.mask.tolist(),
            "data": self.data.tolist(),
            "samples": {name: sample.to_dict() for name, sample in self.samples.items()},
            "total": self.total.to_dict(),
        }


@dataclass(frozen=True, repr=False, eq=False)
class FitYields(Displayed, Mapping[str, RegionYields]):
    """A mapping from each region's name to its `RegionYields`.

    Attributes
    ----------
    regions
        The same, as a dictionary.
    prefit
        Whether they are at the start values with the constraints' errors, in place of a fit's.
    asimov
        The values whose Asimov data the data are, or None.
    """

    regions: dict[str, RegionYields]
    prefit: bool
    asimov: dict[str, float] | None

    def __getitem__(self, name: str) -> RegionYields:
        return self.regions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.regions)

    def __len__(self) -> int:
        return len(self.regions)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values."""
        regions = {name: region.to_dict() for name, region in self.regions.items()}
        return {"asimov": self.asimov, "prefit": self.prefit, "regions": regions}


def prefit_yields(core: Core) -> FitYields:
    """Give the yields at the start values, with the errors of the constraints and of the simulation."""
    return _yields(core, core.start, prefit_covariance(core), prefit=True)


def postfit_yields(core: Core, x: Floats, covariance: Floats) -> FitYields:
    """Give the yields at a fit's values `x`, with the errors of its `covariance` and of the simulation."""
    return _yields(core, x, covariance, prefit=False)


def _yields(core: Core, x: Floats, covariance: Floats, *, prefit: bool) -> FitYields:
    model, errors = core.model, np.sqrt(covariance.diagonal())
    values, pseudo, variances = _cell_values(core, x), core.yields(x).pseudo, _own_variances(core, x)
    regions = {}
    with one_thread:
        correlations, of_simulation = _correlations(core, covariance)
        parts = zip(core.regions, model.cells, core.data, _changes(core, x, errors), strict=True)
        for region, cells, counts, changes in parts:
            inputs, acting = region.inputs, list(changes)
            sums, block = _Sums(len(region.datasets), inputs.mask), np.ix_(acting, acting)
            moves = sums(np.reshape(list(changes.values()), (len(acting), cells.stop - cells.start)))
            whole = _Spread(moves, sums(variances[cells]), correlations[block], errors[acting] == math.inf)
            simulated = _Spread(
                moves, whole.variances, of_simulation[block], np.zeros(len(acting), dtype=bool)
            )
            table = np.stack(
                [sums(values[cells]), _errors(whole), _errors(simulated), sums(pseudo[cells])], 1
            )
            rows = [Prediction(*x[:, :-1].reshape(-1, *counts.shape), *x[:, -1].tolist()) for x in table]
            regions[region.name] = RegionYields(
                inputs.binning,
                inputs.mask,
                np.where(inputs.mask, counts, math.nan),
                dict(zip(inputs.datasets, rows, strict=False)),
                rows[-1],
                whole._replace(changes=moves[:, -1, :-1].copy(), variances=whole.variances[-1, :-1]),
            )
    return FitYields(regions, prefit, None if core.asimov_values is None else dict(core.asimov_values))


def _own_variances(core: Core, x: Floats) -> Floats:
    """Give each cell's Σw², pseudo-events included, unless parameters of the bins stand for it."""
    model, found, factors = core.model, core.yields(x), core.observation.details(x).scales
    variances, values = np.zeros(len(factors)), model.named(x)
    for layout, cells in zip(model.layouts, model.cells, strict=True):
        if not isinstance(layout.region.inputs.method, BinParameters):
            weights = factors[cells] * cell_terms(layout, values)[1]
            variances[cells] = found.sumw2[cells] + found.pseudo[cells] * weights
    return variances


def _correlations(core: Core, covariance: Floats) -> tuple[Floats, Floats]:
    """Give the correlations, and what the simulation's parameters keep of them with the others held."""
    errors = np.sqrt(covariance.diagonal())
    varied, per_bin = (
        (errors > 0) & (errors < math.inf),
        np.isin(list(core.index), simulation_parameters(core)),
    )
    correlations, of_simulation = np.zeros((2, *covariance.shape))
    block = np.ix_(varied, varied)
    correlations[block] = covariance[block] / np.outer(errors[varied], errors[varied])
    own, others = varied & per_bin, varied & ~per_bin
    if own.any():
        across = correlations[np.ix_(others, own)]
        shared = across.T @ np.linalg.solve(correlations[np.ix_(others, others)], across)
        of_simulation[np.ix_(own, own)] = correlations[np.ix_(own, own)] - shared
    return correlations, of_simulation


def _changes(core: Core, x: Floats, errors: Floats) -> list[dict[int, Floats]]:
    """Give each region's changes with the parameters that move it, and no others, to spare memory."""
    cells = core.model.cells
    found: list[dict[int, Floats]] = [{} for _ in cells]
    for index in np.flatnonzero(errors > 0).tolist():
        change = _change(core, x, index, errors[index] if errors[index] < math.inf else 1.0)
        for region in np.flatnonzero(np.logical_or.reduceat(change != 0, [part.start for part in cells])):
            found[region][index] = change[cells[region]].copy()
    return found


@dataclass(frozen=True)
class _Sums:
    """Lays a region's flat cells out by row and bin, with a row more for the total and a bin for the sum."""

    rows: int
    mask: Flags

    def __call__(self, cells: Floats) -> Floats:
        size = self.mask.size
        table = cells[..., : self.rows * size].reshape(*cells.shape[:-1], self.rows, size)
        table = np.concatenate([table, table.sum(axis=-2, keepdims=True)], axis=-2)
        summed = self.mask.ravel() | (not self.mask.any())
        return np.concatenate([table, table.sum(axis=-1, keepdims=True, where=summed)], axis=-1)


def _cell_values(core: Core, x: Floats) -> Floats:
    found = core.yields(x)
    return np.where(core.observation.kept[core.model.cell_bins], found.mean, found.sumw)


def _change(core: Core, x: Floats, index: int, error: float) -> Floats:
    """Give how the cells change with one parameter's `error`, from the chord between −1σ and +1σ.

    Unlike the tangent, that follows a shape over the range that matters, and across a kink.
    """
    ends = []
    for step in (-error, error):
        for halvings in [*range(_MOST_HALVINGS), math.inf]:
            moved = x.copy()
            moved[index] = min(max(x[index] + step * 0.5**halvings, core.low[index]), core.high[index])
            try:
                ends.append((moved[index], _cell_values(core, moved)))
                break
            except InputError:  # beyond what the model allows
                continue
    (low, below), (high, above) = ends
    return (above - below) * (error / ((high - low) or math.inf))  # type: ignore[no-any-return]
