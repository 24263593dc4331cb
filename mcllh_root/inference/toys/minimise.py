"""Many small bounded fits at once, each with its own data, as rows of one array.

Minuit fits one function at a time, and would spend far longer in calls than a toy takes to evaluate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model._arrays import Floats, Integers

# Estimated distances to the minimum: the goal, and what still counts where no step leads further down.
GOAL = 1e-6
GOOD_ENOUGH = 1e-2
NO_GAIN = 1e-4
MOST_STEPS = 500
SHORTEST_STEP = 1e-10


class Local(NamedTuple):
    """For each fit: the cost, its gradient, and a positive estimate of its second derivatives."""

    cost: Floats
    gradient: Floats
    curvature: Floats


@dataclass(frozen=True)
class Minima:
    """For each fit: where it ended, the cost there, and whether that is a minimum."""

    point: Floats
    cost: Floats
    valid: NDArray[np.bool_]


def minimise(
    evaluate: Callable[[Floats, Integers], Local], start: Floats, low: Floats, high: Floats
) -> Minima:
    """Minimise from each row of `start`, by projected BFGS steps with backtracking.

    ``evaluate(points, rows)`` is asked only about the rows that are still running. An infinite cost marks
    a forbidden point. `low` and `high` broadcast to `start`, and hold a parameter where they are equal.
    """
    low, high = np.broadcast_to(low, start.shape), np.broadcast_to(high, start.shape)
    point = np.clip(start, low, high)
    rows = np.arange(len(point))
    cost, gradient, expected = evaluate(point, rows)
    learnt = expected.copy()
    length = np.ones(len(point))
    valid = np.zeros(len(point), dtype=bool)
    last_stall = np.full(len(point), np.inf)
    rows = rows[np.isfinite(cost)]
    for _ in range(MOST_STEPS):
        here, slope = point[rows], gradient[rows]
        free = ~((here <= low[rows]) & (slope >= 0) | (here >= high[rows]) & (slope <= 0))
        slope = np.where(free, slope, 0.0)
        # Convergence is judged by the expected curvature, which a steep step on the way cannot spoil.
        valid[rows] = -0.5 * (slope * _newton_step(expected[rows], slope, free)).sum(axis=1) < GOAL
        direction = _newton_step(learnt[rows], slope, free)
        distance = -0.5 * (slope * direction).sum(axis=1)
        running = ~valid[rows]
        if (stalled := running & ((length[rows] < SHORTEST_STEP) | (distance < GOAL))).any():
            # That fails on a kink, and where the information vanishes, as at 0 for a parameter that enters
            # squared. There the learnt curvature decides, once a fresh start has gained next to nothing.
            stuck = rows[stalled]
            final = cost[stuck] > last_stall[stuck] - NO_GAIN
            valid[stuck], running[stalled] = final & (distance[stalled] < GOOD_ENOUGH), ~final
            last_stall[stuck], learnt[stuck], length[stuck] = cost[stuck], expected[stuck], 1.0
            direction[stalled] = _newton_step(expected[stuck], slope[stalled], free[stalled])
        rows, here, slope, direction = rows[running], here[running], slope[running], direction[running]
        if not len(rows):
            break

        trial = np.clip(here + length[rows, None] * direction, low[rows], high[rows])
        there = evaluate(trial, rows)
        step = trial - here
        lower = there.cost < cost[rows] + 0.1 * np.minimum((slope * step).sum(axis=1), 0.0)
        # A step that fails teaches too: it is the only way to learn of a kink.
        seen, moved = np.isfinite(there.cost), rows[lower]
        change = there.gradient[seen] - gradient[rows[seen]]
        learnt[rows[seen]] = _update(learnt[rows[seen]], step[seen], change, lower[seen])
        point[moved], cost[moved] = trial[lower], there.cost[lower]
        gradient[moved], expected[moved] = there.gradient[lower], there.curvature[lower]
        length[rows] = np.where(lower, np.minimum(4 * length[rows], 1.0), 0.5 * length[rows])
    return Minima(point, cost, valid)


def _newton_step(curvature: Floats, slope: Floats, free: NDArray[np.bool_]) -> Floats:
    """Solve for the free parameters, in units of their own curvature, with a ridge for degenerate ones."""
    diagonal = np.diagonal(curvature, axis1=1, axis2=2)
    usable = free & (diagonal > 0)
    unit = usable / np.sqrt(np.where(usable, diagonal, 1.0))
    scaled = curvature * unit[:, :, None] * unit[:, None, :]
    each = np.arange(slope.shape[1])
    scaled[:, each, each] = 1 + 1e-9
    return np.asarray(-unit * np.linalg.solve(scaled, (unit * slope)[:, :, None])[:, :, 0])


def _update(curvature: Floats, step: Floats, change: Floats, accepted: NDArray[np.bool_]) -> Floats:
    """Apply the BFGS update, damped so that the curvature along the step changes by a bounded factor.

    It then stays positive where the cost is concave (Powell), and one wild step cannot ruin it.
    """
    predicted = (curvature * step[:, None, :]).sum(axis=2)
    with np.errstate(all="ignore"):
        before, found = (predicted * step).sum(axis=1), (change * step).sum(axis=1)
        bounded = np.clip(found, np.where(accepted, 0.2, 1.0) * before, 10 * before)
        trust = np.where(bounded == found, 1.0, (bounded - before) / (found - before))[:, None]
        change = trust * change + (1 - trust) * predicted
        added = change[:, :, None] * change[:, None, :] / bounded[:, None, None]
        updated = curvature + added - predicted[:, :, None] * predicted[:, None, :] / before[:, None, None]
    return np.where(np.isfinite(updated).all(axis=(1, 2), keepdims=True), updated, curvature)
