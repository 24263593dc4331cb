"""The maximum-likelihood fit, with intervals, significances and upper limits on demand."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar, overload

import numpy as np
from iminuit import Minuit

from ..._arrays import Floats
from ..._display import Displayed
from ...errors import InputError, listing, warn
from ...model.description.parameters import as_names
from ...model.likelihood import Likelihood
from ..arguments import checked_level, parameter_of_interest, require_free, require_likelihood, start_point
from ..minimise.objective import Objective
from ..minimise.profile import MOST_RESTARTS, ONE_SIGMA, BestFit, FitError, Profile, degeneracy_warning
from .breakdown import Breakdown, breakdown
from .compatibility import Compatibility, compatibility
from .derived import derived_interval, gradient_at, read_expression
from .goodness import GoodnessOfFit, goodness_of_fit
from .impacts import Impacts, impacts
from .inflation import excess_covariance, inflated, inflation_caveat, inflations, noisy_samples
from .intervals import profile_interval
from .limits import UpperLimit, asymptotic_limit, cut_off_message, warn_if_unreliable
from .matrix import NamedMatrix, NamedMinuit
from .predictions import FitYields, postfit_yields, prefit_yields
from .pseudo_events import PseudoEventEffect, PseudoEvents

Found = TypeVar("Found")
Names = list[str] | tuple[str, ...]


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
        Others come if the data determine only a combination of some nuisance parameters, if the `inflation`
        of a parameter of interest passes 1.2, if variations are noisy or off centre (see `denoise`), and if
        pseudo-events move a result by over 0.3σ.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> signal, top = mc.Dataset.from_moments([10.0], [0.0]), mc.Dataset.from_moments([80.0], [0.0])
    >>> result = mc.fit(mc.Likelihood([100], {"signal": signal, "top": top}, norms={"signal": "mu"}))
    >>> print(f"{result.values['mu']:.2f} ± {result.errors['mu']:.2f}")
    2.00 ± 1.00
    """
    require_likelihood(likelihood)
    result = FitResult(likelihood, start)
    if not result.valid:
        warn(f"the fit failed: {result.reason}")
    warn_of_doubts(result)
    return result


def warn_of_doubts(result: FitResult, parameter: str | None = None, *, widened: bool = False) -> None:
    """Check a fit that a user will see, and note in it what is found.

    `parameter` is that of interest, and `widened` says that the user will see widened results.
    """
    if result.valid and not widened and (message := inflation_warning(result, parameter)):
        warn(message)
    core = result.likelihood.core
    if result.valid and any(
        x.parameters for r in core.description.regions for x in r.modifiers.shapes.values()
    ):
        from ...denoising import noise_warning

        if noise := noise_warning(core, np.array([*result.errors.values()])):
            warn(noise)
    if result.undetermined:
        warn(degeneracy_warning(result.best))
    if result.pseudo_check and (effect := result.pseudo_check.on_fit(parameter)):
        result.pseudo_events = effect
        warn(effect.message)


def inflation_warning(result: FitResult, parameter: str | None) -> str:
    """Say if the variance of `parameter`, or of any that is of interest, is much too small."""
    core, best = result.likelihood.core, result.best
    names = (
        [parameter]
        if parameter
        else core.pois or [*filter(None, [parameter_of_interest(result.likelihood, None)])]
    )
    if not (found := inflated(core, best, names)):
        return ""
    (name, factor), *others = found.items()
    index, ends = core.index[name], ""
    with suppress(FitError):
        low, high, _ = profile_interval(core, Profile(best, index, factor), ONE_SIGMA)
        ends = f" Widened, its 68% interval is [{low:.4g}, {high:.4g}]."
    also = f", and those of {listing((name for name, _ in others), 4)} by over 1.2" * bool(others)
    return (
        f"samples look alike, and the noise of {listing(noisy_samples(core, best, index), 4)} is much of "
        f"what tells them apart: the variance of {name} is too small by a factor of {factor:.2f}{also}."
        f"{ends} Use widened=True or --widened, or simulate more, or use fewer bins"
    )


