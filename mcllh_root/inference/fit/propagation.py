"""The errors of yields, from those of the parameters and of the simulation, with their correlation.

A fit makes up for a fluctuation of the simulation by moving the parameters, so the two errors do not simply
add: a control region's fitted yield is as good as its data, however poor its simulation. Under
``bin_parameters`` the covariance knows that. For the other methods it is worked out here, to first order.
The formula is in docs/results.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.core import Core

_MOST_HALVINGS = 30


@dataclass(frozen=True, eq=False)
class Spread:
    """How some yields vary. All is in units of the errors of the parameters that move them.

    Attributes
    ----------
    changes, drifts
        By parameter and yield: its change, and the covariance of its own fluctuation with log L's gradient.
    variances
        Each yield's Σw².
    correlations, flat
        Those of the parameters, and a row for each direction of them that nothing determines.
    from_data, from_method, from_bin_parameters
        What the correlations owe to the data, and to the simulation as the method or its parameters see it.
    from_simulation
        The covariance that the simulation's Σw² gives the parameters, whether the method sees it or not.
    """

    changes: Floats
    drifts: Floats
    variances: Floats
    correlations: Floats
    flat: Floats
    from_data: Floats
    from_method: Floats
    from_bin_parameters: Floats
    from_simulation: Floats

    def arranged(self, arrange: Callable[[Floats], Floats]) -> Spread:
        """Select or add up the yields, along the last axes."""
        return replace(
            self,
            changes=arrange(self.changes),
            drifts=arrange(self.drifts),
            variances=arrange(self.variances),
        )

    def summed(self, weights: Floats) -> Spread:
        """Add up a flat list of yields with each column of `weights`."""
        return replace(self.arranged(lambda x: x @ weights), variances=self.variances @ weights**2)

    def errors(self) -> tuple[Floats, Floats]:
        """Give each yield's whole error, and the simulation's part of it."""

        def form(matrix: Floats, left: Floats = self.changes) -> Floats:
            return (np.tensordot(matrix, self.changes, 1) * left).sum(axis=0)  # type: ignore[no-any-return]

        parameters = np.maximum(form(self.correlations), 0.0)
        # Where the simulation dominates, this difference cancels. It cannot be less than the data's own part.
        rest = np.maximum(parameters - form(self.from_method), np.clip(form(self.from_data), 0.0, parameters))
        simulation = self.variances + 2 * form(self.correlations, self.drifts) + form(self.from_simulation)
        whole = rest + np.maximum(simulation, 0.0)
        part = np.clip(simulation + form(self.from_bin_parameters), 0.0, whole)
        # Along a flat direction the changes of a yield that is determined cancel, as well as chords can.
        along, sizes = (np.tensordot(f(self.flat), f(self.changes), 1) for f in (np.positive, np.abs))
        return np.where((np.abs(along) > 0.2 * sizes).any(axis=0), math.inf, np.sqrt(whole)), np.sqrt(part)


def cell_values(core: Core, x: Floats) -> Floats:
    """Give each cell's mean under its method, or its sum of weights where the bin takes no part."""
    found = core.at(x).yields
    return np.where(core.observation.kept[core.model.cell_bins], found.mean, found.sumw)


def bin_information(core: Core, x: Floats, allowed: Floats) -> Floats:
    """Give the observed information on each bin's mean, whose variance `allowed` takes some of it away."""
    counts = core.observation.counts * core.observation.kept
    widths = core.model.by_bin(cell_values(core, x)) ** 2 + counts * allowed
    return np.divide(counts, widths, out=np.zeros(len(widths)), where=widths > 0)


def cell_spreads(
    core: Core, x: Floats, covariance: Floats, flat: Floats, *, fitted: bool
) -> Iterator[Spread]:
    """Give the spread of each region's flat cells. A `fitted` point has followed the simulation."""
    model, errors = core.model, np.sqrt(covariance.diagonal())
    units = np.where((errors > 0) & (errors < math.inf), errors, math.inf)
    correlations = np.nan_to_num(covariance, posinf=0.0) / np.outer(units, units)
    changes, variances = _changes(core, x, errors), _own_variances(core, x)
    totals = [
        cells.reshape(len(acting), cells.shape[1] // region.size, region.size).sum(axis=1)
        for (acting, cells), region in zip(changes, core.regions, strict=True)
    ]

    allowed = core.at(x).bin_variances
    information = bin_information(core, x, allowed) * fitted
    # How one event more in each bin would move the parameters.
    moves = np.hstack(
        [correlations[:, acting] @ total for (acting, _), total in zip(changes, totals, strict=True)]
    )
    shares = np.array(
        [1 - allowed * information, allowed * information, core.model.by_bin(variances) * information]
    )
    per_bin = np.isin(list(core.index), core.simulation_parameters) & np.isfinite(units)
    terms = core.constraints
    places = terms.parameter[per_bin[terms.parameter]]
    by_constraint = correlations[:, places] * (
        units[places] * terms.inverse_widths(x)[per_bin[terms.parameter]]
    )

    for (acting, own), total, bins, cells in zip(changes, totals, model.bins, model.cells, strict=True):
        from_data, from_method, from_simulation = (
            (moves[acting] * (share * information)) @ moves[acting].T for share in shares
        )
        yield Spread(
            own,
            -np.tile(total * information[bins], own.shape[1] // total.shape[1]) * variances[cells],
            variances[cells],
            correlations[np.ix_(acting, acting)],
            np.vstack([np.eye(len(acting))[errors[acting] == math.inf], (flat / units)[:, acting]]),
            from_data,
            from_method,
            by_constraint[acting] @ by_constraint[acting].T,
            from_simulation,
        )


def _own_variances(core: Core, x: Floats) -> Floats:
    """Give each cell's Σw², pseudo-events included, unless parameters of the bins stand for it."""
    state, sizes = core.at(x), [cells.stop - cells.start for cells in core.model.cells]
    is_own = np.repeat([not region.method.has_bin_parameters for region in core.description.regions], sizes)
    return np.where(is_own, state.yields.sumw2 + state.yields.pseudo * state.factors * state.terms[1], 0.0)


def _changes(core: Core, x: Floats, errors: Floats) -> list[tuple[list[int], Floats]]:
    """Give the parameters that move each region, and their changes of its cells. Others take no memory."""
    cells = core.model.cells
    found: list[dict[int, Floats]] = [{} for _ in cells]
    for index in np.flatnonzero(errors > 0).tolist():
        change = _change(core, x, index, errors[index] if errors[index] < math.inf else 1.0)
        for region in np.flatnonzero(np.logical_or.reduceat(change != 0, [part.start for part in cells])):
            found[region][index] = change[cells[region]].copy()
    return [
        (list(own), np.reshape(list(own.values()), (len(own), part.stop - part.start)))
        for own, part in zip(found, cells, strict=True)
    ]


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
                ends.append((moved[index], cell_values(core, moved)))
                break
            except InputError:  # beyond what the model allows
                continue
    (low, below), (high, above) = ends
    return (above - below) * (error / ((high - low) or math.inf))
