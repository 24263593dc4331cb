import math

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import xlogy
from support.toy_analyses import exact, quietly

import mcllh_root as mc
from mcllh_root.model.methods import METHODS

DATA, EVENTS = np.array([[52.0, 31, 0, 44, 18], [30, 12, 14, 20, 15]])


def deviance(counts, means):
    return 2 * (xlogy(counts, counts / means) - counts + means).sum()


def fit_and_test(method, **keywords):
    top = mc.Dataset.from_moments(2 * EVENTS, 4 * EVENTS)
    result = mc.fit(mc.Likelihood(DATA, {"top": top}, method=method, norms={"top": "k"}, **keywords))
    return result, result.goodness_of_fit()


def test_poisson_gives_the_deviance():
    _, test = fit_and_test("poisson")
    statistic = deviance(DATA, EVENTS * DATA.sum() / EVENTS.sum())
    assert (test.statistic, test.ndof, test.reliable) == (pytest.approx(statistic), 4, True)
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 4))
    assert np.sign(test.residuals["main"]).tolist() == [1, 1, -1, 1, -1]


def test_gen2_gives_the_negative_binomial_deviance():
    result, test = fit_and_test("gen2")
    saturated, fitted = (
        stats.nbinom.logpmf(DATA, EVENTS, EVENTS / (EVENTS + mean))
        for mean in (DATA, 2 * result.values["k"] * EVENTS)
    )
    assert test.residuals["main"] ** 2 == pytest.approx(2 * (saturated - fitted), rel=1e-8)


@pytest.mark.parametrize(
    "method", ["barlow_beeston", "barlow_beeston_weighted", "bohm_zech", "bin_parameters"]
)
def test_profile_methods_give_the_deviance_of_data_and_simulation(method):
    stat = {"stat": {"samples": ["top"], "per_bin": "poisson", "simulation": True}}
    _, test = fit_and_test(method, systematics=stat)

    def both(weight):
        true = (DATA + EVENTS) / (1 + weight)
        return deviance(DATA, weight * true) + deviance(EVENTS, true)

    assert test.statistic == pytest.approx(optimize.minimize_scalar(both, bounds=(1, 3)).fun, rel=1e-6)
    assert test.ndof == 4


@pytest.mark.parametrize("method", METHODS)
def test_large_counts_give_chi_square(method):
    data, events = np.array([40_500, 59_300, 50_400]), np.array([20_000, 30_000, 25_000])
    top = mc.Dataset.from_bins([np.full(n, 2.0) for n in events])
    test = mc.fit(mc.Likelihood(data, {"top": top}, method=method)).goodness_of_fit()
    share = {"poisson": 0, "bin_parameters": 0, "gen3": 2, "gen1": 3}.get(method, 1)
    assert test.statistic == pytest.approx(
        ((data - 2 * events) ** 2 / ((2 + 4 * share) * events)).sum(), rel=0.01
    )
    assert test.ndof == 3


def test_p_values_of_true_models_are_uniform():
    rng, true = (
        np.random.default_rng(5),
        np.array([[300.0, 200, 120, 80, 60, 50], [40, 50, 60, 80, 120, 150]]),
    )
    p_values = []
    for _ in range(150):
        datasets = {
            name: mc.Dataset.from_moments(3 * n, 9 * n)
            for name, n in zip("ab", rng.poisson(true / 3), strict=True)
        }
        llh = mc.Likelihood(rng.poisson(true.sum(axis=0)), datasets, norms={"a": "k"})
        p_values.append(mc.fit(llh).goodness_of_fit().p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.05


@pytest.mark.parametrize("fixed", [False, True])
def test_constraints_add_their_pulls_and_no_degree_of_freedom(fixed):
    covariance = np.array([[1, 0.5], [0.5, 4]])
    result, test = fit_and_test(
        "poisson",
        systematics={name: {"samples": ["top"], "rate": 1.1} for name in "ab"},
        constraints=[{"parameters": ["a", "b"], "mean": [0.5, 0], "covariance": covariance}],
        parameters={"k": {"fixed": True}, "b": {"fixed": fixed, "start": 1.0}},
    )
    pulls = np.array([result.values["a"] - 0.5, result.values["b"]])
    expected = pulls @ np.linalg.solve(covariance, pulls) - fixed / 4
    assert (test.constraints, test.ndof) == (pytest.approx(expected), 5)
    means = 2 * EVENTS * result.likelihood.yields(**result.values)["top"].sumw[0] / 60
    assert test.statistic == pytest.approx(deviance(DATA, means) + expected)


def test_masked_and_empty_bins_do_not_count():
    llh = quietly([60, 40, 0, 9], {"top": exact(50, 50, 1e-9, 50)}, mask=[True, True, True, False])
    test = mc.fit(llh).goodness_of_fit()
    assert (test.ndof, test.statistic) == (2, pytest.approx(deviance(np.array([60, 40]), 50)))


@pytest.mark.parametrize(
    ("data", "top", "keywords", "message"),
    [
        ([50, 2, 1], exact(50, 2, 2), {}, "2 of 3 bins have under 5 events"),
        ([50, 60], mc.Dataset.from_moments([50, 50], [900, 900]), {}, "2 of 2 bins have under 5 events"),
        ([50, 60, 7], exact(50, 50, 0), {}, "does not see the 7 data events"),
        ([50], exact(40), {"norms": {"top": "k"}}, "no degree of freedom"),
    ],
)
def test_it_says_when_it_cannot_be_trusted(data, top, keywords, message):
    result = mc.fit(quietly(data, {"top": top}, **keywords))
    with pytest.warns(mc.AnalysisWarning, match=message):
        test = result.goodness_of_fit()
    assert not test.reliable
    assert message in repr(test).replace("\n", " ")
    assert math.isnan(test.p_value) == (test.ndof == 0)
