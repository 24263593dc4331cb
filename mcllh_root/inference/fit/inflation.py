"""How much too narrow a profile is, where the simulation's noise is much of what tells samples apart.

The gradient of log L then varies more than the Hessian says, by

    N = Σ_bins [Σ_s g_s g_sᵀ − m mᵀ],    m = Σ_s a_s g_s.

Here a_s is the error of a cell's yield, and g_s its gradient in the parameters, both over the error of the
bin's data and simulation together. With the covariance C, the estimates have the covariance C + C N C.

Norms and rates scale the errors of whole samples, and their gradients are known. Reweightings, and shapes
without a constraint, scale each cell's in its own way, and are differenced. Constrained shapes and factors
per bin change an error too little to count, so they enter a_s and not its gradient.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays import Flags, Floats, Integers
from ...errors import InputError
from ...kernels.threads import one_thread
from ...model.compiled.state import State
from ...model.core import Core
from ...model.description.norms import Norm
from ..minimise.profile import BestFit

LARGEST_INFLATION = 1.2
_STEP = 1e-3  # in errors
_NAMED_SHARE = 0.9  # of the noise


def excess_covariance(core: Core, best: BestFit, among: Sequence[int] | None = None) -> Floats:
    """Give C N C over all parameters, or `among` some. It is 0 where the formula does not apply."""
    columns = _columns(best, among)
    excess = np.zeros((columns.shape[1],) * 2)
    with one_thread:
        for acting, noise in _noise(core, best):
            excess += columns[acting].T @ noise @ columns[acting]
    return excess


def inflations(core: Core, best: BestFit, among: Sequence[int]) -> Floats:
    """Give 1 + (C N C)ᵢᵢ / Cᵢᵢ for some parameters. It is 1 for one that is held or changes nothing."""
    variances = best.covariance.diagonal()[list(among)]
    excess = np.maximum(excess_covariance(core, best, among).diagonal(), 0.0)
    return 1 + excess / np.where(variances == 0, 1.0, variances)


def inflated(core: Core, best: BestFit, names: Sequence[str]) -> dict[str, float]:
    """Give those inflations that pass `LARGEST_INFLATION`, the worst first. Every fit can afford this."""
    among = [core.index[name] for name in names if core.free[core.index[name]]]
    if best.failure or not among or core.free.sum() < 2:
        return {}
    pairs = sorted(zip(inflations(core, best, among).tolist(), among, strict=True), reverse=True)
    return {
        core.model.names[i]: value
        for value, i in pairs
        if value > LARGEST_INFLATION and not best.undetermined[i]
    }


def noisy_samples(core: Core, best: BestFit, index: int) -> list[str]:
    """Name the samples whose noise makes most of one parameter's inflation, the largest part first."""
    column, state = _columns(best, [index])[:, 0], core.at(best.maximum.point)
    if not column[index] > 0:
        return []
    change = _error_change(best, state, column / math.sqrt(column[index]))
    parts: dict[str, float] = {}
    for region, cells in zip(core.regions, _region_cells(core, state), strict=True):
        squares = (change[cells.place].reshape(cells.apart.shape) ** 2 * cells.apart) @ cells.inverse
        for name, square in zip(region.description.datasets, squares.tolist(), strict=True):
            parts[name] = parts.get(name, 0.0) + square
    names = sorted(parts, key=parts.__getitem__, reverse=True)
    running = np.cumsum([0.0, *(parts[name] for name in names)])
    return names[: int(np.searchsorted(running, _NAMED_SHARE * running[-1]))]


