"""The impacts of the nuisance parameters on a parameter of interest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._display import Displayed
from ...errors import listing, warn
from ...model.core import Core
from ...model.description.constraints import AnyConstraint, pull, value_at
from ..minimise.profile import ONE_SIGMA, BestFit, FitError, Profile
from .intervals import for_each_parameter, profile_interval

Pair = tuple[float, float]

_UNKNOWN = (math.nan, math.nan)


@dataclass(frozen=True)
class Impact:
    """One parameter's row of a ranking.

    Attributes
    ----------
    name, value, interval
        The parameter, its best value, and its 68% interval.
    shifts
        How far the parameter of interest moves when this one is held at the lower and at the upper end.
    prefit_shifts
        The same at the best value ∓ the constraint's width, if that was asked for and there is a constraint.
    pull, constraint
        The best value less the constraint's mean, and the distances from there down and up to the interval's
        ends, in units of the constraint's width on each side of its mean. Both are None without a
        constraint.
    contribution
        Its constraint's part of the Hessian error of the parameter of interest. None without a constraint.
    failure
        Why some of its numbers are NaN, if any are.
    """

    name: str
    value: float
    interval: Pair
    shifts: Pair
    prefit_shifts: Pair | None = None
    pull: float | None = None
    constraint: Pair | None = None
    contribution: float | None = None
    failure: str | None = None

    @property
    def size(self) -> float:
        """The larger of the two shifts, without its sign. It is NaN if either is."""
        return float(np.abs(self.shifts).max())


@dataclass(frozen=True, repr=False, eq=False)
class Impacts(Displayed, Mapping[str, Pair]):
    """A mapping from each other parameter to the shifts ``(down, up)`` that it gives a parameter of interest.

    Attributes
    ----------
    parameter, value, error, interval
        The parameter of interest, with its best value, its Hessian error and its 68% interval.
    rows
        An `Impact` for each other parameter, by name. A fixed one shifts nothing.
    ranking
        The rows of those that are not fixed, the largest first. Any that failed come before them.
    statistical
        The part of `error` that no constraint contributes. With all contributions it adds up in quadrature.
    quick
        Whether all shifts and intervals are from the covariance.
    asimov
        The values whose Asimov data were fitted, or None.
    """

    parameter: str
    value: float
    error: float
    interval: Pair
    rows: dict[str, Impact]
    ranking: tuple[Impact, ...]
    statistical: float
    quick: bool
    asimov: dict[str, float] | None

    def __getitem__(self, name: str) -> Pair:
        return self.rows[name].shifts

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def valid(self) -> bool:
        """Whether every impact was found."""
        return not any(row.failure for row in self.ranking)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values, with the ranking under `impacts`, by name."""
        names = ("asimov", "valid", "parameter", "value", "error", "interval", "statistical", "quick")
        rows = {row.name: {key: x for key, x in asdict(row).items() if key != "name"} for row in self.ranking}
        return {name: getattr(self, name) for name in names} | {"impacts": rows}


