"""Places in an analysis file."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from ..errors import InputError

KeyPath: TypeAlias = tuple[str | int, ...]
LineFinder: TypeAlias = Callable[[KeyPath], int | None]  # of a path, or of as much of it as the file has


class Fault(ValueError):
    """A problem at a key or a line, raised where the file's name is not known."""

    def __init__(self, problem: object, path: KeyPath = (), line: int | None = None) -> None:
        super().__init__(str(problem))
        self.path = path
        self.line = line


def place_error(file: object, path: KeyPath, problem: object, line: int | None) -> InputError:
    """Make the error that names a file, and the line and key if they are known."""
    place = f"{file}, line {line}" if line else file
    return InputError(f"{place}: {show_path(path)}: {problem}" if path else f"{place}: {problem}")


def show_path(path: KeyPath) -> str:
    """Write a path as ``systematics.jes[1].up``. A key with odd characters shows them in quotes."""
    steps = (
        f"[{step}]" if isinstance(step, int) else f".{step:.80}" if step.isprintable() else f".{step!r:.80}"
        for step in path
    )
    return "".join(steps).removeprefix(".")
