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

from ..errors import InputError, warn
from ..model._arrays import Floats
from ..model.likelihood import Likelihood
from .arguments import checked_level, require_free, require_likelihood
from .profile import ONE_SIGMA, FitError, Profile, sigmas
from .search import free_names, guess_errors, lowest_minimum, start_point, why_undetermined

if TYPE_CHECKING:
    from .limits import UpperLimit

Found = TypeVar("Found")

_MOST_RESTARTS = 5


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
        point = start_point(likelihood, start)
        likelihood.logl_at(point)  # a start that the model refuses is bad input, not a failed fit
        idle = [name for name in likelihood.unconstrained if not parameters[name].fixed]
        self._free = np.array(
            [not (p.fixed or (name in idle and not p.constraint)) for name, p in parameters.items()], bool
        )
        self._minimum = minimum = lowest_minimum(likelihood, point, self._free)
        self._scale = guess_errors(likelihood, minimum.point)
        self._profiles: dict[str, Profile] = {}
        self._covariance = np.diag([math.inf if name in idle else 0.0 for name in parameters])
        self._kinked: list[str] = []
        self.logl = -0.5 * minimum.cost
        self.values = dict(zip(parameters, minimum.point.tolist(), strict=True))
        self.reason = minimum.failure or why_undetermined(likelihood, minimum, self._free)
        self.valid = not self.reason
        block = self._free & self._free[:, np.newaxis]
        if not self.valid:
            self._covariance[block] = math.nan
        elif minimum.curvature:
            self._covariance[block] = minimum.curvature.covariance().ravel()
            self._scale[self._free] = minimum.curvature.scale
            self._kinked = free_names(likelihood, self._free, minimum.curvature.kinked)
        self.errors = dict(zip(parameters, np.sqrt(self._covariance.diagonal()).tolist(), strict=True))
        self.unconstrained = tuple(
            name for name in parameters if name in idle or self.errors[name] == math.inf
        )
        self.at_limit = tuple(
            name
            for name, p in parameters.items()
            if self.values[name] in p.limits and not p.fixed and name not in self.unconstrained
        )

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

    def __repr__(self) -> str:
        from .fit_tables import headline, tables

        return "\n\n".join([headline(self), *map(str, tables(self))])

    def _repr_html_(self) -> str:
        from .fit_tables import headline, tables

        return f"<p>{escape(headline(self))}</p>" + "".join(table._repr_html_() for table in tables(self))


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
