"""The errors of yields, from those of the parameters and of the simulation, with their correlation.

A fit makes up for a fluctuation of the simulation by moving the parameters, so the two errors do not simply
add: a control region's fitted yield is as good as its data, however poor its simulation. Under
``bin_parameters`` the covariance knows that. For the other methods it is worked out here, to first order.
The formula is in docs/results.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Flags, Floats, Integers
from ...model.compiled.chords import YieldChanges, chords, shown_yields
from ...model.compiled.state import State
from ...model.core import Core

# Of cells whose errors are worked out together, over the parameters that move any of them.
_CHUNK = 256


class Covariances(NamedTuple):
    """How some parameters vary, in units of their errors.

    Attributes
    ----------
    correlations, flat
        Their correlations, and a row for each direction of them that nothing determines.
    roots, shares
        Four matrices, each as ``(roots * share) @ roots.T``. They are what the correlations owe to the data,
        and to the simulation as the method sees it; the covariance that the simulation's Σw² gives, whether
        the method sees it or not; and what the correlations owe to the constraints of the bins' parameters.
    """

    correlations: Floats
    flat: Floats
    roots: Floats
    shares: Floats

    def among(self, rows: Integers) -> Covariances:
        """Select some of the parameters."""
        return Covariances(
            self.correlations[rows][:, rows], self.flat[:, rows], self.roots[rows], self.shares
        )


@dataclass(frozen=True, eq=False)
class Spread:
    """How some yields vary.

    Attributes
    ----------
    changes, drifts
        By parameter and yield: its change with the parameter's error, and the covariance of its own
        fluctuation with the parameter, in units of that error.
    variances
        Each yield's Σw².
    """

    changes: Floats
    drifts: Floats
    variances: Floats
    parameters: Covariances

    def summed(self, weights: Floats) -> Spread:
        """Add up the yields with each column of `weights`."""
        return Spread(
            self.changes @ weights, self.drifts @ weights, self.variances @ weights**2, self.parameters
        )

    def errors(self) -> Floats:
        """Give two rows: each yield's whole error, and the simulation's part of it."""
        correlations, flat, roots, shares = self.parameters
        parameters = np.maximum(_form(correlations, self.changes), 0.0)
        responses = roots.T @ self.changes
        data, method, simulation, bin_parameters = shares @ np.square(responses, out=responses)
        # Where the simulation dominates, this difference cancels. It cannot be less than the data's own part.
        rest = np.maximum(parameters - method, np.clip(data, 0.0, parameters))
        simulation += self.variances + 2 * np.einsum("ij,ij->j", self.changes, self.drifts)
        whole = rest + np.maximum(simulation, 0.0)
        part = np.clip(simulation + bin_parameters, 0.0, whole)
        if len(flat):
            # Along a flat direction the changes of a yield that is determined cancel, as well as chords can.
            whole[(np.abs(flat @ self.changes) > 0.2 * np.abs(flat) @ np.abs(self.changes)).any(axis=0)] = (
                math.inf
            )
        return np.sqrt([whole, part])


def _form(matrix: Floats, columns: Floats) -> Floats:
    """Give xᵀMx for each column, from little more than one triangle of a large M."""
    found = np.zeros(columns.shape[1])
    for start in range(0, len(matrix), 128):
        rows = slice(start, start + 128)
        found += np.einsum("ij,ij->j", matrix[rows, rows] @ columns[rows], columns[rows])
        if start:
            found += 2 * np.einsum("ij,ij->j", matrix[rows, :start] @ columns[:start], columns[rows])
    return found


def cell_values(core: Core, x: Floats) -> Floats:
    """Give each cell's mean under its method, or its sum of weights where the bin takes no part."""
    return shown_yields(core.at(x))


