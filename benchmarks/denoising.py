"""Time denoising and the fit's look at the variations, beside loading and fitting the same model.

python benchmarks/denoising.py [CARD_OR_WORKSPACE [--patch PATCH] [--mass M]]

Without a file it makes up three models: many small regions, and 1,000 noisy shapes on one axis and on three.
"""

import argparse
import resource
import sys
import time
import warnings
from functools import partial

import numpy as np
from timing import duration, hardware, print_row

import mcllh_root as mc
from mcllh_root.denoising import denoise, noise_warning


def region(rng, shape, samples, systematics, noisy, name="main"):
    """Give each sample every systematic, as two smooth sides, of which the first `noisy` have noise."""
    x = np.mean(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), axis=0)
    truth, datasets, entries = 2000 * np.exp(-x), {}, {}
    for j in range(samples):
        nominal = rng.poisson(truth).astype(float)
        datasets[f"s{j}"] = mc.Dataset.from_moments(nominal, nominal)
        for i in range(systematics):
            shift = 0.01 * nominal * np.cos(rng.uniform(0, 4) * x + rng.uniform(0, 6))
            noise = rng.normal(size=(2, *shape)) * np.sqrt(0.1 * nominal) * (i < noisy)
            sides = {"down": nominal - shift + noise[0], "up": nominal + shift + noise[1]}
            entries.setdefault(f"p{i}", []).append({"samples": [f"s{j}"], **sides})
    data = rng.poisson(samples * truth)
    return mc.Likelihood(
        data, datasets, method="barlow_beeston_weighted", norms={"s0": "mu"}, systematics=entries, name=name
    )


def many_regions(rng):
    return mc.Likelihood.combine([region(rng, (5,), 16, 150, 11, f"r{i}") for i in range(26)])


def timed(call):
    started = time.process_time()
    return call(), time.process_time() - started


def measure(label, load):
    llh, loading = timed(load)
    llh.logl()
    errors = np.ones(len(llh.parameters))
    _, looking = timed(lambda: noise_warning(llh.core, errors))
    result, denoising = timed(lambda: denoise(llh))
    _, fitting = timed(lambda: mc.fit(llh))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    times = map(duration, (loading, denoising, fitting, looking))
    print_row(label, len(result.noisy), len(result.residuals), *times, f"{peak:.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--patch")
    parser.add_argument("--mass", type=float)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mc.AnalysisWarning)
    print(hardware())
    print_row(
        "Model", "Noisy", "New shapes", "Load", "Denoise", "Fit", "The fit's look", "Peak memory so far"
    )
    print_row(*["---"] * 8)
    if arguments.path:
        measure(arguments.path, partial(mc.load, arguments.path, patch=arguments.patch, mass=arguments.mass))
        return
    rng = np.random.default_rng(1)
    measure("62,400 shapes in 26 regions of 5 bins", partial(many_regions, rng))
    measure("1,000 noisy shapes on 1,500 bins", partial(region, rng, (1500,), 10, 100, 100))
    measure("The same on 15 × 10 × 10 bins", partial(region, rng, (15, 10, 10), 10, 100, 100))


if __name__ == "__main__":
    main()
