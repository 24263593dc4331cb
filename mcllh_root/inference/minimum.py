"""One minimisation: Migrad, and then a check of its answer in the parameters themselves.

Migrad cannot leave a limit that it starts on, never quite reaches one, and may stop on a saddle. The check
finds those cases from the gradient and curvature, takes the last Newton steps, and starts Migrad again if
need be.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from iminuit import Minuit

from ..model._arrays import Floats
from ..model.priors import Flags
from .curvature import Curvature, Objective

if TYPE_CHECKING:
    from ..model.likelihood import Likelihood

# How far below a minimum's −2 log L a point must lie to count as another one.
DEEPER = 1e-3
# Estimated distances to the minimum in −2 log L, before a last Newton step that about squares them.
_GOAL = 1e-4
_GOAL_IN_A_VALLEY = 1e-14
_VALLEY = 1e-3  # a scaled eigenvalue below which the curvature depends on the last digits of the point
_MIGRAD_TOLERANCE = 0.005  # times 0.002 in the cost
_MOST_ROUNDS = 8
_MOST_NEWTON_STEPS = 6


@dataclass(frozen=True)
class Minimum:
    """Where a minimisation ended. `point` has all parameters, and `curvature` the free ones.

    `failure` is empty at a true minimum. An infinite `cost` means that no allowed point was found.
    """

    point: Floats
    cost: float
    curvature: Curvature | None = None
    failure: str = ""

    def or_better(self, other: Minimum) -> Minimum:
        """Give `other` if it is clearly lower, or is as low and has succeeded where this one failed."""
        mended = bool(self.failure) and not other.failure
        return other if other.cost < self.cost + (DEEPER if mended else -DEEPER) else self


def minimise(llh: Likelihood, start: Floats, free: Flags, scale: Floats) -> Minimum:
    """Minimise −2 log L over the `free` parameters. `scale` is a guess of each parameter's error."""
    objective = Objective(llh, start, free)
    x, scale = objective.inside(start[free]), scale[free]
    cost = objective.cost(x)
    if cost == math.inf:
        for other in (_off_limits(objective, x, scale), _off_limits(objective, llh.start[free], scale)):
            if cost == math.inf:
                x, cost = other, objective.cost(other)
    if cost == math.inf:
        failure = objective.refusal or "log L is −∞ at the start: a bin has data and an expectation of 0"
        return Minimum(start, cost, failure=failure)
    if not free.any():
        return Minimum(start, cost)

    curvature = None
    for attempt in range(_MOST_ROUNDS):
        objective.refusal, before = "", cost
        x, cost = _migrad(objective, x, cost, scale, thorough=attempt > 1)
        x, cost, curvature, converged = _finish(objective, x, cost, scale)
        if curvature is None:
            break
        stalled = attempt > 1 and before - cost < 0.01 * _GOAL
        # A kink may run slantwise through the parameters, so there not even Simplex may get lower.
        if converged and (stalled or not curvature.kinked.any()):
            return Minimum(objective.whole(x), cost, curvature)
        if stalled:
            break
        scale = curvature.scale
    if objective.refusal:
        failure = f"it needs limits to keep it from values that the model refuses: {objective.refusal}"
    elif curvature is None:
        failure = "the gradient of log L is not finite where it ended"
    else:
        failure = (
            f"it did not converge: the gradient promises {curvature.newton.fall / 2:.2g} more in log L; "
            "try other start values, and check that log L is smooth in its parameters"
        )
    return Minimum(objective.whole(x), cost, curvature, failure)


def _rounding(cost: float) -> float:
    return 1e-10 + 1e-13 * abs(cost)


def _off_limits(objective: Objective, x: Floats, scale: Floats) -> Floats:
    margin = 0.1 * np.minimum(scale, objective.high - objective.low)
    return np.asarray(np.minimum(np.maximum(x, objective.low + margin), objective.high - margin))