def bin_information(core: Core, x: Floats, allowed: Floats) -> Floats:
    """Give the observed information on each bin's mean, whose variance `allowed` takes some of it away."""
    counts = core.observation.counts * core.observation.kept
    widths = core.model.by_bin(cell_values(core, x)) ** 2 + counts * allowed
    return np.divide(counts, widths, out=np.zeros(len(widths)), where=widths > 0)


def region_errors(
    core: Core, state: State, covariance: Floats, flat: Floats, *, fitted: bool
) -> Iterator[tuple[Floats, Spread]]:
    """Give each region's errors, and the spread of its total. A `fitted` point has followed the simulation.

    The errors are the two of `Spread.errors`, each as a table like that of `with_sums`.
    """
    model, x, errors = core.model, state.x, np.sqrt(covariance.diagonal())
    is_open = errors == math.inf
    units = np.where((errors > 0) & ~is_open, errors, math.inf)
    correlations = np.nan_to_num(covariance, posinf=0.0) / np.outer(units, units)
    changes = chords(core.observation, x, np.where(is_open, 1.0, errors), core.low, core.high)
    variances, allowed = _own_variances(core, state), state.bin_variances
    information = bin_information(core, x, allowed) * fitted
    regions = [
        _Changed(each, bins.stop - bins.start)
        for each, bins in zip(_by_region(changes, model.cells), model.bins, strict=True)
    ]
    del changes
    # How one event more in each bin would move the parameters.
    moves = np.zeros((len(x), len(information)))
    for region, bins in zip(regions if fitted else (), model.bins, strict=False):
        moves[:, bins] = correlations[region.acting].T @ region.total
    shares = information * np.array(
        [1 - allowed * information, allowed * information, model.by_bin(variances) * information]
    )
    per_bin = np.isin(list(core.index), core.simulation_parameters) & np.isfinite(units)
    terms = core.constraints
    places = terms.parameter[per_bin[terms.parameter]]
    widths = units[places] * terms.inverse_widths(x)[per_bin[terms.parameter]]

    def covariances(acting: Integers) -> Covariances:
        rows, seen = correlations[acting], information > 0
        roots, weights = _fewest_roots(moves[acting][:, seen], shares[:, seen])
        all_shares = np.zeros((4, roots.shape[1] + len(places)))
        all_shares[:3, : roots.shape[1]], all_shares[3, roots.shape[1] :] = weights, widths**2
        open_rows = 1.0 * (acting == acting[is_open[acting], np.newaxis])
        flat_rows = np.vstack([open_rows, (flat / units)[:, acting]])
        return Covariances(rows[:, acting], flat_rows, np.hstack([roots, rows[:, places]]), all_shares)

    known: dict[bytes, Covariances] = {}
    for region, own, bins, cells in zip(regions, core.regions, model.bins, model.cells, strict=True):
        if (key := region.acting.tobytes()) not in known:
            known[key] = covariances(region.acting)
        drifts = moves[region.acting, bins] * -information[bins]
        squares = variances[cells].reshape(-1, own.size)[: len(own.datasets)]
        yield region.errors(drifts, squares, own.description.mask, known[key])


