"""One dataset's weights as the terms that a kernel takes, and the chain rule back to each event's weight.

Weights and terms are jets: along their first axis, the value is followed by any derivatives in the
parameters of the dataset's reweighting, in the order of `jet_indices`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from ..._arrays import Flags, Floats, Integers
from ...histograms.dataset import Dataset
from ...histograms.events import Events
from . import CellForm, Method
from .cells import EMPTY_SOURCE_COUNT, Cells
from .typical import nearest_filled, typical_weights

Index = tuple[int, ...]  # the parameters in which a row of a jet is a derivative


def jet_indices(size: int, order: int) -> list[Index]:
    """Give, for each row of a jet in `size` parameters up to `order`, those in which it is a derivative."""
    first = [(i,) for i in range(size)]
    second = [(i, j) for i in range(size) for j in range(i + 1)]
    return [(), *(first if order > 0 else ()), *(second if order > 1 else ())]


class Weights(NamedTuple):
    """A dataset's weights before its norm. What the terms at hand do not need is None.

    Attributes
    ----------
    sumw, sumw2, largest
        The jets of Σw, Σw² and the largest weight in each flat bin.
    factors
        The jet of each event's factor.
    parameters
        How many the jets are in. It is at least 1 for a reweighted dataset.
    """

    sumw: Floats
    sumw2: Floats | None
    largest: Floats | None
    factors: Floats | None = None
    parameters: int = 0

    @classmethod
    def of(cls, dataset: Dataset) -> Weights:
        """Give the nominal weights of a `dataset`."""
        largest = None if dataset.max_weight is None else dataset.max_weight.reshape(1, -1)
        return cls(dataset.sumw.reshape(1, -1), dataset.sumw2.reshape(1, -1), largest)


class Terms(ABC):
    """What all kinds of terms share: the weight of pseudo-events, which follows the current weights.

    Parameters
    ----------
    dataset, cells, row
        The dataset, the cells of its region, and its row among those.
    method
        The region's.

    Attributes
    ----------
    extra
        Each term's third number, if the method's kernel takes one. See `CellForm`.
    needs_squares, needs_events
        Whether `arrays` uses Σw², and each event's factor.
    """

    extra: Floats | None
    needs_squares = False
    needs_events = False

    def __init__(self, dataset: Dataset, cells: Cells, row: int, method: Method) -> None:
        self.dataset = dataset
        self.simulated, self.exact, self.pseudo = cells.simulated[row], cells.exact[row], cells.pseudo[row]
        self.count = cells.count[row]
        self.pseudo_rule, self.has_pseudo = method.pseudo_weight, bool(self.pseudo.any())

    @abstractmethod
    def arrays(self, weights: Weights) -> tuple[Floats, Floats]:
        """Give the jets of each term's mean and scale under these `weights`, each of shape (J, terms)."""

    @abstractmethod
    def weight_gradient(self, weights: Weights, by_term: Floats, at_fixed_scale: Floats) -> Floats:
        """Pass the derivatives of log L in the terms on to the events.

        Parameters
        ----------
        weights
            The current ones, without derivatives.
        by_term, at_fixed_scale
            The derivative in each term's mean, with its scale moving in proportion and with that fixed.

        Returns
        -------
        numpy.ndarray
            The derivative in the weight of each entry of the dataset's events.
        """

    def cell_index(self) -> Integers:
        """Give each term's flat bin."""
        return np.arange(len(self.count))

    @property
    def events(self) -> Events:
        """The events of a dataset that is known to have them."""
        assert self.dataset.events is not None
        return self.dataset.events

    def event_weights(self, weights: Weights) -> Floats:
        """Give the jet of each entry's current weight."""
        return self.events.weights[np.newaxis] * (1.0 if weights.factors is None else weights.factors)

    def per_event(self, values: Floats | Flags) -> Floats:
        """Repeat each cell's value for its entries, times the number of events that each stands for."""
        spread = np.repeat(values.astype(np.float64, copy=False), np.diff(self.events.offsets))
        return spread if self.events.multiplicity is None else spread * self.events.multiplicity

    def filled_sums(self, weights: Weights) -> Floats:
        """Give Σw in the filled cells. A sum that a reweighting has taken below 0 stops at 0."""
        return np.where((self.simulated | self.exact) & (weights.sumw[0] >= 0), weights.sumw, 0.0)

    def filler_weight(self, weights: Weights, rule: str) -> Floats:
        """Give the jet of the "max" or "mean" weight, by `rule`, over the simulated cells, as a column."""
        cells = self.simulated
        if rule == "mean":
            total = weights.sumw[:, cells & (weights.sumw[0] >= 0)].sum(1, keepdims=True)
            return total / self.count[cells].sum()  # type: ignore[no-any-return]
        if weights.largest is None:
            assert weights.sumw2 is not None
            return np.sqrt((weights.sumw2[:, cells] / self.count[cells]).max(1, keepdims=True))  # type: ignore[no-any-return]
        heaviest = weights.largest[:, [np.where(cells, weights.largest[0], -np.inf).argmax()]]
        return heaviest * (heaviest[0] >= 0)  # type: ignore[no-any-return]

    def add_filler_gradient(self, gradient: Floats, weights: Weights, rule: str, by_filler: float) -> None:
        """Pass the derivative in `filler_weight` on to the events that make it."""
        assert weights.largest is not None
        if rule == "mean":
            counted = self.simulated & (weights.sumw[0] >= 0)
            gradient += self.per_event(counted) * (by_filler / self.count[self.simulated].sum())
            return
        cell = np.where(self.simulated, weights.largest[0], -np.inf).argmax()
        start, stop = self.events.offsets[cell : cell + 2]
        gradient[start + self.event_weights(weights)[0, start:stop].argmax()] += by_filler


