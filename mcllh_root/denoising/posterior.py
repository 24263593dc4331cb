"""The true variations behind noisy ones, under a mixture of Gaussian processes.

A component of the mixture is a kernel with an amplitude. Each row is decomposed once for each kernel, in that
kernel's basis, which then serves all amplitudes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Flags, Floats, Integers
from .bases import KERNELS, WHITE
from .parts import ratio

_SQUARES = np.append(0.0, np.geomspace(1e-5, 3, 23)) ** 2  # of the relative amplitudes
# A bin keeps its own value if it is this many σ further from what the others predict than chance would take
# the worst of them.
_FEATURE = 0.7
_MOST_FEATURES = 4
_LEAST_VARIANCE = 1e-14  # a smaller one would drown the other cells in rounding
# Estimates use this many times the prior variance that explains the data best. Shrinking in full gives the
# least error, but a biased one, which intervals do not cover. The factor was set on toys.
_LOOSER = 2.0
_BINS_AT_ONCE = 512


class Averaged(NamedTuple):
    """Relative variations, with each cell's variance. `apart` is the part of that which no cells share.

    The rest of a group's summed covariance is FᵀF, where F is its entry in `factors`.
    """

    mean: Floats
    variance: Floats
    apart: Floats
    factors: Iterator[Floats]


class _Modes(NamedTuple):
    """Each row's modes in one basis: how well each is measured, and the data along it."""

    vectors: Floats
    precision: Floats
    seen: Floats

    @classmethod
    def of(cls, basis: Floats, values: Floats, weights: Floats) -> _Modes:
        size = basis.shape[1]
        gram = np.zeros((len(values), size * size))
        for start in range(0, len(basis), _BINS_AT_ONCE):
            some = slice(start, start + _BINS_AT_ONCE)
            gram += weights[:, some] @ np.einsum("bi,bj->bij", basis[some], basis[some]).reshape(
                -1, size * size
            )
        precision, vectors = np.linalg.eigh(gram.reshape(-1, size, size))
        resolved = precision > 1e-14 * precision[:, -1:]
        seen = np.einsum("nij,ni->nj", vectors, (weights * values) @ basis)
        return cls(vectors, precision * resolved, seen * resolved)

    def variances(self, squares: Floats = _SQUARES[:, np.newaxis]) -> Floats:
        """Give the posterior variance by row, amplitude and mode."""
        return squares / (1 + squares * self.precision[:, np.newaxis])

    def evidence(self) -> Floats:
        """Give the log of the Bayes factor over no variation, by row and amplitude."""
        gain = np.einsum("nam,nm->na", self.variances(), self.seen**2)
        return 0.5 * (gain - np.log1p(_SQUARES[:, np.newaxis] * self.precision[:, np.newaxis]).sum(axis=2))  # type: ignore[no-any-return]

    def in_cells(self, basis: Floats, mean: Floats) -> Floats:
        return np.einsum("nij,nj->ni", self.vectors, mean) @ basis.T  # type: ignore[no-any-return]


