"""A new simulation of one sample, drawn from the events that it has."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._arrays import Floats, Integers
from ...histograms.dataset import Dataset
from ...histograms.events import Events, cell_sums
from ..methods.terms import TypicalTerms
from .layout import Layout


def simulate(layout: Layout, row: int, expected: Floats, drawn: Floats, rng: np.random.Generator) -> Dataset:
    """Make a new dataset for a row, whose cells expect so many events of their typical weights.

    One without single events gets the `drawn` numbers of those.
    """
    terms = layout.terms[row]
    assert isinstance(terms, TypicalTerms)
    events = None if terms.exact.any() else terms.dataset.events
    if events is not None and events.multiplicity is None:
        reweighted = terms.is_reweighted
        factors = (
            layout.region.reweights[row].factors(layout.reference) if reweighted else np.ones(len(events))
        )
        return _resample(terms, factors, expected, rng)
    count = np.where(terms.exact, 1.0, drawn)
    weight = np.where(terms.exact, terms.nominal, terms.weight) * (count > 0)
    sumw, sumw2 = count * weight, count * weight**2
    count[terms.exact], sumw2[terms.exact] = np.inf, 0.0
    if events is not None:
        events = Events(np.append(0, np.cumsum(sumw > 0)), weight[sumw > 0], count[sumw > 0])
    return _dataset(terms.dataset, count, sumw, sumw2, weight, events)


def _resample(terms: TypicalTerms, factors: Floats, expected: Floats, rng: np.random.Generator) -> Dataset:
    """Draw events whose weights scatter about a cell's typical one as those of its whole block do.

    A cell with one event or none would otherwise show no spread of weights at all.
    """
    events, size = terms.events, len(expected)
    cell_of = np.repeat(np.where(terms.simulated, np.arange(size), -1), np.diff(events.offsets))
    pool = np.flatnonzero((cell_of >= 0) & (factors > 0))
    relative = np.zeros(len(events))
    relative[pool] = events.weights[pool] * factors[pool] / terms.typical[cell_of[pool]]

    pool_block, blocks = terms.block[cell_of[pool]], terms.block.max() + 1
    members = np.bincount(pool_block, minlength=blocks)
    mean = np.bincount(pool_block, relative[pool], blocks) / members
    cells = np.repeat(np.arange(size), rng.poisson(expected / mean[terms.block]))
    block = terms.block[cells]
    by_block = pool[np.argsort(pool_block, kind="stable")]
    picked = by_block[(np.cumsum(members) - members)[block] + rng.integers(members[block])]

    # An event from another cell lends only its weight. The columns come from this cell, or its donor.
    lenders = pool[_weighted_pick(cell_of[pool], np.abs(relative[pool]), terms.donor[cells], rng)]
    source = np.where(cell_of[picked] == cells, picked, lenders)
    weights = relative[picked] * terms.typical[cells] / factors[source]
    drawn = Events.sort(cells, weights, size, {name: x[source] for name, x in events.columns.items()})
    return _dataset(terms.dataset, *cell_sums(cells, weights, size), drawn)


def _weighted_pick(group: Integers, weights: Floats, wanted: Integers, rng: np.random.Generator) -> Integers:
    """Pick a member of each `wanted` group, in proportion to its weight. `group` is sorted."""
    first, stop = np.searchsorted(group, wanted), np.searchsorted(group, wanted, "right")
    below = np.append(0.0, np.cumsum(weights))
    picked = np.searchsorted(below, rng.uniform(below[first], below[stop]), "right") - 1
    return np.asarray(np.clip(picked, first, stop - 1))


def _dataset(
    like: Dataset, count: Floats, sumw: Floats, sumw2: Floats, largest: Floats, events: Events | None
) -> Dataset:
    sums = {"count": count, "sumw": sumw, "sumw2": sumw2, "max_weight": largest}
    shaped: dict[str, Any] = {name: x.reshape(like.shape) for name, x in sums.items()}
    return Dataset(**shaped, events=events, binning=like.binning)