def inflation_caveat(core: Core) -> str:
    """Say what the inflation leaves out in this model, if anything."""
    instead = "; barlow_beeston_weighted has an inflation that holds"
    for region in core.regions:
        method, where = region.description.method, region.description.place
        if not any(dataset.sumw2.any() for dataset in region.datasets):
            continue
        if method.has_bin_parameters:
            if any(x.simulation and x.kind != "additive" and len(x.samples) > 1 for x, _ in region.per_bin):
                return (
                    f"samples{where} share one factor in each bin, so noise that tells them apart biases "
                    f"their norms, which no widening mends{instead}"
                )
        elif not method.fluctuates:
            return f"{method.name} takes the simulation{where} as exact, so its noise is in no error{instead}"
        elif method.probabilistic:
            return (
                f"{method.name} integrates over the simulation's noise{where}, which biases the norms of "
                f"samples that look alike, and no widening mends that{instead}"
            )
    if any(
        core.free[core.index[x]] for r in core.regions for w in r.reweights.values() for x in w.parameters
    ):
        return "it counts how a reweighting scales each cell's noise, but not how it differs within a cell"
    return ""


class _RegionCells(NamedTuple):
    """A region's cells, by sample and bin.

    Attributes
    ----------
    place
        Where they are among the flat cells.
    variances, apart
        Their Σw², and whether the model lets that noise follow the cell's own sample.
    inverse
        1 over the variance of each bin's data and simulation together, or 0 if it takes no part.
    """

    place: slice
    variances: Floats
    apart: Flags
    inverse: Floats


def _region_cells(core: Core, state: State) -> Iterator[_RegionCells]:
    for region, bins, cells in zip(core.regions, core.model.bins, core.model.cells, strict=True):
        method, datasets = region.description.method, region.description.datasets
        place, shape = slice(cells.start, cells.start + len(datasets) * region.size), (-1, region.size)
        if region.reweights:
            means, variances = (
                x[place].reshape(shape).copy() for x in (state.yields.sumw, state.yields.sumw2)
            )
        else:  # all of `yields` would take longer than a fit of hundreds of samples
            means = np.concatenate([x.sumw for x in datasets.values()], axis=None).reshape(shape)
            variances = np.concatenate([x.sumw2 for x in datasets.values()], axis=None).reshape(shape)
            filled, factors = means > 0, state.factors[place].reshape(shape)
            for scaled, by in ((means, (filled, factors)), (variances, (filled, factors, factors))):
                for each in by:
                    np.multiply(scaled, each, out=scaled)
        profiled, apart = np.full((2, *means.shape), method.fluctuates and not method.probabilistic)
        for entry, names in region.per_bin:
            if entry.simulation:
                free = np.array([name is not None and core.free[core.index[name]] for name in names])
                rows = [row for row, name in enumerate(datasets) if name in entry.samples]
                profiled[rows] |= free
                apart[rows] |= free & (entry.kind == "additive" or len(rows) == 1)
        total = np.maximum(means.sum(axis=0), 0.0) + variances.sum(axis=0, where=profiled)
        inverse = np.divide(1.0, total, out=np.zeros(len(total)), where=state.kept[bins] & (total > 1e-100))
        yield _RegionCells(place, variances, apart, inverse)


def _has_profiled_noise(core: Core) -> bool:
    return any(
        (x.method.has_bin_parameters or not x.method.probabilistic)
        and any(dataset.sumw2.any() for dataset in x.datasets.values())
        for x in core.description.regions
    )


def _columns(best: BestFit, among: Sequence[int] | None) -> Floats:
    """Give columns of the covariance, with 0 for a parameter that changes nothing."""
    columns = best.covariance if among is None else best.covariance[:, list(among)]
    return np.where(np.isinf(columns), 0.0, columns)


def _error_change(best: BestFit, state: State, move: Floats) -> Floats:
    """Give how each cell's error, with the sign of its factor, changes along a `move` of about one error."""
    objective, x = best.objective, state.x
    for step in (_STEP, -_STEP):
        moved = x + step * move
        if step < 0 or np.array_equal(objective.inside(moved), moved):
            try:
                other = objective.observation.at(objective.inside(moved))
                after, before = (np.copysign(np.sqrt(s.yields.sumw2), s.factors) for s in (other, state))
            except InputError:  # beyond what the model allows
                continue
            return (after - before) / step  # type: ignore[no-any-return]
    return np.zeros(len(state.factors))


