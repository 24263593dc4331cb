"""Time toys: CLs limits against the asymptotic ones and against pyhf, and two local processes against one.

    python benchmarks/toys.py [--cards CARD ...] [--toys N]
    python benchmarks/toys.py --region ANALYSIS A B [--toys N]

The second times the 90% region of an analysis in two of its parameters, and nothing else.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from timing import duration, hardware, interleaved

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


def against_pyhf():
    """Time the toys of one value of CLs, which are half with the signal and half without."""
    import pyhf

    model, counts, toys = pyhf.simplemodels.uncorrelated_background([5, 3], [10, 20], [2, 3]), [12, 19], 100
    workspace = pyhf.Workspace.build(model, counts)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "workspace.json")).write_text(json.dumps(workspace))
        llh = mc.load(path)
    calculator = pyhf.infer.calculators.ToyCalculator(
        workspace.data(model), model, ntoys=toys, track_progress=False
    )
    start = time.process_time()
    calculator.distributions(1.0)
    peer, start = (time.process_time() - start) / (2 * toys), time.process_time()
    (calibration := mc.calibrate(llh, "mu")).upper_limit()
    ours = (time.process_time() - start) / calibration.toys_run
    print(
        f"a toy of two bins: {duration(ours)}, and {duration(peer)} in pyhf, {peer / ours:.0f} times as long"
    )


def region(path, names, toys):
    llh = mc.load(path)
    start = time.process_time()
    found = mc.calibrate(llh, names, toys=toys).region(0.9)
    seconds = time.process_time() - start
    each = seconds / sum(point.pvalue.toys for point in found.points)
    print(f"{found}\nIt took {seconds:.0f} s in all, or {duration(each)} for each toy.")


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
    parser.add_argument("--region", nargs=3, metavar=("ANALYSIS", "A", "B"))
    parser.add_argument(
        "--toys", type=int, help="at a point of the region (1,000), or for two processes (10,000)"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", mc.AnalysisWarning)
    print(hardware())
    if arguments.region:
        region(arguments.region[0], arguments.region[1:], arguments.toys or 1000)
        return
    limit("few events", few_events())
    for card in arguments.cards:
        limit(Path(card).name, mc.load(card))
    against_pyhf()
    two_processes(arguments.toys or 10_000)


if __name__ == "__main__":
    main()
