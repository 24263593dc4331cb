"""The count distributions of arXiv:1902.08831, in the manner of `scipy.stats`.

Each has ``logpmf``, ``pmf``, ``cdf``, ``mean``, ``var`` and ``rvs``. Called with its parameters, it gives a
frozen distribution, which also has ``std`` and ``table``. Parameters broadcast, and those of a sum have its
terms along their last axis. PG(α, β) is a Poisson count whose mean is gamma distributed with shape α and
*rate* β.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats, as_floats
from ..errors import InputError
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
    r"""Give the sum of independent Poisson-gamma counts: the distribution behind ``gen2``.

    Each term is a Poisson count whose mean is gamma distributed,

    .. math:: \mathrm{PG}(k; \alpha, \beta)
        = \frac{\Gamma(k + \alpha)}{k! \, \Gamma(\alpha)} \frac{\beta^\alpha}{(1 + \beta)^{k + \alpha}},

    so the sum has the generating function :math:`\prod_i (1 + (1 - z)/\beta_i)^{-\alpha_i}`. This is the
    paper's simple generalization, in its appendix of generic formulas.

    Parameters
    ----------
    alpha
        The shapes, at least 0, with the terms along the last axis. For a sample of equal weights, its number
        of events.
    beta
        The rates, above 0. For a sample of equal weights, one over the weight.

    Returns
    -------
    Distribution
        The count, with its parameters set.

    Examples
    --------
    Three simulated events of weight 2, and 40 of weight 0.1:

    >>> from mcllh_root.distributions import poisson_gamma_sum
    >>> total = poisson_gamma_sum(alpha=[3, 40], beta=[0.5, 10])
    >>> print(f"{total.mean():.1f} ± {total.std():.2f}")
    10.0 ± 4.73
    >>> print(poisson_gamma_sum.pmf([0, 1, 2], alpha=1, beta=1))
    [0.5   0.25  0.125]
    """
    return _sum_of(
        Family.GAMMA, _gamma_terms(_checked("alpha", alpha, zero=True), 1 / _checked("beta", beta))
    )


@DistributionFamily
def extended_poisson_gamma_sum(
    alpha: ArrayLike, beta: ArrayLike, gamma: ArrayLike, delta: ArrayLike, epsilon: ArrayLike
) -> Distribution:
    r"""Give the sum of Poisson-gamma counts and of `pgpg` counts: the distribution behind ``gen1``.

    Its generating function is

    .. math:: \prod_i \left(1 + \frac{1 - z}{\beta_i}\right)^{-\alpha_i}
        \prod_j \left(1 + \frac{1 - z}{\varepsilon_j (\gamma_j + 1 - z)}\right)^{-\delta_j}.

    This is the paper's extended generalization. The two kinds of terms may differ in number.

    Parameters
    ----------
    alpha, beta
        The shapes and rates of the terms PG(`alpha`, `beta`), along the last axis.
    gamma
        The rates of the terms PG(N, `gamma`), along the last axis.
    delta, epsilon
        The shapes and rates of their counts N, each PG(`delta`, `epsilon`).

    Returns
    -------
    Distribution
        The count, with its parameters set.

    Examples
    --------
    >>> from mcllh_root.distributions import extended_poisson_gamma_sum
    >>> total = extended_poisson_gamma_sum(alpha=[3, 40], beta=[0.5, 10], gamma=2, delta=6, epsilon=1)
    >>> print(f"{total.mean():.1f}")
    13.0
    """
    simple = _gamma_terms(_checked("alpha", alpha, zero=True), 1 / _checked("beta", beta))
    pairs = _pair_terms(
        1 / _checked("gamma", gamma), _checked("delta", delta, zero=True), 1 / _checked("epsilon", epsilon)
    )
    return _sum_of(Family.PAIR, simple, pairs)


@DistributionFamily
def negative_binomial_sum(r: ArrayLike, p: ArrayLike) -> Distribution:
    r"""Give the sum of independent negative binomial counts.

    This is `poisson_gamma_sum` at :math:`\alpha = r` and :math:`\beta = (1 - p)/p`, with the generating
    function

    .. math:: \prod_i \left(\frac{1 - p_i}{1 - p_i z}\right)^{r_i}.

    Parameters
    ----------
    r
        The shapes, at least 0, with the terms along the last axis.
    p
        From 0 to below 1, so that a term's mean is ``r p / (1 - p)``. This is the paper's `p`. That of
        `scipy.stats.nbinom` is ``1 - p``.

    Returns
    -------
    Distribution
        The count, with its parameters set.

    Examples
    --------
    >>> from mcllh_root.distributions import negative_binomial_sum
    >>> print(f"{negative_binomial_sum.pmf(0, r=[1, 2], p=[0.5, 0.1]):.3f}")
    0.405
    """
    return _sum_of(Family.GAMMA, _gamma_terms(_checked("r", r, zero=True), _odds("p", p)))


@DistributionFamily
def extended_negative_binomial_sum(
    r: ArrayLike, p: ArrayLike, r_star: ArrayLike, p_star: ArrayLike
) -> Distribution:
    r"""Give `negative_binomial_sum` plus negative binomial counts whose own r is a count PG(`r_star`, 1).

    This is `extended_poisson_gamma_sum` at :math:`\varepsilon = 1`, with the generating function

    .. math:: \prod_i \left(\frac{1 - p_i}{1 - p_i z}\right)^{r_i}
        \prod_j \left(\frac{1 - p^*_j z}{1 + p^*_j - 2 p^*_j z}\right)^{r^*_j}.

    The paper prints its recursion with :math:`p^*/(1 + p^*)`, which must be :math:`2p^*/(1 + p^*)`.

    Parameters
    ----------
    r, p
        The plain terms, as in `negative_binomial_sum`.
    r_star
        The mean r of each further term, at least 0, along the last axis.
    p_star
        Their p, from 0 to below 1.

    Returns
    -------
    Distribution
        The count, with its parameters set.

    Examples
    --------
    >>> from mcllh_root.distributions import extended_negative_binomial_sum
    >>> print(f"{extended_negative_binomial_sum.pmf(0, r=1, p=0.5, r_star=2, p_star=0.25):.2f}")
    0.32
    """
    simple = _gamma_terms(_checked("r", r, zero=True), _odds("p", p))
    return _sum_of(
        Family.PAIR, simple, _pair_terms(_odds("p_star", p_star), _checked("r_star", r_star, zero=True), 1.0)
    )


@DistributionFamily
def pgpg(gamma: ArrayLike, delta: ArrayLike, epsilon: ArrayLike, alpha: ArrayLike = 0.0) -> Distribution:
    r"""Give a Poisson-gamma count whose shape is itself a Poisson-gamma count.

    .. math:: P(k)
        = \sum_{N=0}^\infty \mathrm{PG}(k; N + \alpha, \gamma) \, \mathrm{PG}(N; \delta, \varepsilon)

    This is one weight of ``gen1``, where the number N of simulated events is uncertain.

    Parameters
    ----------
    gamma
        The rate of the count, above 0: one over the weight.
    delta, epsilon
        The shape, at least 0, and the rate, above 0, of N.
    alpha
        A shape added to N, at least 0.

    Returns
    -------
    Distribution
        The count, with its parameters set.

    Examples
    --------
    >>> from mcllh_root.distributions import pgpg
    >>> print(f"{pgpg.pmf(0, gamma=1, delta=1, epsilon=1):.4f}")
    0.6667
    """
    rate, shape, count_rate, prior = (
        as_floats(x, "the parameters")[..., None] for x in (gamma, delta, epsilon, alpha)
    )
    _checked("gamma", rate)
    return extended_poisson_gamma_sum(prior, rate, rate, shape, count_rate)


@DistributionFamily
def pgg(q: ArrayLike, beta: ArrayLike, shape: ArrayLike, rate: ArrayLike = 1.0) -> Distribution:
    r"""Give a Poisson-gamma count whose shape is gamma distributed: one cell of ``gen3``.

    .. math:: P(k) = \int_0^\infty \mathrm{PG}(k; \mu q, \beta) \, \mathrm{G}(\mu; a, b) \, d\mu

    Its generating function is :math:`(1 + (q/b) \log(1 + (1 - z)/\beta))^{-a}`.

    Parameters
    ----------
    q
        The count's shape for each unit of μ, above 0. For weights W it is ``E[W]² / E[W²]``.
    beta
        The count's rate, above 0.
    shape, rate
        The shape a and the rate b of μ, the expected number of simulated events. Both are above 0.

    Returns
    -------
    Distribution
        The count, with its parameters set.

    Examples
    --------
    >>> from mcllh_root.distributions import pgg
    >>> count = pgg(q=1, beta=0.5, shape=3)
    >>> print(f"{count.mean():.1f}, {count.var():.1f}")
    6.0, 30.0
    """
    given = {"q": q, "beta": beta, "shape": shape, "rate": rate}
    q, beta, shape, rate = _broadcast(*(_checked(name, x)[..., None] for name, x in given.items()))
    return Distribution(Family.LOG_GAMMA, shape * q / (beta * rate), 1 / beta, 1 / shape)


@DistributionFamily
def compound_poisson(mu: ArrayLike, w: ArrayLike) -> Distribution:
    r"""Give a Poisson count whose mean is the sum of a Poisson number of equal weights: ``exact_cpd``.

    .. math:: P(k) = \sum_{N=0}^\infty \mathrm{Pois}(k; N w) \, \mathrm{Pois}(N; \mu)

    Its generating function is :math:`\exp(\mu (e^{w (z - 1)} - 1))`.

    Parameters
    ----------
    mu
        The expected number of simulated events, at least 0.
    w
        Their weight, at least 0.

    Returns
    -------
    Distribution
        The count, with its parameters set.

    Examples
    --------
    >>> from mcllh_root.distributions import compound_poisson
    >>> count = compound_poisson(mu=3, w=2)
    >>> print(f"{count.mean():.1f}, {count.var():.1f}")
    6.0, 18.0
    """
    mu, w = _broadcast(_checked("mu", mu, zero=True)[..., None], _checked("w", w, zero=True)[..., None])
    return Distribution(Family.COMPOUND, mu * w, w * (mu > 0), mu)
