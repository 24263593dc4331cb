"""The bias test of a review: toys at given true values, each fitted by the likelihood's own method."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._display import Displayed
from ..._parallel import ordered_map
from ...errors import InputError, warn
from ...model.core import Core
from ...model.description.parameters import as_mapping
from ...model.likelihood import Likelihood
from ...model.toys import ToyGenerator, whole_number
from ..arguments import parameter_of_interest, require_free, require_likelihood, start_point
from ..minimise.objective import HIGHER
from ..minimise.profile import ONE_SIGMA, BestFit, FitError, sigmas
from .neyman import checked_levels
from .results import Estimate

DEFAULT_TOYS = 200
_TOYS_IN_A_TASK = 10


class ParameterBias(NamedTuple):
    """How one parameter came out in the toys.

    Attributes
    ----------
    truth, bias, spread
        Its true value, the mean of the fitted value less that, and their standard deviation.
    pull, pull_width
        The mean and the standard deviation of the pulls, which should be 0 and 1.
    coverage
        By nominal level, the share of toys whose profile interval holds the truth.
    fitted, pulls
        In each toy, and NaN where a fit failed. A pull is the root of −2Δlog L at the truth, with the sign of
        the fitted value less the true one. For a parabola that is their difference over the error.
    """

    truth: float
    bias: Estimate
    spread: float
    pull: Estimate
    pull_width: Estimate
    coverage: dict[float, Estimate]
    fitted: Floats
    pulls: Floats


@dataclass(frozen=True, repr=False, eq=False)
class BiasTest(Displayed, Mapping[str, ParameterBias]):
    """The outcome of `bias_test`, by parameter: ``test["mu"].pull``.

    Attributes
    ----------
    toys, failed, seed
        How many were run, in how many of them a fit failed, and their seed.
    """

    _parameters: dict[str, ParameterBias]
    toys: int
    failed: int
    seed: int

    def __getitem__(self, name: str) -> ParameterBias:
        return self._parameters[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parameters)

    def __len__(self) -> int:
        return len(self._parameters)

    def to_dict(self) -> dict[str, Any]:
        """Give the same as plain dicts and lists."""
        parameters = {
            name: x._asdict()
            | {key: getattr(x, key).to_dict() for key in ("bias", "pull", "pull_width")}
            | {"coverage": [{"cl": cl, **share.to_dict()} for cl, share in x.coverage.items()]}
            | {"fitted": x.fitted.tolist(), "pulls": x.pulls.tolist()}
            for name, x in self.items()
        }
        return {"toys": self.toys, "failed": self.failed, "seed": self.seed, "parameters": parameters}


def bias_test(
    likelihood: Likelihood,
    truth: Mapping[str, float] | None = None,
    *,
    parameters: str | Sequence[str] | None = None,
    toys: int = DEFAULT_TOYS,
    seed: int = 0,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    executor: Executor | None = None,
) -> BiasTest:
    """Draw toys as `Likelihood.toy` does, fit each, and compare the results with the truth.

    Parameters
    ----------
    likelihood
        Its method fits the toys, with any penalties centred at 0. Its data play no part.
    truth
        The true values. A parameter that is left out takes its start value.
    parameters
        Those to judge. The default is all free parameters of interest.
    toys, seed, executor
        As for `calibrate`.
    cl
        The nominal levels at which coverage is measured.

    Returns
    -------
    BiasTest
        A toy in which a fit failed is warned of, does not cover, and is left out of the means.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> signal, top = mc.Dataset.from_moments([100.0], [0.0]), mc.Dataset.from_moments([200.0], [0.0])
    >>> llh = mc.Likelihood([0], {"signal": signal, "top": top}, norms={"signal": "mu"})
    >>> found = mc.bias_test(llh, {"mu": 2}, toys=100)["mu"]
    >>> abs(found.pull) < 3 * found.pull.error
    True
    """
    require_likelihood(likelihood)
    names, core = _judged(likelihood, parameters), likelihood.core.without_universes()
    toys, seed, levels = whole_number(toys, "toys", 2), whole_number(seed, "seed"), checked_levels(cl)
    values = dict(
        zip(core.index, start_point(likelihood, as_mapping(truth, "`truth`")).tolist(), strict=True)
    )
    tested = {name: values[name] for name in names}
    work = partial(_fit_toys, core, ToyGenerator.at(core, values), tested, seed)
    batches = [range(toys)[i : i + _TOYS_IN_A_TASK] for i in range(0, toys, _TOYS_IN_A_TASK)]
    done = [toy for batch in ordered_map(work, batches, executor, "bias test") for toy in batch]
    reasons = [x for x in done if isinstance(x, str)]
    if reasons:
        message = (
            f"a fit failed in {len(reasons)} of {toys} toys of the bias test, first because {reasons[0]}"
        )
        if len(reasons) > toys - 2:
            raise FitError(message)
        warn(message)
    table = np.array([np.full((len(names), 2), math.nan) if isinstance(x, str) else x for x in done])
    found = {
        name: _summary(tested[name], table[:, i, 0], table[:, i, 1], levels) for i, name in enumerate(names)
    }
    return BiasTest(found, toys, len(reasons), seed)


def _judged(llh: Likelihood, given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        given = [x for x in llh.pois if not llh.parameters[x].fixed] or parameter_of_interest(llh, None) or []
    names = list(dict.fromkeys([given] if isinstance(given, str) else given))
    for name in names:
        require_free(llh, name)
    if not names:
        raise InputError("a bias test needs a free parameter")
    return names


def _fit_toys(
    core: Core, generator: ToyGenerator, tested: dict[str, float], seed: int, indices: range
) -> list[Floats | str]:
    """Give for each toy its rows from `_fit`, or why there are none."""
    results: list[Floats | str] = []
    for index in indices:
        try:
            results.append(_fit(generator.analysis(core, seed, index), tested))
        except (InputError, FitError) as error:  # a toy may have a negative cell that the analysis refuses
            results.append(str(error))
    return results


def _fit(core: Core, tested: dict[str, float]) -> Floats:
    """Give a row for each tested parameter: its best value, and its pull."""
    fit = BestFit.find(core)
    held = [fit.conditional({core.index[name]: value}) for name, value in tested.items()]
    if (highest := max(held, key=lambda x: x.logl)).logl > fit.maximum.logl + HIGHER:
        fit = BestFit.near(fit.objective, highest.point)
    for failure in (x.failure for x in (fit.maximum, *held) if x.failure):
        raise FitError(failure)
    fitted = fit.maximum.point[[core.index[name] for name in tested]]
    roots = np.sqrt([max(2 * (fit.maximum.logl - x.logl), 0.0) for x in held])
    return np.stack([fitted, np.copysign(roots, fitted - list(tested.values()))], axis=1)


def _summary(truth: float, fitted: Floats, pulls: Floats, levels: Sequence[float]) -> ParameterBias:
    valid = ~np.isnan(pulls)
    counts, root = (len(pulls), int((~valid).sum())), math.sqrt(valid.sum())
    spread, width = (float(x[valid].std(ddof=1)) for x in (fitted, pulls))
    squares = (pulls[valid] - pulls[valid].mean()) ** 2
    return ParameterBias(
        truth,
        Estimate(fitted[valid].mean() - truth, spread / root, *counts),
        spread,
        Estimate(pulls[valid].mean(), width / root, *counts),
        Estimate(width, squares.std() / (2 * width * root) if width else 0.0, *counts),
        {cl: Estimate.fraction(int((np.abs(pulls) <= sigmas(cl)).sum()), *counts) for cl in levels},
        fitted,
        pulls,
    )
