import numpy as np
import pytest
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc
from mcllh_root.inference.toys.coverage import MethodToys
from mcllh_root.inference.toys.hypothesis import Hypothesis, fit_toys
from mcllh_root.inference.toys.observed import RealExperiment
from mcllh_root.model.likelihood import likelihood_of
from mcllh_root.model.toys import toy_core


def hypothesis_of(llh, name, value):
    return Hypothesis.fit(RealExperiment(toy_core(llh.core), name), value)


@pytest.mark.parametrize("tilt", ["exp(slope * x)", lambda slope, x: np.exp(slope) ** x])
def test_with_equal_weights_the_statistic_is_barlow_beeston(tilt):
    llh = everything(tilt=tilt)
    expected = mc.scan(llh, {"mu": [0.7]}).delta["barlow_beeston"][0]
    assert hypothesis_of(llh, "mu", 0.7).observed_statistics[0] == pytest.approx(expected, abs=1e-5)


def test_the_world_of_one_source_has_the_pooled_rate():
    llh = quietly([30, 8, 0], {"a": equal_weights([4, 0, 2], 5)}, norms={"a": "mu"})
    world = hypothesis_of(llh, "mu", 2.0)
    events = np.array([34, 8, 2]) / (1 + 10)  # (k + n)/(1 + w), also in the empty cell
    assert world.expected.events == pytest.approx(events)
    assert world.expected.counts == pytest.approx(10 * events)


def test_toys_fluctuate_data_simulation_and_constraints():
    world = hypothesis_of(everything(), "mu", 0.7)
    toys = world.generator.draw(3, range(3000))
    for drawn, mean in ((toys.counts, world.expected.counts), (toys.events, world.expected.events)):
        assert (np.abs(drawn.mean(axis=0) - mean) <= 4 * np.sqrt(mean / 3000) + 1e-9).all()
        assert drawn.var(axis=0)[mean > 1] == pytest.approx(mean[mean > 1], rel=0.12)
    pulls = (toys.auxiliary - world.expected.auxiliary) / world.model.constraints.above
    assert pulls.mean(axis=0) == pytest.approx([0, 0, 0], abs=0.08)
    assert pulls.std(axis=0) == pytest.approx([1, 1, 1], abs=0.06)


def test_auxiliary_data_follow_each_kind_of_constraint():
    llh = quietly(
        [30, 20],
        {"a": exact(10, 20), "b": exact(20, 1)},
        norms={"a": "mu * split * left", "b": "counted * right"},
        parameters={
            "split": {"constraint": {"mean": 1, "sigma": [0.1, 0.3]}},
            "counted": {"constraint": {"count": 16, "scale": 16}},
        },
        constraints=[
            {"parameters": ["left", "right"], "mean": [1, 1], "covariance": [[0.01, 0.012], [0.012, 0.04]]}
        ],
    )
    world = hypothesis_of(llh, "mu", 1.0)
    names = [name for name, p in llh.parameters.items() if p.constraint]
    errors = dict(
        zip(names, (world.generator.draw(0, range(4000)).auxiliary - world.expected.auxiliary).T, strict=True)
    )
    assert np.cov(errors["left"], errors["right"]).ravel() == pytest.approx(
        [0.01, 0.012, 0.012, 0.04], rel=0.1
    )
    assert errors["counted"].var() == pytest.approx(16 * world.point[llh.core.index["counted"]], rel=0.1)
    # The density of the measurement is the constraint's own, read the other way round.
    above = errors["split"] > 0
    assert above.mean() == pytest.approx(0.25, abs=0.025)
    assert [np.mean(errors["split"][side] ** 2) for side in (above, ~above)] == pytest.approx(
        [0.01, 0.09], rel=0.15
    )


