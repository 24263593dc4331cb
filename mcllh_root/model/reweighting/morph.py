"""The shapes of a reweighted sample, whose variations are reweighted as the nominal is.

The kernels apply a shape as a fixed ratio to the nominal. Where that is not exact, the yields are worked out
here, and the kernels get them through the jets of the sample's terms.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import InputError
from ..description.modifiers import Shapes
from .algebra import Jets, finite
from .factors import Parameters, Values
from .recent import Recent
from .reweight import Reweight
from .variations import Variations

_ROUNDING = 1e-12
_LARGEST_YIELD = 1e70
_KINK_STEP = 1e-3
_BENT = 0.25  # by this share of their mean, the chords from the nominal to the knots differ


class Morph:
    """A sample's yields under its `shapes` and its `reweight`. Any number of threads may use it.

    Attributes
    ----------
    parameters
        Those of the jets: the reweighting's, and then the shapes'.
    is_ratio
        The kernels' fixed ratios give the same.
    doubtful
        The shapes that stay ratios for want of events, though the factors differ within cells that they move.
    """

    def __init__(self, shapes: Shapes, reweight: Reweight, label: str) -> None:
        self.shapes, self._reweight, self._label = shapes, reweight, label
        self.parameters = tuple(dict.fromkeys([*reweight.parameters, *shapes.parameters]))
        self._filled, measured, self._source = shapes.nominal > 0, shapes, reweight
        origin = shapes.origin
        if origin and origin[0].events and origin[0].events.columns.keys() >= set(reweight.columns):
            measured, self._source = origin[1], reweight.of(origin[0].events)
        self._variations = variations = Variations.shared(measured, self._source.events, reweight.columns)
        self.is_ratio = not (variations.rows or shapes.morphing.normalise or shapes.morphing.floor)
        later = (i for i in range(len(measured.knots), len(shapes.knots)) if not shapes.events[i])
        without_events = [*variations.without_events, *later]
        self.doubtful = self._doubtful(without_events) if without_events else []
        if self.is_ratio:
            return
        self._others = variations.others and reweight.of(variations.others)
        # A new simulation takes the shifts of the earlier one, in proportion to the two nominals.
        self._rescaled = np.ones(len(shapes.nominal))
        np.divide(shapes.nominal, measured.nominal, out=self._rescaled, where=measured.nominal > 0)
        self._rest = self._beyond_events()
        self._bases = _Bases(shapes, self.parameters)
        size = Jets(len(reweight.parameters), 2).length * self._rest.nbytes
        self._passes: Recent[tuple[Floats, Floats]] = Recent(size)
        self._latest: tuple[object, int, Floats] | None = None

    def _beyond_events(self) -> Floats:
        """Give the part of each variation's change that no events account for."""
        shapes, variations = self.shapes, self._variations
        changes = shapes.in_all_bins(shapes.yields) - shapes.nominal
        rounding = _ROUNDING * (np.abs(changes) + np.abs(shapes.nominal))
        ones = np.ones((1, len(variations.nominal) + len(variations.others or ())))
        changes[variations.rows] -= variations.changes(ones, Jets(0, 0))[0] * self._rescaled
        return np.where(np.abs(changes) > rounding, changes, 0.0)

    def _doubtful(self, without_events: list[int]) -> list[str]:
        shapes, events, found = self.shapes, self._reweight.events, []
        starts = events.offsets[:-1][occupied := np.diff(events.offsets) > 0]
        mixed: Flags = ~self._filled & bool(self._reweight.columns)
        for name in self._reweight.columns if len(starts) else ():
            highest, lowest = (f.reduceat(events.columns[name], starts) for f in (np.maximum, np.minimum))
            mixed[occupied] |= highest > lowest
        nominal = shapes.nominal[shapes.cells]
        for number in without_events:
            yields = shapes.yields[shapes.starts[number] : shapes.starts[number + 1]]
            # One factor on the whole sample is a rate, whatever the reweighting does.
            factors = 1 + (yields - nominal).sum(axis=1, keepdims=True) / (shapes.nominal.sum() or 1.0)
            is_rate = np.allclose(yields, factors * nominal, 1e-9, 0)
            if not is_rate and ((yields != nominal) & mixed[shapes.cells]).any():
                found.append(shapes.parameters[number])
        return list(dict.fromkeys(found))

    @cached_property
    def straight(self) -> set[str]:
        """The parameters whose shifts are so nearly lines that they make no second maximum of their own."""
        shapes, bent = self.shapes, set()
        nominal = shapes.nominal[shapes.cells]
        errors = np.sqrt(np.maximum(nominal, shapes.yields.max(axis=0, initial=1e-300)))
        for name, knots, start in zip(shapes.parameters, shapes.knots, shapes.starts.tolist(), strict=False):
            chords = (shapes.yields[start : start + len(knots)] - nominal) / np.outer(knots, errors)
            line = chords.mean(axis=0)
            if np.linalg.norm(chords - line, axis=1).max() > _BENT * np.linalg.norm(line):
                bent.add(name)
        return set(shapes.parameters).difference(bent, self._reweight.parameters)

    def yields(self, values: Values, order: int, parameters: Parameters) -> Floats:
        """Give the jet of each flat bin's yield. The arguments are those of `Reweight.moments`."""
        key = self._reweight.key(values, parameters), [values[name] for name in self.parameters]
        jets, own = self.jets(order)
        latest = self._latest  # one immutable record, so threads may replace it freely
        if latest is not None and latest[0] == key and latest[1] >= order:
            return latest[2][: jets.length]
        with np.errstate(over="ignore", invalid="ignore"):
            found = self._stopped(*self._levels(values, order, parameters), jets, own)
        if not found[0].max() < _LARGEST_YIELD:
            raise InputError(f"a systematic gives {self._label} yields that are too large to compute with")
        found = finite(found)
        self._latest = key, order, found
        return found

    def jets(self, order: int) -> tuple[Jets, Jets]:
        """Give the jets in all `parameters`, and those in the reweighting's own."""
        return Jets(len(self.parameters), order), Jets(len(self._reweight.parameters), order)

    def near_kink(self, values: Values, parameters: Parameters) -> bool:
        """Tell whether a tiny step in a shape's parameter would take a cell to where its yield stops."""
        level = self._levels(values, 1, parameters)[1]
        reach = _KINK_STEP * np.abs(level[1 + len(self._reweight.parameters) :]).max(axis=0, initial=0.0)
        return bool((np.abs(level[0] - self.shapes.morphing.floor) < reach).any())

    def _levels(self, values: Values, order: int, parameters: Parameters) -> tuple[Floats, Floats]:
        """Give the jets of the nominal yields, and of those with all shifts."""
        (jets, own), key = self.jets(order), self._reweight.key(values, parameters)
        known = self._passes.get(key, order) or (order, self._pass(values, own, parameters))
        nominal, changes = (x[: own.length] for x in self._passes.put(key, known))
        shift = self._bases.combine(np.array([values[name] for name in self.parameters]), changes, jets, own)
        if self.shapes.morphing.log:
            return nominal, jets.product(jets.exp(shift), nominal * self._filled, own)
        shift[jets.rows_of(own)] += nominal
        return nominal, shift

    def _pass(self, values: Values, own: Jets, parameters: Parameters) -> tuple[Floats, Floats]:
        """Give the jets of the nominal yields, and of each variation's change to them or their logarithms."""
        moments = self._reweight.moments(values, own.order, parameters, squares=False, largest=False)
        nominal, variations = finite(moments.sumw), self._variations
        follows = own.constant(np.ones(len(self._filled)))
        np.divide(nominal * (nominal[0] >= 0), self.shapes.nominal, out=follows, where=self._filled)
        changes = self._rest * follows[:, np.newaxis]
        if variations.rows:
            factors = self._source.event_factors(values, own.order, parameters)
            if self._others:
                factors = np.hstack([factors, self._others.event_factors(values, own.order, parameters)])
            changes[:, variations.rows] += variations.changes(finite(factors), own) * self._rescaled
        if self.shapes.morphing.log:
            ratios = own.quotient(changes + nominal[:, np.newaxis], nominal[:, np.newaxis])
            positive = ratios[0] > _ROUNDING
            changes = own.log(np.where(positive, ratios, 1.0)) * positive
        return nominal, changes

    def _stopped(self, nominal: Floats, level: Floats, jets: Jets, own: Jets) -> Floats:
        """Stop the yields at their floor, and renormalise them."""
        _, normalise, floor = self.shapes.morphing
        is_open = level[0] > floor
        if jets.order and (edge := level[0] == floor).any():
            # A yield that the reweighting has taken to 0 has its derivatives. One that a shape may take
            # either way is on a kink, where the kernels' differences need it to stay.
            is_open |= edge & ~level[jets.first][own.size :].any(axis=0)
        if not is_open.all():
            level = np.where(is_open, level, jets.constant(np.full(len(is_open), floor)))
        if normalise:
            total = np.zeros((jets.length, 1))
            total[jets.rows_of(own)] = nominal.sum(axis=1, keepdims=True) * (nominal[0].sum() >= 0)
            level = jets.product(level, jets.quotient(total, level.sum(axis=1, keepdims=True)), jets)
        return level


