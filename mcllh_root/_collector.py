"""Keeping Python's garbage collector out of work that makes very many objects."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would go over a million new lists again and again."""
    if was_on := gc.isenabled():  # else another thread may have paused it, and be about to end that
        gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
