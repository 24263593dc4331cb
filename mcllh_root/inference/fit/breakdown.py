"""The error of one parameter, split into data statistics, simulation statistics and systematics."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ..._display import Displayed
from ..._parallel import ordered_map
from ...errors import InputError, listing, warn
from ...model.compiled.observation import Observation
from ...model.core import Core
from ...model.description.parameters import read_groups
from ..minimise.minimiser import minimise
from ..minimise.objective import Objective
from ..minimise.profile import ONE_SIGMA, BestFit, FitError, Profile, sigmas
from .intervals import profile_interval

# By how much of the error holding something may seem to widen it, before that is more than rounding.
_SLACK = 2e-3


class Errors(NamedTuple):
    """How far an interval reaches below and above the best value. Neither is negative.

    Attributes
    ----------
    down, up
        The distances to its lower and its upper end.
    """

    down: float
    up: float


@dataclass(frozen=True, repr=False)
class Breakdown(Displayed):
    """The parts of one parameter's error, each with a `down` and an `up`.

    `systematics`, `simulation` and `data` add up in quadrature to `total`. A part is NaN on a side where the
    interval ends at a limit of the parameter, or where holding the part widens it.

    Attributes
    ----------
    parameter, value, total
        The parameter, its best value, and the reach of its 68% profile interval.
    systematics
        What goes, in quadrature, when the constrained parameters and those of the groups are held.
    simulation
        What goes when the simulation's true yields are held too.
    data
        What is left, with the other unconstrained parameters still free.
    groups
        For each group, what goes from the total when it alone is held.
    asimov
        The values whose Asimov data were fitted, or None.
    """

    parameter: str
    value: float
    total: Errors
    systematics: Errors
    simulation: Errors
    data: Errors
    groups: dict[str, Errors]
    asimov: dict[str, float] | None

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values."""
        parts = {
            name: getattr(self, name)._asdict() for name in ("total", "data", "simulation", "systematics")
        }
        groups = {name: errors._asdict() for name, errors in self.groups.items()}
        return {
            "asimov": self.asimov,
            "parameter": self.parameter,
            "value": self.value,
            **parts,
            "groups": groups,
        }


def breakdown(
    core: Core,
    tested: Sequence[Profile],
    groups: Mapping[str, Sequence[str]] | None,
    executor: Executor | None,
) -> list[Breakdown]:
    """Split the errors of the parameters of the profiles `tested`, as `FitResult.breakdown` describes."""
    held = core.observation.held(tested[0].fit.maximum.point)
    return [_split(core, each, groups, held, executor) for each in tested]


def _split(
    core: Core, tested: Profile, groups: object, held: Observation, executor: Executor | None
) -> Breakdown:
    best, name = tested.fit, tested.name
    if best.covariance[tested.index, tested.index] == math.inf:
        raise FitError(f"nothing determines {name}, so it has no error to split")
    chosen = core.groups if groups is None else _checked_groups(core, groups, name)
    per_bin = set(core.simulation_parameters)
    constrained = {each for each, parameter in core.parameters.items() if parameter.constraint}
    systematics = constrained.difference(core.pois).union(*chosen.values()) - per_bin

    def holding(names: Collection[str]) -> Objective:
        return best.objective.holding([i for each, i in core.index.items() if each in names and each != name])

    exact = replace(holding(systematics | per_bin), observation=held)
    objectives = [holding(systematics), exact, *map(holding, chosen.values())]
    statistics, data, *without = ordered_map(
        partial(_errors, best, tested.index), objectives, executor, "breakdown"
    )
    low, high, warning = profile_interval(core, tested, ONE_SIGMA)
    if warning:
        warn(warning)
    total = _reach(tested, (low, high))
    widened: list[str] = []

    def part(label: str, whole: Errors, rest: Errors) -> Errors:
        sides = [math.nan] * 2
        for side, (before, after) in enumerate(zip(whole, rest, strict=True)):
            if after > (1 + _SLACK) * before:
                widened.append(label)
            else:
                sides[side] = math.sqrt(max(before * before - after * after, 0.0))
        return Errors(*sides)

    found = Breakdown(
        name,
        tested.best,
        Errors(tested.best - low, high - tested.best),
        part("the systematics", total, statistics),
        part("the simulation", statistics, data),
        data,
        {group: part(f"group {group!r}", total, rest) for group, rest in zip(chosen, without, strict=True)},
        core.asimov_values,
    )
    for side, limit, errors in zip(
        ("lower", "upper"), tested.limits, zip(total, data, strict=True), strict=True
    ):
        if math.isnan(sum(errors)):
            warn(
                f"the interval of {name} ends at its limit of {limit:g}, so its {side} error cannot be "
                "split; widen its limits, or use Asimov data with a signal"
            )
    if widened:
        warn(
            f"holding {listing(dict.fromkeys(widened))} widens the interval of {name} on a side, which then "
            "has no such part: log L is far from a parabola"
        )
    return found


def _errors(best: BestFit, index: int, objective: Objective) -> Errors:
    """Follow the profile of an objective that holds more than the best fit's. It is NaN beyond a limit."""
    maximum = best.maximum
    if objective.observation is not best.objective.observation:
        maximum = minimise(objective, maximum.point, near=True)
        if maximum.failure:
            raise FitError(f"the fit with the simulation held failed: {maximum.failure}")
    fit = best.holding(objective, maximum)
    profile, level = Profile(fit, index), sigmas(ONE_SIGMA)
    try:
        ends = [profile.end(level, side) for side in (-1, 1)]
    except FitError as error:
        if objective.observation is not best.objective.observation:
            error.better = None  # that is no maximum of the fit's own likelihood
        raise
    return _reach(profile, ends)


def _reach(profile: Profile, ends: Sequence[float]) -> Errors:
    return Errors(*(math.nan if end in profile.limits else abs(end - profile.best) for end in ends))


def _checked_groups(core: Core, given: object, tested: str) -> dict[str, tuple[str, ...]]:
    groups = {
        name: tuple(x for each in members for x in core.bundles.get(each, [each]))
        for name, members in read_groups(given).items()
    }
    for name, members in groups.items():
        core.require_names(members, f"the likelihood, for group {name!r}")
        if tested in members:
            raise InputError(f"group {name!r} has {tested!r}, whose own error is to be split")
    return groups
