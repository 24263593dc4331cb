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
from ..model.likelihood import Likelihood
from .arguments import require_free, require_likelihood
from .fit.intervals import profile_interval
from .fit.result import FitResult, best_fit
from .minimise.objective import HIGHER
from .minimise.profile import BestFit, FitError, degeneracy_warning
from .variants import Methods, read_methods, under

MOST_POINTS = 1_000_000
DEFAULT_POINTS = {1: 41, 2: 21}
_DEFAULT_CL = 0.999  # 3.3σ, which holds the 95% contour of two parameters with room to spare
_POINTS_IN_A_TASK = 16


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
        99.9% intervals of all methods.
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
    given = _read_parameters(likelihood, parameters)
    points = checked_points(points, len(given))
    if math.prod(points if x is None else len(x) for x in given.values()) > MOST_POINTS:
        raise InputError(f"a scan takes at most {MOST_POINTS:,} points")
    if methods is None:
        variants = {listing(likelihood.core.methods): likelihood}
    else:
        variants = under(likelihood, read_methods(methods))
        _warn_of_differences(likelihood, variants)

    def ranges(result: FitResult) -> dict[str, tuple[float, float]]:
        return {name: _range(result, name) for name, values in given.items() if values is None}

    found = {method: best_fit(llh, ranges) for method, llh in variants.items()}
    grid = {}
    for name, values in given.items():
        if values is None:
            lows, highs = zip(*(spans[name] for _, spans in found.values()), strict=True)
            values = np.linspace(min(lows), max(highs), points)
        grid[name] = values
    return scan_from({method: result for method, (result, _) in found.items()}, grid, executor)


def scan_from(
    fits: Mapping[str, FitResult], grid: dict[str, Floats], executor: Executor | None = None
) -> Scan:
    """Scan around fits that are already done."""
    shape = tuple(len(values) for values in grid.values())
    places = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, len(grid))
    batches = [places[i : i + _POINTS_IN_A_TASK] for i in range(0, len(places), _POINTS_IN_A_TASK)]
    tasks = [(result.best, tuple(grid), batch) for result in fits.values() for batch in batches]
    done = list(ordered_map(_profile_at, tasks, executor, "scan"))
    outcome = Scan(grid, {}, {}, {}, {})
    for number, (method, result) in enumerate(fits.items()):
        rows = np.concatenate(done[number * len(batches) : (number + 1) * len(batches)])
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


def _profile_at(task: tuple[BestFit, tuple[str, ...], Floats]) -> Floats:
    """Give a row for each point: −2 log L, and then all parameters."""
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


def _range(result: FitResult, name: str) -> tuple[float, float]:
    try:
        low, high, warning = profile_interval(result.likelihood.core, result.profile(name), _DEFAULT_CL)
    except FitError as error:
        error.args = (f"{error}; so the scan needs a range for {name}",)
        raise
    if warning:
        warn(warning)
    if not math.isfinite(high - low):
        raise InputError(
            f"the data leave {name} free in [{low:g}, {high:g}], so the scan needs a range for it"
        )
    return low, high


def _read_parameters(llh: Likelihood, given: object) -> dict[str, Floats | None]:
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
