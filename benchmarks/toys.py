"""Time toys in two local processes against one: ``python benchmarks/toys.py [TOYS]``.

The analysis is the toy experiment with all three parameters free. The workers start before the clock does.
"""

import statistics
import sys
import time

import numpy as np

import mcllh_root as mc
from mcllh_root.cli.workers import open_executor

REPEATS = 3


def timed(llh, toys, executor):
    start = time.perf_counter()
    pvalue = mc.calibrate(llh, "signal", toys=toys, seed=1, executor=executor).pvalue(1.0)
    return time.perf_counter() - start, float(pvalue)


def main(toys=10_000):
    experiment, rng = mc.studies.Experiment(weighted=True), np.random.default_rng(1)
    free = ("signal", "background", "index")
    llh = experiment.likelihood(experiment.observe(rng), experiment.simulate(rng, 300, 300), free)
    with open_executor(2, None) as pool:
        for executor in (None, pool):
            timed(llh, 2000, executor)
        runs = [(timed(llh, toys, None), timed(llh, toys, pool)) for _ in range(REPEATS)]
    if len({pvalue for pair in runs for _, pvalue in pair}) != 1:
        sys.exit(f"the p-values differ: {runs}")
    one, two = (statistics.median(seconds for seconds, _ in column) for column in zip(*runs, strict=True))
    print(f"one process:   {toys / one:8.0f} toys/s")
    print(f"two processes: {toys / two:8.0f} toys/s, {one / two:.2f} times as fast, with the same p-value")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
