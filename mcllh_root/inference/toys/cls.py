"""CLs upper limits from toys.

Values are tested at even steps in the root of a profile's −2Δlog L. They depend on the data alone, so that
separate jobs choose the same ones. Against that root, log CLs is close to a parabola at any number of events:
exactly so for no event on no background, and within 0.001 between the steps for a Gaussian measurement.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, warn
from ...model.compiled.observation import Observation
from ...model.methods.cells import EMPTY_SOURCE_COUNT
from ..fit.limits import BANDS, asimov_profile, band_level, cut_off_by, cut_off_message
from ..minimise.profile import FitError, Profile, sigmas
from .one_sided import SignalSearch
from .results import ClsPoint, Estimate, ToyLimit
from .scan_points import rounded
from .tails import FEWEST_IN_TAIL, Tails

_SPACING = 0.5
_MOST_STEPS = 40
_FEWEST_TOYS = 100  # with fewer, not even three lie beyond 2σ
_QUANTILES = [NormalDist().cdf(deviations) for deviations in BANDS]
_OBSERVED = 0  # the row before those of the band


class _Measured(NamedTuple):
    """What the toys at one value gave. `log_cls` has rows for the data and the band, of resamplings."""

    log_cls: Floats
    toys: int
    failed: int
    reaches_data: bool


class _Grid:
    """The tested values above the maximum of one profile. Step 0 is that maximum, where CLs is 1."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._points = profile, [(profile.best, 0.0)]

    def profile(self) -> Profile:
        """Give a profile with no earlier fits, so that nothing depends on the order of questions."""
        return Profile(self._profile.fit, self._profile.index)

    def point(self, step: int) -> tuple[float, float]:
        """Give a value and the root of −2Δlog L there. The parameter's upper limit repeats at the end."""
        top = self._profile.limits[1]
        while len(self._points) <= step and self._points[-1][0] < top:
            profile, last = self.profile(), self._points[-1][0]
            value = profile.end(_SPACING * len(self._points), +1)
            if not value > last:
                raise FitError(f"the profile in {profile.name} cannot be followed beyond {last:.6g}")
            value = top if value == top else min(rounded(value, 10 * (value - last)), top)
            self._points.append((value, profile.root(value)[0] if value < math.inf else math.inf))
        return self._points[min(step, len(self._points) - 1)]


