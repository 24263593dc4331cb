"""A new simulation at every step of a scan: how much each method's likelihood fluctuates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..model.methods import get_method
from ..model.toys import stream
from . import figures
from .experiment import Experiment
from .scenarios import Variant
from .study import Campaign, Study

DEFAULTS = Campaign(experiment=Experiment(signal=0), sizes=(30, 100, 300, 3000), toys=50)
NORMS = np.geomspace(0.4, 2.5, 21)

_VARIANTS = {
    "barlow_beeston": Variant("barlow_beeston"),
    "gluesenkamp2018": Variant("gluesenkamp2018"),
    "gen2": Variant("gen2"),
    "gen1": Variant("gen1"),
    "gen1, Z2": Variant("gen1", {"empty_bins": "all"}),
    "gen3, no Z": Variant("gen3", {"empty_bins": "none"}),
    **{f"gen3, s={s}": Variant("gen3", {"s": s}) for s in (1, 3, 10)},
    "gen3, s=10, no M": Variant("gen3", {"s": 10, "mean_adjustment": False}),
}


def run(campaign: Campaign[Experiment]) -> Study:
    """Scan the background's norm over one set of data, and find the central 90% band of the scans."""
    rows = []
    scans = campaign.repeat(partial(_scan, replace(campaign, executor=None)), campaign.sizes)
    for size, costs in zip(campaign.sizes, scans, strict=True):
        for i, label in enumerate(_VARIANTS):
            low, median, high = (
                np.quantile(costs[:, :, i], [0.05, 0.5, 0.95], axis=0) - costs[:, :, i].mean(0).min()
            )
            band = {
                "norm": NORMS.tolist(),
                "low": low.tolist(),
                "median": median.tolist(),
                "high": high.tolist(),
            }
            lowest = _minimum(costs[:, :, i].mean(axis=0))
            width = float(np.mean(high - low))
            rows.append(
                {"size": size, "method": label, "band_width": width, "best_norm": lowest, "band": band}
            )
    summary = "The band holds the central 90% of −2 log L; its width is the mean over the scan."
    return campaign.result(rows, summary, figures.fluctuations)


def _scan(campaign: Campaign[Experiment], size: int, index: int) -> list[list[float]]:
    experiment, methods = campaign.experiment, [get_method(v.method, **v.options) for v in _VARIANTS.values()]
    data, rng = experiment.observe(stream(campaign.seed)), stream(campaign.seed, size, index)
    costs = []
    for norm in NORMS:
        datasets = experiment.simulate(rng, size, size)
        likelihoods = (experiment.likelihood(data, datasets, ("background",), method) for method in methods)
        costs.append([-2 * llh.logl(background=norm) for llh in likelihoods])
    return costs


def _minimum(costs: np.ndarray) -> float:
    """Locate the minimum of the mean scan, which is still noisy, by a quartic in the norm's logarithm."""
    fine = np.linspace(np.log(NORMS[0]), np.log(NORMS[-1]), 1000)
    return float(np.exp(fine[np.polynomial.Polynomial.fit(np.log(NORMS), costs, 4)(fine).argmin()]))
