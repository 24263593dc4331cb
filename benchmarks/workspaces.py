"""Load and fit workspaces beside pyhf on JAX, and time a datacard from the command line to its limits.

python benchmarks/workspaces.py [WORKSPACE[,PATCH] ...] [--card CARD [--mass M]]

Without a workspace it makes one up, of the size of a published search.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jsonpatch
import numpy as np
import pyhf
from timing import hardware, interleaved, once, print_header, print_ratio

import mcllh_root as mc


def made_up(channels=12, samples=8, bins=4, systematics=100):
    rng = np.random.default_rng(1)

    def sample(channel, number):
        nominal = rng.gamma(2.0, 10.0, bins)
        modifiers = [("staterror", f"stat_{channel}", (0.1 * nominal).tolist())]
        modifiers += [("normfactor", "mu", None)] * (number == 0)
        for i in rng.choice(systematics, systematics // 2, replace=False):
            rate, shift = rng.normal(0, 0.02), rng.normal(0, 0.02, bins) * nominal
            shape = {"lo_data": (nominal - shift).tolist(), "hi_data": (nominal + shift).tolist()}
            modifiers += [
                ("normsys", f"s{i}", {"lo": 1 - rate, "hi": 1 + rate}),
                ("histosys", f"s{i}", shape),
            ]
        entries = [{"type": kind, "name": name, "data": data} for kind, name, data in modifiers]
        return {"name": f"sample{number}", "data": nominal.tolist(), "modifiers": entries}

    regions = {f"c{i}": [sample(i, j) for j in range(samples)] for i in range(channels)}
    counts = {name: rng.poisson(np.sum([x["data"] for x in each], axis=0)) for name, each in regions.items()}
    return {
        "channels": [{"name": name, "samples": each} for name, each in regions.items()],
        "observations": [{"name": name, "data": each.tolist()} for name, each in counts.items()],
        "measurements": [{"name": "fit", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def beside_pyhf(path, patch=None):
    values = json.loads(Path(path).read_text())
    if patch:
        values = jsonpatch.apply_patch(values, json.loads(Path(patch).read_text()))
    workspace = pyhf.Workspace(values)
    model = workspace.model(clip_sample_data=0)
    data = workspace.data(model)

    def peer():
        return pyhf.infer.mle.fit(data, model, return_fitted_val=True)[1]

    def fit(llh):
        result = mc.fit(llh)
        assert result.valid
        assert result.errors
        return result.logl

    # pyhf's own reading of the file, and its building of the model, are not counted.
    first, twice_nll = once(peer)
    later = min(once(peer)[0] for _ in range(2))
    llh = mc.load(path, patch=patch)
    whole, alone = interleaved(lambda: fit(mc.load(path, patch=patch)), lambda: fit(llh), rounds=5)
    assert fit(llh) > -twice_nll / 2 - 1e-3, "pyhf has found a better maximum"
    name = f"`{Path(path).stem}`, {len(llh.parameters)} parameters"
    print_ratio(f"{name}: load and fit, against the first fit", whole, first)
    print_ratio(f"{name}: fit, against a later one", alone, later)


def beside_an_import(card, mass):
    def child(*words):
        before = sum(os.times()[2:4])
        subprocess.run([sys.executable, *words], check=True, capture_output=True)
        return sum(os.times()[2:4]) - before

    command = ["-m", "mcllh_root", "fit", card, "--mass", mass]
    ours, peer = np.min([(child(*command), child("-c", "import uproot")) for _ in range(3)], axis=0)
    print_ratio(f"`mcllh fit {Path(card).name}`, against `import uproot`", ours, peer)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workspaces", nargs="*", metavar="WORKSPACE[,PATCH]")
    parser.add_argument("--card")
    parser.add_argument("--mass", default="0")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    pyhf.set_backend("jax")
    pyhf.tensorlib.sum(pyhf.tensorlib.ones(2))  # starts JAX
    print(f"{hardware()}; pyhf {pyhf.__version__} with JAX and SciPy. Only our fits give errors.\n")
    print_header()
    for given in arguments.workspaces:
        beside_pyhf(*given.split(","))
    if not arguments.workspaces:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "made_up.json")).write_text(json.dumps(made_up()))
            beside_pyhf(path)
    if arguments.card:
        beside_an_import(arguments.card, arguments.mass)


if __name__ == "__main__":
    main()
