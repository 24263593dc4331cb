"""What all the count distributions share: probabilities from the kernels, moments and random draws."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import update_wrapper
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import LARGEST_COUNT, Floats, as_floats
from ..errors import InputError
from ..kernels import kernels

Family = kernels.Family

_MOST_SUMMED = 30_000_000
_CHUNK = 2**16


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """A count distribution with its parameters set, as calling `poisson_gamma_sum` or the like gives it.

    Its methods broadcast against the parameters, and give a scalar where all are scalars.
    """

    _family: int
    # The kernel's terms, with the parameters' shape and a last axis over terms.
    _mean: Floats
    _scale: Floats
    _extra: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the parameters broadcast to."""
        return self._mean.shape[:-1]

    def __repr__(self) -> str:
        return f"<Distribution: mean {self.mean()}, variance {self.var()}>"

    def logpmf(self, k: ArrayLike) -> Any:
        """Give the log of the probability of the count `k`.

        Parameters
        ----------
        k
            The counts, which broadcast against the parameters.

        Returns
        -------
        numpy.ndarray
            The logarithms, precise far into the tails. They are −∞ unless `k` is whole and at least 0.
        """
        counts = _counts(k)
        shape = np.broadcast_shapes(counts.shape, self.shape)
        counts = np.broadcast_to(counts, shape).ravel()
        possible = np.flatnonzero((counts >= 0) & (counts == np.floor(counts)) & np.isfinite(counts))
        if len(possible) and counts[possible].max() > LARGEST_COUNT:
            raise InputError("counts may be at most 2^53")
        terms = self._mean.shape[-1]
        mean, scale, extra = (
            np.broadcast_to(x, (*shape, terms)).reshape(-1, terms).T.ravel()
            for x in (self._mean, self._scale, self._extra)
        )
        result = np.full(counts.size, -np.inf)
        kernels.Plan(self._family, counts, terms, mean, scale, extra, kept=possible).evaluate(
            [1.0] * terms, logl=result
        )
        return result.reshape(shape)[()]

    def pmf(self, k: ArrayLike) -> Any:
        """Give the probability of the count `k`.

        Parameters
        ----------
        k
            The counts, which broadcast against the parameters.

        Returns
        -------
        numpy.ndarray
            The probabilities. They are 0 unless `k` is whole and at least 0.
        """
        return np.exp(self.logpmf(k))

    def table(self, largest: int) -> Floats:
        """Give the probabilities of all counts from 0 to `largest`.

        Parameters
        ----------
        largest
            The last count, at most 30 million.

        Returns
        -------
        numpy.ndarray
            The probabilities, with the counts along a new first axis.

        Examples
        --------
        >>> from mcllh_root.distributions import poisson_gamma_sum
        >>> print(poisson_gamma_sum(alpha=1, beta=1).table(2))
        [0.5   0.25  0.125]
        """
        if not isinstance(largest, int | np.integer) or not 0 <= largest <= _MOST_SUMMED:
            raise InputError(f"a table ends at a whole count from 0 to {_MOST_SUMMED}, not {largest!r}")
        return np.asarray(self.pmf(np.arange(largest + 1).reshape(-1, *[1] * len(self.shape))))

    def cdf(self, k: ArrayLike) -> Any:
        """Give the probability of at most `k` counts.

        Parameters
        ----------
        k
            The counts, which broadcast against the parameters.

        Returns
        -------
        numpy.ndarray
            The sums of the probabilities. One of over 30 million terms is refused.
        """
        counts, owner = np.broadcast_arrays(
            np.floor(_counts(k)), np.arange(math.prod(self.shape)).reshape(self.shape)
        )
        result = (counts == np.inf).astype(np.float64).ravel()
        counts, owner = counts.ravel(), owner.ravel()
        asked = np.flatnonzero((counts >= 0) & np.isfinite(counts))
        asked = asked[np.argsort(owner[asked], kind="stable")]
        for places in np.split(asked, np.flatnonzero(np.diff(owner[asked])) + 1) if len(asked) else ():
            at = np.unravel_index(owner[places[0]], self.shape)
            single = Distribution(self._family, self._mean[at], self._scale[at], self._extra[at])
            result[places] = single._summed(counts[places])
        return result.reshape(np.broadcast_shapes(np.shape(k), self.shape))[()]

    def _summed(self, counts: Floats) -> Floats:
        # The lower tail is no heavier than a Gaussian's. The upper one falls at least by e for each `reach`.
        mean, width, reach = float(self.mean()), float(self.std()), float(self._dispersion().max())
        first = int(max(0.0, min(max(counts.min(), mean - 40 * width), mean) - 12 * width))
        last = int(min(counts.max(), mean + 12 * width + 60 * reach))
        if last - first > _MOST_SUMMED:
            raise InputError(f"this cdf is a sum over {last - first} counts, and the limit is {_MOST_SUMMED}")
        chunks = [self.pmf(np.arange(i, min(i + _CHUNK, last + 1))) for i in range(first, last + 1, _CHUNK)]
        sums = np.minimum(np.cumsum(np.concatenate([[0.0], *chunks])), 1.0)
        return np.take(sums, np.clip(counts - first + 1, 0, len(sums) - 1).astype(np.int64))

    def _dispersion(self) -> Floats:
        """Give each term's variance over its mean."""
        if self._family == Family.PAIR:
            return 1 + self._scale * (2 - self._extra)
        return 1 + self._scale + (self._mean * self._extra if self._family == Family.LOG_GAMMA else 0.0)

    def mean(self) -> Any:
        """Give the mean.

        Returns
        -------
        numpy.ndarray
            One for each set of parameters.
        """
        return self._mean.sum(axis=-1)

    def var(self) -> Any:
        """Give the variance.

        Returns
        -------
        numpy.ndarray
            One for each set of parameters.
        """
        return (self._mean * self._dispersion()).sum(axis=-1)

    def std(self) -> Any:
        """Give the standard deviation.

        Returns
        -------
        numpy.ndarray
            One for each set of parameters.
        """
        return np.sqrt(self.var())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Draw counts at random.

        Parameters
        ----------
        size
            The shape of the result, which the parameters must broadcast to. By default it is theirs.
        random_state
            A seed or a `numpy.random.Generator`.

        Returns
        -------
        numpy.ndarray
            The counts, as integers.
        """
        rng = np.random.default_rng(random_state)
        shape = (*(self.shape if size is None else np.broadcast_shapes(size)), self._mean.shape[-1])
        mean, scale, extra = (np.broadcast_to(x, shape) for x in (self._mean, self._scale, self._extra))
        events = np.divide(mean, scale, out=np.zeros(shape), where=scale > 0)
        if self._family == Family.COMPOUND:
            return rng.poisson((rng.poisson(events) * scale).sum(axis=-1))
        if self._family == Family.LOG_GAMMA:
            events = rng.gamma(1 / extra, events * extra)
        elif self._family == Family.PAIR:
            drawn = extra < 1  # the others are plain gamma terms
            spread = np.divide(extra, 1 - extra, out=np.zeros(shape), where=drawn)
            events = np.where(drawn, rng.poisson(rng.gamma(events / extra, spread)), events)
            scale = np.where(drawn, scale * (1 - extra), scale)
        return rng.poisson(rng.gamma(events, scale).sum(axis=-1))


def _counts(k: ArrayLike) -> Floats:
    counts = as_floats(k, "the counts")
    if np.isnan(counts).any():
        raise InputError("the counts must not be NaN")
    return counts


class DistributionFamily:
    """As in `scipy.stats`: ``family(parameters).pmf(k)`` and ``family.pmf(k, parameters)`` are the same."""

    def __init__(self, freeze: Callable[..., Distribution]) -> None:
        self._freeze = freeze
        update_wrapper(self, freeze)

    def __call__(self, *parameters: ArrayLike, **named: ArrayLike) -> Distribution:
        return self._freeze(*parameters, **named)

    def logpmf(self, k: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Any:
        """Give the log of the probability of the count `k`.

        Parameters
        ----------
        k
            The counts, which broadcast against the parameters.
        *parameters, **named
            The distribution's parameters.

        Returns
        -------
        numpy.ndarray
            The logarithms, precise far into the tails. They are −∞ unless `k` is whole and at least 0.
        """
        return self(*parameters, **named).logpmf(k)

    def pmf(self, k: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Any:
        """Give the probability of the count `k`.

        Parameters
        ----------
        k
            The counts, which broadcast against the parameters.
        *parameters, **named
            The distribution's parameters.

        Returns
        -------
        numpy.ndarray
            The probabilities. They are 0 unless `k` is whole and at least 0.
        """
        return self(*parameters, **named).pmf(k)

    def cdf(self, k: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Any:
        """Give the probability of at most `k` counts.

        Parameters
        ----------
        k
            The counts, which broadcast against the parameters.
        *parameters, **named
            The distribution's parameters.

        Returns
        -------
        numpy.ndarray
            The sums of the probabilities. One of over 30 million terms is refused.
        """
        return self(*parameters, **named).cdf(k)

    def mean(self, *parameters: ArrayLike, **named: ArrayLike) -> Any:
        """Give the mean.

        Parameters
        ----------
        *parameters, **named
            The distribution's parameters.

        Returns
        -------
        numpy.ndarray
            One for each set of parameters.
        """
        return self(*parameters, **named).mean()

    def var(self, *parameters: ArrayLike, **named: ArrayLike) -> Any:
        """Give the variance.

        Parameters
        ----------
        *parameters, **named
            The distribution's parameters.

        Returns
        -------
        numpy.ndarray
            One for each set of parameters.
        """
        return self(*parameters, **named).var()

    def rvs(
        self, *parameters: ArrayLike, size: Any = None, random_state: Any = None, **named: ArrayLike
    ) -> Any:
        """Draw counts at random.

        Parameters
        ----------
        *parameters, **named
            The distribution's parameters.
        size
            The shape of the result, which the parameters must broadcast to. By default it is theirs.
        random_state
            A seed or a `numpy.random.Generator`.

        Returns
        -------
        numpy.ndarray
            The counts, as integers.
        """
        return self(*parameters, **named).rvs(size, random_state)
