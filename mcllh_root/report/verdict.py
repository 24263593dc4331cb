"""A diagnosis in words: the verdict, the number to quote, what would help, and the notes."""

from __future__ import annotations

import math
import shlex
from collections.abc import Iterator

from ..denoising import Denoised
from ..errors import listing
from ..inference.diagnosis import Diagnosis
from ..inference.diagnosis.comparison import MethodFit, same_result
from ..inference.diagnosis.judgement import AMPLE_INFLATION
from ..inference.diagnosis.remedies import FEWEST_EVENTS
from ..inference.fit.pseudo_events import RECOMMENDED, deed
from .denoising import family
from .rounding import rounded

_MOST_NAMED = 3


def headline(diagnosis: Diagnosis) -> str:
    """Give the first sentence of the verdict."""
    if diagnosis.outcome is None:
        return "There is no verdict."
    if diagnosis.enough:
        return "There is enough simulation."
    if diagnosis.outcome == "negligible":
        return f"The simulation's error {_is_negligible(diagnosis)}."
    if diagnosis.outcome == "handled":
        if diagnosis.parameter is None:
            return "The simulation's error changes log L."
        return f"The simulation's error matters, and {RECOMMENDED} handles it."
    if not _is_too_sparse(diagnosis):
        return next(_mended(diagnosis))[0]
    if diagnosis.needs_more:
        return f"There is not enough simulation: {_need_more(diagnosis)}."
    return "There is not enough simulation: some data have none."


def _is_too_sparse(diagnosis: Diagnosis) -> bool:
    """Tell whether there is a doubt that neither denoising nor widening ends."""
    return bool(diagnosis.thin or diagnosis.unsimulated)


def _mended(diagnosis: Diagnosis) -> Iterator[tuple[str, str]]:
    """Give two sentences on each fault that the quoted result has mended: what it is, and what to do."""
    name = diagnosis.parameter or ""
    if diagnosis.denoising and diagnosis.denoised:
        yield (
            f"{_faulty_shapes(diagnosis, diagnosis.denoising)}, which changes the result.",
            f"As they are, they give {_summary(diagnosis.recommended, name)}, so fit with --denoise, or "
            "mc.denoise(llh).likelihood.",
        )
    if alike := diagnosis.look_alike:
        bins = int(diagnosis.recommended.result.likelihood.core.observation.kept.sum())
        merged = f", or {alike.bins:,} bins in place of {bins:,}," if alike.bins else ""
        yield (
            f"The noise of {_some(alike.samples)} is much of what tells the samples apart, so the plain "
            "interval is too narrow.",
            f"The variance of {name} is {alike.inflation:.2f} times what the fit says, so use --widened, or "
            f"widened=True; about {alike.events_factor:,} times as many events{merged} would bring that down "
            f"to {AMPLE_INFLATION:g}.",
        )


def _faulty_shapes(diagnosis: Diagnosis, denoising: Denoised) -> str:
    noisy = tuple(sorted(denoising.noisy, key=lambda name: _tightness(diagnosis, name)))
    faults = [f"of {_some(noisy)} are noisy"] if noisy else []
    if moved := denoising.recentred:
        faults.append(f"of {family(moved)} are centred on another nominal")
    return f"The variations {', and those '.join(faults)}"


def _tightness(diagnosis: Diagnosis, systematic: str) -> float:
    """Give what the plain fit leaves of a systematic's width."""
    result = diagnosis.recommended.result
    constraint = result.likelihood.parameters[systematic].constraint
    return (
        result.errors[systematic] / constraint.sigma if constraint and result.errors[systematic] else math.inf
    )


def sentences(diagnosis: Diagnosis) -> list[str]:
    """Give the verdict in at most three sentences: the outcome, what follows, and any fault of the method."""
    name, said = diagnosis.parameter, [headline(diagnosis)]
    if diagnosis.outcome is None:
        failed = [x for x, fit in diagnosis.fits.items() if fit.failure]
        return [*said, f"The fit failed with {listing(failed) or 'the denoised or widened model'}."]
    if diagnosis.enough and not any(sample.events for sample in diagnosis.samples):
        return [*said, "All samples count as exact, because the input has no errors for their bins."]
    if diagnosis.enough:
        return [*said, f"Its error {_is_negligible(diagnosis)}."]
    if diagnosis.outcome == "doubtful" and not _is_too_sparse(diagnosis):
        said.append(next(_mended(diagnosis))[1])
    elif diagnosis.outcome == "doubtful" and diagnosis.thin and name:
        said.append(f"Even {RECOMMENDED} is in doubt, so use toys: {_toys(diagnosis, name)}.")
    elif diagnosis.outcome == "doubtful":
        said.append("Simulate the bins that have none, or merge or mask them.")
    elif diagnosis.needs_more:
        aim = "it to be negligible" if diagnosis.outcome == "handled" else "log L itself to be Poisson's"
        factor = diagnosis.events_factor
        amount = f": about {factor:,.0f} times as many events" * math.isfinite(factor)
        said.append(f"For {aim}, {_need_more(diagnosis)}{amount}.")
    return [*said, *_fault_of_method(diagnosis)]


