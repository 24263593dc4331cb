"""The numbers behind a picture of the data and the simulation, before or after a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._arrays import Floats
from ...errors import listing
from ...inference.fit.predictions import FitYields, postfit_yields, prefit_yields
from ...inference.fit.result import FitResult
from ...model.likelihood import Likelihood
from ..rounding import rounded
from .canvas import require_kind
from .names import text
from .panels import Panel, flat_bins, kept_bins

_MOST_VALUES = 10


class Predicted:
    """A fit, or a likelihood at its start values. Arrays have the flat bins of all regions.

    Attributes
    ----------
    data
        NaN in masked bins, because a mask often blinds them.
    samples, total, variance
        The simulation's sums of weights by sample and in all, and its sum of squared weights.
    with_priors
        The mean that the method uses, or NaN where masked.
    signal
        The samples whose norm has a parameter of interest, each with the names of those.
    """

    def __init__(self, fitted: FitResult | Likelihood, *, prefit: bool = False) -> None:
        if isinstance(fitted, Likelihood):
            self.llh, self.result = fitted, None
        else:
            self.llh = require_kind(fitted, FitResult, "mc.fit or mc.load").likelihood
            self.result = None if prefit else fitted
        core, kept = self.llh.core, kept_bins(self.llh)
        self.point = core.start if self.result is None else self.result.best.maximum.point
        self._state = core.at(self.point)
        cells, pois = self._state.yields, set(self.llh.pois)
        self.data = np.where(kept, np.concatenate(core.data, axis=None), math.nan)
        self.samples = self._by_sample(cells.sumw)
        self.total, self.variance = (
            np.sum(list(self.samples.values()), axis=0),
            core.model.by_bin(cells.sumw2),
        )
        self.with_priors = np.where(kept, core.model.by_bin(cells.mean), math.nan)
        self.signal = {
            name: tuple(x for x in norm.names if x in pois)
            for region in core.regions
            for name, norm in zip(region.description.datasets, region.norms, strict=False)
            if not pois.isdisjoint(norm.names)
        }

    def _by_sample(self, cells: Floats) -> dict[str, Floats]:
        core, samples = self.llh.core, dict[str, Floats]()
        for bins, region in zip(core.model.bins, core.model.by_sample(cells).values(), strict=True):
            for name, values in region.items():
                samples.setdefault(name, np.zeros(len(self.data)))[bins] = values.ravel()
        return samples

    @property
    def failed(self) -> bool:
        """Whether it is a fit that has no covariance."""
        return self.result is not None and not self.result.valid

    @property
    def stage(self) -> str:
        """What the simulation is drawn at."""
        if self.result is None:
            return "Pre-fit"
        methods = listing(dict.fromkeys(method.name for method in self.llh.core.methods))
        if self.failed:
            return f"FAILED fit\n{methods}"
        if self.result.pseudo_events:
            methods += ", MOVED BY\nITS PSEUDO-EVENTS"
        values = []
        for poi in self.llh.pois[:_MOST_VALUES]:
            value = rounded(10 * self.result.errors[poi], self.result.values[poi])[0]
            values.append(
                f"{text(poi, 20)} = {f'{value.value:g}' if self.llh.parameters[poi].fixed else value}"
            )
        if len(values) == 1:
            return f"Post-fit, {values[0]}\n{methods}"
        more = len(self.llh.pois) - len(values)
        return "\n".join(["Post-fit", *values, *[f"and {more} more"] * bool(more), methods])

    @cached_property
    def _yields(self) -> FitYields:
        core = self.llh.core
        if self.result is None:
            return prefit_yields(core)
        best = self.result.best
        return postfit_yields(
            core, replace(best, covariance=np.zeros_like(best.covariance)) if self.failed else best
        )

    def errors(self, panel: Panel) -> Floats:
        """Give the error of the total in each drawn bin, from the parameters and the simulation."""
        errors = np.zeros(len(panel.masked))
        for name, bins in flat_bins(self.llh).items():
            inside, region = (panel.members >= bins.min()) & (panel.members <= bins.max()), self._yields[name]
            own = panel.members[inside] - bins.min()
            drawn, rows = np.unique(panel.targets[inside], return_inverse=True)
            if len(drawn) == len(own):
                errors[panel.targets[inside]] = region.total.errors.ravel()[own]
                continue
            weights = np.zeros((len(drawn), bins.size))
            weights[rows, own] = 1.0
            errors[drawn] = region.error_of(weights.reshape(-1, *bins.shape))
        # Where a method shares weights among cells, it has its own view of each one's variance.
        shared = np.zeros(len(self.data))
        for each, part in zip(self.llh.core.description.regions, self.llh.core.model.bins, strict=True):
            if each.method.counts_events:
                shared[part] = (self._state.bin_variances - self.variance)[part] * self._state.kept[part]
        change, own = panel.sum(shared), panel.sum(self.variance)
        lower = errors**2 * np.divide(own + change, own, out=np.ones(len(own)), where=own > 0)
        return np.sqrt(np.where(change < 0, np.fmax(errors**2 + change, lower), errors**2 + change))

    def unsimulated(self, panel: Panel) -> Floats:
        """Give for each drawn bin the heaviest event that the method allows for where none was simulated."""
        state, (means, weights) = self._state, self._state.terms
        by_bin, drawn = np.zeros(len(self.data)), np.zeros(len(panel.masked))
        np.maximum.at(by_bin, state.model.cell_bins, weights * state.factors * (means < 1e-30 * weights))
        np.maximum.at(drawn, panel.targets, (by_bin * state.kept)[panel.members])
        return drawn

    @cached_property
    def nominal_signal(self) -> tuple[str, Floats]:
        """Usual values of the parameters of interest in words, and the signal there."""
        core, point, pois = self.llh.core, self.point.copy(), self.llh.pois
        if not self.signal:
            return "", np.zeros(len(self.data))
        places = [core.index[name] for name in pois]
        point[places] = np.where(core.start[places] > 0, core.start[places], 1.0)
        samples = self._by_sample(core.at(point).yields.sumw)
        at = f"{text(pois[0], 20)} = {point[places[0]]:g}" if len(pois) == 1 else "nominal"
        return at, np.sum([x for name, x in samples.items() if name in self.signal], axis=0)


def data_label(asimov: Mapping[str, float] | None) -> str:
    """Say whether data are real, or Asimov data at some values."""
    if asimov is None:
        return "Data"
    values = ", ".join(f"{name} = {value:g}" for name, value in asimov.items())
    return f"Asimov data ({text(values)})" if values else "Asimov data"
