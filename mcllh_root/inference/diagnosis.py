"""Is there enough simulation? Fit under several methods, test whether they agree, and name the samples."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from html import escape

from .._parallel import ordered_map
from ..errors import InputError, warn
from ..model._arrays import Floats
from ..model.core import LARGEST_PSEUDO_SHARE
from ..model.likelihood import Likelihood
from ..model.methods import Method, get_method
from . import verdict
from .arguments import parameter_of_interest, require_likelihood
from .blame import BinEffect, Blame, SampleEffect, absent_samples, most_skewed, unsimulated_data
from .comparison import Check, MethodFit, compare, fit_method
from .fit.profile import FitError
from .variants import Methods, on_simulated_bins, read_methods, simulated_bins, under

METHODS = ("poisson", "asy", "gen2", "gen2_effective", "barlow_beeston")
MOST_BINS = 10
# A sample is named if its effect is at least this part of the largest one.
NAMED_FROM = 1 / 3
# The effect of a sample that explains the failure of each test.
_EFFECTS = {
    "shift": "on_parameter",
    "width": "on_parameter",
    "significance": "on_parameter",
    "logl": "on_logl",
    "pseudo_events": "pseudo_share",
}


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The outcome of `diagnose`.

    Attributes
    ----------
    parameter
        The parameter whose results are compared, if any.
    method
        The key in `fits` of the likelihood's own method.
    fits
        Each method's result, Poisson's first.
    checks
        The tests, each with its threshold.
    needs_more
        The samples that need more simulation, the worst first.
    samples, bins
        All samples and the worst ten bins, ranked by their effect.
    ranked_by
        That effect: ``"on_parameter"``, or ``"on_logl"`` if only log L differs.
    differences
        By probabilistic method, each bin's log L less Poisson's at Poisson's best fit, flat over regions.
    on_parameter
        Each bin's effect on the parameter, laid out likewise.
    notes
        What else the user should know.
    """

    parameter: str | None
    method: str
    fits: dict[str, MethodFit]
    checks: tuple[Check, ...]
    needs_more: tuple[str, ...]
    samples: tuple[SampleEffect, ...]
    bins: tuple[BinEffect, ...]
    ranked_by: str
    differences: dict[str, Floats]
    on_parameter: Floats
    notes: tuple[str, ...]

    @property
    def valid(self) -> bool:
        """Whether every fit succeeded."""
        return not any(fit.failure for fit in self.fits.values())

    @property
    def enough(self) -> bool:
        """Whether there is enough simulation: every fit succeeded and every test passed."""
        return self.valid and all(check.passed for check in self.checks)

    @property
    def verdict(self) -> str:
        """The conclusion in words."""
        return " ".join(verdict.sentences(self))

    def __repr__(self) -> str:
        return "\n\n".join(
            [*map(str, verdict.tables(self)), *map(verdict.wrapped, [*self.notes, self.verdict])]
        )

    def _repr_html_(self) -> str:
        tables = "".join(table._repr_html_() for table in verdict.tables(self))
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"{tables}{notes}<p><b>{escape(self.verdict)}</b></p>"


