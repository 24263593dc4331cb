"""The profile of the likelihood: its best value with some parameters held, and where that crosses a level."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING

from ..model._arrays import Floats
from .minimum import DEEPER, Minimum, minimise

if TYPE_CHECKING:
    from .fit import FitResult

ONE_SIGMA = 0.6827
_PRECISION = 1e-5  # of a crossing, relative to its distance from the best value
_MOST_STEPS = 200
_FARTHEST = 1e12  # in first steps: a profile that is still below its level there is open


class FitError(RuntimeError):
    """A number cannot be given because a fit failed. The message says why.

    If a profile led to a higher likelihood than the best fit's, `better` has the parameters there.
    """

    better: dict[str, float] | None = None


def sigmas(cl: float) -> float:
    """Give the half-width in standard deviations of a central Gaussian interval."""
    return -NormalDist().inv_cdf(0.5 * (1 - cl))


def conditional(result: FitResult, held: Mapping[str, float], start: Floats | None = None) -> Minimum:
    """Minimise over the free parameters that are not `held`, from `start` or else from the best fit."""
    llh, free = result.likelihood, result._free.copy()
    names = list(llh.parameters)
    indices = [names.index(name) for name in held]
    free[indices] = False

    def starting_at(guess: Floats) -> Minimum:
        point = guess.copy()
        point[indices] = list(held.values())
        return minimise(llh, point, free, result._scale)

    minimum = starting_at(result._minimum.point if start is None else start)
    return minimum.or_better(starting_at(llh.start)) if minimum.failure else minimum


class Profile:
    """The profile in one parameter. Each fit starts from the last one between it and the best value."""

    def __init__(self, result: FitResult, name: str) -> None:
        self._result, self._name = result, name
        self.best, self.limits = result.values[name], result.likelihood.parameters[name].limits
        error = result.errors[name]
        self.step = error if 0 < error < math.inf else max(abs(self.best), 1.0)
        self._minima = {self.best: result._minimum}

    def at(self, value: float) -> Minimum:
        """Give the best point with the parameter at `value`."""
        if value not in self._minima:
            low, high = sorted((self.best, value))
            inner = [x for x, found in self._minima.items() if low <= x <= high and not found.failure]
            start = self._minima[min(inner, key=lambda x: abs(x - value))].point
            self._minima[value] = conditional(self._result, {self._name: value}, start)
        return self._minima[value]

    def rise(self, value: float) -> float:
        """Give −2 Δlog L from the best fit, which is ∞ where the model allows no point."""
        found = self.at(value)
        rise = found.cost - self._result._minimum.cost
        if rise < -DEEPER:
            better = dict(zip(self._result.values, found.point.tolist(), strict=True))
            where = ", ".join(f"{name} = {x:.6g}" for name, x in better.items())
            error = FitError(f"the fit found a local maximum: log L is higher by {-rise / 2:.3g} at {where}")
            error.better = better
            raise error
        if found.failure and rise < math.inf:
            raise FitError(f"the fit with {self._name} held at {value:.6g} failed: {found.failure}")
        return max(rise, 0.0)

    def end(self, level: float, direction: int) -> float:
        """Give where √(−2 Δlog L) reaches `level`, below (−1) or above (+1) the best value."""
        limit = self.limits[direction > 0]
        return crossing(lambda x: math.sqrt(self.rise(x)) - level, self.best, level * self.step, limit)


def crossing(excess: Callable[[float], float], start: float, step: float, limit: float) -> float:
    """Walk from `start`, where `excess` is negative, towards `limit`. Give the root, or else the limit."""
    inner, first = start, step
    step = math.copysign(1.1 * step, limit - start)
    for _ in range(_MOST_STEPS):
        if inner == limit or abs(inner - start) > _FARTHEST * first:
            return limit
        outer = limit if abs(step) >= abs(limit - inner) else inner + step
        try:
            found, error = excess(outer), None
        except FitError as caught:
            if caught.better:
                raise
            found, error = math.inf, caught
        if found < 0:
            inner, step = outer, 2 * step
        elif found < math.inf:
            return _root(excess, start, inner, outer)
        elif abs(outer - inner) > _PRECISION * max(abs(inner - start), _PRECISION * first):
            step = 0.5 * (outer - inner)  # too far for the model, or for a fit to follow
        elif error:
            raise error
        else:
            return inner  # the last value that the model allows
    raise FitError(f"the profile could not be followed beyond {inner:.6g}")


def _root(excess: Callable[[float], float], start: float, inner: float, outer: float) -> float:
    """Solve in the distance from `start`, so that the precision is relative to that."""
    from scipy.optimize import brentq

    ends = {inner - start: inner, outer - start: outer}  # exactly the values whose fits are done
    distance = brentq(
        lambda d: excess(ends.get(d, start + d)),
        inner - start,
        outer - start,
        xtol=max(1e-12 * abs(outer - start), math.ulp(start)),
        rtol=_PRECISION,
    )
    return ends.get(distance, start + distance)
