"""The coverage of calibrated and of asymptotic intervals, for each parameter and kind of simulation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Floats
from ..errors import InputError
from ..inference.fit.pseudo_events import RECOMMENDED
from ..inference.fit.result import FitResult
from ..inference.minimise.profile import FitError
from ..inference.toys.calibration import Calibration, calibrate
from ..inference.toys.coverage import likelihood_ratio
from ..model.likelihood import Likelihood
from ..model.toys import stream
from . import figures
from .design import TRUTH
from .experiment import Experiment
from .scenarios import LEVELS, asymptotic, coverage_columns
from .study import Campaign, Row, Study

DEFAULTS = Campaign(experiment=Experiment(), sizes=(10, 30, 100, 300, 3000), toys=600)
# With 500 experiments, a coverage of 0.92 is three errors below 0.95.
ALL_FREE_DEFAULTS = replace(DEFAULTS, sizes=(10, 30, 300), toys=500)
METHODS = ("poisson", "asy", "gen2", "barlow_beeston", RECOMMENDED)
_QUICK_METHODS = (RECOMMENDED, "gen2")

# These set a p-value's noise, and hardly its coverage. With 60 ranks the two levels are 3/60 and 19/60.
INNER_TOYS = 59
# An interval costs some twenty p-values, so only one experiment in this many gets its intervals too.
# At the largest size, where their width is what matters, more do.
INTERVAL_EVERY = 60
INTERVAL_EVERY_AT_LARGEST = 20


@dataclass(frozen=True)
class _Setting:
    experiment: Experiment
    parameter: str
    free: tuple[str, ...]
    size: int
    seed: int
    largest: bool

    def draw(self, index: int) -> tuple[Likelihood, np.random.Generator]:
        """Draw one experiment, and give it with the rest of its random stream."""
        experiment, size = self.experiment, self.size
        rng = stream(self.seed, list(TRUTH).index(self.parameter), experiment.weighted, size, index)
        return experiment.likelihood(
            experiment.observe(rng), experiment.simulate(rng, size, size), self.free
        ), rng

    def ratios(self, llh: Likelihood, methods: tuple[str, ...]) -> list[float]:
        """Give each method's −2Δlog L at the truth."""
        return [
            likelihood_ratio(llh.core.changed(method=x), self.parameter, llh.start).ratio for x in methods
        ]

    def columns(self) -> Row:
        """Begin a row."""
        simulation = "weighted" if self.experiment.weighted else "equal"
        return {"parameter": self.parameter, "simulation": simulation, "size": self.size}


def _settings(campaign: Campaign[Experiment], all_free: bool) -> list[_Setting]:
    if not campaign.experiment.signal:
        raise InputError(f"the study {campaign.name!r} needs a signal")
    experiments = [replace(campaign.experiment, weighted=weighted) for weighted in (False, True)]
    return [
        _Setting(
            experiment,
            parameter,
            tuple(TRUTH) if all_free else (parameter,),
            size,
            campaign.seed,
            size == campaign.sizes[-1],
        )
        for parameter in TRUTH
        for experiment in experiments
        for size in campaign.sizes
    ]


def run(campaign: Campaign[Experiment], all_free: bool = False) -> Study:
    """Test the true value in every experiment. The other parameters are known, unless `all_free`."""
    settings = _settings(campaign, all_free)
    rows = [_row(*pair) for pair in zip(settings, campaign.repeat(_once, settings), strict=True)]
    counts = {"calibrate": sum(_is_safe(row) for row in rows)}
    counts |= {name: sum(_is_safe(row["asymptotic"][name]) for row in rows) for name in (*METHODS, "union")}
    nominal = sum(row["verdict"] == "nominal" for row in rows)
    summary = (
        f"Of {len(rows)} settings, these reach 0.90 at nominal 95% and 0.58 at 68%: "
        f"{', '.join(f'{name} {count}' for name, count in counts.items())}. "
        f"calibrate is nominal (0.92 or more, and 0.60 to 0.78) in {nominal}."
    )
    return campaign.result(rows, summary, figures.coverage)


def run_all_free(campaign: Campaign[Experiment]) -> Study:
    """Run with the other two parameters as nuisance parameters."""
    return run(campaign, all_free=True)


