"""Users' names in a plot: drawn as text, short enough to leave room, and still told apart."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import takewhile

_LONGEST = 40
LONGEST_PARAMETER = 72  # those of single bins hold the names of a sample and a region
LETTER = 0.068  # inches, in small type


def text(name: object, longest: int = _LONGEST) -> str:
    """Make a name safe from mathtext, and cut its middle out if it is long."""
    return _escaped(_shortened(str(name), longest))


def texts(names: Iterable[str], longest: int = _LONGEST) -> dict[str, str]:
    """Do the same for several names, so that no two of them look alike."""
    alike = defaultdict(list)
    for name in dict.fromkeys(names):
        alike[_shortened(name, longest)].append(name)
    shown: dict[str, str] = {}
    taken = set(alike)
    for short, group in alike.items():
        if len(group) == 1:
            shown[group[0]] = short
            continue
        for name in group:
            first = max(len(_common_start([name, other])) for other in group if other != name)
            label = around = _around(name, first, longest)
            number = 1
            while label in taken:
                number += 1
                label = f"{around} ({number})"
            taken.add(label)
            shown[name] = label
    return {name: _escaped(label) for name, label in shown.items()}


def without_common_ends(names: Sequence[str]) -> tuple[list[str], str]:
    """Cut off the words that open or close all of many names. Give the rest, and a pattern of what is cut."""
    words = [re.split(r"(?<=[_ ])", name)[:-1] for name in names]
    start = "".join(_common_start(words))
    words = [re.split(r"(?=[_ ])", name[len(start) :])[:0:-1] for name in names]
    end = "".join(_common_start(words)[::-1])
    rest = [name[len(start) : len(name) - len(end)] for name in names]
    if len(names) < 4 or len(start + end) < 5 or not all(rest):
        return list(names), ""
    return rest, f"{start}…{end}"


def _common_start(rows: Iterable[Sequence[str]]) -> list[str]:
    return [column[0] for column in takewhile(lambda x: len(set(x)) == 1, zip(*rows, strict=False))]


def _printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in name)


def _shortened(name: str, longest: int) -> str:
    if len(name) > longest:
        name = f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"
    return _printable(name)


def _around(name: str, place: int, longest: int) -> str:
    """Shorten a name to its start and what surrounds one place in it."""
    head = longest // 3
    first = max(head, place - head // 2)
    last = first + longest - head - 2
    return _printable(name[:head] + "…" * (first > head) + name[first:last] + "…" * (last < len(name)))


def _escaped(name: str) -> str:
    return name.replace("$", r"\$")
