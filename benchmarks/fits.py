"""Time a whole fit with errors beside iminuit, pyhf and ROOT, and the start-up beside NumPy's.

    python benchmarks/fits.py [--root-python PYTHON]

pyhf and ROOT are optional peers. With ROOT, it also checks that `barlow_beeston` finds TFractionFitter's
fractions on unweighted templates.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from iminuit import Minuit
from timing import (
    interleaved,
    likelihood,
    print_header,
    print_ratio,
    template_cost,
)

import mcllh_root as mc

EDGES = np.linspace(0, 1, 101)
# Three shapes that a fit can tell apart, with 20 events a cell and 20 counts a bin on average.
_X = 0.5 * (EDGES[1:] + EDGES[:-1])
SHAPES = [shape / shape.mean() for shape in (1.6 - _X, 0.5 + _X**2, 0.5 + np.exp(-(((_X - 0.5) / 0.1) ** 2)))]


def templates(seed=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(20 / 3 * sum(SHAPES)), [rng.poisson(20 * shape) for shape in SHAPES]


def datasets(counts):
    return {f"d{j}": mc.Dataset.from_histogram((x, EDGES), scale=1 / 3) for j, x in enumerate(counts)}


def our_fit(llh):
    result = mc.fit(llh)
    assert result.valid
    return result.errors


def iminuit_fit(cost, start):
    minuit = Minuit(cost, *start).migrad().hesse()
    assert minuit.valid


def pyhf_call(data, samples):
    import pyhf

    pyhf.set_backend("numpy", "minuit")
    specification = [
        {
            "name": name,
            "data": sample.sumw.tolist(),
            "modifiers": [
                {"name": f"mu_{name}", "type": "normfactor", "data": None},
                {"name": "simulation", "type": "staterror", "data": np.sqrt(sample.sumw2).tolist()},
            ],
        }
        for name, sample in samples.items()
    ]
    model = pyhf.Model({"channels": [{"name": "main", "samples": specification}]}, poi_name="mu_d0")
    return lambda: pyhf.infer.mle.fit(data.tolist() + model.config.auxdata, model, return_uncertainties=True)


def against_root(python, data, counts):
    """Run TFractionFitter in the Python that has ROOT, and compare times and fractions."""
    script = Path(__file__).with_name("fraction_fitter.py")
    given = json.dumps({"data": data.tolist(), "templates": [x.tolist() for x in counts]})
    run = subprocess.run([python, script], input=given, capture_output=True, text=True, check=True)
    theirs = json.loads(run.stdout.splitlines()[-1])
    samples = datasets(counts)
    llh = likelihood(data, samples, "barlow_beeston")
    (ours,) = interleaved(lambda: our_fit(llh))
    work = "The same under `barlow_beeston`; peer: TFractionFitter"
    print_ratio(work, ours, theirs["seconds"])
    values = mc.fit(llh).values
    fractions = np.array(
        [values[f"mu_{name}"] * sample.sumw.sum() / data.sum() for name, sample in samples.items()]
    )
    distance = np.max(np.abs(fractions - theirs["fractions"]) / theirs["errors"])
    assert distance < 0.05, (fractions, theirs)
    return f"`barlow_beeston` finds TFractionFitter's fractions, {fractions.round(4)}, to {distance:.1g} σ."


def start_up():
    with tempfile.TemporaryDirectory() as folder:
        card = Path(folder, "card.txt")
        card.write_text("bin a\nobservation 19\nbin a a\nprocess s b\nprocess 0 1\nrate 6 12\nx lnN - 1.1\n")
        commands = {
            "`import numpy`": ["-c", "import numpy"],
            "`import mcllh_root`": ["-c", "import mcllh_root"],
            "`mcllh --help`": ["-m", "mcllh_root", "--help"],
            "`mcllh fit` on a counting card": ["-m", "mcllh_root", "fit", card],
        }
        times = np.empty((15, len(commands)))
        for row in times:
            for i, command in enumerate(commands.values()):
                started = time.perf_counter()
                subprocess.run([sys.executable, *command], check=True, capture_output=True)
                row[i] = time.perf_counter() - started
    (peer, numpy), *ours = zip(commands, np.median(times, axis=0), strict=True)
    for work, seconds in ours:
        print_ratio(f"{work}; peer: {peer}", seconds, numpy)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--root-python", default=sys.executable if find_spec("ROOT") else None, help="a Python with ROOT"
    )
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "samples look alike")  # the widened interval in it is still timed
    data, counts = templates()
    samples = datasets(counts)
    llh, cost = likelihood(data, samples), template_cost(data, samples)
    start = [sample.sumw.sum() for sample in samples.values()]
    print_header()
    times = interleaved(lambda: our_fit(llh), lambda: iminuit_fit(cost, start), seconds=0.05)
    print_ratio("A `gen2` fit with errors, 3 norms, 100 bins; peer: iminuit's Template fit", *times)
    if find_spec("pyhf"):
        times = interleaved(lambda: our_fit(llh), pyhf_call(data, samples), rounds=3, seconds=0.05)
        print_ratio("The same; peer: pyhf with `staterror`", *times)
    agreement = (
        against_root(arguments.root_python, data, counts) if arguments.root_python else "ROOT was not run."
    )
    start_up()
    print(f"\n{agreement}")


if __name__ == "__main__":
    main()
