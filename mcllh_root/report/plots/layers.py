"""Samples as the layers of a stack: grouped, ordered and coloured, alike in all panels and on all pages."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.description.parameters import as_mapping
from .canvas import BLUE, GREY, PALE_BLUE, RED
from .names import texts
from .panels import matching

Groups = Mapping[str, str | Iterable[str]]

_BACKGROUNDS = (BLUE, "#ffa90e", "#832db6", PALE_BLUE, "#a96b59", "#b9ac70", "#5bb381", "#e76300")
_SPARE = ("#717581", "#f0e442", "#0b3c78", "#b5e48c", "#cdb4db", "#5c3d2e")  # for many groups of the user's
_SIGNALS = (RED, "#f781bf", "#5c0a14", "#fcbba1", "#c51b7d", "#fb6a4a", "#7a0151", "#fde0ef")
_MOST_ALIKE = 2  # signals that stay apart although they have the same parameters
_SMALL_SHARE, _SMALL_PULL = 0.02, 0.5  # of any bin's yield, and of its Poisson error


class Layer(NamedTuple):
    """Some samples under one label, which is safe to draw. `yields` has all flat bins."""

    label: str
    colour: str
    samples: tuple[str, ...]
    yields: Floats
    is_signal: bool


def layers_of(
    yields: Mapping[str, Floats],
    signal: Mapping[str, Sequence[str]],
    groups: Groups | None,
    labels: Mapping[str, str],
) -> list[Layer]:
    """Give the layers from the foot of the stack: the small samples as one, the larger ones, the signal."""
    own = _own_groups(yields, groups)
    grouped = {name for members in own.values() for name in members}
    members = own | {name: (name,) for name in yields if name not in grouped}
    sums = {name: np.sum([yields[x] for x in samples], axis=0) for name, samples in members.items()}
    total = np.sum(np.abs(list(sums.values())), axis=0)
    shares = {name: np.abs(x) / np.maximum(total, 1e-300) for name, x in sums.items()}
    pulls = {name: float((np.abs(x) / np.sqrt(1 + total)).max()) for name, x in sums.items()}
    asked = own.keys() | labels.keys()

    signals = [name for name, samples in members.items() if all(x in signal for x in samples)]
    merged = {x: signal[x] for x in signals if x not in asked} if len(signals) > _MOST_ALIKE else {}
    backgrounds = sorted((name for name in members if name not in signals), key=lambda name: -pulls[name])
    free = [name for name in backgrounds if name not in asked]
    room = max(len(_BACKGROUNDS) - len(backgrounds) + len(free), 0)
    small = [
        name
        for rank, name in enumerate(free)
        if rank >= room or (shares[name].max() < _SMALL_SHARE and pulls[name] < _SMALL_PULL)
    ]
    shown = texts(members) | dict(labels)

    def layer(names: list[str], label: str, colour: str) -> Layer:
        samples = tuple(x for name in names for x in members[name])
        label = shown[names[0]] if len(names) == 1 else label
        return Layer(label, colour, samples, np.sum([sums[x] for x in names], axis=0), names[0] in signals)

    # Colours follow the order of the analysis, so that a sample keeps its own before and after the fit.
    large = [name for name in members if name in backgrounds and name not in small]
    colours = dict(zip(large, cycle(_BACKGROUNDS + _SPARE)))
    layers = [layer(small, "(other samples)", GREY)] if small else []
    layers += [layer([x], "", colours[x]) for x in sorted(large, key=lambda name: shares[name].mean())]
    tops = [*_signal_groups(merged), *(([x], "") for x in signals if x not in merged)]
    return layers + [layer(*top, colour) for top, colour in zip(tops, cycle(_SIGNALS + _SPARE[::-1]))]


def _signal_groups(pois: Mapping[str, Sequence[str]]) -> Iterator[tuple[list[str], str]]:
    """Group and label samples by their parameters of interest. If colours run out, neighbours share one."""
    groups: dict[str, list[str]] = {}
    for sample, names in pois.items():
        groups.setdefault(", ".join(names), []).append(sample)
    keys, size = list(groups), max(math.ceil(len(groups) / len(_SIGNALS)), 1)
    shown = texts(keys) if len(keys) > 1 else dict.fromkeys(keys, "Signal")
    for run in (keys[first : first + size] for first in range(0, len(keys), size)):
        samples = [sample for key in run for sample in groups[key]]
        ends = " to ".join(dict.fromkeys([shown[run[0]], shown[run[-1]]]))
        yield samples, f"{ends} ({len(samples)} samples)"


def _own_groups(samples: Collection[str], groups: Groups | None) -> dict[str, tuple[str, ...]]:
    found = {
        name: tuple(matching(x, samples, "sample")) for name, x in as_mapping(groups, "`groups`").items()
    }
    homes: dict[str, str] = {}
    for name, members in found.items():
        for sample in members:
            if homes.setdefault(sample, name) != name:
                raise InputError(f"sample {sample!r} is in the groups {homes[sample]!r} and {name!r}")
    for name in found:
        if name in samples and name not in homes:
            raise InputError(f"group {name!r} has the name of a sample that it does not hold")
    return found
