"""Time fits of the size of a precision measurement beside the same fit in plain BLAS.

    python benchmarks/dense.py [MODEL ...] [--per-bin] [--threads] [--rabbit-python PYTHON]

The models are made up. `shapes-N` is like a W mass: one dominant sample with N smooth symmetric shapes, of
which one is free. `signals-N` is an unfolding of N true bins with 200 shapes on all of them. The yardstick is
Newton's method on Barlow-Beeston lite, with one `dsyrk` and one Cholesky factor a step.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits
from timing import duration, hardware, interleaved, once, print_header, print_ratio, print_row

import mcllh_root as mc
from mcllh_root.inference.fit.intervals import profile_interval
from mcllh_root.inference.minimise.profile import Profile

# Bins in pt and in the other axes together, shapes, and signals.
MODELS = {
    "shapes-200": (25, 20, 200, 1),
    "shapes-1000": (30, 50, 1000, 1),
    "shapes-4000": (30, 100, 4000, 1),
    "signals-100": (20, 20, 200, 100),
    "signals-300": (30, 40, 200, 300),
}
EVENTS, WEIGHT, BACKGROUNDS = 1e8, 0.25, 4
SAMPLED_IMPACTS = 20


class Problem(NamedTuple):
    """Its parameters are a norm for each sample, then the shapes. Each signal cell has a row of shifts."""

    data: np.ndarray
    nominal: np.ndarray
    samples: np.ndarray
    bins: np.ndarray
    shifts: np.ndarray
    widths: np.ndarray  # of the constraints, or ∞
    tested: int

    @property
    def start(self):
        """The nominal values."""
        return 1.0 * (np.arange(len(self.widths)) < len(self.nominal))


def made_up(name):
    steps, slices, shapes, signals = MODELS[name]
    rng, (step, place) = np.random.default_rng(7), np.divmod(np.arange(steps * slices), slices)
    pt, eta = (step + 0.5) / steps, (place + 0.5) / slices
    falling = 1 / (1 + np.exp((pt - 0.55) / 0.04))
    signal = ((0.05 + falling) * (0.5 + pt) * (1.3 - eta**2))[np.newaxis]
    if signals > 1:
        groups = signals // (steps // 2)
        centre, group = np.divmod(np.arange(signals)[:, np.newaxis], groups)
        away = step - 2 * centre - 0.5
        signal = signal * np.exp(-(away**2) / 2) * (np.abs(away) < 3) * (place * groups // slices == group)
    others = np.exp(rng.normal(size=(BACKGROUNDS, 2)) @ [pt, eta])
    truth = EVENTS * np.vstack(
        [0.88 * signal / signal.sum(), 0.03 * others / others.sum(axis=1, keepdims=True)]
    )
    nominal = WEIGHT * rng.poisson(truth / WEIGHT)
    samples, bins = np.nonzero(nominal[:signals])
    shifts = np.empty((len(bins), shapes))
    for shape in range(shapes):
        phase = (
            rng.normal(0, 12, 2) @ [pt[bins], eta[bins]] + rng.uniform(0, 7) + rng.random(signals)[samples]
        )
        shifts[:, shape] = np.sin(phase) * rng.lognormal() * 0.01 / shapes**0.5
    widths = np.r_[np.full(signals, np.inf), np.full(BACKGROUNDS, 0.1), np.ones(shapes)]
    tested = signals // 2 if signals > 1 else len(nominal)
    if signals == 1:  # the first shape moves the edge
        shifts[:, 0], widths[tested] = 0.02 * falling * (1 - falling) / (0.05 + falling), np.inf
    shifts *= nominal[samples, bins, np.newaxis]
    data = rng.poisson(truth.sum(axis=0) + np.bincount(bins, shifts @ rng.normal(size=shapes), len(pt)))
    return Problem(1.0 * data, nominal, samples, bins, shifts, widths, tested)


def variations(problem, sample):
    own = problem.samples == sample
    up = np.tile(problem.nominal[sample], (problem.shifts.shape[1], 1))
    up[:, problem.bins[own]] += problem.shifts[own].T
    return up


def built(problem):
    count, names = len(problem.nominal), [f"p{i}" for i in range(len(problem.widths))]
    ups = {f"s{sample}": variations(problem, sample) for sample in np.unique(problem.samples)}
    llh = mc.Likelihood(
        problem.data,
        {f"s{i}": mc.Dataset.from_moments(row, WEIGHT * row) for i, row in enumerate(problem.nominal)},
        method="barlow_beeston_weighted",
        norms={f"s{i}": names[i] for i in range(count)},
        systematics={
            name: [{"samples": [sample], "up": up[i]} for sample, up in ups.items()]
            for i, name in enumerate(names[count:])
        },
        parameters={
            name: {"constraint": {"mean": mean, "sigma": width} if width < np.inf else None}
            for name, mean, width in zip(names, problem.start.tolist(), problem.widths.tolist(), strict=True)
        },
        poi=names[problem.tested],
    )
    del ups
    llh.logl()
    return llh


class Yardstick:
    """−log L up to a constant, with one profiled factor on each bin's mean."""

    def __init__(self, problem):
        self.problem, self.count = problem, len(problem.nominal)
        self.simulated, self.start = problem.nominal.sum(axis=0) / WEIGHT, problem.start

    def bins(self, x):
        """Give the yields before their norms, and each bin's mean, its two counts' sum and its gradient."""
        p = self.problem
        yields = p.nominal.copy()
        yields[p.samples, p.bins] += p.shifts @ x[self.count :]
        mean, both = x[: self.count] @ yields, p.data + self.simulated
        return yields, mean, both, both / (mean + self.simulated) - p.data / mean

    def gradient(self, x):
        """Give the value and its gradient."""
        p, (yields, mean, both, by_mean) = self.problem, self.bins(x)
        pulls = (x - self.start) / p.widths
        cost = (
            both @ np.log((mean + self.simulated) / both) - p.data @ np.log(mean / p.data) + pulls @ pulls / 2
        )
        return cost, np.r_[yields @ by_mean, (x[p.samples] * by_mean[p.bins]) @ p.shifts] + pulls / p.widths

    def hessian(self, x, *, exact=True):
        """Give the lower triangle. Without the mixed derivatives of the means it is always positive."""
        p, (yields, mean, both, by_mean) = self.problem, self.bins(x)
        root, cells = np.sqrt(p.data / mean**2 - both / (mean + self.simulated) ** 2), np.arange(len(p.bins))
        jacobian = np.empty((len(mean), len(x)))
        jacobian[:, : self.count] = (yields * root).T
        jacobian[:, self.count :] = (
            sparse.csr_array((x[p.samples] * root[p.bins], (p.bins, cells))) @ p.shifts
        )
        matrix = linalg.blas.dsyrk(1.0, jacobian.T, lower=True)
        if exact:
            mixed = sparse.csr_array((by_mean[p.bins], (p.samples, cells))) @ p.shifts
            matrix[self.count :, : len(mixed)] += mixed.T
        matrix.flat[:: len(x) + 1] += p.widths**-2.0
        return matrix

    def fit(self):
        """Give the best values, and the lower triangle of their covariance."""
        x, promised = self.start, np.inf
        while promised > 1e-5:
            factor, failed = linalg.lapack.dpotrf(
                self.hessian(x, exact=x is not self.start), True, overwrite_a=True
            )
            if failed:
                factor = linalg.lapack.dpotrf(self.hessian(x, exact=False), True, overwrite_a=True)[0]
            gradient = self.gradient(x)[1]
            step = linalg.lapack.dpotrs(factor, gradient, True)[0]
            x, promised = x - step, step @ gradient
        return x, linalg.lapack.dpotri(factor, True, overwrite_c=True)[0]

    def interval(self, best, covariance):
        """Give the tested parameter's 68% interval. Conditional fits take BFGS steps from the covariance."""
        i, least = self.problem.tested, self.gradient(best)[0]
        column = np.r_[covariance[i, :i], covariance[i:, i]]

        def step_for(gradient, history):
            if not history:
                return (
                    linalg.blas.dsymv(1.0, covariance, gradient, lower=True)
                    - column * (column @ gradient) / column[i]
                )
            move, change = history[-1]
            part = move @ gradient / (move @ change)
            step = step_for(gradient - part * change, history[:-1])
            return step + move * (part - change @ step / (move @ change))

        def end(distance):
            x, error = best, abs(distance)
            while abs(distance) > 2e-3 * error:
                x, history = x + distance * column / column[i], []
                cost, gradient = self.gradient(x)
                while (step := step_for(gradient, history)) @ gradient > 1e-7:
                    x, before = x - step, gradient
                    cost, gradient = self.gradient(x)
                    history.append((step, before - gradient))
                sigmas = np.sqrt(2 * (cost - least))
                distance = sigmas * (1 - sigmas) * column[i] / (gradient @ column)
            return x[i] + distance

        return [end(side * np.sqrt(column[i])) for side in (-1, 1)]


