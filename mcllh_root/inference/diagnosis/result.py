"""What a diagnosis has found."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ..._arrays import Floats
from ..._display import Displayed, words
from ...denoising import Denoised
from ..fit.pseudo_events import PseudoEventEffect
from .blame import BinEffect, SampleEffect
from .comparison import Check, MethodFit
from .judgement import Judgement, LookAlike, Outcome
from .lineup import Untested
from .lopsided import LopsidedBias
from .remedies import Merge, ThinSample


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosis(Displayed):
    """The outcome of `diagnose`.

    Attributes
    ----------
    outcome
        The simulation's error is ``"negligible"``; or it matters, and is ``"handled"`` by
        ``barlow_beeston_weighted``; or even that is ``"doubtful"``. None if failed fits leave it open.
    quoted
        The `value`, `interval` and `significance` to quote: those of `recommended`, unless they had to be
        `denoised`, or widened for samples that `look_alike`.
    recommended
        The plain fit under ``barlow_beeston_weighted``.
    denoising, denoised
        The result of `mcllh_root.denoise`, or None if that had nothing to do; and whether it changes the
        parameter's result.
    look_alike
        If the parameter's `inflation` is over 1.2: that, the `samples` to blame, and the `events_factor` or
        the number of `bins` that would do. Otherwise None.
    parameter
        The parameter whose results are compared, if any. Of several, it is the one that fares worst.
    judgements
        For each parameter that was judged, its own `outcome` and what is `quoted` for it.
    method
        The key in `fits` of the likelihood's own method.
    fits
        Each method's result, Poisson's first.
    checks
        The tests, each with its threshold.
    untested
        The methods that the tests against Poisson leave out, each with the reason.
    approximations
        For each poor approximation, the method that it stands for and the sample that spoils it.
    pseudo_events
        What they do under the likelihood's own method, if that is over the threshold. Otherwise None.
    needs_more
        The samples that need more simulation, the worst first.
    events_factor
        How many times their events would make the error of those samples negligible. NaN if there are none.
    thin
        The samples and regions with so few events that they make the outcome doubtful, the worst first.
    merges
        Bins to merge, so that those samples are no longer sparse where it matters.
    samples, bins
        All samples and the worst ten bins, ranked by their effect.
    ranked_by
        That effect: ``"on_parameter"``, or ``"on_logl"`` if only log L differs.
    differences
        By probabilistic method, each bin's log L less Poisson's at Poisson's best fit, flat over regions.
    on_parameter
        Each bin's effect on the parameter, laid out likewise.
    unsimulated
        The data in each bin that has some, and no simulation.
    absent
        The samples that have no filled cell in any region.
    lopsided
        The bias that lopsided systematics may give the parameter even after denoising, if it is over 0.5σ:
        its rough `size`, and the `systematics` most to blame. Otherwise None.
    """

    outcome: Outcome | None
    quoted: MethodFit
    recommended: MethodFit
    denoising: Denoised | None
    denoised: bool
    look_alike: LookAlike | None
    parameter: str | None
    judgements: dict[str, Judgement]
    method: str
    fits: dict[str, MethodFit]
    checks: tuple[Check, ...]
    untested: dict[str, Untested]
    approximations: dict[str, tuple[str, str]]
    pseudo_events: PseudoEventEffect | None
    needs_more: tuple[str, ...]
    events_factor: float
    thin: tuple[ThinSample, ...]
    merges: tuple[Merge, ...]
    samples: tuple[SampleEffect, ...]
    bins: tuple[BinEffect, ...]
    ranked_by: str
    differences: dict[str, Floats]
    on_parameter: Floats
    unsimulated: dict[str, float]
    absent: tuple[str, ...]
    lopsided: LopsidedBias | None

    @property
    def valid(self) -> bool:
        """Whether every fit succeeded."""
        return self.outcome is not None and not any(fit.failure for fit in self.fits.values())

    @property
    def enough(self) -> bool:
        """Whether there is enough simulation for any method: every fit succeeded and every test passed."""
        others = (check for each in self.judgements.values() for check in each.checks)
        return self.valid and all(check.passed for check in (*self.checks, *others))

    @property
    def verdict(self) -> str:
        """The conclusion, in at most three sentences."""
        return " ".join(words("verdict").sentences(self))

    @property
    def quote(self) -> str:
        """The result to quote, as a sentence. It is empty if there is none."""
        return str(words("verdict").quote(self))

    @property
    def notes(self) -> tuple[str, ...]:
        """What else the user should know."""
        return tuple(words("verdict").notes(self))

    def to_dict(self) -> dict[str, Any]:
        """Give what ``mcllh diagnose --json`` prints, as plain data."""
        return {
            "valid": self.valid,
            "outcome": self.outcome,
            "enough": self.enough,
            "needs_more": self.needs_more,
            "verdict": self.verdict,
            "quote": self.quote,
            "notes": self.notes,
            "parameter": self.parameter,
            "recommended": self.recommended.to_dict(),
            "quoted": self.quoted.to_dict(),
            "denoising": self.denoising
            and {"noisy": self.denoising.noisy, "recentred": self.denoising.recentred},
            "denoised": self.denoised,
            "look_alike": self.look_alike and asdict(self.look_alike),
            "judgements": {name: each.to_dict() for name, each in self.judgements.items()},
            "pseudo_events": self.pseudo_events and self.pseudo_events.to_dict(),
            "lopsided": self.lopsided and asdict(self.lopsided),
            "events_factor": self.events_factor,
            "thin": [asdict(each) for each in self.thin],
            "merges": [asdict(merge) for merge in self.merges],
            "methods": {method: fit.to_dict() for method, fit in self.fits.items()},
            "untested": dict(self.untested),
            "checks": [check.to_dict() for check in self.checks],
            "samples": [asdict(sample) for sample in self.samples],
            "bins": [asdict(row) for row in self.bins],
        }
