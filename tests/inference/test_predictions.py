import json
import math

import numpy as np
import pytest
from support.toy_analyses import exact, quietly

import mcllh_root as mc
from mcllh_root.model.methods import METHODS

SIGNAL, TOP, FAKES = np.array([[0.0, 100, 400, 100], [3000, 2000, 1000, 500], [200, 400, 600, 800]])
WEIGHT = 4.0
STAT = {"stat": {"samples": ["top"], "per_bin": "gaussian", "simulation": True}}


def search(method, data=SIGNAL + TOP + FAKES, top=TOP, **keywords):
    return mc.Likelihood(
        data,
        {"signal": exact(*SIGNAL), "top": mc.Dataset.from_moments(top, WEIGHT * top), "fakes": exact(*FAKES)},
        method=method,
        norms={"signal": "mu", "top": "k"},
        systematics={"rate": {"samples": ["fakes"], "rate": [0.9, 1.1]}} | STAT,
        **keywords,
    )


def test_bin_parameters_hold_the_simulation_once():
    result = mc.fit(search("bin_parameters", [3100, 2600, 2050, 1380]))
    x, names = result.values, ["mu", "k", *(f"stat[{i}]" for i in range(4)), "rate"]
    stat, places = np.array([x[name] for name in names[2:6]]), [list(x).index(name) for name in names]
    covariance = np.asarray(result.covariance)[np.ix_(places, places)]
    top = np.column_stack([0 * TOP, TOP * stat, np.diag(x["k"] * TOP), 0 * TOP])
    total = top + np.column_stack([SIGNAL, np.zeros((4, 5)), 0.1 * FAKES])
    region = result.yields()["main"]
    assert region.samples["top"].values == pytest.approx(x["k"] * TOP * stat)
    for found, jacobian in ((region.samples["top"], top), (region.total, total)):
        matrix = jacobian @ covariance @ jacobian.T
        assert found.errors == pytest.approx(np.sqrt(matrix.diagonal()), rel=2e-3)
        assert found.sum_error == pytest.approx(math.sqrt(matrix.sum()), rel=2e-3)
    weights = np.array([[1, 1, 0, 0], [0, 0, 2, -1]])
    assert region.error_of(weights) == pytest.approx(
        np.sqrt((weights @ matrix @ weights.T).diagonal()), rel=2e-3
    )


@pytest.mark.parametrize("method", ["bin_parameters", "poisson", "gen2", "barlow_beeston_weighted"])
def test_before_the_fit_the_errors_add_in_quadrature(method):
    total = mc.fit(search(method, [3100, 2600, 2050, 1380])).yields(prefit=True)["main"].total
    assert total.values == pytest.approx(SIGNAL + TOP + FAKES)
    assert total.simulation_errors == pytest.approx(np.sqrt(WEIGHT * TOP))
    assert total.errors == pytest.approx(np.sqrt(WEIGHT * TOP + (0.1 * FAKES) ** 2))
    assert total.sum_error == pytest.approx(math.sqrt(WEIGHT * TOP.sum() + (0.1 * FAKES.sum()) ** 2))


def test_correlated_constraints_add_linearly_before_the_fit():
    llh = mc.Likelihood(
        [100],
        {"top": exact(100)},
        systematics={name: {"samples": ["top"], "rate": [0.9, 1.1]} for name in "ab"},
        constraints=[{"parameters": ["a", "b"], "mean": [0, 0], "covariance": [[1, 0.5], [0.5, 1]]}],
    )
    assert mc.fit(llh).yields(prefit=True)["main"].total.sum_error == pytest.approx(10 * math.sqrt(3))


@pytest.mark.parametrize("method", METHODS)
def test_a_control_region_is_as_good_as_its_data(method):
    top = mc.Dataset.from_bins([np.full(2500, WEIGHT)])
    llh = mc.Likelihood([10_000], {"top": top}, method=method, norms={"top": "k"}, systematics=STAT)
    total = mc.fit(llh).yields()["main"].total
    assert (total.sum, total.sum_error) == pytest.approx((10_000, 100), rel=0.01)


