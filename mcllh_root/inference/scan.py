"""Profile scans in one or two parameters, under several methods at once."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats, as_floats
from .._display import Displayed
from .._parallel import ordered_map
from ..errors import InputError, listing, warn
from ..model.core import Core
from ..model.likelihood import Likelihood
from .arguments import require_free, require_likelihood
from .fit.intervals import profile_interval
from .fit.result import FitResult, best_fit
from .minimise.maxima import FINE_SCAN, curved_parameters, other_peaks
from .minimise.objective import HIGHER
from .minimise.profile import BestFit, FitError, Profile, crossing, degeneracy_warning, sigmas
from .variants import Methods, read_methods, under

MOST_POINTS = 1_000_000
DEFAULT_POINTS = {1: 41, 2: 21}
_DEFAULT_CL = 0.999  # 3.3σ, which holds the 95% contour of two parameters with room to spare
_POINTS_IN_A_TASK = 16
_GAP_SHARE = 0.25  # of the points of a range


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Displayed):
    """The outcome of `scan`. Arrays have one axis for each scanned parameter.

    Attributes
    ----------
    grid
        The values of each scanned parameter.
    delta
        By method, −2 Δlog L from its best fit. It is NaN where a fit failed, and ∞ where log L is −∞ or the
        model refuses the values.
    logl
        By method, log L itself.
    profiled
        By method, the best value of every parameter at each point.
    fits
        By method, the fit with nothing held.
    """

    grid: dict[str, Floats]
    delta: dict[str, Floats]
    logl: dict[str, Floats]
    profiled: dict[str, dict[str, Floats]]
    fits: dict[str, FitResult]

    @property
    def valid(self) -> bool:
        """Whether every fit succeeded."""
        failed = any(np.isnan(delta).any() for delta in self.delta.values())
        return not failed and all(result.valid for result in self.fits.values())

    def to_dict(self) -> dict[str, Any]:
        """Give `asimov`, `valid`, the `grid`, and each of the `methods` with its best fit and its arrays."""
        methods = {
            label: {
                "best": {"valid": fit.valid, "logl": fit.logl, "values": fit.values},
                "delta": self.delta[label].tolist(),
                "logl": self.logl[label].tolist(),
                "failed": np.isnan(self.delta[label]).tolist(),  # tells NaN from ∞, as JSON has neither
                "profiled": {name: x.tolist() for name, x in self.profiled[label].items()},
            }
            for label, fit in self.fits.items()
        }
        return {
            "asimov": next(iter(self.fits.values())).likelihood.asimov_values,
            "valid": self.valid,
            "grid": {name: x.tolist() for name, x in self.grid.items()},
            "methods": methods,
        }


def scan(
    likelihood: Likelihood,
    parameters: str | Sequence[str] | Mapping[str, ArrayLike | None],
    *,
    methods: Methods | None = None,
    points: int | None = None,
    executor: Executor | None = None,
) -> Scan:
    """Hold one or two parameters at each point of a grid, and fit the others.

    Parameters
    ----------
    likelihood
        What to scan.
    parameters
        One or two names, or a mapping from them to rising values. Without values, a parameter runs over the
        99.9% intervals of all methods, and any separate region that is as good.
    methods
        Names or method objects, in place of the likelihood's own method.
    points
        The number of values of a parameter that has none given: 41 in one parameter, and 21 in two.
    executor
        Runs batches of points side by side. The result does not depend on the workers.

    Returns
    -------
    Scan
        Failed fits are NaN in it, and are counted in an `AnalysisWarning`.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> signal, top = mc.Dataset.from_moments([10.0], [0.1]), mc.Dataset.from_moments([20.0], [40.0])
    >>> llh = mc.Likelihood([30], {"signal": signal, "top": top}, norms={"signal": "mu"})
    >>> profiles = mc.scan(llh, {"mu": [0, 1, 2]}, methods=["poisson", "barlow_beeston_weighted"])
    >>> profiles.delta["poisson"].round(2), profiles.delta["barlow_beeston_weighted"].round(2)
    (array([4.33, 0.  , 2.74]), array([1.31, 0.  , 1.49]))
    """
    require_likelihood(likelihood)
    given = read_grid(likelihood, parameters)
    points = checked_points(points, len(given))
    if math.prod(points if x is None else len(x) for x in given.values()) > MOST_POINTS:
        raise InputError(f"a scan takes at most {MOST_POINTS:,} points")
    if methods is None:
        variants = {listing(likelihood.core.methods): likelihood}
    else:
        variants = under(likelihood, read_methods(methods))
        _warn_of_differences(likelihood, variants)

    def ranges(result: FitResult) -> dict[str, list[tuple[float, float]]]:
        names = [name for name, values in given.items() if values is None]
        return {x: allowed_ranges(result.likelihood.core, result.profile(x), _DEFAULT_CL) for x in names}

    found = {method: best_fit(llh, ranges) for method, llh in variants.items()}
    grid = {}
    for name, values in given.items():
        if values is None:
            spans = [span for _, each in found.values() for span in each[name]]
            whole = min(low for low, _ in spans), max(high for _, high in spans)
            values = spread_over(spans if len(spans) > len(found) else [whole], points)
        grid[name] = values
    return scan_from({method: result for method, (result, _) in found.items()}, grid, executor)


def scan_from(
    fits: Mapping[str, FitResult], grid: dict[str, Floats], executor: Executor | None = None
) -> Scan:
    """Scan around fits that are already done."""
    shape = tuple(len(values) for values in grid.values())
    places = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, len(grid))
    outcome = Scan(grid, {}, {}, {}, {})
    for method, result in fits.items():
        rows = profile_points(result.best, list(grid), places, executor)
        cost, values = rows[:, 0], rows[:, 1:]
        lowest = int(np.argmin(np.nan_to_num(cost, nan=math.inf, posinf=math.inf)))
        if cost[lowest] < -2 * (result.logl + HIGHER):  # the grid has found a higher maximum
            result = FitResult(result.likelihood, dict(zip(result.values, values[lowest], strict=True)))
        if not result.valid:
            warn(f"the fit with {method} failed: {result.reason}")
        elif any(name in result.undetermined for name in grid):
            warn(degeneracy_warning(result.best))
        if failed := int(np.isnan(cost).sum()):
            warn(f"the fits with {method} failed at {failed} of {len(cost)} points of the scan")
        outcome.fits[method] = result
        outcome.logl[method] = -0.5 * cost.reshape(shape)
        offset = 2 * result.logl if result.logl > -math.inf else 0.0
        outcome.delta[method] = np.maximum(cost + offset, 0.0).reshape(shape)
        outcome.profiled[method] = {
            name: x.reshape(shape) for name, x in zip(result.values, values.T, strict=True)
        }
    return outcome


def checked_points(points: int | None, dimensions: int) -> int:
    """Check the number of values of each parameter, or give the default."""
    if points is None:
        return DEFAULT_POINTS[dimensions]
    if not isinstance(points, Integral) or not 2 <= points <= MOST_POINTS:
        raise InputError(f"a scan takes from 2 to {MOST_POINTS:,} points, not {points!r}")
    return points


def profile_points(
    best: BestFit, names: Sequence[str], places: Floats, executor: Executor | None = None
) -> Floats:
    """Hold some parameters at each row of `places`. Give rows of −2 log L, and then all parameters."""
    tasks = [
        (best, names, places[i : i + _POINTS_IN_A_TASK]) for i in range(0, len(places), _POINTS_IN_A_TASK)
    ]
    return np.concatenate(list(ordered_map(_profile_at, tasks, executor, "scan")))


def _profile_at(task: tuple[BestFit, Sequence[str], Floats]) -> Floats:
    best, names, places = task
    indices = [best.objective.observation.model.names.index(name) for name in names]
    rows = np.full((len(places), 1 + len(best.maximum.point)), math.nan)
    for row, place in zip(rows, places.tolist(), strict=True):
        found = best.conditional(dict(zip(indices, place, strict=True)))
        if not found.failure:
            row[:] = -2 * found.logl, *found.point
        elif found.logl == -math.inf:
            row[0] = math.inf
    return rows


def allowed_ranges(core: Core, profile: Profile, cl: float) -> list[tuple[float, float]]:
    """Give the interval of a parameter, and then one around each separate maximum that is as good."""
    name, best = profile.name, profile.fit
    try:
        low, high, warning = profile_interval(core, profile, cl)
        found, others = [(low, high)], list(best.maximum.others)
        if warning and name in curved_parameters(core):
            others += [
                (x.logl, x.point) for x in other_peaks(core, best.objective, best.maximum, name, FINE_SCAN)
            ]
        for logl, x in sorted(others, key=lambda pair: -pair[0]):
            left = sigmas(cl) ** 2 - 2 * (best.maximum.logl - logl)
            if left > 0 and not any(low <= x[profile.index] <= high for low, high in found):
                found.append(_range_around(BestFit.near(best.objective, x), profile.index, left))
    except FitError as error:
        error.args = (f"{error}; so the scan needs a range for {name}",)
        raise
    if warning and len(found) == 1:
        warn(warning)
    for low, high in found:
        if not math.isfinite(high - low):
            raise InputError(
                f"the data leave {name} free in [{low:g}, {high:g}], so the scan needs a range for it"
            )
    return found


def _range_around(local: BestFit, index: int, rise: float) -> tuple[float, float]:
    """Follow a lower maximum's profile until −2 log L has risen so far. It may pass a higher one."""

    def excess(value: float) -> tuple[float, float]:
        return 2 * (local.maximum.logl - local.conditional({index: value}).logl) - rise, math.nan

    profile = Profile(local, index)
    low, high = (crossing(excess, profile.best, profile.step, limit) for limit in profile.limits)
    return low, high


