"""Systematic uncertainties, interpolated as in HistFactory: rates by its code 4, shapes by its code 4p."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ._arrays import Floats
from .alignment import aligned_sumw
from .dataset import Dataset
from .parameters import as_mapping, as_number, require_known

_KEYS = ("samples", "regions", "rate", "up", "down")

# Row by row, the value and two derivatives of α¹ … α⁶ at α = 1, then at α = −1.
_POWERS = np.arange(1.0, 7.0)
_MATCHING = np.array(
    [row * sign ** (_POWERS - order) for sign in (1.0, -1.0) for order, row in enumerate(
        (np.ones(6), _POWERS, _POWERS * (_POWERS - 1))
    )]
)  # fmt: skip


@dataclass(frozen=True)
class Rate:
    """A factor on a dataset's norm: `down` at −1, 1 at 0 and `up` at +1."""

    parameter: str
    down: float
    up: float

    @cached_property
    def coefficients(self) -> list[float]:
        """Those of α¹ … α⁶ in the polynomial that joins the two exponentials with two derivatives."""
        ends = [
            end * slope**order
            for end, slope in ((self.up, math.log(self.up)), (self.down, -math.log(self.down)))
            for order in range(3)
        ]
        return np.linalg.solve(_MATCHING, np.subtract(ends, [1, 0, 0, 1, 0, 0])).tolist()  # type: ignore[no-any-return]

    def at(self, alpha: float) -> tuple[float, float]:
        """Give the factor and its derivative."""
        if abs(alpha) >= 1:
            slope = math.log(self.up) if alpha > 0 else -math.log(self.down)
            factor = math.exp(min(alpha * slope, 700.0))
            return factor, slope * factor
        value = slope = 0.0
        for coefficient in (*reversed(self.coefficients), 1.0):
            value, slope = value * alpha + coefficient, slope * alpha + value
        return value, slope


@dataclass(frozen=True, eq=False)
class Shape:
    """A dataset's yields per flat bin at −1 and +1."""

    parameter: str
    down: Floats
    up: Floats


class Morphing:
    """All the shapes of one dataset, as a factor on each cell's weights."""

    def __init__(self, shapes: Sequence[Shape], nominal: Floats, filled: Any) -> None:
        self.parameters = [shape.parameter for shape in shapes]
        odd = [0.5 * (shape.up - shape.down) for shape in shapes]
        even = [0.5 * ((shape.up - nominal) + (shape.down - nominal)) for shape in shapes]
        self.shifts = np.divide(
            odd + even, nominal, out=np.zeros((2 * len(shapes), len(nominal))), where=filled
        )

    def factors(self, values: Mapping[str, float]) -> Floats:
        """Give the shifted yield over the nominal one, stopped at 0."""
        alphas = [values[name] for name in self.parameters]
        shift = np.array(alphas + [smooth_magnitude(alpha)[0] for alpha in alphas]) @ self.shifts
        return np.maximum(1.0 + shift, 0.0)  # type: ignore[no-any-return]

    def add_gradient(
        self, gradient: dict[str, float], values: Mapping[str, float], factors: Floats, slopes: Floats
    ) -> None:
        """Chain on the derivative in each cell's factor."""
        odd, even = (self.shifts @ np.where(factors > 0, slopes, 0.0)).reshape(2, -1).tolist()
        for name, by_odd, by_even in zip(self.parameters, odd, even, strict=True):
            gradient[name] += by_odd + smooth_magnitude(values[name])[1] * by_even


def smooth_magnitude(alpha: float) -> tuple[float, float]:
    """Give |α|, rounded off inside ±1 with two continuous derivatives, and its derivative."""
    if abs(alpha) >= 1:
        return abs(alpha), math.copysign(1.0, alpha)
    square = alpha * alpha
    return square * (15 + square * (3 * square - 10)) / 8, alpha * (15 + square * (9 * square - 20)) / 4


def entries_in(given: object, region: str, name: str) -> list[dict[str, Any]]:
    """Give the entries of one systematic that act in a region, without their `regions`."""
    where, entries = f"systematic {name!r}", []
    for entry in given if isinstance(given, list | tuple) else [given]:
        keys = dict(as_mapping(entry, where))
        require_known(keys, _KEYS, "key", where)
        if ("rate" in keys) == ("up" in keys) or ("up" in keys) != ("down" in keys):
            raise InputError(f"{where} needs either `rate`, or both `up` and `down`")
        if region in _names(keys.pop("regions", None), [region], where):
            entries.append(keys)
    return entries


def read_systematics(
    systematics: Mapping[str, object], datasets: Mapping[str, Dataset], region: str
) -> dict[str, list[Rate | Shape]]:
    """Give each dataset's rates and shapes in this region."""
    effects: dict[str, list[Rate | Shape]] = {sample: [] for sample in datasets}
    for name, given in systematics.items():
        where = f"systematic {name!r}"
        for keys in entries_in(given, region, name):
            samples = _names(keys.get("samples"), list(datasets), where)
            require_known(samples, datasets, "sample", where)
            for sample in samples:
                if "rate" in keys:
                    effects[sample].append(_rate(name, keys["rate"]))
                else:
                    sides = (
                        _varied(keys[side], sample, samples, datasets[sample], where)
                        for side in ("down", "up")
                    )
                    effects[sample].append(Shape(name, *sides))
    return effects


def _names(given: object, default: list[str], where: str) -> list[str]:
    if given is None:
        return default
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{where} takes a list of names, not {given!r:.60}")
    if len(set(names)) < len(names):
        raise InputError(f"{where} has a name twice in {list(names)}")
    return list(names)


def _rate(name: str, given: object) -> Rate:
    what = f"the rate of systematic {name!r}"
    pair = isinstance(given, list | tuple) and len(given) == 2
    factors = [as_number(factor, what) for factor in (given if pair else [given])]  # type: ignore[attr-defined]
    if min(factors) <= 0:
        raise InputError(f"{what} must be above 0, not {given}; for a yield that can vanish, use a shape")
    rate = Rate(name, factors[0] if pair else 1.0 / factors[0], factors[-1])
    if min(rate.at(alpha / 32)[0] for alpha in range(-32, 33)) <= 0:
        raise InputError(f"{what}, {given}, is so large that its interpolation goes below 0 between -1 and 1")
    return rate


def _varied(given: object, sample: str, samples: Sequence[str], nominal: Dataset, where: str) -> Floats:
    """Find a sample's variation: a dataset, ``{sample: dataset}`` or ``{"source": ..., "scale": ...}``."""
    scale = 1.0
    if isinstance(given, Mapping) and sample not in given:
        require_known(given, ["source", "scale", *samples], "key", where)
        if not given or set(given) - {"source", "scale"}:
            raise InputError(f"{where} has no variation for sample {sample!r}")
        scale = as_number(given.get("scale", 1.0), f"`scale` of {where}")
        given = given.get("source", {sample: nominal})
    if isinstance(given, Mapping):
        given = given.get(sample)
    elif len(samples) > 1:
        raise InputError(f"{where} has several samples, so `up` and `down` must map each to its own dataset")
    if not isinstance(given, Dataset):
        raise InputError(
            f"{where} needs a Dataset as the variation of {sample!r}, not {type(given).__name__}"
        )
    return scale * aligned_sumw(given, nominal, f"sample {sample!r} and its variation in {where}")