def compare(name):
    """Give each task's time and the yardstick's. They take turns, unless the model is very large."""
    problem = made_up(name)
    llh, peer, tested = built(problem), Yardstick(problem), f"p{problem.tested}"
    (fit, result), (unit, (best, covariance)) = once(lambda: mc.fit(llh)), once(peer.fit)
    rounds = 1 if unit > 2 else 5
    if rounds > 1:
        fit, unit = interleaved(lambda: mc.fit(llh), peer.fit, rounds=rounds)
    error = np.sqrt(covariance[problem.tested, problem.tested])
    expected = [best[problem.tested], *peer.interval(best, covariance)]
    assert (
        np.abs(np.subtract([result.values[tested], *result.interval(tested)], expected)).max() < 0.02 * error
    )
    assert abs(result.errors[tested] / error - 1) < 0.01

    def ends(index):  # as `result.interval` does, which would remember them
        profile = Profile(result.best, index)
        return profile, profile_interval(llh.core, profile, 0.6827)[:2]

    def impacts():
        for index in np.linspace(0, len(best) - 1, SAMPLED_IMPACTS).astype(int).tolist():
            profile, found = ends(index)
            for end in found:
                profile.at(end)

    hessians = lambda: llh.logl_hessian_at(llh.start), lambda: peer.hessian(peer.start)
    return {
        "Gradient": interleaved(
            lambda: llh.logl_and_gradient_at(llh.start), lambda: peer.gradient(peer.start)
        ),
        "Hessian": interleaved(*hessians, rounds=rounds) if rounds > 1 else [once(x)[0] for x in hessians],
        "Fit with errors": (fit, unit),
        "One profile interval": interleaved(
            lambda: ends(problem.tested), lambda: peer.interval(best, covariance), rounds=3
        ),
        "All impacts, over its fit": (once(impacts)[0] * len(best) / SAMPLED_IMPACTS, unit),
        "Post-fit yields, over its fit": (once(result.yields)[0], unit),
        "A breakdown in three parts, over its fit": (once(lambda: result.breakdown(tested))[0], unit),
    }


