import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.toy_analyses import equal_weights, exact

import mcllh_root as mc


def unfolding(**keywords):
    """Two strengths that are each measured to 0.01."""
    datasets = {"first": exact(1e4, 0), "second": exact(0, 1e4)}
    return mc.Likelihood([0, 0], datasets, norms={"first": "a", "second": "b"}, poi=["a", "b"], **keywords)


def test_an_honest_fit_has_unit_pulls_and_covers():
    test = mc.bias_test(unfolding(), {"a": 1.02}, toys=300)
    assert (list(test), test.failed) == (["a", "b"], 0)
    for found in test.values():
        assert found.pull == pytest.approx(0, abs=3 * found.pull.error)
        assert found.pull_width == pytest.approx(1, abs=0.12)
        assert found.pull_width.error == pytest.approx(600**-0.5, rel=0.3)
        assert found.coverage[0.6827] == pytest.approx(0.6827, abs=0.08)
        assert found.pulls == pytest.approx((found.fitted - found.truth) / 0.01, abs=0.12)
    assert "mean pull of" not in str(test)
    assert json.loads(json.dumps(test.to_dict()))["parameters"]["a"]["truth"] == 1.02


def test_a_penalty_shows_its_bias():
    # a − b is measured to 0.01·√2. A penalty as wide halves it, so each moves by a quarter of 0.04.
    llh = unfolding(penalties=[{"expression": "a - b", "width": 0.01 * np.sqrt(2)}])
    test = mc.bias_test(llh, {"a": 1.02, "b": 0.98}, toys=150)
    assert [test["a"].bias, test["b"].bias] == pytest.approx([-0.01, 0.01], abs=0.002)
    assert test["a"].pull == pytest.approx(-1 / np.sqrt(0.75), abs=0.25)
    assert test["a"].coverage[0.6827] < 0.55
    assert "mean pull of a" in str(test)


def test_the_likelihoods_own_method_fits_and_any_executor_gives_the_same():
    # The simulation's variance is three times the data's.
    llh = mc.Likelihood([0], {"only": equal_weights([400], 3)}, norms={"only": "mu"}, method="poisson")
    test = mc.bias_test(llh, toys=120)
    assert test["mu"].pull_width == pytest.approx(2, abs=0.35)
    assert mc.bias_test(llh.replace(method="gen2"), toys=120)["mu"].pull_width == pytest.approx(1, abs=0.18)
    with ThreadPoolExecutor(2) as pool:
        assert (
            mc.bias_test(llh, toys=25, executor=pool)["mu"].pulls.tolist() == test["mu"].pulls[:25].tolist()
        )


def test_bad_input_is_refused():
    for keywords in ({"truth": {"c": 1}}, {"truth": {"a": -1}}, {"toys": 1}, {"cl": 2}, {"parameters": []}):
        with pytest.raises(mc.InputError):
            mc.bias_test(unfolding(), **keywords)
