"""P-values, intervals and limits from pseudo-experiments, which need no asymptotic formula."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, TypedDict, Unpack, overload

import numpy as np

from ...errors import InputError
from ...model.likelihood import Likelihood
from ...model.toys import TOY_METHOD
from ..arguments import checked_level
from ..minimise.profile import ONE_SIGMA, sigmas
from . import scan_points
from .cls import ClsScan
from .coverage import MethodToys, usable_methods
from .discovery import discovery_tests, measure_discovery
from .hypothesis import Hypothesis
from .neyman import Neyman, Path, checked_levels, tail
from .observed import RealExperiment
from .one_sided import SignalSearch
from .plane import PlaneCalibration
from .results import Coverage, Discovery, Estimate, ToyLimit
from .runner import Job


class _Options(TypedDict, total=False):
    toys: int | range | None
    seed: int
    executor: Executor | None
    save: Path | None
    merge: Iterable[Path]


@overload
def calibrate(likelihood: Likelihood, parameter: str, **options: Unpack[_Options]) -> Calibration: ...
@overload
def calibrate(
    likelihood: Likelihood, parameter: list[str] | tuple[str, str], **options: Unpack[_Options]
) -> PlaneCalibration: ...
def calibrate(
    likelihood: Likelihood,
    parameter: str | Sequence[str],
    *,
    toys: int | range | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    save: Path | None = None,
    merge: Iterable[Path] = (),
) -> Calibration | PlaneCalibration:
    """Prepare p-values, intervals, limits or regions from toys, which run when a result needs them.

    The toys fluctuate the data, the simulation and the constraints, about the values that fit best with the
    parameter held. The test statistic is the profile likelihood ratio of `barlow_beeston_weighted`, whatever
    the likelihood's method. A datacard or a workspace under `bin_parameters` keeps its own likelihood.

    Parameters
    ----------
    likelihood, parameter
        The analysis, and the name of the parameter of interest, or a list of two.
    toys
        How many to run at each tested value, or the range of their indices. The default is 1000, or all
        that `merge` holds.
    seed
        With a toy's index it fixes that toy's random stream, so results do not depend on the executor.
    executor
        Runs batches of toys side by side. It must stay open while results are asked for.
    save
        A file to which toys are added as they finish. Toys that it already has are not run again.
    merge
        Files that other jobs saved for the same analysis, parameter and seed. Missing toys are run.

    Returns
    -------
    Calibration or PlaneCalibration
        Its methods give the results.

    Examples
    --------
    With no event seen, CLs excludes a signal of three events, whatever the background.

    >>> import mcllh_root as mc
    >>> signal, top = mc.Dataset.from_moments([1.0], [0.0]), mc.Dataset.from_moments([1.2], [0.0])
    >>> llh = mc.Likelihood([0], {"signal": signal, "top": top}, norms={"signal": "mu"})
    >>> print(f"{mc.calibrate(llh, 'mu').upper_limit().observed:.1f}")
    3.0
    """
    names: list[Any] = list(parameter) if isinstance(parameter, list | tuple) else [parameter]
    if len(names) not in (1, 2) or names[:1] == names[1:]:
        raise InputError(f"toys test one parameter or two different ones, not {names}")
    kind = Calibration if len(names) == 1 else PlaneCalibration
    return kind(likelihood, names, toys, seed, executor, save, merge)


class Calibration(Neyman):
    """The results of `calibrate` in one parameter. Each is an `Estimate`, a float with its ``error``.

    A toy whose fit fails is counted in ``failed``. In a `pvalue` or an `interval` it is taken as more extreme
    than the data, which can only widen the interval. Limits and discoveries leave it out.

    Attributes
    ----------
    seed
        As given.
    toys
        The indices of the toys at each tested value.
    asimov
        If the data are Asimov data, the values that they were made with.
    """

    def __repr__(self) -> str:
        data = "" if self.asimov is None else " on Asimov data"
        counts = f"best value {self.value:.5g}, {len(self.toys)} toys a value"
        return f"<Calibration of {self.parameter}{data}: {counts}>"

    @property
    def parameter(self) -> str:
        """The name of the tested parameter."""
        return self.parameters[0]

    @property
    def limits(self) -> tuple[float, float]:
        """Those of the parameter."""
        return self._experiment.profile.limits

    @property
    def value(self) -> float:
        """The best value of the parameter, under the calibration's own likelihood."""
        return self._experiment.profile.best

    def pvalue(self, value: float) -> Estimate:
        """Give the chance of a likelihood ratio as large as the observed one, if `value` is true.

        The test is two-sided, except at a limit of the parameter.

        Parameters
        ----------
        value
            Of the parameter, inside its limits.

        Returns
        -------
        Estimate
            The data count as one more toy, so it is at least ``1 / (toys + 1)``, unless `value` cannot
            produce the data at all.
        """
        return self._pvalue(value)

    def interval(self, cl: float = ONE_SIGMA) -> tuple[Estimate, Estimate]:
        """Give the ends of the range of values whose `pvalue` is above ``1 − cl``.

        Parameters
        ----------
        cl
            The confidence level.

        Returns
        -------
        low, high : Estimate
            An end that the data do not set is the parameter's limit, which may be infinite. One that is
            finite, and not 0, comes with a warning.
        """
        level = self._level(cl, "an interval")
        ends = self._end(-1, level), self._end(1, level)
        self._experiment.profile.warn_if_cut_off(ends)
        return ends

    def upper_limit(self, cl: float = 0.95) -> ToyLimit:
        """Give the CLs upper limit from toys, observed and expected.

        The test statistic is q̃, whose best value stays at 0 or above. At each of some eight tested values,
        toys are drawn from the fits to the data with that signal and with none.

        Parameters
        ----------
        cl
            The confidence level, above one half.

        Returns
        -------
        ToyLimit
            With `observed`, `expected` and the `band`, and CLs at the tested `points`.
        """
        return self._cls.limit(checked_level(cl))

    def discovery(self, value: float = 1.0) -> Discovery:
        """Give the p-value of no signal against a positive one, observed and expected.

        Toys with a signal are weighted to stand for rare ones without, so a thousand can measure 5σ.

        Parameters
        ----------
        value
            The true value for the expected result.

        Returns
        -------
        Discovery
            With the p-values `observed` and `expected`, and their significances.
        """
        return measure_discovery(self._search, self._signal(value))

    def goodness_of_fit(self) -> Estimate:
        """Test the best fit.

        Returns
        -------
        Estimate
            The chance that a toy from the best fit is fitted as badly as the data are.
        """
        observed = self._hypothesis(self._central_value).observed_statistics[1]
        return tail(self._runner.results([self._job(self._central_value)])[0][:, 1], observed)

    def coverage(
        self,
        methods: Iterable[Any] | None = None,
        *,
        value: float | None = None,
        cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    ) -> Coverage:
        """Measure how often the methods' own asymptotic intervals cover on this analysis.

        Each toy is a new analysis with resampled events, fitted by each method. A failed fit does not cover.

        Parameters
        ----------
        methods
            Names or method objects. The default is the method of the likelihood, `poisson`, `asy`,
            `barlow_beeston` and `gen2`.
        value
            The true value in the toys. The default is the best one.
        cl
            The nominal levels.

        Returns
        -------
        Coverage
            The share of toys that are covered, by method and level.
        """
        levels = checked_levels(cl)
        value = self._central_value if value is None else value
        hypothesis = self._hypothesis(value)
        if not all(method.counts_events for method in self._experiment.core.methods):
            hypothesis = Hypothesis.fit(
                RealExperiment(self._llh.core.changed(method=TOY_METHOD), self.parameter), value
            )
        if not hypothesis.possible:
            raise InputError(f"{self.parameter} = {value:g} cannot produce the data, so it gives no toys")
        usable, refused = usable_methods(self._llh, methods)
        shares = {}
        for label, method in usable.items():
            toys = MethodToys(self._llh.core, hypothesis, method)
            statistic, description = (
                f"coverage {self._edition} {toys.label}",
                f"{label} at {self._place(value)}",
            )
            job = Job(statistic, float(value), toys.run, toys.batch_size, description)
            ratios = self._runner.results([job])[0][:, 0]
            failed = int(np.isnan(ratios).sum())
            covered = [int((ratios <= sigmas(level) ** 2).sum()) for level in levels]
            shares[label] = {
                level: Estimate.fraction(count, len(ratios), failed)
                for level, count in zip(levels, covered, strict=True)
            }
        return Coverage(self.parameter, float(value), shares, refused, self.asimov)

    def prepare(self, cl: float = 0.95, *, limit: bool = False, discovery: float | None = None) -> None:
        """Run the toys at every value that a result is likely to need, for a later merge.

        A batch job with a share of the indices cannot know where the merged interval or limit will be.

        Parameters
        ----------
        cl
            The highest confidence level that will be asked for.
        limit, discovery
            In place of `interval`, prepare for `upper_limit`, and for `discovery` with this value.
        """
        if limit:
            self._cls.prepare(checked_level(cl))
        if discovery is not None:
            self._search.results(discovery_tests(self._search, self._signal(discovery)))
        if limit or discovery is not None:
            return
        highest = sigmas(checked_level(cl)) + 0.75
        for side in (-1, 1):
            for value in self._points(side)[1 : math.ceil(highest / scan_points.SPACING) + 1]:
                self.pvalue(value)

    @cached_property
    def _search(self) -> SignalSearch:
        return SignalSearch(self._experiment, self._runner, self._edition)

    @cached_property
    def _cls(self) -> ClsScan:
        return ClsScan(self._search)

    @cached_property
    def _central_value(self) -> float:
        value = scan_points.rounded(self.value, self._experiment.error_scale(), self._saved_values)
        return float(np.clip(value, *self.limits))

    @cached_property
    def _scan_points(self) -> dict[int, list[float]]:
        return {}

    def _points(self, side: int) -> list[float]:
        if side not in self._scan_points:
            self._scan_points[side] = scan_points.scan_points(self._experiment, side, self._saved_values)
        return self._scan_points[side]

    def _end(self, side: int, level: float) -> Estimate:
        asked: dict[float, Estimate] = {}

        def pvalue(value: float) -> float:
            return asked.setdefault(value, self.pvalue(value))

        limit = self.limits[side > 0]
        error = math.sqrt(level * (1 - level) / len(self.toys))
        # The error is how far the end moves when the level moves by the error of a p-value.
        levels = (level, max(level - error, 1 / (len(self.toys) + 1)), min(level + error, (1 + level) / 2))
        end, outer, inner = (scan_points.crossing(self._points(side), pvalue, each, limit) for each in levels)
        spread = 0.0 if outer == inner else abs(outer - inner) * error / (levels[2] - levels[1])
        return Estimate(
            end, spread, sum(p.toys for p in asked.values()), sum(p.failed for p in asked.values())
        )

    def _signal(self, value: float) -> float:
        if self._checked(value)[0] <= 0:
            raise InputError(
                f"an expected discovery needs a signal above 0, not {self.parameter} = {value:g}"
            )
        return float(value)