def _fewest_roots(roots: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Give the same matrices by their eigenvectors, if those are fewer than the columns of `roots`."""
    if roots.shape[1] <= len(shares) * len(roots):
        return roots, shares
    values, vectors = zip(*(np.linalg.eigh((roots * share) @ roots.T) for share in shares), strict=True)
    return np.hstack(vectors), np.repeat(np.eye(len(shares)), len(roots), axis=1) * np.concatenate(values)


def with_sums(table: Floats, mask: Flags) -> Floats:
    """Give a table by row and flat bin a row more for the total, and a bin more for the sum."""
    table = np.vstack([table, table.sum(axis=0)])
    return np.column_stack([table, table.sum(axis=1, where=mask.ravel() | (not mask.any()))])


def _own_variances(core: Core, state: State) -> Floats:
    """Give each cell's Σw², pseudo-events included, unless parameters of the bins stand for it."""
    sizes = [cells.stop - cells.start for cells in core.model.cells]
    is_own = np.repeat([not region.method.has_bin_parameters for region in core.description.regions], sizes)
    return np.where(is_own, state.yields.sumw2 + state.yields.pseudo * state.factors * state.terms[1], 0.0)


def _grouped(changes: YieldChanges, groups: Integers, count: int) -> Iterator[YieldChanges]:
    """Split the entries by their groups, which are numbered from 0."""
    if count == 1:
        yield changes
        return
    order = np.argsort(groups.astype(np.min_scalar_type(count)), kind="stable")
    for part in np.split(order, np.cumsum(np.bincount(groups, minlength=count))[:-1]):
        yield YieldChanges(changes.parameters[part], changes.cells[part], changes.values[part])


def _by_region(changes: YieldChanges, regions: list[slice]) -> Iterator[YieldChanges]:
    numbers = np.repeat(np.arange(len(regions)), [cells.stop - cells.start for cells in regions])
    for part, cells in zip(_grouped(changes, numbers[changes.cells], len(regions)), regions, strict=True):
        yield part._replace(cells=part.cells - cells.start)


def _numbered(places: Integers) -> tuple[Integers, Integers]:
    """Give the different places, and each entry's number among those."""
    is_used = np.bincount(places) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[places]


class _Changed:
    """The changes of one region's cells, over the parameters that are `acting` there."""

    def __init__(self, changes: YieldChanges, bins: int) -> None:
        self.acting, rows = _numbered(changes.parameters)
        self.changes, self.bins = changes._replace(parameters=rows), bins
        self.total = self._sums(changes.cells % bins, bins, changes.values)

    def _sums(self, columns: Integers, width: int, values: Floats) -> Floats:
        sums = np.bincount(self.changes.parameters * width + columns, values, len(self.acting) * width)
        return sums.reshape(len(self.acting), width).astype(np.float64, copy=False)

    def errors(
        self, drifts: Floats, variances: Floats, mask: Flags, parameters: Covariances
    ) -> tuple[Floats, Spread]:
        """Give what `region_errors` does. A cell's drift is its variance times the `drifts` of its bin."""
        rows, summed = len(variances), (mask.ravel() | (not mask.any())).astype(np.float64)
        table = np.empty((2, rows + 1, self.bins + 1))
        total = Spread(self.total, drifts * variances.sum(axis=0), variances.sum(axis=0), parameters)
        table[:, -1, :-1], table[:, -1, -1:] = total.errors(), total.summed(summed[:, np.newaxis]).errors()
        samples, bins = np.divmod(self.changes.cells, self.bins)
        sums = self._sums(samples, rows, self.changes.values * summed[bins])
        del samples, bins
        table[:, :-1, -1] = Spread(
            sums, drifts @ (variances * summed).T, variances @ summed, parameters
        ).errors()

        by_cell = np.tile(np.sqrt(variances.ravel()), (2, 1))  # where no parameter moves it
        moved, columns = _numbered(self.changes.cells)
        chunks = _grouped(self.changes._replace(cells=columns), columns // _CHUNK, -(-len(moved) // _CHUNK))
        for start, chunk in zip(range(0, len(moved), _CHUNK), chunks, strict=False):
            cells, (acting, places), among = (
                moved[start : start + _CHUNK],
                _numbered(chunk.parameters),
                parameters,
            )
            if 2 * len(acting) < len(self.acting):
                among = parameters.among(acting)
            else:
                acting, places = np.arange(len(self.acting)), chunk.parameters
            changes, own = np.zeros((len(acting), len(cells))), variances.flat[cells]
            changes[places, chunk.cells - start] = chunk.values
            by_cell[:, cells] = Spread(
                changes, drifts[:, cells % self.bins][acting] * own, own, among
            ).errors()
        table[:, :-1, :-1] = by_cell.reshape(2, rows, self.bins)
        return table, total
