"""Time toys: CLs limits against the asymptotic ones, and two local processes against one.

    python benchmarks/toys.py [--cards CARD ...] [--yardstick FOLDER] [--toys N]

FOLDER has `large.py`, with the templates of a CMS analysis, and `sketch.py`, a Newton fit of them in plain
NumPy. With it, toys of that analysis are timed in units of that fit.
"""

import argparse
import importlib
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from timing import hardware, interleaved

import mcllh_root as mc
from mcllh_root.cli.workers import open_executor

REPEATS = 3


def few_events():
    """Give one bin of little simulation, with two rates."""
    signal, top = mc.Dataset.from_moments([1.5], [0.0]), mc.Dataset.from_moments([0.8], [0.16])
    return mc.Likelihood(
        [1],
        {"signal": signal, "top": top},
        method="barlow_beeston_weighted",
        norms={"signal": "mu"},
        systematics={"lumi": {"rate": 1.1}, "theory": {"samples": ["signal"], "rate": 1.2}},
    )


def limit(name, llh):
    def from_toys():
        return mc.calibrate(llh, llh.poi).upper_limit()

    def asymptotic():
        return mc.fit(llh).upper_limit(llh.poi)

    toys, formulas = interleaved(from_toys, asymptotic, rounds=REPEATS)
    print(
        f"{name}: {from_toys().observed!r} with its band in {toys:.2f} s, {toys / formulas:.0f} times "
        f"as long as the asymptotic {asymptotic().observed:.4g}"
    )


def against_sketch(folder):
    sys.path.insert(0, folder)
    large, sketch = map(importlib.import_module, ("large", "sketch"))
    regions = large.templates("tautau_full")
    model, llh = sketch.Model(regions), large.likelihood(regions)
    (fit,) = interleaved(lambda: sketch.fit(model), rounds=5)
    start = time.process_time()
    pvalue = mc.calibrate(llh, "mu", toys=1000).pvalue(1.0)
    seconds = time.process_time() - start
    print(f"tautau_full: 1000 toys in {seconds:.1f} s, or {seconds / fit:.0f} fits; {pvalue.failed} failed")


def two_processes(toys):
    """Time the toy experiment with all three parameters free. The workers start before the clock does."""
    experiment, rng = mc.studies.Experiment(weighted=True), np.random.default_rng(1)
    free = ("signal", "background", "index")
    llh = experiment.likelihood(experiment.observe(rng), experiment.simulate(rng, 300, 300), free)

    def timed(toys, executor):
        start = time.perf_counter()
        pvalue = mc.calibrate(llh, "signal", toys=toys, seed=1, executor=executor).pvalue(1.0)
        return time.perf_counter() - start, float(pvalue)

    with open_executor(2, None) as pool:
        for executor in (None, pool):
            timed(min(toys, 2000), executor)
        runs = [(timed(toys, None), timed(toys, pool)) for _ in range(REPEATS)]
    if len({pvalue for pair in runs for _, pvalue in pair}) != 1:
        sys.exit(f"the p-values differ: {runs}")
    one, two = (statistics.median(seconds for seconds, _ in column) for column in zip(*runs, strict=True))
    print(f"one process:   {toys / one:8.0f} toys/s")
    print(f"two processes: {toys / two:8.0f} toys/s, {one / two:.2f} times as fast, with the same p-value")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cards", nargs="+", default=[], help="set limits on these analyses too")
    parser.add_argument("--yardstick", metavar="FOLDER")
    parser.add_argument("--toys", type=int, default=10_000, help="for the two processes")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mc.AnalysisWarning)
    print(hardware())
    limit("few events", few_events())
    for card in arguments.cards:
        limit(Path(card).name, mc.load(card))
    if arguments.yardstick:
        against_sketch(arguments.yardstick)
    two_processes(arguments.toys)


if __name__ == "__main__":
    main()
