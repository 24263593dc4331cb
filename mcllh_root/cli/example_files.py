"""A small seeded analysis: a mass peak over a well-simulated background and a poorly simulated one."""

from __future__ import annotations

import io
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats
from ..config.api import load
from ..errors import InputError, listing
from ..model.likelihood import Likelihood

SEED = 1902
EDGES = np.linspace(100.0, 160.0, 16)
DATA_POOL = 200_000  # events of each process from which the data are drawn

ANALYSIS = """\
# A search for a peak at 125 GeV. The data were drawn with mu = 1 and k_top = 1.
method: barlow_beeston_weighted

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
# Release 0.1.0 wrote the same ntuples, with this analysis file.
_FIRST_ANALYSIS = ANALYSIS.replace("barlow_beeston_weighted", "gen2")

CARD = """\
# The search of analysis.yaml, as a datacard of Combine.
imax 1
jmax 2
kmax 1
shapes * * shapes.root $PROCESS
bin          peak
observation  -1
bin          peak    peak  peak
process      signal  top   fakes
process      0       1     2
rate         -1      -1    -1
top_rate lnN -       1.1   -
* autoMCStats 10
"""


class _Process(NamedTuple):
    simulated: int
    expected: float  # before the selection
    mean_isolation: float
    mass_decay: float | None  # None for the peak


_PROCESSES = {
    "signal": _Process(4_000, 130.0, 0.05, None),
    "top": _Process(20_000, 700.0, 0.08, 35.0),
    "fakes": _Process(200, 2400.0, 0.8, 25.0),
}
_NTUPLES = (*(f"{name}.root" for name in _PROCESSES), "data.root", "analysis.yaml")
_IMPORTS = ("card.txt", "shapes.root", "workspace.json")


def write_example(directory: Path) -> list[str]:
    """Write the files that are missing, and name them. An earlier example is left as it is."""
    present = [name for name in (*_NTUPLES, *_IMPORTS) if os.path.lexists(directory / name)]
    is_example = set(_NTUPLES) <= set(present) and (directory / "analysis.yaml").read_bytes() in (
        ANALYSIS.encode(),
        _FIRST_ANALYSIS.encode(),
    )
    if present and not is_example:
        raise InputError(f"{directory} already has {listing(present)}; name another folder")
    missing = [name for name in (*_NTUPLES, *_IMPORTS) if name not in present]
    if not present:
        _write_ntuples(directory)
    if missing:
        for name, content in _imports(load(directory / "analysis.yaml", method="poisson")).items():
            if name in missing:
                (directory / name).write_bytes(content)
    return missing


def _write_ntuples(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {directory}: {error.strerror}") from None

    import uproot

    random = np.random.default_rng(SEED)
    data = _empty_histogram()
    for name, process in _PROCESSES.items():
        events = _simulate(process, process.simulated, random)
        with uproot.recreate((directory / f"{name}.root").open("x+b")) as file:
            types = {key: "var * float32" if key == "jet_pt" else x.dtype for key, x in events.items()}
            file.mktree("events", types).extend(events)
        data.view()[...] += random.poisson(_expectation(_simulate(process, DATA_POOL, random)))
    with uproot.recreate((directory / "data.root").open("x+b")) as file:
        file["mass"] = data
    (directory / "analysis.yaml").write_bytes(ANALYSIS.encode())


def _empty_histogram(*, weighted: bool = False) -> Any:
    import hist

    axes = hist.Hist.new.Reg(len(EDGES) - 1, EDGES[0], EDGES[-1], label="mass [GeV]")
    return axes.Weight() if weighted else axes.Double()


def _imports(llh: Likelihood) -> dict[str, bytes]:
    """Give the same analysis as a datacard with its histograms, and as a workspace."""
    import uproot

    shapes = io.BytesIO()
    with uproot.recreate(shapes) as file:
        data = _empty_histogram()
        data[...] = llh.data
        file["data_obs"] = data
        for name, sample in llh.datasets.items():
            template = _empty_histogram(weighted=True)
            template[...] = np.stack([sample.sumw, sample.sumw2], axis=-1)
            file[name] = template
        histograms = shapes.getvalue()
    return {"card.txt": CARD.encode(), "shapes.root": histograms, "workspace.json": _workspace(llh).encode()}


def _workspace(llh: Likelihood) -> str:
    modifiers: dict[str, list[dict[str, Any]]] = {
        "signal": [{"name": "mu", "type": "normfactor", "data": None}],
        "top": [{"name": "top_rate", "type": "normsys", "data": {"lo": 0.9, "hi": 1.1}}],
        "fakes": [],
    }
    samples = [
        {
            "name": name,
            "data": sample.sumw.tolist(),
            "modifiers": [
                *modifiers[name],
                {"name": "staterror_peak", "type": "staterror", "data": np.sqrt(sample.sumw2).tolist()},
            ],
        }
        for name, sample in llh.datasets.items()
    ]
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": "peak", "samples": samples}],
        "observations": [{"name": "peak", "data": llh.data.tolist()}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
    }
    return json.dumps(workspace, indent=1) + "\n"


def _simulate(process: _Process, size: int, random: np.random.Generator) -> dict[str, Any]:
    import awkward as ak

    if process.mass_decay is None:
        mass = random.normal(125.0, 3.0, size)
    else:
        mass = 95.0 + random.exponential(process.mass_decay, size)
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
