"""The distributions against their definitions as mixtures, built from scipy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mcllh_root as mc
from mcllh_root import distributions as d

K = np.arange(700)
N = np.arange(1500)[:, None]


def pg(k, shape, rate):
    return np.where(shape > 0, stats.nbinom.pmf(k, np.maximum(shape, 1e-300), rate / (1 + rate)), k == 0)


def pgpg(gamma, delta, epsilon, alpha=0.0):
    return (pg(K, N + alpha, gamma) * pg(N, np.array(delta), epsilon)).sum(axis=0)


def added(*tables):
    total = tables[0]
    for table in tables[1:]:
        total = np.convolve(total, table)[: len(K)]
    return total


def pgg(q, beta, shape, rate):
    def mixed(mu):
        return pg(K, np.array(mu * q), beta) * stats.gamma.pdf(mu, shape, scale=1 / rate)

    return integrate.quad_vec(mixed, 0, 120, epsabs=1e-15, epsrel=1e-13, points=[1, 5, 20])[0]


SIMPLE = [(0.4, 0.3), (7.0, 2.0)]
CASES = {
    "simple": (
        d.poisson_gamma_sum([0.4, 7], [0.3, 2]),
        lambda: added(*(pg(K, *map(np.array, x)) for x in SIMPLE)),
    ),
    "extended": (
        d.extended_poisson_gamma_sum([0.4, 7], [0.3, 2], [0.8], [2.5], [0.7]),
        lambda: added(*(pg(K, *map(np.array, x)) for x in SIMPLE), pgpg(0.8, 2.5, 0.7)),
    ),
    "binomial": (
        d.negative_binomial_sum([2, 0.5], [0.3, 0.8]),
        lambda: added(stats.nbinom.pmf(K, 2, 0.7), stats.nbinom.pmf(K, 0.5, 0.2)),
    ),
    "extended binomial": (
        d.extended_negative_binomial_sum([2], [0.3], [1.5, 3], [0.5, 0.2]),
        lambda: added(stats.nbinom.pmf(K, 2, 0.7), pgpg(1.0, 1.5, 1.0), pgpg(4.0, 3.0, 1.0)),
    ),
    "pgpg": (d.pgpg(0.8, 2.5, 0.7, alpha=0.3), lambda: pgpg(0.8, 2.5, 0.7, 0.3)),
    "pgg": (d.pgg(0.7, 0.5, 3.0, 0.8), lambda: pgg(0.7, 0.5, 3.0, 0.8)),
    "compound": (
        d.compound_poisson(2.5, 12.0),
        lambda: (stats.poisson.pmf(K, 12.0 * N) * stats.poisson.pmf(N, 2.5)).sum(axis=0),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_probabilities_moments_and_draws(name):
    frozen, expected = CASES[name][0], CASES[name][1]()
    assert_allclose(frozen.table(K[-1]), expected, rtol=1e-10, atol=1e-15)
    assert_allclose(frozen.logpmf(K[:60]), np.log(expected[:60]), rtol=1e-9)
    assert_allclose(frozen.cdf(K + 0.5), np.cumsum(expected), rtol=1e-11)
    assert_allclose(frozen.mean(), K @ expected, rtol=1e-10)
    assert_allclose(frozen.var(), (K - K @ expected) ** 2 @ expected, rtol=1e-10)
    draws = frozen.rvs(50_000, random_state=1)
    distance = np.abs(
        np.cumsum(np.bincount(draws, minlength=len(K))) / len(draws) - np.cumsum(expected)
    ).max()
    assert distance < stats.kstwo.isf(1e-3, len(draws))


def test_parameters_broadcast_with_terms_on_the_last_axis():
    alpha, k = np.array([[1.0, 2.0], [0.5, 0.0], [3.0, 4.0]]), np.array([[0], [4], [900], [7]])
    frozen = d.poisson_gamma_sum(alpha, 0.5)
    single = stats.nbinom(alpha.sum(axis=1), 1 / 3)
    assert_allclose(d.poisson_gamma_sum.logpmf(k, alpha, beta=0.5), single.logpmf(k), rtol=1e-12)
    assert_allclose(d.poisson_gamma_sum.cdf(k, alpha, 0.5), single.cdf(k), rtol=1e-12)
    assert_allclose(d.poisson_gamma_sum.var(alpha, 0.5), single.var())
    assert frozen.table(5).shape == (6, 3)
    assert frozen.rvs().shape == (3,)
    assert d.pgg.rvs([1, 2], 1, 3, size=(5, 2), random_state=0).shape == (5, 2)
    assert d.pgpg.mean([[1], [2]], [1, 2, 3], 1).shape == (2, 3)


def test_counts_outside_the_support():
    frozen = d.compound_poisson(2, 3)
    assert frozen.pmf([-1, 0.5, np.inf]).tolist() == [0, 0, 0]
    assert frozen.cdf([-np.inf, -1, np.inf]).tolist() == [0, 0, 1]
    assert frozen.cdf(1e15) == pytest.approx(1, abs=1e-13)
    assert d.compound_poisson.pmf([0, 1, 500], 0, 3).tolist() == [1, 0, 0]
    assert isinstance(frozen.pmf(1), float)


def test_cdf_of_a_large_count():
    k = 1e8 + np.array([-9e4, -2e4, 0, 3e4])
    assert_allclose(d.poisson_gamma_sum.cdf(k, [1e8, 1e8], 2), stats.nbinom.cdf(k, 2e8, 2 / 3), rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: d.poisson_gamma_sum([-1], [1]), "alpha must be at least 0"),
        (lambda: d.poisson_gamma_sum([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: d.poisson_gamma_sum([], []), "at least one term"),
        (lambda: d.negative_binomial_sum(1, 1), "p must be at least 0 and below 1"),
        (lambda: d.pgpg(0, 1, 1), "gamma must be above 0"),
        (lambda: d.pgg(1, np.nan, 1), "beta must be above 0"),
        (lambda: d.compound_poisson(1, 1).pmf(np.nan), "NaN"),
        (lambda: d.compound_poisson(1, 1).pmf(1e17), "2\\^53"),
        (lambda: d.poisson_gamma_sum(1, 1e-12).cdf(1e12), "the limit is"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()
