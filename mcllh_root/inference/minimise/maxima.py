"""The best fit, and the search for other maxima where the kernels' own search cannot look.

That one foretells the maxima of lopsided systematics and clipped cells. Here are curved norms and
reweightings, which may be anything, and templates or simulation so sparse that no forecast holds.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.core import Core
from ...model.description.description import Description
from ...model.description.systematics import read_modifiers
from ...model.methods import get_method
from .covariance import Covariance, covariance_at
from .minimiser import minimise, with_hidden_kinks
from .objective import HIGHER, Maximum, Objective, newton

# A norm that ends within this factor of its start is not looked for a second time.
_NEAR = 4.0
# Points along a curved parameter: fewer in the fit itself if each of them reweights very many events.
FINE_SCAN = 41
_COARSE_SCAN = 7
_MANY_EVENTS = 100_000
_MOST_PEAKS = 3
_MOST_LIMITS = 8
_NEAR_LIMIT = 8.0  # in errors, where the simulation has all of a bin's variance
# The gradient times the distance from the best fit, over the fall in log L. A parabola has 2.
_LEVELS_OFF = 1.9
_HOPELESS = 12.5  # below the best log L
_WORTH_RELEASING = 2.0  # below the best log L
_FEW_PARAMETERS = 24  # with which fits are cheap


def best_maximum(
    core: Core, objective: Objective, start: Floats
) -> tuple[Maximum, list[Maximum], Covariance]:
    """Give the highest maximum, the others that conditional fits should start from, and its covariance."""
    best = minimise(objective, start, derivatives=True)
    norms = objective.free & (objective.low >= 0) & core.without_constraint
    far = ((best.point <= start / _NEAR) | (best.point >= start * _NEAR))[norms].any()
    if objective.free.any() and (best.failure or (far and core.model.fluctuates)):
        other = minimise(objective, _poisson_guide(core, objective, start))
        if best.failure or other.logl > best.logl + HIGHER:
            other = minimise(objective, other.point, near=True, derivatives=True)
        best = best.or_better(other)
    first, covariance = best, covariance_at(objective, best)
    if best.logl == -math.inf:
        return best, [], covariance
    tried = _on_near_limits(core, objective, best, covariance.matrix) if core.model.fluctuates else []
    corners = [x for x in tried if _is_cheap(core, objective) or _levels_off(first, x)]
    for corner in (corner for corner in corners if corner.logl > first.logl - _WORTH_RELEASING):
        best = best.or_better(minimise(objective, corner.point, near=True, derivatives=True))
    on_limit = norms & (first.point == objective.low)
    if tried and (best.point is not first.point or on_limit.any()):
        corners += [first, replace(first, point=start)]
    costly = _has_many_events(core)
    if _is_cheap(core, objective):
        best = _from_variations(core, objective, best)
    found = [best]
    for name in curved_parameters(core):
        if objective.free[core.index[name]] and not (costly and core.parameters[name].constraint):
            found += other_peaks(core, objective, best, name, _COARSE_SCAN if costly else FINE_SCAN)
            for other in found:
                best = best.or_better(other) if other.logl > best.logl else best
    rivals = [other for other in found if other.point is not best.point and not other.failure]
    best = with_hidden_kinks(objective, best)
    best = replace(best, others=[*best.others, *((x.logl, x.point) for x in rivals)])
    return best, rivals + corners, covariance if best.point is first.point else covariance_at(objective, best)


def _on_near_limits(core: Core, objective: Objective, best: Maximum, covariance: Floats) -> list[Maximum]:
    """Hold each parameter that has no constraint on a limit that is a few of its errors away.

    Where one thin sample is gone, the fluctuations of another stand in for it. That branch may be the highest
    only at some other strength of the signal.
    """
    x, loose = best.point, objective.free & core.without_constraint
    if best.failure or loose.sum() < 2:
        return []
    errors = np.sqrt(covariance.diagonal())
    near = sorted(
        (abs(x[i] - end[i]) / errors[i], i, end[i])
        for end in (objective.low, objective.high)
        for i in np.flatnonzero(loose & (abs(x - end) < _NEAR_LIMIT * errors) & (x != end)).tolist()
    )
    start = np.where(loose, objective.start, x)  # the others may be on limits of their own
    if near and near[-1][0] > 1 and not _is_cheap(core, objective):
        reach = _NEAR_LIMIT * max(_simulation_share(core, point) for point in (x, start))
        near = [each for each in near if each[0] < max(reach, 1.0)]
    held = (
        newton(objective.holding([i]), _moved(start, i, limit), least=best.logl - _HOPELESS - 1)
        for _, i, limit in near[:_MOST_LIMITS]
    )
    return [each for each in held if not each.failure and each.logl > best.logl - _HOPELESS]


def _has_many_events(core: Core) -> bool:
    return sum(len(x.events) for region in core.regions for x in region.reweights.values()) > _MANY_EVENTS


def _is_cheap(core: Core, objective: Objective) -> bool:
    return bool(objective.free.sum() <= _FEW_PARAMETERS) and not _has_many_events(core)


def _levels_off(best: Maximum, corner: Maximum) -> bool:
    """Tell whether log L falls less steeply into a corner than a parabola would, as a branch makes it."""
    fall = best.logl - corner.logl
    return bool(fall < 0 or corner.gradient @ (best.point - corner.point) < _LEVELS_OFF * fall + HIGHER)


def _simulation_share(core: Core, x: Floats) -> float:
    """Give the largest part of a bin's variance that is the simulation's. Without any, log L is concave."""
    try:
        state = core.at(x)
        variances, means = state.bin_variances, np.maximum(state.bin_means, 1e-9)
    except InputError:
        return 1.0
    return float((variances / (variances + means)).max(initial=0.0, where=core.observation.kept))


def _from_variations(core: Core, objective: Objective, best: Maximum) -> Maximum:
    """Start from both variations of each shape. Sparse ones make maxima that no forecast reaches."""
    for i in dict.fromkeys(core.index[name] for region in core.regions for name in region.worth_restarting()):
        for side in (-1.0, 1.0):
            start = objective.inside(_moved(best.point, i, side))
            if objective.free[i] and abs(start[i] - best.point[i]) > 0.5:
                found = newton(objective.holding([i]), start)
                if found.logl > best.logl - _WORTH_RELEASING:
                    found = newton(objective, found.point, near=True, derivatives=True)
                    best = best if found.failure else best.or_better(found)
    return best


def curved_parameters(core: Core) -> list[str]:
    """Name the parameters in which a norm or a reweighting is not linear."""
    return list(dict.fromkeys(name for region in core.regions for name in region.nonlinear()))


def other_peaks(core: Core, objective: Objective, best: Maximum, name: str, points: int) -> list[Maximum]:
    """Go along one parameter with the others as in `best`, and fit from the other peaks on the way."""
    index, constraint = core.index[name], core.parameters[name].constraint
    own, low, high = best.point[index], objective.low[index], objective.high[index]
    if constraint:
        low, high = (
            max(low, constraint.mean - 4 * constraint.sigma),
            min(high, constraint.mean + 4 * constraint.sigma),
        )
    if math.isfinite(high - low):
        values = np.union1d(np.linspace(low, high, points), [own])
        logl = np.array(
            [best.logl if x == own else objective.logl(_moved(best.point, index, x)) for x in values]
        )
        padded = np.pad(logl, 1, constant_values=-math.inf)
        peaks = np.flatnonzero((logl > padded[:-2] + 1e-9) & (logl > padded[2:] + 1e-9) & (values != own))
        starts = values[peaks[np.argsort(-logl[peaks])][:_MOST_PEAKS]].tolist()
    else:  # there is no range to go along, but a coupling may enter squared
        starts = [-own] * bool(own != 0 and low <= -own <= high)
    found = []
    for value in starts:
        other = newton(objective, _moved(best.point, index, value), derivatives=True)
        if not other.failure and abs(other.point[index] - own) > 0.1 * abs(value - own):
            found.append(other)
    return found


def _moved(point: Floats, index: int, value: float) -> Floats:
    """Give a copy of the `point` with one parameter at another value."""
    return np.where(np.arange(len(point)) == index, value, point)


def _poisson_guide(core: Core, objective: Objective, start: Floats) -> Floats:
    """Fit those without a constraint under Poisson's likelihood, which has one maximum in the norms."""
    loose = objective.free & core.without_constraint
    neutral = np.where(loose & (objective.low >= 0), objective.inside(np.ones(len(start))), start)
    # The systematics stay where they are, so they need not be compiled.
    regions = tuple(
        replace(x, method=get_method("poisson"), modifiers=read_modifiers(None, None, x.datasets, x.name))
        for x in core.description.regions
    )
    declared = {name: vars(p) for name, p in core.parameters.items()}
    poisson = Core(Description(regions=regions, data=core.data, parameters=declared))
    shared = [core.index[name] for name in poisson.index]

    guide = Objective(
        poisson.observation, poisson.start, loose[shared], objective.low[shared], objective.high[shared]
    )
    neutral[shared] = newton(guide, neutral[shared]).point
    return neutral
