"""The covariance at a maximum, or the reason why that is not one best fit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import listing
from ...kernels.records import Curvature
from .objective import Maximum, Objective

# Eigenvalues of a matrix with a unit diagonal that are rounding noise, and that may be all that a fit leaves.
_SINGULAR = 1e-9
_SOFT = 1e-5
_LONGEST_STEP = 100.0  # in a parameter's errors with all others held
_MANY = 200  # parameters, whose eigenvectors take too long to be found without cause
_TAKES_PART = 1e-4  # in an eigenvector


class Covariance(NamedTuple):
    """What the derivatives at a maximum say.

    Attributes
    ----------
    matrix
        Over all parameters: 0 for a held one, ∞ for one that changes nothing, and NaN after a `failure`.
    steps
        How far each parameter may first be moved along its profile: its error, unless others can nearly make
        up for it. Their limits or curvature then end that long before.
    kinked
        The parameters whose best value is on a kink.
    flat
        A row for each direction in which log L does not change. Along those the `matrix` is finite and means
        nothing, so it is right for all that the data determine.
    """

    matrix: Floats
    steps: Floats
    kinked: Flags
    flat: Floats
    failure: str = ""


def covariance_at(objective: Objective, best: Maximum) -> Covariance:
    """Invert the Hessian.

    The gradient against a limit, or on the gentler side of a kink, counts as the second derivative that
    lowers log L by ½ as soon. So errors change smoothly as a value reaches its limit, and are right where
    log L is a straight line.
    """
    size, free, x = len(best.point), objective.free, best.point
    kinked, flat = np.zeros(size, dtype=bool), np.zeros((0, size))
    if best.failure or best.derivatives is None:
        matrix = np.where(np.outer(free, free), math.nan, 0.0)
        return Covariance(matrix, matrix.diagonal(), kinked, flat, best.failure)
    curvature, gradient, below, above = (
        best.derivatives,
        best.gradient.copy(),
        x <= objective.low,
        x >= objective.high,
    )
    diagonal, expected = curvature.hessian.diagonal, curvature.information.diagonal
    pinned = free & (below & (gradient < 0) | above & (gradient > 0))
    steep = np.zeros(size, dtype=bool)
    if (free & (below | above)).any():
        pinned &= np.abs(gradient) > _SINGULAR * np.sqrt(expected)  # not the end of a flat direction
        # As for sqrt(mu) at 0. On data that equal the expectation there, only the Hessian is infinite.
        steep = np.maximum(np.abs(gradient), np.abs(diagonal)) > 1e100
        steep = (
            (steep | pinned & (np.abs(diagonal) > 1e10 * expected) & (expected > 0)) & free & (below | above)
        )
        for i in np.flatnonzero(steep).tolist():
            gradient[i] = 0.5 / _half_width(objective, best, i, 1.0 if below[i] else -1.0)
        pinned, diagonal = pinned | steep, np.where(steep, 0.0, diagonal)
    kinks = 2 * np.reshape(curvature.kinks, (len(curvature.kinks), size))
    on_kinks, on_limits = (kinks * kinks).sum(axis=0), 4 * np.where(pinned, gradient, 0.0) ** 2
    kinked = free & (on_kinks > 0.1 * np.abs(diagonal))
    idle = free & ~pinned & ~kinked & (diagonal == 0)
    used, diagonal, failure = free & ~idle, diagonal + on_kinks + on_limits, ""
    with objective.threads:
        found = None if steep.any() else curvature.hessian.inverse(used, on_limits, kinks)
        if found is None or _may_be_flat(objective, curvature, found.diagonal() * diagonal, used & ~pinned):
            hessian = curvature.hessian.dense()
            hessian[steep] = hessian[:, steep] = 0.0
            hessian += kinks.T @ kinks + np.diag(on_limits)
            information = (
                curvature.information.dense()
                if curvature.information.whole
                else objective.observation.compiled.information(x)
            )
            found, hessian, flat, across = _mended(hessian, information, used, pinned, on_limits, kinks)
            kinked, diagonal = kinked | across, hessian.diagonal()
            failure = "" if found is not None else _softest(objective, hessian, used & ~pinned)
    failure = _runaway(objective, best, diagonal) or failure
    matrix = np.where(np.outer(used, used), math.nan, 0.0) if found is None or failure else found
    matrix[idle, idle] = math.nan if failure else math.inf
    steps = np.minimum(matrix.diagonal(), _LONGEST_STEP**2 / (np.abs(diagonal) + 1e-200))
    return Covariance(matrix, np.sqrt(np.where(idle, math.inf, steps)), kinked, flat, failure)


def _may_be_flat(objective: Objective, curvature: Curvature, inflation: Floats, moving: Flags) -> bool:
    """Judge by how much the other parameters widen each one's variance."""
    largest = inflation.max(initial=0)
    if len(moving) < _MANY or not 1 / _SOFT < largest < 0.1 / _SINGULAR:
        return bool(largest > 1 / _SOFT)
    loose = moving.copy()  # a constraint that is not lost in rounding leaves nothing flat
    loose[objective.observation.model.constraints.parameter] = False
    return bool(_modes(curvature.hessian.dense(), loose)[0].min(initial=1) < _SOFT)