def _toys(diagnosis: Diagnosis, parameter: str) -> str:
    """Say how to calibrate. Toys keep `bin_parameters`, and take the recommended method for any other."""
    llh, option = "llh", ""
    if diagnosis.fits[diagnosis.method].result.likelihood.method.has_bin_parameters:
        llh, option = f"llh.replace(method={RECOMMENDED!r})", f" --method {RECOMMENDED}"
    command = f"mcllh toys ANALYSIS --parameter {shlex.quote(parameter)}{option}"
    return f"mc.calibrate({llh}, {parameter!r}), or `{command}`"


def _is_negligible(diagnosis: Diagnosis) -> str:
    return "is negligible" + f" for {diagnosis.parameter}" * bool(diagnosis.parameter)


def _need_more(diagnosis: Diagnosis) -> str:
    return f"{_some(diagnosis.needs_more)} need{'s' * (len(diagnosis.needs_more) == 1)} more"


def _fault_of_method(diagnosis: Diagnosis) -> Iterator[str]:
    own, effect = diagnosis.fits[diagnosis.method], diagnosis.pseudo_events
    share = next(check for check in diagnosis.checks if check.name == "pseudo_events")
    if effect:
        done = deed(effect.parameter, effect.quantity, effect.size)
        yield f"Do not use {own.method}: its pseudo-events {done}."
    elif not share.passed:
        yield f"Do not use {share.method}: pseudo-events make up {share.value:.0%} of its expectation."
    elif (
        diagnosis.outcome != "negligible"
        and diagnosis.parameter
        and not (_is_too_sparse(diagnosis) or same_result(diagnosis.recommended, own))
    ):
        as_poisson = same_result(diagnosis.fits["poisson"], own)
        fault = "ignores that error" if as_poisson else "gives another result"
        yield f"Do not use {own.method}: here it {fault}."


def quote(diagnosis: Diagnosis) -> str:
    """Give the result under the recommended method, and say whether it can be quoted."""
    fit = diagnosis.quoted
    if diagnosis.parameter is None or fit.failure:
        return ""
    significance = f", and {fit.significance:.1f}σ from 0" * math.isfinite(fit.significance)
    asimov = " on Asimov data" * (fit.result.likelihood.asimov_values is not None)
    opening = (
        "Quote" if diagnosis.outcome and not _is_too_sparse(diagnosis) else "For now, the best estimate is"
    )
    caveat = ", but see the note on lopsided systematics" * bool(diagnosis.lopsided)
    result = _result(fit, diagnosis.parameter)
    mended = ", denoised" * diagnosis.denoised + ", widened" * bool(diagnosis.look_alike)
    return f"{opening} {result} at 68%{significance} ({RECOMMENDED}{asimov}{mended}){caveat}."


def without_the_error(diagnosis: Diagnosis) -> Iterator[str]:
    """Say what Poisson's likelihood would claim, if that is something else."""
    poisson = diagnosis.fits["poisson"]
    if diagnosis.quote and not same_result(poisson, diagnosis.recommended):
        yield f"Taking the simulation as exact would give {_summary(poisson, diagnosis.parameter)}."


def _result(fit: MethodFit, parameter: str) -> str:
    value, low, high = rounded(10 * (fit.interval[1] - fit.interval[0]) / 2, fit.value, *fit.interval)
    return f"{parameter} = {value} in [{low}, {high}]" + ", cut off by its limits," * is_cut_off(fit)


def is_cut_off(fit: MethodFit) -> bool:
    """Tell whether a limit other than 0 has set an end of the interval."""
    return any(is_cut and end != 0 for end, is_cut in zip(fit.interval, fit.cut_off, strict=True))


