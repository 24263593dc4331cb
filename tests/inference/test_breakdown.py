import math

import numpy as np
import pytest
from scipy import optimize
from support.toy_analyses import exact

import mcllh_root as mc
from mcllh_root.model.methods import METHODS

RATES = {"a": 1.004, "b": 1.003, "c": 1.002}


def large_count(method, **keywords):
    """100,000 events of background, simulated with a weight of 2."""
    return mc.Likelihood(
        [110_000],
        {"signal": exact(10_000), "top": mc.Dataset.from_bins([np.full(50_000, 2.0)])},
        method=method,
        norms={"signal": "mu"},
        systematics={name: {"samples": ["top"], "rate": rate} for name, rate in RATES.items()}
        | {"stat": {"samples": ["top"], "per_bin": "gaussian", "simulation": True}},
        **keywords,
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_parts_of_one_large_count(method):
    parts = mc.fit(large_count(method, groups={"ab": ["a", "b"], "b": ["b"]})).breakdown()
    a, b, c = 10 * np.log(list(RATES.values()))
    # gen1 and gen3 take the number of simulated events to be as uncertain again.
    variance = 2e5 * {"poisson": 0, "gen3": 2}.get(method, 1) * (3 if method == "gen1" else 1)
    expected = {
        "data": math.sqrt(110_000) / 1e4,
        "simulation": math.sqrt(variance) / 1e4,
        "systematics": math.hypot(a, b, c),
    }
    for name, error in expected.items():
        assert np.mean(getattr(parts, name)) == pytest.approx(error, rel=0.01, abs=3e-4), name
    assert np.hypot(np.hypot(parts.data, parts.simulation), parts.systematics) == pytest.approx(
        parts.total, rel=1e-4
    )
    assert {name: np.mean(x) for name, x in parts.groups.items()} == pytest.approx(
        {"ab": math.hypot(a, b), "b": b}, rel=0.01
    )


def test_the_simulation_is_held_where_it_was_fitted():
    signal, events, data = np.array([[1.0, 8, 12], [10, 4, 3], [45, 14, 25]])
    llh = mc.Likelihood(
        data,
        {"signal": exact(*signal), "top": mc.Dataset.from_moments(3 * events, 9 * events)},
        method="barlow_beeston",
        norms={"signal": "mu"},
        systematics={"stat": {"samples": ["top"], "per_bin": "poisson", "simulation": True}},
    )

    def cost(mu, true):
        mean = mu * signal + 3 * true
        return (mean - data * np.log(mean) + true - events * np.log(true)).sum()

    best = optimize.minimize(lambda x: cost(x[0], x[1:]), [1, *events], tol=1e-10)
    mu, true = best.x[0], best.x[1:]
    ends = [optimize.brentq(lambda x: cost(x, true) - best.fun - 0.5, mu, mu + side) for side in (-0.7, 0.7)]
    implicit, explicit = (
        mc.fit(llh.replace(method=x)).breakdown() for x in ("barlow_beeston", "bin_parameters")
    )
    assert implicit.data == pytest.approx(np.abs(ends - mu), rel=1e-3)
    assert explicit.data == pytest.approx(implicit.data, rel=1e-3)
    assert explicit.simulation == pytest.approx(implicit.simulation, rel=1e-3)
    assert explicit.systematics == pytest.approx((0, 0), abs=5e-3)


def test_a_free_norm_belongs_to_the_data_unless_it_is_in_a_group():
    datasets = {"signal": exact(1e4, 0), "top": exact(1e4, 1e4)}
    result = mc.fit(mc.Likelihood([2e4, 1e4], datasets, norms={"signal": "mu", "top": "k"}))
    assert np.mean(result.breakdown().data) == pytest.approx(math.sqrt(3e4) / 1e4, rel=1e-3)
    parts = result.breakdown("mu", {"norms": ["k"]})
    assert np.mean(parts.data) == pytest.approx(math.sqrt(2e4) / 1e4, rel=1e-3)
    assert np.mean(parts.groups["norms"]) == pytest.approx(0.01, rel=1e-3)


def test_a_reweighting_keeps_its_parameter_free():
    x = np.linspace(0, 1, 4000, endpoint=False)
    top = mc.Dataset.from_events(x, np.full(len(x), 5.0), binning=[0, 0.3, 0.6, 1], columns={"x": x})
    llh = mc.Likelihood(
        [6000, 6000, 8000],
        {"top": top},
        norms={"top": "k"},
        reweights={"top": "exp(slope * x)"},
        parameters={"slope": {"start": 0}},
    )
    known = mc.fit(llh.replace(method="poisson")).errors["slope"]
    parts = mc.fit(llh).breakdown("slope")
    assert np.mean(parts.data) == pytest.approx(known, rel=0.01)
    assert np.mean(parts.simulation) == pytest.approx(math.sqrt(5) * known, rel=0.01)


def test_a_side_that_ends_at_a_limit_is_not_split():
    result = mc.fit(large_count("gen2").replace(data=[100_100]))
    with pytest.warns(mc.AnalysisWarning, match="lower error cannot be split"):
        parts = result.breakdown()
    assert math.isnan(parts.systematics.down)
    assert math.isnan(parts.data.down)
    assert parts.systematics.up > 0
    assert parts.total.down == result.values["mu"]


@pytest.mark.parametrize(
    ("groups", "message"),
    [({"g": ["aa"]}, "no parameter 'aa'.*group 'g'"), ({"g": ["mu"]}, "own error"), (["a"], "mapping")],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(mc.InputError, match=message):
        mc.fit(large_count("gen2")).breakdown("mu", groups)


@pytest.mark.parametrize("method", ["poisson", "barlow_beeston", "barlow_beeston_weighted"])
def test_a_negative_signal_is_a_known_mean(method):
    llh = large_count(method, parameters={"mu": {"limits": [-5, 5]}}).replace(data=[90_000])
    result = mc.fit(llh)
    parts = result.breakdown()
    assert parts.value == pytest.approx(-1, abs=1e-3)
    assert np.mean(parts.data) == pytest.approx(0.03, rel=1e-3)
    assert np.mean(parts.simulation) == pytest.approx(math.sqrt(2e5) / 1e4 * (method != "poisson"), abs=3e-4)
    assert result.yields()["main"].total.sum_error == pytest.approx(300, rel=1e-3)


def test_noise_and_empty_cells_keep_the_best_value():
    signal, top = (
        mc.Dataset.from_bins([[2.0] * 10, [], [1.0]]),
        mc.Dataset.from_bins([[], [3.0] * 9, [8.0] * 2]),
    )
    for method in ("barlow_beeston", "barlow_beeston_weighted", mc.get_method("chirkin", noise=2.0)):
        llh = mc.Likelihood(
            [31, 55, 4], {"signal": signal, "top": top}, method=method, norms={"signal": "mu"}
        )
        x = mc.fit(llh).best.maximum.point
        assert llh.core.observation.held(x).gradient(x)[1] == pytest.approx([0], abs=1e-6)
