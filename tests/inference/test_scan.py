import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import optimize, stats
from support.searches import counting, search
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc


def test_a_count():
    values = np.array([0, 2, 7, 15])
    scan = mc.scan(counting(7, 0, method="poisson"), {"mu": values})
    logl = stats.poisson.logpmf(7, values)
    assert scan.valid
    assert scan.logl["poisson"] == pytest.approx(logl)
    assert scan.delta["poisson"] == pytest.approx(2 * (logl[2] - logl), abs=1e-8)
    assert "inf" in repr(scan)


def test_the_other_parameter_is_profiled_under_each_method():
    llh = search(fakes=30)
    scan = mc.scan(llh, "mu", methods=["poisson", mc.get_method("gen3", s=2)], points=5)
    assert list(scan.delta) == ["poisson", "gen3 (s=2.0)"]
    for label, fit in scan.fits.items():
        assert scan.delta[label][-1] > stats.chi2.ppf(0.999, 1) - 1e-2
        for mu, logl, k in zip(scan.grid["mu"], scan.logl[label], scan.profiled[label]["k"], strict=True):
            best = optimize.minimize_scalar(
                lambda k, mu=mu, fit=fit: -fit.likelihood.logl(mu=mu, k=k), bounds=(0, 3)
            )
            assert (logl, k) == pytest.approx((-best.fun, best.x), abs=1e-4)


def test_two_parameters_keep_their_order():
    llh = search()
    scan = mc.scan(llh, {"k": [0.9, 1.1], "mu": [0.5, 1, 2]})
    expected = [[llh.logl(k=k, mu=mu) for mu in (0.5, 1, 2)] for k in (0.9, 1.1)]
    np.testing.assert_array_equal(scan.logl["gen2"], expected)
    assert "<table>" in scan._repr_html_()


def test_workers_change_no_bit():
    def run(executor):
        scan = mc.scan(everything("gen2"), {"mu": np.linspace(0.5, 1.5, 17)}, executor=executor)
        return scan.logl["gen2"].tolist(), scan.profiled["gen2"]["slope"].tolist()

    serial = run(None)
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, get_context("spawn")) as processes:
        assert run(threads) == serial
        assert run(processes) == serial


def test_a_higher_maximum_on_the_grid_becomes_the_best_fit():
    llh = mc.Likelihood(
        [20], {"a": exact(1.0)}, norms={"a": "12 + 2 * cos(c) + 0.2 * c"}, parameters={"c": {"start": 0}}
    )
    scan = mc.scan(llh, {"c": np.linspace(-1, 8, 19)})
    assert scan.fits["gen2"].values["c"] == pytest.approx(2 * math.pi + math.asin(0.1), abs=1e-3)
    means = [14, 12 + 2 * math.sqrt(0.99) + 0.2 * (2 * math.pi + math.asin(0.1))]
    assert scan.delta["gen2"][2] == pytest.approx(2 * np.diff(stats.poisson.logpmf(20, means))[0])


def test_failed_points_are_counted():
    datasets = {"a": exact(1.0, 0.0), "b": exact(0.0, 1.0), "known": exact(1.0, 9.0)}
    llh = mc.Likelihood([5, 2], datasets, norms={"a": "mu", "b": "3 - c"}, parameters={"c": {}})
    with pytest.warns(mc.AnalysisWarning) as caught:
        scan = mc.scan(llh, {"mu": [1, 2]})
    assert "failed at 2 of 2 points" in str(caught[-1].message)
    assert not scan.valid
    assert np.isnan(scan.delta["gen2"]).all()


def test_methods_that_use_different_bins_are_warned_about():
    llh = quietly([12, 7, 5], {"a": equal_weights([20, 18, 0], 0.5)}, norms={"a": "mu"})
    with pytest.warns(mc.AnalysisWarning, match="different bins: only gen2 "):
        mc.scan(llh, {"mu": [1]}, methods=["gen2", "barlow_beeston"])


@pytest.mark.parametrize(
    ("parameters", "options", "message"),
    [
        ("nu", {}, "no parameter 'nu'"),
        (["mu", "mu"], {}, "one or two different"),
        ([], {}, "one or two different"),
        ({"mu": [-1, 1]}, {}, "leaves its limits"),
        ({"mu": [2, 1]}, {}, "that rise"),
        ("mu", {"points": 1}, "from 2 to"),
        (["mu", "k"], {"points": 2000}, "at most 1,000,000"),
        ("mu", {"methods": []}, "is empty"),
        ("mu", {"methods": ["gen22"]}, "did you mean 'gen2'"),
    ],
)
def test_bad_input(parameters, options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.scan(search(), parameters, **options)
