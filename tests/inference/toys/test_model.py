import math

import numpy as np
import pytest
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc
from mcllh_root.inference.toys.hypothesis import Hypothesis
from mcllh_root.inference.toys.methods import MethodToys
from mcllh_root.inference.toys.model import ToyModel


def hypothesis_of(llh, name, value):
    model = ToyModel.of(llh).about(llh.start)
    return Hypothesis.fit(model, list(llh.parameters).index(name), value, llh.start)


@pytest.mark.parametrize("tilt", ["exp(slope * x)", lambda slope, x: math.exp(slope) ** x])
def test_with_equal_weights_it_is_barlow_beeston(tilt):
    llh = everything(tilt=tilt)
    model = ToyModel.of(llh).about(llh.start)
    spread = np.array([{"scale": 2.5, "lumi": 2.5}.get(name, 0.4) for name in llh.parameters])
    points = llh.start + spread * np.random.default_rng(1).uniform(-1, 1, (12, len(spread)))
    found = model.evaluate(model.observed.take(np.zeros(12, dtype=int)), points)
    logl, gradient = map(np.array, zip(*map(llh.logl_and_gradient_at, points), strict=True))
    assert found.cost - found.cost[0] == pytest.approx(logl[0] - logl, abs=1e-9)
    assert found.gradient == pytest.approx(-gradient, rel=1e-6, abs=1e-6)


def test_the_world_of_one_source_has_the_pooled_rate():
    llh = quietly([30, 8, 0], {"a": equal_weights([4, 0, 2], 5)}, norms={"a": "mu"})
    world = hypothesis_of(llh, "mu", 2.0)
    events = np.array([34, 8, 2]) / (1 + 10)  # (k + n)/(1 + w), also in the empty cell
    assert world.events == pytest.approx(events)
    assert world.counts == pytest.approx(10 * events)


def test_toys_fluctuate_data_simulation_and_constraints():
    world = hypothesis_of(everything(), "mu", 0.7)
    toys = world.draw(3, range(3000))
    for drawn, mean in ((toys.counts, world.counts), (toys.events, world.events)):
        assert (np.abs(drawn.mean(axis=0) - mean) <= 4 * np.sqrt(mean / 3000) + 1e-9).all()
        assert drawn.var(axis=0)[mean > 1] == pytest.approx(mean[mean > 1], rel=0.12)
    pulls = (toys.centres - world.point[world.model.constrained]) / world.model.sigmas
    assert pulls.mean(axis=0) == pytest.approx([0, 0, 0], abs=0.08)
    assert pulls.std(axis=0) == pytest.approx([1, 1, 1], abs=0.06)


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
    toys = MethodToys(llh, world, mc.get_method("gen2"))
    drawn = [toys.analysis(0, index).datasets["a"].events for index in range(400)]

    def sums(events, slope):
        cell = np.repeat(np.arange(4), np.diff(events.offsets))
        return np.bincount(cell, events.weights * np.exp(slope * events.columns["x"]), 4)

    at_start, tilted = (np.array([sums(events, slope) for events in drawn]) for slope in (0.1, 0.6))
    assert at_start.mean(axis=0) == pytest.approx(world.counts, abs=0.8)
    assert at_start.var(axis=0) == pytest.approx(world.counts * world.model.samples[0].typical, rel=0.35)
    response = (sums(dataset.events, 0.6)[:3] / sums(dataset.events, 0.1)[:3])[[0, 1, 2, 2]]
    assert tilted.mean(axis=0) / at_start.mean(axis=0) == pytest.approx(response, rel=0.04)


def test_a_toy_analysis_keeps_relative_shapes_and_masks_and_moves_its_constraints():
    llh = everything("gen2")
    toy = MethodToys(llh, hypothesis_of(llh, "mu", 1.0), llh.method).analysis(1, 7)
    assert list(toy.parameters) == list(llh.parameters)
    assert toy.parameters["k"].constraint.mean != 1.0
    assert toy.regions["control"].mask.tolist() == [True, True, False]
    main = toy.regions["main"]
    assert main.datasets["signal"].sumw[2] != 17.5
    shifted, nominal = (main.yields(scale=alpha)["signal"].sumw[1:3] for alpha in (1.0, 0.0))
    assert shifted / nominal == pytest.approx([24 / 20, 15 / 17.5])
    assert main.datasets["known"].sumw == pytest.approx(exact(1, 2, 0, 3).sumw)
