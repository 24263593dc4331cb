"""A small seeded analysis: a mass peak over a well-simulated background and a poorly simulated one."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, listing
from ..model._arrays import Floats

SEED = 1902
EDGES = np.linspace(100.0, 160.0, 16)
DATA_POOL = 200_000  # events of each process from which the data are drawn

ANALYSIS = """\
# A search for a peak at 125 GeV. The data were drawn with mu = 1 and k_top = 1.
method: gen2

variable: mass
selection: isolation < 0.2 && Sum$(jet_pt > 30) >= 1
data: data.root:mass  # the trees take this histogram's binning

samples:
  signal:
    source: signal.root:events
    weight: weight
    norm: mu
  top:
    source: top.root:events
    weight: weight
    norm: k_top
  fakes:  # few of its simulated events pass the selection, and each weighs a lot
    source: fakes.root:events
    weight: weight

parameters:
  k_top:
    constraint: {mean: 1, sigma: 0.1}
"""


class _Process(NamedTuple):
    simulated: int
    expected: float  # before the selection
    mean_isolation: float
    mass_slope: float | None  # None for the peak


_PROCESSES = {
    "signal": _Process(4_000, 130.0, 0.05, None),
    "top": _Process(20_000, 700.0, 0.08, 35.0),
    "fakes": _Process(200, 2400.0, 0.8, 25.0),
}
FILES = (*(f"{name}.root" for name in _PROCESSES), "data.root", "analysis.yaml")


def write_example(directory: Path) -> bool:
    """Write the files, and tell whether that was needed. An earlier example is left as it is."""
    analysis = directory / "analysis.yaml"
    present = [name for name in FILES if (directory / name).exists() or (directory / name).is_symlink()]
    if len(present) == len(FILES) and analysis.read_bytes() == ANALYSIS.encode():
        return False
    if present:
        raise InputError(f"{directory} already has {listing(present)}; name another folder")
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {directory}: {error.strerror}") from None

    import hist
    import uproot

    random = np.random.default_rng(SEED)
    data: Any = hist.Hist(hist.axis.Regular(len(EDGES) - 1, EDGES[0], EDGES[-1], label="mass [GeV]"))
    for name, process in _PROCESSES.items():
        events = _simulate(process, process.simulated, random)
        with uproot.recreate((directory / f"{name}.root").open("x+b")) as file:
            types = {key: "var * float32" if key == "jet_pt" else x.dtype for key, x in events.items()}
            file.mktree("events", types).extend(events)
        data.view()[...] += random.poisson(_expectation(_simulate(process, DATA_POOL, random)))
    with uproot.recreate((directory / "data.root").open("x+b")) as file:
        file["mass"] = data
    analysis.write_bytes(ANALYSIS.encode())
    return True


def _simulate(process: _Process, size: int, random: np.random.Generator) -> dict[str, Any]:
    import awkward as ak

    if process.mass_slope is None:
        mass = random.normal(125.0, 3.0, size)
    else:
        mass = 95.0 + random.exponential(process.mass_slope, size)
    jets = random.poisson(2.5, size)
    spread = 0.3
    weight = process.expected / size * random.lognormal(-(spread**2) / 2, spread, size)
    flat = {
        "mass": mass,
        "pt": random.gamma(2.0, 25.0, size),
        "isolation": random.exponential(process.mean_isolation, size),
        "weight": weight,
    }
    jet_pt = (20.0 + random.exponential(30.0, jets.sum())).astype(np.float32)
    return {name: x.astype(np.float32) for name, x in flat.items()} | {"jet_pt": ak.unflatten(jet_pt, jets)}


def _expectation(events: dict[str, Any]) -> Floats:
    import awkward as ak

    selected = (events["isolation"] < 0.2) & np.asarray(ak.any(events["jet_pt"] > 30, axis=1))
    weights = events["weight"][selected].astype(np.float64)
    return np.asarray(np.histogram(events["mass"][selected], EDGES, weights=weights)[0], dtype=np.float64)
