"""Joint constraints, the reach of a signal, and log L as samplers take it."""

import emcee
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import simpson

import mcllh_root as mc


def exact(*yields):
    return mc.Dataset.from_moments(yields, np.zeros(len(yields)))


def with_priors(*constraints, **keys):
    samples = {"a": exact(1e4, 0), "b": exact(0, 1e4)}
    norms = {"a": "x", "b": "y"}
    return mc.Likelihood(
        [10_300, 9_900], samples, method="poisson", norms=norms, constraints=[*constraints], **keys
    )


def joint(names, covariance, mean=None):
    return {"parameters": list(names), "mean": mean or [1.0] * len(names), "covariance": covariance}


def test_several_terms_act_on_one_parameter():
    first, second = [[0.04, 0.01], [0.01, 0.09]], [[0.01]]
    own = {"x": {"constraint": {"mean": 0.9, "sigma": 0.3}}}
    llh = with_priors(joint("xy", first), joint("y", second, [1.1]), parameters=own)
    expected = stats.multivariate_normal.logpdf([1.05, 0.97], [1, 1], first)
    expected += stats.norm.logpdf(0.97, 1.1, 0.1) + stats.norm.logpdf(1.05, 0.9, 0.3)
    assert llh.logl(x=1.05, y=0.97) - with_priors().logl(x=1.05, y=0.97) == pytest.approx(expected)
    assert mc.fit(llh.asimov(x=1.2, y=0.8)).values == pytest.approx({"x": 1.2, "y": 0.8})
    precision = np.linalg.inv(first) + np.diag([0.3**-2, 0.1**-2])
    errors = mc.fit(llh).yields(prefit=True)["main"].total.errors
    assert errors == pytest.approx(1e4 * np.sqrt(np.linalg.inv(precision).diagonal()))


def test_a_singular_covariance_ties_its_parameters():
    result = mc.fit(with_priors(joint("xy", [[0.01, 0.01], [0.01, 0.01]])))
    tied = {"x": {"constraint": {"mean": 1, "sigma": 0.1}}}
    one = mc.fit(mc.Likelihood([10_300, 9_900], {"a": exact(1e4, 1e4)}, norms={"a": "x"}, parameters=tied))
    assert result.values["y"] == pytest.approx(one.values["x"], abs=1e-5)
    assert result.interval("x") == pytest.approx(one.interval("x"), abs=1e-5)
    with pytest.raises(mc.InputError, match="positive definite or singular"):
        with_priors(joint("xy", [[0.01, 0.011], [0.011, 0.01]]))


def test_a_parameter_of_the_prior_alone_follows_the_others():
    result = mc.fit(with_priors(joint(["x", "far"], [[0.01, 0.005], [0.005, 0.01]])))
    assert result.values["far"] - 1 == pytest.approx(0.5 * (result.values["x"] - 1))
    with pytest.warns(mc.AnalysisWarning, match="'flux_nmu'.*is it 'flux_numu'"):
        mc.Likelihood(
            [5], {"a": exact(5)}, norms={"a": "flux_numu"}, constraints=[joint(["flux_nmu"], [[1]])]
        )


@pytest.mark.parametrize(
    ("place", "is_source"), [((2, 2), True), ((0, 2), True), ((3, 0), False), ((1, 3), False)]
)
def test_a_signal_reaches_two_bins_along_every_axis(place, is_source):
    signal, data = np.zeros((4, 4)), np.ones((4, 4))
    signal[0, 0], data[place] = 4.0, 9
    samples = {
        "s": mc.Dataset.from_moments(signal, 4 * signal),
        "b": mc.Dataset.from_moments(*np.multiply.outer([1, 0], np.ones((4, 4)))),
    }
    llh = mc.Likelihood(data, samples, method="barlow_beeston_weighted", norms={"s": "mu * k"})
    # An empty source of weight w takes up the rest of a count k, for k log(kw/(1 + w)) − k + b/w − log k!.
    weight = 4.0
    filled = stats.poisson.logpmf(9, 9 * weight / (1 + weight)) - (9 * weight / (1 + weight) - 1) / weight
    assert llh.logl_bins()[place] == pytest.approx(filled if is_source else stats.poisson.logpmf(9, 1))
    assert llh.replace(poi="k").logl() == llh.logl()
    background = mc.Likelihood(data, samples, method="barlow_beeston_weighted", norms={"s": "k"})
    assert background.logl_bins()[place] == pytest.approx(filled)


def small_search():
    declared = {
        "k": {"constraint": {"mean": 1, "sigma": 0.4}, "limits": [None, None]},
        "c": {"start": 2, "fixed": True},
    }
    samples = {"s": exact(1, 4), "b": exact(3, 1)}
    return mc.Likelihood(
        [7, 6], samples, norms={"s": "mu", "b": "k * c"}, parameters=declared, method="poisson"
    )


def test_walkers_fixed_parameters_and_refused_values():
    llh = small_search()
    walkers = [[1, 1.1], [-1, 1], [0.1, -3], [np.nan, 1]]
    assert llh.log_probability(walkers).tolist() == [llh.logl(k=1.1), -np.inf, -np.inf, -np.inf]
    assert llh.log_probability([1, 1.1, 7]) == llh.log_probability([1, 1.1]) == llh.logl(k=1.1)
    with pytest.raises(mc.InputError, match="there are 1 values"):
        llh.log_probability([1])


def test_emcee_finds_the_posterior_of_quadrature():
    llh, rng = small_search(), np.random.default_rng(3)
    sampler = emcee.EnsembleSampler(32, 2, llh.log_probability, vectorize=True)
    sampler.random_state = np.random.RandomState(3).get_state()
    sampler.run_mcmc(rng.uniform(0.8, 1.2, (32, 2)), 2500)
    length = sampler.get_autocorr_time().max()  # raises unless the chain is 50 times as long
    chain = sampler.get_chain(discard=int(5 * length), flat=True)

    mu, k = np.meshgrid(np.linspace(0, 8, 401), np.linspace(-0.6, 3, 401), indexing="ij")
    means = np.maximum([mu + 6 * k, 4 * mu + 2 * k], 0)
    density = stats.poisson.pmf(7, means[0]) * stats.poisson.pmf(6, means[1]) * stats.norm.pdf(k, 1, 0.4)
    for column, x in zip(chain.T, (mu, k), strict=True):
        mean, square = (simpson(simpson(density * x**n)) / simpson(simpson(density)) for n in (1, 2))
        spread = np.sqrt(square - mean**2)
        assert column.mean() == pytest.approx(mean, abs=4 * spread * np.sqrt(length / len(chain)))
        assert column.std() == pytest.approx(spread, rel=0.06)
