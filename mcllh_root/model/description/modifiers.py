"""How nuisance parameters change a region's yields under any method: rates, shapes and factors per bin."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._arrays import Flags, Floats, Integers
from ...histograms.dataset import Dataset
from ...kernels import kernels
from .constraints import Constraint, PoissonConstraint
from .parameters import NOT_NEGATIVE, Declarations

# Row by row, the value and two derivatives of α¹ … α⁶ at α = 1, then at α = −1. The inverse is in 16ths.
_POWERS = np.arange(1.0, 7.0)
_MATCHING = np.array(
    [row * sign ** (_POWERS - order) for sign in (1.0, -1.0) for order, row in enumerate(
        (np.ones(6), _POWERS, _POWERS * (_POWERS - 1))
    )]
)  # fmt: skip
_SOLUTION = np.round(16 * np.linalg.inv(_MATCHING)) / 16


@dataclass(frozen=True, eq=False)
class Rates:
    """Factors on whole samples, each of which is `down` at α = −1, 1 at 0, and `up` at +1.

    Far out a factor is ``up**α`` or ``down**−α``. Inside ±1 a polynomial of degree 6 joins the two with two
    derivatives (HistFactory's code 4), or if `blended` the logarithm's kink is rounded off inside ±½
    (Combine). The entries are in the order of their `samples`, which are rows of the region.
    """

    parameters: tuple[str, ...]
    samples: Integers
    down: Floats
    up: Floats
    blended: Flags

    @cached_property
    def table(self) -> NDArray[Any]:
        """The rows for the kernels, but for the parameters' numbers."""
        table = np.zeros(len(self.up), kernels.TABLE_TYPES["rates"])
        if not len(table):
            return table
        above, below = np.log(self.up), -np.log(self.down)
        ends = [
            end * slope**order - (order == 0)
            for end, slope in ((self.up, above), (self.down, below))
            for order in range(3)
        ]
        table["blended"], table["odd"], table["even"] = self.blended, (above + below) / 2, (above - below) / 2
        table["polynomial"] = np.einsum("ij,jn->ni", _SOLUTION, ends)
        return table

    def dip_below_zero(self) -> Flags:
        """Flag the polynomials that do so somewhere inside ±1."""
        powers = np.linspace(-1, 1, 65)[:, np.newaxis] ** _POWERS
        lowest: Floats = np.einsum("ni,ai->na", self.table["polynomial"], powers).min(axis=1)
        return ~self.blended & (lowest <= -1)


class Morphing(NamedTuple):
    """How a sample's nominal yields and shifts become its yields."""

    log: bool = False
    normalise: bool = False
    floor: float = 0.0


class Shifts(NamedTuple):
    """A column of `values` for each basis: one shape's α if `blend` is 0, or else its rounded |α|."""

    shape: Integers
    blend: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class Shapes:
    """One sample's yields at α = −1 and +1, with a row for each parameter and a column for each flat bin.

    A shift is ``α·(up − down)/2 + |α|·((up + down)/2 − nominal)``, with |α| rounded off inside ±`blends`. For
    a blend of 1 that is HistFactory's code 4p.
    """

    parameters: tuple[str, ...]
    blends: Floats
    nominal: Floats
    down: Floats
    up: Floats
    morphing: Morphing

    @cached_property
    def shifts(self) -> Shifts:
        """The bases that move any bin."""
        if self.morphing.log:
            with np.errstate(divide="ignore", invalid="ignore"):
                down, up = (
                    np.where((side > 0) & (self.nominal > 0), np.log(side / self.nominal), 0.0)
                    for side in (self.down, self.up)
                )
            noise = 1.0
        else:
            down, up, noise = self.down - self.nominal, self.up - self.nominal, np.abs(self.nominal)  # type: ignore[assignment]
        values = 0.5 * np.concatenate([up - down, up + down])
        kept = np.flatnonzero((np.abs(values) > 2.0**-52 * noise).any(axis=1))
        blend = np.concatenate([np.zeros(len(up)), self.blends])[kept]
        return Shifts(kept % max(len(up), 1), blend, np.ascontiguousarray(values[kept].T))

    @cached_property
    def fills_empty(self) -> Flags:
        """The empty cells that can get a yield."""
        return (self.nominal <= 0) & (self.shifts.values.any(axis=1) | (self.morphing.floor > 0))

    def about(self, nominal: Floats) -> Shapes:
        """Move to a new nominal: by the same factors where the old one was filled, else the same shifts."""
        if np.array_equal(nominal, self.nominal):
            return self
        filled = self.nominal > 0
        ratio = np.divide(nominal, self.nominal, out=np.ones(len(nominal)), where=filled)
        down, up = (np.where(filled, x * ratio, x - self.nominal + nominal) for x in (self.down, self.up))
        return replace(self, nominal=nominal, down=down, up=up)


@dataclass(frozen=True, eq=False)
class PerBin:
    """One parameter for each bin, which acts on some samples.

    Attributes
    ----------
    kind
        ``free``, ``gaussian`` and ``poisson`` multiply the cells by the parameter over `unit`, with that
        constraint. ``additive`` adds the parameter times the samples' error.
    names
        Those that were given, with None for a bin without a parameter.
    sigma
        The relative error, if it is not that of the samples themselves.
    simulation
        It stands for the simulation's error, which any method but ``bin_parameters`` treats itself.
    """

    name: str
    kind: str
    samples: tuple[str, ...]
    names: tuple[str | None, ...] | None
    sigma: Floats | None
    unit: Floats
    simulation: bool

    def parameters(self, datasets: Mapping[str, Dataset]) -> tuple[list[str | None], Declarations]:
        """Give each bin's parameter, and what those are unless declared otherwise."""
        sigmas = self._sigmas(datasets).tolist()
        names = list(
            self.names or (f"{self.name}[{i}]" if sigma > 0 else None for i, sigma in enumerate(sigmas))
        )
        bins = zip(names, sigmas, self.unit.tolist(), strict=True)
        return names, {name: self._defaults(sigma, unit) for name, sigma, unit in bins if name is not None}

    def _sigmas(self, datasets: Mapping[str, Dataset]) -> Floats:
        if self.sigma is not None or self.kind == "free":
            return np.ones(len(self.unit)) if self.sigma is None else self.sigma
        error = np.sqrt(np.sum([datasets[sample].sumw2.ravel() for sample in self.samples], axis=0))
        total = np.sum([datasets[sample].sumw.ravel() for sample in self.samples], axis=0)
        if self.kind == "additive":
            return error  # type: ignore[no-any-return]
        return np.divide(error, total, out=np.zeros(len(error)), where=total > 0)  # type: ignore[no-any-return]

    def _defaults(self, sigma: float, unit: float) -> dict[str, Any]:
        if self.kind == "additive":
            return {"constraint": Constraint(0.0, 1.0)}
        keys: dict[str, Any] = {"start": unit, "limits": NOT_NEGATIVE}
        if self.kind == "free":
            return keys
        if sigma == 0:
            return keys | {"fixed": True}
        if self.kind == "gaussian":
            return keys | {"constraint": Constraint(unit, unit * sigma)}
        return keys | {"constraint": PoissonConstraint(sigma**-2, sigma**-2 / unit)}


@dataclass(frozen=True, eq=False)
class Modifiers:
    """All the systematics of one region.

    Attributes
    ----------
    parameters
        The names of the rates and shapes, also of those that are `elsewhere`: that have no entry here.
    shapes
        For each sample that has any, or has a floor.
    """

    parameters: tuple[str, ...]
    elsewhere: tuple[str, ...]
    rates: Rates
    shapes: Mapping[str, Shapes]
    per_bin: tuple[PerBin, ...]

    def about(self, datasets: Mapping[str, Dataset]) -> Modifiers:
        """Take the shapes along to new nominal datasets."""
        shapes = {name: each.about(datasets[name].sumw.ravel()) for name, each in self.shapes.items()}
        return replace(self, shapes=shapes)
