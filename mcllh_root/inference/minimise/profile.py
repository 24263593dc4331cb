"""The profile of the likelihood: its best value with some parameters held, and where that crosses a level."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import warn
from ...kernels.records import Guide
from ...model.core import Core
from .covariance import Covariance, combination, covariance_at
from .maxima import best_maximum
from .minimiser import minimise
from .objective import HIGHER, Maximum, Objective, newton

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
_TRUSTED = 1.5  # errors, over which a start along the correlations is taken without a look
_GUIDED = 48  # parameters, below which the minimiser has no use for a guide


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
    """The maximum of an objective.

    Attributes
    ----------
    rivals
        Other maxima, from which conditional fits start too.
    covariance, steps, kinked, flat, failure
        Those of `Covariance`.
    """

    objective: Objective
    maximum: Maximum
    rivals: Sequence[Maximum]
    covariance: Floats
    steps: Floats
    kinked: Flags
    flat: Floats
    failure: str

    @classmethod
    def find(cls, core: Core, start: Floats | None = None) -> BestFit:
        """Search for the highest maximum of a likelihood, from its own start by default."""
        objective = Objective.of(core)
        with objective.threads:  # once for all descents: setting BLAS takes as long as a small one
            found = best_maximum(core, objective, core.start if start is None else start)
        return cls._of(objective, *found)

    @classmethod
    def near(cls, objective: Objective, x: Floats, rivals: Sequence[Maximum] = ()) -> BestFit:
        """Climb to the maximum that `x` is close to."""
        maximum = minimise(objective, x, near=True, derivatives=True)
        return cls._of(objective, maximum, rivals, covariance_at(objective, maximum))

    @classmethod
    def _of(
        cls, objective: Objective, maximum: Maximum, rivals: Sequence[Maximum], found: Covariance
    ) -> BestFit:
        maximum, *rivals = (replace(x, derivatives=None) for x in (maximum, *rivals))
        return cls(objective, maximum, rivals, *found)

    def holding(self, objective: Objective, maximum: Maximum) -> BestFit:
        """Go over to the `maximum` of an objective that holds more parameters, for its profiles."""
        if self._guides and not (fit := self.near(objective, maximum.point, self.rivals)).failure:
            return fit
        # The covariance then only guides the starts, so the held parameters' rows need no more than to go.
        covariance = np.where(np.outer(objective.free, objective.free), self.covariance, 0.0)
        return replace(self, objective=objective, maximum=maximum, covariance=covariance)

    @cached_property
    def _guides(self) -> bool:
        """Whether the covariance is worth stepping on, and is the plain inverse of the Hessian."""
        is_plain = not (self.failure or len(self.flat) or self.kinked.any())
        return len(self.steps) >= _GUIDED and is_plain and bool(np.isfinite(self.covariance.diagonal()).all())

    def _guide(self, indices: Sequence[int]) -> Guide:
        """Hold those on a limit too. The minimiser checks that they would stay there."""
        x, objective = self.maximum.point, self.objective
        held = (x == objective.low) | (x == objective.high)
        held[list(indices)] = True
        places = np.flatnonzero(held & (self.covariance.diagonal() > 0))
        rows = self.covariance[places]
        with objective.threads:
            along = rows / rows[0, places[0]] if len(places) == 1 else np.linalg.solve(rows[:, places], rows)
        return Guide(np.ascontiguousarray(self.covariance), places, np.ascontiguousarray(along))

    @cached_property
    def undetermined(self) -> Flags:
        """The parameters of which the data determine only combinations."""
        return self.flat.any(axis=0)  # type: ignore[return-value]

    @property
    def degeneracy(self) -> str:
        """Name those parameters in a message."""
        return combination(np.array(self.objective.observation.model.names)[self.undetermined])

    def is_open(self, index: int) -> bool:
        """Tell whether a parameter is undetermined, even if all that have two limits are held."""
        if not self.undetermined[index]:
            return False
        bounded = np.isfinite(self.objective.high - self.objective.low) & self.undetermined
        bounded[index] = False
        flat = self.flat / np.maximum(np.linalg.norm(self.flat, axis=0), 1e-300)
        explained = flat[:, bounded] @ np.linalg.lstsq(flat[:, bounded], flat[:, index], rcond=1e-6)[0]
        return bool(np.linalg.norm(flat[:, index] - explained) > 1e-3)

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
        spread = self.covariance[indices][:, indices]
        guide = self._guide(indices) if self._guides else None
        if guide:
            starts.append(holding(plain + np.einsum("i,ij->j", (starts[0] - plain)[guide.held], guide.along)))
            if (np.abs(values - plain[indices]) < _TRUSTED * self.steps[indices]).all():
                del starts[0]
        elif np.isfinite(spread).all() and (spread.diagonal() > 0).all():  # follow the correlations
            pulls = values - plain[indices]
            pulls = pulls / spread[0] if len(indices) == 1 else np.linalg.solve(spread, pulls)
            move = (self.covariance[:, indices] * pulls).sum(axis=1)
            starts.append(holding(plain + np.where(np.isfinite(move), move, 0.0)))
        start = max(starts, key=objective.logl) if starts[1:] else starts[0]
        found = minimise(objective, start, near=True, guide=guide)
        for point in [rival.point for rival in self.rivals] + [objective.start] * bool(found.failure):
            start = holding(np.where(objective.free, point, plain))
            found = found.or_better(minimise(objective, start))
            # The branch of a rival on a limit is easily left while the others are still far from it.
            if (cornered := objective.free & ((start == objective.low) | (start == objective.high))).any():
                corner = newton(objective.holding(np.flatnonzero(cornered).tolist()), start)
                if corner.logl > found.logl + HIGHER:
                    found = found.or_better(minimise(objective, corner.point, near=True))
        return found


def degeneracy_warning(fit: BestFit) -> str:
    """Say what is not determined by a fit that is valid all the same."""
    return f"{fit.degeneracy}. Their values are one choice of many, and their errors are infinite"


def on_limits(ends: Sequence[float], limits: tuple[float, float]) -> tuple[bool, bool]:
    """Tell for each end of an interval whether it is the finite one of the `limits` on its side."""
    low, high = (math.isfinite(end) and end == limit for end, limit in zip(ends, limits, strict=True))
    return low, high


class Profile:
    """The profile in the parameter at `index`. Each conditional fit starts from the nearest one before it.

    −2Δlog L is divided by the `inflation`.
    """

    def __init__(self, fit: BestFit, index: int, inflation: float = 1.0) -> None:
        self.inflation = inflation
        self.fit, self.index, self.name = fit, index, fit.objective.observation.model.names[index]
        self.best = float(fit.maximum.point[index])
        self.limits = float(fit.objective.low[index]), float(fit.objective.high[index])
        self.step = float(fit.steps[index]) if 0 < fit.steps[index] < math.inf else max(abs(self.best), 1.0)
        self._fits = {self.best: fit.maximum}

    def determined(self) -> Profile:
        """Give this profile, unless the data say nothing of its parameter. Warn if they say only a range."""
        if self.fit.is_open(self.index):
            raise FitError(self.fit.degeneracy)
        if self.fit.undetermined[self.index]:
            warn(degeneracy_warning(self.fit))
        return self

    def cut_off(self, ends: Sequence[float]) -> tuple[bool, bool]:
        """Tell for each end of an interval whether it is a limit of the parameter, and not the data's."""
        return on_limits(ends, self.limits)

    def warn_if_cut_off(self, ends: Sequence[float]) -> None:
        """Warn of an end that a limit has set. One at 0 is what a strength's interval should have."""
        for end in (end for end, is_cut in zip(ends, self.cut_off(ends), strict=True) if is_cut and end != 0):
            warn(f"the interval of {self.name} is cut off by its limit of {end:g}; the data allow more")

    def refusal_at(self, end: float) -> str:
        """Say so if the `end` of a result is no more than the last value that the model allows."""
        beyond = (x for value, x in self._fits.items() if abs(value - end) <= 1e-4 * abs(end - self.best))
        cause = next((self.fit.objective.refusal(x.point) for x in beyond if x.logl == -math.inf), "")
        return cause and (
            f"the result for {self.name} ends at {end:.6g} only because the model refuses to go on: "
            f"{cause}. Keep the model valid there, or give {self.name} limits that say so"
        )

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
        return max(-2 * gain / self.inflation, 0.0)

    def root(self, value: float, above: float = 0.0) -> tuple[float, float]:
        """Give the root of what −2Δlog L has `above` some level, and its derivative."""
        root = math.sqrt(max(self.statistic(value) - above, 0.0))
        gradient = float(self.at(value).gradient[self.index]) / self.inflation
        return root, -gradient / root if 0 < root < math.inf else math.nan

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
        with self.fit.objective.threads:  # once for all its conditional fits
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
