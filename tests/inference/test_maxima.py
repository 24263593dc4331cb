"""Likelihoods with several maxima, kinks and cusps, against grids, scalar searches and Migrad."""

import math
import warnings

import numpy as np
import pytest
from iminuit import Minuit
from scipy import optimize, stats
from support.lopsided import Lopsided
from support.toy_analyses import exact, quietly

import mcllh_root as mc
from mcllh_root.inference.minimise.profile import crossing


def best_on_grid(function, low, high):
    grid = np.linspace(low, high, 801)
    i = int(np.argmax([function(x) for x in grid]))
    ends = grid[max(i - 1, 0)], grid[min(i + 1, 800)]
    found = optimize.minimize_scalar(lambda x: -function(x), bounds=ends, options={"xatol": 1e-9})
    return found.x, -found.fun


def test_lopsided_shapes_agree_with_a_grid():
    wrong = []
    for seed in range(200):
        model = Lopsided(seed)
        result = mc.fit(model.likelihood())
        found = result.values["mu"], result.significance("mu")
        wrong += [seed] * (found != pytest.approx(model.best_and_significance(), abs=0.01))
    assert len(wrong) <= 1, wrong


@pytest.mark.parametrize(
    ("count", "nominal", "down", "up"),
    [(6, 0, 0, 4), (9, 3, 0, 6), (12, 1.5, -2, 1.6), (0, 1, -3, 2)],
    ids=["opens at the start", "open", "closes nearby", "valley"],
)
@pytest.mark.parametrize("pull", [0, -1.8])
def test_a_clipped_cell(count, nominal, down, up, pull):
    llh = quietly(
        [count],
        {"a": exact(nominal), "other": exact(1.0)},
        method="poisson",
        systematics={"x": {"samples": ["a"], "down": [down], "up": [up]}},
        parameters={"x": {"constraint": {"mean": pull, "sigma": 1}}},
    )
    result = mc.fit(llh)
    assert (result.values["x"], result.logl) == pytest.approx(
        best_on_grid(lambda x: llh.logl(x=x), -4, 4), abs=1e-4
    )


def test_a_flat_parameter_tries_its_other_limit():
    llh = mc.Likelihood(
        [30, 22],
        {"a": exact(20, 20)},
        method="poisson",
        systematics={"x": {"down": [21, 20.5], "up": [23, 20.2]}},
        parameters={"x": {"constraint": None, "limits": [-1, 1], "start": -0.9}},
    )
    assert llh.logl(x=1) > llh.logl(x=-1) > llh.logl(x=-0.9)
    assert mc.fit(llh).values == {"x": 1}


def test_an_interval_tells_of_the_other_octant():
    samples = {"a": exact(100, 50), "b": exact(100, 80)}
    keys = {"norms": {"b": "4 * s * (1 - s)"}, "parameters": {"s": {"start": 0.2, "limits": [0, 1]}}}
    result = mc.fit(mc.Likelihood([164, 101.2], samples, method="poisson", **keys))
    with pytest.warns(mc.AnalysisWarning, match="separate region around 0.8 is as good"):
        low, high = result.interval("s")
    assert low < 0.2 < high < 0.5


def test_an_interval_goes_below_zero():
    limits = {"mu": {"limits": [-5, 10]}}
    llh = mc.Likelihood(
        [53], {"s": exact(5), "b": exact(50)}, method="poisson", norms={"s": "mu"}, parameters=limits
    )
    expected = optimize.brentq(lambda m: 2 * (m - 53 - 53 * math.log(m / 53)) - 1, 40, 53)
    assert mc.fit(llh).interval("mu")[0] == pytest.approx((expected - 50) / 5, abs=1e-3)