class FitResult(Displayed):
    """The outcome of `fit`. Intervals, significances and limits are computed when they are asked for.

    Attributes
    ----------
    valid, reason
        Whether the fit found a maximum, and if not, why. Errors of a failed fit are NaN.
    logl
        log L at the best values, constraints included.
    values, errors
        By name. Errors come from the Hessian: 0 if fixed, and ∞ if nothing determines the parameter.
    unconstrained
        The free parameters on which no bin depends, anywhere or at the best values of the others.
    undetermined
        Those of which the data determine only a combination. Their values are one choice of many.
    at_limit
        The free parameters whose best value is one of their limits. Quote their intervals, not their errors.
    on_kink
        Those whose best value is on a sharp kink of log L, for which the same holds.
    pseudo_events
        If they have moved the result: by how much, in which samples and bins, and the warning. Or None.
    likelihood
        What was fitted.
    """

    def __init__(
        self, likelihood: Likelihood, start: Mapping[str, float] | None = None, *, search: bool = True
    ) -> None:
        self.likelihood, core = likelihood, likelihood.core
        point = start_point(likelihood, start)
        likelihood.logl_at(point)  # a start that the model refuses is bad input, not a failed fit
        # The maximum as arrays, for this package alone.
        self.best = best = BestFit.find(core, point) if search else BestFit.near(Objective.of(core), point)
        maximum, matrix, self.reason = best.maximum, best.covariance, best.failure
        if not core.observation.kept.any():
            self.reason = "no bin takes part, as all are masked or have no simulation"
        elif len(best.flat):
            names = [x for x in core.pois if core.free[core.index[x]]] or [
                parameter_of_interest(likelihood, None) or ""
            ]
            if all(best.is_open(core.index[name]) for name in names):
                self.reason = self.reason or best.degeneracy
        if self.reason:
            matrix[np.ix_(core.free, core.free)] = math.nan
        idle = [name for name in core.unconstrained if not core.parameters[name].fixed]
        for i in (core.index[name] for name in idle if not core.free[core.index[name]]):
            matrix[i, i] = math.inf
        self._profiles: dict[str, Profile] = {}
        self.pseudo_events: PseudoEventEffect | None = None
        self.valid, self.logl, self.values = not self.reason, maximum.logl, core.model.named(maximum.point)
        self.undetermined = tuple(x for x, i in core.index.items() if self.valid and best.undetermined[i])
        self.errors = core.model.named(np.sqrt(matrix.diagonal()))
        self.unconstrained = tuple(
            name for name, error in self.errors.items() if name in idle or error == math.inf
        )
        self.errors |= dict.fromkeys(self.undetermined, math.inf)
        on_limit = core.free & ((maximum.point == core.low) | (maximum.point == core.high))
        self.at_limit = tuple(x for x, i in core.index.items() if on_limit[i] and self.errors[x] != math.inf)
        self.on_kink = tuple(name for name, i in core.index.items() if best.kinked[i])

    @property
    def covariance(self) -> NamedMatrix:
        """The covariance of all parameters, which takes their names as indices."""
        matrix, places = self._matrix(self.best.covariance), self.best.undetermined & self.valid
        np.asarray(matrix)[places] = np.asarray(matrix)[:, places] = 0.0
        np.fill_diagonal(matrix, np.where(places, math.inf, self.best.covariance.diagonal()))
        return matrix

    @property
    def correlations(self) -> NamedMatrix:
        """The correlations of all parameters, which take their names as indices."""
        errors = np.array(list(self.errors.values()))
        errors[(errors == 0) | (errors == math.inf)] = 1.0
        correlations = np.asarray(self.covariance) / np.outer(errors, errors)
        np.fill_diagonal(correlations, 1.0)
        return self._matrix(correlations)

    def _matrix(self, entries: Floats) -> NamedMatrix:
        matrix = NamedMatrix(tuple(self.values))
        matrix[:] = entries
        return matrix

    @cached_property
    def pseudo_check(self) -> PseudoEvents | None:
        """The same fit without its pseudo-events, if it has any. It may change in any release."""
        needed = self.valid and self.best.objective.free.any() and self.likelihood.core.has_pseudo_events
        return PseudoEvents(self.likelihood, self.best) if needed else None

    @cached_property
    def minuit(self) -> Minuit:
        """A `Minuit` of the likelihood that has converged at this fit, for its contours and displays."""
        if not self.values:
            raise InputError("the likelihood has no parameters, and Minuit needs one")
        minuit = NamedMinuit(self.likelihood, *self.values.values(), name=tuple(self.values))
        errors, objective = np.sqrt(self.best.covariance.diagonal()), self.best.objective
        minuit.errors = np.where(
            (errors > 0) & (errors < math.inf), errors, objective.first_steps(self.best.maximum.point)
        )
        minuit.fixed = (~objective.free | (errors == math.inf)).tolist()
        return minuit.migrad().hesse() if minuit.nfit else minuit

    def interval(
        self, parameter: str, cl: float = ONE_SIGMA, *, widened: bool = False
    ) -> tuple[float, float]:
        """Give the profile-likelihood interval around the best value, by Wilks's theorem.

        It warns if a separate region of the parameter is as good, or if a limit other than 0 cuts it off.

        Parameters
        ----------
        parameter
            Its name, or an expression of parameters such as ``"a / b"``. A fixed one gives its value twice.
        cl
            The confidence level.
        widened
            Divide −2Δlog L by the `inflation`.

        Returns
        -------
        low, high : float
            An end that the profile does not reach is the parameter's limit, which may be infinite.

        Raises
        ------
        FitError
            If this fit or one along the profile failed.
        """
        cl = checked_level(cl)
        if parameter in self.values and self.likelihood.parameters[parameter].fixed:
            return self.values[parameter], self.values[parameter]
        if isinstance(parameter, str) and parameter not in self.values:
            expression = read_expression(self.likelihood.core, parameter)
            self._require_valid()
            return derived_interval(
                self.likelihood.core, self.best, expression, cl, self.inflation(parameter) if widened else 1.0
            )
        profile = self._profile(parameter, widened)
        low, high, warning = profile_interval(self.likelihood.core, profile, cl)
        if warning:
            warn(warning)
        if parameter in self.undetermined:
            warn(degeneracy_warning(self.best))
        elif parameter not in self.unconstrained:
            profile.warn_if_cut_off((low, high))
        return low, high

    def inflation(self, parameter: str) -> float:
        """Give by what factor a variance is too small because samples that look alike differ by their noise.

        It warns where the method or the model hides a part of that noise from it.

        Parameters
        ----------
        parameter
            Its name, or an expression of parameters.

        Returns
        -------
        float
            At least 1, and close to that where nothing is wrong.
        """
        core = self.likelihood.core
        self._require_valid()
        if caveat := inflation_caveat(core):
            warn(caveat)
        if parameter in self.values:
            return float(inflations(core, self.best, [core.index[parameter]])[0])
        gradient = gradient_at(core, read_expression(core, parameter), self.best.maximum.point)
        among = np.flatnonzero(gradient).tolist()
        own, variance = gradient[among], self.best.covariance[np.ix_(among, among)]
        size = own @ variance @ own
        return (
            1 + float(own @ excess_covariance(core, self.best, among) @ own / size)
            if 0 < size < math.inf
            else 1.0
        )

    def significance(self, parameter: str, *, widened: bool = False) -> float:
        """Give √(−2Δlog L) between a value of 0 and the best one.

        Parameters
        ----------
        parameter
            The name of a parameter that can be 0.
        widened
            Divide −2Δlog L by the `inflation`.

        Returns
        -------
        float
            In standard deviations. It is negative if the best value is, and infinite if the data are
            impossible at 0.
        """
        profile = self._profile_through_zero(parameter, widened)
        return math.copysign(math.sqrt(profile.statistic(0.0)), profile.best) + 0.0

    def upper_limit(self, parameter: str, cl: float = 0.95, *, widened: bool = False) -> UpperLimit:
        """Give the asymptotic CLs upper limit, observed and expected.

        The expected one is from Asimov data for a value of 0, with the other parameters fitted there. It
        warns if there are too few events for the formulas, if pseudo-events move the result, or if the
        parameter's own upper limit cuts it off.

        Parameters
        ----------
        parameter
            The name of a parameter that can be 0.
        cl
            The confidence level.
        widened
            Divide −2Δlog L by the `inflation`.

        Returns
        -------
        UpperLimit
            With `observed`, `expected` and the `band`.
        """
        cl, observed, core = (
            checked_level(cl),
            self._profile_through_zero(parameter, widened),
            self.likelihood.core,
        )
        limit, expected = asymptotic_limit(core, observed, cl)
        if not widened and self.pseudo_check and (effect := self.pseudo_check.on_limit(limit)):
            limit = replace(limit, warning=effect.message)
            warn(effect.message)
        if limit.cut_off:
            warn(cut_off_message(limit))
        refusals = [
            observed.refusal_at(limit.observed),
            *(expected.refusal_at(x + expected.best) for x in limit.band),
        ]
        if refusal := next(filter(None, refusals), None):
            warn(refusal)
        warn_if_unreliable(core, expected, limit)
        return limit

    @overload
    def impacts(self, poi: str | None = None, **options: Any) -> Impacts: ...
    @overload
    def impacts(self, poi: Names, **options: Any) -> dict[str, Impacts]: ...
    def impacts(  # type: ignore[misc]
        self,
        poi: str | Names | None = None,
        *,
        quick: bool = False,
        prefit: bool = False,
        executor: Executor | None = None,
    ) -> Impacts | dict[str, Impacts]:
        """Give how far `poi` moves when each other parameter is held at the ends of its own 68% interval.

        Parameters
        ----------
        poi
            The parameter of interest. The default is the likelihood's first. A list, such as its `pois`,
            gives a dictionary of results, all from the same conditional fits.
        quick
            Take all from the covariance, without another fit. That is right where log L is a parabola.
        prefit
            Also hold each constrained parameter at its best value ∓ the width of its constraint.
        executor
            Runs batches of parameters side by side. The result does not depend on the workers.

        Returns
        -------
        Impacts
            A mapping from names to ``(down, up)``, with a `ranking`. A shift whose fit failed is NaN, and an
            `AnalysisWarning` names it.

        Raises
        ------
        FitError
            If this fit failed, or a conditional fit finds a higher maximum. Its `better` is then a `start`.

        Examples
        --------
        >>> import mcllh_root as mc
        >>> signal, top = mc.Dataset.from_moments([100.0], [0.0]), mc.Dataset.from_moments([800.0], [0.0])
        >>> llh = mc.Likelihood(
        ...     [1000],
        ...     {"signal": signal, "top": top},
        ...     norms={"signal": "mu"},
        ...     systematics={"top_rate": {"samples": ["top"], "rate": [0.95, 1.05]}},
        ... )
        >>> print("{:+.2f} {:+.2f}".format(*mc.fit(llh).impacts("mu")["top_rate"]))
        +0.40 -0.40
        """
        options: dict[str, Any] = {"quick": quick, "prefit": prefit, "executor": executor}
        return self._for_each(poi, partial(impacts, self.likelihood.core, **options))

    @overload
    def breakdown(self, poi: str | None = None, groups: Any = None, **options: Any) -> Breakdown: ...
    @overload
    def breakdown(self, poi: Names, groups: Any = None, **options: Any) -> dict[str, Breakdown]: ...
    def breakdown(  # type: ignore[misc]
        self,
        poi: str | Names | None = None,
        groups: Mapping[str, Sequence[str]] | None = None,
        *,
        executor: Executor | None = None,
    ) -> Breakdown | dict[str, Breakdown]:
        """Split the 68% interval of `poi` into data statistics, simulation statistics and systematics.

        Each part is what the interval loses, in quadrature, when that part is held as it was fitted.

        Parameters
        ----------
        poi
            The parameter of interest. The default is the likelihood's first. A list gives a dictionary.
        groups
            Named lists of parameters, in place of the likelihood's `groups`. They may overlap.
        executor
            Runs the groups side by side.

        Returns
        -------
        Breakdown
            With `total`, `data`, `simulation`, `systematics` and `groups`, each part as ``(down, up)``.

        Raises
        ------
        FitError
            If this fit or one along a profile failed.

        Examples
        --------
        >>> import mcllh_root as mc
        >>> signal, top = mc.Dataset.from_moments([1000.0], [0.0]), mc.Dataset.from_moments([8e3], [4e4])
        >>> llh = mc.Likelihood([10_000], {"signal": signal, "top": top}, norms={"signal": "mu"})
        >>> parts = mc.fit(llh).breakdown("mu")
        >>> print(f"{parts.data.up:.2f} (data) {parts.simulation.up:.2f} (simulation)")
        0.10 (data) 0.20 (simulation)
        """
        return self._for_each(poi, partial(breakdown, self.likelihood.core, groups=groups, executor=executor))

    def compatibility(
        self, poi: str | None = None, groups: Mapping[str, Sequence[str]] | None = None
    ) -> Compatibility:
        """Test whether the regions agree on `poi`, against a fit in which each has its own value.

        Parameters
        ----------
        poi
            The parameter of interest. The default is the likelihood's first.
        groups
            Named lists of regions that share one value. Any other region stands alone.

        Returns
        -------
        Compatibility
            With `statistic`, `ndof` and `p_value`, and each region's value and interval.

        Examples
        --------
        >>> import mcllh_root as mc
        >>> signal = {"signal": mc.Dataset.from_moments([100.0], [0.0])}
        >>> ee = mc.Likelihood([90], signal, norms={"signal": "mu"}, name="ee")
        >>> mm = mc.Likelihood([120], signal, norms={"signal": "mu"}, name="mm")
        >>> print(f"{mc.fit(ee + mm).compatibility().p_value:.3f}")
        0.038
        """
        return compatibility(self.likelihood.core, self._tested(poi), groups)

    def yields(self, *, prefit: bool = False) -> FitYields:
        """Give what each sample expects, with errors from the covariance and from the simulation's size.

        Parameters
        ----------
        prefit
            Take the start values and the constraints' errors in place of the fit's.

        Returns
        -------
        FitYields
            By region, the `data`, the `samples` and their `total`, in each bin and summed.

        Raises
        ------
        FitError
            If this fit failed, unless `prefit`.

        Examples
        --------
        >>> import mcllh_root as mc
        >>> top = mc.Dataset.from_moments([60.0, 20.0], [0.0, 0.0])
        >>> total = mc.fit(mc.Likelihood([70, 30], {"top": top}, norms={"top": "k"})).yields()["main"].total
        >>> print(f"{total.sum:.0f} ± {total.sum_error:.0f}")
        100 ± 10
        """
        if prefit:
            return prefit_yields(self.likelihood.core)
        self._require_valid()
        return postfit_yields(self.likelihood.core, self.best)

    def goodness_of_fit(self) -> GoodnessOfFit:
        """Test the fit against the saturated model, in which each bin has a free factor on all its weights.

        Returns
        -------
        GoodnessOfFit
            With `statistic`, `ndof` and `p_value`. It warns, and is not `reliable`, if counts are too low
            for χ².

        Raises
        ------
        FitError
            If this fit failed.

        Examples
        --------
        >>> import mcllh_root as mc
        >>> top = mc.Dataset.from_moments([60.0, 20.0], [0.0, 0.0])
        >>> test = mc.fit(mc.Likelihood([70, 30], {"top": top}, norms={"top": "k"})).goodness_of_fit()
        >>> print(f"{test.statistic:.2f} for {test.ndof}, p = {test.p_value:.2f}")
        1.28 for 1, p = 0.26
        """
        self._require_valid()
        return goodness_of_fit(self.likelihood.core, self.best)

    def _require_valid(self) -> None:
        if not self.valid:
            raise FitError(f"the fit failed: {self.reason}")

    def _for_each(
        self, poi: object, compute: Callable[[list[Profile]], list[Found]]
    ) -> Found | dict[str, Found]:
        if isinstance(poi, str | None):
            return compute([self._tested(poi)])[0]
        names = as_names(poi, "`poi`")
        return dict(zip(names, compute([*map(self._tested, names)]) if names else [], strict=True))

    def _tested(self, poi: str | None) -> Profile:
        name = parameter_of_interest(self.likelihood, poi)
        if name is None:
            raise InputError("the likelihood has no free parameter")
        self._require_valid()
        # Anew, so that no earlier call counts.
        return Profile(self.best, self.likelihood.core.index[name]).determined()

    def profile(self, parameter: str) -> Profile:
        """Give the profile in one free `parameter`, for this package alone. It may change in any release."""
        require_free(self.likelihood, parameter)
        self._require_valid()
        if parameter not in self._profiles:
            self._profiles[parameter] = Profile(self.best, self.likelihood.core.index[parameter])
        return self._profiles[parameter]

    def _profile(self, name: str, widened: bool) -> Profile:
        plain = self.profile(name)
        return Profile(self.best, plain.index, self.inflation(name)) if widened else plain

    def _profile_through_zero(self, name: str, widened: bool) -> Profile:
        profile = self._profile(name, widened)
        low, high = profile.limits
        if not low <= 0 <= high:
            raise InputError(f"parameter {name!r} cannot be 0: its limits are [{low:g}, {high:g}]")
        return profile.determined()

    def to_dict(self) -> dict[str, Any]:
        """Give the outcome, the `parameters` and `correlations`, and the `pois` with their `covariance`."""
        parameters = {
            name: {
                "value": value,
                "error": self.errors[name],
                "fixed": self.likelihood.parameters[name].fixed,
                "at_limit": name in self.at_limit,
                "unconstrained": name in self.unconstrained,
                "undetermined": name in self.undetermined,
            }
            for name, value in self.values.items()
        }
        rows = zip(parameters, self.correlations.tolist(), strict=True)
        return {
            "asimov": self.likelihood.asimov_values,
            "fractional_data": self.likelihood.core.has_fractional_data,
            "pseudo_events": self.pseudo_events and self.pseudo_events.to_dict(),
            "valid": self.valid,
            "reason": self.reason or None,
            "logl": self.logl,
            "pois": list(pois := self.likelihood.pois),
            "covariance": np.asarray(self.covariance)[
                np.ix_(*[[self.likelihood.core.index[x] for x in pois]] * 2)
            ].tolist(),
            "parameters": parameters,
            "correlations": {name: dict(zip(parameters, row, strict=True)) for name, row in rows},
        }


def cut_off(result: FitResult, name: str, ends: Sequence[float]) -> tuple[bool, bool]:
    """Tell for each end of a parameter's interval whether one of its limits has set it."""
    is_free = not result.likelihood.parameters[name].fixed
    return result.profile(name).cut_off(ends) if result.valid and is_free else (False, False)


def best_fit(
    llh: Likelihood, use: Callable[[FitResult], Found], start: Mapping[str, float] | None = None
) -> tuple[FitResult, Found]:
    """Fit and `use` the result. If that comes upon a higher maximum, begin again from there."""
    for _ in range(MOST_RESTARTS):
        result = FitResult(llh, start)
        try:
            return result, use(result)
        except FitError as error:
            if error.better is None:
                raise
            start = error.better
    raise FitError(f"each of {MOST_RESTARTS} fits led to a higher maximum than the one before")
