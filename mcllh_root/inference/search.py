"""The search for the best fit: where it starts, when it starts again, and whether its end is unique."""

from __future__ import annotations

import math

import numpy as np

from ..errors import InputError, listing
from ..model._arrays import Floats
from ..model.likelihood import Likelihood
from ..model.parameters import as_mapping, as_number, require_known
from ..model.priors import Flags
from .curvature import SINGULAR, Objective
from .minimum import Minimum, minimise

# A norm that ends within this factor of its start is not looked for a second time.
_NEAR = 4.0


def start_point(llh: Likelihood, given: object) -> Floats:
    """Check the start values that were given, and fill in the others."""
    start, point = as_mapping(given, "`start`"), llh.start
    require_known(start, llh.parameters, "parameter", "the likelihood")
    for i, (name, parameter) in enumerate(llh.parameters.items()):
        if name in start:
            point[i], (low, high) = as_number(start[name], f"parameter {name!r}"), parameter.limits
            if not low <= point[i] <= high:
                raise InputError(
                    f"parameter {name!r} is {point[i]:g}, outside its limits [{low:g}, {high:g}]"
                )
    return point


def guess_errors(llh: Likelihood, point: Floats) -> Floats:
    """Guess each parameter's error, for the first steps."""
    return np.array(
        [
            min(
                p.constraint.sigma if p.constraint else 0.1 * (abs(x) or 1.0),
                0.1 * (p.limits[1] - p.limits[0]),
            )
            for p, x in zip(llh.parameters.values(), point.tolist(), strict=True)
        ]
    )


def lowest_minimum(llh: Likelihood, start: Floats, free: Flags) -> Minimum:
    """Minimise from `start`, and if that fails, ends on a limit or goes far, from Poisson's best fit too.

    With limited simulation, one sample's fluctuations can stand in for another sample, which makes local
    maxima far from the best one. Poisson's likelihood has only one in the norms.
    """
    first = minimise(llh, start, free, guess_errors(llh, start))
    norms = free & np.array([p.limits[0] >= 0 for p in llh.parameters.values()], dtype=bool)
    far = any(
        not x / _NEAR < end < x * _NEAR for x, end in zip(start[norms], first.point[norms], strict=True)
    )
    if not free.any() or not (first.failure or far):
        return first
    loose = free & np.array([p.constraint is None for p in llh.parameters.values()])
    neutral = np.where(norms & loose, np.clip(1.0, *np.transpose(llh.bounds)), start)
    guide = minimise(llh._replaced(method="poisson"), neutral, loose, guess_errors(llh, neutral))
    scale = guess_errors(llh, guide.point)
    if guide.curvature:
        scale[loose] = guide.curvature.scale
    return first.or_better(minimise(llh, guide.point, free, scale))


def free_names(llh: Likelihood, free: Flags, among_free: Flags) -> list[str]:
    """Name those of the free parameters that are flagged."""
    names = list(llh.parameters)
    return [names[i] for i in np.flatnonzero(free)[among_free]]


def why_undetermined(llh: Likelihood, minimum: Minimum, free: Flags) -> str:
    """Say why a point with no slope is still not one best fit, if it is not."""
    curvature, x = minimum.curvature, minimum.point[free]
    if curvature is None:
        return ""
    for i in np.flatnonzero(~curvature.flat & (curvature.scale > np.maximum(np.abs(x), 1.0))):
        objective = Objective(llh, minimum.point, free)
        for direction, limit in ((-1, objective.low[i]), (1, objective.high[i])):
            moved = x.copy()
            moved[i] += direction * curvature.scale[i]
            if math.isinf(limit) and objective.cost(moved) <= minimum.cost:
                (name,) = free_names(llh, free, np.arange(len(x)) == i)
                return f"log L keeps rising as {name} goes to {'−' * (direction < 0)}∞; give it limits"
    newton = curvature.newton
    if newton.least < SINGULAR:
        names = free_names(llh, free, np.abs(newton.softest / curvature.scale) > 0.01)
        return f"the data determine only a combination of {listing(names)}; fix or constrain one of them"
    return ""
