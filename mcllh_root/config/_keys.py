"""Places in an analysis file."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from ..errors import InputError, unknown_name

KeyPath: TypeAlias = tuple[str | int, ...]
LineFinder: TypeAlias = Callable[[KeyPath], int | None]  # of a path, or of as much of it as the file has


class Fault(ValueError):
    """A problem at a key or a line, raised where the file's name is not known."""

    def __init__(self, problem: object, path: KeyPath = (), line: int | None = None) -> None:
        super().__init__(str(problem))
        self.path = path
        self.line = line


class UnknownKey(Fault):
    """A misspelt key. The nearest ones are sought only when it is shown, since a file may have thousands."""

    def __init__(self, key: str, known: list[str], *, is_blank: bool) -> None:
        super().__init__(key, (key,))
        self._key, self._known, self._is_blank = key, known, is_blank

    def __str__(self) -> str:
        hint = " (inside {...}, text with a comma needs quotes)" * (self._is_blank and ")" in self._key)
        return f"{unknown_name('key', self._key[:80], self._known)}{hint}"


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
