"""Each kind of table entry, with its gradient and Hessian, against its formula in mpmath."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from support.builds import compiled_on
from support.exact_counts import log_probability, profile
from support.exact_modifiers import blended_rate, code4, code4p, first_differences, second_differences
from support.samples import assert_exact
from support.toy_analyses import exact, quietly

import mcllh_root as mc
from mcllh_root.kernels import BUILDS

COUNTS, SIGNAL, TOP, VARIANCE = [12, 7], [2.0, 3.0], [9.0, 5.0], [1.5, 0.5]
UP, DOWN = [11.0, 5.5], [8.0, 5.2]
SHAPE = {"samples": ["top"], "up": UP, "down": DOWN}


def poisson(k, mean):
    return log_probability([("poisson", mean)], k)


def gaussian(x, mean=0, sigma=1):
    return mp.log(mp.npdf(x, mean, sigma))


def counts_given(mu, top):
    return mp.fsum(poisson(k, mu * s + t) for k, s, t in zip(COUNTS, SIGNAL, top, strict=True))


def assert_follows(definition, point, method="bin_parameters", top=None, **keywords):
    samples = {"signal": exact(*SIGNAL), "top": top or mc.Dataset.from_moments(TOP, VARIANCE)}
    keywords["norms"] = {"signal": "mu"} | keywords.get("norms", {})
    gradient, hessian = first_differences(definition, point), second_differences(definition, point)
    for build in BUILDS:
        with compiled_on(build):
            llh = quietly(COUNTS, samples, method=method, **keywords)
            assert set(llh.parameters) == set(point)
            order, x = (
                [list(point).index(name) for name in llh.parameters],
                [point[n] for n in llh.parameters],
            )
            assert_exact(llh.logl_at(x), float(definition(**point)))
            assert_exact(llh.logl_and_gradient_at(x)[1], gradient[order], 1e-10)
            assert_exact(llh.logl_hessian_at(x), hessian[np.ix_(order, order)], 1e-9)
    assert pickle.loads(pickle.dumps(llh)).logl_at(x) == pytest.approx(llh.logl_at(x), rel=1e-13)


@pytest.mark.parametrize("alpha", [-1.4, -0.7, 0.3])
def test_both_interpolations_of_rates(alpha):
    def definition(mu, a, b, k):
        factor = k**2 * code4(a, 0.7, 1.1) * blended_rate(b, 0.9, 1.5)
        return counts_given(mu, [factor * t for t in TOP]) + gaussian(a) + gaussian(b)

    systematics = {
        "a": {"samples": ["top"], "rate": [0.7, 1.1]},
        "b": {"samples": ["top"], "rate": [0.9, 1.5], "interpolation": "blended"},
    }
    point = {"mu": 1.2, "a": alpha, "b": -alpha, "k": 0.9}
    assert_follows(definition, point, systematics=systematics, norms={"top": "k^2"})


@pytest.mark.parametrize("alpha", [-1.4, 0.3])
@pytest.mark.parametrize("normalise", [False, True])
@pytest.mark.parametrize("log", [False, True])
def test_morphing(alpha, normalise, log):
    def definition(mu, a, b):
        to, back = (mp.log, mp.exp) if log else (mp.mpf, mp.mpf)
        top = [
            back(code4p(a, to(d), to(t), to(u), 0.5) + code4p(b, to(u), to(t), to(2 * u - d)) - to(t))
            for d, t, u in zip(DOWN, TOP, UP, strict=True)
        ]
        factor = code4(a, 1 / 1.1, 1.1) * (sum(TOP) / mp.fsum(top) if normalise else 1)
        return counts_given(mu, [factor * t for t in top]) + gaussian(a) + gaussian(b)

    systematics = {
        "a": [SHAPE | {"blend": 0.5}, {"samples": ["top"], "rate": 1.1}],
        "b": {"samples": ["top"], "down": UP, "up": 2 * np.array(UP) - DOWN},
    }
    morphing = {"top": {"log": log, "normalise": normalise}}
    assert_follows(definition, {"mu": 1.2, "a": alpha, "b": 0.6}, systematics=systematics, morphing=morphing)


def test_one_side_is_mirrored():
    def definition(mu, a):
        return counts_given(mu, [t + a * (t - d) for t, d in zip(TOP, DOWN, strict=True)]) + gaussian(a)

    assert_follows(definition, {"mu": 1.2, "a": 0.4}, systematics={"a": {"samples": ["top"], "down": DOWN}})


def test_a_variation_fills_an_empty_cell_from_its_negative_sum():
    def definition(mu, k, a):
        top = [k * code4p(a, d, t, u) for d, t, u in zip(DOWN, [9.0, -0.5], UP, strict=True)]
        return counts_given(mu, top) + gaussian(a)

    top = mc.Dataset.from_moments([9.0, -0.5], VARIANCE)
    point = {"mu": 1.2, "k": 0.8, "a": 0.7}
    assert_follows(definition, point, "poisson", top, systematics={"a": SHAPE}, norms={"top": "k"})


@pytest.mark.parametrize("kind", ["free", "gaussian", "poisson"])
def test_a_factor_for_each_bin(kind):
    def definition(mu, a, k, **factors):
        gammas, sigmas = list(factors.values()), np.sqrt(VARIANCE) / TOP
        top = [k * g * code4p(a, *cell) for g, *cell in zip(gammas, DOWN, TOP, UP, strict=True)]
        terms = {
            "free": lambda g, sigma: 0,
            "gaussian": lambda g, sigma: gaussian(g, 1, sigma),
            "poisson": lambda g, sigma: poisson(sigma**-2, g * sigma**-2),
        }
        return counts_given(mu, top) + gaussian(a) + mp.fsum(map(terms[kind], gammas, sigmas))

    systematics = {"a": SHAPE, "g": {"samples": ["top"], "per_bin": kind}}
    point = {"mu": 1.2, "a": 0.4, "k": 1.1, "g[0]": 0.9, "g[1]": 1.2}
    assert_follows(definition, point, systematics=systematics, norms={"top": "k"})


def test_an_additive_error_follows_the_norms():
    def definition(mu, k, **pulls):
        top = [k * (t + x * mp.sqrt(v)) for t, x, v in zip(TOP, pulls.values(), VARIANCE, strict=True)]
        return counts_given(mu, top) + mp.fsum(map(gaussian, pulls.values()))

    point = {"mu": 1.2, "k": 1.1, "e[0]": -0.9, "e[1]": 1.2}
    assert_follows(definition, point, systematics={"e": {"per_bin": "additive"}}, norms={"top": "k"})


def test_parameters_for_the_simulation_give_way_to_any_other_method():
    samples = {"signal": exact(*SIGNAL), "top": mc.Dataset.from_moments(TOP, VARIANCE)}
    keys = {"norms": {"signal": "mu"}, "method": "bin_parameters"}
    entry = {"samples": ["top"], "per_bin": "poisson", "simulation": True}
    llh = mc.Likelihood(COUNTS, samples, systematics={"stat": entry}, **keys)
    other = llh.replace(method="barlow_beeston")
    assert list(other.parameters) == ["mu"]
    # One Poisson factor for each cell, profiled, is Barlow and Beeston's likelihood.
    assert mc.fit(llh).interval("mu") == pytest.approx(mc.fit(other).interval("mu"), abs=1e-5)


@pytest.mark.parametrize("value", [0.8, 1.3])
def test_split_poisson_and_correlated_constraints(value):
    covariance = [[0.04, -0.01], [-0.01, 0.09]]

    def definition(mu, a, b, c, d):
        split = -(((a - 1) / (0.1 if a < 1 else 0.3)) ** 2) / 2 - mp.log(0.2 * mp.sqrt(2 * mp.pi))
        offset, matrix = mp.matrix([c - 1, d - 1.1]), mp.matrix(covariance)
        joint = -(offset.T * matrix**-1 * offset)[0] / 2 - mp.log(2 * mp.pi * mp.sqrt(mp.det(matrix)))
        return counts_given(mu, [a * b * c * d * t for t in TOP]) + split + poisson(4, 3 * b) + joint

    parameters = {
        "a": {"constraint": {"mean": 1, "sigma": [0.1, 0.3]}},
        "b": {"constraint": {"count": 4, "scale": 3}},
    }
    constraints = [{"parameters": ["c", "d"], "mean": [1, 1.1], "covariance": covariance}]
    point = {"mu": 1.2, "a": value, "b": 1.2, "c": value, "d": 0.9}
    keys = {"norms": {"top": "a * b * c * d"}, "parameters": parameters, "constraints": constraints}
    assert_follows(definition, point, **keys)


def test_a_negative_norm_subtracts_a_known_mean():
    signal = mc.Dataset.from_moments(SIGNAL, [1.0, 1.0])
    samples = {"signal": signal, "top": mc.Dataset.from_moments(TOP, VARIANCE)}
    keys = {"norms": {"signal": "mu"}, "parameters": {"mu": {"limits": [-5, 5]}}}
    llh = mc.Likelihood(COUNTS, samples, method="poisson", **keys)
    assert llh.logl(mu=-1) == pytest.approx(stats.poisson.logpmf(COUNTS, [7, 2]).sum())
    with pytest.raises(mc.InputError, match="below 0 in bin 1 at mu = -2"):
        llh.logl(mu=-2)
    cells = list(zip(COUNTS, SIGNAL, TOP, VARIANCE, strict=True))
    expected = [mp.fsum(profile(k, mu * s, [(t * t / v, v / t)]) for k, s, t, v in cells) for mu in (-1, 0)]
    llh = llh.replace(method="barlow_beeston")
    assert llh.logl(mu=-1) - llh.logl(mu=0) == pytest.approx(float(expected[0] - expected[1]))
    with pytest.warns(mc.AnalysisWarning, match="'mu' allow negative values, but it stops at 0"):
        assert llh.replace(method="gen2").bounds == [(0, 5)]


def test_shapes_follow_a_new_nominal():
    llh = quietly(COUNTS, {"top": exact(4, 0)}, systematics={"a": {"up": [5, 1], "down": [3, 0]}})
    moved = llh.replace(datasets={"top": exact(8, 2)})
    assert_exact([moved.yields(a=a)["top"].sumw for a in (-1, 0, 1)], [[6, 2], [8, 2], [10, 3]])


def test_new_data_and_held_parameters_compile_nothing():
    llh = mc.Likelihood(COUNTS, {"top": exact(*TOP)}, norms={"top": "k"}, systematics={"a": SHAPE})
    model = llh.core.model
    changed = [llh.replace(data=[1, 2]), llh.replace(parameters={"a": {"fixed": True}}), llh.asimov(k=2, a=1)]
    assert all(each.core.model is model for each in changed)
    assert_exact(changed[2].data, 2 * np.array(UP))
    assert changed[2].parameters["a"].constraint.mean == 1
    assert mc.fit(changed[2]).values == pytest.approx({"k": 2, "a": 1}, abs=1e-6)


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_the_widths_of_bin_parameters_follow_a_new_simulation(kind):
    keys = {"systematics": {"stat": {"per_bin": kind, "simulation": True}}, "method": "bin_parameters"}
    llh = mc.Likelihood(COUNTS, {"top": mc.Dataset.from_moments(TOP, VARIANCE)}, **keys)
    copies = [llh, llh.asimov(), llh.regions["main"], llh.replace(parameters={"stat[0]": {"start": 1.1}})]
    for each in copies:
        larger = each.replace(datasets={"top": mc.Dataset.from_moments([9.0, 5.0], [0.09, 0.01])})
        assert [p.constraint.sigma for p in larger.parameters.values()] == pytest.approx([0.3 / 9, 0.1 / 5])


@pytest.mark.parametrize("mask", [[True, False], False])
def test_a_shape_fills_an_empty_cell_under_a_mask_too(mask):
    shape = {"a": {"up": [5, 1], "down": [3, 0]}}
    llh = quietly(COUNTS, {"top": exact(4, 0)}, norms={"top": "k"}, systematics=shape, mask=mask)
    assert_exact(llh.yields(a=1, k=2)["top"].sumw, [10, 2])
    assert_exact(llh.asimov(a=1, k=2).replace(mask=True).data, [10, 2])
