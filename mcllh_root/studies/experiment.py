"""The paper's toy experiment: a peak on a falling spectrum, seen through a smearing detector."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..model._arrays import Floats
from ..model.binning import Binning
from ..model.dataset import Dataset
from ..model.likelihood import Likelihood

TRUTH = {"signal": 1.0, "background": 1.0, "index": 2.0}
LIMITS = {"signal": (0.0, math.inf), "background": (0.0, math.inf), "index": (-3.0, 7.0)}

_DECADES = 2.0
_NODES = 200


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Events in ``x = log10 E`` on [0, 2], detected with efficiency ``1 − exp(−E/2)`` and then smeared.

    Its parameters are the norms ``signal`` and ``background``, truly 1, and the background's spectral
    ``index``, truly 2.

    Attributes
    ----------
    background, signal
        The expected events before the detector: on E⁻², and in a Gaussian at `peak` of this `width`.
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
    scatter: float = 0.0

    def __post_init__(self) -> None:
        for name in ("bins", "background", "width", "smearing", "pivot"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"the experiment's `{name}` must be above 0, not {getattr(self, name)}")
        for name in ("signal", "scatter"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"the experiment's `{name}` must be at least 0, not {getattr(self, name)}")

    @classmethod
    def checked(cls, changes: Mapping[str, float]) -> dict[str, Any]:
        """Refuse changes to settings that do not exist, and give the others their types."""
        kinds: dict[str, Any] = {field.name: type(field.default) for field in fields(cls)}
        for name, value in changes.items():
            if name not in kinds:
                raise unknown_name("setting", name, kinds, "the experiment")
            if not (isinstance(value, Real) and math.isfinite(value) and kinds[name](value) == value):
                raise InputError(
                    f"the experiment's `{name}` must be a finite {kinds[name].__name__}, not {value}"
                )
        return {name: kinds[name](value) for name, value in changes.items()}

    @cached_property
    def binning(self) -> Binning:
        """The bins in the measured ``log10 E``."""
        return Binning.of({"bins": self.bins, "range": [0.0, _DECADES]})

    def observe(self, rng: np.random.Generator) -> Floats:
        """Draw data at the true parameters."""
        return np.asarray(rng.poisson(sum(dataset.sumw for dataset in self.infinite.values())), dtype=float)

    def simulate(self, rng: np.random.Generator, background: float, signal: float) -> dict[str, Dataset]:
        """Generate Poisson numbers of events with these means, and pass them through the detector.

        A sample in which no event is detected allows no fit, and is generated again.
        """
        sizes = {"background": background, "signal": signal}
        return {name: self._simulate(rng, name, sizes[name]) for name in self.infinite}

    @cached_property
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
        """Give the expected count, Σw and Σw² of `simulate`, in place of those of one sample."""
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

    def likelihood(
        self, data: Floats, datasets: Mapping[str, Dataset], free: tuple[str, ...], method: Any = "gen2"
    ) -> Likelihood:
        """Build the likelihood in which the `free` parameters float, and the others are true."""
        return Likelihood(
            data,
            datasets,
            method=method,
            norms={name: name for name in datasets if name in free},
            reweights={"background": "exp((2 - index) * lever)"} if "index" in free else None,
            parameters={name: {"start": TRUTH[name], "limits": LIMITS[name]} for name in free},
        )

    def _simulate(self, rng: np.random.Generator, name: str, size: float) -> Dataset:
        if not 1 <= size <= 1e8:
            raise InputError(f"the simulation needs from 1 to 1e8 {name} events, not {size}")
        for _ in range(1000):
            count = rng.poisson(size)
            if name == "signal":
                x = rng.normal(self.peak, self.width, count)
            elif self.weighted:
                x = rng.uniform(0, _DECADES, count)
            else:
                x = -np.log10(rng.uniform(10**-_DECADES, 1, count))
            measured = rng.normal(x, self.smearing)
            seen = (rng.random(count) < _efficiency(x)) & (measured >= 0) & (measured < _DECADES)
            if seen.any():
                weights = self._weight(name, x[seen], size)
                if self.scatter and name == "background":
                    weights *= rng.lognormal(-(self.scatter**2) / 2, self.scatter, len(weights))
                columns = {"lever": self._lever(x[seen])}
                return Dataset.from_events(measured[seen], weights, binning=self.binning, columns=columns)
        raise InputError(f"the detector sees no {name} events")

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
