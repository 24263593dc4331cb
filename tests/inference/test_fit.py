import math
import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from support.searches import EDGES, counting, search, simulated
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc
from mcllh_root.model.methods import METHODS

ONE_SIGMA = stats.chi2.ppf(0.6827, 1)


def deviance(k, mean):
    return 2 * (stats.poisson.logpmf(k, k) - stats.poisson.logpmf(k, mean))


def failed_fit(llh, reason):
    with pytest.warns(mc.AnalysisWarning, match=f"the fit failed: .*{reason}"):
        result = mc.fit(llh)
    assert not result.valid
    assert "FAILED" in repr(result)
    with pytest.raises(mc.FitError, match=reason):
        result.interval(next(iter(result.values)))
    return result


@pytest.mark.parametrize("k", [3, 25, 365_754, 10**10])
@pytest.mark.parametrize("start", [0, 1e-9, 1, 1e12])
def test_a_count_from_any_start(k, start):
    result = mc.fit(counting(k, 0), start={"mu": start})  # log L is −∞ at 0
    assert result.valid
    assert result.values["mu"] == pytest.approx(k, abs=1e-3 * math.sqrt(k))
    assert result.errors["mu"] == pytest.approx(math.sqrt(k), rel=5e-3)
    assert result.significance("mu") == math.inf


@pytest.mark.parametrize("cl", [0.6827, 0.95, 0.9999])
def test_the_interval_of_a_count(cl):
    ends = mc.fit(counting(30, 4.0)).interval("mu", cl=cl)
    assert ends[0] < 26 < ends[1]
    assert deviance(30, np.add(ends, 4)) == pytest.approx([stats.chi2.ppf(cl, 1)] * 2, rel=1e-4)


def test_the_significance_is_signed():
    assert mc.fit(counting(30, 12.0)).significance("mu") == pytest.approx(math.sqrt(deviance(30, 12)))
    deficit = counting(5, 12.0)
    assert mc.fit(deficit).significance("mu") == 0
    signed = mc.Likelihood(
        [5], {"b": exact(12.0)}, norms={"b": "1 + mu"}, parameters={"mu": {"limits": [-1, 9]}}
    )
    assert mc.fit(signed).significance("mu") == pytest.approx(-math.sqrt(deviance(5, 12)))


def test_a_deficit_ends_on_the_limit():
    result = mc.fit(counting(5, 12.0))
    assert (result.valid, result.values, result.at_limit) == (True, {"mu": 0.0}, ("mu",))
    low, high = result.interval("mu")
    assert low == 0
    assert deviance(5, 12 + high) - deviance(5, 12) == pytest.approx(ONE_SIGMA, rel=1e-4)
    assert result.errors["mu"] == pytest.approx(high, rel=0.1)


def test_an_upper_limit_of_the_parameter_stops_value_and_interval():
    result = mc.fit(counting(30, 0, parameters={"mu": {"limits": [0, 20]}}))
    with pytest.warns(mc.AnalysisWarning, match="cut off by its limit of 20"):
        assert (result.values["mu"], result.interval("mu")[1], result.at_limit) == (20, 20, ("mu",))


@pytest.mark.parametrize("method", METHODS)
def test_no_data_at_all(method):
    datasets = {"signal": equal_weights([40, 90, 30], 0.05), "background": equal_weights([80, 50, 20], 0.1)}
    if method == "bohm_zech":  # its constant depends on the ratio of two norms, and has no limit at 0
        del datasets["background"]
    norms = dict(zip(datasets, ("mu", "k"), strict=False))
    result = mc.fit(mc.Likelihood([0, 0, 0], datasets, norms=norms, method=method))
    assert result.valid
    assert set(result.values.values()) == {0}
    assert result.interval("mu") == (0, pytest.approx(0.5 / 8, rel=0.03))


def test_covariance_and_profile_of_two_bins_that_fix_two_norms():
    shapes = np.array([[10.0, 2.0], [3.0, 20.0]])
    data = np.array([60, 90])
    llh = mc.Likelihood(
        data, {"a": exact(*shapes[:, 0]), "b": exact(*shapes[:, 1])}, norms={"a": "x", "b": "y"}
    )
    result, inverse = mc.fit(llh), np.linalg.inv(shapes)
    covariance = inverse @ np.diag(data) @ inverse.T
    assert list(result.values.values()) == pytest.approx(inverse @ data, rel=1e-6)
    assert result.logl == pytest.approx(stats.poisson.logpmf(data, data).sum())
    np.testing.assert_allclose(np.array(result.covariance), covariance, rtol=2e-3)
    assert result.correlations["x", "y"] == pytest.approx(
        covariance[0, 1] / np.sqrt(np.diag(covariance).prod()), rel=2e-3
    )
    for end in result.interval("x"):
        profile = optimize.minimize_scalar(lambda y, x=end: deviance(data, shapes @ [x, y]).sum(), (3, 4))
        assert profile.fun == pytest.approx(ONE_SIGMA, rel=1e-4)