class CellTerms(Terms):
    """One term for each cell, from its sums."""

    def __init__(self, dataset: Dataset, cells: Cells, row: int, method: Method, form: CellForm) -> None:
        super().__init__(dataset, cells, row, method)
        self.share, self.extra = form.share[row], None if form.extra is None else form.extra[row]
        self.spread_factor, self.mean_factor = form.spread_factor, form.mean_factor
        self.needs_squares = form.spread_factor > 0
        fillers = ((self.pseudo, self.pseudo_rule), (cells.empty_source[row], "mean"))
        self.fillers = [(where, rule) for where, rule in fillers if where.any()]

    def _scales(self, weights: Weights) -> tuple[Floats, Floats]:
        """Give the parts of the scale that come from Σw²/Σw and from Σw/n."""
        from_spread = from_mean = np.zeros(weights.sumw.shape)
        if self.spread_factor:
            from_spread = self.spread_factor * _spread(weights, self.simulated & (weights.sumw[0] > 0))
        if self.mean_factor:
            counted = self.simulated & (weights.sumw[0] >= 0)
            from_mean = self.mean_factor * _ratio(weights.sumw, self.count, counted)
        return from_spread, from_mean

    @override
    def arrays(self, weights: Weights) -> tuple[Floats, Floats]:
        sumw, scale = self.filled_sums(weights), np.add(*self._scales(weights))
        for where, rule in self.fillers:
            weight = self.filler_weight(weights, rule)
            sumw[:, where] = self.count[where] * weight
            scale[:, where] = (self.spread_factor + self.mean_factor) * weight
        return self.share * sumw, scale

    @override
    def weight_gradient(self, weights: Weights, by_term: Floats, at_fixed_scale: Floats) -> Floats:
        (from_spread,), (from_mean,) = self._scales(weights)
        varies = from_spread + from_mean > 0
        # d log L = at_fixed_scale·da + (by_term − at_fixed_scale)·a·dθ/θ, with a = share·Σw.
        by_scale = _ratio((by_term - at_fixed_scale) * self.share, from_spread + from_mean, varies)
        by_sumw = np.where(varies, at_fixed_scale, by_term) * self.share
        by_sumw += by_scale * (from_mean - from_spread)
        counted = (self.simulated | self.exact) & (weights.sumw[0] >= 0)
        gradient = self.per_event(np.where(counted, by_sumw, 0.0))
        if self.spread_factor:
            gradient += self.per_event(2.0 * self.spread_factor * by_scale) * self.event_weights(weights)[0]
        for where, rule in self.fillers:
            by_filler = float((by_term * self.share * self.count)[where].sum())
            self.add_filler_gradient(gradient, weights, rule, by_filler)
        return gradient


