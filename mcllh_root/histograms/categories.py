"""The labels of an axis's bins: when two axes agree, and where a label belongs."""

from __future__ import annotations

import re
from collections.abc import Iterable

# A label for each bin, where "" is none. An axis without any label has an empty tuple.
Categories = tuple[str | int, ...]

# Merged bins keep all their labels, so that another histogram's categories still find their place.
_JOINT = " ∪ "

_NO_OBSERVABLE = re.compile(
    r"(?<![a-z])(proc|process|dataset|sample|sys|syst|systematic|variation|shift)(e?s)?(?![a-z])",
    re.IGNORECASE,
)


def members(label: str | int) -> list[str]:
    """List the categories in a bin, as text, since ROOT files keep integer categories as text."""
    return [] if label == "" else str(label).split(_JOINT)


def joined(labels: Categories) -> str | int:
    """Label the bin into which bins of these labels are merged."""
    if len(labels) == 1:
        return labels[0]
    return "" if "" in labels else _JOINT.join(sorted(name for label in labels for name in members(label)))


def places(labels: Categories) -> dict[str, list[int]]:
    """Give the bins of each category. ROOT lets a label stand on several."""
    found: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        for name in members(label):
            found.setdefault(name, []).append(i)
    return found


def agree(labels: Categories, others: Categories, destinations: Iterable[int]) -> bool:
    """Tell whether no label objects if each bin goes to its destination among `others` (negative: none)."""
    known = places(others)
    return all(
        to in known[name] if name in known else to < 0 or others[to] == ""
        for label, to in zip(labels, destinations, strict=True)
        for name in members(label)
    )


def differ(labels: Categories, others: Categories) -> bool:
    """Tell whether two axes both have labels, and cannot be matched bin by bin."""
    if not labels or not others or labels == others:
        return False
    if len(labels) != len(others):
        return True
    return not (agree(labels, others, range(len(labels))) and agree(others, labels, range(len(labels))))


def filled_in(labels: Categories, others: Categories) -> Categories:
    """Give each unlabelled bin the label that it has on an axis that does not `differ`."""
    if not labels or not others:
        return labels or others
    return tuple(other if label == "" else label for label, other in zip(labels, others, strict=True))


def is_no_observable(title: str, labels: Categories) -> bool:
    """Tell whether an axis seems to list processes or variations, which as bins would count events twice."""
    names = {str(label).lower() for label in labels}
    has_pair = any(name.endswith("up") and name != "up" and f"{name[:-2]}down" in names for name in names)
    has_telling_name = not names.isdisjoint(("nominal", "data", "data_obs"))
    return len(names) > 1 and (has_pair or has_telling_name or _NO_OBSERVABLE.search(title) is not None)
