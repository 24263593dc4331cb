"""Do pseudo-events decide a result? Fit again without them, and if so, name them and give the remedy.

A method with `empty_bins` puts an event of a sample's largest weight into each of its empty cells. Where the
sample does not go there at all, that invents a yield, and often in the most sensitive bins.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, listing
from ...histograms.binning import bin_label
from ...model.compiled.model import Model
from ...model.core import Core
from ...model.description.edits import with_options
from ...model.likelihood import Likelihood
from ..arguments import is_signal_strength, parameter_of_interest
from ..minimise.objective import Objective
from ..minimise.profile import BestFit, FitError, Profile, sigmas
from .limits import UpperLimit, asymptotic_limit

RECOMMENDED = "barlow_beeston_weighted"
LARGEST_MOVE = 0.3  # in standard deviations
# No conclusion rests on a significance beyond this, and one that is infinite cannot be compared.
_HIGHEST_SIGNIFICANCE = 10.0
# A norm so many errors above 0 is a background's, whose significance nobody asks for.
_CLEAR_OF_ZERO = 5.0
# The samples and bins that are named make up this part of the effect.
_NAMED_PART = 0.8
_MOST_LISTED = 4
_MEDIAN = (0,)  # of a limit's band


@dataclass(frozen=True)
class PseudoEventEffect:
    """A result that pseudo-events have moved.

    Attributes
    ----------
    parameter, quantity
        What moved: its ``"value"``, ``"significance"``, ``"error"``, ``"upper limit"`` or
        ``"expected limit"``.
    size
        By how many standard deviations. It is infinite if there is no result without pseudo-events.
    samples, bins
        Whose pseudo-events did most of it, and where, the worst first.
    message
        The warning, with the result under ``barlow_beeston_weighted``.
    """

    parameter: str
    quantity: str
    size: float
    samples: tuple[str, ...]
    bins: tuple[str, ...]
    message: str

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes by name."""
        return asdict(self)


class Move(NamedTuple):
    """How far pseudo-events move a quantity, and two points between which they tilt log L to do so."""

    size: float
    parameter: str
    quantity: str
    points: tuple[Floats, Floats]


def deed(parameter: str, quantity: str, size: float) -> str:
    """Say what pseudo-events do, as the rest of a sentence."""
    subject = parameter if quantity == "value" else f"the {quantity} of {parameter}"
    return f"move {subject} by {size:.2g}σ" if size < 99 else f"decide {subject}"


