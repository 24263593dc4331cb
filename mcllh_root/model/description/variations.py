"""The keys of one entry that varies a sample's yields: its sides, knots or universes, and their noise."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats, as_floats
from ...errors import InputError, unknown_name
from ...histograms.alignment import aligned_variation
from ...histograms.dataset import Dataset
from .modifiers import Noise, Shape, Universes
from .parameters import as_number, require_known

_SIDES = ("down", "up")
_NOISES = ("auto", "independent", "none")


class Target(NamedTuple):
    """One of the `samples` of the entry that `where` names."""

    sample: str
    nominal: Dataset
    samples: Sequence[str]
    where: str

    def own(self, given: object, what: str) -> object:
        """Take this sample's part of what is given by sample, or the whole if the entry has one sample."""
        if type(given) is dict or isinstance(given, Mapping):
            if self.sample not in given:
                require_known(given, self.samples, "sample", self.where)
                raise InputError(f"{self.where} has no {what} for sample {self.sample!r}")
            return given[self.sample]
        if len(self.samples) > 1:
            raise InputError(f"{self.where} has several samples, so it must map each to its own {what}")
        return given

    def flat(self, given: object, what: str) -> Floats:
        """Check an array with a number for each bin."""
        is_ready = type(given) is np.ndarray and given.dtype == np.float64
        values: Any = given if is_ready else as_floats(given, f"the {what} in {self.where}")
        if values.shape not in (self.nominal.shape, (self.nominal.sumw.size,)):
            raise InputError(
                f"sample {self.sample!r} and its {what} in {self.where} have different shapes: "
                f"{self.nominal.shape} and {values.shape}"
            )
        return values.ravel()  # type: ignore[no-any-return]


class _Mirrored(Sequence[Floats]):
    """Both sides of a shape that has one. The other is not held, as thousands would fill the memory."""

    def __init__(self, nominal: Floats, given: Floats, side: int) -> None:
        self._nominal, self._given, self._side = nominal, given, side

    def __len__(self) -> int:
        return 2

    def __getitem__(self, side: Any) -> Any:
        return self._given if (0, 1)[side] == self._side else 2 * self._nominal.ravel() - self._given


def read_shape(name: str, keys: Mapping[str, Any], target: Target) -> Shape:
    """Check an entry with `up`, `down` or `knots`."""
    given: list[Dataset | Floats | None]
    if "knots" in keys:
        by_knot = _knots(keys["knots"], target)
        knots, given, blend = tuple(by_knot), list(by_knot.values()), 0.0
    else:
        knots, given = (-1.0, 1.0), [_varied(keys[side], target) if side in keys else None for side in _SIDES]
        blend = as_number(keys["blend"], f"`blend` of {target.where}") if "blend" in keys else 1.0
        if blend <= 0:
            raise InputError(f"`blend` of {target.where} must be above 0, not {blend:g}")
    own, sumw2 = [], []
    for each in given:
        if isinstance(each, Dataset):
            own.append(each.sumw.ravel())
            sumw2.append(each.sumw2.ravel())
        elif each is not None:
            own.append(each)
    events = (
        tuple(_with_events(x, target.nominal) for x in given)
        if sumw2 and target.nominal.events is not None
        else ()
    )
    yields: Sequence[Floats] = own
    if mirrored := len(own) < len(given):
        yields = _Mirrored(target.nominal.sumw, own[0], int("up" in keys))
        sumw2 *= 2
    noise = Noise("auto", mirrored, tuple(sumw2) if len(sumw2) == len(knots) else None)
    if keys.get("noise") is not None:
        noise = _noise(keys["noise"], noise, [side for side in _SIDES if side in keys], target)
    return Shape(name, yields, knots, blend, noise, events if any(events) else ())


def shape_keys(shape: Shape, sample: str) -> dict[str, Any]:
    """Give the entry from which `read_shape` makes the same again."""
    events = shape.events or [None] * len(shape.knots)
    variations = [
        {sample: yields if each is None else replace(each, sumw=yields.reshape(each.shape))}
        for each, yields in zip(events, shape.yields, strict=True)
    ]
    keys: dict[str, Any] = {"samples": [sample], "noise": shape.noise}
    if shape.blend == 0:
        return keys | {"knots": dict(zip(shape.knots, variations, strict=True))}
    keys |= {"blend": shape.blend, **dict(zip(_SIDES, variations, strict=True))}
    if shape.noise.mirrored and None in shape.events:
        del keys[_SIDES[shape.events.index(None)]]
    return keys


def read_universes(name: str, given: object, target: Target) -> Universes:
    """Check an array with a row of yields for each universe."""
    what, nominal = f"`universes` of {target.where}", target.nominal.sumw
    if isinstance(given, str):
        raise InputError(f"{what} must be an array of yields; only an analysis file takes an expression")
    rows = as_floats(target.own(given, "universes"), what)
    if rows.shape[1:] not in (nominal.shape, (nominal.size,)) or not len(rows):
        raise InputError(
            f"{what} needs a row for each universe, with the shape {nominal.shape} of sample "
            f"{target.sample!r}, but has the shape {rows.shape}"
        )
    rows = rows.reshape(len(rows), -1)
    for row, place in np.argwhere(~np.isfinite(rows))[:1]:
        raise InputError(f"{what}: universe {row} of sample {target.sample!r} is not finite in bin {place}")
    return Universes(name, target.sample, nominal.ravel(), rows)