class _Bases:
    """The factor on each variation's change: a function of its parameter that is 1 at its own knot."""

    def __init__(self, shapes: Shapes, parameters: tuple[str, ...]) -> None:
        places = np.array([parameters.index(name) for name in shapes.parameters], dtype=np.int64)
        self._owners = np.repeat(places, np.diff(shapes.starts)) == np.arange(len(parameters))[:, np.newaxis]
        alike: dict[tuple[tuple[float, ...], float], list[int]] = {}
        for number, form in enumerate(zip(shapes.knots, shapes.blends, strict=True)):
            alike.setdefault(form, []).append(number)
        self._groups = [
            (_basis(*form), places[numbers], shapes.starts[numbers, np.newaxis] + np.arange(len(form[0])))
            for form, numbers in alike.items()
        ]

    def combine(self, point: Floats, changes: Floats, jets: Jets, own: Jets) -> Floats:
        """Give the jet of the sum of all shifts, from the `changes`, whose jet is the `own` one."""
        bases = np.empty((1 + jets.order, self._owners.shape[1]))
        for basis, places, rows in self._groups:
            for order, target in enumerate(bases):
                target[rows] = basis(point[places], order)
        shift = np.zeros((jets.length, changes.shape[2]))
        shift[jets.rows_of(own)] = bases[0] @ changes
        if jets.order:
            first = self._owners * bases[1]
            shift[jets.first] += first @ changes[0]
        if jets.order > 1:
            jets.add_unmixed(shift, (self._owners * bases[2]) @ changes[0])
            for parameter, products in enumerate(first @ changes[own.first]):
                jets.add_mixed(shift, parameter, products)
        return shift


