"""One fit: Newton's method, and Migrad where that stalls on a kink or a wall that it does not know."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from iminuit import Minuit

from ..._arrays import Floats
from ...errors import InputError
from ...kernels.records import Guide
from .objective import Maximum, Objective, newton

_MOST_ROUNDS = 6
_MOST_FOR_SIMPLEX = 30  # parameters
_MIGRAD_TOLERANCE = 0.005  # times 0.002 in −2 log L
_NO_GAIN = 1e-5
_KINK_STEP = 1e-3  # in units of a parameter's error


def minimise(
    objective: Objective,
    start: Floats,
    *,
    near: bool = False,
    derivatives: bool = False,
    guide: Guide | None = None,
) -> Maximum:
    """Minimise −log L.

    Parameters
    ----------
    objective
        The model with its observation, and which parameters are free.
    start
        All parameters. Those that are not free stay there.
    near
        The start is close to the maximum, as for the next point of a profile.
    derivatives
        Converge to the last digits, and give the Hessian there.
    guide
        A large model steps on this covariance, and takes a Hessian only where that does not settle it.
    """
    found = newton(objective, start, near=near, derivatives=derivatives, guide=guide)
    for other in (start, objective.start) if found.logl == -math.inf else ():
        moved = np.where(objective.free, _off_limits(objective, other), start)
        if objective.logl(moved) > -math.inf:
            found = newton(objective, moved, derivatives=derivatives)
            break
    for attempt in range(_MOST_ROUNDS):
        if not found.failure or found.logl == -math.inf:
            return found
        before, scale = found.logl, _errors(objective, found.point)
        thorough = attempt > 0 and objective.free.sum() <= _MOST_FOR_SIMPLEX
        found = newton(
            objective, _migrad(objective, found, scale, thorough=thorough), derivatives=derivatives
        )
        if found.failure and attempt > 0 and found.logl < before + _NO_GAIN:
            return _on_kinks(objective, found, scale, derivatives=derivatives)
    return found


def with_hidden_kinks(objective: Objective, best: Maximum) -> Maximum:
    """Tell the errors of a kink in a reweighted sample's shapes, which the kernels cannot see."""
    if best.failure or not objective.observation.model.near_hidden_kink(best.point):
        return best
    found = _on_kinks(objective, best, _errors(objective, best.point), derivatives=True)
    return best if found.failure else replace(found, others=best.others)


def _off_limits(objective: Objective, x: Floats) -> Floats:
    margin = 0.1 * objective.first_steps(x)
    return np.minimum(np.maximum(x, objective.low + margin), objective.high - margin)


def _errors(objective: Objective, x: Floats) -> Floats:
    """Give about how far each parameter alone must move to change log L by 1."""
    _, gradient, hessian = objective.observation.hessian(x)
    steepness = np.hypot(np.sqrt(np.abs(hessian.diagonal())), gradient)
    usable = (steepness > 0) & (steepness < 1e50)
    return np.divide(1.0, steepness, out=objective.first_steps(x), where=usable)


def _migrad(objective: Objective, start: Maximum, errors: Floats, *, thorough: bool) -> Floats:
    """Run Migrad in units of the `errors`, and give the best point that it saw."""
    free, best = objective.free, (start.logl, start.point)
    origin, scale = start.point[free], errors[free]
    # Migrad's line search cannot take ∞. It never accepts a point that is above its start.
    wall = 4 * abs(start.logl) + 1e3

    def whole(u: Floats) -> Floats:
        x = start.point.copy()
        x[free] = origin + scale * u
        return objective.inside(x)

    def cost(u: Floats) -> float:
        nonlocal best
        logl = objective.logl(x := whole(u))
        best = max(best, (logl, x), key=lambda pair: pair[0])
        return -2 * logl if logl > -math.inf else wall

    def gradient(u: Floats) -> Floats:
        try:
            found = -2 * scale * objective.observation.gradient(whole(u))[1][free]
        except InputError:
            return np.zeros(len(u))
        return found if np.isfinite(found).all() else np.zeros(len(u))

    with np.errstate(over="ignore", invalid="ignore"):  # a wild step overflows, and is then refused
        minuit = Minuit(cost, np.zeros(len(origin)), grad=gradient)
        minuit.limits = list(
            zip(*((end[free] - origin) / scale for end in (objective.low, objective.high)), strict=True)
        )
        minuit.errors, minuit.strategy, minuit.tol = 1.0, 0, _MIGRAD_TOLERANCE
        # Minuit prints troubles that are dealt with here. Its level is global, so it is put back.
        level, minuit.print_level = minuit.print_level, -1
        try:
            (minuit.simplex() if thorough else minuit).migrad(iterate=1)
        finally:
            minuit.print_level = level
    return best[1]


def _on_kinks(objective: Objective, stalled: Maximum, errors: Floats, *, derivatives: bool) -> Maximum:
    """Accept a point that nothing improves if it is on top of a kink, and fit the other parameters."""
    x, kinks = stalled.point, {}
    for i in np.flatnonzero(objective.free).tolist():
        axis = np.arange(len(x)) == i
        try:
            below, above = (
                objective.observation.gradient(objective.inside(x + side * _KINK_STEP * errors * axis))[1][i]
                for side in (-1, 1)
            )
        except InputError as error:
            return replace(
                stalled, failure=f"it needs limits to keep it from values that the model refuses: {error}"
            )
        if below > 0 > above and (below - above) * errors[i] > 10 * _KINK_STEP:
            kinks[i] = min(below, -above) * axis
    if not kinks:
        return stalled
    found = newton(objective.holding(list(kinks)), x, near=True, derivatives=derivatives)
    if found.derivatives:
        found.derivatives.kinks.extend(kinks.values())
    return found
