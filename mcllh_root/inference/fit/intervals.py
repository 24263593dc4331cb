"""Profile intervals, and the running of such work for many parameters side by side."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple, TypeVar

from ..._parallel import ordered_map
from ...model.core import Core
from ..minimise.maxima import FINE_SCAN, curved_parameters, other_peaks
from ..minimise.profile import BestFit, FitError, Profile, sigmas
from .inflation import inflations

Found = TypeVar("Found")

# A worker compiles the model anew for each task, which costs about as much as this many profiles.
_NAMES_IN_A_TASK = 16


class Interval(NamedTuple):
    """The ends of an interval, and what a user must know beside them."""

    low: float
    high: float
    warning: str = ""


def profile_interval(core: Core, profile: Profile, cl: float) -> Interval:
    """Follow a profile to both sides, and look for a separate region that is as good."""
    name, best, level = profile.name, profile.fit, sigmas(cl)
    is_idle = name in core.unconstrained and best.covariance[profile.index, profile.index] == math.inf
    if is_idle or best.is_open(profile.index):
        return Interval(*profile.limits)
    low, high = profile.end(level, -1), profile.end(level, +1)
    if refusal := profile.refusal_at(low) or profile.refusal_at(high):
        return Interval(low, high, refusal)
    others = list(best.maximum.others)
    if name in curved_parameters(core):
        peaks = other_peaks(core, best.objective, best.maximum, name, FINE_SCAN)
        others += [(peak.logl, peak.point) for peak in peaks]
    outside = [(logl, float(x[profile.index])) for logl, x in others if not low <= x[profile.index] <= high]
    logl, value = max(outside, default=(-math.inf, math.nan))
    statistic = 2 * (best.maximum.logl - logl) / profile.inflation
    if statistic >= level**2:
        return Interval(low, high)
    profile.statistic(value)  # raises if that maximum is the higher one
    return Interval(
        low,
        high,
        f"the {100 * cl:.4g}% interval of {name} is [{low:.4g}, {high:.4g}], but a separate region around "
        f"{value:.4g} is as good, with −2Δlog L = {max(statistic, 0):.2f}; scan it",
    )


def profile_intervals(
    core: Core,
    best: BestFit,
    names: Sequence[str],
    cl: float,
    executor: Executor | None,
    *,
    widened: bool = False,
) -> dict[str, Interval | str]:
    """Give each parameter's interval, or why a fit along its profile failed. A higher maximum is raised."""
    places = [core.index[name] for name in names]
    factors = dict(zip(names, inflations(core, best, places).tolist(), strict=True)) if widened else {}
    return for_each_parameter(partial(_attempt, core, best, cl, factors), names, executor, "intervals")


def _attempt(core: Core, best: BestFit, cl: float, factors: Mapping[str, float], name: str) -> Interval | str:
    profile = Profile(best, core.index[name], factors.get(name, 1.0))
    try:
        return (
            Interval(profile.best, profile.best)
            if core.parameters[name].fixed
            else profile_interval(core, profile, cl)
        )
    except FitError as error:
        if error.better:
            raise
        return str(error)


def for_each_parameter(
    compute: Callable[[str], Found], names: Sequence[str], executor: Executor | None, description: str
) -> dict[str, Found]:
    """Give ``compute(name)`` by name, with a progress bar. For other processes, `compute` must pickle."""
    size = _NAMES_IN_A_TASK if executor else 1
    batches = [names[i : i + size] for i in range(0, len(names), size)]
    done = ordered_map(partial(_batch, compute), batches, executor, description)
    return dict(zip(names, (found for batch in done for found in batch), strict=True))


def _batch(compute: Callable[[str], Found], names: Sequence[str]) -> list[Found]:
    return [compute(name) for name in names]