def impacts(core: Core, tested: Profile, *, quick: bool, prefit: bool, executor: Executor | None) -> Impacts:
    """Find the impacts on the parameter of the profile `tested`, as `FitResult.impacts` describes."""
    best, x = tested.fit, tested.fit.maximum.point
    error = math.sqrt(best.covariance[tested.index, tested.index])
    if error == math.inf:
        raise FitError(f"nothing determines {tested.name}, so nothing has an impact on it")
    if best.undetermined[tested.index]:
        raise FitError(f"{tested.name} has no one best value for others to move: {best.degeneracy}")
    if tested.best in tested.limits:
        warn(
            f"{tested.name} is at its limit of {tested.best:g}, "
            + ("which its quick impacts ignore" if quick else "which cuts its impacts off")
            + "; widen its limits, or use Asimov data with a signal"
        )
    low, high, warning = (
        (tested.best - error, tested.best + error, "") if quick else profile_interval(core, tested, ONE_SIGMA)
    )
    if warning:
        warn(warning)
    if tested.best not in tested.limits:
        tested.warn_if_cut_off((low, high))
    others = [name for name in core.parameters if name != tested.name]
    varied = [name for name in others if not core.parameters[name].fixed]
    compute = partial(_from_covariance if quick else _from_fits, core, best, tested.index, prefit)
    found = for_each_parameter(compute, varied, None if quick else executor, "impacts")

    parts = core.constraints.given(core.free).contributions(x, best.covariance[tested.index])
    rows = {}
    for name in others:
        value = float(x[core.index[name]])
        row = found.get(name) or Impact(name, value, (value, value), (0.0, 0.0))
        if constraint := core.parameters[name].constraint:
            own = pull(constraint, value)
            down, up = (abs(pull(constraint, end) - own) for end in row.interval)
            row = replace(
                row,
                pull=own,
                constraint=(down, up),
                contribution=float(parts[core.index[name]]),
            )
        rows[name] = row
    ranking = sorted((rows[name] for name in varied), key=lambda row: -np.nan_to_num(row.size, nan=math.inf))
    if failed := [row for row in ranking if row.failure]:
        warn(f"the impacts of {listing(row.name for row in failed)} are incomplete: {failed[0].failure}")
    rest = error**2 - sum((row.contribution or 0.0) ** 2 for row in ranking)
    statistical = math.sqrt(max(rest, 0.0)) if rest > -1e-9 * error**2 else math.nan
    name, value, ends = tested.name, tested.best, (low, high)
    return Impacts(name, value, error, ends, rows, tuple(ranking), statistical, quick, core.asimov_values)


def _from_covariance(core: Core, best: BestFit, tested: int, prefit: bool, name: str) -> Impact:
    """Take log L for a parabola, along whose profile all parameters move in proportion."""
    index, constraint = core.index[name], core.parameters[name].constraint
    value, error = float(best.maximum.point[index]), math.sqrt(best.covariance[index, index])
    if best.undetermined[index]:
        return Impact(name, value, (float(core.low[index]), float(core.high[index])), (0.0, 0.0))
    shift, wider = float(best.covariance[tested, index]) / error, None
    if prefit and constraint:
        down, up = _one_width_away(constraint, value)
        wider = shift * (down - value) / error, shift * (up - value) / error
    return Impact(name, value, (value - error, value + error), (-shift, shift), wider)


def _one_width_away(constraint: AnyConstraint, value: float) -> Pair:
    own = pull(constraint, value)
    return value_at(constraint, own - 1), value_at(constraint, own + 1)


def _from_fits(core: Core, best: BestFit, tested: int, prefit: bool, name: str) -> Impact:
    """Hold one parameter at the ends of its interval. Its profile is new, so no worker's history counts."""
    profile, constraint = Profile(best, core.index[name]), core.parameters[name].constraint
    failures: list[str] = []

    def noted(error: FitError) -> float:
        if error.better:  # every other number would be measured from the wrong maximum too
            raise error
        failures.append(str(error))
        return math.nan

    def shift(value: float) -> float:
        try:
            if math.isinf(value):
                raise FitError(f"the interval of {name} has no end; give it limits")
            if profile.statistic(value) == math.inf:
                raise FitError(f"the data are impossible with {name} at {value:.6g}")
        except FitError as error:
            return noted(error)
        return float(profile.at(value).point[tested] - best.maximum.point[tested])

    if not core.free[profile.index] or best.is_open(profile.index):  # nothing depends on it, or on it alone
        return Impact(name, profile.best, profile.limits, (0.0, 0.0))
    try:
        low, high, _ = profile_interval(core, profile, ONE_SIGMA)
    except FitError as error:
        noted(error)
        return Impact(name, profile.best, _UNKNOWN, _UNKNOWN, failure=failures[0])
    shifts, prefit_shifts = (shift(low), shift(high)), None
    if prefit and constraint:
        down, up = _one_width_away(constraint, profile.best)
        prefit_shifts = shift(max(down, profile.limits[0])), shift(min(up, profile.limits[1]))
    return Impact(name, profile.best, (low, high), shifts, prefit_shifts, failure=next(iter(failures), None))
