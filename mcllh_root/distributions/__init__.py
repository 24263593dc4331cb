"""The count distributions of arXiv:1902.08831, in the manner of `scipy.stats`.

Each has ``logpmf``, ``pmf``, ``cdf``, ``mean``, ``var`` and ``rvs``. Called with its parameters, it gives a
frozen distribution, which also has ``std`` and ``table``. Parameters broadcast, and those of a sum have its
terms along their last axis. PG(α, β) is a Poisson count whose mean is gamma distributed with shape α and
*rate* β.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model._arrays import Floats, as_floats
from ._frozen import Distribution, DistributionFamily, Family

__all__ = [
    "compound_poisson",
    "extended_negative_binomial_sum",
    "extended_poisson_gamma_sum",
    "negative_binomial_sum",
    "pgg",
    "pgpg",
    "poisson_gamma_sum",
]

_Terms = tuple[Floats, Floats, Floats]
_LARGEST = 1e30


def _checked(name: str, given: ArrayLike, *, zero: bool = False, below: float = _LARGEST) -> Floats:
    values = as_floats(given, f"the values of {name}")
    wrong = ~((values < below) & ((values >= 1 / _LARGEST) | (zero & (values >= 0))))
    if wrong.any():
        span = f"{'at least 0' if zero else 'above 0'} and below {below:g}"
        raise InputError(f"{name} must be {span}, not {values[wrong].flat[0]:g}")
    return values


def _broadcast(*arrays: Floats | float) -> list[Floats]:
    try:
        return list(np.broadcast_arrays(*map(np.atleast_1d, arrays)))
    except ValueError:
        raise InputError(f"parameters of shapes {[np.shape(x) for x in arrays]} do not broadcast") from None


def _gamma_terms(shape: Floats, scale: Floats) -> _Terms:
    shape, scale, one = _broadcast(shape, scale, 1.0)
    return shape * scale, scale * (shape > 0), one


def _pair_terms(scale: Floats, shape: Floats, count_scale: Floats | float) -> _Terms:
    scale, shape, spread = _broadcast(scale, shape, count_scale)
    return shape * spread * scale, scale * (1 + spread) * (shape > 0), spread / (1 + spread)


def _sum_of(family: int, *groups: _Terms) -> Distribution:
    leading = _broadcast(*(np.empty((*mean.shape[:-1], 0)) for mean, _, _ in groups))[0].shape[:-1]
    mean, scale, extra = (
        np.concatenate([np.broadcast_to(x, (*leading, x.shape[-1])) for x in part], axis=-1)
        for part in zip(*groups, strict=True)
    )
    if mean.shape[-1] == 0:
        raise InputError("a sum needs at least one term")
    return Distribution(family, mean, scale, extra)


def _odds(name: str, p: ArrayLike) -> Floats:
    probability = _checked(name, p, zero=True, below=1.0)
    return probability / (1 - probability)


@DistributionFamily
def poisson_gamma_sum(alpha: ArrayLike, beta: ArrayLike) -> Distribution:
    """Give the sum of counts PG(`alpha`, `beta`), one for each entry along the last axis."""
    return _sum_of(
        Family.GAMMA, _gamma_terms(_checked("alpha", alpha, zero=True), 1 / _checked("beta", beta))
    )


@DistributionFamily
def extended_poisson_gamma_sum(
    alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike, delta: ArrayLike, epsilon: ArrayLike
) -> Distribution:
    """Give the sum of counts PG(`alpha`, `beta`) and of counts ``pgpg(gamma, delta, epsilon)``.

    The two kinds of terms may differ in number.
    """
    simple = _gamma_terms(_checked("alpha", alpha, zero=True), 1 / _checked("beta", beta))
    pairs = _pair_terms(
        1 / _checked("gamma", gamma), _checked("delta", delta, zero=True), 1 / _checked("epsilon", epsilon)
    )
    return _sum_of(Family.PAIR, simple, pairs)


@DistributionFamily
def negative_binomial_sum(r: ArrayLike, p: ArrayLike) -> Distribution:
    """Give the sum of negative binomial counts, each of mean ``r p / (1 − p)``.

    This is the paper's `p`. That of `scipy.stats.nbinom` is ``1 − p``.
    """
    return _sum_of(Family.GAMMA, _gamma_terms(_checked("r", r, zero=True), _odds("p", p)))


@DistributionFamily
def extended_negative_binomial_sum(
    r: ArrayLike, p: ArrayLike, r_star: ArrayLike, p_star: ArrayLike
) -> Distribution:
    """Give `negative_binomial_sum` plus such counts in `p_star` whose own r is PG(`r_star`, 1)."""
    simple = _gamma_terms(_checked("r", r, zero=True), _odds("p", p))
    return _sum_of(
        Family.PAIR, simple, _pair_terms(_odds("p_star", p_star), _checked("r_star", r_star, zero=True), 1.0)
    )


@DistributionFamily
def pgpg(gamma: ArrayLike, delta: ArrayLike, epsilon: ArrayLike, alpha: ArrayLike = 0.0) -> Distribution:
    """Give PG(N + `alpha`, `gamma`) whose N is itself a count PG(`delta`, `epsilon`)."""
    rate, shape, count_rate, prior = (
        as_floats(x, "the parameters")[..., None] for x in (gamma, delta, epsilon, alpha)
    )
    _checked("gamma", rate)
    return extended_poisson_gamma_sum(prior, rate, rate, shape, count_rate)


@DistributionFamily
def pgg(q: ArrayLike, beta: ArrayLike, shape: ArrayLike, rate: ArrayLike = 1.0) -> Distribution:
    """Give PG(μ·`q`, `beta`) whose μ is gamma distributed with this `shape` and `rate`."""
    given = {"q": q, "beta": beta, "shape": shape, "rate": rate}
    q, beta, shape, rate = _broadcast(*(_checked(name, x)[..., None] for name, x in given.items()))
    return Distribution(Family.LOG_GAMMA, shape * q / (beta * rate), 1 / beta, 1 / shape)


@DistributionFamily
def compound_poisson(mu: ArrayLike, w: ArrayLike) -> Distribution:
    """Give a Poisson count of mean N·`w`, whose N is itself Poisson with mean `mu`."""
    mu, w = _broadcast(_checked("mu", mu, zero=True)[..., None], _checked("w", w, zero=True)[..., None])
    return Distribution(Family.COMPOUND, mu * w, w * (mu > 0), mu)