def _migrad(
    objective: Objective, x: Floats, cost: float, scale: Floats, *, thorough: bool
) -> tuple[Floats, float]:
    """Run Migrad in units of `scale`, and give the lowest point that it saw."""
    origin, best = _off_limits(objective, x, scale), (x, cost)
    # Migrad's line search cannot take ∞. It never accepts a point that is above its start.
    wall = cost + abs(cost) + 1e3

    def value(u: Floats) -> float:
        nonlocal best
        trial = objective.inside(origin + scale * u)
        found = objective.cost(trial)
        if found < best[1]:
            best = trial, found
        return found if found < math.inf else wall

    def gradient(u: Floats) -> Floats:
        slopes = objective.gradient(objective.inside(origin + scale * u))
        return np.zeros(len(x)) if slopes is None else scale * slopes

    with np.errstate(over="ignore", invalid="ignore"):  # a wild step overflows, and is then refused
        lows, highs = (((end - origin) / scale).tolist() for end in (objective.low, objective.high))
        # iminuit reads names and limits from this attribute, which is much faster than from a signature.
        limits = vars(value)["_parameters"] = {
            f"u{i}": ends for i, ends in enumerate(zip(lows, highs, strict=True))
        }
        minuit = Minuit(value, np.zeros(len(x)), grad=gradient, name=tuple(limits))
        minuit.errors, minuit.strategy, minuit.tol = 1.0, 0, _MIGRAD_TOLERANCE
        # Minuit prints troubles that are dealt with here. Its level is global, so it is put back.
        level, minuit.print_level = minuit.print_level, -1
        try:
            if thorough:
                minuit.simplex()
            minuit.migrad(iterate=1)
        finally:
            minuit.print_level = level
    return best


def _finish(
    objective: Objective, x: Floats, cost: float, scale: Floats
) -> tuple[Floats, float, Curvature | None, bool]:
    """Take Newton steps until the point is shown to be a minimum, or they lead no lower."""
    curvature, converged = None, False
    for _ in range(_MOST_NEWTON_STEPS):
        x, cost, gradient = _onto_limits(objective, x, cost, scale)
        if gradient is None:
            return x, cost, None, False
        curvature = Curvature.at(objective, x, gradient, scale)
        newton, scale, before = curvature.newton, curvature.scale, cost
        converged = newton.fall < _GOAL
        # So close to the minimum, the gradient is a better guide than the cost's last digits.
        rounding = _rounding(cost) * converged
        x, cost = _descend(objective, x, cost, newton.step, rounding)
        if converged and newton.least < -(_VALLEY**2):
            for direction in (newton.softest, -newton.softest):
                x, cost = _descend(objective, x, cost, direction / math.sqrt(-newton.least), -_GOAL)
            converged = before - cost < 2 * _GOAL
        if converged and (newton.least > _VALLEY or newton.fall < _GOAL_IN_A_VALLEY):
            break
        if not converged and cost >= before:
            break
    return x, cost, curvature, converged


def _onto_limits(
    objective: Objective, x: Floats, cost: float, scale: Floats
) -> tuple[Floats, float, Floats | None]:
    """Put on its limit each parameter that is near it and better there, and give the gradient."""
    gradient = objective.gradient(x)
    if gradient is None:
        return x, cost, None
    limits, start = np.where(gradient > 0, objective.low, objective.high), x
    for i in np.flatnonzero((np.abs(limits - x) < scale) & (limits != x) & (gradient != 0)):
        trial = x.copy()
        trial[i] = limits[i]
        if (found := objective.cost(trial)) <= cost + _rounding(cost):
            x, cost = trial, found
    return x, cost, gradient if x is start else objective.gradient(x)


def _descend(
    objective: Objective, x: Floats, cost: float, step: Floats, slack: float
) -> tuple[Floats, float]:
    """Shorten the step until it ends below ``cost + slack``. Stay if it never does."""
    for shortening in range(24):
        trial = objective.inside(x + step * 0.25**shortening)
        if (found := objective.cost(trial)) < cost + slack:
            return trial, found
    return x, cost
