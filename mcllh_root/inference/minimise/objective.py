"""The kernels' bounded Newton minimiser and its search for other maxima: see src_cython/minimiser/."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import InputError
from ...kernels._minimiser import Outcome
from ...kernels.records import Curvature, Guide
from ...kernels.threads import Threads, threads_for
from ...model.compiled.observation import Observation
from ...model.core import Core

# How far above a maximum's log L a point must lie to count as another one.
HIGHER = 5e-4
# How far below the best log L another maximum may be foretold to lie, and still be looked for. The best fit
# also wants to know of those that an interval should mention.
_MARGIN = 0.1
_MARGIN_OF_BEST_FIT = 1.0
_SLOW = 300  # parameters, with which a fit may take long enough to show its progress


@dataclass(frozen=True)
class Objective:
    """The log L of an observation, to be maximised over the `free` parameters between `low` and `high`.

    `start` is where to begin if a given start cannot produce the data.
    """

    observation: Observation
    start: Floats
    free: Flags
    low: Floats
    high: Floats

    @classmethod
    def of(cls, core: Core) -> Objective:
        """Take the data and the parameters of a likelihood."""
        return cls(core.observation, core.start, core.free, core.low, core.high)

    def holding(self, indices: Sequence[int]) -> Objective:
        """Hold some more parameters."""
        free = self.free.copy()
        free[list(indices)] = False
        return Objective(self.observation, self.start, free, self.low, self.high)

    @property
    def threads(self) -> Threads:
        """The context for linear algebra of this model's size."""
        return threads_for(self.observation.model.compiled.dense_rows)

    def inside(self, x: Floats) -> Floats:
        """Stop the values at their limits."""
        return np.minimum(np.maximum(x, self.low), self.high)

    def logl(self, x: Floats) -> float:
        """Give log L, which is −∞ where the model refuses the values."""
        try:
            return self.observation.logl(x)
        except InputError:
            return -math.inf

    def refusal(self, x: Floats) -> str:
        """Say why the model refuses the values, if it does."""
        try:
            self.observation.logl(x)
        except InputError as error:
            return str(error)
        return ""

    def first_steps(self, x: Floats) -> Floats:
        """Guess each parameter's error from its size and its limits alone."""
        return 0.1 * np.minimum(np.where(x == 0, 1.0, np.abs(x)), self.high - self.low)


@dataclass(frozen=True)
class Maximum:
    """Where a fit ended.

    Attributes
    ----------
    point, logl
        All parameters, and log L there. That is −∞ if no allowed point was found.
    gradient
        In the held parameters it is that of the profile.
    failure
        Why this is no maximum, if it is not.
    others
        Lower maxima that were met, each as its log L and its point.
    derivatives
        Only if they were asked for.
    """

    point: Floats
    logl: float
    gradient: Floats
    failure: str = ""
    others: list[tuple[float, Floats]] = field(default_factory=list)
    derivatives: Curvature | None = None

    def or_better(self, other: Maximum) -> Maximum:
        """Give `other` if it is clearly higher, or is as high and has succeeded where this one failed."""
        mended = bool(self.failure) and not other.failure
        best, lesser = (
            (other, self) if other.logl > self.logl + (-HIGHER if mended else HIGHER) else (self, other)
        )
        others = [*best.others, *lesser.others, *[(lesser.logl, lesser.point)] * (not lesser.failure)]
        return Maximum(best.point, best.logl, best.gradient, best.failure, others, best.derivatives)


@contextmanager
def _progress() -> Iterator[Callable[[float], None]]:
    """Show the time and the latest log L on a terminal, once a fit has taken two seconds."""
    from tqdm import tqdm

    with tqdm(desc="fit", bar_format="{desc}: {elapsed}{postfix}", disable=None, leave=False, delay=2) as bar:

        def show(logl: float) -> None:
            bar.set_postfix_str(f"log L = {logl:.4f}", refresh=False)
            bar.update()

        yield show


def newton(
    objective: Objective,
    start: Floats,
    *,
    near: bool = False,
    derivatives: bool = False,
    guide: Guide | None = None,
    least: float = -math.inf,
) -> Maximum:
    """Climb from `start`, as `minimise` describes. Fail early if log L is sure to stay below the `least`."""
    margin, compiled = _MARGIN_OF_BEST_FIT if derivatives else _MARGIN, objective.observation.compiled
    with objective.threads, _progress() if derivatives and len(start) > _SLOW else nullcontext() as show:
        found = compiled.minimise(
            start,
            objective.free,
            objective.low,
            objective.high,
            near,
            margin,
            derivatives,
            -least,
            guide,
            show,
        )
    failure = ""
    if found.outcome == Outcome.IMPOSSIBLE:
        failure = (
            objective.refusal(found.point)
            or "log L is −∞ at the start: a bin has data and an expectation of 0"
        )
    elif found.outcome == Outcome.STALLED:
        failure = (
            f"it did not converge: the gradient promises {found.promised:.2g} more in log L; try other start "
            "values, and check that log L is smooth in its parameters"
        )
    return Maximum(found.point, found.logl, found.gradient, failure, found.others, found.curvature)
