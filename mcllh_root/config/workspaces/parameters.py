"""A workspace's parameters: pyhf's defaults for each type of modifier, and what a measurement sets."""

from __future__ import annotations

from typing import Any

from ...errors import InputError, unknown_name
from ...model.description.keys import Keys
from ..drafts import bin_names
from .values import by_name, items, mapping, numbers

_GAMMA = {"start": 1.0, "limits": [1e-10, 10.0]}
_FREE = {"start": 1.0, "limits": [0.0, 10.0]}
_ALPHA = {"start": 0.0, "limits": [-5.0, 5.0], "constraint": {"mean": 0.0, "sigma": 1.0}}
DEFAULTS: dict[str, Keys] = {
    "normfactor": _FREE,
    "lumi": {"start": 1.0, "limits": [0.0, None], "constraint": {"mean": None, "sigma": None}},
    "normsys": _ALPHA,
    "histosys": _ALPHA,
    "staterror": _GAMMA,
    "shapesys": _GAMMA,
    "shapefactor": _FREE,
}
# Below 0 these leave their samples empty, so log L is flat there, and a fit that strayed in would stay.
_STOP_AT_ZERO = ("lumi", "staterror", "shapesys", "shapefactor")
# The key of a constraint that each setting replaces, for a Gaussian and for a Poisson term.
_CONSTRAINT_KEYS = {"auxdata": ("mean", "count"), "sigmas": ("sigma",), "factors": ("scale",)}


class WorkspaceParameters:
    """The declaration of each parameter, gathered from the modifiers that use it."""

    def __init__(self) -> None:
        self.declared: dict[str, Keys] = {}
        self._types: dict[str, str] = {}
        self._members: dict[str, list[str]] = {}

    def add(self, name: str, kind: str) -> None:
        """Note a modifier that has one parameter."""
        if self._is_new(name, kind):
            self._declare(name, name, dict(DEFAULTS[kind]))

    def add_free_bins(self, name: str, bins: int) -> list[str]:
        """Note a ``shapefactor``, whose parameters channels share, and give their names."""
        if self._is_new(name, "shapefactor"):
            for member in bin_names(name, bins):
                self._declare(name, member, dict(_FREE))
        if len(self._members[name]) != bins:
            raise InputError(
                f"shapefactor {name!r} has {bins} bins here, and {len(self._members[name])} elsewhere"
            )
        return self._members[name]

    def add_constrained_bins(
        self, name: str, kind: str, constraints: list[Keys], fixed: list[bool]
    ) -> list[str]:
        """Note a ``staterror`` or ``shapesys`` in one channel. Its numbers go on from the last channel's."""
        if not self._is_new(name, kind) and kind == "shapesys":
            raise InputError(
                f"shapesys {name!r} is used twice; each sample in each channel needs its own name"
            )
        members = bin_names(name, len(fixed), len(self._members[name]))
        for member, constraint, is_fixed in zip(members, constraints, fixed, strict=True):
            self._declare(name, member, _GAMMA | {"constraint": constraint, "fixed": is_fixed})
        return members

    def measure(self, measurements: Any, name: str | None) -> tuple[str, list[str]]:
        """Apply the settings of a measurement, by default the first. Give its name and those in its `poi`."""
        known = by_name(measurements, "measurement", ("config",))
        if not known:
            raise InputError("there is no measurement")
        name = _default(known) if name is None else name
        if not isinstance(name, str) or name not in known:
            raise unknown_name("measurement", name, known)
        config = mapping(known[name]["config"], f"the config of measurement {name!r}", ("poi", "parameters"))
        optional = ("inits", "bounds", "fixed", *_CONSTRAINT_KEYS)
        given = by_name(config["parameters"], "parameter", (), optional)
        for parameter, settings in given.items():
            if parameter in self._members:
                self._apply(parameter, settings, f"of parameter {parameter!r} in measurement {name!r}")
        for parameter, keys in self.declared.items():
            if None in keys.get("constraint", {}).values():
                raise InputError(f"measurement {name!r} must give `auxdata` and `sigmas` for {parameter!r}")
        if not isinstance(config["poi"], str | None):
            raise InputError(f"the poi of measurement {name!r} must be text")
        whole = config["poi"] or ""
        words = [whole] if whole in self._members or whole in self.declared else whole.split()
        pois = list(dict.fromkeys(map(self._only_member, words)))
        for owner, names in self._members.items():
            for poi in (poi for poi in pois if poi in names and "bounds" not in given.get(owner, ())):
                # pyhf's default bounds only help its minimiser, and would pass for a limit.
                low = self.declared[poi]["limits"][0]
                self.declared[poi]["limits"] = [None if low < 0 else low, None]
        return name, pois

    def _only_member(self, poi: str) -> str:
        first, *others = self._members.get(poi, [poi])
        if others:
            raise InputError(f"the poi {poi!r} has a parameter for each bin; name one of them")
        return first

    def _is_new(self, name: str, kind: str) -> bool:
        known = self._types.get(name)
        if known is None:
            self._types[name], self._members[name] = kind, []
        elif known != kind and {known, kind} != {"normsys", "histosys"}:
            raise InputError(f"{name!r} is both a {known} and a {kind}, which cannot share a parameter")
        return known is None

    def _declare(self, name: str, member: str, keys: Keys) -> None:
        if member in self.declared:
            raise InputError(f"{member!r} names both a modifier and one bin of another")
        self.declared[member] = keys
        self._members[name].append(member)

    def _apply(self, name: str, settings: dict[str, Any], where: str) -> None:
        members = [self.declared[member] for member in self._members[name]]
        if not isinstance(settings.get("fixed", False), bool):
            raise InputError(f"`fixed` {where} must be true or false")
        if "bounds" in settings and len(items(settings["bounds"], f"`bounds` {where}")) != len(members):
            raise InputError(f"`bounds` {where} must have {len(members)} pair{'s' * (len(members) > 1)}")
        lists = {
            key: numbers(settings[key], f"`{key}` {where}", len(members)).tolist()
            for key in ("inits", *_CONSTRAINT_KEYS)
            if key in settings
        }
        for i, keys in enumerate(members):
            for setting in lists.keys() & _CONSTRAINT_KEYS:
                key = next((x for x in _CONSTRAINT_KEYS[setting] if x in keys.get("constraint", ())), None)
                if key is None:
                    raise InputError(f"`{setting}` {where} has no meaning for a {self._types[name]}")
                keys["constraint"] = keys["constraint"] | {key: lists[setting][i]}
            if "inits" in lists:
                keys["start"] = lists["inits"][i]
            if "fixed" in settings:
                keys["fixed"] = settings["fixed"]
            if "bounds" in settings:
                low, high = numbers(settings["bounds"][i], f"`bounds` {where}", 2).tolist()
                if low < 0 and self._types[name] in _STOP_AT_ZERO:
                    low, high, keys["start"] = 0.0, max(high, 0.0), max(keys["start"], 0.0)
                is_point = low == high == keys["start"]
                keys |= {"limits": [None, None], "fixed": True} if is_point else {"limits": [low, high]}


def _default(measurements: dict[str, Any]) -> str:
    """Name the first, or a copy of it that lists further parameters of interest, as pyhf cannot take."""
    first = next(iter(measurements))
    own = measurements[first]["config"]
    for name, keys in measurements.items():
        match keys["config"]:
            case {"poi": str(pois)} as config if config | {"poi": pois.partition(" ")[0]} == own != config:
                return name
    return first
