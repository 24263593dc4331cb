import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.special import xlogy
from support.toy_analyses import equal_weights, everything, exact, peak, quietly

import mcllh_root as mc
from mcllh_root.inference.toys import hypothesis


def counting(count, background):
    return mc.Likelihood([count], {"s": exact(1), "b": background}, norms={"s": "mu"})


def log_poisson(k, mean):
    return xlogy(k, mean) - mean


@pytest.mark.parametrize(("count", "expected"), [(2, (0.0, 3.04)), (10, (2.63, 13.50))])
def test_intervals_are_feldman_and_cousins_for_a_known_background(count, expected):
    # Phys. Rev. D 57 (1998) 3873, table IV, for a background of 3.
    low, high = mc.calibrate(counting(count, exact(3)), "mu", toys=2000, seed=1).interval(0.9)
    assert (low, high) == pytest.approx(expected, abs=0.45)
    assert (low == 0) == (expected[0] == 0)


@pytest.mark.parametrize("mu", [0.0, 4.0, 25.0])
def test_pvalues_match_a_sum_over_all_outcomes_of_the_on_off_problem(mu):
    weight = 2.0

    def profiled(k, n):  # the background's expected events: the root of a quadratic
        linear = (k + n) * weight - (1 + weight) * mu
        return (linear + np.sqrt(linear**2 + 4 * weight * (1 + weight) * n * mu)) / (
            2 * weight * (1 + weight)
        )

    def ratio(k, n):
        free = np.where(k >= weight * n, n, (k + n) / (1 + weight))
        best = log_poisson(k, np.maximum(k, weight * free)) + log_poisson(n, free)
        return 2 * (best - log_poisson(k, mu + weight * profiled(k, n)) - log_poisson(n, profiled(k, n)))

    k, n = np.indices((120, 40))
    chance = stats.poisson.pmf(k, mu + weight * profiled(17, 3)) * stats.poisson.pmf(n, profiled(17, 3))
    expected = chance[ratio(k, n) >= ratio(17, 3) - 1e-9].sum()
    found = mc.calibrate(counting(17, equal_weights([3], weight)), "mu", toys=4000, seed=2).pvalue(mu)
    assert found.error == pytest.approx(math.sqrt(expected * (1 - expected) / 4000), rel=0.25)
    assert found == pytest.approx(expected, abs=3.5 * found.error)
    assert (found.toys, found.failed) == (4000, 0)


def test_with_large_counts_data_simulation_and_constraint_add_in_quadrature():
    llh = mc.Likelihood(
        [11_000],
        {"s": exact(1), "b": mc.Dataset.from_moments([10_000], [20_000])},
        norms={"s": "mu", "b": "k"},
        parameters={"k": {"constraint": {"mean": 1, "sigma": 0.015}}},
    )
    sigma = math.sqrt(11_000 + 20_000 + 150**2)
    calibration = mc.calibrate(llh, "mu", toys=2000, seed=3)
    assert calibration.value == pytest.approx(1000, abs=1)
    for end, expected in zip(calibration.interval(), (1000 - sigma, 1000 + sigma), strict=True):
        assert end == pytest.approx(expected, abs=0.08 * sigma)
        assert end.error == pytest.approx(0.0215 * sigma, rel=0.5)  # √(p(1 − p)/toys) over the slope of p


def test_goodness_of_fit_is_chi_squared_with_large_counts():
    data, simulated = np.array([1040, 950, 1075, 1010, 930, 1000]), np.full(6, 1000.0)
    llh = mc.Likelihood(data, {"a": mc.Dataset.from_moments(simulated, simulated)}, norms={"a": "mu"})
    expected = stats.chi2_contingency([data, simulated]).pvalue
    found = mc.calibrate(llh, "mu", toys=2000, seed=4).goodness_of_fit()
    assert found == pytest.approx(expected, abs=3.5 * found.error)


def test_poisson_undercovers_as_much_as_it_understates_the_variance():
    llh = mc.Likelihood([900, 600], {"a": equal_weights([300, 200], 3)}, norms={"a": "mu"})
    coverage = mc.calibrate(llh, "mu", toys=150, seed=5).coverage(["poisson", "gen2"], value=1.0)
    for cl in (0.6827, 0.95):
        expected = 2 * stats.norm.cdf(stats.norm.ppf(0.5 + cl / 2) / math.sqrt(1 + 3)) - 1
        assert coverage["poisson"][cl] == pytest.approx(expected, abs=3.5 * coverage["poisson"][cl].error)
        assert coverage["gen2"][cl] == pytest.approx(cl, abs=3.5 * coverage["gen2"][cl].error)
    assert "poisson" in repr(coverage)


def test_a_method_that_cannot_run_is_named_with_its_reason():
    llh = counting(17, mc.Dataset.from_moments([6.0], [13.0]))
    coverage = mc.calibrate(llh, "mu", toys=5).coverage(["chirkin", "gen2"], cl=0.9)
    assert list(coverage) == ["gen2"]
    assert "single events" in coverage.refused["chirkin"]


def test_a_whole_analysis_agrees_with_its_profile_where_simulation_suffices():
    llh = everything()
    calibration = mc.calibrate(llh, "mu", toys=400, seed=6)
    result = mc.fit(llh)
    assert calibration.value == pytest.approx(result.values["mu"], abs=0.01)
    assert calibration.interval() == pytest.approx(result.interval("mu"), abs=0.2 * result.errors["mu"])


