"""Turn a workspace into a description whose likelihood is pyhf's, with each sample stopped at 0."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, listing, named
from ...expressions.steps import quote_name
from ...histograms.counts import Data
from ...histograms.dataset import Dataset, effective_count
from ...histograms.tally import Report
from ...model.description.description import Description
from ...model.description.keys import Keys
from ..drafts import OWN_METHOD, Draft, counted_bins, file_record, finished
from .channels import Channel, WorkspaceSample, read_channels
from .parameters import WorkspaceParameters
from .patches import patched, split_patch
from .values import by_name, mapping, numbers, read_json


def read_workspace(
    file: Path, content: bytes, patches: list[str], measurement: str | None, *, blind: bool
) -> Description:
    """Describe the workspace in `content` after its patches. If `blind`, it needs no observations."""
    values = patched(read_json(file, content), patches, measurement)
    with named(f"{file}{', as patched' * bool(patches)}"):
        mapping(values, "a workspace", ("channels", "measurements"), ("observations", "version"))
        if values.get("version", "1.0.0") != "1.0.0":
            raise InputError(f"only version 1.0.0 of the format is known, not {values['version']!r:.40}")
        repeats: list[str] = []
        channels = read_channels(values["channels"], repeats)
        observed = None if blind else by_name(values.get("observations", []), "observation", ("data",))
        parameters, systematics = WorkspaceParameters(), {}
        for name in sorted(channels):  # the order in which pyhf numbers the bins of a shared staterror
            with named(f"channel {name!r}"):
                systematics[name] = _systematics(channels[name], parameters)
        measurement, pois = parameters.measure(values["measurements"], measurement)
        regions = {
            name: _region(channel, _counts(observed, name, channel), systematics[name])
            for name, channel in channels.items()
        }

    notes = []
    for poi in pois:
        if poi not in parameters.declared:
            notes.append(f"nothing uses {poi!r}, the poi of {measurement!r}; a patch may add the signal")
        elif ((limits := parameters.declared[poi]["limits"])[0] or 0) > 0:
            parameters.declared[poi]["limits"] = [0.0, limits[1]]
            notes.append(f"the lower bound of {poi!r} is moved from {limits[0]:g} to 0, to test no signal")
    if repeats:
        notes.append(f"of a modifier that a sample has twice, only the last counts: {listing(repeats, 3)}")
    if unused := [name for name in observed or () if name not in channels]:
        notes.append(f"these observations have no channel, and take no part: {listing(unused)}")
    files = [file, *(split_patch(patch)[0] for patch in patches)]
    records = [file_record(str(each.absolute()), file.absolute().parent) for each in files]
    records[0]["measurement"] = measurement
    return finished(
        regions,
        file,
        method=OWN_METHOD,
        parameters=parameters.declared,
        poi=[poi for poi in pois if poi in parameters.declared],
        inputs=records,
        notes=[f"{file}: {note}" for note in notes],
    )


def _systematics(channel: Channel, parameters: WorkspaceParameters) -> dict[str, list[Keys]]:
    """Give the entries of a channel's modifiers, and note their parameters."""
    entries: dict[str, list[Keys]] = {}
    shapes: dict[str, Keys] = {}
    per_bin: dict[tuple[str, str], dict[str, WorkspaceSample]] = {}
    for label, sample in channel.items():
        for kind in ("normfactor", "lumi"):
            for name in sample.modifiers[kind]:
                parameters.add(name, kind)
        for name, rate in sample.modifiers["normsys"].items():
            parameters.add(name, "normsys")
            entry = {"samples": [label], "rate": rate, "interpolation": "polynomial"}
            entries.setdefault(name, []).append(entry)
        for name, (down, up) in sample.modifiers["histosys"].items():
            if name not in shapes:
                parameters.add(name, "histosys")
                shapes[name] = {"samples": [], "down": {}, "up": {}}
                entries.setdefault(name, []).append(shapes[name])
            shape = shapes[name]
            shape["samples"].append(label)
            shape["down"][label], shape["up"][label] = down, up
        for name in sample.modifiers["shapesys"]:
            entries[name] = [_shapesys(name, label, sample, parameters)]
        for kind in ("staterror", "shapefactor"):
            for name in sample.modifiers[kind]:
                per_bin.setdefault((name, kind), {})[label] = sample
    for (name, kind), samples in per_bin.items():
        entries[name] = [(_staterror if kind == "staterror" else _shapefactor)(name, samples, parameters)]
    return entries


def _shapefactor(name: str, samples: dict[str, WorkspaceSample], parameters: WorkspaceParameters) -> Keys:
    names = parameters.add_free_bins(name, _bins(samples))
    return {"samples": [*samples], "per_bin": "free", "names": names}


def _staterror(name: str, samples: dict[str, WorkspaceSample], parameters: WorkspaceParameters) -> Keys:
    error = np.hypot.reduce([np.abs(sample.modifiers["staterror"][name]) for sample in samples.values()])
    sigma, fixed = _relative(error, np.sum([sample.yields for sample in samples.values()], axis=0))
    constraints = [{"mean": 1.0, "sigma": each} for each in sigma]
    names = parameters.add_constrained_bins(name, "staterror", constraints, fixed)
    return {"samples": [*samples], "per_bin": "gaussian", "sigma": sigma, "names": names, "simulation": True}


def _shapesys(name: str, label: str, sample: WorkspaceSample, parameters: WorkspaceParameters) -> Keys:
    sigma, fixed = _relative(sample.modifiers["shapesys"][name], sample.yields)
    constraints = [{"count": each**-2, "scale": each**-2} for each in sigma]
    names = parameters.add_constrained_bins(name, "shapesys", constraints, fixed)
    return {"samples": [label], "per_bin": "poisson", "sigma": sigma, "names": names, "simulation": True}


def _relative(error: Floats, yields: Floats) -> tuple[list[float], list[bool]]:
    """Give relative errors, and flag the bins that have none. pyhf fixes those, with a width of 1."""
    with np.errstate(all="ignore"):
        sigma = error / yields
    valid = (yields > 0) & (sigma > 1e-150) & (sigma < 1e150)  # whose squares are numbers
    return np.where(valid, sigma, 1.0).tolist(), (~valid).tolist()


def _bins(samples: dict[str, WorkspaceSample]) -> int:
    return len(next(iter(samples.values())).yields)


def _counts(observed: dict[str, Any] | None, name: str, channel: Channel) -> Floats:
    if observed is None:
        return np.zeros(_bins(channel))
    if name not in observed:
        raise InputError(f"channel {name!r} has no observation; to work without data, give --asimov")
    counts = numbers(observed[name]["data"], f"the observation of channel {name!r}", _bins(channel))
    if counts.min() < 0:
        raise InputError(f"the observation of channel {name!r} is below 0 in bin {counts.argmin()}")
    return counts


def _region(channel: Channel, counts: Floats, systematics: dict[str, list[Keys]]) -> Draft:
    binning = counted_bins(len(counts))
    region = Draft(Data(counts, binning, Report()), {}, systematics=systematics)
    for name, sample in channel.items():
        errors = [*sample.modifiers["staterror"].values(), *sample.modifiers["shapesys"].values()]
        sumw2 = sum((error * error for error in errors), np.zeros(len(counts)))
        region.samples[name] = Dataset(
            count=effective_count(sample.yields, sumw2),
            sumw=sample.yields,
            sumw2=sumw2,
            binning=binning,
            exact=not errors,
        )
        if factors := [*sample.modifiers["normfactor"], *sample.modifiers["lumi"]]:
            region.norms[name] = " * ".join(map(quote_name, factors))
    return region
