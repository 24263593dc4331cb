"""The paper's studies on its toy experiment, and the coverage of `mcllh_root.calibrate` on the same.

``run("equal-weights")`` gives a `Study`, with a table, JSON and a figure.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace

from ..errors import InputError, unknown_name
from ..inference.toys.streams import whole_number
from . import coverage, fluctuations, scenarios
from .experiment import Experiment
from .study import Plan, Study

__all__ = ["NAMES", "Experiment", "Study", "run"]

_STUDIES: dict[str, tuple[Callable[[Plan], Study], Plan]] = {
    **{name: (scenario.run, scenario.plan) for name, scenario in scenarios.SCENARIOS.items()},
    "resimulation": (fluctuations.run, fluctuations.PLAN),
    "coverage": (coverage.run, coverage.PLAN),
    "coverage-all-free": (coverage.run_all_free, coverage.PLAN),
}
NAMES = tuple(_STUDIES)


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
    toys
        Experiments in each setting, or scans for ``"resimulation"``. The default is the study's own.
    sizes
        The mean numbers of generated events to try.
    seed
        With an experiment's setting and index it fixes that experiment's random stream.
    executor
        Runs experiments side by side, with the same result.
    **experiment
        Changes to the study's `Experiment`, such as ``smearing=0.2``.
    """
    if name not in _STUDIES:
        raise unknown_name("study", name, NAMES)
    function, plan = _STUDIES[name]
    sizes = plan.sizes if sizes is None else tuple(whole_number(size, "sizes", 1) for size in sizes)
    if not sizes:
        raise InputError("`sizes` is empty")
    return function(
        Plan(
            name=name,
            experiment=replace(plan.experiment, **Experiment.checked(experiment)),
            sizes=tuple(sorted(set(sizes))),
            toys=plan.toys if toys is None else whole_number(toys, "toys", 2),
            seed=whole_number(seed, "seed"),
            executor=executor,
        )
    )
