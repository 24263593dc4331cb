"""One tested value of a parameter: what the data say of it, and the toys that it would produce."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...model._arrays import Floats
from .minimise import Minima
from .model import Observations, ToyModel
from .streams import stream

# The largest array that a batch of toys may need, in numbers.
_MOST_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Hypothesis:
    """The world that best explains data and simulation when one parameter is held at a value.

    Attributes
    ----------
    point, best
        All parameters in that world, and at the free fit.
    counts, events
        The expected data in each bin, and the expected effective events in each cell.
    ratio, cost
        The observed ``−2 Δlog L``, and the observed cost at the free fit. NaN if a fit failed.
    """

    model: ToyModel
    parameter: int
    point: Floats
    best: Floats
    counts: Floats
    events: Floats
    ratio: float
    cost: float

    @classmethod
    def fit(cls, model: ToyModel, parameter: int, value: float, best: Floats) -> Hypothesis:
        """Fit the real experiment with the `parameter` at `value`."""
        starts = np.stack([best, model.start])
        starts[:, parameter] = value
        twice = np.zeros(2, dtype=np.int64)
        held = lowest(model.fit(model.observed.take(twice), starts, parameter), 2)
        if held.valid[0] and model.reweighted_entries:
            model = model.about(held.point[0])
            held = model.fit(model.observed, held.point, parameter)
        ((ratio, cost),) = _release(model, model.observed, held, best).tolist()
        if not np.isfinite(held.cost[0]):
            ratio = math.inf  # this value cannot produce the data
        counts, events = [], []
        with np.errstate(all="ignore"):
            for region, sources in zip(model.regions, model.profile(model.observed, held.point), strict=True):
                counts.append((sources.events * sources.weights).sum(axis=0)[0])
                exact = np.stack([sample.exact for sample in region.samples])
                events.append(np.where(exact, 0.0, sources.events[:, 0]).ravel())
        point = held.point[0]
        return cls(model, parameter, point, best, np.concatenate(counts), np.concatenate(events), ratio, cost)

    @property
    def batch_size(self) -> int:
        """How many toys to fit at once."""
        numbers = self.model.reweighted_entries + len(self.events) + len(self.counts) * len(self.point)
        return min(max(_MOST_NUMBERS // (2 * numbers), 1), 250)

    def draw(self, seed: int, indices: range) -> Observations:
        """Draw data, simulation and the measurements behind the constraints."""
        model, means = self.model, np.concatenate([self.counts, self.events])
        drawn, pulls = np.empty((len(indices), len(means))), np.empty((len(indices), len(model.sigmas)))
        for row, index in enumerate(indices):
            rng = stream(seed, index)
            rng.standard_normal(out=pulls[row])
            drawn[row] = rng.poisson(means)
        counts, events = np.split(drawn, [len(self.counts)], axis=1)
        return Observations(counts, events, self.point[model.constrained] + pulls * model.sigmas)

    def run(self, seed: int, indices: range) -> Floats:
        """Give a row for each toy: its ratio and its cost, as for the real experiment."""
        toys = self.draw(seed, indices)
        held = self.model.fit(toys, np.tile(self.point, (len(toys), 1)), self.parameter)
        return _release(self.model, toys, held, self.best)


def lowest(minima: Minima, tries: int) -> Minima:
    """Keep the lowest of each `tries` consecutive fits. It is valid if a valid one is about as low."""
    cost, valid = minima.cost.reshape(-1, tries), minima.valid.reshape(-1, tries)
    chosen = cost.argmin(axis=1) + tries * np.arange(len(cost))
    confirmed = (valid & (cost <= minima.cost[chosen, None] + 1e-2)).any(axis=1)
    return Minima(minima.point[chosen], minima.cost[chosen], np.asarray(confirmed))


def _release(model: ToyModel, seen: Observations, held: Minima, best: Floats) -> Floats:
    """Free the held parameter. The second start finds another minimum, or leaves a point of no slope."""
    starts = np.stack([held.point, np.broadcast_to(best, held.point.shape)], axis=1).reshape(-1, len(best))
    free = lowest(model.fit(seen.take(np.repeat(np.arange(len(seen)), 2)), starts), 2)
    with np.errstate(invalid="ignore"):
        results = np.stack([2 * (held.cost - free.cost), free.cost], axis=1)
    return np.where((held.valid & free.valid)[:, None], results, np.nan)
