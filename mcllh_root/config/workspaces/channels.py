"""The channels of a workspace, checked and as arrays."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..._arrays import Floats
from ...errors import InputError, named, unknown_name
from .values import by_name, items, mapping, numbers, table, text

TYPES = ("normfactor", "lumi", "normsys", "histosys", "staterror", "shapesys", "shapefactor")
_KEYS = {"name", "type", "data"}
# The keys of the data of each type that has a low and a high side.
_SIDES = {"normsys": ("lo", "hi"), "histosys": ("lo_data", "hi_data")}


class WorkspaceSample(NamedTuple):
    """A sample's yields and its modifiers, by type and then by name.

    A ``normsys`` has its low and high factors, a ``histosys`` its low and high yields, a ``staterror`` or
    ``shapesys`` its absolute errors, and the others None.
    """

    yields: Floats
    modifiers: dict[str, dict[str, Any]]


Channel = dict[str, WorkspaceSample]


def read_channels(given: Any, repeats: list[str]) -> dict[str, Channel]:
    """Check the list of channels. A modifier that a sample has twice is added to `repeats`."""
    channels: dict[str, Channel] = {}
    for channel, keys in by_name(given, "channel", ("samples",)).items():
        channels[channel], bins = {}, None
        with named(f"channel {channel!r}"):
            for name, sample in by_name(keys["samples"], "sample", ("data", "modifiers")).items():
                with named(f"sample {name!r}"):
                    yields = numbers(sample["data"], "its data", bins)
                    bins = len(yields)
                    modifiers, twice = _modifiers(sample["modifiers"], bins)
                channels[channel][name] = WorkspaceSample(yields, modifiers)
                repeats += (f"{modifier} of {name} in {channel}" for modifier in twice)
            if not bins:
                raise InputError("it has no samples, or they have no bins")
    if not channels:
        raise InputError("there are no channels")
    return channels


def _modifiers(given: Any, bins: int) -> tuple[dict[str, dict[str, Any]], list[str]]:
    found: dict[str, dict[str, Any]] = {kind: {} for kind in TYPES}
    twice = []
    for i, modifier in enumerate(items(given, "its modifiers")):
        if type(modifier) is not dict or modifier.keys() != _KEYS:
            mapping(modifier, f"modifier {i}", ("name", "type"), ("data",))
        name, kind = modifier["name"], modifier["type"]
        if not name or type(name) is not str or kind not in TYPES:
            what = f"modifier {text(name, f'the name of modifier {i}')!r}"
            raise unknown_name("type", text(kind, f"the type of {what}"), TYPES, what)
        if name in found[kind]:
            twice.append(name)
        found[kind][name] = modifier.get("data")

    for kind in ("normfactor", "lumi", "shapefactor"):
        for name in (name for name, data in found[kind].items() if data is not None):
            raise InputError(f"the data of {kind} {name!r} must be null")
    for kind in ("staterror", "shapesys"):
        found[kind] = {
            name: numbers(x, f"the data of {kind} {name!r}", bins) for name, x in found[kind].items()
        }
    found["normsys"] = _rates(found["normsys"])
    found["histosys"] = _shapes(found["histosys"], bins)
    return found, twice


def _sides(modifiers: dict[str, Any], kind: str) -> list[list[Any]]:
    low, high = _SIDES[kind]
    for name, data in modifiers.items():
        if type(data) is not dict or len(data) != 2 or low not in data or high not in data:
            mapping(data, f"the data of {kind} {name!r}", (low, high))
    return [[data[low], data[high]] for data in modifiers.values()]


def _rates(modifiers: dict[str, Any]) -> dict[str, Any]:
    pairs = dict(zip(modifiers, _sides(modifiers, "normsys"), strict=True))
    factors = table([*pairs.values()], 2)
    if factors is None or not (factors > 0).all():
        for name, pair in pairs.items():
            if numbers(pair, f"the factors of normsys {name!r}").min() <= 0:
                raise InputError(f"the factors of normsys {name!r} must be above 0, not {pair}")
    return pairs


def _shapes(modifiers: dict[str, Any], bins: int) -> dict[str, Any]:
    rows = [row for pair in _sides(modifiers, "histosys") for row in pair]
    yields = table(rows, bins)
    if yields is None:
        for name, data in modifiers.items():
            for key, row in data.items():
                numbers(row, f"{key} of histosys {name!r}", bins)
    assert yields is not None
    return dict(zip(modifiers, zip(yields[0::2], yields[1::2], strict=True), strict=True))
