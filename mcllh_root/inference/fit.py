"""The maximum-likelihood fit, with intervals, significances and upper limits on demand."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from iminuit import Minuit
from iminuit.util import Matrix

from ..errors import InputError, listing, unknown_name, warn
from ..model._arrays import Floats
from ..model.likelihood import Likelihood
from ..model.parameters import as_mapping, as_number, require_known
from ..model.priors import Flags
from .curvature import SINGULAR, Objective
from .minimum import minimise
from .profile import FitError, Profile, sigmas
from .rounding import Rounded, rounded

if TYPE_CHECKING:
    from .._tables import Table
    from .limits import UpperLimit

Found = TypeVar("Found")

ONE_SIGMA = 0.6827
_MOST_RESTARTS = 5
_MOST_CORRELATIONS_SHOWN = 10


def fit(likelihood: Likelihood, *, start: Mapping[str, float] | None = None) -> FitResult:
    """Find the parameters that maximise the likelihood, and their errors.

    Parameters
    ----------
    likelihood
        It also says which parameters are fixed, limited or constrained.
    start
        Start values in place of the likelihood's own. A fixed parameter is held at the one given here.

    Returns
    -------
    FitResult
        A fit that fails gives an `AnalysisWarning`, and a result that is not `valid` and has the `reason`.
    """
    require_likelihood(likelihood)
    result = FitResult(likelihood, start)
    if not result.valid:
        warn(f"the fit failed: {result.reason}")
    return result


class FitResult:
    """The outcome of `fit`. Intervals, significances and limits are computed when they are asked for.

    Attributes
    ----------
    valid, reason
        Whether the fit found a maximum, and if not, why. Errors of a failed fit are NaN.
    logl
        log L at the best values, constraints included.
    values, errors
        By name. Errors come from the curvature: 0 if fixed, and ∞ if nothing determines the parameter.
    unconstrained
        The free parameters on which no bin depends, anywhere or at the best values of the others.
    at_limit
        The free parameters whose best value is one of their limits. Quote their intervals, not their errors.
    likelihood
        What was fitted.
    """

    def __init__(self, likelihood: Likelihood, start: Mapping[str, float] | None = None) -> None:
        self.likelihood, parameters = likelihood, likelihood.parameters
        point = _start_point(likelihood, start)
        likelihood.logl_at(point)  # a start that the model refuses is bad input, not a failed fit
        idle = [name for name in likelihood.unconstrained if not parameters[name].fixed]
        self._free = np.array(
            [not (p.fixed or (name in idle and not p.constraint)) for name, p in parameters.items()], bool
        )
        self._scale = np.array(
            [_guess_error(likelihood, *pair) for pair in zip(parameters, point, strict=True)]
        )
        self._minimum = minimum = minimise(likelihood, point, self._free, self._scale)
        self._profiles: dict[str, Profile] = {}
        self._covariance = np.diag([math.inf if name in idle else 0.0 for name in parameters])
        self._kinked: list[str] = []
        self.logl = -0.5 * minimum.cost
        self.values = dict(zip(parameters, minimum.point.tolist(), strict=True))
        self.reason = minimum.failure or self._undetermined()
        self.valid = not self.reason
        block = np.ix_(self._free, self._free)
        if not self.valid:
            self._covariance[block] = math.nan
        elif minimum.curvature:
            self._covariance[block] = minimum.curvature.covariance()
            self._scale[self._free] = minimum.curvature.scale
            self._kinked = self._names(minimum.curvature.kinked)
        self.errors = dict(zip(parameters, np.sqrt(self._covariance.diagonal()).tolist(), strict=True))
        self.unconstrained = tuple(
            name for name in parameters if name in idle or self.errors[name] == math.inf
        )
        self.at_limit = tuple(
            name
            for name, p in parameters.items()
            if self.values[name] in p.limits and not p.fixed and name not in self.unconstrained
        )

    def _names(self, among_free: Flags) -> list[str]:
        names = list(self.values)
        return [names[i] for i in np.flatnonzero(self._free)[among_free]]

    def _undetermined(self) -> str:
        """Say why a point with no slope is still not one best fit, if it is not."""
        curvature = self._minimum.curvature
        if curvature is None:
            return ""
        x = self._minimum.point[self._free]
        for i in np.flatnonzero(~curvature.flat & (curvature.scale > np.maximum(np.abs(x), 1.0))):
            objective = Objective(self.likelihood, self._minimum.point, self._free)
            for direction, limit in ((-1, objective.low[i]), (1, objective.high[i])):
                moved = x.copy()
                moved[i] += direction * curvature.scale[i]
                if math.isinf(limit) and objective.cost(moved) <= self._minimum.cost:
                    name = self._names(np.arange(len(x)) == i)[0]
                    return f"log L keeps rising as {name} goes to {'−' * (direction < 0)}∞; give it limits"
        newton = curvature.newton()
        if newton.least < SINGULAR:
            names = self._names(np.abs(newton.softest / curvature.scale) > 0.01)
            return f"the data determine only a combination of {listing(names)}; fix or constrain one of them"
        return ""

    @property
    def covariance(self) -> Matrix:
        """The covariance of all parameters, which takes their names as indices."""
        return self._matrix(self._covariance)

    @property
    def correlations(self) -> Matrix:
        """The correlations of all parameters, which take their names as indices."""
        errors = np.sqrt(self._covariance.diagonal())
        errors[(errors == 0) | (errors == math.inf)] = 1.0
        correlations = self._covariance / np.outer(errors, errors)
        np.fill_diagonal(correlations, 1.0)
        return self._matrix(correlations)

    def _matrix(self, entries: Floats) -> Matrix:
        matrix = Matrix(tuple(self.values))
        matrix[:] = entries
        return matrix

    @cached_property
    def minuit(self) -> Minuit:
        """A `Minuit` of the likelihood that has converged at this fit, for its contours and displays."""
        if not self.values:
            raise InputError("the likelihood has no parameters, and Minuit needs one")
        minuit = Minuit(self.likelihood, *self.values.values(), name=tuple(self.values))
        minuit.errors = self._scale
        minuit.fixed = [
            not free or self.errors[name] == math.inf
            for name, free in zip(self.values, self._free, strict=True)
        ]
        return minuit.migrad().hesse() if minuit.nfit else minuit

    def interval(self, parameter: str, cl: float = ONE_SIGMA) -> tuple[float, float]:
        """Give the profile-likelihood interval around the best value, by Wilks's theorem.

        An end that the profile does not reach is the parameter's limit, which may be infinite. A fixed
        parameter gives its value twice. `FitError` is raised if this fit or one along the profile failed.
        """
        level = sigmas(checked_level(cl))
        if parameter in self.values and self.likelihood.parameters[parameter].fixed:
            return self.values[parameter], self.values[parameter]
        profile = self._profile(parameter)
        if parameter in self.likelihood.unconstrained and self.errors[parameter] == math.inf:
            return profile.limits
        return profile.end(level, -1), profile.end(level, +1)

    def significance(self, parameter: str) -> float:
        """Give √(−2 Δlog L) between a value of 0 and the best one, in standard deviations.

        It is negative if the best value is, and infinite if the data are impossible at 0.
        """
        profile = self._profile_through_zero(parameter)
        return math.copysign(math.sqrt(profile.rise(0.0)), profile.best) + 0.0

    def upper_limit(self, parameter: str, cl: float = 0.95) -> UpperLimit:
        """Give the asymptotic CLs upper limit, observed and expected.

        The expected one is from Asimov data for a value of 0, with the other parameters fitted there.
        """
        from .limits import asimov, upper_limit

        cl, observed = checked_level(cl), self._profile_through_zero(parameter)
        if observed.rise(0.0) < math.inf:
            null = dict(zip(self.values, observed.at(0.0).point.tolist(), strict=True))
        else:  # the data are impossible without a signal, so they cannot say more about the rest
            null = self.values | {parameter: 0.0}
        return best_fit(
            asimov(self.likelihood, null),
            lambda expected: upper_limit(parameter, observed, expected._profile(parameter), cl),
            null,
        )[1]

    def _profile(self, name: str) -> Profile:
        require_free(self.likelihood, name)
        if not self.valid:
            raise FitError(f"the fit failed: {self.reason}")
        if name not in self._profiles:
            self._profiles[name] = Profile(self, name)
        return self._profiles[name]

    def _profile_through_zero(self, name: str) -> Profile:
        profile = self._profile(name)
        low, high = profile.limits
        if not low <= 0 <= high:
            raise InputError(f"parameter {name!r} cannot be 0: its limits are [{low:g}, {high:g}]")
        return profile

    def _note(self, name: str) -> str:
        parameter = self.likelihood.parameters[name]
        notes = {
            "fixed": parameter.fixed,
            "unconstrained: no bin depends on it": name in self.unconstrained,
            "at its limit": name in self.at_limit,
            "on a kink: use the interval": name in self._kinked,
        }
        prior = ["constraint {:g} ± {:g}".format(*parameter.constraint)] if parameter.constraint else []
        return ", ".join([*(note for note, holds in notes.items() if holds), *prior])

    def _tables(
        self, intervals: Mapping[str, tuple[float, float] | None] | None = None, cl: float = ONE_SIGMA
    ) -> list[Table]:
        from .._tables import Table

        header = ["parameter", "value", "error", *([f"{100 * cl:.4g}% from", "to"] if intervals else []), ""]
        rows: list[list[object]] = []
        for name, value in self.values.items():
            ends = (intervals[name] or (math.nan, math.nan)) if intervals else ()
            rows.append(
                [name, *rounded(self.errors[name], value, self.errors[name], *ends), self._note(name)]
            )
        tables = [Table(header, rows)] if rows else []
        varied = [name for name, error in self.errors.items() if 0 < error < math.inf]
        if 1 < len(varied) <= _MOST_CORRELATIONS_SHOWN:
            matrix = self.correlations
            # Numbered columns, because the names of systematics are long.
            rows = [
                [f"{i + 1} {name}", *(Rounded(matrix[name, other], 2) for other in varied[: i + 1])]
                + [None] * (len(varied) - i - 1)
                for i, name in enumerate(varied)
            ]
            tables.append(Table(["correlations", *(str(i + 1) for i in range(len(varied)))], rows))
        return tables

    def _headline(self) -> str:
        methods = listing(dict.fromkeys(region.method for region in self.likelihood.regions.values()))
        outcome = "valid" if self.valid else f"FAILED, because {self.reason}"
        return f"Fit with {methods}: {outcome}. log L = {self.logl:.4f}"

    def __repr__(self) -> str:
        return "\n\n".join([self._headline(), *map(str, self._tables())])

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._headline())}</p>" + "".join(table._repr_html_() for table in self._tables())


def best_fit(
    llh: Likelihood, use: Callable[[FitResult], Found], start: Mapping[str, float] | None = None
) -> tuple[FitResult, Found]:
    """Fit and `use` the result. If that comes upon a higher maximum, begin again from there."""
    for _ in range(_MOST_RESTARTS):
        result = FitResult(llh, start)
        try:
            return result, use(result)
        except FitError as error:
            if error.better is None:
                raise
            start = error.better
    raise FitError(f"each of {_MOST_RESTARTS} fits led to a higher maximum than the one before")


def require_likelihood(given: object) -> None:
    """Refuse anything but a `Likelihood`."""
    if not isinstance(given, Likelihood):
        hint = (
            "give a sum with other costs to Minuit" if callable(given) else "mc.load reads an analysis file"
        )
        raise InputError(f"a Likelihood is needed, not {type(given).__name__}; {hint}")


def require_free(llh: Likelihood, name: str) -> None:
    """Refuse a name that is not a parameter's, or is a fixed one's."""
    if not isinstance(name, str) or name not in llh.parameters:
        raise unknown_name("parameter", name, llh.parameters)
    if llh.parameters[name].fixed:
        raise InputError(f"parameter {name!r} is fixed")


def parameter_of_interest(llh: Likelihood, given: str | None) -> str | None:
    """Check the name, or choose ``mu``, or else the first free parameter, best one with no constraint."""
    if given is not None:
        require_free(llh, given)
        return given
    free = [name for name, p in llh.parameters.items() if not p.fixed]
    return min(
        free,
        key=lambda name: (name in llh.unconstrained, name != "mu", bool(llh.parameters[name].constraint)),
        default=None,
    )


def is_signal_strength(llh: Likelihood, name: str | None) -> bool:
    """Tell whether a value of 0 may be taken to mean no signal: for ``mu``, or at a lower limit of 0."""
    if name is None or name in llh.unconstrained:
        return False
    low, high = llh.parameters[name].limits
    return low == 0 or (name == "mu" and low < 0 < high)


def checked_level(cl: float) -> float:
    """Check a confidence level."""
    if not 0 < as_number(cl, "the confidence level") < 1:
        raise InputError(f"the confidence level must be between 0 and 1, such as 0.95, not {cl:g}")
    return float(cl)


def _start_point(llh: Likelihood, given: object) -> Floats:
    start, point = as_mapping(given, "`start`"), llh.start
    require_known(start, llh.parameters, "parameter", "the likelihood")
    for i, (name, parameter) in enumerate(llh.parameters.items()):
        if name in start:
            point[i], (low, high) = as_number(start[name], f"parameter {name!r}"), parameter.limits
            if not low <= point[i] <= high:
                raise InputError(
                    f"parameter {name!r} is {point[i]:g}, outside its limits [{low:g}, {high:g}]"
                )
    return point


def _guess_error(llh: Likelihood, name: str, start: float) -> float:
    parameter = llh.parameters[name]
    guess = parameter.constraint.sigma if parameter.constraint else 0.1 * (abs(start) or 1.0)
    return min(guess, 0.1 * (parameter.limits[1] - parameter.limits[0]))
