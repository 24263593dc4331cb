"""What the constructions in one parameter and in two share: the data's fit, saved toys, and p-values."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from numbers import Real

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, warn
from ...model.fingerprint import edition, fingerprint, former_fingerprints, model_mark
from ...model.likelihood import Likelihood
from ...model.toys import toy_core, whole_number
from ..arguments import checked_level, require_free, require_likelihood
from ..fit.inflation import inflated
from ..minimise.profile import FitError
from .hypothesis import Hypothesis
from .observed import RealExperiment
from .results import Estimate
from .runner import Job, Runner
from .store import Store
from .tails import TIE

Path = str | os.PathLike[str]

DEFAULT_TOYS = 1000
_LARGEST_INFLATION = 1.5  # up to which toys were seen to cover


class Neyman:
    """Tests points of the parameters `names` with toys. The other arguments are those of `calibrate`."""

    def __init__(
        self,
        llh: Likelihood,
        names: Sequence[str],
        toys: int | range | None,
        seed: int,
        executor: Executor | None,
        save: Path | None,
        merge: Iterable[Path],
    ) -> None:
        require_likelihood(llh)
        for name in names:
            require_free(llh, name)
            if name in llh.unconstrained:
                raise InputError(f"no bin depends on parameter {name!r}, so it has no interval")
        self.parameters, self.seed = tuple(names), whole_number(seed, "seed")
        if not isinstance(toys, range | None):
            toys = range(whole_number(toys, "toys", 1))
        if toys is not None and (not toys or toys.start < 0 or toys.step != 1):
            raise InputError(
                f"`toys` must be a rising range of indices from 0 or more in steps of 1, not {toys}"
            )
        self._llh, self.asimov = llh, llh.asimov_values
        self._hypotheses: dict[tuple[float, ...], Hypothesis] = {}
        core = toy_core(llh.core)
        self._experiment = RealExperiment(core, *names)
        for name, inflation in inflated(core, self._experiment.fit, names).items():
            if inflation > _LARGEST_INFLATION:
                warn(
                    f"samples look so alike that the inflation of {name} is {inflation:.2g}; toys take their "
                    "noise for real differences and may undercover, so simulate more events or merge bins"
                )
        # Saved toys are filed under this. It must change if a seed and an index would give another toy.
        self._edition = edition(core)

        merge = [merge] if isinstance(merge, str | os.PathLike) else list(merge)
        run = {"analysis": None, "parameter": names[0] if len(names) == 1 else list(names), "seed": self.seed}
        if save is None and not merge:
            store = Store(run)
        else:
            fit = self._experiment.fit
            former = former_fingerprints(
                core, fit.maximum.point, np.sqrt(fit.covariance.diagonal()), names[0]
            )
            store = Store(run | {"analysis": fingerprint(core)}, save, merge, model_mark(core), former)
        ours = [f"{name} ".partition(" ")[2].startswith(f"{self._edition} ") for name, _ in store.keys]
        self._saved_values = {x for _, value in store.keys for x in np.ravel(value).tolist()}
        if store.set_aside or not all(ours):
            warn(
                "some saved toys were drawn from another model, which a later release has corrected; they "
                "stay in their file, and new ones are run"
            )
        self.toys = toys or (store.indices if merge else None) or range(DEFAULT_TOYS)
        self._runner = Runner(store, self.toys, self.seed, executor)

    @property
    def toys_run(self) -> int:
        """How many toys have been fitted so far, not counting those that were read from files."""
        return self._runner.toys_run

    def _pvalue(self, *values: float) -> Estimate:
        observed = self._hypothesis(*values).observed_statistics[0]
        if math.isinf(observed):
            return Estimate(0.0)
        return tail(self._runner.results([self._job(*values)])[0][:, 0], observed)

    def _level(self, cl: float, result: str) -> float:
        """Give the p-value at which a point is rejected, if the toys can reach it."""
        level, least = 1 - checked_level(cl), 1 / (len(self.toys) + 1)
        if least > level + 1e-12:
            needed = math.ceil(1 / level - 1 - 1e-9)
            raise InputError(f"{result} at {cl:g} needs at least {needed} toys, and ten times that is better")
        return max(level, least)

    def _checked(self, *values: float) -> tuple[float, ...]:
        for profile, value in zip(self._experiment.profiles, values, strict=True):
            low, high = profile.limits
            if not (isinstance(value, Real) and math.isfinite(value) and low <= value <= high):
                raise InputError(
                    f"{profile.name} must be a finite number in [{low:g}, {high:g}], not {value!r}"
                )
        return tuple(map(float, values))

    def _hypothesis(self, *values: float) -> Hypothesis:
        values = self._checked(*values)
        if values not in self._hypotheses:
            self._hypotheses[values] = Hypothesis.fit(self._experiment, *values)
        if math.isnan(self._hypotheses[values].observed_statistics[0]):
            raise FitError(f"the fit to the data failed at {self._place(*values)}")
        return self._hypotheses[values]

    def _job(self, *values: float) -> Job:
        hypothesis, values = self._hypothesis(*values), self._checked(*values)
        tested, description = values if len(values) > 1 else values[0], f"toys at {self._place(*values)}"
        return Job(f"calibration {self._edition}", tested, hypothesis.run, hypothesis.batch_size, description)

    def _place(self, *values: float) -> str:
        return ", ".join(f"{name} = {x:.5g}" for name, x in zip(self.parameters, values, strict=True))


def tail(toys: Floats, observed: float) -> Estimate:
    """Give the share of toys that are as extreme as the data, which count as one. So does a failed fit."""
    extreme, failed = int((~(toys < observed - TIE)).sum()), int(np.isnan(toys).sum())
    error = Estimate.fraction(extreme, len(toys)).error
    return Estimate((extreme + 1) / (len(toys) + 1), error, len(toys), failed)


def checked_levels(cl: float | Sequence[float]) -> list[float]:
    """Check one confidence level or several."""
    levels = [checked_level(level) for level in np.ravel(cl).tolist()]
    if not levels:
        raise InputError("`cl` is empty")
    return levels
