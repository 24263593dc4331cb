"""The rules for types: arithmetic in float64, and exact comparisons and bits between integers.

Values keep the type that they were stored with until an operation needs another.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Array = NDArray[Any]

# For a column with nothing but gaps, which may be one of numbers or of text.
UNTYPED = np.dtype(np.float64, metadata={"untyped": True})


def numeric(value: Any) -> Array:
    """Return the value as an array, if it holds numbers or truth values."""
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.names:
        raise InputError("an object is not a number; name a member, or a method such as .Pt()")
    if array.dtype.kind == "U":
        raise InputError("text is not a number; it can only be compared with text, by == or !=")
    raise InputError(f"values of type {array.dtype} are not numbers")


def real(value: Any) -> Array:
    """Convert to float64."""
    return numeric(value).astype(np.float64, copy=False)


def truth(value: Any) -> Array:
    """Convert to truth values: anything but 0 is true."""
    return numeric(value).astype(np.bool_, copy=False)


def whole(value: Any) -> Array:
    """Convert to 64-bit integers. Floats must be whole, as flags kept in a TNtuple are."""
    array = numeric(value)
    if array.dtype.kind == "f" and not np.all((array == np.trunc(array)) & (np.abs(array) < 2.0**63)):
        raise InputError("bit operations need whole numbers; cut off a fraction with int(...)")
    return array if array.dtype == np.uint64 else array.astype(np.int64, copy=False)


def _are_integers(*arrays: Array) -> bool:
    return all(array.dtype.kind in "iu" for array in arrays)


def _comparable(values: Any, other: Any) -> Array:
    """Take values without a type for text, if they are compared with text."""
    array: Array = np.asarray(values)
    is_text = array.dtype.metadata == UNTYPED.metadata and np.asarray(other).dtype.kind == "U"
    return np.zeros(array.shape, str) if is_text else array


def comparison(function: np.ufunc) -> Callable[[Any, Any], Any]:
    """Make a comparison that is exact between integers and in float64 otherwise."""

    def compare(left: Any, right: Any) -> Any:
        left, right = _comparable(left, right), _comparable(right, left)
        is_text = left.dtype.kind == right.dtype.kind == "U" and function in (np.equal, np.not_equal)
        if is_text or _are_integers(left, right):
            return function(left, right)
        return function(real(left), real(right))

    return compare


def bitwise(function: np.ufunc) -> Callable[[Any, Any], Any]:
    """Make an operation that is logical on truth values and bitwise on integers."""

    def combine(left: Any, right: Any) -> Any:
        left, right = numeric(left), numeric(right)
        kinds = {left.dtype.kind, right.dtype.kind}
        if kinds == {"b"}:
            return function(left, right)
        left, right = whole(left), whole(right)
        if left.dtype != right.dtype:  # NumPy would turn int64 with uint64 into floats
            left, right = left.astype(np.uint64), right.astype(np.uint64)
        result = function(left, right)
        # Kept columns hold truth values as floats, and a later ~ must still be logical.
        is_logical = kinds == {"b", "f"} and np.all((result == 0) | (result == 1))
        return truth(result) if is_logical else result

    return combine


def shift(function: np.ufunc) -> Callable[[Any, Any], Any]:
    """Make a shift of 64-bit integers."""

    def shifted(value: Any, places: Any) -> Any:
        value = whole(value)
        return function(value, whole(places).astype(value.dtype))

    return shifted


def invert(value: Any) -> Any:
    """Negate truth values, and flip the bits of integers."""
    array = numeric(value)
    return ~array if array.dtype.kind == "b" else ~whole(array)


def remainder(left: Any, right: Any) -> Any:
    """Return C's remainder, which has the sign of `left`. It is exact for 64-bit event numbers."""
    left, right = numeric(left), numeric(right)
    if not _are_integers(left, right):
        return np.fmod(real(left), real(right))
    # The magnitude of the lowest int64 wraps to itself, and is right again as an unsigned number.
    dividend, divisor = (np.abs(whole(side)).astype(np.uint64, copy=False) for side in (left, right))
    return np.where(divisor == 0, np.nan, np.copysign(real(np.fmod(dividend, divisor)), real(left)))


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two values, which keep their type if they share one."""
    if_true, if_false = np.asarray(if_true), np.asarray(if_false)
    if if_true.dtype.kind != if_false.dtype.kind or if_true.dtype.kind not in "biuU":
        if_true, if_false = real(if_true), real(if_false)
    return np.where(truth(condition), if_true, if_false)


def contains(text: Any, part: Any) -> Any:
    """Say whether `part` occurs in `text`."""
    text, part = _comparable(text, ""), _comparable(part, "")
    if not text.dtype.kind == part.dtype.kind == "U":
        raise InputError("strstr needs text")
    return np.char.find(text, part) >= 0