def peak_memory(name):
    llh = built(made_up(name))
    mc.fit(llh).interval(llh.poi)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def quietly(work, name):
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return work(name)


def table(names):
    memory = []
    for name in names:  # first, since a child starts with its parent's peak
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            memory.append(f"{pool.submit(quietly, peak_memory, name).result():.0f} MB")
    columns = [quietly(compare, name) for name in names]
    print(f"| | {' | '.join(f'`{name}`' for name in names)} |\n{'|---' * (len(names) + 1)}|")
    for task in columns[0]:
        print_row(
            task, *(f"{ours / peer:.2g} ({duration(ours)})" for ours, peer in (x[task] for x in columns))
        )
    print_row("Peak memory", *memory)


def search(bins):
    rng, x = np.random.default_rng(1), np.linspace(0, 1, bins)
    means = {
        "s": 300 / bins * np.exp(-((x - 0.6) ** 2) / 0.01),
        **{f"b{i}": 40 * np.exp(-i * x) for i in range(3)},
    }
    samples = {
        name: mc.Dataset.from_moments(mean, 0.2 * mean * (name != "s")) for name, mean in means.items()
    }
    systematics = {"stat": {"per_bin": "additive", "simulation": True}}
    for i in range(12):
        tilt = 1 + 0.03 * np.cos(i * 3 * x)
        systematics[f"a{i}"] = {"samples": [f"b{i % 3}"], "up": means[f"b{i % 3}"] * tilt}
    data, keywords = rng.poisson(sum(means.values())), {"norms": {"s": "mu"}, "systematics": systematics}
    return [
        mc.Likelihood(data, samples, method=x, **keywords)
        for x in ("bin_parameters", "barlow_beeston_weighted")
    ]


