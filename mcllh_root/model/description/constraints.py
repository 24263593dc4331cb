"""Constraints: auxiliary measurements of parameters, which add terms to log L."""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import Floats


class Constraint(NamedTuple):
    """A normalised Gaussian measurement of a parameter.

    Attributes
    ----------
    mean, sigma
        The measured value, and its error.
    """

    mean: float
    sigma: float

    def logl(self, value: float) -> float:
        """Give its term in log L.

        Parameters
        ----------
        value
            The value of the parameter.

        Returns
        -------
        float
            The logarithm of the density, with its constant.
        """
        return SplitConstraint(self.mean, self.sigma, self.sigma).logl(value)

    def __str__(self) -> str:
        return f"{self.mean:g} ± {self.sigma:g}"


@dataclass(frozen=True)
class SplitConstraint:
    """A normalised Gaussian measurement with another width on each side.

    Attributes
    ----------
    mean
        The measured value.
    below, above
        The widths for values of the parameter below and above it.
    """

    mean: float
    below: float
    above: float

    @property
    def sigma(self) -> float:
        """The mean of the two widths."""
        return 0.5 * (self.below + self.above)

    def logl(self, value: float) -> float:
        """Give its term in log L.

        Parameters
        ----------
        value
            The value of the parameter.

        Returns
        -------
        float
            The logarithm of the density, with its constant.
        """
        pull = (value - self.mean) / (self.below if value < self.mean else self.above)
        return -0.5 * pull * pull - math.log(self.sigma * math.sqrt(2 * math.pi))

    def __str__(self) -> str:
        return f"{self.mean:g} −{self.below:g} +{self.above:g}"


@dataclass(frozen=True)
class PoissonConstraint:
    """A count that measures a parameter.

    Attributes
    ----------
    count
        What was counted. It need not be whole.
    scale
        The expected count is this times the parameter.
    """

    count: float
    scale: float = 1.0

    @property
    def mean(self) -> float:
        """The value that the count alone would give."""
        return self.count / self.scale

    @property
    def sigma(self) -> float:
        """Its error, which is that of one count if there is none."""
        return math.sqrt(self.count or 1.0) / self.scale

    def logl(self, value: float) -> float:
        """Give its term in log L.

        Parameters
        ----------
        value
            The value of the parameter.

        Returns
        -------
        float
            The logarithm of the probability, with its constant.
        """
        from scipy.special import xlogy

        return float(xlogy(self.count, self.scale * value)) - self.scale * value - math.lgamma(self.count + 1)

    def __str__(self) -> str:
        return f"{self.mean:.4g} ± {self.sigma:.2g} (Poisson)"


AnyConstraint: TypeAlias = Constraint | SplitConstraint | PoissonConstraint


@dataclass(frozen=True)
class Joint:
    """A Gaussian measurement of several parameters: each one's mean and error, and their correlations."""

    parameters: tuple[str, ...]
    marginals: tuple[Constraint, ...]
    correlations: bytes  # of the matrix, which can thus be compared and hashed

    def among(self, names: Container[str]) -> Joint:
        """Keep the parameters that are in `names`."""
        kept = [i for i, name in enumerate(self.parameters) if name in names]
        if len(kept) == len(self.parameters):
            return self
        matrix = self.array[np.ix_(kept, kept)].tobytes()
        return Joint(tuple(self.parameters[i] for i in kept), tuple(self.marginals[i] for i in kept), matrix)

    @property
    def array(self) -> Floats:
        """The correlations as a matrix."""
        return np.frombuffer(self.correlations).reshape((len(self.parameters),) * 2)

    @property
    def covariance(self) -> Floats:
        """The covariance matrix."""
        sigmas = [each.sigma for each in self.marginals]
        return self.array * np.outer(sigmas, sigmas)


def auxiliary_datum(constraint: AnyConstraint) -> float:
    """Give what was measured."""
    return constraint.count if isinstance(constraint, PoissonConstraint) else constraint.mean


def with_datum(constraint: AnyConstraint, datum: float) -> AnyConstraint:
    """Give the same constraint with another measurement."""
    if isinstance(constraint, PoissonConstraint):
        return replace(constraint, count=datum)
    if isinstance(constraint, SplitConstraint):
        return replace(constraint, mean=datum)
    return Constraint(datum, constraint.sigma)


def widths(constraint: AnyConstraint) -> tuple[float, float]:
    """Give the errors below and above the mean."""
    if isinstance(constraint, SplitConstraint):
        return constraint.below, constraint.above
    return constraint.sigma, constraint.sigma


def pull(constraint: AnyConstraint, value: float) -> float:
    """Give how far a value is from the mean, in errors of that side."""
    return (value - constraint.mean) / widths(constraint)[value > constraint.mean]


def value_at(constraint: AnyConstraint, pull: float) -> float:
    """Give the value that has a `pull`."""
    return constraint.mean + pull * widths(constraint)[pull > 0]


def table_row(constraint: AnyConstraint) -> tuple[float, float, float]:
    """Give the Poisson scale, or 0, and the Gaussian widths below and above."""
    if isinstance(constraint, PoissonConstraint):
        return constraint.scale, 0.0, 0.0
    if isinstance(constraint, SplitConstraint):
        return 0.0, constraint.below, constraint.above
    return 0.0, constraint.sigma, constraint.sigma
