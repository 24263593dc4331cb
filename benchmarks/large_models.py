"""Time the fit of models with hundreds or thousands of parameters.

    python benchmarks/large_models.py [--yardstick FOLDER]

The models are made here, and the peer is Migrad with Hesse on the same likelihood and its gradient. FOLDER
has `large.py`, with two CMS analyses, and `sketch.py`, a Newton fit of them in plain NumPy. With
it, those are timed too.
"""

import argparse
import importlib
import itertools
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
from iminuit import Minuit
from threadpoolctl import threadpool_limits
from timing import duration, hardware, interleaved, print_header, print_ratio, print_row

import mcllh_root as mc

METHODS = ("poisson", "barlow_beeston_weighted", "barlow_beeston", "gen2")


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


def against_migrad(work, llh):
    fits = []

    def migrad():
        minuit = Minuit(llh, *llh.start, name=tuple(llh.parameters))
        minuit.strategy = 0
        fits.append(minuit.migrad().hesse())

    ours, peer = interleaved(lambda: valid_fit(llh), migrad, rounds=1)
    result = valid_fit(llh)
    assert result.logl > -fits[0].fval / 2 - 2e-3
    # The median, because Hesse's differences go astray in parameters that lie on a kink.
    apart = {name: abs(error / fits[0].errors[name] - 1) for name, error in result.errors.items()}
    agreement = (
        f"errors differ by {apart['mu']:.2%} for `mu`, {np.median(list(apart.values())):.2%} in the median"
    )
    print_ratio(f"{work}; peer: Migrad and Hesse ({agreement})", ours, peer)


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


def as_datasets(regions):
    """Turn the yardstick's plain arrays into the arguments that `built` takes."""
    for region, content in regions.items():
        datasets, norms, systematics = {}, {}, {}
        for name, sample in content["samples"].items():
            datasets[name] = mc.Dataset.from_moments(sample["sumw"], sample["sumw2"])
            norms[name] = " * ".join(sample["norms"]) or 1.0
            for parameter, rate in sample["rates"].items():
                systematics.setdefault(parameter, []).append({"samples": [name], "rate": rate})
            for parameter, sides in sample["shapes"].items():
                down, up = (mc.Dataset.from_moments(side, np.zeros(len(side))) for side in sides)
                systematics.setdefault(parameter, []).append({"samples": [name], "down": down, "up": up})
        yield content["data"], datasets, {"norms": norms, "systematics": systematics, "name": region}


def against_sketch(name, large, sketch):
    regions = large.templates(name)
    given, model = list(as_datasets(regions)), sketch.Model(regions)
    llh, (x, _, logl, _) = built(given), sketch.fit(model)
    assert valid_fit(llh).logl > logl - 2e-3
    times = interleaved(lambda: built(given), lambda: sketch.Model(regions), rounds=3)
    print_ratio(f"`{name}`: building; peer: the sketch's set-up", *times)
    point = [x[model.names.index(parameter)] for parameter in llh.parameters]
    times = interleaved(lambda: llh.logl_and_gradient_at(point), lambda: model.cost(x))
    print_ratio(f"`{name}`: value and gradient; peer: the sketch's value", *times)
    rows = []
    for method in METHODS:
        variant = llh.replace(method=method)
        result = valid_fit(variant)
        held = {variant.core.index["mu"]: result.values["mu"] + 0.3 * result.errors["mu"]}
        fit, conditional, limits, peer = interleaved(
            lambda variant=variant: valid_fit(variant),
            lambda result=result, held=held: result.best.conditional(held),
            lambda variant=variant: valid_fit(variant).upper_limit("mu"),
            lambda: sketch.fit(model),
            rounds=5,
        )
        ratios = (f"{x / peer:.2g}" for x in (fit, conditional, limits - fit))
        rows.append((f"`{name}`", f"`{method}`", duration(fit), duration(peer), *ratios))
    if name == "tautau_full":
        against_migrad(f"`{name}`: a fit with errors", llh)
        times = interleaved(lambda: valid_fit(llh).impacts("mu"), lambda: sketch.fit(model), rounds=1)
        print_ratio(f"`{name}`: all impacts; peer: the sketch's fit", *times)
        times = interleaved(lambda: mc.calibrate(llh, "mu").pvalue(1.0), lambda: sketch.fit(model), rounds=1)
        print_ratio(f"`{name}`: 1,000 toys at one value; peer: the sketch's fit", *times)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--yardstick", metavar="FOLDER", help="with large.py and sketch.py")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"{hardware()}\n")
    print_header()
    llh = built(made_up(10, 15, 200), "barlow_beeston_weighted")
    against_migrad(f"A fit of 10 regions, 15 samples and {len(llh.parameters)} parameters", llh)
    if arguments.yardstick:
        sys.path.append(arguments.yardstick)
        modules = [importlib.import_module(name) for name in ("large", "sketch")]
        rows = [against_sketch(name, *modules) for name in ("tautau_full", "vhbb")]
        header = "Model | Method | Fit with errors | The sketch's fit | Fit | Conditional fit | Limits"
        print(f"\n| {header} |\n{'|---' * 7}|")
        for row in itertools.chain(*rows):
            print_row(*row)
    growth()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
