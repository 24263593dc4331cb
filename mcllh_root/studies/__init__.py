"""Toy experiments that measure bias and coverage: the paper's, sparse searches, and faults of large samples.

``run("equal-weights")`` gives a `Study`, with a table, JSON and a figure.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from ..errors import InputError, unknown_name
from ..model.toys import whole_number
from . import coverage, fluctuations, scenarios, treatments
from .experiment import Experiment
from .study import Campaign, Study

__all__ = ["NAMES", "Experiment", "Study", "run"]

_STUDIES: dict[str, tuple[Callable[[Campaign[Any]], Study], Campaign[Any]]] = {
    **{name: (scenario.run, scenario.campaign) for name, scenario in scenarios.SCENARIOS.items()},
    **{name: (treatments.run, campaign) for name, campaign in treatments.CAMPAIGNS.items()},
    "resimulation": (fluctuations.run, fluctuations.DEFAULTS),
    "coverage": (coverage.run, coverage.DEFAULTS),
    "coverage-all-free": (coverage.run_all_free, coverage.ALL_FREE_DEFAULTS),
    "coverage-asymptotic": (coverage.run_asymptotic, coverage.DEFAULTS),
}
NAMES = tuple(_STUDIES)


def checked_changes(name: str, changes: Mapping[str, float]) -> dict[str, Any]:
    """Refuse a study that does not exist, and changes to settings that its experiment does not have."""
    if name not in _STUDIES:
        raise unknown_name("study", name, NAMES)
    return dict(_STUDIES[name][1].experiment.checked(changes))


def run(
    name: str,
    *,
    toys: int | None = None,
    sizes: Sequence[int] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    **experiment: float,
) -> Study:
    """Run one of the studies in `NAMES`.

    Parameters
    ----------
    name
        The study.
    toys
        Experiments in each setting, or scans for ``"resimulation"``. The default is the study's own.
    sizes
        The mean numbers of generated events to try.
    seed
        With an experiment's setting and index it fixes that experiment's random stream.
    executor
        Runs experiments side by side, with the same result.
    **experiment
        Changes to the study's experiment, such as ``smearing=0.2``.

    Returns
    -------
    Study
        Print it for its table. It has `rows`, ``to_dict()`` and ``plot()``.

    Examples
    --------
    >>> study = run("narrow-peak", toys=20, sizes=[100])
    >>> coverage = {row["method"]: row["coverage_95"] for row in study.rows}
    >>> coverage["gen2"] < 0.2 and coverage["barlow_beeston_weighted"] > 0.8
    True
    """
    changes = checked_changes(name, experiment)
    function, campaign = _STUDIES[name]
    sizes = campaign.sizes if sizes is None else tuple(whole_number(size, "sizes", 1) for size in sizes)
    if not sizes:
        raise InputError("`sizes` is empty")
    return function(
        Campaign(
            name=name,
            experiment=replace(campaign.experiment, **changes),
            sizes=tuple(sorted(set(sizes))),
            toys=campaign.toys if toys is None else whole_number(toys, "toys", 2),
            seed=whole_number(seed, "seed"),
            executor=executor,
        )
    )