def diagnose(
    likelihood: Likelihood,
    parameter: str | None = None,
    *,
    methods: Methods = METHODS,
    executor: Executor | None = None,
) -> Diagnosis:
    """Tell whether there is enough simulation, and if not, which sample needs more.

    With enough, every method gives Poisson's result, and every probabilistic one gives its log L too.

    Parameters
    ----------
    likelihood
        The analysis. Bins without any simulation are left out under every method.
    parameter
        The one whose results are compared. The default is ``mu``, or else the first free one.
    methods
        Names or method objects. Poisson and the likelihood's own method are always added.
    executor
        Runs the methods side by side.

    Returns
    -------
    Diagnosis
        Print it, or show it in a notebook. `FitError` is raised if the Poisson fit fails.
    """
    require_likelihood(likelihood)
    chosen, own = parameter_of_interest(likelihood, parameter), likelihood.core.methods
    if parameter in likelihood.unconstrained:
        raise InputError(f"no bin depends on parameter {parameter!r}, so there is nothing to compare")
    parameter = None if chosen in likelihood.unconstrained else chosen
    wanted = [get_method("poisson"), *read_methods(methods), *own]
    variants = under(likelihood, dict.fromkeys([*wanted, *map(_unapproximated, wanted)]))
    if all(llh.method.name == "poisson" for llh in variants.values()):
        raise InputError("a diagnosis needs a method besides poisson")
    tasks = [(on_simulated_bins(llh), parameter) for llh in variants.values()]
    fits = {fit.method: fit for fit in ordered_map(fit_method, tasks, executor, "fits")}
    poisson, *others = fits.values()
    if poisson.failure:
        raise FitError(f"the Poisson fit, which the others are compared with, failed: {poisson.failure}")
    for fit in others:
        if fit.failure:
            warn(f"the fit with {fit.method} failed: {fit.failure}")
    others = [fit for fit in others if not fit.failure]

    bins = sum(int(simulated_bins(region).sum()) for region in likelihood.regions.values())
    poor = _poor_approximations(others, bins)
    # An approximation that fails says nothing more about the simulation than the method it stands for.
    others = [fit for fit in others if fit.method not in poor]
    most_pseudo = max([poisson, *others], key=lambda fit: fit.pseudo_share)
    lost = unsimulated_data(likelihood)
    checks = (
        *compare(poisson, others, bins),
        Check("pseudo_events", most_pseudo.pseudo_share, LARGEST_PSEUDO_SHARE, most_pseudo.method),
        Check("unsimulated_data", sum(lost.values(), 0.0), 0.0),
    )

    blame = Blame(poisson, others, parameter, at_zero=any(check.name == "significance" for check in checks))
    failed = list(dict.fromkeys(_EFFECTS[c.name] for c in checks if not c.passed and c.name in _EFFECTS))
    key = "on_logl" if parameter is None or failed[:1] == ["on_logl"] else "on_parameter"
    samples = blame.ranked_samples(most_pseudo.pseudo_shares or {}, key)
    by_name = {sample.name: sample for sample in samples}
    notes = [
        verdict.poor_approximation(fits[name], exact, by_name[most_skewed(exact)], parameter)
        for name, exact in poor.items()
    ]
    return Diagnosis(
        parameter=parameter,
        method=str(own[0]),
        fits=fits,
        checks=checks,
        needs_more=_named(samples, failed),
        samples=tuple(samples),
        bins=tuple(blame.ranked_bins(key, MOST_BINS)),
        ranked_by=key,
        differences=blame.differences,
        on_parameter=blame.whole.largest(summed=False)[0],
        notes=(*verdict.blind_spots(lost, absent_samples(likelihood)), *notes),
    )


def _unapproximated(method: Method) -> Method:
    """Give `gen2` with the same priors for `gen2_effective`, and any other method as it is."""
    if method.name != "gen2_effective":
        return method
    return get_method("gen2", **{key: value for key, value in method.options.items() if key != "pooled"})


def _poor_approximations(fits: list[MethodFit], bins: int) -> dict[str, MethodFit]:
    """For each approximation that fails the tests against the method it stands for, give that one's fit."""
    by_method = {fit.method: fit for fit in fits}
    poor = {}
    for fit in fits:
        exact = by_method.get(str(_unapproximated(fit.result.likelihood.method)), fit)
        if not all(check.passed for check in compare(exact, [fit], bins)):
            poor[fit.method] = exact
    return poor


def _named(samples: list[SampleEffect], effects: list[str]) -> tuple[str, ...]:
    named = []
    for effect in effects:
        sizes = {sample.name: getattr(sample, effect) for sample in samples}
        least = NAMED_FROM * max(sizes.values())
        named += [
            name for name in sorted(sizes, key=sizes.__getitem__, reverse=True) if sizes[name] >= least > 0
        ]
    return tuple(dict.fromkeys(named))
