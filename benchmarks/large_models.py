"""Time the fit of models with hundreds or thousands of parameters.

    python benchmarks/large_models.py [ANALYSIS ...] [--mass M]

An ANALYSIS is a datacard, a workspace or an analysis file. Without any, the models are made here. The peer is
Migrad with Hesse on the same likelihood and its gradient.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
from iminuit import Minuit
from threadpoolctl import threadpool_limits
from timing import duration, hardware, interleaved, once, print_row

import mcllh_root as mc

METHODS = ("bin_parameters", "barlow_beeston_weighted", "gen2")


def made_up(regions, samples, parameters, bins=10, seed=1):
    """Give the arguments of each region's likelihood. A tenth of the systematics act in all regions."""
    rng = np.random.default_rng(seed)
    names = [f"np{i}" for i in range(parameters - 1)]
    common, local = names[: len(names) // 10], np.array_split(names[len(names) // 10 :], regions)
    x, found = np.linspace(0, 1, bins), []
    for region in range(regions):
        datasets, systematics = {}, {}
        for sample in range(samples):
            mean = 3 * x**2 + 0.1 if sample == 0 else rng.lognormal(2, 1) * np.exp(-rng.uniform(1, 5) * x)
            weight = rng.uniform(0.02, 0.5)
            sumw = weight * rng.poisson(mean / weight)
            datasets[f"s{sample}"] = mc.Dataset.from_moments(sumw, weight * sumw)
            acting = [*rng.choice(common, min(len(common), 20), replace=False), *local[region]]
            for name in map(str, acting):
                entry = {"rate": rng.uniform(1.005, 1.05)}
                if rng.random() < 0.5:  # a tilt, and noise that makes it lopsided
                    tilt, noise = rng.normal(0, 0.05) * (x - 0.5), rng.normal(0, 0.01, (2, bins))
                    entry = {"down": sumw * (1 - tilt + noise[0]), "up": sumw * (1 + tilt + noise[1])}
                systematics.setdefault(name, []).append({"samples": [f"s{sample}"], **entry})
        data = rng.poisson(sum(dataset.sumw for dataset in datasets.values()))
        keywords = {"norms": {"s0": "mu"}, "systematics": systematics, "name": f"r{region}"}
        found.append((data, datasets, keywords))
    return found


def built(regions, method="poisson"):
    llh = mc.Likelihood.combine(mc.Likelihood(*given, method=method, **keys) for *given, keys in regions)
    llh.logl()
    return llh


def valid_fit(llh):
    result = mc.fit(llh)
    assert result.valid, result.reason
    return result


def migrad(llh):
    minuit = Minuit(llh, *llh.start, name=tuple(llh.parameters))
    minuit.strategy = 0
    return minuit.migrad().hesse()


def against_migrad(name, llh):
    """Print a row. The limits are the observed one and the five of the band, with the fit that they need."""
    result, (peer, minuit) = valid_fit(llh), once(lambda: migrad(llh))
    assert result.logl > -minuit.fval / 2 - 2e-3
    poi = llh.poi or "mu"
    times = interleaved(
        lambda: llh.logl_and_gradient_at(llh.start),
        lambda: valid_fit(llh),
        lambda: valid_fit(llh).upper_limit(poi),
        rounds=3,
    )
    print_row(name, len(llh.parameters), *map(duration, (*times, peer)), f"{times[1] / peer:.2g}")


def measured_size(regions, parameters):
    """Run in a process of its own, so that no memory is left over from before."""
    warnings.simplefilter("ignore")
    valid_fit(built(made_up(2, 3, 12)))
    given = made_up(regions, 30, parameters)
    entries = [x for *_, keys in given for entries in keys["systematics"].values() for x in entries]
    templates = sum(2 * x["up"].nbytes if "up" in x else 16 for x in entries)
    memory, started = psutil.Process().memory_info().rss, time.process_time()
    llh = built(given, "barlow_beeston_weighted")
    building, model = time.process_time() - started, psutil.Process().memory_info().rss - memory
    (gradient,) = interleaved(lambda: llh.logl_and_gradient_at(llh.start), rounds=3)
    started = time.process_time()
    result = valid_fit(llh)
    fitting, whole = time.process_time() - started, psutil.Process().memory_info().rss - memory
    megabytes = (f"{x / 1e6:.0f} MB" for x in (templates, model, whole))
    return regions, len(result.values), *map(duration, (building, gradient, fitting)), *megabytes


def growth():
    header = "Regions | Parameters | Building | Gradient | Fit with errors | Templates | Model | With a fit"
    print(f"\n| {header} |\n{'|---' * 8}|")
    for size in ((25, 500), (100, 500), (100, 1000), (100, 2000)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print_row(*pool.submit(measured_size, *size).result())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("analyses", nargs="*", metavar="ANALYSIS")
    parser.add_argument("--mass", type=float, help="for the $MASS of a datacard")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    header = (
        "Model | Parameters | Gradient | Fit with errors | With limits | Migrad and Hesse | Fit over that"
    )
    print(f"{hardware()}\n\n| {header} |\n{'|---' * 7}|")
    for path in arguments.analyses:
        llh = mc.load(path, mass=arguments.mass)
        for method in METHODS:
            against_migrad(f"`{Path(path).name}`, `{method}`", llh.replace(method=method))
    if not arguments.analyses:
        against_migrad("10 regions of 15 samples", built(made_up(10, 15, 200), "barlow_beeston_weighted"))
        growth()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