class PseudoEvents:
    """A valid fit beside the same without pseudo-events. Each further fit is made when it is first needed.

    Parameters
    ----------
    likelihood, fit
        A likelihood that has pseudo-events, and its maximum.

    Attributes
    ----------
    without
        The maximum without them.
    """

    def __init__(self, likelihood: Likelihood, fit: BestFit) -> None:
        self._likelihood, self._core, self._fit = likelihood, likelihood.core, fit
        self._errors = np.where(fit.undetermined, math.inf, np.sqrt(fit.covariance.diagonal()))
        self._bare = self._core.edited(with_options(self._core.description, empty_bins="none"))
        self.without = BestFit.near(Objective.of(self._bare), fit.maximum.point, fit.rivals)

    def on_fit(self, parameter: str | None = None) -> PseudoEventEffect | None:
        """Check the free parameters and that of interest, which is `parameter` if that is given."""
        move = self._first_large_move(parameter)
        return move and self.explained(move)

    def explained(self, move: Move) -> PseudoEventEffect:
        """Give the cause of a `move`, and the fit under the recommended method."""
        return self._effect(move, self._recommended_fit(move.parameter))

    def on_limit(self, limit: UpperLimit) -> PseudoEventEffect | None:
        """Check an upper limit, and the fit that it comes from."""
        move = self._first_large_move(limit.parameter) or self._limit_move(limit)
        if move is None or move.size <= LARGEST_MOVE:
            return None
        try:
            core, fit = self._recommended
            other = asymptotic_limit(core, Profile(fit, core.index[limit.parameter]), limit.cl, _MEDIAN)[0]
            remedy = (
                f"the upper limit on {limit.parameter} is {other.observed:.3g} (expected "
                f"{other.expected:.3g}) in place of {limit.observed:.3g} ({limit.expected:.3g})"
            )
        except (FitError, InputError) as error:
            remedy = f"there is no limit, because {error}"
        return self._effect(move, remedy)

    def move(self, parameter: str, quantity: str) -> Move:
        """Give the move of one `parameter`'s `quantity`: its value, its significance or its error."""
        index, fits = self._core.index[parameter], (self._fit, self.without)
        (own, bare), error = (fit.maximum.point for fit in fits), float(self._errors[index])
        if self.without.failure or self.without.is_open(index):
            return Move(math.inf, parameter, "value", (own, own))
        if quantity == "value":
            return Move(abs(own[index] - bare[index]) / error, parameter, quantity, (own, bare))
        if quantity == "error":
            inwards, change = own.copy(), math.sqrt(self.without.covariance[index, index]) - error
            inwards[index] += error if own[index] < self._core.high[index] else -error
            return Move(abs(change) / error, parameter, quantity, (own, self._fit.objective.inside(inwards)))
        (first, null), (second, _) = (_significance(fit, index) for fit in fits)
        first, second = np.clip([first, second], -_HIGHEST_SIGNIFICANCE, _HIGHEST_SIGNIFICANCE).tolist()
        return Move(abs(first - second), parameter, quantity, (own, null))

    def _first_large_move(self, parameter: str | None) -> Move | None:
        llh, chosen = self._likelihood, parameter_of_interest(self._likelihood, parameter)
        free = [name for name, p in llh.parameters.items() if not p.constraint and name != chosen]
        names = [x for x in (chosen, *free) if x and 0 < self._errors[self._core.index[x]] < math.inf]

        def candidates() -> Iterator[Move]:
            for name in names:
                yield self.move(name, "value")
                index = self._core.index[name]
                value = self._fit.maximum.point[index]
                near_zero = abs(value) < _CLEAR_OF_ZERO * self._errors[index]
                if is_signal_strength(llh, name) and (name == chosen or near_zero):
                    yield self.move(name, "significance")
                if value in (self._core.low[index], self._core.high[index]):  # a limit hides the move
                    yield self.move(name, "error")

        return next((move for move in candidates() if move.size > LARGEST_MOVE), None)

    def _limit_move(self, limit: UpperLimit) -> Move | None:
        if not (limit.expected > 0 and math.isfinite(limit.expected + limit.observed)):
            return None
        own, profile = self._fit.maximum.point, Profile(self.without, self._core.index[limit.parameter])
        try:
            bare = asymptotic_limit(self._bare, profile, limit.cl, _MEDIAN)[0]
        except FitError:
            return Move(math.inf, limit.parameter, "upper limit", (own, own))
        # A limit lies so many errors above the best value, and an excess makes the error larger.
        typical = limit.expected / sigmas(limit.cl)
        error = max(typical, (limit.observed - max(own[profile.index], 0.0)) / sigmas(limit.cl))
        sizes = {
            "upper limit": abs(limit.observed - bare.observed) / error,
            "expected limit": abs(limit.expected - bare.expected) / typical,
        }
        quantity = max(sizes, key=sizes.__getitem__)
        far = own if bare.observed == math.inf else profile.at(bare.observed).point
        return Move(sizes[quantity], limit.parameter, quantity, (own, far))

    @cached_property
    def _recommended(self) -> tuple[Core, BestFit]:
        core = self._core.changed(method=RECOMMENDED)
        # From its own start, so that choosing that method gives the user the same numbers.
        fit = BestFit.find(core)
        if fit.failure:
            raise FitError(fit.failure)
        return core, fit

    def _recommended_fit(self, name: str) -> str:
        try:
            core, fit = self._recommended
        except (FitError, InputError) as error:
            return f"the fit fails, because {error}"
        if name not in core.index:
            return f"{name} is not needed"
        index = core.index[name]
        value, error_bar = fit.maximum.point[index], math.sqrt(fit.covariance[index, index])
        decimals = max(1 - math.floor(math.log10(error_bar)), 0) if 0 < error_bar < math.inf else 2
        said = f"{name} = {value:.{decimals}f} ± {error_bar:.{decimals}f}"
        if is_signal_strength(self._likelihood, name):
            significance = _significance(fit, index)[0]
            said += f", {significance:.1f}σ from 0" * math.isfinite(significance)
        return said

    def _effect(self, move: Move, remedy: str) -> PseudoEventEffect:
        samples, bins = self._culprits(move)
        whose, where = listing(map(repr, samples), _MOST_LISTED), listing(bins, _MOST_LISTED)
        message = (
            f"pseudo-events {deed(move.parameter, move.quantity, move.size)}: they fill the empty cells of "
            f"{whose}, above all in bin{'s' * (len(bins) > 1)} {where}. "
            f"Under {RECOMMENDED}, which adds none, {remedy}. "
            f'Choose it with method="{RECOMMENDED}", or with --method or the key `method`'
        )
        return PseudoEventEffect(move.parameter, move.quantity, float(move.size), samples, bins, message)

    def _culprits(self, move: Move) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Name the samples and the bins whose pseudo-events do most to make a move."""
        core, model = self._core, self._core.model
        pseudo = np.sum([core.at(x).yields.pseudo for x in (*move.points, core.start)], axis=0)
        in_bin = core.model.by_bin(pseudo)
        with np.errstate(invalid="ignore"):  # −∞ in a bin that only pseudo-events can fill
            first, second = (core.at(x).logl_bins() - self._bare.at(x).logl_bins() for x in move.points)
            tilt = np.nan_to_num(np.abs(first - second), nan=1e100, posinf=1e100) * (in_bin > 0)
        tilt = tilt if tilt.any() else in_bin
        by_cell = pseudo * np.divide(tilt, in_bin, out=np.zeros(len(tilt)), where=in_bin > 0)[model.cell_bins]
        by_sample = sum_by_sample(core.model, by_cell)
        names = list(by_sample)
        return (
            tuple(names[i] for i in _main_part(np.array(list(by_sample.values())))),
            tuple(bin_name(core, i) for i in _main_part(tilt)),
        )


def sum_by_sample(model: Model, cells: Floats) -> dict[str, float]:
    """Sum a flat array over the cells of each sample's name, in all regions."""
    sums: dict[str, float] = {}
    for samples in model.by_sample(cells).values():
        for name, own in samples.items():
            sums[name] = sums.get(name, 0.0) + float(own.sum())
    return sums


def bin_name(core: Core, index: int) -> str:
    """Name a bin, flat over all regions, by its edges or its number, and by its region among several."""
    region, bins = next(
        pair for pair in zip(core.regions, core.model.bins, strict=True) if index < pair[1].stop
    )
    label = bin_label(region.description.binning, index - bins.start)
    return label + f" of {region.name}" * (len(core.regions) > 1)


def _main_part(sizes: Floats) -> list[int]:
    """Give the places of the largest sizes, down to where they make up most of the sum."""
    order = np.argsort(-sizes, kind="stable")
    return order[: np.searchsorted(np.cumsum(sizes[order]), _NAMED_PART * sizes.sum()) + 1].tolist()  # type: ignore[no-any-return]


def _significance(fit: BestFit, index: int) -> tuple[float, Floats]:
    """Give the significance against 0, and the conditional fit there."""
    best = fit.maximum
    null = best if best.point[index] == 0 else fit.conditional({index: 0.0})
    return math.copysign(math.sqrt(max(2 * (best.logl - null.logl), 0.0)), best.point[index]), null.point
