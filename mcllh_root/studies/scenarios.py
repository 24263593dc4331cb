"""The paper's four scenarios and three searches: bias and coverage, against the size of the simulation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import Floats
from ..errors import InputError
from ..inference.fit.pseudo_events import RECOMMENDED
from ..inference.minimise.profile import sigmas
from ..inference.toys.coverage import likelihood_ratio
from ..inference.toys.results import Estimate
from ..model.core import Core
from ..model.methods import get_method
from ..model.toys import stream
from . import figures
from .design import TRUTH, Design
from .experiment import Experiment
from .searches import FallingClassifier, NarrowPeak
from .study import Campaign, Row, Study

LEVELS = {"68": 0.6827, "95": 0.95}

# Some methods have several maxima at low statistics, so each fit starts from the best of a coarse scan.
_NORMS = np.geomspace(0.1, 10, 21)
_SCANS = {"signal": _NORMS, "background": _NORMS, "index": np.linspace(0.5, 3.5, 13)}


@dataclass(frozen=True)
class Variant:
    """A method with its options.

    With `exact_moments` it is told the expected sums, not a sample's. Without `reach` it is not told which
    sample is the signal, so that all of its empty cells are sources.
    """

    method: str
    options: Mapping[str, Any] = field(default_factory=dict)
    exact_moments: bool = False
    reach: bool = True

    def of(self, core: Core) -> Core:
        """Put a model under this variant."""
        core = core if self.reach else core.edited(replace(core.description, pois=()))
        return core.changed(method=get_method(self.method, **self.options))


VARIANTS = {
    **{name: Variant(name) for name in ("poisson", "asy", "barlow_beeston", "gluesenkamp2018", "gen1")},
    **{name: Variant(name) for name in ("gen2", "gen2_effective", "gen3", RECOMMENDED)},
    f"{RECOMMENDED}, no reach": Variant(RECOMMENDED, reach=False),
    "gen2, no M": Variant("gen2", {"mean_adjustment": False}),
    "gen2, no Z": Variant("gen2", {"empty_bins": "none"}),
    "gen2, U": Variant("gen2", {"wide_variance": True}),
    "gen2, exact moments": Variant(
        "gen2", {"mean_adjustment": False, "empty_bins": "none"}, exact_moments=True
    ),
    "exact_cpd, exact moments": Variant("exact_cpd", exact_moments=True),
}
_IN_SEARCHES = (RECOMMENDED, "poisson", "asy", "barlow_beeston", "gen2")
_ALWAYS = (*_IN_SEARCHES, "gen3")


@dataclass(frozen=True)
class Scenario:
    """A fit of one parameter. All samples grow together, unless the backgrounds' size is given."""

    parameter: str
    variants: tuple[str, ...]
    campaign: Campaign[Design]
    background_size: int | None = None

    def run(self, campaign: Campaign[Design]) -> Study:
        """Fit every toy with every variant, and with infinite simulation."""
        if self.parameter == "signal" and not campaign.experiment.signal:
            raise InputError(f"the study {campaign.name!r} needs a signal")
        results = replace(self, campaign=replace(campaign, executor=None)).fit_toy
        rows = [
            {"size": size, "method": label, **_summary(fits[:, i + 1], fits[:, 0], TRUTH[self.parameter])}
            for size, fits in zip(campaign.sizes, campaign.repeat(results, campaign.sizes), strict=True)
            for i, label in enumerate(self.variants)
        ]
        grown = "signal events" if self.background_size else "events of each sample"
        summary = f"The fit is of {self.parameter}; size is the mean number of generated {grown}."
        return campaign.result(rows, summary, figures.scenario)

    def fit_toy(self, size: int, index: int) -> list[tuple[float, float]]:
        """Fit one toy with infinite simulation, and then with each variant."""
        experiment, free = self.campaign.experiment, (self.parameter,)
        rng = stream(self.campaign.seed, size, index)
        data, sizes = experiment.observe(rng), (self.background_size or size, size)
        samples = {False: experiment.simulate(rng, *sizes)}
        variants = [VARIANTS[label] for label in self.variants]
        if isinstance(experiment, Experiment) and any(variant.exact_moments for variant in variants):
            samples[True] = experiment.exact_moments(*sizes)
        cores = {key: experiment.likelihood(data, x, free, "poisson").core for key, x in samples.items()}
        return [
            self._fit(experiment.likelihood(data, experiment.infinite, free, "poisson").core),
            *(self._fit(x.of(cores[x.exact_moments])) for x in variants),
        ]

    def _fit(self, core: Core) -> tuple[float, float]:
        start = max(_SCANS[self.parameter][:, None], key=core.observation.logl)
        ratio = likelihood_ratio(core, self.parameter, np.array([TRUTH[self.parameter]]), start)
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
        Campaign(experiment=Experiment(signal=0), sizes=(3, 10, 30, 100, 300, 3000)),
    ),
    "limited-background": Scenario(
        "signal",
        (*_ALWAYS, "gen2, no M", "gen2, exact moments", "gen2_effective", "gen2, no Z", "gen2, U"),
        Campaign(experiment=Experiment(weighted=True), sizes=(3, 10, 30, 100, 300, 3000)),
        background_size=30,
    ),
    "small-peak": Scenario(
        "signal",
        (*_ALWAYS, "gen2, no M", "gen2, exact moments", "gen2_effective"),
        Campaign(
            experiment=Experiment(background=20_000, signal=300, weighted=True),
            sizes=(10, 30, 100, 300, 3000, 30_000),
        ),
    ),
    "spectral-index": Scenario(
        "index",
        (*_ALWAYS, "gen2, no M", "gen2_effective"),
        Campaign(experiment=Experiment(weighted=True), sizes=(10, 30, 100, 300, 1000, 3000)),
    ),
    "narrow-peak": Scenario(
        "signal",
        _IN_SEARCHES,
        Campaign(experiment=NarrowPeak(), sizes=(10, 30, 100, 300, 3000)),
        background_size=10_000,
    ),
    "thin-signal": Scenario(
        "signal",
        (RECOMMENDED, f"{RECOMMENDED}, no reach", *_IN_SEARCHES[1:]),
        Campaign(
            experiment=NarrowPeak(bins=50, background=400, signal=120, peak=0.4, width=0.025, decay=0.6),
            sizes=(6, 12, 25, 100),
        ),
        background_size=400,
    ),
    "falling-classifier": Scenario(
        "signal", _IN_SEARCHES, Campaign(experiment=FallingClassifier(), sizes=(100, 300, 1000, 3000, 10_000))
    ),
}
