"""Time a fit that reweights every event at every step, beside the same likelihood in NumPy and in JAX.

    python benchmarks/reweighting.py [--events N] [--splines | --threads]

The analysis is muon-neutrino disappearance in a telescope, on seeded events: two-flavour oscillations, a
spectral tilt and three norms, in 128 bins under `asy`. JAX is an optional peer.

With --splines it is a beam experiment instead: oscillations of 50,000 events in 60 bins, each event with its
own weights at seven knots of 20 systematics, and then with an energy scale too.
"""

import argparse
import itertools
import time
import warnings
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from iminuit import Minuit
from scipy.special import gammaln
from threadpoolctl import threadpool_limits
from timing import duration, hardware, interleaved, print_header, print_ratio, print_row

import mcllh_root as mc

BINS = 128
PARAMETERS = {
    "s22": {"start": 0.9, "limits": [0, 1]},
    "dm2": {"start": 2.5, "limits": [1, 4]},
    "gamma": {"start": 0, "limits": [-0.5, 0.5]},
}
TRUTH = {"s22": 0.85, "dm2": 2.3, "gamma": 0.03, "n_nu": 1.0, "n_e": 1.0, "n_nc": 1.0}
TILT, MIXING = "(E / 24)^gamma", "s22 * sin(1.267e-3 * L / E * dm2)^2"


class Flavour(NamedTuple):
    """One simulated sample."""

    share: float  # of the simulated events
    expected: float  # events in the data, before oscillations
    track_fraction: float
    norm: str
    reweight: str


FLAVOURS = {
    "nue": Flavour(0.08, 9000, 0.2, "n_e", TILT),
    "numu": Flavour(0.59, 30_000, 0.7, "n_nu", f"{TILT} * (1 - {MIXING})"),
    "nutau": Flavour(0.07, 5000, 0.3, "n_nu", f"{TILT} * {MIXING}"),
    "nc": Flavour(0.26, 4000, 0.05, "n_nc", TILT),
}


def simulate(flavour, size, rng):
    """Give unsorted events in 8 bins of energy, 8 of zenith angle and 2 of topology."""
    log_energy, coszen = rng.uniform(np.log(5), np.log(60), size), rng.uniform(-1, 1, size)
    distance = 20.0 + np.sqrt((6371 * coszen) ** 2 + 2 * 6371 * 2.0) - 6371 * coszen
    seen = np.stack([(log_energy - np.log(5)) / np.log(12), (1 + coszen) / 2]) + rng.normal(0, 0.1, (2, size))
    energy_bin, zenith_bin = np.clip(8 * seen, 0, 7).astype(int)
    weights = rng.gamma(2.0, 1.0, size) * np.exp(-rng.uniform(0, 1.5) * log_energy)
    return {
        "bin": 16 * energy_bin + 2 * zenith_bin + (rng.random(size) < flavour.track_fraction),
        "weight": weights * (flavour.expected / weights.sum()),
        "E": np.exp(log_energy),
        "L": distance,
        # The peers too are spared what uses no parameter.
        "ratio": np.exp(log_energy) / 24,
        "phase": 1.267e-3 * distance / np.exp(log_energy),
    }


def factor(xp, name, ratio, phase, s22, dm2, gamma):
    """Give what `Flavour.reweight` says, in the array library `xp`."""
    tilt = ratio**gamma
    if name in ("nue", "nc"):
        return tilt
    mixing = s22 * xp.sin(phase * dm2) ** 2
    return tilt * (1 - mixing if name == "numu" else mixing)


def moments(xp, bincount, samples, x):
    values = dict(zip(TRUTH, x, strict=True))
    sumw = sumw2 = 0.0
    for name, events in samples.items():
        weights = events["weight"] * factor(xp, name, events["ratio"], events["phase"], *x[:3])
        norm = values[FLAVOURS[name].norm]
        sumw += norm * bincount(events["bin"], weights)
        sumw2 += norm**2 * bincount(events["bin"], weights * weights)
    return sumw, sumw2


