"""Two faults that millions of events do not cure: coverage before and after the treatment of each."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from typing_extensions import override

from .._arrays import Floats
from ..denoising import denoise
from ..errors import InputError
from ..histograms.dataset import Dataset
from ..inference.fit.inflation import inflations
from ..inference.fit.pseudo_events import RECOMMENDED
from ..inference.minimise.profile import BestFit, FitError, Profile, sigmas
from ..inference.toys.calibration import calibrate
from ..model.core import Core
from ..model.likelihood import Likelihood
from ..model.toys import stream
from . import figures
from .coverage import INNER_TOYS
from .design import TRUTH
from .scenarios import asymptotic, coverage_columns
from .searches import Search, falling, peak
from .study import Campaign, Study


@dataclass(frozen=True, kw_only=True)
class LargeSearch(Search):
    """A signal and a background, both with free norms, of so many events that only their sums are drawn."""

    treatments: ClassVar[tuple[str, ...]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(above_zero=("signal",))
        if self.scatter:
            raise InputError("this experiment has equal weights, so its `scatter` must be 0")

    @override
    def _generate(self, rng: np.random.Generator, name: str, size: float) -> Dataset | None:
        dataset = _counted(rng, self.infinite[name].sumw, getattr(self, name) / size)
        return dataset if dataset.sumw.any() else None

    def _model(self, data: Floats, datasets: dict[str, Dataset], **keys: Any) -> Likelihood:
        norms = {name: name for name in datasets}
        return Likelihood(data, datasets, method=RECOMMENDED, norms=norms, poi="signal", **keys)

    @abstractmethod
    def trial(self, rng: np.random.Generator, size: int) -> list[Floats]:
        """Draw one experiment. Give −2Δlog L at the true signal, and its error, under each treatment."""


@dataclass(frozen=True, kw_only=True)
class Lifetimes(LargeSearch):
    """Two decays that only their lifetimes tell apart.

    Attributes
    ----------
    decay, difference
        The background's lifetime, and by what share of that the signal's is longer.
    """

    treatments = ("plain", "widened", "calibrated")

    bins: int = 100
    background: float = 1e5
    signal: float = 1e5
    decay: float = 0.4
    difference: float = 0.15

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(above_zero=("decay", "difference"))

    @override
    def _yields(self, edges: Floats) -> dict[str, Floats]:
        return {
            "background": self.background * falling(edges, self.decay),
            "signal": self.signal * falling(edges, self.decay * (1 + self.difference)),
        }

    @override
    def trial(self, rng: np.random.Generator, size: int) -> list[Floats]:
        llh = self._model(self.observe(rng), self.simulate(rng, size, size))
        best = BestFit.find(llh.core)
        plain, (inflation,) = _tested(llh.core, best), inflations(llh.core, best, [llh.core.index["signal"]])
        try:
            toys = calibrate(llh, "signal", toys=INNER_TOYS, seed=int(rng.integers(2**63)))
            # As the −2Δlog L that has this p-value. One of exactly 0.05 is rejected.
            calibrated = sigmas(1 - (1 - 1e-9) * toys.pvalue(TRUTH["signal"])) ** 2
        except FitError:
            calibrated = np.nan
        return [plain, plain * [1 / inflation, np.sqrt(inflation)], np.array([calibrated, np.nan])]


@dataclass(frozen=True, kw_only=True)
class NoisyVariations(LargeSearch):
    """A broad peak on a background with shape systematics, each side of which is simulated on its own.

    Attributes
    ----------
    systematics, shift
        Their number and size: the k-th moves the background by ``shift·cos(kπx)/k``. Their true values are
        drawn from their constraints.
    """

    treatments = ("as simulated", "denoised", "denoised, noise gauged", "true variations")

    bins: int = 25
    background: float = 1e6
    signal: float = 2e4
    systematics: int = 6
    shift: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(above_zero=("systematics", "shift"))
        if self.shift > 0.1:
            raise InputError(f"the experiment's `shift` must be at most 0.1, not {self.shift}")

    @override
    def _yields(self, edges: Floats) -> dict[str, Floats]:
        return {
            "background": self.background * falling(edges, 0.7),
            "signal": self.signal * peak(edges, 0.55, 0.12),
        }

    @override
    def trial(self, rng: np.random.Generator, size: int) -> list[Floats]:
        orders, x = (
            np.arange(1, self.systematics + 1)[:, np.newaxis],
            (np.arange(self.bins) + 0.5) / self.bins,
        )
        truth, shifts = self.infinite["background"].sumw, self.shift * np.cos(np.pi * orders * x) / orders
        moved = truth * (1 + rng.normal(size=len(shifts)) @ shifts)
        data = rng.poisson(moved + self.infinite["signal"].sumw).astype(np.float64)
        datasets, weight = self.simulate(rng, size, size), self.background / size

        def model(sides: list[list[Any]], noise: str) -> Likelihood:
            systematics = {
                f"shape_{k}": {"samples": ["background"], "down": down, "up": up, "noise": noise}
                for k, (down, up) in enumerate(sides, 1)
            }
            return self._model(data, datasets, systematics=systematics)

        simulated = [[_counted(rng, truth * (1 + side * x), weight) for side in (-1, 1)] for x in shifts]
        true = [[datasets["background"].sumw * (1 + side * x) for side in (-1, 1)] for x in shifts]
        raw = model(simulated, "independent")
        models = (
            raw,
            denoise(raw).likelihood,
            denoise(model(simulated, "auto")).likelihood,
            model(true, "none"),
        )
        return [_tested(each.core, BestFit.find(each.core)) for each in models]


CAMPAIGNS: dict[str, Campaign[LargeSearch]] = {
    "noisy-variations": Campaign(
        experiment=NoisyVariations(), sizes=(300_000, 10**6, 10**7, 10**8), toys=300
    ),
    "look-alike": Campaign(experiment=Lifetimes(), sizes=(10_000, 30_000, 100_000, 10**6), toys=1000),
}


def run(campaign: Campaign[LargeSearch]) -> Study:
    """Test the true signal strength in every experiment, under each treatment."""
    rows = []
    trials = campaign.repeat(partial(_once, replace(campaign, executor=None)), campaign.sizes)
    for size, found in zip(campaign.sizes, trials, strict=True):
        for label, (ratios, errors) in zip(
            campaign.experiment.treatments, found.transpose(1, 2, 0), strict=True
        ):
            failed = np.isnan(ratios)
            errors_found = errors[~failed & ~np.isnan(errors)]  # toys give none
            width = float(np.median(errors_found)) if len(errors_found) else None
            columns = coverage_columns(asymptotic(ratios), int(failed.sum()))
            rows.append({"size": size, "method": label, "error": width, **columns})
    summary = (
        f"The fit is of signal and background, under {RECOMMENDED}; size is the mean number of generated "
        "events of each sample, and error the median of the signal's."
    )
    return campaign.result(rows, summary, figures.treatments)


def _once(campaign: Campaign[LargeSearch], size: int, index: int) -> list[Floats]:
    return campaign.experiment.trial(stream(campaign.seed, size, index), size)


def _counted(rng: np.random.Generator, yields: Floats, weight: float) -> Dataset:
    events = rng.poisson(yields / weight)
    return Dataset.from_moments(events * weight, events * weight**2)


def _tested(core: Core, best: BestFit) -> Floats:
    """Give −2Δlog L at the true signal and the signal's error, or NaN if a fit fails."""
    index = core.index["signal"]
    try:
        ratio = np.nan if best.failure else Profile(best, index).statistic(TRUTH["signal"])
    except FitError as error:
        ratio = np.nan if error.better is None else 0.0  # the truth fits better than what was found
    return np.array([ratio, np.sqrt(best.covariance[index, index])])
