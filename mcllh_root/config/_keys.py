"""Places in an analysis file."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

KeyPath: TypeAlias = tuple[str | int, ...]
LineFinder: TypeAlias = Callable[[KeyPath], int | None]  # of a path, or of as much of it as the file has


class Fault(ValueError):
    """A problem at a key or a line, raised where the file's name is not known."""

    def __init__(self, problem: object, path: KeyPath = (), line: int | None = None) -> None:
        super().__init__(str(problem))
        self.path = path
        self.line = line


def show_path(path: KeyPath) -> str:
    """Write a path as ``systematics.jes[1].up``. A key with odd characters shows them in quotes."""
    steps = (
        f"[{step}]" if isinstance(step, int) else f".{step:.80}" if step.isprintable() else f".{step!r:.80}"
        for step in path
    )
    return "".join(steps).removeprefix(".")
