"""Fits in which the simulation runs anew at every point, so that the likelihood is noisy."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Floats
from ..._display import Displayed
from ..._parallel import ordered_map
from ...errors import InputError, unknown_name, warn
from ...expressions import parse
from ...histograms.counts import RawData
from ...histograms.dataset import Dataset
from ...model.description.parameters import Parameter, Uses, as_mapping, read_declarations, resolve
from ...model.likelihood import Likelihood
from ...model.methods import get_method
from ...model.toys import stream, whole_number
from .surface import REPEATS, Box, Parabola, monomials

Simulator = Callable[[dict[str, float], np.random.Generator], Dataset]

MOST_ROUNDS = 40
# The last round measures the result, and has this many times the points of the others.
LAST_ROUND = 5


class Round(NamedTuple):
    """One round of `mcllh_root.fit_resimulated`.

    Attributes
    ----------
    s
        The option of ``gen3`` in this round.
    values
        The values that it moved to, by name.
    noise
        The scatter of log L about the fitted parabola.
    """

    s: float
    values: dict[str, float]
    noise: float


@dataclass(frozen=True, repr=False)
class ResimulatedFit(Displayed):
    """The maximum of ``log L``, averaged over simulations, under `gen3` with ``s = 1``.

    Attributes
    ----------
    valid
        The search settled on a maximum.
    values, errors
        The best values, and their errors from the Hessian.
    noise_errors
        How much the values would scatter with another seed. More `points` make these smaller.
    logl
        The mean log-likelihood at the best values.
    rounds
        The course of the search.
    simulations, failed
        The points simulated, and those of them that left data with no expectation and could not be used.
    """

    valid: bool
    values: dict[str, float]
    errors: dict[str, float]
    noise_errors: dict[str, float]
    logl: float
    rounds: tuple[Round, ...]
    simulations: int
    failed: int

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes by name."""
        return vars(self) | {"rounds": [each._asdict() for each in self.rounds]}


def fit_resimulated(
    data: object,
    datasets: Mapping[str, Dataset | Simulator],
    *,
    parameters: Mapping[str, Any] | None = None,
    norms: Mapping[str, Any] | None = None,
    mask: ArrayLike | None = None,
    steps: Mapping[str, float] | None = None,
    s: float = 8.0,
    points: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
) -> ResimulatedFit:
    """Fit with a new simulation at every point.

    Each round simulates at `points` random places around the current values, fits a parabola to ``log L``,
    and moves to its top. The method is `gen3`, whose `s` is halved towards 1 as the search closes in.

    Parameters
    ----------
    data, norms, mask
        As for `Likelihood`.
    datasets
        Each is a `Dataset`, or a callable ``simulate(values, rng)`` that gives one. `values` is a dict of
        all parameters, and `rng` is a NumPy generator, from which all its randomness should come.
    parameters
        As for `Likelihood`. Those that only a simulation uses must be declared here.
    steps
        How far to look at first, by parameter. The default is a fifth of the start, or 0.2 from 0.
    s
        The first value of `gen3`'s `s`. A larger one damps the noise, and biases the likelihood.
    points
        Simulations in each round. The default is 40, or more with several free parameters.
    seed
        Each simulation has its own random stream, so the result does not depend on the executor.
    executor
        Runs the simulations of a round side by side. For processes, the callables must pickle.

    Returns
    -------
    ResimulatedFit
        The best values, their errors, and how much the noise moves them.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> def simulate(values, rng):
    ...     x = rng.normal(values["position"], 1, rng.poisson(2000))
    ...     return mc.Dataset.from_events(x, 0.5, binning=[-9, -1, 0, 1, 9])
    >>> data = [67, 242, 383, 308]  # as for a position of 0.5
    >>> result = mc.fit_resimulated(data, {"peak": simulate}, parameters={"position": {"start": 0}})
    >>> result.valid, round(result.values["position"], 1)
    (True, 0.5)
    """
    seed = whole_number(seed, "seed")
    if not 1 <= s < math.inf:
        raise InputError(f"`s` is lowered to 1, so it must start at 1 or above, not {s}")
    cost = _NoisyCost.of(data, datasets, parameters, norms, mask, seed)
    box = cost.first_box(steps or {})
    size = len(cost.free)
    fewest = REPEATS + math.ceil(max(3 * len(monomials(size, 2)), 3 * len(monomials(size, 3)) / LAST_ROUND))
    points = max(40, 2 * fewest) if points is None else whole_number(points, "points", fewest)

    rounds: list[Round] = []
    simulations = failed = 0
    last = valid = False
    while not valid and len(rounds) < MOST_ROUNDS:
        places = box.sample(stream(seed, len(rounds)), points * (LAST_ROUND if last else 1))
        tasks = [(simulations + i, s, place) for i, place in enumerate(places)]
        costs = np.array(list(ordered_map(cost, tasks, executor, f"round {len(rounds) + 1}, s = {s:g}")))
        usable = np.isfinite(costs)
        simulations, failed = simulations + len(costs), failed + int((~usable).sum())
        if usable.sum() <= len(costs) / 2:
            raise InputError(
                f"near {cost.values(box.centre)}, most simulations leave data with no expectation; "
                "simulate more events, or start elsewhere"
            )
        parabola = Parabola.fit(box, places[usable], costs[usable], 3 if last else 2)
        box, inside, suits = parabola.advance()
        for _ in range(3 if last and inside else 0):  # a cubic's Hessian must be read at its minimum
            about_minimum = replace(parabola.box, centre=box.centre)
            parabola = Parabola.fit(about_minimum, places[usable], costs[usable], 3)
            box = parabola.advance()[0]
        rounds.append(Round(s, cost.values(box.centre), parabola.noise))
        valid, last = last and inside, s == 1 and inside and suits
        s = max(s / 2, 1.0) if inside else s

    if failed:
        warn(f"{failed} of {simulations} simulations left data with no expectation, and were not used")
    room = np.minimum(box.centre - box.low, box.high - box.centre)
    moving = room > 1e-9 * np.abs(box.axes).sum(axis=1)
    errors, noise_errors = parabola.errors(np.ones_like(moving))
    if np.isnan(errors).any():  # at a limit the cost need not curve upwards
        errors, noise_errors = parabola.errors(moving)
    held = dict.fromkeys(cost.start, 0.0)
    return ResimulatedFit(
        valid=valid and bool(np.isfinite(errors[moving]).all()),
        values=rounds[-1].values,
        errors=held | dict(zip(cost.free, errors.tolist(), strict=True)),
        noise_errors=held | dict(zip(cost.free, noise_errors.tolist(), strict=True)),
        logl=-parabola.cost,
        rounds=tuple(rounds),
        simulations=simulations,
        failed=failed,
    )


