"""What all toy experiments share: their settings, their data, and the likelihood that is fitted to those."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from .._arrays import Floats
from ..errors import InputError, unknown_name
from ..histograms.dataset import Dataset
from ..model.likelihood import Likelihood

TRUTH = {"signal": 1.0, "background": 1.0, "index": 2.0}
LIMITS = {"signal": (0.0, math.inf), "background": (0.0, math.inf), "index": (-3.0, 7.0)}


@dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """A toy experiment. Its fields are its settings.

    Attributes
    ----------
    bins
        Their number.
    background, signal
        The expected events.
    scatter
        Multiply each simulated background weight by a log-normal factor of mean 1 and this log-width.
    """

    bins: int
    background: float
    signal: float
    scatter: float = 0.0

    def __post_init__(self) -> None:
        self._require(above_zero=("bins", "background"), at_least_zero=("signal", "scatter"))

    def _require(self, *, above_zero: tuple[str, ...], at_least_zero: tuple[str, ...] = ()) -> None:
        for name in (*above_zero, *at_least_zero):
            value = getattr(self, name)
            if not (0 < value < math.inf or (value == 0 and name in at_least_zero)):
                least = "above" if name in above_zero else "at least"
                raise InputError(f"the experiment's `{name}` must be {least} 0, not {value}")

    @classmethod
    def checked(cls, changes: Mapping[str, float]) -> dict[str, Any]:
        """Refuse changes to settings that do not exist.

        Parameters
        ----------
        changes
            New values, by the setting's name.

        Returns
        -------
        dict
            The same, each with the type of its setting.
        """
        kinds: dict[str, Any] = {field.name: type(field.default) for field in fields(cls)}
        for name, value in changes.items():
            if name not in kinds:
                raise unknown_name("setting", name, kinds, "the experiment")
            if not (isinstance(value, Real) and math.isfinite(value) and kinds[name](value) == value):
                raise InputError(
                    f"the experiment's `{name}` must be a finite {kinds[name].__name__}, not {value}"
                )
        return {name: kinds[name](value) for name, value in changes.items()}

    @property
    @abstractmethod
    def infinite(self) -> dict[str, Dataset]:
        """Infinite simulation: exact datasets, by sample."""

    def observe(self, rng: np.random.Generator) -> Floats:
        """Draw data at the true parameters.

        Parameters
        ----------
        rng
            The random stream.

        Returns
        -------
        numpy.ndarray
            The count in each bin.
        """
        return np.asarray(rng.poisson(sum(dataset.sumw for dataset in self.infinite.values())), dtype=float)

    def simulate(self, rng: np.random.Generator, background: float, signal: float) -> dict[str, Dataset]:
        """Generate a simulation. A sample of which no event is seen allows no fit, and is generated again.

        Parameters
        ----------
        rng
            The random stream.
        background, signal
            The means of the Poisson numbers of generated events in each such sample.

        Returns
        -------
        dict
            The datasets, by sample.
        """
        datasets = {}
        for name in self.infinite:
            size = signal if name == "signal" else background
            if not 1 <= size <= 1e8:
                raise InputError(f"the simulation needs from 1 to 1e8 {name} events, not {size}")
            attempts = (self._generate(rng, name, size) for _ in range(1000))
            if (dataset := next(filter(None, attempts), None)) is None:
                raise InputError(f"the detector sees no {name} events")
            datasets[name] = dataset
        return datasets

    @abstractmethod
    def _generate(self, rng: np.random.Generator, name: str, size: float) -> Dataset | None:
        """Generate one sample, or give None if no event of it is seen."""

    def _scattered(self, rng: np.random.Generator, name: str, weights: Floats) -> Floats:
        if not self.scatter or name == "signal":
            return weights
        return weights * rng.lognormal(-(self.scatter**2) / 2, self.scatter, len(weights))

    def likelihood(
        self, data: Floats, datasets: Mapping[str, Dataset], free: tuple[str, ...], method: Any = "gen2"
    ) -> Likelihood:
        """Build the likelihood of one experiment.

        Parameters
        ----------
        data, datasets
            From `observe` and `simulate`.
        free
            The parameters that float. The others have their true values.
        method
            A name, or a method.

        Returns
        -------
        Likelihood
            It starts at the true values.
        """
        return Likelihood(
            data,
            datasets,
            method=method,
            poi="signal" if free == ("signal",) else None,
            norms={name: name for name in datasets if name in free},
            reweights={"background": "exp((2 - index) * lever)"} if "index" in free else None,
            parameters={name: {"start": TRUTH[name], "limits": LIMITS[name]} for name in free},
        )
