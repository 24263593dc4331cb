"""The impacts of the nuisance parameters on a parameter of interest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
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


class _Shifts(NamedTuple):
    """A parameter's interval, and how far holding it down and up moves each tested one, in two rows."""

    interval: Pair
    shifts: Floats
    prefit_shifts: Floats | None = None
    failure: str | None = None


def impacts(
    core: Core, tested: Sequence[Profile], *, quick: bool, prefit: bool, executor: Executor | None
) -> list[Impacts]:
    """Find the impacts on the parameters of the profiles `tested`, all from the same conditional fits."""
    intervals = [_own_interval(core, each, quick=quick) for each in tested]
    bundled = set().union(*core.bundles.values())
    skipped = bundled | {each.name for each in tested if len(tested) == 1}
    varied = [name for name, p in core.parameters.items() if not p.fixed and name not in skipped]
    compute = partial(
        _from_covariance if quick else _from_fits, core, tested[0].fit, [x.index for x in tested], prefit
    )
    found = for_each_parameter(compute, varied, None if quick else executor, "impacts")
    if failed := [name for name, each in found.items() if each.failure]:
        warn(f"the impacts of {listing(failed)} are incomplete: {found[failed[0]].failure}")
    return [
        _ranked(core, profile, ends, {name: (each, column) for name, each in found.items()}, quick=quick)
        for column, (profile, ends) in enumerate(zip(tested, intervals, strict=True))
    ]


def _own_interval(core: Core, tested: Profile, *, quick: bool) -> Pair:
    best = tested.fit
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
    if quick:
        return tested.best - error, tested.best + error
    low, high, warning = profile_interval(core, tested, ONE_SIGMA)
    if warning:
        warn(warning)
    if tested.best not in tested.limits:
        tested.warn_if_cut_off((low, high))
    return low, high


def _ranked(
    core: Core, tested: Profile, ends: Pair, found: Mapping[str, tuple[_Shifts, int]], *, quick: bool
) -> Impacts:
    best, x = tested.fit, tested.fit.maximum.point
    parts = core.constraints.given(core.free).contributions(x, best.covariance[tested.index])
    bundled, rows = set().union(*core.bundles.values()), {}
    for name, i in core.index.items():
        if name == tested.name or name in bundled:
            continue
        value = float(x[i])
        row = Impact(name, value, (value, value), (0.0, 0.0))
        if name in found:
            held, column = found[name]
            wider = None if held.prefit_shifts is None else tuple(held.prefit_shifts[:, column].tolist())
            row = Impact(
                name,
                value,
                held.interval,
                tuple(held.shifts[:, column].tolist()),
                wider,
                failure=held.failure,
            )
        if constraint := core.parameters[name].constraint:
            own = pull(constraint, value)
            down, up = (abs(pull(constraint, end) - own) for end in row.interval)
            row = replace(row, pull=own, constraint=(down, up), contribution=float(parts[i]))
        rows[name] = row
    for name, members in core.bundles.items():
        if places := [core.index[each] for each in members if core.free[core.index[each]]]:
            rows[name] = _of_bundle(name, best, tested.index, places, parts)
    varied = (row for name, row in rows.items() if name in found or name in core.bundles)
    ranking = sorted(varied, key=lambda row: -np.nan_to_num(row.size, nan=math.inf))
    variance = best.covariance[tested.index, tested.index]
    rest = variance - sum((row.contribution or 0.0) ** 2 for row in ranking)
    statistical = math.sqrt(max(rest, 0.0)) if rest > -1e-9 * variance else math.nan
    error = math.sqrt(variance)
    return Impacts(
        tested.name, tested.best, error, ends, rows, tuple(ranking), statistical, quick, core.asimov_values
    )


def _of_bundle(name: str, best: BestFit, tested: int, places: list[int], parts: Floats) -> Impact:
    """Give one row for many unit Gaussians: that of the combination which moves the tested parameter."""
    own, shared = best.covariance[np.ix_(places, places)], best.covariance[tested, places]
    direction = np.linalg.solve(own, shared) if shared.any() else np.eye(len(places))[0]
    direction /= np.linalg.norm(direction)
    value, error = float(direction @ best.maximum.point[places]), math.sqrt(direction @ own @ direction)
    shift, part = float(direction @ shared) / error, float(np.linalg.norm(parts[places]))
    return Impact(
        name, value, (value - error, value + error), (-shift, shift), None, value, (error, error), part
    )


def _from_covariance(core: Core, best: BestFit, tested: list[int], prefit: bool, name: str) -> _Shifts:
    """Take log L for a parabola, along whose profile all parameters move in proportion."""
    index, constraint = core.index[name], core.parameters[name].constraint
    value, error = float(best.maximum.point[index]), math.sqrt(best.covariance[index, index])
    if best.undetermined[index]:
        return _Shifts((float(core.low[index]), float(core.high[index])), np.zeros((2, len(tested))))
    shifts, wider = best.covariance[tested, index] / error, None
    if prefit and constraint:
        wider = np.outer(np.subtract(_one_width_away(constraint, value), value), shifts / error)
    return _Shifts((value - error, value + error), np.outer([-1, 1], shifts), wider)


def _one_width_away(constraint: AnyConstraint, value: float) -> Pair:
    own = pull(constraint, value)
    return value_at(constraint, own - 1), value_at(constraint, own + 1)


def _from_fits(core: Core, best: BestFit, tested: list[int], prefit: bool, name: str) -> _Shifts:
    """Hold one parameter at the ends of its interval. Its profile is new, so no worker's history counts."""
    profile, constraint = Profile(best, core.index[name]), core.parameters[name].constraint
    failures: list[str] = []

    def noted(error: FitError) -> Floats:
        if error.better:  # every other number would be measured from the wrong maximum too
            raise error
        failures.append(str(error))
        return np.full(len(tested), math.nan)

    def shift(value: float) -> Floats:
        try:
            if math.isinf(value):
                raise FitError(f"the interval of {name} has no end; give it limits")
            if profile.statistic(value) == math.inf:
                raise FitError(f"the data are impossible with {name} at {value:.6g}")
        except FitError as error:
            return noted(error)
        return profile.at(value).point[tested] - best.maximum.point[tested]

    if not core.free[profile.index] or best.is_open(profile.index):  # nothing depends on it, or on it alone
        return _Shifts(profile.limits, np.zeros((2, len(tested))))
    try:
        low, high, _ = profile_interval(core, profile, ONE_SIGMA)
    except FitError as error:
        return _Shifts(_UNKNOWN, np.tile(noted(error), (2, 1)), failure=str(error))
    shifts, wider = np.array([shift(low), shift(high)]), None
    if prefit and constraint:
        wider = np.array(
            [*map(shift, np.clip(_one_width_away(constraint, profile.best), *profile.limits).tolist())]
        )
    return _Shifts((low, high), shifts, wider, next(iter(failures), None))
