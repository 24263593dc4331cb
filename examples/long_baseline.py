"""An oscillation fit like T2K's, with an energy scale, splines for cross sections, and a flux covariance.

Run it with ``python examples/long_baseline.py [FOLDER]``. It writes its ntuples there, beside a copy of
``long_baseline.yaml``, which is the whole analysis: ``mcllh fit FOLDER/long_baseline.yaml`` fits it again.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import uproot

import mcllh_root as mc

TRUTH = {
    "s22": 0.96,
    "dm2": 2.5,
    "energy_scale": 1.0,
    "axial_mass": 1.3,
    "two_nucleon": -0.7,
    "pion_absorption": 0.4,
    "flux0": 0.06,
    "flux1": 0.04,
    "flux2": 0.0,
    "flux3": -0.03,
}
EXPECTED = {"near": 100_000, "far": 20_000}  # events, before oscillations
SIMULATED = {"near": 200_000, "far": 100_000}
FLUX_EDGES = [0.45, 0.6, 0.75]  # of the true energy in GeV
KNOTS = np.arange(-3.0, 4.0)


def generate(size, rng):
    """Give the true and the reconstructed energies, and how each knob changes an event's log weight."""
    energy = rng.gamma(9, 0.07, size)
    mode = rng.choice(3, size, p=[0.7, 0.15, 0.15])  # quasi-elastic, two nucleons, an absorbed pion
    seen = energy * rng.normal(np.array([1.0, 0.85, 0.7])[mode], np.array([0.07, 0.12, 0.12])[mode])
    transfer = energy * rng.beta(2, 4, size)  # Q² in GeV²
    knobs = {
        "axial_mass": (mode == 0) * 0.3 * transfer / (1 + transfer),
        "two_nucleon": (mode == 1) * 0.25,
        "pion_absorption": (mode == 2) * 0.2,
    }
    return energy, seen, knobs


def observe(detector, rng):
    """Draw what a detector records if `TRUTH` holds."""
    room = 2.0  # above the largest weight
    energy, seen, knobs = generate(rng.poisson(room * EXPECTED[detector]), rng)
    weights = np.exp(sum(TRUTH[name] * response for name, response in knobs.items()))
    weights *= 1 + np.array([TRUTH[f"flux{i}"] for i in range(4)])[np.searchsorted(FLUX_EDGES, energy)]
    if detector == "far":
        weights *= 1 - TRUTH["s22"] * np.sin(1.267e-3 * 295 / energy * TRUTH["dm2"]) ** 2
        seen *= 1 + 0.024 * TRUTH["energy_scale"]
    return seen[rng.random(len(seen)) < weights / room]


def write_inputs(folder):
    """Stand in for the experiment: its simulation, its data, and the beam group's covariance."""
    rng = np.random.default_rng(1)

    def write(name, **columns):
        with uproot.recreate(folder / f"{name}.root", compression=None) as file:
            types = {key: np.dtype((x.dtype, x.shape[1:])) for key, x in columns.items()}
            file.mktree("events", types).extend(columns)

    for detector, size in SIMULATED.items():
        energy, seen, knobs = generate(size, rng)
        splines = {name: np.exp(np.outer(response, KNOTS), dtype="f4") for name, response in knobs.items()}
        write(detector, E=energy, Erec=seen, w=np.full(size, EXPECTED[detector] / size), **splines)
        write(f"data_{detector}", Erec=observe(detector, rng))
    np.save(folder / "flux_covariance.npy", 0.06**2 * 0.7 ** np.abs(np.subtract.outer(range(4), range(4))))


def main(folder="long_baseline"):
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    write_inputs(folder)
    result = mc.fit(mc.load(shutil.copy(Path(__file__).with_suffix(".yaml"), folder)))
    print(f"{result}\n")
    for name in ("s22", "dm2"):
        low, high = result.interval(name, cl=0.9)
        print(f"{name} is in [{low:.3f}, {high:.3f}] at 90%. The data have {TRUTH[name]}.")
    return result


if __name__ == "__main__":
    main(*sys.argv[1:])
