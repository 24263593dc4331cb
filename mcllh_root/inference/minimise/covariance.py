"""The covariance at a maximum, or the reason why that is not one best fit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import listing
from ...model.compiled.blas import one_thread
from .objective import Maximum, Objective

# Eigenvalues of a matrix with a unit diagonal that are rounding noise, and that may be all that a fit leaves.
_SINGULAR = 1e-9
_SOFT = 1e-5
_LONGEST_STEP = 100.0  # in a parameter's errors with all others held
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
    matrix, kinked, flat = np.zeros((size, size)), np.zeros(size, dtype=bool), np.zeros((0, size))
    if best.failure or best.derivatives is None:
        matrix[np.ix_(free, free)] = math.nan
        return Covariance(matrix, matrix.diagonal(), kinked, flat, best.failure)
    hessian, gradient = -best.derivatives.hessian, best.gradient.copy()
    pinned = free & ((x <= objective.low) & (gradient < 0) | (x >= objective.high) & (gradient > 0))
    information = best.derivatives.information
    pinned &= np.abs(gradient) > _SINGULAR * np.sqrt(
        information.diagonal()
    )  # not the end of a flat direction
    # As for sqrt(mu) at 0. On data that equal the expectation there, only the Hessian is infinite.
    steep = np.maximum(np.abs(gradient), np.abs(hessian.diagonal())) > 1e100
    steep |= (
        pinned & (np.abs(hessian.diagonal()) > 1e10 * information.diagonal()) & (information.diagonal() > 0)
    )
    for i in np.flatnonzero(free & steep & ((x <= objective.low) | (x >= objective.high))).tolist():
        hessian[i] = hessian[:, i] = 0.0
        pinned[i], inward = True, 1.0 if x[i] <= objective.low[i] else -1.0
        gradient[i] = 0.5 / _half_width(objective, best, i, inward)
    kinks = np.reshape(best.derivatives.kinks, (len(best.derivatives.kinks), size))
    with one_thread:
        on_kinks = 4 * kinks.T @ kinks
        kinked = free & (on_kinks.diagonal() > 0.1 * np.abs(hessian.diagonal()))
        idle = free & ~pinned & ~kinked & (hessian.diagonal() == 0)
        used = free & ~idle
        hessian += on_kinks + np.diag(4 * np.where(pinned, gradient, 0.0) ** 2)
        inverse = _inverse(hessian, used)
        if inverse is None or (inverse.diagonal() * hessian.diagonal()[used]).max(initial=0) > 1 / _SOFT:
            flat = _flat_directions(hessian, information, used & ~pinned)
            across_flat = flat * np.abs(hessian.diagonal())
            hessian, information = (x + across_flat.T @ across_flat for x in (hessian, information))
            inverse = _inverse(hessian, used)
        if inverse is None:
            # Only along its limits and kinks need log L be concave.
            alone = np.maximum(hessian.diagonal(), 4 * np.where(pinned, gradient, 0.0) ** 2)[pinned]
            hessian[pinned] = hessian[:, pinned] = 0.0
            hessian[pinned, pinned] = alone
            inverse = _inverse(hessian, used)
        if inverse is None and len(kinks):
            # Across a kink the Hessian of one side means little, so the expected information stands in.
            parts = np.abs(kinks) * used / np.sqrt(information.diagonal() + 1e-300)
            across = used & ~pinned & (parts > 0.1 * parts.max(axis=1, keepdims=True)).any(axis=0)
            pairs = (across[:, np.newaxis] | across) & ~(pinned[:, np.newaxis] | pinned)
            hessian, kinked = np.where(pairs, information + on_kinks, hessian), kinked | across
            inverse = _inverse(hessian, used)
            if inverse is None:
                hessian = np.where(pinned[:, np.newaxis] | pinned, hessian, information + on_kinks)
                inverse = _inverse(hessian, used)
        failure = _runaway(objective, best, hessian.diagonal())
        if inverse is None:
            failure = failure or _softest(objective, hessian, used & ~pinned)
    matrix[np.ix_(used, used)] = inverse if not failure else math.nan
    matrix[idle, idle] = math.nan if failure else math.inf
    steps = np.minimum(matrix.diagonal(), _LONGEST_STEP**2 / (np.abs(hessian.diagonal()) + 1e-200))
    return Covariance(matrix, np.sqrt(np.where(idle, math.inf, steps)), kinked, flat, failure)


def combination(names: Iterable[str]) -> str:
    """Say that the data do not tell some parameters apart."""
    return f"the data determine only a combination of {listing(names)}; fix or constrain one of them"


def _inverse(hessian: Floats, used: Flags) -> Floats | None:
    """Invert the block of the `used` parameters, if it is positive definite."""
    from scipy.linalg import lapack

    block = hessian if used.all() else hessian[np.ix_(used, used)]
    if not len(block):
        return block
    factor, failed = lapack.dpotrf(block, lower=True, clean=True)
    if failed or not np.isfinite(factor).all():
        return None
    lower = lapack.dpotri(factor, lower=True)[0]
    return np.asarray(lower + lower.T - np.diag(lower.diagonal()))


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
