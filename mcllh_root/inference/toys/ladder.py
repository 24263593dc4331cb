"""The values at which an interval's toys are run.

They depend on the observed likelihood alone, so that separate jobs choose the same ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...model._arrays import Floats
from ..profile import sigmas
from .model import ToyModel

# Rungs are this many nominal standard deviations apart, up to the highest.
SPACING = 0.25
HIGHEST = 8.0


def rounded(value: float, scale: float) -> float:
    """Round to about a hundredth of `scale`, which hides the last digits of a fit."""
    return round(float(value), 2 - math.floor(math.log10(scale)))


def error_scale(model: ToyModel, parameter: int, point: Floats) -> float:
    """Give a rough error, from the parameter's own information alone."""
    information = model.evaluate(model.observed, point[None]).curvature[0, parameter, parameter]
    widest = max(abs(float(point[parameter])), 1.0)
    return min(float(information) ** -0.5, 1e3 * widest) if 0 < information < math.inf else widest


def rungs(model: ToyModel, parameter: int, best: Floats, side: int) -> list[float]:
    """Climb from the best fit, down for a `side` of −1 and up for 1. The best value is rung 0."""
    centre, limit = float(best[parameter]), float((model.low if side < 0 else model.high)[parameter])
    room, scale = abs(limit - centre), error_scale(model, parameter, best)
    if room == 0:
        return [centre]
    offsets = scale * 2.0 ** np.arange(-8, 24, 0.5)
    if math.isfinite(room):  # the cost may diverge at the limit, so close in on it gradually
        offsets = np.append(-room * np.expm1(-offsets[offsets < 16 * room] / room), room)
    low, high = sorted((centre, limit))
    values = np.clip(centre + side * np.append(0.0, offsets), low, high)
    values[-1] = limit if math.isfinite(limit) else values[-1]

    costs = np.empty(0)
    while len(costs) < len(values) and not (costs > costs[:1] + HIGHEST**2 / 2).any():
        starts = np.tile(best, (len(values[len(costs) :][:12]), 1))
        starts[:, parameter] = values[len(costs) :][:12]
        seen = model.observed.take(np.zeros(len(starts), dtype=np.int64))
        costs = np.append(costs, model.fit(seen, starts, parameter).cost)
    heights = np.maximum.accumulate(np.sqrt(2 * np.clip(costs - costs[0], 0, 1e4)))
    levels = np.arange(SPACING, min(heights[-1], HIGHEST), SPACING)

    found = [centre]
    for value in np.interp(levels, heights, values[: len(costs)]).tolist():
        if value != found[-1]:
            found.append(min(max(rounded(value, abs(value - found[-1])), low), high))
    if heights[-1] < HIGHEST:
        found.append(limit if math.isfinite(limit) else rounded(values[-1], abs(values[-1] - centre)))
    return found


def crossing(ladder: Sequence[float], pvalue: Callable[[float], float], level: float, limit: float) -> float:
    """Find where the p-value falls to `level`, asking only about the rungs around it.

    If no rung is rejected, the result is the parameter's `limit`.
    """

    def at(rung: int) -> float:
        return pvalue(ladder[rung]) if rung else 1.0

    rung = min(int(sigmas(1 - level) / SPACING), len(ladder) - 1)
    while at(rung) <= level:
        rung -= 1
    while rung + 1 < len(ladder) and at(rung + 1) > level:
        rung += 1
    if rung + 1 == len(ladder):
        return limit
    inside, goal, outside = (sigmas(1 - max(p, 1e-12)) for p in (at(rung), level, at(rung + 1)))
    return ladder[rung] + (ladder[rung + 1] - ladder[rung]) * (goal - inside) / (outside - inside)