def _basis(knots: tuple[float, ...], blend: float) -> Callable[[Floats, int], Floats]:
    """Give the function of α and an order of derivative that has a column for each knot. See `Shape`."""
    if not blend:
        return _spline(knots)
    rounded = np.array([3, 0, -10, 0, 15, 0, 0]) * blend ** np.arange(-5.0, 2.0) / 8
    polynomials = [np.polyder(rounded, order) for order in range(3)]

    def sides(alpha: Floats, order: int) -> Floats:
        odd = alpha if order == 0 else np.full(len(alpha), float(order == 1))
        even = np.where(np.abs(alpha) < blend, np.polyval(polynomials[order], alpha), np.sign(alpha) * odd)
        return np.stack([even - odd, even + odd], axis=1) / 2

    return sides


@lru_cache(maxsize=64)
def _spline(knots: tuple[float, ...]) -> Callable[[Floats, int], Floats]:
    from scipy.interpolate import CubicSpline

    points = np.sort([0.0, *knots])
    spline = CubicSpline(points, 1.0 * (points[:, np.newaxis] == knots), bc_type="natural")

    def with_tangents(alpha: Floats, order: int) -> Floats:
        inside = np.clip(alpha, points[0], points[-1])  # the ends have no curvature
        beyond = (alpha - inside)[:, np.newaxis]
        return spline(inside, order) + (beyond * spline(inside, 1) if order == 0 else 0.0)  # type: ignore[no-any-return]

    return with_tangents
