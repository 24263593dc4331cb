"""Parameters: where they start, their limits, whether they are fixed, and their constraints."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats, as_floats
from ...errors import InputError, listing, unknown_name
from .constraints import AnyConstraint, Constraint, Joint, PoissonConstraint, SplitConstraint, widths

_KEYS = ("start", "limits", "fixed", "constraint")
# Eigenvalues of a correlation matrix. A combination that a singular one fixes keeps a width of about 0.001,
# and one that was written with four digits may go below 0.
_THINNEST, _ROUNDING = 5e-7, 1e-4
UNBOUNDED = (-math.inf, math.inf)
NOT_NEGATIVE = (0.0, math.inf)


@dataclass(frozen=True)
class Parameter:
    """One parameter of a likelihood.

    Attributes
    ----------
    start
        Its value wherever none is given, and where fits begin.
    limits
        The lowest and the highest value. Missing limits are infinite.
    fixed
        Whether fits hold it at its start.
    constraint
        Its auxiliary measurement, which has a `mean` and a `sigma`, or None. Of several it is the first.
    """

    start: float
    limits: tuple[float, float] = UNBOUNDED
    fixed: bool = False
    constraint: AnyConstraint | None = None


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
    known = known if isinstance(known, Collection) else list(known)
    for key in keys:
        if key not in known:
            raise unknown_name(kind, key, known, where)


def as_number(given: object, what: str, *, infinite: bool = False) -> float:
    """Check a real number, which must be finite unless `infinite`."""
    if type(given) is float and math.isfinite(given):
        return given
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


def _read_constraint(given: object, where: str) -> AnyConstraint:
    if isinstance(given, AnyConstraint):
        return given
    keys = as_mapping(given, where)
    if "count" in keys:
        require_known(keys, ("count", "scale"), "key", where)
        count = as_number(keys["count"], f"`count` of {where}")
        if count < 0:
            raise InputError(f"`count` of {where} must be at least 0, not {count:g}")
        return PoissonConstraint(count, as_positive(keys.get("scale", 1.0), f"`scale` of {where}"))
    require_known(keys, ("mean", "sigma", "count"), "key", where)
    mean, sigma = as_number(keys.get("mean"), f"`mean` of {where}"), keys.get("sigma")
    if isinstance(sigma, list | tuple) and len(sigma) == 2:
        return SplitConstraint(mean, *(as_positive(side, f"`sigma` of {where}") for side in sigma))
    return Constraint(mean, as_positive(sigma, f"`sigma` of {where}"))


def declaration_keys(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Give a parameter's declaration as plain values, which JSON can hold."""
    plain = dict(keys)
    if "limits" in keys:
        plain["limits"] = [limit if math.isfinite(limit) else None for limit in keys["limits"]]
    if isinstance(constraint := keys.get("constraint"), PoissonConstraint):
        plain["constraint"] = vars(constraint)
    elif constraint:
        below, above = widths(constraint)
        plain["constraint"] = {
            "mean": constraint.mean,
            "sigma": below if isinstance(constraint, Constraint) else [below, above],
        }
    return plain


def as_positive(given: object, what: str) -> float:
    """Check a number above 0 that can be squared."""
    number = as_number(given, what)
    if number <= 0:
        raise InputError(f"{what} must be above 0, not {number:g}")
    if not 1e-150 < number < 1e150:
        raise InputError(f"{what} is {number:g}, which is too extreme to square")
    return number


def as_names(given: object, where: str) -> list[str]:
    """Check a name, or a list of different ones."""
    if isinstance(given, str):
        return [given]
    if not isinstance(given, list | tuple) or not all([isinstance(name, str) for name in given]):  # noqa: C419
        raise InputError(f"{where} takes a list of names, not {given!r:.60}")
    if len(set(given)) < len(given):
        raise InputError(f"{where} has a name twice in {list(given)}")
    return list(given)


def read_groups(given: object) -> dict[str, tuple[str, ...]]:
    """Check named lists of parameters."""
    return {name: tuple(as_names(x, f"group {name!r}")) for name, x in as_mapping(given, "`groups`").items()}


def read_joint_constraint(given: object) -> Joint:
    """Check a Gaussian with a covariance matrix."""
    keys = as_mapping(given, "each of `constraints`")
    require_known(keys, ("parameters", "mean", "covariance"), "key", "`constraints`")
    names = as_names(keys.get("parameters"), "`parameters` in `constraints`")
    where = f"the constraint on {listing(names)}"
    mean, covariance = (as_floats(keys.get(key, ()), f"`{key}` of {where}") for key in ("mean", "covariance"))
    if mean.shape != (len(names),) or covariance.shape != (len(names),) * 2:
        raise InputError(
            f"{where} needs {len(names)} means and a covariance of {len(names)} by {len(names)}, not the "
            f"shapes {mean.shape} and {covariance.shape}"
        )
    if not (np.isfinite(mean).all() and np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
        raise InputError(f"{where} needs finite numbers, and variances above 0")
    sigmas = np.sqrt(covariance.diagonal())
    matrix = covariance / np.outer(sigmas, sigmas)
    is_symmetric = np.abs(matrix - matrix.T).max(initial=0) <= 1e-6
    if not (is_symmetric and _is_positive(matrix, _THINNEST)):
        values, vectors = np.linalg.eigh(matrix)
        if not is_symmetric or values[0] < -_ROUNDING * math.sqrt(len(names)):
            raise InputError(
                f"the covariance of {where} must be symmetric, and positive definite or singular"
            )
        matrix = (vectors * np.maximum(values, 2 * _THINNEST)) @ vectors.T
        matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    marginals = tuple(map(Constraint, mean.tolist(), sigmas.tolist()))
    return Joint(tuple(names), marginals, (0.5 * (matrix + matrix.T)).tobytes())


def _is_positive(matrix: Floats, least: float) -> bool:
    try:
        np.linalg.cholesky(matrix - least * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def without_marginals(declared: Declarations, joint: Iterable[Joint]) -> Declarations:
    """Drop the constraints that only repeat a part of a joint one. Any other is a further measurement."""
    repeats = {pair for each in joint for pair in zip(each.parameters, each.marginals, strict=True)}
    return {
        name: {key: x for key, x in keys.items() if key != "constraint" or (name, x) not in repeats}
        for name, keys in declared.items()
    }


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
    if isinstance(constraint, PoissonConstraint):
        low = max(low, 0.0)
    if not low <= start <= high:
        raise InputError(f"parameter {name!r} starts at {start:g}, outside its limits [{low:g}, {high:g}]")
    return Parameter(start, (low, high), bool(keys.get("fixed", False)), constraint)
