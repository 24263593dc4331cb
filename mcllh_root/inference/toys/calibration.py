"""P-values and intervals from pseudo-experiments, which need no asymptotic formula."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from ..._parallel import ordered_map
from ...errors import InputError, warn
from ...model._arrays import Floats
from ...model.likelihood import Likelihood
from ..arguments import checked_level, require_free, require_likelihood
from ..calibration_results import Coverage, Estimate
from ..fit.profile import ONE_SIGMA, FitError, sigmas
from . import scan_points
from .experiment import METHOD, Experiment, toy_core
from .fingerprint import edition, fingerprint
from .hypothesis import Hypothesis
from .methods import MethodToys, usable_methods
from .store import Batch, Store
from .streams import whole_number

Path = str | os.PathLike[str]

DEFAULT_TOYS = 1000
# Fits find equal minima only to about this, and with few counts many toys tie with the data.
_TIE = 1e-4


def calibrate(
    likelihood: Likelihood,
    parameter: str,
    *,
    toys: int | range | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    save: Path | None = None,
    merge: Iterable[Path] = (),
) -> Calibration:
    """Prepare a Neyman construction for one parameter. Toys run when a result needs them.

    The toys fluctuate the data, the simulation and the constraints, about the values that fit best with the
    parameter held. The test statistic is the profile likelihood ratio of `barlow_beeston_weighted`, whatever
    the likelihood's method. A datacard or a workspace under `bin_parameters` keeps its own likelihood.

    Parameters
    ----------
    likelihood, parameter
        The analysis, and the name of the parameter of interest.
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
    """
    return Calibration(likelihood, parameter, toys, seed, executor, save, merge)


class Calibration:
    """The results of `calibrate`. Each is a float with an ``error``, and counts of ``toys`` and ``failed``.

    A toy whose fit fails counts as more extreme than the data, so it can only widen an interval.

    Attributes
    ----------
    parameter, seed
        As given.
    toys
        The indices of the toys at each tested value.
    toys_run
        How many toys have been fitted so far, not counting those that were read from files.
    """

    def __init__(
        self,
        llh: Likelihood,
        parameter: str,
        toys: int | range | None,
        seed: int,
        executor: Executor | None,
        save: Path | None,
        merge: Iterable[Path],
    ) -> None:
        require_likelihood(llh)
        require_free(llh, parameter)
        if parameter in llh.unconstrained:
            raise InputError(f"no bin depends on parameter {parameter!r}, so it has no interval")
        self.parameter, self.seed, self.toys_run = parameter, whole_number(seed, "seed"), 0
        if not isinstance(toys, range | None):
            toys = range(whole_number(toys, "toys", 1))
        if toys is not None and (not toys or toys.start < 0 or toys.step != 1):
            raise InputError(
                f"`toys` must be a rising range of indices from 0 or more in steps of 1, not {toys}"
            )
        self._llh, self._executor = llh, executor
        self._hypotheses: dict[float, Hypothesis] = {}
        self._scan_points: dict[int, list[float]] = {}
        core = toy_core(llh.core)
        self._experiment = Experiment(core, parameter)
        self._limits = self._experiment.profile.limits
        # Saved toys are filed under this. It must change if a seed and an index would give another toy.
        self._edition = edition(core)

        merge = [merge] if isinstance(merge, str | os.PathLike) else list(merge)
        analysis = fingerprint(core) if save is not None or merge else None
        self._store = Store({"analysis": analysis, "parameter": parameter, "seed": self.seed}, save, merge)
        self.toys = toys or (self._store.indices if merge else None) or range(DEFAULT_TOYS)

    def __repr__(self) -> str:
        return (
            f"<Calibration of {self.parameter}: best value {self.value:.5g}, {len(self.toys)} toys a value>"
        )

    @property
    def value(self) -> float:
        """The best value of the parameter, under the calibration's own likelihood."""
        return self._experiment.profile.best

    def pvalue(self, value: float) -> Estimate:
        """Give the chance of a likelihood ratio as large as the observed one, if `value` is true.

        The test is two-sided, except at a limit of the parameter. The data count as one more toy, so the
        result is at least ``1 / (toys + 1)``, unless `value` cannot produce the data at all.
        """
        observed = self._hypothesis(value).observed_statistics[0]
        return Estimate(0.0) if math.isinf(observed) else _tail(self._results(value)[:, 0], observed)

    def interval(self, cl: float = ONE_SIGMA) -> tuple[Estimate, Estimate]:
        """Give the ends of the range of values whose `pvalue` is above ``1 − cl``.

        An end that the data do not set is the parameter's limit, which may be infinite.
        """
        level, least = 1 - checked_level(cl), 1 / (len(self.toys) + 1)
        if least > level + 1e-12:
            needed = math.ceil(1 / level - 1 - 1e-9)
            raise InputError(
                f"an interval at {cl:g} needs at least {needed} toys, and ten times that is better"
            )
        return self._end(-1, max(level, least)), self._end(1, max(level, least))

    def goodness_of_fit(self) -> Estimate:
        """Give the chance that a toy from the best fit is fitted as badly as the data are."""
        observed = self._hypothesis(self._central_value).observed_statistics[1]
        return _tail(self._results(self._central_value)[:, 1], observed)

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
        """
        levels = [checked_level(level) for level in np.ravel(cl).tolist()]
        if not levels:
            raise InputError("`cl` is empty")
        value = self._central_value if value is None else value
        hypothesis = self._hypothesis(value)
        if not all(layout.counts_events for layout in hypothesis.model.layouts):
            hypothesis = Hypothesis.fit(
                Experiment(self._llh.core.changed(method=METHOD), self.parameter), value
            )
        if not hypothesis.possible:
            raise InputError(f"{self.parameter} = {value:g} cannot produce the data, so it gives no toys")
        usable, refused = usable_methods(self._llh, methods)
        shares = {}
        for label, method in usable.items():
            toys = MethodToys(self._llh.core, hypothesis, method)
            ratios = self._run(
                f"coverage {self._edition} {toys.label}", value, toys.run, toys.batch_size, label
            )[:, 0]
            failed = int(np.isnan(ratios).sum())
            covered = [int((ratios <= sigmas(level) ** 2).sum()) for level in levels]
            shares[label] = {
                level: Estimate.fraction(count, len(ratios), failed)
                for level, count in zip(levels, covered, strict=True)
            }
        return Coverage(self.parameter, float(value), shares, refused)

    def prepare(self, cl: float = 0.95) -> None:
        """Run the toys at every value that intervals up to `cl` are likely to need.

        A batch job with a share of the indices cannot know where the merged interval will end.
        """
        highest = sigmas(checked_level(cl)) + 0.75
        for side in (-1, 1):
            for value in self._points(side)[1 : math.ceil(highest / scan_points.SPACING) + 1]:
                self.pvalue(value)

    @cached_property
    def _central_value(self) -> float:
        return float(np.clip(scan_points.rounded(self.value, self._experiment.error_scale()), *self._limits))

    def _points(self, side: int) -> list[float]:
        if side not in self._scan_points:
            self._scan_points[side] = scan_points.scan_points(self._experiment, side)
        return self._scan_points[side]

    def _end(self, side: int, level: float) -> Estimate:
        asked: dict[float, Estimate] = {}

        def pvalue(value: float) -> float:
            return asked.setdefault(value, self.pvalue(value))

        limit = self._limits[side > 0]
        error = math.sqrt(level * (1 - level) / len(self.toys))
        # The error is how far the end moves when the level moves by the error of a p-value.
        levels = (level, max(level - error, 1 / (len(self.toys) + 1)), min(level + error, (1 + level) / 2))
        end, outer, inner = (scan_points.crossing(self._points(side), pvalue, each, limit) for each in levels)
        spread = 0.0 if outer == inner else abs(outer - inner) * error / (levels[2] - levels[1])
        return Estimate(
            end, spread, sum(p.toys for p in asked.values()), sum(p.failed for p in asked.values())
        )

    def _hypothesis(self, value: float) -> Hypothesis:
        low, high = self._limits
        if not (isinstance(value, Real) and math.isfinite(value) and low <= value <= high):
            raise InputError(
                f"{self.parameter} must be a finite number in [{low:g}, {high:g}], not {value!r}"
            )
        value = float(value)
        if value not in self._hypotheses:
            self._hypotheses[value] = Hypothesis.fit(self._experiment, value)
        if math.isnan(self._hypotheses[value].observed_statistics[0]):
            raise FitError(f"the fit to the data failed at {self.parameter} = {value:g}")
        return self._hypotheses[value]

    def _results(self, value: float) -> Floats:
        hypothesis = self._hypothesis(value)
        return self._run(f"calibration {self._edition}", value, hypothesis.run, hypothesis.batch_size, "toys")

    def _run(
        self, statistic: str, value: float, run: Callable[[int, range], Floats], size: int, label: str
    ) -> Floats:
        """Give the results of all toys, after running those that the store lacks."""
        value, description = float(value), f"{label} at {self.parameter} = {value:.5g}"
        missing = np.flatnonzero(~self._store.get(statistic, value, self.toys)[1]) + self.toys.start
        breaks = np.flatnonzero((np.diff(missing) > 1) | (missing[1:] % size == 0)) + 1
        batches = [range(part[0], part[-1] + 1) for part in np.split(missing, breaks) if len(part)]
        finished = ordered_map(partial(run, self.seed), batches, self._executor, description)
        for results, indices in zip(finished, batches, strict=True):
            self._store.add(Batch(statistic, value, indices.start, results))
            self.toys_run += len(indices)
        results = self._store.get(statistic, value, self.toys)[0]
        failed = np.isnan(results[:, 0]).sum()
        if failed and batches:
            warn(f"{description}: a fit failed in {failed} of {len(results)} toys")
        return results


def _tail(toys: Floats, observed: float) -> Estimate:
    extreme, failed = int((~(toys < observed - _TIE)).sum()), int(np.isnan(toys).sum())
    error = Estimate.fraction(extreme, len(toys)).error
    return Estimate((extreme + 1) / (len(toys) + 1), error, len(toys), failed)