def run_asymptotic(campaign: Campaign[Experiment]) -> Study:
    """Test the true value by Wilks's theorem alone, in the same experiments as `run`."""
    settings = _settings(campaign, all_free=False)
    rows = [
        {**setting.columns(), "method": method, **_asymptotic_columns(ratios)}
        for setting, results in zip(settings, campaign.repeat(_once_asymptotic, settings), strict=True)
        for method, ratios in zip(_QUICK_METHODS, results.T, strict=True)
    ]
    lowest = {x: min(row["coverage_95"] for row in rows if row["method"] == x) for x in _QUICK_METHODS}
    summary = (
        f"The lowest coverage at nominal 95%: {', '.join(f'{x} {share:.3f}' for x, share in lowest.items())}."
    )
    return campaign.result(rows, summary, figures.coverage)


def _once_asymptotic(setting: _Setting, index: int) -> list[float]:
    return setting.ratios(setting.draw(index)[0], _QUICK_METHODS)


def _asymptotic_columns(ratios: Floats) -> Row:
    return coverage_columns(asymptotic(ratios), int(np.isnan(ratios).sum()))


def _once(setting: _Setting, index: int) -> list[float]:
    (llh, rng), name = setting.draw(index), setting.parameter
    ratios = setting.ratios(llh, METHODS)
    pvalue, failed_toys, intervals = math.nan, 0, [math.nan] * 2 * len(LEVELS)
    try:
        calibration = calibrate(llh, name, toys=INNER_TOYS, seed=int(rng.integers(2**63)))
        pvalue = found = calibration.pvalue(TRUTH[name])
        failed_toys = found.failed
        if index % (INTERVAL_EVERY_AT_LARGEST if setting.largest else INTERVAL_EVERY) == 0:
            intervals = _intervals(llh, calibration)
    except FitError:
        pvalue = math.nan
    return [pvalue, failed_toys, *ratios, *intervals]


def _intervals(llh: Likelihood, calibration: Calibration) -> list[float]:
    """For each level: whether the interval holds the truth, and its width over that of `gen2`'s."""
    name, result, found = calibration.parameter, FitResult(llh), []
    for cl in LEVELS.values():
        low, high = calibration.interval(cl)
        width = float(np.ptp(result.interval(name, cl=cl))) if result.valid else math.nan
        found += [low <= TRUTH[name] <= high, (high - low) / width]
    return found


def _row(setting: _Setting, results: Floats) -> Row:
    pvalues, failed_toys = results[:, :2].T
    ratios = dict(zip(METHODS, results[:, 2 : 2 + len(METHODS)].T, strict=True))
    ratios["union"] = np.fmin(ratios["gen2"], ratios["barlow_beeston"])
    # 1 − 0.95 is a little over 0.05, and a p-value of exactly 3/60 must be rejected either way.
    covered = {label: pvalues > 1 - cl + 1e-12 for label, cl in LEVELS.items()}
    row: Row = {
        **setting.columns(),
        **coverage_columns(covered, int(np.isnan(pvalues).sum())),
        "failed_toys": int(failed_toys.sum()),
    }
    nominal = row["coverage_95"] >= 0.92 and 0.60 <= row["coverage_68"] <= 0.78
    row["verdict"] = "nominal" if nominal else "safe, not nominal" if _is_safe(row) else "undercovers"

    intervals = results[:, 2 + len(METHODS) :].reshape(len(results), len(LEVELS), 2)
    made = ~np.isnan(intervals[:, 0, 0])
    row["intervals"] = {"made": int(made.sum())}
    for label, (holds, widths) in zip(LEVELS, intervals[made].transpose(1, 2, 0), strict=True):
        widths = widths[~np.isnan(widths)]
        row[f"width_{label}"] = float(np.median(widths)) if len(widths) else math.nan
        row["intervals"][f"covered_{label}"] = int(holds.sum())
        row["intervals"][f"unlike_pvalue_{label}"] = int((holds != covered[label][made]).sum())
    row["asymptotic"] = {name: _asymptotic_columns(ratio) for name, ratio in ratios.items()}
    return row


def _is_safe(row: Row) -> bool:
    return bool(row["coverage_95"] >= 0.90 and row["coverage_68"] >= 0.58)