@pytest.mark.parametrize("method", ["poisson", "gen2", "barlow_beeston"])
def test_minuit_and_minos_agree_on_a_whole_analysis(method):
    result = mc.fit(everything(method))
    minos = result.minuit.minos("mu").merrors["mu"]
    assert result.minuit.valid
    assert result.minuit.errors.to_dict() == pytest.approx(result.errors, rel=0.02)
    ends = result.minuit.values["mu"] + np.array([minos.lower, minos.upper])
    assert result.interval("mu") == pytest.approx(ends, abs=0.01 * result.errors["mu"])
    assert pickle.loads(pickle.dumps(result)).interval("k") == result.interval("k")


def test_a_bin_with_nothing_and_a_bin_with_only_data_change_no_fit():
    def fitted(data, counts):
        return mc.fit(quietly(data, {"a": equal_weights(counts, 0.5)}, norms={"a": "mu"}))

    plain = fitted([12, 7], [20, 18])
    for padded in (fitted([12, 7, 0], [20, 18, 0]), fitted([12, 7, 5], [20, 18, 0])):
        assert padded.valid
        assert padded.logl == pytest.approx(plain.logl)
        assert padded.interval("mu") == pytest.approx(plain.interval("mu"))


def test_the_parameter_of_an_empty_sample_is_unconstrained():
    datasets = {"a": exact(2.0, 3.0), "gone": equal_weights([0, 0], 1)}
    with pytest.warns(mc.AnalysisWarning, match="'gone' has no filled bin"):
        llh = mc.Likelihood([8, 12], datasets, norms={"a": "mu", "gone": "k"})
    result = mc.fit(llh)
    assert (result.valid, result.unconstrained) == (True, ("k",))
    assert result.values == pytest.approx({"mu": 4, "k": 1})
    assert (result.errors["k"], result.interval("k")) == (math.inf, (0, math.inf))
    assert "unconstrained" in repr(result)
    assert result.minuit.fixed["k"]

    constrained = mc.fit(llh.replace(parameters={"k": {"constraint": {"mean": 2, "sigma": 0.25}}}))
    assert constrained.interval("k") == pytest.approx((1.75, 2.25), abs=1e-4)


def test_the_shape_of_an_absent_signal_is_unconstrained():
    x = np.linspace(0.01, 0.99, 200)
    signal = mc.Dataset.from_events(x, 0.1, binning=EDGES, columns={"x": x})
    llh = mc.Likelihood(
        [3] * 10,
        {"signal": signal, "background": exact(*[9.0] * 10)},
        norms={"signal": "mu"},
        reweights={"signal": "exp(slope * x)"},
        parameters={"slope": {"start": 0, "limits": [-2, 2]}},
    )
    result = mc.fit(llh)
    assert (result.valid, result.values["mu"], result.unconstrained) == (True, 0, ("slope",))
    assert result.interval("slope") == (-2, 2)


def test_fixed_parameters_and_none():
    llh = search().replace(parameters={"k": {"fixed": True}})
    result = mc.fit(llh, start={"k": 1.1})
    assert (result.values["k"], result.errors["k"], result.interval("k")) == (1.1, 0, (1.1, 1.1))
    best = optimize.minimize_scalar(lambda mu: -llh.logl(mu=mu, k=1.1), bounds=(0, 3))
    assert result.values["mu"] == pytest.approx(best.x, abs=1e-4)
    bare = mc.fit(mc.Likelihood([3], {"a": exact(2.0)}))
    assert (bare.valid, bare.values, bare.logl) == (True, {}, pytest.approx(stats.poisson.logpmf(3, 2)))
    assert "valid" in repr(bare)


def test_a_start_on_a_saddle():
    llh = mc.Likelihood(
        [12], counting(12, 3.0).datasets, norms={"signal": "c^2"}, parameters={"c": {"start": 0}}
    )
    assert abs(mc.fit(llh).values["c"]) == pytest.approx(3, abs=1e-4)


def test_a_minimum_on_a_kink():
    llh = mc.Likelihood(
        [2], counting(2, 9.0).datasets, norms={"signal": "abs(c - 2)"}, parameters={"c": {"start": 5}}
    )
    result = mc.fit(llh)
    assert result.valid
    assert result.values["c"] == pytest.approx(2, abs=1e-3)
    reach = optimize.brentq(lambda x: deviance(2, 9 + x) - deviance(2, 9) - ONE_SIGMA, 0, 5)
    assert result.interval("c") == pytest.approx((2 - reach, 2 + reach), abs=2e-3)