def read_knot(given: object) -> float:
    """Check a value of a parameter, which is text where it is the key of a file."""
    try:
        knot = math.nan if isinstance(given, bool) else float(given)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        knot = math.nan
    if not math.isfinite(knot):
        raise InputError(f"a knot is a value of the parameter, such as -2 or '+0.5', not {given!r:.60}")
    return knot


def _knots(given: object, target: Target) -> dict[float, Dataset | Floats]:
    """Give the variations by rising knot. One at 0 must be the nominal, and is left out."""
    where = f"`knots` of {target.where}"
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must map values of the parameter to variations, not {given!r:.60}")
    found = {}
    for text, variation in given.items():
        try:
            knot = read_knot(text)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if knot in found:
            raise InputError(f"{where} has the value {knot:g} twice")
        found[knot] = _varied(variation, target)
    if (centre := found.pop(0.0, None)) is not None:
        nominal = target.nominal.sumw.ravel()
        yields = centre.sumw.ravel() if isinstance(centre, Dataset) else centre
        if not np.allclose(yields, nominal, rtol=1e-5, atol=1e-9 * np.abs(nominal).max()):
            raise InputError(
                f"{where}: the variation at 0 differs from sample {target.sample!r}, which is the nominal"
            )
    if not found:
        raise InputError(f"{where} needs a variation at a value other than 0")
    return {knot: found[knot] for knot in sorted(found)}


def _varied(given: object, target: Target) -> Dataset | Floats:
    """Find a variation: a dataset or yields, ``{sample: those}`` or ``{"source": …, "scale": …}``."""
    sample, nominal, samples, where = target
    is_plain = type(given) is Dataset or type(given) is np.ndarray  # tens of thousands may come
    if not is_plain and isinstance(given, Mapping) and sample not in given:
        require_known(given, ["source", "scale", *samples], "key", where)
        if given and given.keys() <= {"source", "scale"}:
            scale = as_number(given.get("scale", 1.0), f"`scale` of {where}")
            source = _varied(given["source"], target) if "source" in given else nominal
            return _scaled(source, scale) if isinstance(source, Dataset) else scale * source
    given = given if is_plain and len(samples) == 1 else target.own(given, "variation")
    if isinstance(given, Dataset):
        return aligned_variation(given, nominal, f"sample {sample!r} and its variation in {where}")
    if not isinstance(given, np.ndarray | list):
        raise InputError(
            f"{where} needs a Dataset or an array as the variation of {sample!r}, not {type(given).__name__}"
        )
    return target.flat(given, "variation")


def _scaled(dataset: Dataset, scale: float) -> Dataset:
    events = dataset.events
    with np.errstate(over="ignore"):
        return Dataset(
            count=dataset.count,
            sumw=scale * dataset.sumw,
            sumw2=scale * (scale * dataset.sumw2),
            events=replace(events, weights=scale * events.weights) if events and events.columns else None,
            binning=dataset.binning,
        )


def _with_events(variation: Dataset | Floats | None, nominal: Dataset) -> Dataset | None:
    """Give a variation if a reweighting can act on it, with the nominal's arrays in place of equal ones."""
    if not isinstance(variation, Dataset) or nominal.events is None or variation.events is None:
        return None
    ours, own = nominal.events, variation.events
    if not (ours.columns and own.columns):
        return None
    if own.offsets is not ours.offsets and not np.array_equal(own.offsets, ours.offsets):
        return variation
    if own.columns.keys() != ours.columns.keys() or own.multiplicity is not ours.multiplicity:
        return variation
    pairs = [(x, ours.columns[name]) for name, x in own.columns.items()]
    if not all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        return variation
    lengths = np.diff(ours.offsets)
    with np.errstate(all="ignore"):
        ratios = own.weights / ours.weights
        spread = np.abs(ratios - np.repeat(ratios[ours.offsets[:-1][lengths > 0]], lengths[lengths > 0]))
    if (spread <= 1e-14).all() and (nominal.sumw.ravel()[lengths > 0] > 0).all():
        return nominal  # one factor in each bin, which no reweighting changes
    return replace(variation, events=replace(ours, weights=own.weights))


def _noise(given: object, seen: Noise, sides: list[str], target: Target) -> Noise:
    """Add the key `noise` to what was `seen` of the variations. Readers give a `Noise` of their own."""
    where = f"`noise` of {target.where}"
    if isinstance(given, Mapping) and isinstance(given.get(target.sample), str | Noise | Mapping):
        given = given[target.sample]
    if isinstance(given, Noise):
        sumw2 = seen.sumw2 if given.sumw2 is None else given.sumw2
        return Noise(given.kind, given.mirrored or seen.mirrored, sumw2, given.odd, given.even)
    if isinstance(given, str):
        if given not in _NOISES:
            raise unknown_name("value", given, _NOISES, where)
        return seen._replace(kind=given)
    if not sides:
        raise InputError(f"{where} must be one of {', '.join(_NOISES)}, since the shape has `knots`")
    if not isinstance(given, Mapping) or not {*sides} <= given.keys() <= {*_SIDES}:
        raise InputError(
            f"{where} must be one of {', '.join(_NOISES)}, or have variances under {' and '.join(sides)}; "
            f"sample {target.sample!r} has {given!r:.60}"
        )
    variances = [target.flat(target.own(given[side], "variances"), "variances") for side in sides]
    if not all((np.isfinite(each) & (each >= 0)).all() for each in variances):
        raise InputError(f"the variances in {where} must be finite and at least 0")
    odd = variances[0].copy() if seen.mirrored else (variances[0] + variances[1]) / 4
    return seen._replace(kind="given", odd=odd, even=np.zeros(len(odd)) if seen.mirrored else odd)
