"""One dataset's weights as the terms that a kernel takes, and the chain rule back to each event's weight."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from ._arrays import Floats, Integers
from .dataset import Dataset
from .events import Events
from .methods import CellForm, Method
from .priors import Cells, Flags


class Weights(NamedTuple):
    """A dataset's weights at some parameters, before its norm: sums per flat bin, and factors per event."""

    sumw: Floats
    sumw2: Floats
    largest: Floats | None
    factors: Floats | float = 1.0

    @classmethod
    def of(cls, dataset: Dataset) -> Weights:
        """Give the nominal weights."""
        largest = None if dataset.max_weight is None else dataset.max_weight.ravel()
        return cls(dataset.sumw.ravel(), dataset.sumw2.ravel(), largest)


class Terms(ABC):
    """What the two layouts share: the weight of pseudo-events, which follows the current weights."""

    extra: Floats | None

    def __init__(self, dataset: Dataset, cells: Cells, row: int, method: Method) -> None:
        self.dataset = dataset
        self.simulated, self.exact, self.pseudo = cells.simulated[row], cells.exact[row], cells.pseudo[row]
        self.count = cells.count[row]
        self.pseudo_rule = method.pseudo_weight

    @abstractmethod
    def arrays(self, weights: Weights) -> tuple[Floats, Floats]:
        """Give each term's mean and scale."""

    @abstractmethod
    def weight_gradient(self, weights: Weights, slope: Floats, shape_slope: Floats) -> Floats:
        """Give the derivative in each entry of the dataset's events, from the slopes of its terms."""

    @abstractmethod
    def cell_index(self) -> Integers:
        """Give each term's flat bin."""

    @property
    def events(self) -> Events:
        """The events of a dataset that is known to have them."""
        assert self.dataset.events is not None
        return self.dataset.events

    def per_event(self, values: Floats | Flags) -> Floats:
        """Repeat each cell's value for its entries, times the number of events that each stands for."""
        spread = np.repeat(values.astype(np.float64, copy=False), np.diff(self.events.offsets))
        return spread if self.events.multiplicity is None else spread * self.events.multiplicity

    def filler_weight(self, weights: Weights, rule: str) -> float:
        """Give the dataset's largest or mean weight, over its filled cells that are not exact."""
        cells = self.simulated
        if rule == "mean":
            return float(np.maximum(weights.sumw[cells], 0.0).sum() / self.count[cells].sum())
        if weights.largest is None:
            return float(np.sqrt((weights.sumw2[cells] / self.count[cells]).max()))
        return max(float(weights.largest[cells].max()), 0.0)

    def add_filler_gradient(self, gradient: Floats, weights: Weights, rule: str, slope: float) -> None:
        """Pass the derivative in `filler_weight` on to the events that make it."""
        assert weights.largest is not None
        if rule == "mean":
            counted = self.simulated & (weights.sumw >= 0)
            gradient += self.per_event(counted) * (slope / self.count[self.simulated].sum())
            return
        cell = np.where(self.simulated, weights.largest, -np.inf).argmax()
        start, stop = self.events.offsets[cell : cell + 2]
        gradient[start + (self.events.weights * weights.factors)[start:stop].argmax()] += slope


class CellTerms(Terms):
    """One term for each cell, from its sums."""

    def __init__(self, dataset: Dataset, cells: Cells, row: int, method: Method, form: CellForm) -> None:
        super().__init__(dataset, cells, row, method)
        self.share, self.by_spread, self.by_mean = form.share[row], form.by_spread, form.by_mean
        self.extra = None if form.extra is None else form.extra[row]
        fillers = ((self.pseudo, self.pseudo_rule), (cells.empty_source[row], "mean"))
        self.fillers = [(where, rule) for where, rule in fillers if where.any()]

    @override
    def cell_index(self) -> Integers:
        return np.arange(len(self.count))

    @override
    def arrays(self, weights: Weights) -> tuple[Floats, Floats]:
        # A sum that a reweighting has taken below 0 stops at 0.
        sumw = np.where(self.simulated | self.exact, np.maximum(weights.sumw, 0.0), 0.0)
        spread = self.simulated & (sumw > 0)
        scale = self.by_spread * _ratio(weights.sumw2, sumw, spread)
        if self.by_mean:
            scale += self.by_mean * _ratio(sumw, self.count, spread)
        for where, rule in self.fillers:
            weight = self.filler_weight(weights, rule)
            sumw[where] = self.count[where] * weight
            scale[where] = (self.by_spread + self.by_mean) * weight
        return self.share * sumw, scale

    @override
    def weight_gradient(self, weights: Weights, slope: Floats, shape_slope: Floats) -> Floats:
        spread = self.simulated & (weights.sumw > 0)
        by_spread = self.by_spread * _ratio(weights.sumw2, weights.sumw, spread)
        by_mean = self.by_mean * _ratio(weights.sumw, self.count, spread)
        # d log L = shape_slope·da + (slope − shape_slope)·a·dθ/θ, with a = share·Σw.
        by_scale = _ratio((slope - shape_slope) * self.share, by_spread + by_mean, by_spread + by_mean > 0)
        by_sumw = np.where(spread, shape_slope, slope) * self.share + by_scale * (by_mean - by_spread)
        by_sumw = np.where((self.simulated | self.exact) & (weights.sumw >= 0), by_sumw, 0.0)
        gradient = self.per_event(by_sumw)
        if self.by_spread:
            gradient += (
                self.per_event(2.0 * self.by_spread * by_scale) * self.events.weights * weights.factors
            )
        for where, rule in self.fillers:
            self.add_filler_gradient(
                gradient, weights, rule, float((slope * self.share * self.count)[where].sum())
            )
        return gradient


class EventTerms(Terms):
    """Terms for each event, pseudo-event and exact cell, in the order of their bins.

    Unless the weights will move apart, equal weights in a cell are one term.
    """

    def __init__(self, dataset: Dataset, cells: Cells, row: int, method: Method, *, merge: bool) -> None:
        super().__init__(dataset, cells, row, method)
        entries, cell, repeats = self._entries(merge)
        pseudo, exact = np.flatnonzero(self.pseudo), np.flatnonzero(self.exact)
        # `source` indexes the events, then each cell's sum, then the pseudo-events' weight.
        first_sum = 0 if dataset.events is None else len(dataset.events)
        source = np.concatenate([entries, np.full(len(pseudo), first_sum + len(self.count))])
        cell, repeats = np.concatenate([cell, pseudo]), np.concatenate([repeats, np.ones(len(pseudo))])
        forms = method._event_forms(repeats, cells.share[row][cell], cells.bin_count[cell])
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
        filler = self.filler_weight(weights, self.pseudo_rule) if self.pseudo.any() else 0.0
        events = np.zeros(0) if self.dataset.events is None else self.events.weights * weights.factors
        taken = np.concatenate([events, np.maximum(weights.sumw, 0.0), [filler]])[self.source]
        return self.shape * taken, self.stretch * taken

    @override
    def weight_gradient(self, weights: Weights, slope: Floats, shape_slope: Floats) -> Floats:
        entries = len(self.events)
        by_source = np.bincount(self.source, self.shape * slope, entries + len(self.count) + 1)
        gradient = by_source[:entries].astype(np.float64, copy=False)
        if self.exact.any():
            gradient += self.per_event(np.where(weights.sumw >= 0, by_source[entries:-1], 0.0))
        if self.pseudo.any():
            self.add_filler_gradient(gradient, weights, self.pseudo_rule, float(by_source[-1]))
        return gradient


def _ratio(numerator: Floats, denominator: Floats, where: Flags) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(len(where)), where=where)
