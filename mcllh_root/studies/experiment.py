"""The paper's toy experiment: a peak on a falling spectrum, seen through a smearing detector."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from typing_extensions import override

from .._arrays import Floats
from ..histograms.binning import Binning
from ..histograms.dataset import Dataset
from .design import Design

_DECADES = 2.0
_NODES = 200


@dataclass(frozen=True, kw_only=True)
class Experiment(Design):
    """Events in ``x = log10 E`` on [0, 2], detected with efficiency ``1 − exp(−E/2)`` and then smeared.

    Its parameters are the norms ``signal`` and ``background``, truly 1, and the background's spectral
    ``index``, truly 2.

    Attributes
    ----------
    bins
        Their number.
    background, signal
        The expected events before the detector: on E⁻², and in a Gaussian.
    peak, width
        That Gaussian's mean and width in x.
    smearing
        The detector's resolution in x.
    pivot
        The energy whose flux the index leaves alone. At 2.6 the total hardly changes, so the index must be
        measured from the shape.
    weighted
        Simulate the background on E⁻¹ and weight it. Otherwise it is simulated on E⁻², with equal weights.
    scatter
        Multiply each simulated background weight by a log-normal factor of mean 1 and this log-width.
    """

    bins: int = 25
    background: float = 600.0
    signal: float = 60.0
    peak: float = 1.0
    width: float = 0.06
    smearing: float = 0.08
    pivot: float = 2.6
    weighted: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(above_zero=("width", "smearing", "pivot"))

    @cached_property
    def binning(self) -> Binning:
        """The bins in the measured ``log10 E``."""
        return Binning.of({"bins": self.bins, "range": [0.0, _DECADES]})

    @cached_property
    @override
    def infinite(self) -> dict[str, Dataset]:
        """Infinite simulation: exact datasets whose events are the nodes of a quadrature."""
        x, response = self._response
        centres = self.binning.edges[0][:-1] + _DECADES / self.bins / 2
        return {
            name: Dataset.from_events(
                np.repeat(centres, len(x)),
                np.where(response > 1e-14, response * self._flux(name, x), 0.0).ravel(),
                binning=self.binning,
                columns={"lever": np.tile(self._lever(x), self.bins)},
                exact=True,
            )
            for name in (("background", "signal") if self.signal else ("background",))
        }

    def exact_moments(self, background: float, signal: float) -> dict[str, Dataset]:
        """Give the expected count, Σw and Σw² of `simulate`, in place of those of one sample.

        Parameters
        ----------
        background, signal
            As for `simulate`.

        Returns
        -------
        dict
            The datasets, by sample.
        """
        x, response = self._response
        datasets = {}
        for name in self.infinite:
            size = background if name == "background" else signal
            flux, weight = self._flux(name, x), self._weight(name, x, size)
            count, sumw, sumw2 = (response @ (flux * weight**power) for power in (-1, 0, 1))
            seen = count > 1e-12
            if name == "background":
                sumw2 = sumw2 * math.exp(self.scatter**2)
            datasets[name] = Dataset.from_moments(
                sumw * seen, sumw2 * seen, count * seen, binning=self.binning
            )
        return datasets

    @override
    def _generate(self, rng: np.random.Generator, name: str, size: float) -> Dataset | None:
        count = rng.poisson(size)
        if name == "signal":
            x = rng.normal(self.peak, self.width, count)
        elif self.weighted:
            x = rng.uniform(0, _DECADES, count)
        else:
            x = -np.log10(rng.uniform(10**-_DECADES, 1, count))
        measured = rng.normal(x, self.smearing)
        seen = (rng.random(count) < _efficiency(x)) & (measured >= 0) & (measured < _DECADES)
        if not seen.any():
            return None
        weights = self._scattered(rng, name, self._weight(name, x[seen], size))
        columns = {"lever": self._lever(x[seen])}
        return Dataset.from_events(measured[seen], weights, binning=self.binning, columns=columns)

    def _flux(self, name: str, x: Floats) -> Floats:
        """Give the events per unit of x."""
        if name == "signal":
            pull = (x - self.peak) / self.width
            return self.signal * np.exp(-0.5 * pull**2) / (self.width * math.sqrt(2 * math.pi))
        return self.background * math.log(10) * 10**-x / (1 - 10**-_DECADES)

    def _weight(self, name: str, x: Floats, size: float) -> Floats:
        if name == "background" and self.weighted:
            return self._flux(name, x) * _DECADES / size
        return np.full(len(x), getattr(self, name) / size)

    def _lever(self, x: Floats) -> Floats:
        return np.log(10**x / self.pivot)

    @cached_property
    def _response(self) -> tuple[Floats, Floats]:
        """Gauss-Legendre nodes in the true x, and for each bin the matrix that integrates a flux into it."""
        from scipy.special import ndtr, roots_legendre

        nodes, weights = roots_legendre(_NODES)
        x = (nodes + 1) * _DECADES / 2
        into_bins = np.diff(ndtr((self.binning.edges[0][:, None] - x) / self.smearing), axis=0)
        return x, into_bins * _efficiency(x) * weights * _DECADES / 2


def _efficiency(x: Floats) -> Floats:
    return -np.expm1(-(10**x) / 2)
