"""An energy scale on an oscillating sample, against quadrature of the true spectrum."""

import numpy as np
import pytest
from scipy.special import ndtr

import mcllh_root as mc

EDGES, EXPECTED, SIZE = np.linspace(0.4, 1.6, 31), 4e5, 100_000
RESOLUTION, SCALE = 0.05, 0.01


def survival(energy, m):
    return 1 - 0.9 * np.sin(m / energy) ** 2


def true_yields(m, alpha):
    energy = np.linspace(0.2, 2.0, 4001)[:, np.newaxis]
    below = ndtr(np.log(EDGES / energy / (1 + SCALE * alpha)) / RESOLUTION)
    return EXPECTED * (survival(energy, m) * np.diff(below)).mean(axis=0)


def model(sides=("down", "up"), seed=1):
    rng = np.random.default_rng(seed)
    energy = rng.uniform(0.2, 2.0, SIZE)
    seen = energy * rng.lognormal(0, RESOLUTION, SIZE)

    def sample(alpha):
        values = seen * (1 + SCALE * alpha)
        return mc.Dataset.from_events(values, EXPECTED / SIZE, binning=EDGES, columns={"E": energy})

    return mc.Likelihood(
        rng.poisson(true_yields(1.3, 0)),
        {"nu": sample(0)},
        method="barlow_beeston_weighted",
        reweights={"nu": "1 - 0.9 * sin(m / E)^2"},
        parameters={"m": {"start": 1.3, "limits": [1, 1.7]}},
        systematics={"scale": {side: sample(1 if side == "up" else -1) for side in sides}},
    )


def shift(llh, m):
    down, up = (llh.yields(m=m, scale=alpha)["nu"].sumw for alpha in (-1, 1))
    return (up - down) / 2


def misfit(found, m):
    truth = (true_yields(m, 1) - true_yields(m, -1)) / 2
    return np.sum((found - truth) ** 2 / true_yields(m, 0))


@pytest.mark.parametrize("m", [1.3, 1.6])
@pytest.mark.parametrize("toy", [False, True])
def test_the_noise_goes_and_the_dip_still_moves(m, toy):
    llh = model().toy(3) if toy else model()
    denoised = mc.denoise(llh).likelihood
    assert misfit(shift(denoised, m), m) < 0.5 * misfit(shift(llh, m), m) < 0.1 * misfit(0.0, m)


def test_a_mirrored_side_stays_mirrored():
    llh = model(["up"])
    shapes = llh.core.description.regions[0].modifiers.shapes["nu"]
    (shape,), variance = shapes, 0.3 * EXPECTED / SIZE * shapes.nominal
    entry = {"up": shape.events[1], "noise": {"up": variance}}
    keys = {"reweights": {"nu": "1 - 0.9 * sin(m / E)^2"}, "parameters": {"m": {"start": 1.3}}}
    denoised = mc.denoise(mc.Likelihood(llh.data, llh.datasets, systematics={"scale": entry}, **keys))
    down, nominal, up = (denoised.likelihood.yields(m=1.6, scale=x)["nu"].sumw for x in (-1, 0, 1))
    assert denoised.noisy == ("scale",)
    assert up - nominal == pytest.approx(nominal - down, abs=1e-8)
    assert misfit(up - nominal, 1.6) < misfit(shift(llh, 1.6), 1.6)
