"""Toys as whole analyses with resampled events, which any method can fit, to measure its coverage."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.core import Core
from ...model.likelihood import Likelihood
from ...model.methods import Method, get_method
from ..minimise.minimiser import minimise
from ..minimise.objective import Objective
from .hypothesis import Hypothesis

_USUAL_METHODS = ("poisson", "asy", "barlow_beeston", "gen2")


class Ratio(NamedTuple):
    """``−2 Δlog L`` of a tested value, and the best value and ``−log L`` there. All NaN if a fit failed."""

    ratio: float
    estimate: float
    cost: float


def likelihood_ratio(core: Core, parameter: str, tested: Floats, start: Floats | None = None) -> Ratio:
    """Fit with the parameter held as in `tested`, then freely, from there or from a better `start`."""
    index, objective = core.index[parameter], Objective.of(core)
    held = minimise(objective.holding([index]), tested)
    best = minimise(objective, held.point if start is None or objective.logl(start) < held.logl else start)
    # A log L of −∞ is no failure: the tested value cannot produce the data.
    if best.failure or (held.failure and held.logl > -math.inf):
        return Ratio(math.nan, math.nan, math.nan)
    return Ratio(max(2 * (best.logl - held.logl), 0.0), float(best.point[index]), -best.logl)


def usable_methods(llh: Likelihood, given: Iterable[Any] | None) -> tuple[dict[str, Method], dict[str, str]]:
    """Name the methods that can run on this analysis, and give the others' reasons."""
    if given is None:
        given = [*llh.core.methods, *_USUAL_METHODS]
    usable, refused = {}, {}
    for method in map(get_method, [given] if isinstance(given, str | Method) else given):
        try:
            llh.core.changed(method=method)
            usable[str(method)] = method
        except InputError as error:
            refused[str(method)] = str(error)
    return usable, refused


@dataclass(frozen=True)
class MethodToys:
    """The toys of a hypothesis, for one method. A toy's index gives every method the same experiment."""

    batch_size: ClassVar[int] = 25

    core: Core
    hypothesis: Hypothesis
    method: Method

    @property
    def label(self) -> str:
        """What saved toys of this method are filed under."""
        resampled = [
            dataset.events is not None
            for region in self.hypothesis.model.regions
            for dataset, filled in zip(region.datasets, region.filled, strict=True)
            if filled.any()
        ]
        return json.dumps([self.method.name, self.method.options, resampled])

    def run(self, seed: int, indices: range) -> Floats:
        """Give a row for each toy: the method's likelihood ratio at the true value, and its best cost."""
        hypothesis, results = self.hypothesis, np.full((len(indices), 2), math.nan)
        name, truth = (
            hypothesis.model.names[hypothesis.parameters[0]],
            hypothesis.model.named(hypothesis.point),
        )
        for row, index in enumerate(indices):
            try:
                core = self.analysis(seed, index)
                found = likelihood_ratio(core, name, np.clip(core.point(truth), core.low, core.high))
            except InputError:  # such as a negative cell that the analysis refuses; it counts as a failed fit
                continue
            results[row] = found.ratio, found.cost
        return results

    def analysis(self, seed: int, index: int) -> Core:
        """Draw one toy as a likelihood."""
        return self.hypothesis.generator.analysis(self.core, seed, index, self.method)