def test_resampled_events_have_the_mean_variance_and_response_of_their_world():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 3, 60)
    weights = rng.lognormal(0, 0.5, 60) * np.where(np.arange(60) % 10, 1, -0.5)
    dataset = mc.Dataset.from_events(x, weights, binning=[0, 1, 2, 3, 4], columns={"x": x})
    llh = quietly(
        [25, 20, 22, 3],
        {"a": dataset},
        norms={"a": "mu"},
        reweights={"a": "exp(slope * x)"},
        parameters={"slope": {"start": 0.1, "fixed": True}},
    )
    world = hypothesis_of(llh, "mu", 1.0)
    toys = MethodToys(llh.core, world, mc.get_method("gen2"))
    drawn = [toys.analysis(0, index).regions[0].datasets[0].events for index in range(400)]

    def sums(events, slope):
        cell = np.repeat(np.arange(4), np.diff(events.offsets))
        return np.bincount(cell, events.weights * np.exp(slope * events.columns["x"]), 4)

    at_start, tilted = (np.array([sums(events, slope) for events in drawn]) for slope in (0.1, 0.6))
    assert at_start.mean(axis=0) == pytest.approx(world.expected.counts, abs=0.8)
    assert at_start.var(axis=0) == pytest.approx(
        world.expected.counts * world.model.layouts[0].terms[0].typical, rel=0.35
    )
    response = (sums(dataset.events, 0.6)[:3] / sums(dataset.events, 0.1)[:3])[[0, 1, 2, 2]]
    assert tilted.mean(axis=0) / at_start.mean(axis=0) == pytest.approx(response, rel=0.04)


def test_a_toy_analysis_keeps_relative_shapes_and_masks_and_moves_its_constraints():
    llh = everything("gen2")
    toy = likelihood_of(MethodToys(llh.core, hypothesis_of(llh, "mu", 1.0), llh.method).analysis(1, 7))
    assert list(toy.parameters) == list(llh.parameters)
    assert toy.parameters["k"].constraint.mean != 1.0
    assert toy.regions["control"].mask.tolist() == [True, True, False]
    main = toy.regions["main"]
    assert main.datasets["signal"].sumw[2] != 17.5
    shifted, nominal = (main.yields(scale=alpha)["signal"].sumw[1:3] for alpha in (1.0, 0.0))
    assert shifted / nominal == pytest.approx([24 / 20, 15 / 17.5])
    assert main.datasets["known"].sumw == pytest.approx(exact(1, 2, 0, 3).sumw)


def test_a_higher_maximum_of_the_free_fit_is_tried_with_the_parameter_held_too():
    # The second bin has a lower maximum at a negative angle, and says nothing of mu.
    llh = quietly(
        [12, 50],
        {"s": exact(1, 0), "b": exact(5, 0), "c": exact(0, 10)},
        norms={"s": "mu", "c": "6 + 3 * (angle^2 - 1)^2 + 0.5 * (angle - 1)^2"},
        parameters={"angle": {"start": 1.0, "limits": [-2, 2]}},
    )
    world = hypothesis_of(llh, "mu", 2.0)
    worse = np.where(np.arange(2) == world.parameters[0], 2.0, -1.0)
    stuck, mended = (
        fit_toys(world.objective, world.observed, world.parameters, worse, starts)
        for starts in (world.starts[:0], world.starts)
    )
    assert stuck[1][0] > mended[1][0] + 1
    assert mended[0][0] == pytest.approx(2 * (12 * np.log(12 / 7) - 5), abs=1e-3)


def test_a_fixed_parameter_narrows_and_shifts_those_that_it_is_correlated_with():
    llh = quietly(
        [1_030_000],
        {"signal": exact(1e5), "top": exact(1e6)},
        norms={"signal": "mu", "top": "1 + 0.05 * a + 0 * b"},
        parameters={"mu": {"limits": [-9, 9]}, "b": {"start": 2.0, "fixed": True}},
        constraints=[{"parameters": ["a", "b"], "mean": [0, 0], "covariance": [[1, 1.6], [1.6, 4]]}],
    )
    # Given b = 2, a is 0.8 ± 0.6. So mu is −0.1 ± 0.3, beside which the data's own error is nothing.
    world = hypothesis_of(llh, "mu", 0.5)
    assert world.observed_statistics[0] == pytest.approx(4, rel=0.01)
    assert world.run(0, range(2000))[:, 0].mean() == pytest.approx(1, abs=0.1)
    redone = MethodToys(llh.core, world, mc.get_method("poisson")).run(0, range(5))
    assert redone[:, 0] == pytest.approx(world.run(0, range(5))[:, 0], abs=1e-3)
