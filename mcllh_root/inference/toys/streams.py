"""Random streams that depend only on a seed and an index, never on the order of the work."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from ...errors import InputError


def stream(seed: int, *index: int) -> np.random.Generator:
    """Give the generator of one toy or one simulation."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=index))


def whole_number(given: object, name: str, least: int = 0) -> int:
    """Check a seed, or a number of toys."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {given!r:.60}")
    return int(given)