@pytest.mark.parametrize("method", ["poisson", "barlow_beeston"])
def test_errors_are_the_spread_of_repeated_experiments(method):
    """Each of the data, the simulation and the auxiliary datum is moved by a hundredth of its error."""

    def fitted(shifts):
        data = SIGNAL + TOP + FAKES + shifts[:4] * np.sqrt(SIGNAL + TOP + FAKES)
        moved = {"rate": {"constraint": {"mean": shifts[8], "sigma": 1}}}
        region = mc.fit(
            search(method, data, TOP + shifts[4:8] * np.sqrt(WEIGHT * TOP), parameters=moved)
        ).yields()
        return [region["main"].total, region["main"].samples["top"]]

    nominal, others = fitted(np.zeros(9)), [fitted(shifts) for shifts in 0.01 * np.eye(9)]
    for i, found in enumerate(nominal):
        changes = 100 * np.array([other[i].values - found.values for other in others])
        assert found.errors == pytest.approx(np.linalg.norm(changes, axis=0), rel=3e-3)
        assert found.simulation_errors == pytest.approx(np.linalg.norm(changes[4:8], axis=0), rel=3e-3)
        assert found.sum_error == pytest.approx(np.linalg.norm(changes.sum(axis=1)), rel=3e-3)


def test_a_masked_region_is_predicted_and_its_data_stay_hidden():
    def region(name, count, mask):
        top = mc.Dataset.from_moments([100.0], [25.0 * (not mask)])
        return mc.Likelihood([count], {"top": top}, norms={"top": "k"}, mask=mask and None, name=name)

    yields = mc.fit(region("control", 400, True) + region("blind", 777, False)).yields()
    total = yields["blind"].total
    assert (total.sum, total.sum_error, total.sum_simulation_error) == pytest.approx(
        (400, math.hypot(20, 20), 20)
    )
    assert "777" not in repr(yields) + json.dumps(yields.to_dict())


def test_sums_leave_out_masked_bins():
    region = mc.fit(search("gen2", mask=[True, True, True, False])).yields()["main"]
    assert region.total.sum == pytest.approx(region.total.values[:3].sum())
    assert region.total.values[3] > 1000
    assert region.total.sum_error == pytest.approx(region.error_of([1, 1, 1, 0]))
    with pytest.raises(mc.InputError, match="must end in"):
        region.error_of([1, 1])


def test_pseudo_events_are_in_the_yields_and_shown_apart():
    datasets = {"top": exact(50, 50), "fakes": mc.Dataset.from_bins([[2.0, 2.0, 2.0], []])}
    fakes = mc.fit(quietly([55, 52], datasets)).yields()["main"].samples["fakes"]
    assert (fakes.values, fakes.pseudo) == (pytest.approx([6, 2]), pytest.approx([0, 2]))
    assert fakes.errors == pytest.approx([math.sqrt(12), 2])


def test_an_undetermined_norm_has_an_infinite_error_where_it_acts():
    datasets = {"top": exact(50, 50), "signal": exact(0, 10)}
    llh = quietly([55, 0], datasets, norms={"signal": "mu", "top": "k"}, mask=[True, False])
    assert mc.fit(llh).yields()["main"].total.errors == pytest.approx([math.sqrt(55), math.inf])


def test_yields_keep_the_shape_of_the_binning():
    sumw = np.arange(1.0, 7).reshape(2, 3) * 100
    result = mc.fit(mc.Likelihood(sumw, {"top": mc.Dataset.from_moments(sumw, 0 * sumw)}, norms={"top": "k"}))
    assert result.yields()["main"].total.errors == pytest.approx(sumw / math.sqrt(sumw.sum()))
    assert result.goodness_of_fit().residuals["main"].shape == (2, 3)