def test_a_whole_analysis_is_covered_by_a_method_where_simulation_suffices():
    # With errors of 0.02 and 0.04, these can tell 0.95 from 0.88, and 0.68 from 0.55.
    coverage = mc.calibrate(everything(), "mu", toys=150, seed=6).coverage(["gen2"])["gen2"]
    for cl, share in coverage.items():
        assert share == pytest.approx(cl, abs=3 * math.sqrt(cl * (1 - cl) / 150))
        assert share.failed == 0


def test_calibrated_intervals_cover_with_sparse_simulation_and_a_nuisance_parameter():
    # Data, simulation and constraint are drawn here, apart from the toys' own code. An interval holds the
    # truth if its p-value is above 1 − cl. The error at 95% is 0.011, and Poisson's intervals cover 0.8.
    rng, experiments = np.random.default_rng(7), 400
    signal, background, weight = np.array([2.0, 15, 3]), np.array([24.0, 20, 12]), 4.0
    pvalues, naive = np.empty((2, experiments))
    for i in range(experiments):
        events = rng.poisson(background / weight)
        llh = quietly(
            rng.poisson(signal + background),
            {"s": exact(*signal), "b": mc.Dataset.from_moments(weight * events, weight**2 * events)},
            method="poisson",
            norms={"s": "mu", "b": "k"},
            parameters={"k": {"constraint": {"mean": rng.normal(1, 0.05), "sigma": 0.05}}},
        )
        pvalues[i] = mc.calibrate(llh, "mu", toys=59, seed=i).pvalue(1.0)
        naive[i] = mc.fit(llh).profile("mu").statistic(1.0)
    assert 0.92 <= np.mean(pvalues > 0.05) <= 0.98
    assert 0.61 <= np.mean(pvalues > 1 / 3) <= 0.74
    assert np.mean(naive < stats.chi2.ppf(0.95, 1)) < 0.88


def test_a_parameter_that_enters_squared_from_a_start_of_no_slope():
    plain = counting(12, exact(3))
    squared = mc.Likelihood([12], plain.datasets, norms={"s": "c * c"}, parameters={"c": {"start": 0}})
    calibration = mc.calibrate(squared, "c", toys=500)
    assert abs(calibration.value) == pytest.approx(3, abs=0.01)
    assert calibration.pvalue(0) < 0.01
    assert calibration.pvalue(2) == mc.calibrate(plain, "mu", toys=500).pvalue(4)


def test_limits_and_impossible_values():
    llh = mc.Likelihood([0, 0], {"a": exact(0.5, 0.5)}, norms={"a": "mu"})
    low, high = mc.calibrate(llh, "mu", toys=1000).interval(0.9)
    assert low == 0
    assert high == pytest.approx(2.44, abs=0.35)  # Feldman and Cousins, for no events and no background
    assert mc.calibrate(llh.replace(data=[1, 0]), "mu").pvalue(0) == 0


def test_an_end_that_the_data_do_not_set_is_infinite():
    llh = quietly(
        [5],
        {"s": exact(1), "b": exact(5)},
        norms={"s": "1 / (1 + c)"},
        parameters={"c": {"limits": [0, None]}},
    )
    assert mc.calibrate(llh, "c", toys=50).interval() == (0, math.inf)


def test_results_do_not_depend_on_the_executor_or_on_the_order_of_questions():
    first = mc.calibrate(peak(), "mu", toys=260, seed=7)
    expected = first.interval(), first.pvalue(0.5)
    with ThreadPoolExecutor(3) as pool:
        second = mc.calibrate(peak(), "mu", toys=260, seed=7, executor=pool)
        assert (second.pvalue(0.5), second.interval()) == expected[::-1]
    assert mc.calibrate(peak(), "mu", toys=260, seed=8).interval() != expected[0]
    assert pickle.loads(pickle.dumps(expected[1])).error == expected[1].error


def test_failed_fits_are_counted_and_only_raise_the_pvalue(monkeypatch):
    sound = mc.calibrate(peak(), "mu", toys=200).pvalue(0.0)
    calibration = mc.calibrate(peak(), "mu", toys=200)
    calibration._hypothesis(0.0)
    fit_toys = hypothesis.fit_toys

    def failing(objective, toys, *rest):
        found = fit_toys(objective, toys, *rest)
        found[0][toys.counts.sum(axis=1) % 5 == 0] = np.nan
        return found

    monkeypatch.setattr(hypothesis, "fit_toys", failing)
    with pytest.warns(mc.AnalysisWarning, match=r"a fit failed in \d+ of 200 toys"):
        found = calibration.pvalue(0.0)
    assert 0 < found.failed < 200
    assert max(sound, found.failed / 201) < found <= sound + found.failed / 200


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda llh: mc.calibrate(llh, "nu"), "no parameter 'nu'"),
        (lambda llh: mc.calibrate(llh.replace(parameters={"mu": {"fixed": True}}), "mu"), "fixed"),
        (lambda llh: mc.calibrate(llh, "mu", toys=0), "toys"),
        (lambda llh: mc.calibrate(llh, "mu", toys=range(5, 5)), "toys"),
        (lambda llh: mc.calibrate(llh, "mu", seed=-1), "seed"),
        (lambda llh: mc.calibrate(llh, "mu").pvalue(-1), "finite number in"),
        (lambda llh: mc.calibrate(llh, "mu").interval(95), "between 0 and 1"),
        (lambda llh: mc.calibrate(llh, "mu", toys=18).interval(0.95), "at least 19 toys"),
        (lambda llh: mc.calibrate(llh, "mu").coverage(["gen9"]), "no method"),
    ],
)
def test_bad_input(ask, message):
    with pytest.raises(mc.InputError, match=message):
        ask(peak())
