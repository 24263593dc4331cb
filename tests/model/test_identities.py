"""The relations between methods that the paper states, and profiles against direct maximisation."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support.samples import assert_exact, likelihood, on_every_build

COUNTS = np.array([0, 1, 7, 40, 3000])
EVENTS = np.array([1, 4, 2, 30, 900])
EQUAL = [[1.7] * n for n in EVENTS]


@pytest.mark.parametrize("alpha", [0, 0.6])
def test_gluesenkamp2018_of_equal_weights_is_one_negative_binomial(alpha):
    got = likelihood(COUNTS, [EQUAL], "gluesenkamp2018", {"alpha": alpha}).logl_bins()
    assert_exact(got, stats.nbinom.logpmf(COUNTS, EVENTS + alpha, 1 / 2.7))


def test_profile_methods_of_equal_weights_agree_up_to_a_constant():
    # The paper's closed form, without the factors that no weight enters.
    def closed_form(w):
        return COUNTS * np.log(w) - (COUNTS + EVENTS) * np.log1p(w)

    for name in ("barlow_beeston", "bohm_zech", "chirkin"):
        llh = likelihood(COUNTS, [EQUAL], name)
        assert_exact(llh.logl_bins(n0=2.5) - llh.logl_bins(), closed_form(4.25) - closed_form(1.7))


def test_gen3_tends_to_gen2():
    samples = [EQUAL, [[0.2, 3.0]] * 5]
    gen2 = likelihood(COUNTS, samples, "gen2").logl_bins()
    distances = [
        np.abs(likelihood(COUNTS, samples, "gen3", {"s": s}).logl_bins() - gen2).max() for s in (1e-4, 1e-8)
    ]
    assert distances[1] == pytest.approx(1e-4 * distances[0], rel=1e-2)
    assert_exact(likelihood(COUNTS, samples, "gen3", {"s": 1e-18}).logl_bins(), gen2)


def test_gen2_of_one_dataset_is_its_effective_form_and_asy_without_a_shift():
    samples = [[[0.2, 3.0, 1.1]] * 5]
    expected = stats.nbinom.logpmf(COUNTS, 4.3**2 / 10.25, 1 / (1 + 10.25 / 4.3))
    for name, options in (("gen2", {}), ("gen2_effective", {}), ("asy", {"a": 0})):
        assert_exact(likelihood(COUNTS, samples, name, options).logl_bins(), expected)


@pytest.mark.parametrize("k", [0, 2, 6.5, 60])
@pytest.mark.parametrize("sigma", [0.05, 0.4, 3.0])
def test_model_error_against_direct_maximisation(k, sigma):
    weights, noise = np.array([0.4, 1.1, 2.5]), 0.3

    def cost(logs):
        data_mean, rates = np.exp(logs[0]), np.exp(logs[1:])
        shift = logs[0] - np.log(noise + weights @ rates)
        poisson = k * logs[0] - data_mean - special.gammaln(k + 1)
        return shift**2 / (2 * sigma**2) - poisson - (logs[1:] - rates).sum()

    def at_norm(llh, norm):
        return llh.logl(n0=norm)

    best = optimize.minimize(cost, np.zeros(4), jac="3-point", tol=1e-9)
    for llh in on_every_build([k], [[list(weights)]], "chirkin", {"model_error": sigma, "noise": noise}):
        assert llh.logl() == pytest.approx(-best.fun, abs=1e-10)
        slope = (at_norm(llh, 1 + 1e-5) - at_norm(llh, 1 - 1e-5)) / 2e-5
        assert llh.logl_gradient()["n0"] == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize("k", [0, 2, 30])
def test_empty_source_against_direct_maximisation(k):
    def cost(rates):
        mean = 0.5 * rates[0] + 4.0 * rates[1]
        return -(stats.poisson.logpmf(k, mean) + stats.poisson.logpmf(3, rates[0]) - rates[1])

    best = optimize.minimize(cost, [3, 1], bounds=[(0.1, None), (0, None)], jac="3-point", tol=1e-15)
    llh = likelihood([k, 0], [[[0.5] * 3, []], [[], [3.0, 5.0]]], "barlow_beeston")
    assert llh.logl_bins()[0] == pytest.approx(-best.fun, abs=1e-10)
