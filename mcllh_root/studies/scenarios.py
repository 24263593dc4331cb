"""The paper's four scenarios: the likelihood ratio, coverage and the estimate, against sample size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..inference.calibration_results import Estimate
from ..inference.fit.profile import sigmas
from ..inference.toys.methods import likelihood_ratio
from ..inference.toys.streams import stream
from ..model._arrays import Floats
from ..model.dataset import Dataset
from ..model.likelihood import Likelihood
from ..model.methods import get_method
from . import figures
from .experiment import TRUTH, Experiment
from .study import Plan, Row, Study

LEVELS = {"68": 0.6827, "95": 0.95}

# Some methods have several maxima at low statistics, so each fit starts from the best of a coarse scan.
_NORMS = np.geomspace(0.1, 10, 21)
_SCANS = {"signal": _NORMS, "background": _NORMS, "index": np.linspace(0.5, 3.5, 13)}


@dataclass(frozen=True)
class Variant:
    """A method with its options. With `exact_moments` it is told the expected sums, not a sample's."""

    method: str
    options: Mapping[str, Any] = field(default_factory=dict)
    exact_moments: bool = False


VARIANTS = {
    **{name: Variant(name) for name in ("poisson", "asy", "barlow_beeston", "gluesenkamp2018", "gen1")},
    **{name: Variant(name) for name in ("gen2", "gen2_effective", "gen3")},
    "gen2, no M": Variant("gen2", {"mean_adjustment": False}),
    "gen2, no Z": Variant("gen2", {"empty_bins": "none"}),
    "gen2, U": Variant("gen2", {"wide_variance": True}),
    "gen2, exact moments": Variant(
        "gen2", {"mean_adjustment": False, "empty_bins": "none"}, exact_moments=True
    ),
    "exact_cpd, exact moments": Variant("exact_cpd", exact_moments=True),
}
_ALWAYS = ("poisson", "asy", "barlow_beeston", "gen2", "gen3")


@dataclass(frozen=True)
class Scenario:
    """A fit of one parameter. Both samples grow together, unless the background's size is given."""

    parameter: str
    variants: tuple[str, ...]
    plan: Plan
    background_size: int | None = None

    def run(self, plan: Plan) -> Study:
        """Fit every toy with every variant, and with infinite simulation."""
        if self.parameter == "signal" and not plan.experiment.signal:
            raise InputError(f"the study {plan.name!r} needs a signal")
        results = replace(self, plan=replace(plan, executor=None))._once
        rows = [
            {"size": size, "method": label, **_summary(fits[:, i + 1], fits[:, 0], TRUTH[self.parameter])}
            for size, fits in zip(plan.sizes, plan.repeat(results, plan.sizes), strict=True)
            for i, label in enumerate(self.variants)
        ]
        grown = "signal events" if self.background_size else "events of each sample"
        summary = f"The fit is of {self.parameter}; size is the mean number of generated {grown}."
        return plan.result(rows, summary, figures.scenario)

    def _once(self, size: int, index: int) -> list[tuple[float, float]]:
        experiment, free = self.plan.experiment, (self.parameter,)
        rng = stream(self.plan.seed, size, index)
        data, sizes = experiment.observe(rng), (self.background_size or size, size)
        samples: dict[bool, dict[str, Dataset]] = {False: experiment.simulate(rng, *sizes)}
        fits = [self._fit(experiment.likelihood(data, experiment.infinite, free, "poisson"))]
        for variant in (VARIANTS[label] for label in self.variants):
            if variant.exact_moments not in samples:
                samples[True] = experiment.exact_moments(*sizes)
            method = get_method(variant.method, **variant.options)
            fits.append(self._fit(experiment.likelihood(data, samples[variant.exact_moments], free, method)))
        return fits

    def _fit(self, llh: Likelihood) -> tuple[float, float]:
        start = max(_SCANS[self.parameter][:, None], key=llh.logl_at)
        ratio = likelihood_ratio(llh.core, self.parameter, np.array([TRUTH[self.parameter]]), start)
        return ratio.ratio, ratio.estimate


def coverage_columns(covered: Mapping[str, Any], failed: int) -> Row:
    """Turn each level's truth values into the share of toys covered, with its error."""
    row: Row = {}
    for label, hits in covered.items():
        share = Estimate.fraction(int(np.sum(hits)), len(hits))
        row |= {f"coverage_{label}": float(share), f"coverage_{label}_error": share.error}
    return row | {"failed": failed}


def asymptotic(ratios: Floats) -> dict[str, Any]:
    """Say for each level which toys the χ² threshold covers. A failed fit, which is NaN, covers nothing."""
    return {label: ratios <= sigmas(cl) ** 2 for label, cl in LEVELS.items()}


def _summary(fits: Floats, ideal: Floats, truth: float) -> Row:
    ratios, estimates = fits.T
    good = ~np.isnan(ratios + ideal[:, 0])
    row = dict.fromkeys(("ratio_bias", "estimate_bias", "estimate_variance"), np.nan)
    if good.any():
        row = {
            "ratio_bias": np.median(np.sqrt(ratios[good]) - np.sqrt(ideal[good, 0])),
            "estimate_bias": np.median(estimates[good]) - truth,
            "estimate_variance": np.var(estimates[good]),
        }
    numbers = {key: float(number) for key, number in row.items()}
    return numbers | coverage_columns(asymptotic(ratios), int(np.isnan(ratios).sum()))


SCENARIOS = {
    "equal-weights": Scenario(
        "background",
        (
            *_ALWAYS,
            "gen2, no M",
            "gen2, exact moments",
            "gen1",
            "gluesenkamp2018",
            "exact_cpd, exact moments",
        ),
        Plan(experiment=Experiment(signal=0), sizes=(3, 10, 30, 100, 300, 3000)),
    ),
    "limited-background": Scenario(
        "signal",
        (*_ALWAYS, "gen2, no M", "gen2, exact moments", "gen2_effective", "gen2, no Z", "gen2, U"),
        Plan(experiment=Experiment(weighted=True), sizes=(3, 10, 30, 100, 300, 3000)),
        background_size=30,
    ),
    "small-peak": Scenario(
        "signal",
        (*_ALWAYS, "gen2, no M", "gen2, exact moments", "gen2_effective"),
        Plan(
            experiment=Experiment(background=20_000, signal=300, weighted=True),
            sizes=(10, 30, 100, 300, 3000, 30_000),
        ),
    ),
    "spectral-index": Scenario(
        "index",
        (*_ALWAYS, "gen2, no M", "gen2_effective"),
        Plan(experiment=Experiment(weighted=True), sizes=(10, 30, 100, 300, 1000, 3000)),
    ),
}
