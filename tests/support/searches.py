"""A peak over a falling background, with as much simulation as a test asks for."""

import numpy as np
from support.toy_analyses import exact, quietly

import mcllh_root as mc

EDGES = np.linspace(0.0, 1.0, 11)


def counting(observed, background, **keywords):
    """One bin of known signal 1 and known background."""
    datasets = {"signal": exact(1.0)} | ({"background": exact(background)} if background else {})
    return mc.Likelihood([observed], datasets, norms={"signal": "mu"}, **keywords)


def simulated(values, total):
    return mc.Dataset.from_events(values, total / len(values), binning=EDGES)


def search(fakes=20_000, seed=1, names=("signal", "top", "fakes"), **keywords):
    """Three samples, of which the last has `fakes` simulated events. The data have mu = 1 and k = 1."""
    rng = np.random.default_rng(seed)
    shapes = [
        (lambda n: rng.normal(0.5, 0.1, n), 80),
        (lambda n: rng.exponential(0.5, n), 500),
        (lambda n: rng.uniform(0, 1, n), 200),
    ]
    data = sum(np.histogram(draw(rng.poisson(total)), EDGES)[0] for draw, total in shapes)
    datasets = {
        name: simulated(draw(size), total)
        for name, (draw, total), size in zip(names, shapes, (20_000, 40_000, fakes), strict=True)
    }
    keywords.setdefault("norms", {names[0]: "mu", names[1]: "k"})
    return quietly(data, datasets, **keywords)


def narrow_peak(weight=1.0, mu=1.0, **keywords):
    """A peak of 200 events, simulated with this `weight`, on a known background with a nearly empty tail."""
    background = np.concatenate([2500 * 0.85 ** np.arange(10), np.full(20, 0.04)])
    signal = np.zeros(30)
    signal[4:7] = 40, 120, 40
    datasets = {"signal": mc.Dataset.from_moments(signal, signal * weight), "background": exact(*background)}
    return quietly(np.floor(background + mu * signal), datasets, norms={"signal": "mu"}, **keywords)