def spread_over(ranges: Sequence[tuple[float, float]], points: int) -> Floats:
    """Give each separate range as many of the points, however narrow it is, and each gap a few."""
    ends: list[float] = []
    for low, high in sorted(ranges):
        if ends and low <= ends[-1]:
            ends[-1] = max(ends[-1], high)
        else:
            ends += [low, high]
    if len(ends) == 2:
        return np.linspace(ends[0], ends[1], points)
    along = np.append(0.0, np.cumsum(np.resize([1.0, _GAP_SHARE], len(ends) - 1)))
    return np.unique(np.interp(np.linspace(0, along[-1], points), along, ends))


def read_grid(llh: Likelihood, given: object) -> dict[str, Floats | None]:
    """Check one or two names, and any values that they are mapped to."""
    names: list[Any] = list(given) if isinstance(given, Mapping | list | tuple) else [given]
    for name in names:
        require_free(llh, name)
    if len(names) not in DEFAULT_POINTS or len(set(names)) < len(names):
        raise InputError(f"a scan takes one or two different parameters, not {names}")
    grid: dict[str, Floats | None] = dict.fromkeys(names)
    for name, values in given.items() if isinstance(given, Mapping) else ():
        if values is None:
            continue
        x, (low, high) = np.array(as_floats(values, f"the values of {name!r}")), llh.parameters[name].limits
        if x.ndim != 1 or not x.size or not np.isfinite(x).all() or (np.diff(x) <= 0).any():
            raise InputError(f"the values of {name!r} must be a list of finite numbers that rise")
        if x[0] < low or x[-1] > high:
            raise InputError(
                f"the scan of {name!r} from {x[0]:g} to {x[-1]:g} leaves its limits [{low:g}, {high:g}]"
            )
        grid[name] = x
    return grid


def _warn_of_differences(llh: Likelihood, variants: Mapping[str, Likelihood]) -> None:
    said = set(llh.warnings)
    for method, variant in variants.items():
        for message in variant.warnings:
            if message not in said:
                said.add(message)
                warn(f"with {method}, {message}")
    if len({variant.left_out.tobytes() for variant in variants.values()}) > 1:
        most = max(variant.left_out.sum() for variant in variants.values())
        skipping = [method for method, variant in variants.items() if variant.left_out.sum() == most]
        warn(f"the scans use different bins: only {listing(skipping)} leave out those without simulation")
