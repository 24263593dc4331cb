"""The profile of the likelihood: its best value with some parameters held, and where that crosses a level."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from ..._arrays import Floats
from .covariance import covariance_at
from .minimiser import minimise
from .newton import HIGHER, Maximum, Objective

ONE_SIGMA = 0.6827
MOST_RESTARTS = 8  # from a higher maximum that a profile has come upon
# Relative to the distance from the best value: Newton's last step (about squared), and the last bracket.
_LAST_STEP = 2e-3
_PRECISION = 1e-5
_MOST_STEPS = 200
# In first steps, which can be far off. A profile that is still below its level so far out is open, and one
# that is above it so near has a jump.
_FARTHEST = 1e12
_NEAREST = 1e-30


class FitError(RuntimeError):
    """A number cannot be given because a fit failed. The message says why.

    Attributes
    ----------
    better
        If a profile led to a higher likelihood than the best fit's, the parameters there. Otherwise None.
    """

    better: dict[str, float] | None = None
    observation: int = 0  # the identity of the one whose maximum that is


def sigmas(cl: float) -> float:
    """Give the half-width in standard deviations of a central Gaussian interval."""
    return -NormalDist().inv_cdf(0.5 * (1 - cl))


@dataclass(frozen=True)
class BestFit:
    """The maximum of an objective, with its covariance and the `rivals`: other maxima to start from."""

    objective: Objective
    maximum: Maximum
    covariance: Floats
    rivals: Sequence[Maximum] = ()

    @classmethod
    def of(cls, objective: Objective, maximum: Maximum, rivals: Sequence[Maximum] = ()) -> BestFit:
        """Turn the derivatives at a `maximum` into its covariance."""
        covariance = covariance_at(objective, maximum).matrix
        return cls(objective, replace(maximum, derivatives=None), covariance, rivals)

    def conditional(self, held: Mapping[int, float], neighbour: Maximum | None = None) -> Maximum:
        """Fit with some parameters `held`, by their places, starting from a `neighbour` or the best fit."""
        indices, values = list(held), np.array(list(held.values()))
        objective = self.objective.holding(indices)

        def holding(point: Floats) -> Floats:
            point = objective.inside(point)
            point[indices] = values
            return point

        plain = (neighbour or self.maximum).point
        starts = [holding(plain)]
        spread = self.covariance[np.ix_(indices, indices)]
        if np.isfinite(spread).all() and (spread.diagonal() > 0).all():  # follow the correlations
            pulls = values - plain[indices]
            pulls = pulls / spread[0] if len(indices) == 1 else np.linalg.solve(spread, pulls)
            starts.append(holding(plain + np.nan_to_num((self.covariance[:, indices] * pulls).sum(axis=1))))
        found = minimise(objective, max(starts, key=objective.logl), near=True)
        for point in [rival.point for rival in self.rivals] + [objective.start] * bool(found.failure):
            found = found.or_better(minimise(objective, holding(np.where(objective.free, point, plain))))
        return found


class Profile:
    """The profile in the parameter at `index`. Each conditional fit starts from the nearest one before it."""

    def __init__(self, fit: BestFit, index: int) -> None:
        self.fit, self.index, self.name = fit, index, fit.objective.observation.model.names[index]
        self.best = float(fit.maximum.point[index])
        self.limits = float(fit.objective.low[index]), float(fit.objective.high[index])
        variance = fit.covariance[index, index]
        self.step = math.sqrt(variance) if 0 < variance < math.inf else max(abs(self.best), 1.0)
        self._fits = {self.best: fit.maximum}

    def at(self, value: float) -> Maximum:
        """Give the conditional fit with the parameter at `value`."""
        if value not in self._fits:
            # A fit from further out may have ended on another branch, so only a close one serves.
            reach = 1.3 * abs(value - self.best)
            done = [x for x, found in self._fits.items() if abs(x - self.best) <= reach and not found.failure]
            neighbour = self._fits[min(done, key=lambda x: abs(x - value), default=self.best)]
            self._fits[value] = self.fit.conditional({self.index: value}, neighbour)
        return self._fits[value]

    def statistic(self, value: float) -> float:
        """Give −2Δlog L from the best fit, which is ∞ where the model allows no point."""
        found = self.at(value)
        gain = found.logl - self.fit.maximum.logl
        if gain > HIGHER:
            better = self.fit.objective.observation.model.named(found.point)
            where = f"{self.name} = {value:.6g}"
            error = FitError(f"the fit found a local maximum: log L is higher by {gain:.3g} at {where}")
            error.better, error.observation = better, id(self.fit.objective.observation)
            raise error
        if found.failure and gain > -math.inf:
            raise FitError(f"the fit with {self.name} held at {value:.6g} failed: {found.failure}")
        return max(-2 * gain, 0.0)

    def root(self, value: float, above: float = 0.0) -> tuple[float, float]:
        """Give the root of what −2Δlog L has `above` some level, and its derivative."""
        root = math.sqrt(max(self.statistic(value) - above, 0.0))
        return root, -float(self.at(value).gradient[self.index]) / root if 0 < root < math.inf else math.nan

    def end(self, level: float, direction: int) -> float:
        """Give where √(−2Δlog L) reaches `level`, below (−1) or above (+1) the best value."""

        def excess(value: float) -> tuple[float, float]:
            root, derivative = self.root(value)
            return root - level, derivative

        step, nearest = level * self.step, level
        for value, found in list(self._fits.items()):
            if (value - self.best) * direction > 0 and not found.failure:
                missing, derivative = excess(value)
                if abs(missing) < nearest and derivative * direction > 0:
                    distance = abs(value - self.best)
                    guess = distance - direction * missing / derivative
                    step, nearest = min(max(guess, 0.3 * distance), 3 * distance), abs(missing)
        return crossing(excess, self.best, step, self.limits[direction > 0])


def crossing(
    excess: Callable[[float], tuple[float, float]], start: float, step: float, limit: float
) -> float:
    """Walk from `start`, where `excess` is negative, towards `limit`. Give the root, or else the limit.

    `excess` gives its derivative too, or NaN. Newton's steps are kept inside a bracket, by bisection.
    """
    room, direction = abs(limit - start), math.copysign(1.0, limit - start)
    inner, outer, distance, last_move = 0.0, math.inf, min(step, room), math.inf
    beyond: FitError | None = None
    for _ in range(_MOST_STEPS):
        if inner == room or inner > _FARTHEST * max(step, 1.0):
            return limit
        try:
            found, derivative = excess(limit if distance == room else start + direction * distance)
            error = None
        except FitError as caught:
            if caught.better:
                raise
            found, derivative, error = math.inf, math.nan, caught
        if found < 0:
            inner = distance
        else:
            outer, beyond = distance, error
        move = -found / (direction * derivative) if 0 < direction * derivative < 1e100 else math.nan
        if abs(move) < _LAST_STEP * distance and abs(found) < 0.02:
            return limit if distance + move >= room else start + direction * (distance + move)
        if outer - inner < _PRECISION * inner or outer < max(_NEAREST * step, 1e-14 * abs(start)):
            if beyond:
                raise beyond
            return start + direction * inner  # a jump, or the last value that the model allows
        if outer == math.inf:
            proposal = min(distance + move if move < 3 * distance else 4 * distance, room)
        elif inner < distance + move < outer and abs(move) < 0.6 * last_move:
            proposal = distance + move
        elif inner == 0:
            proposal = outer * max(min(outer / step, 0.5), 1e-4)
        else:
            proposal = math.sqrt(inner * outer)
        distance, last_move = proposal, abs(proposal - distance)
    raise FitError(f"the profile could not be followed beyond {start + direction * inner:.6g}")
