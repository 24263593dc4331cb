"""Splines, penalties and joint constraints in the compiled model, and toys in several parameters."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.interpolate import CubicSpline

import mcllh_root as mc
from mcllh_root.kernels import kernels
from mcllh_root.model.compiled.tables import Tables
from mcllh_root.model.description.modifiers import Morphing, Shape, Shapes
from mcllh_root.model.description.norms import read_norm

DATA = np.array([21.0, 34.0, 18.0])
SIGNAL, BACKGROUND = np.array([2.0, 9.0, 4.0]), np.array([20.0, 22.0, 11.0])


def two_norms(**keywords):
    datasets = {
        "s": mc.Dataset.from_moments(SIGNAL, 0 * SIGNAL),
        "b": mc.Dataset.from_moments(BACKGROUND, 0 * SIGNAL),
    }
    return mc.Likelihood(DATA, datasets, method="poisson", norms={"s": "mu", "b": "k"}, **keywords)


def assert_follows(hessian_at, definition, x):
    steps = 1e-4 * np.eye(len(x))

    def differences(function, x):
        return np.array([function(x + step) - function(x - step) for step in steps]) / 2e-4

    logl, gradient, hessian = hessian_at(x)
    assert logl == pytest.approx(definition(x), abs=1e-11)
    assert gradient == pytest.approx(differences(definition, x), abs=1e-6)
    assert hessian == pytest.approx(differences(lambda y: differences(definition, y), x), abs=1e-5)


@pytest.mark.parametrize("alpha", [-3.0, -1.2, 0.2, 0.9, 2.5])
def test_a_shape_follows_the_natural_spline_and_its_tangents(alpha):
    core = two_norms(systematics={"a": {"samples": ["b"], "up": BACKGROUND + 1}}).core
    yields = BACKGROUND * np.array([[0.7, 1.1, 1.0], [1.1, 0.9, 1.0], [1.2, 1.3, 1.0]])
    shapes = Shapes.of(BACKGROUND, [Shape("a", list(yields), (-2.0, 0.5, 1.5), 0.0)], Morphing())
    (region,) = core.description.regions
    region = replace(region, modifiers=replace(region.modifiers, shapes={"b": shapes}))
    core = core.edited(replace(core.description, regions=(region,)))
    spline = CubicSpline([-2, 0, 0.5, 1.5], [yields[0], BACKGROUND, *yields[1:]], bc_type="natural")

    def definition(x):
        mu, k, a = (x[core.index[name]] for name in ("mu", "k", "a"))
        end = np.clip(a, -2, 1.5)
        mean = mu * SIGNAL + k * (spline(end) + (a - end) * spline(end, 1))
        return stats.poisson.logpmf(DATA, mean).sum() + stats.norm.logpdf(a)

    x = np.array([{"mu": 1.3, "k": 0.9, "a": alpha}[name] for name in core.index])
    assert_follows(core.observation.hessian, definition, x)


def test_penalties_add_their_squares():
    core = two_norms().core
    penalties = [(read_norm("mu - 2 * k", ""), 0.7), (read_norm("mu * k^2 - 1", ""), 0.4)]
    tables = Tables(core.model.layouts, [[False] * 2], core.parameters, core.constraints, penalties)
    model, kept = kernels.Model(2, tables.arrays, tables.instructions, None), np.ones(3, dtype=bool)
    seen = kernels.Observation(model, [core.model.layouts[0].plan(DATA, kept)], DATA, kept, np.empty(0), 0.0)

    def definition(x):
        mu, k = x[core.index["mu"]], x[core.index["k"]]
        cost = ((mu - 2 * k) / 0.7) ** 2 + ((mu * k**2 - 1) / 0.4) ** 2
        return stats.poisson.logpmf(DATA, mu * SIGNAL + k * BACKGROUND).sum() - cost / 2

    assert_follows(seen.hessian, definition, np.array([1.3, 0.8]))


def test_toys_hold_and_free_several_parameters():
    core = two_norms().core
    counts = np.random.default_rng(1).poisson(3 * SIGNAL + BACKGROUND, (4, 3)) * 1.0
    held, places = np.array([[1.0, 1.0], [2.0, 0.5]]), [core.index["mu"], core.index["k"]]
    arrays = counts, np.zeros((4, 6)), np.zeros((4, 0)), core.free, core.low, core.high
    found = core.observation.compiled.fit_toys(*arrays, places, held, np.empty((0, 2)))
    for toy, *ours in zip(counts, *found, strict=True):

        def cost(x, toy=toy):
            return -stats.poisson.logpmf(toy, x[0] * SIGNAL + x[1] * BACKGROUND).sum()

        best = optimize.minimize(cost, [2.0, 1.0], method="Nelder-Mead", tol=1e-9)
        assert ours[0] == pytest.approx([cost(x[places]) for x in held])
        assert ours[1] == pytest.approx(best.fun, abs=1e-8)
        assert ours[2] == pytest.approx(best.x, abs=1e-4)
