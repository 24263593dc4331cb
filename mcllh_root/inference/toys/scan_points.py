"""The values at which an interval's toys are run.

They depend on the observed likelihood alone, so that separate jobs choose the same ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..minimise.profile import sigmas
from .observed import RealExperiment

# Scan points are this many nominal standard deviations apart, up to the highest.
SPACING = 0.25
HIGHEST = 8.0


def rounded(value: float, scale: float, saved: Collection[float] = ()) -> float:
    """Round to about a hundredth of `scale`, which hides the last digits of a fit.

    Another machine or release may have rounded the other way. If only that value has `saved` toys, take it.
    """
    digits = 2 - math.floor(math.log10(scale))
    nearest = round(float(value), digits)
    other = round(nearest + math.copysign(10.0**-digits, value - nearest), digits)
    return other if other in saved and nearest not in saved and value != nearest else nearest


def scan_points(experiment: RealExperiment, side: int, saved: Collection[float]) -> list[float]:
    """Go out from the best value, which is the first point: down for a `side` of −1 and up for 1."""
    profile = experiment.profile
    best, limit = profile.best, profile.limits[side > 0]
    room, scale = abs(limit - best), experiment.error_scale()
    if room == 0:
        return [best]
    offsets = scale * 2.0 ** np.arange(-8, 24, 0.5)
    if math.isfinite(room):  # the cost may diverge at the limit, so close in on it gradually
        offsets = np.append(-room * np.expm1(-offsets[offsets < 16 * room] / room), room)
    low, high = sorted((best, limit))
    values = np.clip(best + side * np.append(0.0, offsets), low, high)
    values[-1] = limit if math.isfinite(limit) else values[-1]

    statistics, neighbour = [0.0], profile.fit.maximum
    while len(statistics) < len(values) and statistics[-1] <= HIGHEST**2:
        neighbour = profile.fit.conditional({profile.index: values[len(statistics)]}, neighbour)
        statistics.append(2 * (profile.fit.maximum.logl - neighbour.logl))
    heights = np.maximum.accumulate(np.sqrt(np.clip(statistics, 0, 2e4)))
    levels = np.arange(SPACING, min(heights[-1], HIGHEST), SPACING)

    found = [best]
    for value in np.interp(levels, heights, values[: len(heights)]).tolist():
        if value != found[-1]:
            found.append(min(max(rounded(value, abs(value - found[-1]), saved), low), high))
    if heights[-1] < HIGHEST:
        found.append(limit if math.isfinite(limit) else rounded(values[-1], abs(values[-1] - best)))
    return found


def crossing(points: Sequence[float], pvalue: Callable[[float], float], level: float, limit: float) -> float:
    """Find where the p-value falls to `level`, asking only about the scan points around it.

    If no point is rejected, the result is the parameter's `limit`.
    """

    def at(i: int) -> float:
        return pvalue(points[i]) if i else 1.0

    i = min(int(sigmas(1 - level) / SPACING), len(points) - 1)
    while at(i) <= level:
        i -= 1
    while i + 1 < len(points) and at(i + 1) > level:
        i += 1
    if i + 1 == len(points):
        return limit
    inside, goal, outside = (sigmas(1 - max(p, 1e-12)) for p in (at(i), level, at(i + 1)))
    return points[i] + (points[i + 1] - points[i]) * (goal - inside) / (outside - inside)