@dataclass(frozen=True)
class _NoisyCost:
    """``−log L`` after a new simulation, for a task of an index, an `s` and the free parameters' values."""

    template: Likelihood
    datasets: dict[str, Dataset | Simulator]
    parameters: dict[str, Parameter]
    seed: int

    @classmethod
    def of(
        cls,
        data: object,
        datasets: Mapping[str, Dataset | Simulator],
        parameters: Mapping[str, Any] | None,
        norms: Mapping[str, Any] | None,
        mask: ArrayLike | None,
        seed: int,
    ) -> _NoisyCost:
        datasets, declared = dict(as_mapping(datasets, "`datasets`")), read_declarations(parameters)
        norms = dict(as_mapping(norms, "`norms`"))
        in_norms = {name for norm in norms.values() if isinstance(norm, str) for name in parse(norm).names}
        counts = RawData.of(data).values  # the likelihood judges them, with the mask
        stand_ins = dict.fromkeys(
            datasets, Dataset.from_moments(np.ones(counts.shape), np.zeros(counts.shape))
        )
        used = {name: keys for name, keys in declared.items() if name in in_norms}
        template = Likelihood(data, stand_ins, method="gen3", norms=norms, parameters=used, mask=mask)
        others = {
            name: resolve(name, Uses(), keys) for name, keys in declared.items() if name not in in_norms
        }
        return cls(template, datasets, {**others, **template.parameters}, seed)

    @property
    def start(self) -> dict[str, float]:
        return {name: parameter.start for name, parameter in self.parameters.items()}

    @property
    def free(self) -> list[str]:
        return [name for name, parameter in self.parameters.items() if not parameter.fixed]

    def __call__(self, task: tuple[int, float, Floats]) -> float:
        index, s, place = task
        values = self.values(place)
        simulated = _simulate(self.datasets, values, self.seed, index)
        changed = self.template.core.changed(datasets=simulated, method=get_method("gen3", s=s))
        logl = changed.observation.logl([values[name] for name in changed.index])
        for name, parameter in self.parameters.items():
            if parameter.constraint and name not in changed.index:
                logl += parameter.constraint.logl(values[name])
        return math.inf if changed.left_out()[0].any() else -logl

    def values(self, place: Floats) -> dict[str, float]:
        return self.start | dict(zip(self.free, place.tolist(), strict=True))

    def first_box(self, steps: Mapping[str, float]) -> Box:
        for name, step in steps.items():
            if name not in self.start:
                raise unknown_name("parameter", name, self.start, "`steps`")
            if not 0 < step < math.inf:
                raise InputError(f"the step of {name!r} must be above 0, not {step}")
        if not self.free:
            raise InputError("there is no free parameter to fit")
        low, high = np.array([self.parameters[name].limits for name in self.free]).T
        widths = [steps.get(name, 0.2 * (abs(self.start[name]) or 1.0)) for name in self.free]
        centre = np.array([self.start[name] for name in self.free])
        return Box(centre, np.diag(np.minimum(widths, high - low)), low, high)


def _simulate(
    datasets: Mapping[str, Dataset | Simulator], values: dict[str, float], seed: int, index: int
) -> dict[str, Dataset]:
    simulated = {}
    for number, (name, source) in enumerate(datasets.items()):
        dataset = source(dict(values), stream(seed, index, number)) if callable(source) else source
        if not isinstance(dataset, Dataset):
            raise InputError(f"dataset {name!r} must be or give a Dataset, not {type(dataset).__name__}")
        simulated[name] = dataset
    return simulated
