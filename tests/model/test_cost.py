"""A likelihood as an iminuit cost. iminuit's hooks for that are private, so these tests pin them."""

import numpy as np
import pytest
from iminuit import Minuit, cost
from scipy import optimize, stats

import mcllh_root as mc

# With one exact sample the best norm is Σk/Σw = 2, and its error √Σk/Σw = 0.2.
LLH = mc.Likelihood([30, 70], {"a": mc.Dataset.from_moments([20, 30], [0, 0])}, norms={"a": "mu"})


def test_it_is_minus_twice_the_log_likelihood():
    assert LLH(1.5) == pytest.approx(-2 * stats.poisson.logpmf([30, 70], [30, 45]).sum(), rel=1e-13)
    assert LLH.grad(1.5) == pytest.approx([-2 * (100 / 1.5 - 50)], rel=1e-13)
    assert LLH.errordef == Minuit.LEAST_SQUARES


def test_minuit_finds_the_names_limits_and_gradient():
    minuit = Minuit(LLH, mu=1).migrad().hesse()
    assert minuit.limits["mu"] == (0, np.inf)
    assert minuit.ngrad > 0
    assert [minuit.values["mu"], minuit.errors["mu"]] == pytest.approx([2, 0.2], rel=2e-3)


@pytest.mark.parametrize("ours_first", [True, False])
def test_it_adds_to_iminuits_own_costs(ours_first):
    other = cost.NormalConstraint(("mu", "other"), (1.0, 3.0), (0.5, 1.0))
    total = LLH + other if ours_first else other + LLH
    assert total(1.5, 4.0) == pytest.approx(LLH(1.5) + 2)
    assert total.grad(1.5, 4.0) == pytest.approx([LLH.grad(1.5)[0] + 4, 2])
    best = optimize.brentq(lambda mu: 100 / mu - 50 - 4 * (mu - 1), 1, 2)
    assert Minuit(total, mu=1, other=0).migrad().values["mu"] == pytest.approx(best, abs=2e-3)


def test_the_array_form_serves_scipy():
    def negated(x):
        value, gradient = LLH.logl_and_gradient_at(x)
        return -value, -gradient

    assert optimize.minimize(negated, LLH.start, jac=True, bounds=LLH.bounds).x == pytest.approx(
        [2], abs=1e-4
    )
    with pytest.raises(mc.InputError, match="2 values"):
        LLH.logl_at([1, 2])
    with pytest.raises(mc.InputError, match="parameter 'mu'"):
        LLH(np.nan)
