"""How nuisance parameters change a region's yields under any method: rates, shapes and factors per bin."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
# Rounding leaves a symmetric shape an even part of its last digit. In a sample with more yields than this,
# which that would slow down, it is dropped even if they have only single precision.
_MANY_YIELDS = 50_000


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
            end * power**order - (order == 0)
            for end, power in ((self.up, above), (self.down, below))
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


class Noise(NamedTuple):
    """What is known of the simulation's noise in a shape's variations. Arrays are over the flat bins.

    Attributes
    ----------
    kind
        ``"auto"``, ``"independent"`` or ``"none"``, as the key `noise` has it; or ``"paired"`` for variances
        that were measured on the entries, and ``"given"`` for those of the user.
    mirrored
        Only one side was given.
    sumw2
        Each variation's own Σw², where that is known. A mirrored side has that of the other.
    odd, even
        The variances of half the sides' difference, and of their mean less the nominal.
    """

    kind: str = "auto"
    mirrored: bool = False
    sumw2: Sequence[Floats] | None = None
    odd: Floats | None = None
    even: Floats | None = None


class Shape(NamedTuple):
    """One sample's `yields` in all flat bins, at each of the rising `knots` of one parameter.

    Attributes
    ----------
    blend
        With knots at ±1, a shift is ``α·(up − down)/2 + |α|·((up + down)/2 − nominal)``, where |α| is rounded
        off inside ±blend. For 1 that is HistFactory's code 4p. 0 stands for a spline through any knots.
    events
        If the sample keeps columns for a reweighting, the dataset at each knot that does so too. The others
        have None: yields alone, or a mirrored side. One that differs from the nominal only in its weights
        has the very same arrays as its ``offsets`` and ``columns``, and may have weights of 0. What `yields`
        has beyond the events' sums is a ratio to the nominal, so the nominal stands for an exact ratio.
    """

    parameter: str
    yields: Sequence[Floats]
    knots: tuple[float, ...] = (-1.0, 1.0)
    blend: float = 1.0
    noise: Noise = Noise()
    events: tuple[Dataset | None, ...] = ()


class Shifts(NamedTuple):
    """A column of `values` for each basis, and a row for each cell that is reached.

    A basis is one `shape`'s α if its `blend` is 0, or else its rounded |α|. If it has one of the `splines`,
    it is the natural cubic spline over those knots that is 1 at the one with that index, and 0 at the others.
    """

    shape: Integers
    blend: Floats
    splines: list[tuple[tuple[float, ...], int] | None]
    values: Floats


@dataclass(frozen=True, eq=False)
class Shapes:
    """All shapes of one sample, in one array. Make it with `of`, and iterate for each `Shape`.

    Attributes
    ----------
    cells
        The flat bins in which any variation differs from the `nominal`.
    yields
        A row for each variation, over those cells. The rows of a shape begin at its place in `starts`.
    origin
        After `about`, the earlier nominal and its shapes, if those had events.
    """

    nominal: Floats
    morphing: Morphing
    cells: Integers
    yields: Floats
    starts: Integers
    parameters: tuple[str, ...]
    knots: tuple[tuple[float, ...], ...]
    blends: tuple[float, ...]
    noises: tuple[Noise, ...]
    events: tuple[tuple[Dataset | None, ...], ...]
    origin: tuple[Dataset, Shapes] | None = None

    @classmethod
    def of(cls, nominal: Floats, shapes: Iterable[Shape], morphing: Morphing) -> Shapes:
        """Gather the shapes of a sample with these flat `nominal` yields."""
        parameters, yields, knots, *rest = tuple(zip(*shapes, strict=True)) or [()] * len(Shape._fields)
        rows = np.array([row for each in yields for row in each], dtype=np.float64).reshape(-1, len(nominal))
        cells = np.flatnonzero((rows != nominal).any(axis=0))
        starts = np.cumsum([0, *map(len, knots)])
        reached = rows if len(cells) == len(nominal) else rows[:, cells]
        return cls(nominal, morphing, cells, reached, starts, parameters, knots, *rest)

    def __iter__(self) -> Iterator[Shape]:
        for i, name in enumerate(self.parameters):
            yields = self.in_all_bins(self.yields[self.starts[i] : self.starts[i + 1]])
            yield Shape(name, list(yields), self.knots[i], self.blends[i], self.noises[i], self.events[i])

    def in_all_bins(self, yields: Floats) -> Floats:
        """Give a copy of some of the `yields` over all bins, and not only over the `cells`."""
        if len(self.cells) == len(self.nominal):
            return yields.copy()
        whole = np.tile(self.nominal, (*yields.shape[:-1], 1))
        whole[..., self.cells] = yields
        return whole

    def shifts(self) -> Shifts:
        """Give the bases that move any bin by more than the rounding of the yields."""
        nominal, blends, log = self.nominal[self.cells], np.array(self.blends), self.morphing.log
        rounding = 2.0**-52 * (1.0 if log else np.abs(nominal))

        def changes(rows: Integers) -> Floats:
            found = self.yields[rows]
            if not log:
                return np.subtract(found, nominal, out=found)
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where((found > 0) & (nominal > 0), np.log(found / nominal), 0.0)

        def moving(values: Floats, least: Floats | float) -> Flags:
            return (np.abs(values) > least).any(axis=1)  # type: ignore[return-value]

        pairs, curves = np.flatnonzero(blends > 0), np.flatnonzero(blends == 0).tolist()
        odd_parts, even_parts = [], []
        # A few hundred at a time, so that thousands of shapes need no large temporary arrays.
        for some in (pairs[i : i + 256] for i in range(0, len(pairs), 256)):
            first = self.starts[some]
            down, up = changes(first), changes(first + 1)
            odd, even = 0.5 * (up - down), 0.5 * (up + down)
            is_odd, is_even = moving(odd, rounding), moving(even, rounding)
            if self.yields.size > _MANY_YIELDS and is_even.any():
                sides = self.yields[first[:, np.newaxis] + np.arange(2)]
                is_single = (sides.astype(np.float32) == sides).all(axis=2).any(axis=1)
                digit = np.where(is_single, 2.0**-23, 2.0**-51)[:, np.newaxis]
                is_even &= moving(even, digit * (1.0 if log else np.abs(nominal) + np.abs(odd)))
            odd_parts.append((some[is_odd], np.zeros(len(some))[is_odd], odd[is_odd]))
            even_parts.append((some[is_even], blends[some[is_even]], even[is_even]))
        parts = odd_parts + even_parts
        splines: list[tuple[tuple[float, ...], int] | None] = [None] * sum(len(part[0]) for part in parts)
        for i in curves:
            values, knots = (
                changes(np.arange(self.starts[i], self.starts[i + 1])),
                sorted((0.0, *self.knots[i])),
            )
            kept = np.flatnonzero(moving(values, rounding))
            parts.append((np.full(len(kept), i), np.zeros(len(kept)), values[kept]))
            splines += [(tuple(knots), knots.index(self.knots[i][k])) for k in kept.tolist()]
        shape, blend, rows = zip((pairs[:0], blends[:0], np.empty((0, len(nominal)))), *parts, strict=True)
        values = np.empty((len(nominal), len(splines)))
        np.concatenate(rows, out=values.T)
        return Shifts(np.concatenate(shape), np.concatenate(blend), splines, values)

    @cached_property
    def fills_empty(self) -> Flags:
        """The empty cells that can get a yield."""
        reached = np.full(len(self.nominal), self.morphing.floor > 0)
        reached[self.cells] |= not self.morphing.log
        reached[self.nominal > 0] = False
        return reached

    def about(self, nominal: Floats, before: Dataset) -> Shapes:
        """Move to a new nominal: by the same factors where the old one was filled, else the same shifts.

        The variations' events and Σw² belong to the old one. Their noise is scaled as their yields are.
        """
        if np.array_equal(nominal, self.nominal):
            return self
        ratio = _ratio(self.nominal, nominal)
        yields = _moved(self.yields, self.nominal[self.cells], nominal[self.cells])
        noises = tuple(
            x._replace(
                sumw2=None,
                odd=None if x.odd is None else x.odd * ratio**2,
                even=None if x.even is None else x.even * ratio**2,
            )
            for x in self.noises
        )
        origin, events = (
            self.origin or ((before, self) if any(map(any, self.events)) else None),
            ((),) * len(noises),
        )
        return replace(self, nominal=nominal, yields=yields, noises=noises, events=events, origin=origin)


class Universes(NamedTuple):
    """One sample's `yields` in all flat bins, with a row for each draw from the prior of a systematic."""

    name: str
    sample: str
    nominal: Floats
    yields: Floats

    def about(self, nominal: Floats) -> Universes:
        """Move to a new nominal, as shapes do."""
        if np.array_equal(nominal, self.nominal):
            return self
        return self._replace(nominal=nominal, yields=_moved(self.yields, self.nominal, nominal))


def _ratio(old: Floats, new: Floats) -> Floats:
    return np.divide(new, old, out=np.ones(len(new)), where=old > 0)


def _moved(yields: Floats, old: Floats, new: Floats) -> Floats:
    return np.where(old > 0, yields * _ratio(old, new), yields - old + new)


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
    universes
        As they were given, since their covariance spans the regions: see `universes.expanded`.
    """

    parameters: tuple[str, ...]
    elsewhere: tuple[str, ...]
    rates: Rates
    shapes: Mapping[str, Shapes]
    per_bin: tuple[PerBin, ...]
    universes: tuple[Universes, ...] = ()

    def about(self, datasets: Mapping[str, Dataset], before: Mapping[str, Dataset]) -> Modifiers:
        """Take the shapes along to new nominal datasets."""
        shapes = {
            name: each.about(datasets[name].sumw.ravel(), before[name]) for name, each in self.shapes.items()
        }
        universes = tuple(each.about(datasets[each.sample].sumw.ravel()) for each in self.universes)
        return replace(self, shapes=shapes, universes=universes)
