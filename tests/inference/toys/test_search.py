"""CLs limits and discovery p-values from toys."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import xlogy
from support.searches import counting
from support.toy_analyses import equal_weights, exact, peak, quietly

import mcllh_root as mc
from mcllh_root.inference.toys import one_sided as search

QUANTILES = stats.norm.cdf(range(-2, 3))


def counting_limit(count, background, cl=0.95):
    def cls(signal):
        return stats.poisson.cdf(count, background + signal) / stats.poisson.cdf(count, background)

    return optimize.brentq(lambda signal: cls(signal) - (1 - cl), 0, 1e4)


def assert_within_errors(found, expected, precision):
    assert abs(found - expected) < 3.5 * found.error < 3.5 * precision * expected


@pytest.mark.parametrize(
    ("count", "background", "cl"),
    [(0, 0, 0.95), (3, 0, 0.95), (0, 3, 0.95), (1, 3, 0.9), (10, 3, 0.95), (30, 40, 0.95), (900, 100, 0.95)],
)
def test_one_count_on_a_known_background_has_the_closed_form(count, background, cl):
    limit = mc.calibrate(counting(count, background), "mu", toys=2000, seed=1).upper_limit(cl)
    assert_within_errors(limit.observed, counting_limit(count, background, cl), 0.025)
    for found, typical in zip(limit.band, stats.poisson.ppf(QUANTILES, background), strict=True):
        assert_within_errors(found, counting_limit(typical, background, cl), 0.06)
    assert limit.expected is limit.band[2]
    for point in limit.points[2:5]:
        exactly = stats.poisson.cdf(count, background + point.value) / stats.poisson.cdf(count, background)
        exactly = exactly if point.value > count - background else 1.0  # q̃ is 0 below the best value
        assert point.observed == pytest.approx(exactly, abs=4 * point.observed.error + 2e-3)


@pytest.mark.parametrize("auxiliary", ["simulation", "constraint"])
def test_cls_matches_a_sum_over_all_outcomes_of_the_on_off_problem(auxiliary):
    count, off, weight = 7, 4, 1.5

    def profiled(k, n, mu):  # the expected events off the signal: the root of a quadratic
        linear = (k + n) * weight - (1 + weight) * mu
        return (linear + np.sqrt(linear**2 + 4 * weight * (1 + weight) * n * mu)) / (
            2 * weight * (1 + weight)
        )

    def logl(k, n, mu):
        events = profiled(k, n, mu)
        return xlogy(k, mu + weight * events) + xlogy(n, events) - mu - (1 + weight) * events

    def statistic(k, n, mu):
        return 2 * (logl(k, n, np.clip(k - weight * n, 0, mu)) - logl(k, n, mu))

    def cls(mu):
        k, n = np.indices((90, 40))
        tail, events = (
            statistic(k, n, mu) >= statistic(count, off, mu) - 1e-9,
            profiled(count, off, np.r_[mu, 0]),
        )
        chances = [
            stats.poisson.pmf(k, signal + weight * mean) * stats.poisson.pmf(n, mean)
            for signal, mean in zip((mu, 0), events, strict=True)
        ]
        return chances[0][tail].sum() / chances[1][tail].sum()

    if auxiliary == "simulation":
        llh = mc.Likelihood([count], {"s": exact(1), "b": equal_weights([off], weight)}, norms={"s": "mu"})
    else:
        llh = mc.Likelihood(
            [count],
            {"s": exact(1), "b": exact(weight)},
            method="bin_parameters",
            norms={"s": "mu", "b": "n"},
            parameters={"n": {"start": off, "constraint": {"count": off, "scale": 1}}},
        )
    limit = mc.calibrate(llh, "mu", toys=2000, seed=2).upper_limit()
    assert limit.observed.failed == 0
    for point in limit.points:
        assert_within_errors(point.observed, cls(point.value), 0.2)
    assert limit.observed == pytest.approx(optimize.brentq(lambda mu: cls(mu) - 0.05, 1, 30), rel=0.04)


def test_with_large_counts_correlated_constraints_give_the_gaussian_limits():
    covariance = 1e-6 * np.array([[1.0, 0.6], [0.6, 0.8]])
    llh = mc.Likelihood(
        [1_002_000],
        {"s": exact(1), "b": exact(1e6)},
        norms={"s": "mu", "b": "left * right"},
        constraints=[{"parameters": ["left", "right"], "mean": [1, 1], "covariance": covariance.tolist()}],
    )
    calibration, sigma = mc.calibrate(llh, "mu", toys=1500, seed=3), 2000  # √(1e6 + 3e6)
    limit, test = calibration.upper_limit(), calibration.discovery(4 * sigma)
    for found, deviations in zip((limit.observed, *limit.band), (1, -2, -1, 0, 1, 2), strict=True):
        assert_within_errors(
            found, sigma * (deviations + stats.norm.isf(0.05 * stats.norm.cdf(deviations))), 0.04
        )
    assert_within_errors(test.significance, 1, 0.05)
    assert_within_errors(test.expected_significance, 4, 0.02)


def test_errors_are_the_scatter_between_seeds():
    calibrations = [mc.calibrate(peak(), "mu", toys=150, seed=seed) for seed in range(25)]
    results = [(x.upper_limit(), x.discovery()) for x in calibrations]
    found = [(limit.observed, limit.expected, test.observed, test.expected) for limit, test in results]
    errors = np.sqrt(np.mean([[x.error**2 for x in row] for row in found], axis=0))
    assert np.std(found, axis=0, ddof=1) == pytest.approx(errors, rel=0.4)  # 25 seeds measure it to 14%


@pytest.mark.parametrize(("count", "background", "signal"), [(10, 3, 5), (1, 0.01, 3), (17, 2.5, 14)])
def test_discovery_pvalues_are_poisson_tails_even_beyond_five_sigma(count, background, signal):
    test = mc.calibrate(counting(count, background), "mu", toys=2000, seed=4).discovery(signal)
    median = stats.poisson.median(background + signal)
    assert_within_errors(test.observed, stats.poisson.sf(count - 1, background), 0.1)
    assert_within_errors(test.expected, stats.poisson.sf(median - 1, background), 0.35)
    assert test.significance == pytest.approx(stats.norm.isf(test.observed))
    assert test.statistic == pytest.approx(2 * (count * math.log(count / background) - count + background))


def test_a_deficit_is_no_discovery_and_an_event_on_no_background_is_certain():
    deficit = mc.calibrate(counting(1, 3), "mu", toys=100).discovery()
    assert (deficit.observed, deficit.significance) == (1, 0)
    certain = mc.calibrate(counting(1, 0), "mu", toys=100).discovery(5)
    assert (certain.observed, certain.expected, certain.significance) == (0, 0, math.inf)


@pytest.mark.parametrize(
    ("norm", "limits", "strength"),
    [("mu", [-2, None], float), ("sqrt(mu)", [0, None], np.square), ("mu^2", [-9, 9], np.sqrt)],
)
def test_the_limit_is_that_of_the_yield_however_the_strength_enters(norm, limits, strength):
    datasets, parameters = {"s": exact(1), "b": exact(5)}, {"mu": {"limits": limits}}
    llh = mc.Likelihood([8], datasets, method="poisson", norms={"s": norm}, parameters=parameters)
    limit = mc.calibrate(llh, "mu", toys=1000, seed=5).upper_limit()
    assert_within_errors(limit.observed, strength(counting_limit(8, 5)), 0.04)


def test_a_limit_stops_at_the_parameters_own():
    with pytest.warns(mc.AnalysisWarning, match="cut off"):
        limit = mc.calibrate(counting(3, 3, parameters={"mu": {"limits": [0, 4.5]}}), "mu").upper_limit()
    assert (limit.observed, limit.band[-1]) == (4.5, 4.5)
    assert_within_errors(limit.band[1], counting_limit(1, 3), 0.02)


def test_toys_whose_signal_has_no_simulated_event_do_not_fail():
    llh = quietly([100], {"s": equal_weights([2], 0.5), "b": exact(100)}, norms={"s": "mu"})
    assert mc.calibrate(llh, "mu", toys=200).upper_limit().observed.failed == 0


def test_a_deficit_beyond_the_toys_gives_a_higher_limit_and_a_warning():
    with pytest.warns(mc.AnalysisWarning, match="as large a deficit"):
        limit = mc.calibrate(counting(0, 15), "mu", toys=300).upper_limit()
    assert counting_limit(0, 15) < limit.observed < limit.band[1]
    with pytest.warns(mc.AnalysisWarning, match="60 toys are too few"):
        mc.calibrate(counting(3, 3), "mu", toys=60).upper_limit()


def test_results_depend_neither_on_workers_nor_on_how_jobs_are_split(tmp_path):
    whole = mc.calibrate(peak(), "mu", toys=300, seed=6)
    expected = whole.upper_limit().to_dict(), whole.discovery().to_dict()
    shares = {tmp_path / "b": range(137, 300), tmp_path / "a": range(1), tmp_path / "c": range(1, 137)}
    with ThreadPoolExecutor(3) as pool:
        for path, indices in shares.items():
            job = mc.calibrate(peak(), "mu", toys=indices, seed=6, save=path, executor=pool)
            job.prepare(limit=True)
            job.prepare(discovery=1.0)
    merged = mc.calibrate(peak(), "mu", seed=6, merge=shares)
    assert (merged.upper_limit().to_dict(), merged.discovery().to_dict()) == expected
    assert merged.toys_run == 0
    again = mc.calibrate(peak(), "mu", toys=300, seed=6)
    again.upper_limit(0.99)
    assert json.loads(json.dumps(again.upper_limit().to_dict())) == expected[0]


def test_failed_toys_are_counted_and_too_many_give_no_limit(monkeypatch):
    fit_toys, every = search.fit_toys, 25

    def failing(objective, toys, *rest):
        found = fit_toys(objective, toys, *rest)
        found[0][1::every] = np.nan
        return found

    monkeypatch.setattr(search, "fit_toys", failing)
    with pytest.warns(mc.AnalysisWarning, match="a fit failed in 20 of 500 toys"):
        limit = mc.calibrate(counting(3, 3), "mu", toys=500).upper_limit()
    assert limit.observed.failed == limit.observed.toys / every
    assert_within_errors(limit.observed, counting_limit(3, 3), 0.03)
    every = 2
    with pytest.warns(mc.AnalysisWarning), pytest.raises(mc.FitError, match="too many fits failed"):
        mc.calibrate(counting(3, 3), "mu", toys=100).upper_limit()


def test_results_on_asimov_data_say_so():
    blind, real = (mc.calibrate(llh, "mu", toys=100) for llh in (peak().asimov(mu=0), peak()))
    for ask in (lambda x: x.upper_limit(), lambda x: x.discovery(), lambda x: x.coverage("poisson")):
        assert ask(blind).to_dict()["asimov"] == {"mu": 0}
        assert "Asimov data at mu = 0" in str(ask(blind))
        assert "Asimov" not in str(ask(real))
    assert "Asimov" in repr(blind)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda x: x.upper_limit(0.3), "above 0.5"),
        (lambda x: x.upper_limit(95), "between 0 and 1"),
        (lambda x: x.discovery(0), "signal above 0"),
        (lambda x: x.discovery(math.nan), "finite number"),
    ],
)
def test_bad_input(ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask(mc.calibrate(peak(), "mu"))


def test_a_parameter_that_cannot_be_0_is_no_strength():
    with pytest.raises(mc.InputError, match="cannot be a signal's strength"):
        mc.calibrate(counting(3, 3, parameters={"mu": {"limits": [0.5, 9]}}), "mu").upper_limit()
