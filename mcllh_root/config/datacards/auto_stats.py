"""The parameters that ``autoMCStats`` gives each bin for the simulation's error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._arrays import Flags, Floats
from ...model.description.keys import Keys
from .card import AutoStats


class Process(NamedTuple):
    """A sample, with the product of its factors and its morphed contents at the start values."""

    is_signal: bool
    coefficient: float
    contents: Floats
    variances: Floats


def bin_parameters(name: str, processes: dict[str, Process], settings: AutoStats, floor: float) -> list[Keys]:
    """Give per-bin entries: a Gaussian for a bin with enough events, or else a term for each process."""
    contents = np.maximum([each.contents for each in processes.values()], floor)
    variances = np.array([each.variances for each in processes.values()])
    weights = np.array(
        [x.coefficient * (settings.include_signal or not x.is_signal) for x in processes.values()]
    )
    with np.errstate(all="ignore"):
        variance = weights**2 @ variances
        is_whole = (variance > 0) & (_events(weights @ contents, variance) > settings.threshold)
        is_apart = (variance > 0) & ~is_whole & (variances > 0)
        events = _events(contents, variances)
        is_poisson = is_apart & (contents >= 0.999 * np.sqrt(variances)) & (events <= settings.threshold)

    def entry(kind: str, samples: list[str], flags: Flags, suffix: str = "") -> Keys:
        names = [f"{name}_bin{i}{suffix}" if flag else None for i, flag in enumerate(flags.tolist())]
        return {"samples": samples, "per_bin": kind, "names": names, "simulation": True}

    entries = [entry("additive", [*processes], is_whole)]
    for i, process in enumerate(processes):
        counts = np.where(is_poisson[i], events[i], 1.0)
        poisson = entry("poisson", [process], is_poisson[i], f"_{process}")
        entries.append(poisson | {"unit": counts.tolist(), "sigma": (counts**-0.5).tolist()})
        entries.append(entry("additive", [process], is_apart[i] & ~is_poisson[i], f"_{process}"))
    return [each for each in entries if any(each["names"])]


def _events(contents: Floats, variances: Floats) -> Floats:
    """Give the effective number of events, rounded as Combine rounds it."""
    return np.floor(contents * contents / variances + 0.5)
