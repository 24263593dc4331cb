"""What the auxiliary data say of the parameters: before a fit, and at its values."""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats
from ...model.core import Core
from ...model.description.constraints import PoissonConstraint, SplitConstraint


def simulation_parameters(core: Core) -> list[str]:
    """Name the per-bin parameters that stand for the simulation's error."""
    entries = (names for region in core.regions for entry, names in region.per_bin if entry.simulation)
    return list(dict.fromkeys(name for names in entries for name in names if name is not None))


def prefit_covariance(core: Core) -> Floats:
    """Give the covariance of the constraints alone. A parameter that is fixed or has none counts as known."""
    sigmas = np.array([p.constraint.sigma if p.constraint else 0.0 for p in core.parameters.values()])
    matrix = np.eye(len(sigmas))
    for places, precision in _correlated(core):
        matrix[np.ix_(places, places)] = np.linalg.inv(precision)
    matrix *= np.outer(sigmas * core.free, sigmas * core.free)
    return matrix


def error_contributions(core: Core, x: Floats, covariances: Floats) -> Floats:
    """Give each constraint's part of one parameter's error, from that one's `covariances` with all.

    It is how far that parameter moves if the auxiliary datum moves by its own error (as in
    arXiv:2307.04007). Correlated constraints are told apart by the symmetric root of their matrix.
    """
    parts = covariances * inverse_widths(core, x)
    for places, precision in _correlated(core):
        values, vectors = np.linalg.eigh(precision)
        parts[places] = (vectors * np.sqrt(values)) @ vectors.T @ parts[places]
    return parts


def constraint_statistic(core: Core, x: Floats) -> float:
    """Give −2Δlog L of the free parameters' constraints, from the values that suit them best."""
    alone = core.free.copy()
    statistic = 0.0
    for group in core.correlated:
        places = [core.index[name] for name in group.parameters]
        means = [each.mean for name in group.parameters if (each := core.parameters[name].constraint)]
        pulls, fixed = (x[places] - means) * inverse_widths(core, x)[places], ~core.free[places]
        statistic += float(pulls @ np.linalg.solve(group.array, pulls))
        statistic -= float(pulls[fixed] @ np.linalg.solve(group.array[np.ix_(fixed, fixed)], pulls[fixed]))
        alone[places] = False
    for parameter, value, counted in zip(core.parameters.values(), x.tolist(), alone, strict=True):
        if counted and (constraint := parameter.constraint):
            statistic += 2 * (constraint.logl(constraint.mean) - constraint.logl(value))
    return statistic


def inverse_widths(core: Core, x: Floats) -> Floats:
    """Give the root of each constraint's second derivative at `x`, or 0 where there is none."""
    roots = np.zeros(len(x))
    for i, parameter in enumerate(core.parameters.values()):
        constraint = parameter.constraint
        if isinstance(constraint, PoissonConstraint):
            roots[i] = np.sqrt(constraint.count) / x[i] if x[i] > 0 else constraint.scale
        elif isinstance(constraint, SplitConstraint):
            roots[i] = 1 / (constraint.below if x[i] < constraint.mean else constraint.above)
        elif constraint:
            roots[i] = 1 / constraint.sigma
    return roots


def _correlated(core: Core) -> list[tuple[list[int], Floats]]:
    """Give each joint constraint's free parameters, and their block of its inverse correlation matrix."""
    found = []
    for group in core.correlated:
        places = np.array([core.index[name] for name in group.parameters])
        free = core.free[places]
        found.append((places[free].tolist(), np.linalg.inv(group.array)[np.ix_(free, free)]))
    return found
