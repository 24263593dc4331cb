"""Turning users' numbers into float64 arrays, and keeping those arrays unchanged."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]

LARGEST_COUNT = 2**53  # beyond this, float64 skips whole numbers


def as_numbers(given: object, what: str) -> NDArray[Any]:
    """Return an array of real numbers in the type that they were stored in. `what` names it in errors."""
    if hasattr(given, "_mask") and np.ma.is_masked(given):  # numpy.ma is slow to import
        raise InputError(f"{what} have masked entries; fill or remove them first")
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a rectangular array of real numbers") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers, not {type(given).__name__} of {array.dtype.name}")
    return array


def as_floats(given: object, what: str) -> Floats:
    """Return a new C-ordered float64 array."""
    return np.array(as_numbers(given, what), dtype=np.float64, order="C")


def freeze(*arrays: NDArray[Any] | None) -> None:
    """Make the arrays read-only, in place."""
    for array in arrays:
        if array is not None:
            array.setflags(write=False)
