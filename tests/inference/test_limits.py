import math

import numpy as np
import pytest
from scipy import optimize, special, stats
from support.searches import counting, search
from support.toy_analyses import equal_weights, exact

import mcllh_root as mc


def statistic(k, background, mu):
    """q̃ of one bin, in which the best signal is k − background, stopped at 0."""
    best = max(k, background)
    return (
        2 * (special.xlogy(k, best / (background + mu)) - best + background + mu)
        if background + mu > best
        else 0
    )


def cls(k, background, mu):
    q, asimov = statistic(k, background, mu), statistic(background, background, mu)
    if q <= asimov:
        return stats.norm.sf(math.sqrt(q)) / stats.norm.cdf(math.sqrt(asimov) - math.sqrt(q))
    return stats.norm.sf((q + asimov) / (2 * math.sqrt(asimov))) / stats.norm.sf(
        (q - asimov) / (2 * math.sqrt(asimov))
    )


@pytest.mark.parametrize("k", [0, 25, 40, 70])
@pytest.mark.parametrize("cl", [0.9, 0.95])
def test_a_count_over_a_known_background(k, cl):
    limit = mc.fit(counting(k, 40.0)).upper_limit("mu", cl=cl)
    assert limit.observed == pytest.approx(
        optimize.brentq(lambda mu: cls(k, 40, mu) - (1 - cl), 0.01, 99), rel=1e-4
    )
    assert cls(40, 40, limit.expected) == pytest.approx(1 - cl, rel=1e-3)
    for deviations, mu in zip(range(-2, 3), limit.band, strict=True):
        tail = stats.norm.sf(math.sqrt(statistic(40, 40, mu)) - deviations)
        assert tail / stats.norm.cdf(deviations) == pytest.approx(1 - cl, rel=1e-3)
    assert f"{100 * cl:g}%" in str(limit)


def test_a_constraint_is_centred_for_the_expected_limit():
    # So many counts are Gaussian, with a variance of 1e6 from the data and 3e6 from the constraint.
    llh = mc.Likelihood(
        [1_006_000],
        {"signal": exact(1.0), "background": exact(1e6)},
        norms={"signal": "mu", "background": "k"},
        parameters={"k": {"constraint": {"mean": 1, "sigma": math.sqrt(3e-6)}}},
    )
    limit = mc.fit(llh).upper_limit("mu")
    assert limit.expected == pytest.approx(stats.norm.isf(0.025) * 2000, rel=2e-3)
    assert limit.observed == pytest.approx(6000 + 2000 * stats.norm.isf(0.05 * stats.norm.cdf(3)), rel=2e-3)


def test_a_negative_best_value_gives_the_limit_of_one_stopped_at_zero():
    stopped = counting(25, 40.0)
    signed = mc.Likelihood(
        [25], {"b": exact(40.0)}, norms={"b": "1 + mu / 40"}, parameters={"mu": {"limits": [-39, 99]}}
    )
    assert mc.fit(signed).upper_limit("mu").observed == pytest.approx(
        mc.fit(stopped).upper_limit("mu").observed, rel=1e-4
    )


@pytest.mark.parametrize("llh", [counting(0, 0), counting(3, 0), search(fakes=2, norms={"signal": "mu"})])
@pytest.mark.filterwarnings("ignore:pseudo-events move")
def test_too_few_events_for_the_formulas_are_warned_about(llh):
    result = mc.fit(llh)
    with pytest.warns(mc.AnalysisWarning, match="unreliable.*mc.calibrate"):
        assert result.values["mu"] < result.upper_limit("mu").observed < math.inf


def test_the_expected_limit_of_gen2_is_the_median_of_its_own_toys():
    # Poisson-gamma counts of mean 40 and variance 60 in 100 bins. A signal is measured to √(60/100) = 0.77.
    bins, rng = 100, np.random.default_rng(2)
    datasets = {"signal": exact(*[1.0] * bins), "background": equal_weights([80] * bins, 0.5)}
    llh = mc.Likelihood([40] * bins, datasets, norms={"signal": "mu"})
    toys = rng.negative_binomial(80, 1 / 1.5, (41, bins))
    limits = [mc.fit(llh.replace(data=data)).upper_limit("mu") for data in toys]
    assert limits[0].expected == pytest.approx(1.96 * math.sqrt(0.6), rel=0.03)
    assert np.median([limit.observed for limit in limits]) == pytest.approx(limits[0].expected, rel=0.2)


@pytest.mark.parametrize(("background", "is_off"), [(1, True), (2, True), (4, True), (7, False), (20, False)])
def test_the_warning_comes_where_the_limit_is_a_tenth_too_low(background, is_off, recwarn):
    def exactly(mu):
        return stats.poisson.cdf(background, background + mu) / stats.poisson.cdf(background, background)

    limit = mc.fit(counting(background, background)).upper_limit("mu")
    assert (limit.observed < 0.9 * optimize.brentq(lambda mu: exactly(mu) - 0.05, 0, 99)) == is_off
    assert any("unreliable" in str(warning.message) for warning in recwarn) == is_off