def per_bin(_):
    """Time a search with a parameter for each bin's simulation, beside the method that needs none."""
    print_header()
    for bins in (100, 1000, 3000):
        both = search(bins)
        print_ratio(f"A fit of {bins:,} bins", *interleaved(*(lambda x=x: mc.fit(x) for x in both), rounds=5))
        limits = (lambda x=x: mc.fit(x).upper_limit("mu") for x in both)
        print_ratio("The same with its limits", *interleaved(*limits, rounds=3))


def threads(name):
    """Compare by the clock, with as many threads as the environment allows."""
    llh = built(made_up(name))
    times = []
    for limit in (None, 1, None, 1, None):  # the first also pays for imports and checks
        with threadpool_limits(limit):
            times.append(once(lambda: mc.fit(llh), time.perf_counter)[0])
    print_header()
    print_ratio(f"`{name}` on all cores; peer: on one", min(times[2::2]), min(times[1::2]))


def beside_rabbit(name, python):
    problem = made_up(name)
    llh = built(problem)
    quietly(mc.fit, built(made_up("shapes-200")))  # for the imports
    ours, result = once(lambda: quietly(mc.fit, llh))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "model.npz"), **problem._asdict())
        script = Path(__file__).with_name("rabbit_peer.py")
        environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        output = subprocess.run(
            [python, script, path], env=environment, check=True, stdout=subprocess.PIPE
        ).stdout
    peer, value, error = json.loads(output.splitlines()[-1])
    apart, wider = abs(result.values[llh.poi] - value) / error, abs(result.errors[llh.poi] / error - 1)
    print(f"The values differ by {apart:.2f}σ, and the errors by {wider:.1%}.\n")
    print_header()
    print_ratio(f"`{name}`, a fit with errors; peer: rabbit", ours, peer)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(MODELS))
    parser.add_argument("--per-bin", action="store_true", help="time parameters for each bin instead")
    parser.add_argument("--threads", action="store_true", help="time one fit on all cores instead")
    parser.add_argument(
        "--rabbit-python", help="a Python with rabbit-fit and tf-keras, to time beside that instead"
    )
    arguments = parser.parse_args()
    names = arguments.models or ["shapes-1000", "signals-100"]
    if unknown := set(names) - MODELS.keys():
        parser.error(f"there is no model {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    print(f"{hardware()}\n")
    if arguments.per_bin:
        quietly(per_bin, None)
    elif arguments.threads:
        threads(names[0])
    elif arguments.rabbit_python:
        beside_rabbit(names[0], arguments.rabbit_python)
    else:
        table(names)


if __name__ == "__main__":
    main()
