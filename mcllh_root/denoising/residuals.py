"""Shapes that span what is still unknown of the variations, once they are estimated."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._arrays import Floats

_WEAKEST = 0.05  # the χ² by which a shape moves the bins
MOST_SHAPES = 200
_MOST_DENSE_BINS = 2000


class Unknown:
    """The summed covariance of some bins, in units of their errors, and each sample's share of it."""

    def __init__(self, samples: int, bins: int) -> None:
        self._factors: list[Floats] = []
        self._apart, self._by_sample = np.zeros(bins), np.zeros((samples, bins))

    def add(self, sample: int, factor: Floats, apart: Floats) -> None:
        """Add a sample's covariance FᵀF + diag(apart)."""
        self._factors.append(factor[(factor**2).sum(axis=1) > 1e-7])
        self._apart += apart
        self._by_sample[sample] += (factor**2).sum(axis=0) + apart

    def shapes(self) -> Iterator[Floats]:
        """Give the leading eigenvectors, strongest first, as shifts by sample and bin."""
        total = self._by_sample.sum(axis=0)
        if total.sum() <= _WEAKEST:
            return
        strengths, vectors = self._leading(np.vstack(self._factors))
        shares = self._by_sample / np.maximum(total, 1e-300)
        for i in np.argsort(-strengths)[: min(np.count_nonzero(strengths > _WEAKEST), MOST_SHAPES)]:
            vector = vectors[:, i]
            yield shares * vector * np.copysign(np.sqrt(strengths[i]), vector[np.abs(vector).argmax()])

    def _leading(self, factor: Floats) -> tuple[Floats, Floats]:
        bins = len(self._apart)
        if bins <= _MOST_DENSE_BINS:
            return np.linalg.eigh(factor.T @ factor + np.diag(self._apart))
        # Subspace iteration, which needs no matrix of bins by bins.
        span = np.random.default_rng(0).normal(size=(bins, MOST_SHAPES + 20))
        for _ in range(4):
            basis = np.linalg.qr(span)[0]
            span = factor.T @ (factor @ basis) + self._apart[:, np.newaxis] * basis
        strengths, vectors = np.linalg.eigh(basis.T @ span)
        return strengths, basis @ vectors
