"""The error and the warning that users see, and the wording that their messages share."""

from __future__ import annotations

import difflib
import heapq
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from fnmatch import fnmatchcase
from itertools import islice

_OURS = ("mcllh_root", "contextlib")  # the latter runs our context managers


class InputError(ValueError):
    """A file, key, expression or value from the user cannot be used. The message names the cause.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.get_method("poison")
    Traceback (most recent call last):
    mcllh_root.errors.InputError: no method 'poison'; did you mean 'poisson'?
    """


class AnalysisWarning(UserWarning):
    """Something was dropped, clipped or filled in, or may make a result unreliable.

    Examples
    --------
    To make a batch job stop at the first one:

    >>> import warnings
    >>> import mcllh_root as mc
    >>> warnings.simplefilter("error", mc.AnalysisWarning)
    """


_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


@contextmanager
def held_back_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` in place of giving them. Other threads go on as before."""
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield messages
    finally:
        _held_back.reset(token)


def warn(message: str) -> None:
    """Give an `AnalysisWarning` that points at the first caller outside this package."""
    if (messages := _held_back.get()) is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, and count those beyond the first `most`."""
    remaining = iter(items)
    shown = ", ".join(str(item) for item in islice(remaining, most))
    hidden = sum(1 for _ in remaining)
    return f"{shown} and {hidden} more" if hidden else shown


def unknown_name(kind: str, name: object, known: Iterable[str], where: str = "") -> InputError:
    """Make the error for a misspelt `kind` of name, such as "branch", with the nearest known names."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    wanted = str(name)[:200].lower()  # difflib is quadratic in the length of the name
    nearest = difflib.get_close_matches(wanted, _shortlist(wanted, by_lower_case), n=3, cutoff=0.6)
    if nearest:
        hint = f"did you mean {' or '.join(repr(by_lower_case[match]) for match in nearest)}?"
    else:
        hint = f"there are: {listing(by_lower_case.values(), 12)}" if by_lower_case else "there are none"
    return InputError(f"no {kind} {name!r}{f' in {where}' if where else ''}; {hint}")


def names_like(pattern: str, known: Collection[str], kind: str, where: str = "") -> list[str]:
    """Give the names that match a shell's pattern, or refuse it. A name such as ``stat[3]`` is itself."""
    found = [pattern] if pattern in known else [name for name in known if fnmatchcase(name, str(pattern))]
    if not found:
        raise unknown_name(kind, pattern, known, where)
    return found


def _shortlist(name: str, known: Iterable[str]) -> list[str]:
    """Pick the names that share most pairs of letters with one. difflib would take minutes over a million."""
    pairs = {name[i : i + 2] for i in range(len(name) - 1)}
    possible = (each for each in known if 3 * len(each) >= len(name) and 3 * len(name) >= len(each))
    return heapq.nlargest(
        500, possible, key=lambda each: sum(map(each.__contains__, pairs)) / (len(each) + len(name) + 1)
    )


class named:
    """Start the message of any `InputError` with `name`. As a generator, this would cost 4 times as much."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self._name and isinstance(error, InputError):
            raise InputError(f"{self._name}: {error}") from error.__cause__
