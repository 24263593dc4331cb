"""What the kernels and the minimiser give to Python."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from .._arrays import Floats, Integers

if TYPE_CHECKING:
    from ._minimiser import Matrix


class Evaluated(NamedTuple):
    """Each bin's log L, each sample's factor, each cell's scale and known mean, and two gradients."""

    logl_bins: Floats
    factors: Floats
    scales: Floats
    known: Floats
    by_cell: Floats
    by_factor: Floats


class Curvature(NamedTuple):
    """The Hessian of −log L at a maximum, the expected information, and the kinks that the maximum lies on.

    Each of the `kinks` is the gradient of log L on its gentler side, up to its sign.
    """

    hessian: Matrix
    information: Matrix
    kinks: list[Floats]


class Guide(NamedTuple):
    """The `covariance` of a fit nearby, and how all parameters go `along` with each that is now `held`."""

    covariance: Floats
    held: Integers
    along: Floats


class Minimum(NamedTuple):
    """Where the minimiser ended, with the gain that was still `promised`, and the other maxima of log L."""

    outcome: int
    point: Floats
    logl: float
    promised: float
    gradient: Floats
    others: list[tuple[float, Floats]]
    curvature: Curvature | None


class ToyMinima(NamedTuple):
    """For each toy, −log L of its `held` fits and of its `free` one, and the parameters' `best` values."""

    held: Floats
    free: Floats
    best: Floats
