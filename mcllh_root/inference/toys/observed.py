"""The real experiment under the toys' likelihood, and what it expects with its sources fitted."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.compiled.observation import Observation
from ...model.core import Core
from ..minimise.maxima import curved_parameters
from ..minimise.profile import BestFit, FitError, Profile

_STARTS_ALONG = 8  # a tested parameter in which the yields are not linear
_WORTH_A_START = 6.0  # below the best log L


class RealExperiment:
    """The best fit to the real data, with the typical weights measured there.

    Attributes
    ----------
    core, fit
        The likelihood, and its best fit.
    profiles, profile
        In each of the tested parameters, and in the first.
    starts
        Rows of values, besides the best ones, from which the free fit of a toy should start.
    """

    def __init__(self, core: Core, *parameters: str) -> None:
        self.core, fit = core, BestFit.find(core)
        if fit.maximum.logl == -math.inf:
            raise InputError("the start values of the parameters cannot produce the data; start elsewhere")
        if (model := core.model.about(fit.maximum.point)) is not core.model:
            objective = replace(fit.objective, observation=core.observation.under(model))
            fit = BestFit.near(objective, fit.maximum.point, fit.rivals)
        if fit.maximum.failure:
            raise FitError(f"the fit to the data failed: {fit.maximum.failure}")
        self.fit, self.profiles = fit, [Profile(fit, core.index[name]) for name in parameters]
        # One of two parameters may well be undetermined, as a frequency is without an amplitude.
        self.profile = self.profiles[0].determined() if len(parameters) == 1 else self.profiles[0]
        others = self._other_starts() if len(parameters) > 1 else []
        self.starts = np.reshape(others, (-1, len(core.index)))

    def _other_starts(self) -> list[Floats]:
        """Find where else the data fit nearly as well, for a toy may fit best there."""
        fit, curved = self.fit, curved_parameters(self.core)
        found = [*fit.maximum.others, *((x.logl, x.point) for x in fit.rivals)]
        for profile in self.profiles:
            if profile.name in curved and math.isfinite(profile.limits[1] - profile.limits[0]):
                for value in np.linspace(*profile.limits, 2 * _STARTS_ALONG + 1)[1::2].tolist():
                    held = fit.conditional({profile.index: value})
                    found.append((held.logl, held.point))
        tested, starts = [x.index for x in self.profiles], [fit.maximum.point]
        room = (fit.objective.high - fit.objective.low)[tested]
        apart = np.minimum(4 * np.array([x.step for x in self.profiles]), 0.9 * room / _STARTS_ALONG)
        for logl, x in sorted(found, key=lambda pair: -pair[0]):
            is_new = all((np.abs(x - start)[tested] > apart).any() for start in starts)
            if is_new and logl > fit.maximum.logl - _WORTH_A_START:
                starts.append(x)
        return starts[1:]

    def error_scale(self) -> float:
        """Give a rough error of the parameter, from its own information alone."""
        profile, observation = self.profile, self.profile.fit.objective.observation
        x, widest = profile.fit.maximum.point, max(abs(profile.best), 1.0)
        sources = fitted_sources(observation, x)
        sides = []
        for step in (-1e-6 * widest, 1e-6 * widest):
            moved = profile.fit.objective.inside(x + step * (np.arange(len(x)) == profile.index))
            moved = moved if profile.fit.objective.logl(moved) > -math.inf else x
            state = observation.at(moved)
            sides.append((moved[profile.index], state.factors * state.terms[0] * sources.ratio))
        (low, below), (high, above) = sides
        derivative = _by_bin(observation, above - below) / ((high - low) or math.inf)
        # The floor keeps a bin with no mean and no data from seeming infinitely informative.
        information = float((derivative**2 / np.maximum(sources.variance, 1.0)).sum())
        if constraint := self.core.parameters[profile.name].constraint:
            information += constraint.sigma**-2
        return min(information**-0.5, 1e3 * widest) if 0 < information < math.inf else widest


class Sources(NamedTuple):
    """The most likely true means, given the data and the simulation.

    Attributes
    ----------
    counts, variance
        Each bin's mean, and the variance of its data less its simulation.
    events, ratio
        Each cell's mean number of simulated events, and that over the number that it has.
    """

    counts: Floats
    variance: Floats
    events: Floats
    ratio: Floats


def fitted_sources(observation: Observation, x: Floats) -> Sources:
    """Profile the sources at the values `x`."""
    state = observation.at(x)
    details, events = state.derivatives, observation.model.simulated_events
    # A source of weight w has n/(1 + wt) events, and the derivative in the log of w is −nwt/(1 + wt).
    is_source = (events > 0) & (details.scales > 0)
    ratio = np.maximum(
        1 + np.divide(details.scales * details.by_cell, events, out=0 * events, where=is_source), 0
    )
    means, weights = (details.scales * each for each in state.terms)
    counts = np.maximum(_by_bin(observation, means * ratio), 0.0)
    return Sources(
        counts, counts + _by_bin(observation, means * ratio * weights * is_source), events * ratio, ratio
    )


def _by_bin(observation: Observation, cells: Floats) -> Floats:
    return np.where(observation.kept, observation.model.by_bin(cells), 0.0)