class ClsScan:
    """The values at which a `search` has been tested, and the limits that follow from them."""

    def __init__(self, search: SignalSearch) -> None:
        self._search, self._profile, world = search, search.experiment.profile, search.background
        counts, events, auxiliary = world.expected
        kept = world.objective.observation.kept
        asimov = Observation(world.model, counts, kept, auxiliary, np.maximum(events, EMPTY_SOURCE_COUNT))
        profile = asimov_profile(self._profile, replace(world.objective, observation=asimov), world.point)
        self._expected, self._observed = _Grid(profile), _Grid(self._profile)
        self._measured: dict[float, _Measured] = {}

    def prepare(self, cl: float) -> None:
        """Run the toys at the values around all the asymptotic limits."""
        self._measure(grid.point(i)[0] for grid, step in self._guesses(cl) for i in range(1, step + 3))

    def limit(self, cl: float) -> ToyLimit:
        """Find the observed limit and the band."""
        guesses, toys = self._guesses(cl), len(self._search.runner.indices)
        if toys < _FEWEST_TOYS:
            warn(f"{toys} toys are too few for the band and errors of a limit; run {_FEWEST_TOYS} or more")
        # All together, so that many workers have something to do.
        values = {grid.point(i)[0] for grid, step in guesses for i in range(max(step - 1, 1), step + 2)}
        self._measure(values)
        observed, *band = (self._crossing(row, *guess, cl, values) for row, guess in enumerate(guesses))
        points = tuple(self._point(value) for value in sorted(values & self._measured.keys()))
        limit = ToyLimit(
            self._profile.name,
            cl,
            observed,
            band[BANDS.index(0)],
            tuple(band),
            toys,
            points,
            asimov=self._search.experiment.core.asimov_values,
            cut_off=cut_off_by(self._profile.limits[1], observed, band),
        )
        if limit.cut_off:
            warn(cut_off_message(limit))
        return limit

    def _guesses(self, cl: float) -> list[tuple[_Grid, int]]:
        """Give the step below the asymptotic limit, for the data and for the band."""
        if cl <= 0.5:
            raise InputError(f"a CLs limit needs a confidence level above 0.5, not {cl:g}")
        band = [(self._expected, int(band_level(deviations, cl) / _SPACING)) for deviations in BANDS]
        excess = self._expected.profile().root(self._profile.best)[0] if self._profile.best > 0 else 0.0
        if excess > BANDS[-1]:  # the band's values are then too far below, and may be too close together
            return [(self._observed, int(sigmas(2 * cl - 1) / _SPACING)), *band]
        return [(self._expected, int(band_level(excess, cl) / _SPACING)), *band]

    def _measure(self, values: Iterable[float]) -> None:
        new = sorted(set(values) - self._measured.keys() - {math.inf})
        tests = [self._search.test(value, for_limit=True) for value in new]
        observed = [test.observed() for test in tests]
        for value, statistic, results in zip(new, observed, self._search.results(tests), strict=True):
            tails = Tails(*results)
            without, with_signal = np.maximum(tails.chances(tails.reached(statistic), _QUANTILES), 1e-300)
            reaches_data = tails.reached(statistic) == statistic
            self._measured[value] = _Measured(
                np.log(with_signal / without), tails.toys, tails.failed, reaches_data
            )

    def _crossing(self, row: int, grid: _Grid, step: int, cl: float, asked: set[float]) -> Estimate:
        """Walk from `step` to the two values around one limit, and interpolate. Note them in `asked`."""
        top, goal = self._profile.limits[1], math.log(1 - cl)

        def at(i: int) -> _Measured:
            asked.add(value := grid.point(i)[0])
            self._measure([value])
            return self._measured[value]

        def excluded(i: int) -> bool:
            return i > 0 and grid.point(i)[0] < math.inf and at(i).log_cls[row, 0] <= goal

        while excluded(step):
            step -= 1
        while not excluded(step + 1):
            if grid.point(step + 1)[0] == top:
                return Estimate(top)
            if (step := step + 1) > _MOST_STEPS:
                raise FitError(f"the toys exclude no {self._profile.name} up to {grid.point(step)[0]:.6g}")

        # Below the best value the test statistic is 0 and CLs is 1. No parabola follows that jump.
        smooth = step > 1 and at(step - 1).log_cls[row, 0] < 0
        steps = range(step - smooth, step + 2)
        used = [at(i) for i in steps if i]
        log_cls = np.array(
            [np.zeros_like(used[0].log_cls[row])] * (not step) + [x.log_cls[row] for x in used]
        )
        if row == _OBSERVED and not all(x.reaches_data for x in used):
            warn(
                f"fewer than {FEWEST_IN_TAIL} toys have as large a deficit as the data, so the observed "
                f"limit on {self._profile.name} is that of a smaller deficit, and too high; run more toys"
            )
        level, spread = _interpolate(np.array([grid.point(i)[1] for i in steps]), log_cls - goal)
        value = grid.profile().end(level, +1)
        (low, below), (high, above) = grid.point(step), grid.point(step + 1)
        error = spread * (high - low) / (above - below)
        return Estimate(value, error, sum(x.toys for x in used), sum(x.failed for x in used))

    def _point(self, value: float) -> ClsPoint:
        found = self._measured[value]
        observed, *band = (
            Estimate(x[0], x[1:].std(), found.toys, found.failed) for x in np.exp(found.log_cls)
        )
        return ClsPoint(value, observed, tuple(band))


def _interpolate(levels: Floats, heights: Floats) -> tuple[float, float]:
    """Find where a polynomial through `heights` falls to 0 between the last two levels, and its error.

    The first column of `heights` is the estimate, and the others are its resamplings.
    """
    from scipy.optimize import brentq

    polynomial = np.polynomial.polynomial
    coefficients = np.linalg.solve(polynomial.polyvander(levels - levels[-1], len(levels) - 1), heights)
    width = levels[-1] - levels[-2]
    offset = brentq(polynomial.polyval, -width, 0.0, (coefficients[:, 0],))
    gradient = (heights[-2, 0] - heights[-1, 0]) / width
    return levels[-1] + offset, polynomial.polyval(offset, coefficients[:, 1:]).std() / gradient