class TypicalTerms(Terms):
    """One source for each cell, of a fixed number of events of the typical weight there.

    Both are measured on the `reference` weights. A reweighting then scales a cell's weight as it scales its
    yield, or that of the nearest filled cell.

    Attributes
    ----------
    effective, typical, block
        Each cell's Σw over its typical weight, that weight, and the block of cells that shares it.
    weight
        The typical weight before any reweighting. It is 0 where there is no source.
    """

    def __init__(self, dataset: Dataset, cells: Cells, row: int, method: Method, reference: Weights) -> None:
        super().__init__(dataset, cells, row, method)
        self.bins, self.nominal = np.flatnonzero(cells.occupied_bins), dataset.sumw.ravel()
        self.effective, self.typical, self.weight = np.zeros((3, len(self.count)))
        self.block, self.is_reweighted = np.zeros(len(self.count), dtype=np.int64), False
        self._donor: Integers | None = None
        if self.simulated.any():
            self._measure(reference)
        self.weight *= self.simulated | cells.empty_source[row]
        self.extra = np.where(self.weight > 0, np.maximum(self.effective, EMPTY_SOURCE_COUNT), self.count)

    def _measure(self, reference: Weights) -> None:
        assert reference.sumw2 is not None
        sumw, sumw2, filled = reference.sumw[0], reference.sumw2[0], self.simulated | self.exact
        # Values that empty a filled cell say nothing about that cell's weights.
        self.is_reweighted = reference.parameters > 0 and bool((sumw * sumw2 > 0)[filled].all())
        if not self.is_reweighted:
            sumw, sumw2 = self.nominal, self.dataset.sumw2.ravel()
        found = typical_weights((sumw * self.simulated)[self.bins], sumw2[self.bins], self._position())
        self.typical[self.bins], self.block[self.bins] = found.weight, found.block
        self.effective = _ratio(sumw, self.typical, self.simulated)
        factor = sumw[self.donor] / self.nominal[self.donor] if self.is_reweighted else 1.0
        self.weight = self.typical / factor

    def _position(self) -> Floats:
        return np.array(np.unravel_index(self.bins, self.dataset.shape), dtype=np.float64)

    @property
    def donor(self) -> Integers:
        """For each cell, the nearest filled one."""
        if self._donor is None:
            filled = self.simulated | self.exact
            donor = np.full(len(filled), filled.argmax())
            donor[self.bins] = self.bins[nearest_filled(filled[self.bins], self._position())]
            self._donor = donor
        return self._donor

    @override
    def arrays(self, weights: Weights) -> tuple[Floats, Floats]:
        assert self.extra is not None
        sumw = self.filled_sums(weights)
        if weights.parameters and self.simulated.any():
            scale = sumw[:, self.donor] * (self.weight / self.nominal[self.donor])
        else:
            scale = np.tile(self.weight, (len(sumw), 1))
        if self.has_pseudo:
            scale[:, self.pseudo] = self.filler_weight(weights, self.pseudo_rule)
        return np.where(self.exact, sumw, self.extra * scale), scale

    @override
    def weight_gradient(self, weights: Weights, by_term: Floats, at_fixed_scale: Floats) -> Floats:
        assert self.extra is not None
        by_sumw = by_term * self.exact
        if self.simulated.any():
            lent = by_term * self.extra * self.weight / self.nominal[self.donor]
            by_sumw = by_sumw + np.bincount(self.donor, lent, len(by_term))
        gradient = self.per_event(by_sumw * (weights.sumw[0] >= 0))
        if self.has_pseudo:
            self.add_filler_gradient(gradient, weights, self.pseudo_rule, float(by_term[self.pseudo].sum()))
        return gradient