def advice(diagnosis: Diagnosis) -> Iterator[str]:
    """Give paragraphs on further faults, on what would help, and on what the pseudo-events did."""
    yield from (" ".join(pair) for pair in list(_mended(diagnosis))[not _is_too_sparse(diagnosis) :])
    if remedies := " ".join(_remedies(diagnosis)):
        yield remedies
    if diagnosis.pseudo_events:
        yield f"Under {diagnosis.method}, {diagnosis.pseudo_events.message}."


def _remedies(diagnosis: Diagnosis) -> Iterator[str]:
    """Say why the outcome is doubtful and what would end that, and which bins to merge."""
    several, factor = len(diagnosis.recommended.result.likelihood.core.regions) > 1, diagnosis.events_factor
    if thin := diagnosis.thin:
        counts = [f"{x.sample} has {x.effective_events:.2g}" + f" in {x.region}" * several for x in thin]
        yield (
            f"The result rests on errors that are poorly known, from under {FEWEST_EVENTS:g} effective "
            f"events: {listing(counts, _MOST_NAMED)}."
        )
        if (smaller := math.ceil(FEWEST_EVENTS / min(x.effective_events for x in thin) - 1e-9)) < factor:
            yield f"About {smaller:,} times as many would end that doubt."
    if _is_too_sparse(diagnosis) and math.isfinite(factor):
        names = _some(diagnosis.needs_more)
        yield f"With about {factor:,.0f} times as many events, the error of {names} would be negligible."
    if diagnosis.merges:
        runs = [
            f"bins {x.label}{f' of {x.region}' * several}, where {x.sample} is sparse"
            for x in diagnosis.merges[:_MOST_NAMED]
        ]
        yield f"At a cost in resolution, you could merge {'; and '.join(runs)}."
    elif diagnosis.needs_more and diagnosis.outcome in ("handled", "doubtful") and not diagnosis.look_alike:
        yield "There are no neighbouring bins that it would help to merge."


def notes(diagnosis: Diagnosis, *, other_methods: bool = True) -> Iterator[str]:
    """Say which bias, data and samples no method sees, and which approximation fails."""
    if diagnosis.denoising and not diagnosis.denoised and diagnosis.quote:
        yield (
            f"{_faulty_shapes(diagnosis, diagnosis.denoising)}. Denoising does not change this result, but "
            "may change others."
        )
    if bias := diagnosis.lopsided:
        yield (
            f"Under any method, lopsided systematics may make {diagnosis.parameter} too "
            f"{'high' if bias.size > 0 else 'low'}, by very roughly {abs(bias.size):.1f}σ: above all "
            f"{_some(bias.systematics)}. Their two variations do not cancel, so any pull moves the yields "
            "the same way, and denoising does not explain that. Check the interval with toys."
        )
    if lost := diagnosis.unsimulated:
        yield (
            f"Every method here leaves out the {sum(lost.values()):g} data events in "
            f"bin{'s' * (len(lost) > 1)} {listing(lost)}, where there is no simulation. "
            "Some would use them in a fit of their own."
        )
    if diagnosis.absent:
        yield (
            f"The tests cannot judge {listing(diagnosis.absent)}, with no simulated event in any bin. "
            "Check that one such event would weigh too little to matter."
        )
    for method, (exact, name) in diagnosis.approximations.items():
        if not other_methods and method != diagnosis.method:
            continue
        sample = next(x for x in diagnosis.samples if x.name == name)
        poor, right = (_summary(diagnosis.fits[x], diagnosis.parameter) for x in (method, exact))
        yield (
            f"{method} is a poor approximation here: it gives {poor}, where {exact} gives {right}. One gamma "
            f"distribution cannot describe a bin in which one sample has a few heavy events. Sample {name} "
            f"has {sample.events:,.0f} simulated event{'s' * (round(sample.events) != 1)}, of weight up to "
            f"{rounded(sample.largest_weight, sample.largest_weight)[0]}."
            + f" Use {exact} in its place."
            * (method == diagnosis.method)
        )


def _summary(fit: MethodFit, parameter: str | None) -> str:
    if parameter is None:
        return f"log L = {fit.result.logl:.1f}"
    return _result(fit, parameter) + f" ({fit.significance:.1f}σ)" * math.isfinite(fit.significance)


def _some(names: tuple[str, ...]) -> str:
    """Join a few names as a sentence does."""
    shown = (
        list(names)
        if len(names) <= _MOST_NAMED + 1
        else [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} others"]
    )
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
