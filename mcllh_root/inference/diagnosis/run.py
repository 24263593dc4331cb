"""Fit under several methods, test whether they agree with Poisson, and draw the conclusion."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from ...errors import InputError, warn
from ...model.core import LARGEST_PSEUDO_SHARE, Core
from ...model.likelihood import Likelihood
from ...model.methods import get_method
from ..arguments import parameter_of_interest, require_likelihood
from ..fit.pseudo_events import LARGEST_MOVE, RECOMMENDED, PseudoEventEffect, bin_name
from ..variants import Methods, read_methods
from . import lineup, remedies
from .blame import Blame, most_skewed, profile_points
from .comparison import Check, MethodFit, compare, same_result
from .lopsided import lopsided_bias
from .result import Diagnosis, Outcome

Key = TypeVar("Key")

METHODS = (RECOMMENDED, "poisson", "asy", "gen2", "gen2_effective", "barlow_beeston")
MOST_BINS = 10
# A sample or a bin is named if its effect is at least this part of the largest one.
NAMED_FROM = 1 / 3
# The effect of a sample that explains the failure of each test.
_EFFECTS = {
    "shift": "on_parameter",
    "width": "on_parameter",
    "significance": "on_parameter",
    "logl": "on_logl",
}


def diagnose(
    likelihood: Likelihood,
    parameter: str | None = None,
    *,
    methods: Methods = METHODS,
    executor: Executor | None = None,
) -> Diagnosis:
    """Tell whether the simulation's error matters, what to quote, and which sample needs how much more.

    With enough simulation, every method gives Poisson's result, and every probabilistic one its log L too.

    Parameters
    ----------
    likelihood
        The analysis. Bins without any simulation are left out under every method.
    parameter
        The one whose results are compared. The default is the likelihood's `poi`, or else the first free one.
    methods
        Names or method objects. Poisson and the likelihood's own method are always added. So is
        ``barlow_beeston_weighted``, if it finds a difference that the others miss.
    executor
        Runs the methods side by side.

    Returns
    -------
    Diagnosis
        Print it, or show it in a notebook.

    Raises
    ------
    FitError
        If the Poisson fit fails.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> signal = mc.Dataset.from_moments([10.0, 40.0], [0.01, 0.04])
    >>> top = mc.Dataset.from_moments([400.0, 100.0], [400.0, 100.0])  # as many events as the data have
    >>> llh = mc.Likelihood([410, 140], {"signal": signal, "top": top}, norms={"signal": "mu"})
    >>> diagnosis = mc.diagnose(llh)
    >>> diagnosis.outcome, diagnosis.needs_more
    ('handled', ('top',))
    """
    require_likelihood(likelihood)
    parameter, own = _compared_parameter(likelihood, parameter), likelihood.core.methods
    asked, said = [*read_methods(methods), *own], set(likelihood.core.cell_warnings())
    for message in likelihood.core.changed(method=RECOMMENDED).cell_warnings():
        if message not in said:
            warn(f"with {RECOMMENDED}, {message}")
    fits = lineup.fit_all(likelihood.core, lineup.with_recommended(asked), parameter, executor)
    poisson, recommended, own_fit = fits["poisson"], fits[RECOMMENDED], fits[str(own[0])]

    profile = [x for x, _ in profile_points(poisson, parameter, at_zero=False)]
    fitted = [fit for fit in fits.values() if fit is not poisson and not fit.failure]
    untested = {
        fit.method: reason
        for fit in fitted
        if (reason := lineup.reason_to_leave_out(fit, fits, parameter, profile))
    }
    tested = [fit for fit in fitted if fit.method not in untested]
    if get_method(RECOMMENDED) not in asked and _adds_nothing(recommended, poisson, tested):
        del fits[RECOMMENDED]
        tested = [fit for fit in tested if fit is not recommended]

    core, against_poisson = poisson.result.likelihood.core, compare(poisson, tested)
    most_pseudo = max([poisson, *tested, own_fit], key=lambda fit: sum((fit.pseudo_shares or {}).values()))
    pseudo_checks, pseudo_events = _pseudo_checks(own_fit, most_pseudo, parameter)
    unsimulated = _unsimulated_data(core)
    checks = (
        *against_poisson,
        *pseudo_checks,
        Check("unsimulated_data", sum(unsimulated.values(), 0.0), 0.0),
    )

    failed = list(dict.fromkeys(_EFFECTS[check.name] for check in against_poisson if not check.passed))
    kind = "on_logl" if parameter is None or failed == ["on_logl"] else "on_parameter"
    witnesses = [fit for fit in fitted if untested.get(fit.method) in (None, "pseudo-events")]
    at_zero = any(check.name == "significance" for check in checks)
    blame = Blame(poisson, witnesses, profile_points(poisson, parameter, at_zero=at_zero))
    matters = ("on_parameter" if parameter else "on_logl") in failed
    thin = _deciding_thin_samples(recommended, blame, parameter) if matters else []
    named = (
        _largest({name: effects.summed(kind) for name, effects in blame.by_sample.items()}) if failed else []
    )
    needs_more = tuple(dict.fromkeys([*named, *(each.sample for each in thin)]))

    outcome: Outcome | None = "doubtful" if thin or unsimulated else "handled" if matters else "negligible"
    if recommended.failure or (any(x.failure for x in fits.values()) and all(x.passed for x in checks)):
        outcome = None
    differing = [
        fit
        for fit in tested
        if any(not x.passed and _EFFECTS[x.name] == kind for x in compare(poisson, [fit]))
    ]
    bins = blame.ranked_bins(kind, MOST_BINS)
    worst_bins = [x for x in _largest({x: getattr(x, kind) for x in bins}) if x.sample in needs_more]
    poor = [fits[method] for method, reason in untested.items() if reason == "poor approximation"]
    exact_forms = {x.method: fits[str(lineup.exact_form(x.result.likelihood.method))] for x in poor}
    return Diagnosis(
        outcome=outcome,
        recommended=recommended,
        parameter=parameter,
        method=own_fit.method,
        fits=fits,
        checks=checks,
        untested=untested,
        approximations={method: (fit.method, most_skewed(fit)) for method, fit in exact_forms.items()},
        pseudo_events=pseudo_events,
        needs_more=needs_more,
        events_factor=remedies.events_needed(poisson, differing, needs_more, parameter)
        if needs_more
        else math.nan,
        thin=tuple(thin),
        merges=tuple(remedies.merges(poisson, worst_bins)),
        samples=tuple(blame.ranked_samples(most_pseudo.pseudo_shares or {}, kind)),
        bins=tuple(bins),
        ranked_by=kind,
        differences={x.method: _less_poisson(x, poisson) for x in witnesses if x.probabilistic},
        on_parameter=blame.whole.by_bin("on_parameter"),
        unsimulated=unsimulated,
        absent=_absent_samples(core),
        lopsided=None
        if recommended.failure or not parameter
        else lopsided_bias(recommended.result, parameter),
    )


def _compared_parameter(likelihood: Likelihood, given: str | None) -> str | None:
    """Check the name, or choose one. It must be a parameter under every method."""
    chosen = parameter_of_interest(likelihood, given)
    if chosen in likelihood.unconstrained:
        fault = f"no bin depends on parameter {given!r}"
    elif chosen is not None and chosen not in likelihood.core.changed(method="poisson").index:
        fault = f"only bin_parameters has the parameter {given!r}"
    else:
        return chosen
    if given is not None:
        raise InputError(f"{fault}, so there is nothing to compare")
    return None


def _adds_nothing(recommended: MethodFit, poisson: MethodFit, tested: Sequence[MethodFit]) -> bool:
    """Tell whether the tests come to the same conclusion without the recommended method."""
    others = [fit for fit in tested if fit is not recommended]
    if recommended.failure or not others:
        return False
    return same_result(poisson, recommended) or not all(same_result(poisson, fit) for fit in others)


def _pseudo_checks(
    own: MethodFit, most_pseudo: MethodFit, parameter: str | None
) -> tuple[list[Check], PseudoEventEffect | None]:
    """Test the pseudo-events' share, and what they do under the likelihood's own method."""
    checks = [Check("pseudo_events", most_pseudo.pseudo_share, LARGEST_PSEUDO_SHARE, most_pseudo.method)]
    move = lineup.pseudo_move(own, parameter)
    if move is None or own.result.pseudo_check is None:
        return checks, None
    checks.insert(0, Check("pseudo_event_shift", float(move.size), LARGEST_MOVE, own.method))
    return checks, None if checks[0].passed else own.result.pseudo_check.explained(move)


def _deciding_thin_samples(
    recommended: MethodFit, blame: Blame, parameter: str | None
) -> list[remedies.ThinSample]:
    """Name the worst of the thin samples, if together they change the recommended result."""
    core = recommended.result.likelihood.core
    thin = remedies.thin_samples(core)
    if recommended.failure or parameter is None or not remedies.depends_on(recommended, thin, parameter):
        return []
    bins = {region.name: part for region, part in zip(core.regions, core.model.bins, strict=True)}
    return _largest({x: blame.by_sample[x.sample].summed("on_parameter", bins[x.region]) for x in thin})


def _largest(sizes: Mapping[Key, float]) -> list[Key]:
    least = NAMED_FROM * max(sizes.values(), default=0.0)
    return [key for key in sorted(sizes, key=sizes.__getitem__, reverse=True) if sizes[key] >= least > 0]


def _less_poisson(fit: MethodFit, poisson: MethodFit) -> np.ndarray:
    x = poisson.result.best.maximum.point
    own, plain = (each.result.likelihood.core.at(x).logl_bins() for each in (fit, poisson))
    return np.asarray(own - plain)


def _unsimulated_data(poisson: Core) -> dict[str, float]:
    lost = np.flatnonzero(np.concatenate(poisson.left_out(), axis=None)).tolist()
    return {bin_name(poisson, i): float(poisson.observation.counts[i]) for i in lost}


def _absent_samples(core: Core) -> tuple[str, ...]:
    filled: dict[str, bool] = {}
    for region in (region for region in core.regions if region.description.mask.any()):
        for sample, cells in zip(region.description.datasets, region.filled, strict=False):
            filled[sample] = filled.get(sample, False) or bool(cells.any())
    return tuple(sample for sample, present in filled.items() if not present)