def asy(xp, log_gamma, data, sumw, sumw2):
    """Give log L of Argüelles, Schneider and Yuan, arXiv:1901.04645."""
    shape, rate = sumw**2 / sumw2 + 1, sumw / sumw2
    gammas = log_gamma(data + shape) - log_gamma(data + 1) - log_gamma(shape)
    return xp.sum(gammas + shape * xp.log(rate) - (data + shape) * xp.log1p(rate))


def numpy_bincount(index, weights):
    return np.bincount(index, weights, BINS)


def in_jax(data, samples):
    """Give compiled functions for log L, and for log L with its gradient."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    arrays = jax.tree.map(jnp.asarray, samples)

    def logl(x, arrays):
        sums = moments(jnp, lambda index, w: jax.ops.segment_sum(w, index, BINS), arrays, x)
        return asy(jnp, jax.scipy.special.gammaln, data, *sums)

    value, both = jax.jit(logl), jax.jit(jax.value_and_grad(logl))
    return lambda x: float(value(x, arrays)), lambda x: tuple(map(np.asarray, both(x, arrays)))


def ours(data, samples, *, callables=False):
    def function(name):
        if name in ("nue", "nc"):
            return lambda ratio, gamma: factor(np, name, ratio, None, None, None, gamma)
        return lambda ratio, phase, s22, dm2, gamma: factor(np, name, ratio, phase, s22, dm2, gamma)

    binning = {"bins": BINS, "range": [0, BINS]}
    columns = ("ratio", "phase") if callables else ("E", "L")
    datasets = {
        name: mc.Dataset.from_events(
            x["bin"], x["weight"], binning=binning, columns={c: x[c] for c in columns}
        )
        for name, x in samples.items()
    }
    return mc.Likelihood(
        data,
        datasets,
        method="asy",
        norms={name: flavour.norm for name, flavour in FLAVOURS.items()},
        reweights={name: function(name) if callables else x.reweight for name, x in FLAVOURS.items()},
        parameters=PARAMETERS,
    )


def starts():
    """Yield points that never repeat, since a likelihood remembers its recent passes over the events."""
    start = np.array([PARAMETERS.get(name, {"start": 1.0})["start"] for name in TRUTH])
    return (start + 1e-9 * step for step in itertools.count(1))


def our_work(llh):
    """Give functions of a point in the order of TRUTH: the value, the gradient, and a fit with errors."""
    order = [list(TRUTH).index(name) for name in llh.parameters]

    def with_gradient(x):
        logl, gradient = llh.logl_and_gradient_at(x[order])
        return logl, gradient[np.argsort(order)]

    def fit(x):
        result = mc.fit(llh, start=dict(zip(TRUTH, x, strict=True)))
        assert result.valid
        return result.values["dm2"], result.errors["dm2"]

    return lambda x: llh.logl_at(x[order]), with_gradient, fit


def peer_work(value, with_gradient=None):
    def fit(x):
        gradient = with_gradient and (lambda x: -2 * with_gradient(x)[1])
        minuit = Minuit(lambda x: -2 * value(x), x, grad=gradient, name=list(TRUTH))
        minuit.limits = [PARAMETERS.get(name, {"limits": (0, None)})["limits"] for name in TRUTH]
        assert minuit.migrad().hesse().valid
        return minuit.values["dm2"], minuit.errors["dm2"]

    return value, with_gradient, fit


def beam(method, size, *, energy_scale):
    """Give a likelihood with 20 splines, and Poisson data from a true dm2 of 2.45."""
    rng = np.random.default_rng(1)
    energy = rng.gamma(8, 0.08, size)
    seen, weights = energy * rng.normal(1, 0.08, size), rng.gamma(8, 20_000 / (8 * size), size)

    def sample(x=seen, w=weights):
        return mc.Dataset.from_events(x, w, binning={"bins": 60, "range": [0.2, 1.4]}, columns={"E": energy})

    systematics = {}
    for i in range(20):
        response = 0.03 * np.cos(i * energy + i) + rng.normal(0, 0.03, size)
        knots = {k: sample(w=weights * np.exp(k * response)) for k in range(-3, 4)}
        systematics[f"knob{i}"] = {"knots": knots}
    if energy_scale:
        systematics["scale"] = {"up": sample(1.02 * seen), "down": sample(0.98 * seen)}
    survival = 1 - 0.95 * np.sin(1.267e-3 * 295 / energy * 2.45) ** 2
    return mc.Likelihood(
        rng.poisson(sample(w=weights * survival).sumw),
        {"numu": sample()},
        method=method,
        reweights={"numu": "1 - s22 * sin(1.267e-3 * 295 / E * dm2)^2"},
        parameters={name: PARAMETERS[name] for name in ("s22", "dm2")},
        systematics=systematics,
    )


def splines(size):
    warnings.filterwarnings("ignore", "noise in their variations")  # true of the energy scale
    print("| Method | 20 splines | And an energy scale |\n|---|---|---|")
    for method in ("poisson", "barlow_beeston_weighted", "asy"):
        cells = []
        for energy_scale in (False, True):
            times = []
            for _ in range(3):  # each on a new likelihood, which remembers no pass over its events
                llh, started = beam(method, size, energy_scale=energy_scale), time.process_time()
                result = mc.fit(llh)
                error = result.errors["dm2"]
                times.append(time.process_time() - started)
                assert result.valid
                assert abs(result.values["dm2"] - 2.45) < 3 * error
            cells.append(duration(min(times)))
        print_row(f"`{method}`", *cells)
    print(f"\nA fit with errors, in processor time. {size:,} events; {hardware()}.")


def threads(llh):
    times, points = {None: [], 1: []}, starts()
    for limit in [None, 1] * 4:
        with threadpool_limits(limit):
            started = time.perf_counter()
            mc.fit(llh, start=dict(zip(TRUTH, next(points), strict=True)))
            times[limit].append(time.perf_counter() - started)
    print_header()
    print_ratio("A fit on all cores; peer: on one", min(times[None]), min(times[1]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--events", type=int, help="how many are simulated")
    parser.add_argument("--splines", action="store_true", help="time the beam experiment")
    parser.add_argument("--threads", action="store_true", help="compare all cores with one, by the clock")
    arguments = parser.parse_args()
    if arguments.splines:
        splines(arguments.events or 50_000)
        return
    size, rng = arguments.events or 775_000, np.random.default_rng(1)
    samples = {name: simulate(x, round(x.share * size), rng) for name, x in FLAVOURS.items()}
    data = rng.poisson(moments(np, numpy_bincount, samples, list(TRUTH.values()))[0])
    if arguments.threads:
        threads(ours(data, samples))
        return

    def in_numpy(x):
        return asy(np, gammaln, data, *moments(np, numpy_bincount, samples, x))

    work = {
        "Ours, from text": our_work(ours(data, samples)),
        "Ours, from Python functions": our_work(ours(data, samples, callables=True)),
        "NumPy, with Migrad": peer_work(in_numpy),
    }
    if find_spec("jax"):
        work["JAX, with Migrad"] = peer_work(*in_jax(data, samples))

    points, first = starts(), next(starts()) + 0.01
    expected = [function(first) for function in work["Ours, from text"]]
    print("| | Value | Value and gradient | A fit with errors |\n|---|---|---|---|")
    for label, functions in work.items():
        cells = []
        for function, ours_gave, rounds in zip(functions, expected, (15, 15, 2), strict=True):
            if function is None:
                cells.append("")
                continue
            tolerance = 1e-2 if function is functions[-1] else 1e-7  # Migrad stops sooner than Newton
            np.testing.assert_allclose(np.r_[function(first)], np.r_[ours_gave], tolerance, err_msg=label)
            taken, unit = interleaved(
                lambda call=function: call(next(points)), lambda: in_numpy(first), rounds=rounds, seconds=0.05
            )
            cells.append(f"{duration(taken)} ({taken / unit:.3g})")
        print_row(label, *cells)
    print(f"\nIn brackets, the time over that of one value in NumPy. {size:,} events; {hardware()}.")


if __name__ == "__main__":
    main()
