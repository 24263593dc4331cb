"""`Likelihood.toy` scatters about the simulation's own yields."""

import numpy as np
import pytest
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc
from mcllh_root.model.methods import METHODS


def test_data_simulation_and_auxiliary_data_scatter_about_the_values_whatever_the_data():
    llh = quietly(
        [0, 900, 0],
        {"signal": exact(10, 20, 5), "top": equal_weights([30, 10, 20], 2)},
        norms={"signal": "mu"},
        systematics={"lumi": {"samples": ["top"], "rate": 1.5}},
        mask=[True, True, False],
    )
    toys = [llh.toy(seed, mu=2, lumi=1) for seed in range(400)]
    for drawn, mean, variance in (
        ([x.data for x in toys], [110, 70, 70], [110, 70, 70]),
        ([x.datasets["top"].sumw for x in toys], [60, 20, 40], [120, 40, 80]),
        ([[x.parameters["lumi"].constraint.mean] for x in toys], [1], [1]),
    ):
        assert (np.abs(np.mean(drawn, axis=0) - mean) < 4 * np.sqrt(np.divide(variance, 400))).all()
        assert np.var(drawn, axis=0) == pytest.approx(variance, rel=0.25)
    assert toys[0].datasets["signal"].sumw.tolist() == [10, 20, 5]
    assert toys[0].start.tolist() == llh.start.tolist()
    assert toys[0].mask.tolist() == [True, True, False]


@pytest.mark.parametrize("method", METHODS)
def test_a_seed_gives_the_same_toy_under_every_method(method):
    datasets = {"signal": equal_weights([2, 30, 3], 0.5), "top": equal_weights([9, 8, 6], 3)}
    llh = quietly([32, 41, 18], datasets, norms={"signal": "mu"}, method=method)
    found, usual = llh.toy(3, mu=0), llh.replace(method="gen2").toy(3, mu=0)
    assert (found.method, found.data.tolist()) == (llh.method, usual.data.tolist())
    assert found.datasets["signal"].sumw.sum() > 0  # it is simulated even where it is not there
    assert np.isfinite(found.logl())
    assert llh.toy(4, mu=0).data.tolist() != found.data.tolist()


def test_a_reweighted_toy_has_its_data_at_the_values_and_is_no_asimov_data():
    llh = everything("gen2").asimov(mu=1)
    toys = [llh.toy(seed, slope=0.5) for seed in range(60)]
    expected = sum(x.sumw for x in llh.regions["main"].yields(slope=0.5).values())
    for drawn in (
        [x.regions["main"].data for x in toys],
        [sum(y.sumw for y in x.regions["main"].yields(slope=0.5).values()) for x in toys],
    ):
        assert np.mean(drawn, axis=0) == pytest.approx(expected, abs=5)
    assert toys[0].asimov_values is None


def test_parameters_for_each_bin_stand_for_the_simulation():
    top = mc.Dataset.from_moments([50.0, 20.0], [25.0, 16.0])
    errors = {"stat": {"per_bin": "gaussian", "simulation": True}}
    llh = mc.Likelihood([54, 29], {"top": top}, systematics=errors, method="bin_parameters")
    toys = [llh.toy(seed) for seed in range(300)]
    measured = [[p.constraint.mean for p in x.parameters.values()] for x in toys]
    assert np.std(measured, axis=0) == pytest.approx([0.1, 0.2], rel=0.15)
    assert toys[0].datasets["top"].sumw.tolist() == [50, 20]


def test_bad_values_and_seeds_are_refused():
    llh = everything("gen2")
    for seed, values, words in (
        (-1, {}, "seed"),
        (0.5, {}, "seed"),
        (0, {"nu": 1}, "nu"),
        (0, {"mu": -9}, "norm"),
        (0, {"mu": 1e20}, "too many"),
    ):
        with pytest.raises(mc.InputError, match=words):
            llh.toy(seed, **values)


def test_the_parameters_of_universes_keep_their_meaning():
    rng, nominal = np.random.default_rng(0), np.array([60.0, 60.0, 60.0])
    universes = {"flux": {"universes": nominal * rng.normal(1, 0.1, (40, 3))}}
    llh = quietly([60, 60, 60], {"top": equal_weights([20, 20, 20], 3)}, systematics=universes)
    toy = llh.toy(seed=2)
    assert list(toy.parameters) == list(llh.parameters)
    for name in llh.parameters:
        before, after = (x.yields(**{name: 1.0})["top"].sumw / x.datasets["top"].sumw for x in (llh, toy))
        assert after == pytest.approx(before)


def test_an_energy_scale_still_moves_the_events_of_a_reweighted_toy():
    energy, edges = np.random.default_rng(0).uniform(0.4, 2.4, 20_000), np.linspace(0.5, 2.0, 9)
    down, nominal, up = (
        mc.Dataset.from_events(scale * energy, 1.0, binning=edges, columns={"E": energy})
        for scale in (0.9, 1.0, 1.1)
    )
    llh = quietly(
        np.zeros(8),
        {"nu": nominal},
        reweights={"nu": "1 - 0.9 * sin(dm2 / E)^2"},
        parameters={"dm2": {"start": 1.6, "limits": [1, 3]}},
        systematics={"scale": {"up": up, "down": down}},
    )
    toy = llh.toy(1, dm2=2.0, scale=1)
    before, after = (x.yields(dm2=2.0, scale=1)["nu"].sumw / x.yields(dm2=2.0)["nu"].sumw for x in (llh, toy))
    assert np.ptp(before) > 0.5
    assert after == pytest.approx(before, rel=0.01)