@pytest.mark.filterwarnings("ignore:pseudo-events move")
def test_the_kink_of_the_largest_weight_under_a_reweighting():
    # At a slope of 0 the pseudo-events' weight passes from the first event to the last.
    x = np.array([0.05, 0.15, 0.85, 0.95])
    datasets = {
        "sparse": mc.Dataset.from_events(x, 4.0, binning=EDGES, columns={"x": x - 0.5}),
        "flat": exact(*[5.0] * 10),
    }
    llh = quietly(
        [14, 13, 4, 5, 4, 5, 4, 5, 13, 15],
        datasets,
        norms={"flat": "k"},
        reweights={"sparse": "exp(slope * x)"},
        parameters={"slope": {"start": 1.0}},
    )
    result = mc.fit(llh)
    best = optimize.minimize_scalar(lambda k: -llh.logl(k=k, slope=0), bounds=(0, 3))
    assert result.values == pytest.approx({"k": best.x, "slope": 0}, abs=1e-3)
    assert "kink" in repr(result)
    assert result.errors["slope"] == pytest.approx(np.abs(result.interval("slope")).max(), rel=0.3)


@pytest.mark.filterwarnings("ignore:pseudo-events move")
def test_a_far_start_does_not_end_in_a_local_maximum():
    rng = np.random.default_rng(3)
    datasets = {"a": simulated(rng.exponential(0.3, 2000), 5000), "b": simulated(rng.uniform(0, 1, 12), 5000)}
    data = rng.poisson(datasets["a"].sumw + datasets["b"].sumw)
    llh = quietly(data, datasets, norms={"a": "x", "b": "y"})
    best = max(llh.logl(x=x, y=y) for x in np.linspace(0, 3, 31) for y in np.linspace(0.1, 3, 30))
    for start in ({"x": 0, "y": 1e4}, {"x": 1e4, "y": 0}, {"x": 1e-6, "y": 1e-6}):
        assert mc.fit(llh, start=start).logl >= best


def test_a_higher_maximum_on_a_profile_is_reported():
    llh = mc.Likelihood(
        [20], {"a": exact(1.0)}, norms={"a": "16 + 2 * cos(c) + 0.2 * c"}, parameters={"c": {"start": 0}}
    )
    with pytest.raises(mc.FitError, match="local maximum") as caught:
        mc.fit(llh).interval("c", cl=0.95)
    assert llh.logl(**caught.value.better) > mc.fit(llh).logl


def test_twin_samples_fail_with_their_names():
    twins = {"a": exact(3.0, 5.0), "b": exact(6.0, 10.0), "c": exact(4.0, 0.0)}
    result = failed_fit(
        mc.Likelihood([20, 17], twins, norms={"a": "x", "b": "y", "c": "z"}), "combination of x, y;"
    )
    assert math.isnan(result.errors["x"])
    failed_fit(mc.Likelihood([20, 17], twins, norms={"a": "x * y"}), "combination of x, y;")


def test_other_failures_say_why():
    impossible = mc.Likelihood(
        [3, 2], {"a": exact(1.0, 0.0), "b": exact(0.0, 1.0)}, norms={"a": "mu", "b": 0}
    )
    failed_fit(impossible, "−∞ at the start")
    deficit = counting(2, 9.0).datasets
    failed_fit(mc.Likelihood([2], deficit, norms={"signal": "exp(c)"}, parameters={"c": {}}), "c goes to −∞")
    failed_fit(
        mc.Likelihood([2], deficit, norms={"signal": "3 - c"}, parameters={"c": {}}),
        "needs limits.*norm of sample 'signal'",
    )


@pytest.mark.filterwarnings("ignore:.*model refuses to go on")
def test_an_interval_ends_where_the_model_does():
    llh = mc.Likelihood([10], counting(10, 9.0).datasets, norms={"signal": "3 - c"}, parameters={"c": {}})
    assert mc.fit(llh).interval("c")[1] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda llh: mc.fit("analysis.yaml"), "mc.load"),
        (lambda llh: mc.fit(llh, start={"nu": 1}), "no parameter 'nu'"),
        (lambda llh: mc.fit(llh, start={"mu": -1}), "'mu' is -1, outside its limits"),
        (lambda llh: mc.fit(llh, start={"mu": math.nan}), "'mu' must be a number"),
        (lambda llh: mc.fit(llh).interval("muu"), "did you mean 'mu'"),
        (lambda llh: mc.fit(llh).interval("mu", cl=95), "between 0 and 1"),
        (
            lambda llh: mc.fit(llh.replace(parameters={"mu": {"limits": [1, 9]}})).significance("mu"),
            "cannot be 0",
        ),
        (lambda llh: mc.fit(llh.replace(parameters={"mu": {"fixed": True}})).upper_limit("mu"), "is fixed"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mc.InputError, match=message):
        call(counting(7, 2.0))


def test_names_stay_text_in_a_notebook():
    html = mc.fit(search(norms={"signal": "`<b>mu`", "top": "k"}))._repr_html_()
    assert "&lt;b&gt;mu" in html
    assert "<b>mu" not in html