def _differenced(core: Core, best: BestFit) -> list[int]:
    """Give the free parameters that scale the cells of a sample unequally, and may move far."""
    names: set[str] = set()
    for region in core.regions:
        names.update(*(shapes.parameters for shapes in region.description.modifiers.shapes.values()))
    names = {name for name in names if core.parameters[name].constraint is None}
    names.update(*(each.parameters for region in core.regions for each in region.reweights.values()))
    return sorted(i for i in map(core.index.__getitem__, names) if 0 < best.covariance[i, i] < math.inf)


def _sample_gradients(core: Core, state: State) -> Iterator[tuple[Floats, Floats]]:
    """Give for each region its samples' norms, and the gradients of norm times rates, over the rates."""
    known: dict[Norm, tuple[float, list[int], list[float]]] = {}
    for region in core.regions:
        rates = region.description.modifiers.rates
        norms = np.zeros(len(region.description.datasets))
        gradients = np.zeros((len(norms), len(state.x)))
        for row, norm in enumerate(region.norms[: len(norms)]):
            if norm not in known:
                known[norm] = (
                    float(norm.expression.evaluate(state.values)),
                    [core.index[name] for name in norm.first],
                    [float(each.evaluate(state.values)) for each in norm.first.values()],
                )
            norms[row], places, derivatives = known[norm]
            if places:  # as for sqrt(mu) at 0, where the fit's error is not from the Hessian either
                gradients[row, places] = [x if abs(x) < 1e100 else 0.0 for x in derivatives]
        if rates.parameters:
            columns = np.fromiter(map(core.index.__getitem__, rates.parameters), np.int64)
            # How exactly the two sides are joined changes the result by far less than its own noise.
            by_log = rates.table["odd"] + rates.table["even"] * np.clip(2 * state.x[columns], -1.0, 1.0)
            np.add.at(gradients, (rates.samples, columns), norms[rates.samples] * by_log)
        yield norms, gradients


def _noise(core: Core, best: BestFit) -> Iterator[tuple[Integers, Floats]]:
    """Give each region's part of N, over the parameters that have any there."""
    if best.failure or not _has_profiled_noise(core):
        return
    state, differenced, steps = core.at(best.maximum.point), _differenced(core, best), best.steps
    changes = [
        _error_change(best, state, steps[i] * (np.arange(len(steps)) == i)) / steps[i] for i in differenced
    ]
    for region, (norms, gradients), (place, units, apart, inverse) in zip(
        core.description.regions, _sample_gradients(core, state), _region_cells(core, state), strict=True
    ):
        # Each cell's a² at a norm of 1. In place, because fresh memory is most of the cost of a large model.
        units /= np.maximum(norms**2, 1e-100)[:, np.newaxis]
        for norm, row, dataset in zip(norms.tolist(), units, region.datasets.values(), strict=True):
            if norm**2 < 1e-100:
                row[:] = (dataset.sumw2 * (dataset.sumw > 0)).ravel()
        units *= apart
        units *= inverse
        # The sums over bins are made for each sample's factor, and only then taken to the parameters.
        noise = np.diag(units.sum(axis=1)) - np.outer(norms, norms) * (units @ units.T)
        if differenced:
            by_cell = np.array([x[place].reshape(units.shape) for x in changes]) * np.sqrt(apart * inverse)
            products, flat = by_cell * np.sqrt(units), by_cell.reshape(len(changes), -1)
            shared = norms @ products
            mixed = products.sum(axis=2) - (shared @ units.T) * norms
            noise = np.block([[noise, mixed.T], [mixed, flat @ flat.T - shared @ shared.T]])
            gradients = np.pad(gradients, [(0, len(changes)), (0, 0)])
            gradients[:, differenced] = np.eye(len(gradients))[:, len(norms) :]
        acting = np.flatnonzero(gradients.any(axis=0) & best.objective.free)
        yield acting, gradients[:, acting].T @ noise @ gradients[:, acting]
