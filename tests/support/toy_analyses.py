"""Small analyses for the tests of toys."""

import warnings

import numpy as np

import mcllh_root as mc


def exact(*means):
    return mc.Dataset.from_moments(means, np.zeros(len(means)))


def equal_weights(counts, weight):
    return mc.Dataset.from_bins([np.full(count, float(weight)) for count in counts])


def quietly(*arguments, **keywords):
    """Build a likelihood whose sparse simulation is the point of the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.AnalysisWarning)
        return mc.Likelihood(*arguments, **keywords)


def peak(data=(32, 41, 18)):
    datasets = {"signal": equal_weights([2, 30, 3], 0.5), "background": equal_weights([9, 8, 6], 3)}
    return mc.Likelihood(data, datasets, norms={"signal": "mu"})


def everything(method="barlow_beeston", tilt="exp(slope * x)"):
    """Two regions with a histogram, events, a reweighting, a rate, a shape, a mask and constraints."""
    rng = np.random.default_rng(5)
    x = rng.integers(0, 4, 400) + 0.5  # one value in each bin, so that a reweighting leaves weights equal
    binning = {"bins": 4, "range": [0, 4]}
    tilted = mc.Dataset.from_events(x, 0.4, binning=binning, columns={"x": x - 2})
    signal = mc.Dataset.from_histogram((np.array([0.0, 40, 35, 1]), np.arange(5.0)), scale=0.5)
    shape = {"samples": ["signal"], "up": exact(0, 24, 15, 0.6), "down": exact(0, 17, 18, 0.5)}
    main = quietly(
        [38, 70, 55, 47],
        {"signal": signal, "tilted": tilted, "known": exact(1, 2, 0, 3)},
        method=method,
        norms={"signal": "mu", "tilted": "k * (1 + 0.1 * mu)"},
        reweights={"tilted": tilt},
        parameters={"slope": {"start": 0.0}, "k": {"constraint": {"mean": 1.0, "sigma": 0.2}}},
        systematics={"scale": shape, "lumi": {"samples": ["signal", "known"], "rate": [0.85, 1.1]}},
    )
    control = quietly(
        [20, 9, 1000],
        {"tilted": equal_weights([6, 0, 3], 3)},
        method=method,
        norms={"tilted": "k"},
        systematics={"lumi": {"rate": 1.05}},
        mask=[True, True, False],
        name="control",
    )
    return main + control
