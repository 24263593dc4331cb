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
from ...model.compiled.blas import one_thread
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
    cells = _noisy_cells(core)
    change = _error_change(best, state, column / math.sqrt(column[index]))
    squares = change**2 * cells.apart * _inverse_variances(state, cells.counted)[core.model.cell_bins]
    parts: dict[str, float] = {}
    for samples in core.model.by_sample(squares).values():
        for name, each in samples.items():
            parts[name] = parts.get(name, 0.0) + float(each.sum())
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


class _NoisyCells(NamedTuple):
    """The flat cells whose noise is profiled, and those of them in which it follows their own sample."""

    counted: Flags
    apart: Flags


def _noisy_cells(core: Core) -> _NoisyCells:
    flags = np.zeros((2, core.model.cells[-1].stop), dtype=bool)
    for region, cells in zip(core.regions, core.model.cells, strict=True):
        method, rows = region.description.method, {x: i for i, x in enumerate(region.description.datasets)}
        counted, apart = (each[cells].reshape(-1, region.size) for each in flags)
        counted[:] = apart[:] = method.fluctuates and not method.probabilistic
        for entry, names in region.per_bin:
            if entry.simulation:
                free = np.array([name is not None and core.free[core.index[name]] for name in names])
                own = [rows[sample] for sample in entry.samples]
                counted[own] |= free
                apart[own] |= free & (entry.kind == "additive" or len(own) == 1)
    return _NoisyCells(*flags)


def _columns(best: BestFit, among: Sequence[int] | None) -> Floats:
    """Give columns of the covariance, with 0 for a parameter that changes nothing."""
    columns = best.covariance if among is None else best.covariance[:, list(among)]
    return np.where(np.isinf(columns), 0.0, columns)


def _inverse_variances(state: State, counted: Flags) -> Floats:
    """Give 1 over the variance of each bin's data and simulation together, or 0 if it takes no part."""
    total = np.maximum(state.model.by_bin(state.yields.sumw), 0.0)
    total += state.model.by_bin(state.yields.sumw2 * counted)
    return np.divide(1.0, total, out=np.zeros(len(total)), where=state.kept & (total > 1e-100))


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
        norms, gradients = np.zeros(len(region.norms)), np.zeros((len(region.norms), len(state.x)))
        for row, norm in enumerate(region.norms):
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
    flags, model = _noisy_cells(core), core.model
    if best.failure or not flags.apart.any() or not model.nominal_cells[1].any():
        return
    state, differenced = core.at(best.maximum.point), _differenced(core, best)
    inverse, steps = _inverse_variances(state, flags.counted), best.steps
    changes = [
        _error_change(best, state, steps[i] * (np.arange(len(steps)) == i)) / steps[i] for i in differenced
    ]
    for (norms, gradients), bins, cells in zip(
        _sample_gradients(core, state), model.bins, model.cells, strict=True
    ):
        size = bins.stop - bins.start
        own = slice(cells.start, cells.start + len(norms) * size)
        weights = flags.apart[own].reshape(-1, size) * inverse[bins]
        # Each cell's a² at a norm of 1.
        units = state.yields.sumw2[own].reshape(-1, size) / np.maximum(norms**2, 1e-100)[:, np.newaxis]
        if (absent := norms**2 < 1e-100).any():
            units[absent] = model.nominal_cells[1, own].reshape(-1, size)[absent]
        units *= weights
        # The sums over bins are made for each sample's factor, and only then taken to the parameters.
        squares, shared = np.diag(units.sum(axis=1)), norms[:, np.newaxis] * units
        if differenced:
            by_cell = np.array([change[own].reshape(-1, size) for change in changes]) * np.sqrt(weights)
            mixed, flat = by_cell * np.sqrt(units), by_cell.reshape(len(changes), -1)
            squares = np.block([[squares, mixed.sum(axis=2).T], [mixed.sum(axis=2), flat @ flat.T]])
            shared = np.vstack([shared, norms @ mixed])
            gradients = np.pad(gradients, [(0, len(changes)), (0, 0)])
            gradients[:, differenced] = np.eye(len(gradients))[:, len(norms) :]
        acting = np.flatnonzero(gradients.any(axis=0) & best.objective.free)
        yield acting, gradients[:, acting].T @ (squares - shared @ shared.T) @ gradients[:, acting]
