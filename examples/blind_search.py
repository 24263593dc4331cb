"""A blind search for a resonance, from ntuples to the plot of expected limits. No data are read.

Run it with ``python examples/blind_search.py [FOLDER]``. It writes its ntuples and ``limits.png`` there.
"""

import sys
from pathlib import Path

import numpy as np
import uproot

import mcllh_root as mc

MASSES = (400, 600, 800, 1000, 1200, 1400)  # in GeV
BINNING = {"bins": 16, "range": [300, 1700], "log": True, "label": "mass", "unit": "GeV"}
PICOBARN = 100.0  # signal events at mu = 1, which makes mu a cross section in pb
EFFICIENCY = 0.8  # of the selection, for the signal


def write_ntuples(folder):
    """Stand in for the experiment's simulation: two falling backgrounds, and a peak for each mass."""
    rng = np.random.default_rng(1)

    def write(name, mass, weight, tagged):
        columns = {"mass": mass, "weight": weight, "tag": rng.random(len(mass)) < tagged}
        with uproot.recreate(folder / f"{name}.root") as file:
            file.mktree("events", {key: x.dtype for key, x in columns.items()}).extend(columns)

    for name, events, decay, tagged in (("top", 4000, 110.0, 0.7), ("jets", 30_000, 90.0, 0.05)):
        above = rng.uniform(0, 1400, 20_000)  # generated flat, so that the tail is simulated too
        write(name, 300 + above, events * 1400 / decay * np.exp(-above / decay) / len(above), tagged)
    for mass in MASSES:
        write(
            f"signal_{mass}", rng.normal(mass, 0.05 * mass, 5000), np.full(5000, PICOBARN / 5000), EFFICIENCY
        )


def read(path):
    return mc.read_dataset(
        f"{path}:events", variable="mass", selection="tag", weight="weight", binning=BINNING
    )


def likelihood(signal, backgrounds):
    return mc.Likelihood(
        {"asimov": {"mu": 0}},  # to unblind, put the data's histogram here
        {"signal": signal, **backgrounds},
        method="barlow_beeston_weighted",
        norms={"signal": "mu"},
        systematics={
            "lumi": {"samples": ["signal", "top"], "rate": 1.02},
            "mistag": {"samples": ["jets"], "rate": 1.2},
        },
    )


def main(folder="blind_search"):
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    write_ntuples(folder)
    backgrounds = {name: read(folder / f"{name}.root") for name in ("top", "jets")}
    points = {mass: likelihood(read(folder / f"signal_{mass}.root"), backgrounds) for mass in MASSES}

    asymptotic = mc.upper_limits(points)  # it warns that the heaviest points have too few events
    from_toys = mc.upper_limits(points, toys=200, seed=1)
    print(asymptotic, from_toys, sep="\n\n")
    figure = mc.plots.limits(from_toys, xlabel="mass [GeV]", ylabel="95% CL limit on the cross section [pb]")
    mc.plots.save(figure, folder / "limits.png")
    return asymptotic, from_toys


if __name__ == "__main__":
    main(*sys.argv[1:])
