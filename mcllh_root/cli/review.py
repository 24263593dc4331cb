"""The changes that a review asks for, which every command that fits takes: masks, ranges and fixed values."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import InputError, names_like, warn
from . import common

if TYPE_CHECKING:
    from ..model.likelihood import Likelihood

_SIMULATION = ("simulation", "autoMCStats")  # the group of the per-bin parameters for the simulation's error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `Review.of` reads."""
    common.add_set(parser, "start a parameter at this value; a fixed one stays there")
    several: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}
    parser.add_argument(
        "--fix",
        metavar="NAME[=VALUE]",
        help="hold parameters at their start, or at this value; NAME may be a pattern such as 'CMS_eff_*', a "
        "group, or `simulation`",
        **several,
    )
    parser.add_argument(
        "--bounds", metavar="NAME=LOW,HIGH", help="change a range; an end may be empty", **several
    )
    parser.add_argument(
        "--mask", metavar="REGION", help="leave out these regions, or patterns of them", **several
    )
    parser.add_argument("--denoise", action="store_true", help="take the noise out of the variations first")


@dataclass(frozen=True)
class Review:
    """The changes that were asked for. Calling it makes them, also on a worker."""

    start: dict[str, float]
    fix: dict[str, float | None]
    limits: dict[str, tuple[float, float]]
    mask: list[str]
    denoise: bool

    @classmethod
    def of(cls, arguments: argparse.Namespace) -> Review:
        """Read the options."""
        fix: dict[str, float | None] = dict.fromkeys(word for word in arguments.fix if "=" not in word)
        fix |= common.numbers("--fix", [word for word in arguments.fix if "=" in word])
        limits = {
            name: _ends(name, x) for name, x in common.assignments("--bounds", arguments.bounds).items()
        }
        return cls(common.parameter_values(arguments), fix, limits, arguments.mask, arguments.denoise)

    def __call__(self, llh: Likelihood) -> Likelihood:
        """Give the changed likelihood."""
        from ..model.likelihood import likelihood_of

        if self.denoise:
            from ..denoising import denoise

            llh = denoise(llh).likelihood
        changes: dict[str, dict[str, Any]] = {}
        for word, (low, high) in self.limits.items():
            for name in parameters(llh, word):
                changes[name] = {
                    "start": min(max(llh.parameters[name].start, low), high),
                    "limits": [low, high],
                }
        values: dict[str, float] = {}
        for word, value in self.fix.items():
            for name in parameters(llh, word):
                if value is not None and values.setdefault(name, value) != value:
                    raise InputError(f"--fix holds {name!r} at both {values[name]:g} and {value:g}")
                changes[name] = changes.get(name, {}) | {"fixed": True}
        for name, value in values.items():
            if self.start.get(name, value) != value:
                warn(f"--fix holds {name} at {value:g}, so --set {name}={self.start[name]:g} does nothing")
            changes[name]["start"] = value
        regions = [region.name for region in llh.core.description.regions]
        masks = {name: False for word in self.mask for name in names_like(word, regions, "region")}
        changed = llh.replace(parameters=changes, mask=masks or None).core
        return likelihood_of(
            changed.started_at({x: start for x, start in self.start.items() if x not in values})
        )


def _ends(name: str, text: str) -> tuple[float, float]:
    try:
        low, high = (
            float(end.strip() or open_end)
            for end, open_end in zip(text.split(","), ("-inf", "inf"), strict=True)
        )
    except ValueError:
        raise InputError(f"--bounds takes NAME=LOW,HIGH, not {name}={text}") from None
    return low, high


def parameters(llh: Likelihood, word: str) -> Sequence[str]:
    """Give the parameter of that name, or the members of that group, or those that match that pattern."""
    if word not in llh.parameters and word in llh.groups:
        return llh.groups[word]
    if word not in llh.parameters and word in _SIMULATION:
        if not llh.core.simulation_parameters:
            raise InputError("the simulation's error has no parameters here; --method poisson leaves it out")
        return llh.core.simulation_parameters
    return names_like(word, llh.parameters, "parameter")


def groups(words: list[str], names: Collection[str], kind: str) -> Mapping[str, list[str]] | None:
    """Read the ``NAME=MEMBER,...`` of ``--group``, whose members may be patterns."""
    found = {}
    for group, patterns in common.assignments("--group", words).items():
        where = f"the analysis, for group {group!r}"
        found[group] = list(
            dict.fromkeys(
                x for each in patterns.split(",") for x in names_like(each.strip(), names, kind, where)
            )
        )
    return found or None
