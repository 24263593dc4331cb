"""Match a card's globs and regular expressions against its names, with a bound on the work."""

from __future__ import annotations

import fnmatch
import math
import re
import time
import warnings
from collections.abc import Callable, Collection
from typing import Any

from ...errors import InputError
from .card import CardColumn
from .header import LONGEST_NAME

MOST_STEPS = 5_000_000
MOST_SECONDS = 2.0
MOST_REPEATS = 10_000


class Patterns:
    """Finds names and columns by pattern. One short line can touch every column, so all steps are counted."""

    def __init__(self, columns: list[CardColumn]) -> None:
        self.numbers: dict[str, dict[str, int]] = {}
        for i, column in enumerate(columns):
            self.numbers.setdefault(column.channel, {})[column.process] = i
        self.processes = dict.fromkeys(column.process for column in columns)
        self._steps, self._seconds = MOST_STEPS, MOST_SECONDS

    def spend(self, steps: int) -> None:
        """Count names that are tried, or entries that are changed."""
        self._steps -= steps
        if self._steps < 0:
            raise InputError(
                f"the patterns and edits of a card may try at most {MOST_STEPS:,} names and entries"
            )

    def columns(self, channels: list[str], processes: list[str]) -> list[int]:
        """Give the numbers of those columns that exist."""
        self.spend(len(channels) * len(processes))
        rows = (self.numbers[channel] for channel in channels)
        return [row[process] for row in rows for process in processes if process in row]

    def glob(self, pattern: str, names: Collection[str]) -> list[str]:
        """Give the names that match a shell glob."""
        return self._matching(pattern, names, "*?[", fnmatch.translate)

    def regular(self, pattern: str, names: Collection[str]) -> list[str]:
        """Give the names that match a regular expression in full, or all for ``*``."""
        return self._matching(pattern, names, r".^$*+?{}[]\|()", _checked)

    def as_in_combine(self, pattern: str, names: Collection[str]) -> list[str]:
        """Do as `regular`, but as Combine does: it takes the first match, and then looks at its length."""
        return self._matching(pattern, names, r".^$*+?{}[]\|()", _checked, how="first")

    def starting(self, pattern: str, names: Collection[str]) -> list[str]:
        """Give the names whose start matches a regular expression."""
        return self._matching(pattern, names, "", _checked, how="start")

    def _matching(
        self,
        pattern: str,
        names: Collection[str],
        signs: str,
        translate: Callable[[str], str],
        *,
        how: str = "whole",
    ) -> list[str]:
        if signs and set(signs).isdisjoint(pattern):
            return [pattern] * (pattern in names)
        self.spend(0 if how == "first" else len(names))
        if pattern == "*" and how != "start":
            return list(names)
        if len(pattern) > LONGEST_NAME:
            raise InputError(f"a pattern may have at most {LONGEST_NAME:,} characters")
        deadline = time.process_time() + self._seconds
        try:
            compiled = _compile(translate(pattern), pattern)
            search = compiled.fullmatch if how == "whole" else compiled.match
            found = [
                name
                for name in names  # one such as e+mu stands for itself too
                if name == pattern
                or (
                    (x := search(name, timeout=_until(deadline))) and (how == "start" or x.end() == len(name))
                )
            ]
            self._seconds = _until(deadline)
        except TimeoutError:
            raise InputError(
                f"{pattern!r:.80} is too slow: a card's patterns get {MOST_SECONDS:g} s in all"
            ) from None
        return found


def _until(deadline: float) -> float:
    if (seconds := deadline - time.process_time()) <= 0:
        raise TimeoutError
    return seconds


def _checked(pattern: str) -> str:
    # `regex` writes counted repeats out as it compiles them, before any timeout applies.
    if math.prod(int(count) or 1 for count in re.findall(r"\{([0-9]+)", pattern)) > MOST_REPEATS:
        raise InputError(f"the counted repeats in {pattern!r:.80} multiply to over {MOST_REPEATS:,}")
    return pattern


def _compile(expression: str, pattern: str) -> Any:
    """Take only what `re` takes, which has no recursion, but match with `regex`, which has a timeout."""
    import regex

    try:
        with warnings.catch_warnings(action="ignore"):
            re.compile(expression)
            return regex.compile(expression, cache_pattern=False)
    except (re.error, regex.error, RecursionError, OverflowError, ValueError) as error:
        raise InputError(f"{pattern!r:.80} is no regular expression: {error}") from None
