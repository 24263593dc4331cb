"""Fit under several methods, test whether they agree with Poisson, and draw the conclusion."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np

from ...denoising import Denoised
from ...denoising.run import denoise_unasked
from ...errors import InputError, warn
from ...model.core import Core
from ...model.likelihood import Likelihood, likelihood_of
from ...model.methods import get_method
from ..arguments import measured_pois, parameter_of_interest, require_likelihood
from ..fit.pseudo_events import RECOMMENDED, PseudoEventEffect
from ..variants import Methods, read_methods
from . import lineup, remedies
from .blame import Blame, most_skewed, profile_points
from .comparison import MethodFit, compare, fit_method, for_parameter
from .judgement import Judgement, judge, unsimulated_data, with_most_pseudo_events
from .lopsided import lopsided_bias
from .result import Diagnosis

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
    The diagnosis also fits the denoised model, and widens an interval where samples look alike.

    Parameters
    ----------
    likelihood
        The analysis. Bins without any simulation are left out under every method.
    parameter
        The one whose results are compared. By default each parameter of interest is, and the worst leads.
        Without any, it is the first free one.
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
    names, own = _compared_parameters(likelihood, parameter), likelihood.core.methods
    asked, said = [*read_methods(methods), *own], set(likelihood.core.cell_warnings())
    for message in likelihood.core.changed(method=RECOMMENDED).cell_warnings():
        if message not in said:
            warn(f"with {RECOMMENDED}, {message}")
    fits = lineup.fit_all(likelihood.core, lineup.with_recommended(asked), names[0], executor)
    denoising = denoise_unasked(likelihood_of(fits[RECOMMENDED].result.likelihood.core))
    denoised = None
    if denoising.likelihood is not denoising.original:
        denoised = fit_method(denoising.likelihood.core, names[0])

    judgements = []
    for name in names:
        if name != names[0]:
            fits = lineup.follow_all(fits, name, executor)
            denoised = denoised and for_parameter(denoised, name)
        if denoised and denoised.failure:
            warn(f"the fit of the denoised model failed: {denoised.failure}")
        judgements.append(judge(name, fits, denoised, str(own[0]), get_method(RECOMMENDED) in asked))
    return _explained(judgements, str(own[0]), denoising, denoised)


def _explained(
    judgements: Sequence[Judgement], own: str, denoising: Denoised, denoised: MethodFit | None
) -> Diagnosis:
    """Find what is to blame for the worst of the `judgements`, and what would help."""
    worst = max(judgements, key=lambda each: each.severity)
    parameter, fits, untested, recommended = worst.parameter, worst.fits, worst.untested, worst.recommended
    poisson = fits["poisson"]
    core = poisson.result.likelihood.core
    fitted = [fit for fit in fits.values() if fit is not poisson and not fit.failure]
    tested = [fit for fit in fitted if fit.method not in untested]
    witnesses = [fit for fit in fitted if untested.get(fit.method) in (None, "pseudo-events")]
    if recommended.method not in fits and recommended.method not in untested:
        witnesses.append(recommended)

    failed = {_EFFECTS[x.name] for x in worst.checks if x.name in _EFFECTS and not x.passed}
    kind = "on_logl" if parameter is None or failed == {"on_logl"} else "on_parameter"
    at_zero = any(check.name == "significance" for check in worst.checks)
    blame = Blame(poisson, witnesses, profile_points(poisson, parameter, at_zero=at_zero))
    thin = _worst_thin_samples(recommended.result.likelihood.core, blame) if worst.thin else []
    named = (
        _largest({name: effects.summed(kind) for name, effects in blame.by_sample.items()}) if failed else []
    )
    needs_more = tuple(dict.fromkeys([*named, *(each.sample for each in thin)]))
    most_pseudo = with_most_pseudo_events([poisson, *tested, fits[own]])
    # What denoising has explained is no longer there, so only what is truly lopsided gets a note.
    cleanest = denoised if denoised and not denoised.failure else recommended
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
        outcome=worst.outcome,
        quoted=worst.quoted,
        look_alike=worst.look_alike,
        denoising=denoising if denoised else None,
        denoised=worst.denoised is not None,
        judgements={each.parameter: each for each in judgements if each.parameter},
        recommended=recommended,
        parameter=parameter,
        method=own,
        fits=fits,
        checks=worst.checks,
        untested=untested,
        approximations={method: (fit.method, most_skewed(fit)) for method, fit in exact_forms.items()},
        pseudo_events=_pseudo_events(worst, fits[own]),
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
        unsimulated=unsimulated_data(core),
        absent=_absent_samples(core),
        lopsided=None if cleanest.failure or not parameter else lopsided_bias(cleanest.result, parameter),
    )


def _compared_parameters(likelihood: Likelihood, given: str | None) -> list[str | None]:
    """Check the name, or choose some. They must be parameters under every method."""
    shared = likelihood.core.changed(method="poisson").index
    usable: list[str | None] = [x for x in measured_pois(likelihood) if given is None and x in shared]
    if usable:
        return usable
    name = parameter_of_interest(likelihood, given)
    if name in likelihood.unconstrained:
        fault = f"no bin depends on parameter {given!r}"
    elif name is not None and name not in shared:
        fault = f"only bin_parameters has the parameter {given!r}"
    else:
        return [name]
    if given is not None:
        raise InputError(f"{fault}, so there is nothing to compare")
    return [None]


def _pseudo_events(judgement: Judgement, own: MethodFit) -> PseudoEventEffect | None:
    """Say what they do under the likelihood's own method, if that is too much."""
    if all(check.passed for check in judgement.checks if check.name == "pseudo_event_shift"):
        return None
    move, check = lineup.pseudo_move(own, judgement.parameter), own.result.pseudo_check
    return check.explained(move) if check and move else None


def _worst_thin_samples(core: Core, blame: Blame) -> list[remedies.ThinSample]:
    bins = {region.name: part for region, part in zip(core.regions, core.model.bins, strict=True)}
    thin = remedies.thin_samples(core)
    effects = {x: blame.by_sample[x.sample].summed("on_parameter", bins[x.region]) for x in thin}
    return _largest(effects) or thin


def _largest(sizes: Mapping[Key, float]) -> list[Key]:
    least = NAMED_FROM * max(sizes.values(), default=0.0)
    return [key for key in sorted(sizes, key=sizes.__getitem__, reverse=True) if sizes[key] >= least > 0]


def _less_poisson(fit: MethodFit, poisson: MethodFit) -> np.ndarray:
    x = poisson.result.best.maximum.point
    own, plain = (each.result.likelihood.core.at(x).logl_bins() for each in (fit, poisson))
    return np.asarray(own - plain)


def _absent_samples(core: Core) -> tuple[str, ...]:
    filled: dict[str, bool] = {}
    for region in (region for region in core.regions if region.description.mask.any()):
        for sample, cells in zip(region.description.datasets, region.filled, strict=False):
            filled[sample] = filled.get(sample, False) or bool(cells.any())
    return tuple(sample for sample, present in filled.items() if not present)
