"""Two searches whose templates have empty cells because a sample does not go there, as real ones do."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from typing_extensions import override

from .._arrays import Floats
from ..histograms.dataset import Dataset
from .design import Design


@dataclass(frozen=True, kw_only=True)
class Search(Design):
    """Samples on [0, 1]. The parameter of interest is the norm ``signal``, truly 1."""

    @abstractmethod
    def _yields(self, edges: Floats) -> dict[str, Floats]:
        """Give each sample's expected events in each bin."""

    def _generated_shape(self, name: str) -> Floats:
        """Give what a sample's simulation is in proportion to. By default its weights are equal."""
        return self.infinite[name].sumw

    @cached_property
    @override
    def infinite(self) -> dict[str, Dataset]:
        yields = self._yields(np.linspace(0, 1, self.bins + 1))
        return {name: Dataset.from_moments(x, np.zeros(self.bins)) for name, x in yields.items()}

    @override
    def _generate(self, rng: np.random.Generator, name: str, size: float) -> Dataset | None:
        shape = self._generated_shape(name)
        expected = size * shape / shape.sum()
        bins = np.repeat(np.arange(self.bins), rng.poisson(expected))
        if not len(bins):
            return None
        weights = self._scattered(rng, name, self.infinite[name].sumw[bins] / expected[bins])
        return Dataset.from_events(bins, weights, binning=np.arange(self.bins + 1.0))


@dataclass(frozen=True, kw_only=True)
class NarrowPeak(Search):
    """A Gaussian peak on a steep background, whose long tail is nearly free of data.

    The background is simulated evenly over all bins, and weighted.

    Attributes
    ----------
    peak, width
        The signal's mean and standard deviation.
    decay
        The distance over which the background falls by a factor of e.
    """

    bins: int = 40
    background: float = 6000.0
    signal: float = 150.0
    peak: float = 0.15
    width: float = 0.02
    decay: float = 0.08

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(above_zero=("width", "decay"))

    @override
    def _yields(self, edges: Floats) -> dict[str, Floats]:
        return {
            "background": self.background * falling(edges, self.decay),
            "signal": self.signal * peak(edges, self.peak, self.width),
        }

    @override
    def _generated_shape(self, name: str) -> Floats:
        return self.infinite[name].sumw if name == "signal" else np.ones(self.bins)


@dataclass(frozen=True, kw_only=True)
class FallingClassifier(Search):
    """The score of a classifier: the signal rises with it, and many equal backgrounds fall.

    Attributes
    ----------
    samples
        The number of backgrounds. They fall by a factor of e over distances from 0.06 to 0.16.
    """

    bins: int = 12
    background: float = 8000.0
    signal: float = 40.0
    samples: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(above_zero=("samples",))

    @override
    def _yields(self, edges: Floats) -> dict[str, Floats]:
        backgrounds = {
            f"background_{i + 1}": self.background / self.samples * falling(edges, decay)
            for i, decay in enumerate(np.geomspace(0.06, 0.16, self.samples))
        }
        return backgrounds | {"signal": self.signal * falling(edges, 0.2)[::-1]}


def peak(edges: Floats, mean: float, width: float) -> Floats:
    """Give each bin's share of a Gaussian."""
    from scipy.special import ndtr

    return np.diff(ndtr((edges - mean) / width))


def falling(edges: Floats, decay: float) -> Floats:
    """Give each bin's share of an exponential on [0, 1]."""
    return np.diff(np.exp(-edges / decay)) / np.expm1(-1 / decay)  # type: ignore[no-any-return]
