"""Sums, products and functions of jets: arrays of a value and its derivatives, as in `jet_indices`."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Integers

_STEEPEST = 1e120  # stands for an infinite derivative, as in the kernels


def finite(jet: Floats) -> Floats:
    """Put large numbers in the place of infinite derivatives."""
    return jet if np.isfinite(jet).all() else np.nan_to_num(jet, posinf=_STEEPEST, neginf=-_STEEPEST)


class Jets(NamedTuple):
    """The jets in `size` parameters, with derivatives up to `order`. No row depends on that order."""

    size: int
    order: int

    @property
    def length(self) -> int:
        """The number of rows."""
        return math.comb(self.size + self.order, self.order)

    @property
    def first(self) -> slice:
        """The rows of the first derivatives."""
        return slice(1, 1 + self.size * (self.order > 0))

    @property
    def second(self) -> slice:
        """The rows of the second derivatives."""
        return slice(self.first.stop, self.length)

    def constant(self, value: Floats) -> Floats:
        """Give the jet of what depends on no parameter."""
        jet = np.zeros((self.length, *value.shape))
        jet[0] = value
        return jet

    def rows_of(self, fewer: Jets) -> Integers:
        """Give the rows that the jets in the first few parameters have here."""
        return _rows_of(self, fewer)

    def add_mixed(self, jet: Floats, parameter: int, products: Floats) -> None:
        """Add ``aᵢ bⱼ + aⱼ bᵢ`` to the second derivatives in j = `parameter`, given the `products` aᵢ bⱼ."""
        rows = _second_rows(self.size)[parameter]
        jet[rows] += products
        jet[rows[parameter]] += products[parameter]

    def add_unmixed(self, jet: Floats, values: Floats) -> None:
        """Add to each parameter's own second derivative."""
        jet[_second_rows(self.size).diagonal()] += values

    def product(self, jet: Floats, other: Floats, fewer: Jets) -> Floats:
        """Multiply by an `other` jet, which is in the first few parameters."""
        found = jet * other[0]
        if self.order:
            found[self.rows_of(fewer)[1:]] += jet[0] * other[1:]
        for parameter in range(fewer.size if self.order > 1 else 0):
            self.add_mixed(found, parameter, jet[self.first] * other[1 + parameter])
        return found  # type: ignore[no-any-return]

    def function(self, jet: Floats, value: Floats, first: Floats | float, second: Floats | float) -> Floats:
        """Apply a function that has this `value` and these derivatives at ``jet[0]``."""
        found = jet * first
        found[0] = value
        if self.order > 1:
            i, j = _pairs(self.size)
            found[self.second] += second * jet[i] * jet[j]
        return found

    def reciprocal(self, jet: Floats) -> Floats:
        """Give 1 over a jet that is not 0."""
        return self.function(jet / jet[0], np.ones(jet.shape[1:]), -1.0, 2.0) / jet[0]  # type: ignore[no-any-return]

    def log(self, jet: Floats) -> Floats:
        """Give the logarithm of a jet that is above 0."""
        return self.function(jet / jet[0], np.log(jet[0]), 1.0, -1.0)

    def exp(self, jet: Floats) -> Floats:
        """Give the exponential, which stops short of overflowing."""
        value = np.exp(np.minimum(jet[0], 300.0))
        return self.function(jet, value, value, value)

    def quotient(self, top: Floats, bottom: Floats) -> Floats:
        """Divide where `bottom` is above 0. Elsewhere give a constant: the limit of 0/0, or else 1."""
        above = bottom[0] > 0
        if above.all():
            return self.product(top, self.reciprocal(bottom), self)
        # The square norm of the gradient stands for the direction in which both leave 0.
        along, square = ((x[self.first] * bottom[self.first]).sum(axis=0) for x in (top, bottom))
        limit = np.divide(along, square, out=np.ones(along.shape), where=square > 0)
        return np.where(above, self.quotient(top, np.where(above, bottom, 1.0)), self.constant(limit))


@lru_cache(maxsize=64)
def _pairs(size: int) -> tuple[Integers, Integers]:
    """Give, for each second derivative, the rows of its two first ones."""
    i, j = np.tril_indices(size)
    return 1 + i, 1 + j


@lru_cache(maxsize=64)
def _second_rows(size: int) -> Integers:
    i, j = np.indices((size, size))
    high, low = np.maximum(i, j), np.minimum(i, j)
    return 1 + size + high * (high + 1) // 2 + low  # type: ignore[no-any-return]


@lru_cache(maxsize=64)
def _rows_of(jets: Jets, fewer: Jets) -> Integers:
    rows = np.arange(fewer.length)
    rows[fewer.second] += jets.size - fewer.size
    return rows