def _mended(
    hessian: Floats, information: Floats, used: Flags, pinned: Flags, on_limits: Floats, kinks: Floats
) -> tuple[Floats | None, Floats, Floats, Flags]:
    """Invert a Hessian that is singular or not positive.

    Give the inverse if there is one, the matrix that stood in, its flat directions, and who is across kinks.
    """
    flat, across = np.zeros((0, len(used))), np.zeros(len(used), dtype=bool)
    inverse = _inverse(hessian, used)
    if inverse is None or (inverse.diagonal() * hessian.diagonal()).max(initial=0) > 1 / _SOFT:
        flat = _flat_directions(hessian, information, used & ~pinned)
        across_flat = flat * np.abs(hessian.diagonal())
        hessian, information = (x + across_flat.T @ across_flat for x in (hessian, information))
        inverse = _inverse(hessian, used)
    if inverse is None:
        # Only along its limits and kinks need log L be concave.
        alone = np.maximum(hessian.diagonal(), on_limits)[pinned]
        hessian[pinned] = hessian[:, pinned] = 0.0
        hessian[pinned, pinned] = alone
        inverse = _inverse(hessian, used)
    if inverse is None and len(kinks):
        # Across a kink the Hessian of one side means little, so the expected information stands in.
        parts = np.abs(kinks) * used / np.sqrt(information.diagonal() + 1e-300)
        across = used & ~pinned & (parts > 0.1 * parts.max(axis=1, keepdims=True)).any(axis=0)
        pairs = (across[:, np.newaxis] | across) & ~(pinned[:, np.newaxis] | pinned)
        hessian = np.where(pairs, information + kinks.T @ kinks, hessian)
        inverse = _inverse(hessian, used)
        if inverse is None:
            hessian = np.where(pinned[:, np.newaxis] | pinned, hessian, information + kinks.T @ kinks)
            inverse = _inverse(hessian, used)
    return inverse, hessian, flat, across


def combination(names: Iterable[str]) -> str:
    """Say that the data do not tell some parameters apart."""
    return f"the data determine only a combination of {listing(names)}; fix or constrain one of them"


def _inverse(hessian: Floats, used: Flags) -> Floats | None:
    """Invert the block of the `used` parameters, if it is positive definite. The rest is 0."""
    from scipy.linalg import lapack

    found = np.zeros(hessian.shape)
    if used.any():
        factor, failed = lapack.dpotrf(hessian[np.ix_(used, used)], lower=True, clean=True)
        if failed or not np.isfinite(factor).all():
            return None
        lower = lapack.dpotri(factor, lower=True)[0]
        found[np.ix_(used, used)] = lower + lower.T - np.diag(lower.diagonal())
    return found


def _half_width(objective: Objective, best: Maximum, index: int, direction: float) -> float:
    """Find how far one parameter alone must move to lower log L by ½, to a per cent."""
    low, high, axis = -30.0, 30.0, np.arange(len(best.point)) == index
    while high - low > 0.004:
        middle = 0.5 * (low + high)
        fallen = (
            objective.logl(objective.inside(best.point + direction * 10**middle * axis)) < best.logl - 0.5
        )
        low, high = (low, middle) if fallen else (middle, high)
    return float(10**high)


def _runaway(objective: Objective, best: Maximum, diagonal: Floats) -> str:
    """Tell of a parameter in which log L only levels off."""
    x, reach = best.point, np.maximum(np.abs(best.point), 1.0)
    for i in np.flatnonzero(objective.free & (np.abs(diagonal) * reach**2 < 1e-3)):
        step = reach * (np.arange(len(x)) == i)
        for direction, limit in ((-1, objective.low[i]), (1, objective.high[i])):
            back, on = (objective.logl(objective.inside(x + side * direction * step)) for side in (-1, 100))
            if math.isinf(limit) and on >= best.logl - 1e-12 and -math.inf < back < best.logl - 1e-3:
                name = objective.observation.model.names[i]
                return f"log L keeps rising as {name} goes to {'−' * (direction < 0)}∞; give it limits"
    return ""


def _modes(hessian: Floats, moving: Flags) -> tuple[Floats, Floats, Floats]:
    """Give the eigenvalues and eigenvectors of a block scaled to a unit diagonal, and its scales."""
    unit = np.maximum(np.abs(hessian.diagonal()[moving]), 1e-300) ** -0.5
    return *np.linalg.eigh(hessian[np.ix_(moving, moving)] * unit * unit[:, np.newaxis]), unit


def _flat_directions(hessian: Floats, information: Floats, moving: Flags) -> Floats:
    """Give the directions in which log L does not change, each as long as its parameters' own errors."""
    values, vectors, unit = _modes(hessian, moving)
    # In a curved valley the Hessian keeps a trace of the gradient, but no yield changes.
    soft = vectors[:, (np.abs(values) > _SINGULAR) & (np.abs(values) < _SOFT)]
    scaled = soft * unit[:, np.newaxis]
    changes, mixtures = np.linalg.eigh(scaled.T @ information[np.ix_(moving, moving)] @ scaled)
    found = np.hstack([vectors[:, np.abs(values) <= _SINGULAR], soft @ mixtures[:, changes <= _SINGULAR]])
    flat = np.zeros((found.shape[1], len(moving)))
    flat[:, moving] = found.T * unit * (np.linalg.norm(found, axis=1) > _TAKES_PART)
    return flat


def _softest(objective: Objective, hessian: Floats, moving: Flags) -> str:
    """Name the parameters of the direction in which log L is least concave."""
    names = np.array(objective.observation.model.names)[moving]
    return combination(names[np.abs(_modes(hessian, moving)[1][:, 0]) > 0.01])