def _turned(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def _cell_variances(basis: Floats, covariances: Floats) -> Floats:
    step = max(1, 2**20 // basis.size)
    parts = (covariances[i : i + step] for i in range(0, len(covariances), step))
    return np.concatenate([np.einsum("nbi,bi->nb", basis @ x, basis) for x in parts])


class Posterior:
    """Rows of relative `values` with their `variances`, on one grid of bins. A variance of 0 means no datum.

    Attributes
    ----------
    likelihood
        By row, kernel and amplitude, relative to each row's highest.
    """

    def __init__(self, bases: Sequence[Floats], values: Floats, variances: Floats) -> None:
        self._bases, self._values, self._variances = bases, values, variances
        self._weights = (variances > 0) / np.maximum(variances, _LEAST_VARIANCE)
        self._modes = [_Modes.of(basis, values, self._weights) for basis in bases]
        evidence = np.stack([modes.evidence() for modes in self._modes], axis=1)
        rows = np.flatnonzero(np.count_nonzero(variances, axis=1) > 3)
        for _ in range(_MOST_FEATURES):
            pulls = self._pulls(rows, evidence[rows])
            worst, others = pulls.max(axis=1, initial=0), np.count_nonzero(pulls, axis=1) - 1
            scatter = np.sqrt(np.maximum(ratio((pulls**2).sum(axis=1) - worst**2, others), 1.0))
            sharp = worst > (np.sqrt(2 * np.log(max(values.shape[1], 20))) + _FEATURE) * np.minimum(
                scatter, 1.5
            )
            if not sharp.any():
                break
            rows = rows[sharp]
            self._weights[rows, pulls[sharp].argmax(axis=1)] = 0.0
            for k, (basis, modes) in enumerate(zip(bases, self._modes, strict=True)):
                again = _Modes.of(basis, values[rows], self._weights[rows])
                for old, new in zip(modes, again, strict=True):
                    old[rows] = new
                evidence[rows, k] = again.evidence()
        self.likelihood = np.exp(evidence - evidence.max(axis=(1, 2), keepdims=True))

    def _pulls(self, rows: Integers, evidence: Floats) -> Floats:
        """Hold each cell against what the others predict, under each row's best smooth component."""
        best = evidence[:, :WHITE].reshape(len(rows), WHITE * len(_SQUARES)).argmax(axis=1)
        kernel, amplitude = np.divmod(best, len(_SQUARES))
        pulls = np.zeros((len(rows), self._values.shape[1]))
        for k in np.unique(kernel).tolist():
            some, basis = rows[kernel == k], self._bases[k]
            modes, weights = _Modes(*(x[some] for x in self._modes[k])), self._weights[some]
            variances = modes.variances(_SQUARES[amplitude[kernel == k], np.newaxis, np.newaxis])
            covariances = (modes.vectors * variances) @ _turned(modes.vectors)
            left = self._values[some] - modes.in_cells(basis, variances[:, 0] * modes.seen)
            free = np.maximum(1 - weights * _cell_variances(basis, covariances), 1e-3)
            pulls[kernel == k] = np.abs(left) * np.sqrt(weights / free)
        return pulls

    def estimate(self, prior: Floats, groups: Integers, importance: Floats) -> Averaged:
        """Average over the components. Covariances are summed with `importance` over the sorted `groups`."""
        shares = self.likelihood * prior
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        by_kernel, variance, factors = shares.sum(axis=2).T, np.zeros(self._values.shape), []
        means = np.zeros((KERNELS, *variance.shape))
        for k, (basis, modes) in enumerate(zip(self._bases, self._modes, strict=True)):
            variances, share = modes.variances(_LOOSER * _SQUARES[:, np.newaxis]), shares[:, k, :, np.newaxis]
            each = variances * modes.seen[:, np.newaxis]
            mean = ratio((share * each).sum(axis=1), by_kernel[k, :, np.newaxis])
            spread = (np.sqrt(share) * (each - mean[:, np.newaxis])) @ _turned(modes.vectors)
            within = modes.vectors * (share * variances).sum(axis=1, keepdims=True)
            covariances = within @ _turned(modes.vectors) + _turned(spread) @ spread
            means[k] = modes.in_cells(basis, mean)
            variance += _cell_variances(basis, covariances)
            strengths, vectors = np.linalg.eigh(
                np.add.reduceat(covariances * importance[:, np.newaxis, np.newaxis], starts)
            )
            factors.append(_turned(vectors * np.sqrt(np.maximum(strengths, 0))[:, np.newaxis]) @ basis.T)
        mean = np.einsum("kn,knb->nb", by_kernel, means)
        means -= mean
        variance += np.einsum("kn,knb,knb->nb", by_kernel, means, means)
        means *= np.sqrt(by_kernel * importance)[..., np.newaxis]

        kept, smooth = self._kept(mean), self._weights > 0
        apart = kept * self._variances
        whole = (
            np.vstack([*(x[i] for x in factors), *between])
            for i, between in enumerate(np.split(means, starts[1:], axis=1))
        )
        return Averaged(mean + kept * (self._values - mean), variance * smooth + apart, apart, whole)

    def _kept(self, mean: Floats) -> Floats:
        """Give the share that each cell keeps of what `mean` leaves: all of a feature, and any excess."""
        smooth: Flags = self._weights > 0
        cells = smooth.sum(axis=1, keepdims=True)
        left = ratio((self._weights * (self._values - mean) ** 2).sum(axis=1, keepdims=True), cells)
        excess = np.where(
            left > 1 + 4 * np.sqrt(ratio(np.full(1, 2.0), cells)), 1 - ratio(np.ones(1), left), 0
        )
        return np.where(smooth, excess, 1.0)


def learn_priors(likelihood: Floats, systematic: Integers) -> Floats:
    """Give each row its mixture's proportions: learnt from all rows, and then from its systematic's."""
    flat = np.full((1, *likelihood.shape[1:]), 1 / likelihood[0].size)
    common = _proportions(likelihood, np.zeros(len(likelihood), dtype=np.int64), flat, 2)
    owner = np.unique(systematic, return_inverse=True)[1]
    return _proportions(likelihood, owner, common, 10)[owner]


def _proportions(likelihood: Floats, owner: Integers, toward: Floats, strength: float) -> Floats:
    """Run expectation-maximisation for each owner, with `strength` rows' worth of `toward`."""
    order = np.argsort(owner, kind="stable")
    likelihood, owner = likelihood[order], owner[order]
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    prior = np.repeat(toward, len(starts), axis=0)
    for _ in range(30):
        shares = likelihood * prior[owner]
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        prior = np.add.reduceat(shares, starts) + strength * toward
        prior /= prior.sum(axis=(1, 2), keepdims=True)
    return prior
