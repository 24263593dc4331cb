"""Parameters: where they start, their limits, whether they are fixed, and their Gaussian constraints."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, unknown_name

_KEYS = ("start", "limits", "fixed", "constraint")
UNBOUNDED = (-math.inf, math.inf)
NOT_NEGATIVE = (0.0, math.inf)


class Constraint(NamedTuple):
    """A normalised Gaussian term in the log-likelihood."""

    mean: float
    sigma: float

    def logl(self, value: float) -> float:
        """Give the log of its density."""
        pull = (value - self.mean) / self.sigma
        return -0.5 * pull * pull - math.log(self.sigma * math.sqrt(math.tau))

    def slope(self, value: float) -> float:
        """Give the derivative of `logl`."""
        return (self.mean - value) / self.sigma / self.sigma


@dataclass(frozen=True)
class Parameter:
    """One parameter of a likelihood. Missing limits are infinite."""

    start: float
    limits: tuple[float, float] = UNBOUNDED
    fixed: bool = False
    constraint: Constraint | None = None


class Uses(NamedTuple):
    """The roles that a parameter has in the regions, which set its defaults."""

    in_norm: bool = False
    is_factor: bool = False  # of a norm, which would be negative below 0
    is_systematic: bool = False

    def joined(self, other: Uses) -> Uses:
        """Give the roles of both."""
        return Uses(*(a or b for a, b in zip(self, other, strict=True)))


Declarations = dict[str, dict[str, Any]]


def as_mapping(given: object, what: str) -> Mapping[str, Any]:
    """Check an optional mapping with names for keys."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(f"{what} must be a mapping with names for keys, not {given!r:.80}")
    return given


def require_known(keys: Iterable[str], known: Iterable[str], kind: str, where: str) -> None:
    """Refuse the first key that is not known, with the nearest names."""
    known = list(known)
    for key in keys:
        if key not in known:
            raise unknown_name(kind, key, known, where)


def as_number(given: object, what: str, *, infinite: bool = False) -> float:
    """Check a real number, which must be finite unless `infinite`."""
    if isinstance(given, np.ndarray) and given.ndim == 0:
        given = given.item()
    if isinstance(given, bool) or not isinstance(given, Real) or math.isnan(given):
        raise InputError(f"{what} must be a number, not {given!r:.60}")
    if math.isinf(given) and not infinite:
        raise InputError(f"{what} must be finite, not {given}")
    return float(given)


def read_declarations(given: object) -> Declarations:
    """Check the user's mapping of parameters. Keys that are not given stay absent."""
    return {name: _read(name, keys) for name, keys in as_mapping(given, "`parameters`").items()}


def _read(name: str, given: object) -> dict[str, Any]:
    where = f"parameter {name!r}"
    keys = dict(vars(given) if isinstance(given, Parameter) else as_mapping(given, where))
    require_known(keys, _KEYS, "key", where)
    if "start" in keys:
        keys["start"] = as_number(keys["start"], f"the start of {where}")
    if "limits" in keys:
        keys["limits"] = _read_limits(keys["limits"], where)
    if not isinstance(keys.get("fixed", False), bool | np.bool_):
        raise InputError(f"`fixed` of {where} must be true or false, not {keys['fixed']!r}")
    if keys.get("constraint") is not None:
        keys["constraint"] = _read_constraint(keys["constraint"], f"the constraint of {where}")
    return keys


def _read_limits(given: Any, where: str) -> tuple[float, float]:
    if given is None:
        return UNBOUNDED
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise InputError(f"the limits of {where} must be [low, high], not {given!r:.60}")
    low, high = (
        default if limit is None else as_number(limit, f"a limit of {where}", infinite=True)
        for limit, default in zip(given, UNBOUNDED, strict=True)
    )
    if not low < high:
        raise InputError(f"the limits of {where} must rise, but are [{low:g}, {high:g}]")
    return low, high


def _read_constraint(given: object, where: str) -> Constraint:
    keys = given._asdict() if isinstance(given, Constraint) else as_mapping(given, where)
    require_known(keys, Constraint._fields, "key", where)
    mean, sigma = (as_number(keys.get(key), f"`{key}` of {where}") for key in Constraint._fields)
    if sigma <= 0:
        raise InputError(f"`sigma` of {where} must be above 0, not {sigma:g}")
    return Constraint(mean, sigma)


def join_declarations(parts: Iterable[Declarations]) -> Declarations:
    """Merge what several likelihoods declare of their shared parameters, which must not disagree."""
    joined: Declarations = {}
    for part in parts:
        for name, keys in part.items():
            known = joined.setdefault(name, {})
            for key, value in keys.items():
                if known.setdefault(key, value) != value:
                    raise InputError(f"parameter {name!r} is declared with {key} {known[key]} and {value}")
    return joined


def resolve(name: str, uses: Uses, declared: Mapping[str, Any] | None) -> Parameter:
    """Fill in what the user did not declare."""
    keys = declared or {}
    # A declared parameter of a norm such as 1 + 0.1·theta may well be negative.
    positive = not uses.is_systematic and (uses.is_factor or (uses.in_norm and declared is None))
    low, high = keys.get("limits", NOT_NEGATIVE if positive else UNBOUNDED)
    constraint = keys.get("constraint", Constraint(0.0, 1.0) if uses.is_systematic else None)
    start = keys.get("start")
    if start is None:
        start = float(uses.in_norm) if constraint is None else constraint.mean
        if not low <= start <= high:
            start = 0.5 * (low + high) if math.isfinite(high - low) else min(max(start, low), high)
    if not low <= start <= high:
        raise InputError(f"parameter {name!r} starts at {start:g}, outside its limits [{low:g}, {high:g}]")
    return Parameter(start, (low, high), bool(keys.get("fixed", False)), constraint)