def test_a_square_root_at_zero():
    samples = {"s": exact(2, 6), "i": exact(3, 1), "b": exact(50, 30)}
    result = mc.fit(mc.Likelihood([48, 28], samples, method="poisson", norms={"s": "mu", "i": "sqrt(mu)"}))

    def statistic(mu):
        means = np.array([[0, 0], mu * np.array([2, 6]) + math.sqrt(mu) * np.array([3, 1])]) + np.array(
            [50, 30]
        )
        return -2 * np.diff(stats.poisson.logpmf([48, 28], means).sum(axis=1))[0]

    assert result.at_limit == ("mu",)
    assert result.interval("mu") == pytest.approx(
        (0, optimize.brentq(lambda x: statistic(x) - 1, 0, 5)), rel=1e-3
    )


@pytest.mark.parametrize("size", [1e-12, 1e9])
def test_limits_scale_with_the_signal(size):
    def limit(signal):
        llh = mc.Likelihood([40], {"s": exact(signal), "b": exact(38)}, method="poisson", norms={"s": "mu"})
        found = mc.fit(llh).upper_limit("mu")
        return np.array([found.observed, *found.band]) * signal

    assert limit(size) == pytest.approx(limit(1.0), rel=1e-4)


@pytest.mark.parametrize("step", [1e-9, 1.0, 1e15])
def test_a_crossing_survives_a_first_step_that_is_far_off(step):
    found = crossing(lambda x: (math.log1p(x) - 1, math.nan), 0.0, step, math.inf)
    assert found == pytest.approx(math.e - 1, rel=1e-4)


def test_more_norms_than_bins_still_give_an_expected_limit():
    samples = {"s": exact(0, 5), "a": exact(100, 10), "b": exact(100, 30), "c": exact(50, 40)}
    llh = mc.Likelihood([100, 8], samples, method="poisson", norms={"s": "mu", "a": "a", "b": "b", "c": "c"})
    fewer = llh.replace(parameters={name: {"start": 0, "fixed": True} for name in "bc"})
    with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
        found, expected = (mc.fit(x).upper_limit("mu").band for x in (llh, fewer))
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_shape_that_dwarfs_a_simulated_cell_is_reported():
    sample = mc.Dataset.from_moments([1e-6, 5], [0.01, 1])
    keys = {"norms": {"a": "mu"}, "systematics": {"x": {"up": [0.08, 5], "down": [0, 5]}}}
    with pytest.warns(mc.AnalysisWarning, match="a shape multiplies sample 'a' by over 100 in bin 0"):
        mc.Likelihood([0, 5], {"a": sample}, **keys)
    plain = mc.Likelihood([0, 5], {"a": sample}, method="poisson", **keys)
    with pytest.warns(mc.AnalysisWarning, match="with barlow_beeston_weighted, a shape multiplies"):
        mc.diagnose(plain, methods="asy")


@pytest.mark.parametrize("method", ["poisson", "gen2", "barlow_beeston_weighted"])
def test_many_parameters_agree_with_migrad_and_hesse(method):
    rng, parts = np.random.default_rng(3), []
    for region in range(4):
        means = {f"s{i}": rng.uniform(5, 60, 6) for i in range(4)}
        systematics = {
            f"np{j}": [
                {"samples": [f"s{j % 4}"], "up": means[f"s{j % 4}"] * rng.normal(1, 0.05, 6)},
                {"samples": [f"s{(j + 1) % 4}"], "rate": rng.uniform(1.02, 1.1)},
            ]
            for j in rng.choice(30, 15, replace=False)
        }
        samples = {name: mc.Dataset.from_moments(x, 0.2 * x) for name, x in means.items()}
        keys = {"norms": {"s0": "mu"}, "systematics": systematics, "name": f"r{region}"}
        parts.append(mc.Likelihood(rng.poisson(sum(means.values())), samples, method=method, **keys))
    llh = mc.Likelihood.combine(parts)
    result, minuit = mc.fit(llh), Minuit(llh, *llh.start, name=tuple(llh.parameters))
    minuit.tol = 1e-3
    assert minuit.migrad().hesse().valid
    assert result.values == pytest.approx(minuit.values.to_dict(), abs=2e-3)
    assert result.errors == pytest.approx(minuit.errors.to_dict(), rel=2e-3)