class EventTerms(Terms):
    """Terms for each event, pseudo-event and exact cell, in the order of their bins.

    Unless the weights will move apart, equal weights in a cell are one term.
    """

    needs_events = True

    def __init__(self, dataset: Dataset, cells: Cells, row: int, method: Method, *, merge: bool) -> None:
        super().__init__(dataset, cells, row, method)
        entries, cell, repeats = self._entries(merge)
        pseudo, exact = np.flatnonzero(self.pseudo), np.flatnonzero(self.exact)
        # `source` indexes the events, then each cell's sum, then the pseudo-events' weight.
        first_sum = 0 if dataset.events is None else len(dataset.events)
        source = np.concatenate([entries, np.full(len(pseudo), first_sum + len(self.count))])
        cell, repeats = np.concatenate([cell, pseudo]), np.concatenate([repeats, np.ones(len(pseudo))])
        forms = method.event_forms(repeats, cells.share[row][cell], cells.bin_count[cell])
        blocks: list[tuple[Any, ...]] = [(cell, source, *form) for form in forms]
        # An exact mean is a term of scale 0: a plain gamma term for gen1, a source of no events for Chirkin.
        blocks.append((exact, first_sum + exact, 1.0, 0.0, float(method.probabilistic)))
        columns = [
            np.concatenate([np.broadcast_to(block[i], len(block[0])) for block in blocks]) for i in range(5)
        ]
        order = np.argsort(columns[0], kind="stable")
        self.cell, self.source, self.shape, self.stretch, self.extra = (x[order] for x in columns)

    def _entries(self, merge: bool) -> tuple[Integers, Integers, Floats]:
        """Give an entry, its cell and its number of events for each group of weights in simulated cells."""
        if not self.simulated.any():
            return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        repeats = self.per_event(self.simulated)
        entries = np.flatnonzero(repeats)
        cell = np.repeat(np.arange(len(self.count)), np.diff(self.events.offsets))[entries]
        if not merge:
            return entries, cell, repeats[entries]
        entries = entries[np.lexsort((self.events.weights[entries], cell))]
        differs = (np.diff(self.events.weights[entries]) != 0) | (np.diff(cell) != 0)
        starts = np.flatnonzero(np.concatenate([[True], differs]))
        return entries[starts], cell[starts], np.add.reduceat(repeats[entries], starts)

    @override
    def cell_index(self) -> Integers:
        return self.cell

    @override
    def arrays(self, weights: Weights) -> tuple[Floats, Floats]:
        nothing = np.zeros((len(weights.sumw), 1))
        filler = self.filler_weight(weights, self.pseudo_rule) if self.has_pseudo else nothing
        events = nothing[:, :0] if self.dataset.events is None else self.event_weights(weights)
        # Indexing would be slower, and would give the rows of the jet interleaved.
        taken = np.concatenate([events, self.filled_sums(weights), filler], axis=1).take(self.source, axis=1)
        return self.shape * taken, np.multiply(taken, self.stretch, out=taken)

    @override
    def weight_gradient(self, weights: Weights, by_term: Floats, at_fixed_scale: Floats) -> Floats:
        entries = len(self.events)
        by_source = np.bincount(self.source, self.shape * by_term, entries + len(self.count) + 1)
        gradient = by_source[:entries].astype(np.float64, copy=False)
        if self.exact.any():
            gradient += self.per_event(np.where(weights.sumw[0] >= 0, by_source[entries:-1], 0.0))
        if self.has_pseudo:
            self.add_filler_gradient(gradient, weights, self.pseudo_rule, float(by_source[-1]))
        return gradient


def _ratio(numerator: Floats, denominator: Floats, where: Flags) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=where)


def _spread(weights: Weights, where: Flags) -> Floats:
    """Give the jet of Σw²/Σw, by the quotient rule."""
    assert weights.sumw2 is not None
    top, bottom = (_ratio(x, weights.sumw[0], where) for x in (weights.sumw2, weights.sumw))
    for row, indices in enumerate(jet_indices(weights.parameters, 2)[1 : len(top)], 1):
        top[row] -= top[0] * bottom[row]
        if len(indices) == 2:
            i, j = 1 + indices[0], 1 + indices[1]
            top[row] -= top[i] * bottom[j] + top[j] * bottom[i]
    return top
