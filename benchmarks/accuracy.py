"""Compare every method with 60-digit arithmetic over the whole range of counts, weights and shapes.

    python benchmarks/accuracy.py [--cases N] [--seed N] [METHOD ...]

Prints the worst error of each method in units of max(1, |log L|), over every build that this processor runs,
and fails if one is above 1e-11 or not a number.
"""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import mcllh_root as mc
from mcllh_root.kernels import BUILDS
from mcllh_root.model.methods import METHODS

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.builds import compiled_on
from support.exact_likelihood import as_dataset, exact_bins

LIMIT = 1e-11
OPTIONS = {
    "gen2": [{}, {"wide_variance": True}],
    "gen2_effective": [{}, {"wide_variance": True, "pooled": True}],
    "gen3": [{}, {}, {"s": 0.01}, {"s": 20}],
    "gen1": [{}, {}, {"alpha": 0.3, "beta": 0.7, "v": 2}, {"v": 0.01}],
    "gluesenkamp2018": [{}, {"alpha": 0.5}],
    "asy": [{}, {"a": 0}, {"a": 0.5, "b": 0.25}],
    "chirkin": [{}] * 6 + [{"noise": 0.1}, {"model_error": 0.2}],
}


def draw(name, seed):
    """Draw one bin: its count, its samples and the method's options."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    choices = OPTIONS.get(name, [{}])
    options = choices[rng.integers(len(choices))]
    size = int(rng.choice([1, 2, 3, 5, 20, 100], p=[0.2, 0.3, 0.25, 0.17, 0.06, 0.02]))
    size = min(size, 5) if "model_error" in options else size  # the reference maximises twice over
    target = log_uniform(1e-2, 1e9 if rng.random() < 0.5 else 1e3)
    samples, mean, variance = [], 0.0, 0.0
    for _ in range(size):
        # Most samples share a mean near the target. The others are anywhere.
        shape, part = (
            log_uniform(1e-3, 1e15 if rng.random() < 0.4 else 1e2),
            target / size * log_uniform(0.01, 3),
        )
        if METHODS[name].needs_events:
            shape = float(rng.integers(1, 5))
        weight = np.clip(part / shape, 1e-12, 1e9) if rng.random() < 0.75 else log_uniform(1e-12, 1e9)
        weight = min(weight, 1e11 / shape)
        if rng.random() < 0.1:
            samples.append([(part, 0.0, None)])
            shape, weight = part, 1.0
        elif METHODS[name].needs_events:
            samples.append([list(np.clip(weight * rng.lognormal(0, 1, int(shape)), 1e-12, 1e9))])
        else:
            count = (
                shape
                if METHODS[name].needs_equal_weights or rng.random() < 0.5
                else shape * log_uniform(1, 100)
            )
            samples.append([(shape * weight, shape * weight * weight, count)])
        mean, variance = mean + shape * weight, variance + shape * weight * weight

    near = mean + rng.normal() * rng.choice([1, 8]) * np.sqrt(mean + variance)
    k = rng.choice([0, near, near, near, target, target, log_uniform(1e-3, 1e9), rng.uniform(30, 500)])
    k = float(np.clip(abs(k), 0, 1e9))
    if name == "exact_cpd" and size > 1:  # its limit, and a reference that is a power series
        return float(round(min(k, rng.uniform(0, 1000 / size**0.5)))), samples, options
    return k if rng.random() < 0.3 else float(round(k)), samples, options


def errors(task):
    """Give the worst error over the builds, and the longest time."""
    name, seed = task
    k, samples, options = draw(name, seed)
    (expected,) = exact_bins([k], samples, name, options, digits=60)
    datasets = {str(j): as_dataset(sample) for j, sample in enumerate(samples)}
    worst = slowest = 0.0
    for build in BUILDS:
        with compiled_on(build), warnings.catch_warnings(action="ignore"):
            llh = mc.Likelihood([k], datasets, method=mc.get_method(name, **options), norms={"0": "mu"})
            llh.logl_at([1.0])  # the first call compiles it, on this build
        started = time.process_time()
        value, gradient = llh.logl_and_gradient_at([1.0])
        slowest = max(slowest, time.process_time() - started)
        error = abs(value - expected) / max(1, abs(expected))
        worst = max(worst, error if np.isfinite(error + gradient[0]) else np.inf)
    return worst, slowest


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("methods", nargs="*", default=list(METHODS), metavar="METHOD")
    parser.add_argument("--cases", type=int, default=1000, help="for each method")
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--jobs", type=int, default=None, help="processes")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.cases)
    print(f"{arguments.cases} bins for each method, on the builds {', '.join(BUILDS)}\n")
    print("| Method | Worst error | Median | Slowest bin |\n|---|---|---|---|")
    failed = False
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for name in arguments.methods:
            error, seconds = np.transpose(
                list(pool.map(errors, [(name, seed) for seed in seeds], chunksize=8))
            )
            print(
                f"| `{name}` | {error.max():.0e} | {np.median(error):.0e} | {1e3 * seconds.max():.1f} ms |",
                flush=True,
            )
            for i in np.flatnonzero(error > LIMIT)[:5]:
                failed = True
                print(
                    f"seed {seeds[i]}: error {error[i]:.1e} for {draw(name, seeds[i])!s:.600}",
                    file=sys.stderr,
                )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
