"""The cost −2 log L as a fit sees it, and its second derivatives from the analytic gradient.

Minuit's own errors come from its transformed coordinates, and shrink to nothing beside a limit. These are
taken in the parameters themselves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import InputError
from ..model._arrays import Floats
from ..model.priors import Flags

if TYPE_CHECKING:
    from ..model.likelihood import Likelihood

# The step of the differences, in units of the distance over which the cost changes by 1.
_STEP = 1e-4
_STEP_LATITUDE = 30.0
_MOST_STEP_CHANGES = 8
# Eigenvalues of the matrix with a unit diagonal that are rounding noise.
SINGULAR = 1e-9


class Objective:
    """−2 log L over the `free` parameters, with the others held as in `point`.

    A point that the model refuses, such as one with a negative norm, costs ∞, and `refusal` says why.
    """

    def __init__(self, llh: Likelihood, point: Floats, free: Flags) -> None:
        self._llh, self._point, self._free = llh, point.copy(), np.flatnonzero(free)
        self.low, self.high = np.array(llh.bounds, dtype=float).reshape(-1, 2)[self._free].T
        self.refusal = ""

    def whole(self, x: Floats) -> Floats:
        """Give the values of all parameters."""
        if len(x) == len(self._point):
            return x
        point = self._point.copy()
        point[self._free] = x
        return point

    def inside(self, x: Floats) -> Floats:
        """Stop the values at their limits."""
        return np.minimum(np.maximum(x, self.low), self.high)

    def cost(self, x: Floats) -> float:
        """Give −2 log L."""
        try:
            return -2.0 * self._llh.logl_at(self.whole(x))
        except InputError as error:
            self.refusal = str(error)
            return math.inf

    def gradient(self, x: Floats) -> Floats | None:
        """Give the gradient of the cost, or None where there is none."""
        try:
            logl, slopes = self._llh.logl_and_gradient_at(self.whole(x))
        except InputError as error:
            self.refusal = str(error)
            return None
        slopes = slopes[self._free]
        return -2.0 * slopes if math.isfinite(logl + sum(slopes.tolist())) else None


class Newton(NamedTuple):
    """A step, the fall in cost that it promises, and the least scaled eigenvalue with its direction."""

    step: Floats
    fall: float
    least: float
    softest: Floats


@dataclass(frozen=True)
class Curvature:
    """The cost around a point.

    Attributes
    ----------
    scale
        For each parameter alone, about how far it must move to change the cost by 1.
    pinned
        The parameters on a limit that the gradient pushes against, or on a kink.
    flat
        Those on which the cost does not depend here.
    kinked
        Those at the bottom of a V, where the gradient jumps. Their slope is that of the gentler side.
    """

    gradient: Floats
    hessian: Floats
    scale: Floats
    pinned: Flags
    flat: Flags
    kinked: Flags

    @classmethod
    def at(cls, objective: Objective, x: Floats, gradient: Floats, scale: Floats) -> Curvature:
        """Difference the gradient, with steps that start from a guess of `scale`."""
        size = len(x)
        hessian, found, kinked = np.zeros((size, size)), scale.tolist(), np.zeros(size, dtype=bool)
        pinned = (x <= objective.low) & (gradient > 0) | (x >= objective.high) & (gradient < 0)
        slopes = gradient.copy()
        for i in range(size):
            for _ in range(_MOST_STEP_CHANGES):
                guess = found[i]
                hessian[i], jump = _difference(objective, x, gradient, i, _STEP * guess)
                steepness = math.hypot(math.sqrt(0.5 * abs(hessian[i, i])), gradient[i])
                if steepness == 0:
                    break
                found[i] = 1 / steepness
                if 1 / _STEP_LATITUDE < guess * steepness < _STEP_LATITUDE:
                    break
            if jump and jump[0] < 0 < jump[1]:
                kinked[i], slopes[i] = True, min(jump, key=abs)
        flat = (hessian.diagonal() == 0) & (slopes == 0)
        return cls(slopes, 0.5 * (hessian + hessian.T), np.array(found), pinned | kinked, flat, kinked)

    @cached_property
    def newton(self) -> Newton:
        """The step to the minimum of the parabola, in the parameters that are free to move."""
        moving = ~(self.pinned | self.flat)
        step, softest = np.zeros((2, len(moving)))
        if not moving.any():
            return Newton(step, 0.0, 1.0, softest)
        unit = self.scale[moving] / math.sqrt(2)
        values, vectors = np.linalg.eigh(self.hessian[moving][:, moving] * unit * unit[:, np.newaxis])
        along = (self.gradient[moving] * unit) @ vectors
        # Taking the eigenvalues as positive makes the step go downhill where the cost is concave too.
        lengths = along / np.maximum(np.abs(values), SINGULAR)
        step[moving], softest[moving] = -unit * (vectors @ lengths), unit * vectors[:, 0]
        return Newton(step, 0.5 * float(along @ lengths), float(values[0]), softest)

    def covariance(self) -> Floats:
        """Give the covariance at a minimum whose moving parameters have a positive curvature.

        The slope against a limit counts as the curvature that raises the cost by 1 as soon. So errors change
        smoothly as a value reaches its limit, and are right where the cost is a straight line.
        """
        hessian = self.hessian + np.diag(2 * self.pinned * self.gradient**2)
        kept, unit = ~self.flat, self.scale * self.scale[:, np.newaxis]
        if self.pinned.any() and np.linalg.eigvalsh((hessian * unit)[kept][:, kept])[0] < SINGULAR:
            # The cost need not be convex towards a limit. The others' errors are then those on the limit.
            hessian[self.pinned] = hessian[:, self.pinned] = 0.0
            hessian[self.pinned, self.pinned] = 2 * self.gradient[self.pinned] ** 2
        hessian[self.flat] = hessian[:, self.flat] = 0.0
        hessian *= unit
        hessian[self.flat, self.flat] = 1.0
        covariance: Floats = 2 * np.linalg.inv(hessian) * unit
        covariance[self.flat, self.flat] = math.inf
        return covariance


def _difference(
    objective: Objective, x: Floats, gradient: Floats, i: int, step: float
) -> tuple[Floats, list[float]]:
    """Give the gradient's derivative in one parameter, and if it jumps, the slopes on both sides.

    No step leaves the limits.
    """
    value, sides, slopes = float(x[i]), [], []
    step = max(step, 64 * math.ulp(value))
    for target in (max(value - step, objective.low[i]), min(value + step, objective.high[i])):
        moved = x.copy()
        moved[i] = target
        # A side that a limit cuts very short would hold only rounding noise.
        there = objective.gradient(moved) if abs(target - value) > 1e-3 * step else None
        if there is not None:
            sides.append((there - gradient) / (target - value))
            slopes.append(float(there[i]))
    if len(sides) < 2:
        return (sides[0] if sides else np.zeros(len(x))), []
    smooth, steep = sorted(sides, key=lambda side: abs(side[i]))
    if abs(steep[i]) > 2 * abs(smooth[i]) and abs(steep[i]) * step * step > 1e-3 * _STEP**2:
        return smooth, slopes
    return 0.5 * (smooth + steep), []
