"""Choose a process or a variation, by label, from a histogram that holds many."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError, listing, unknown_name, warn
from .axes import Axis, axis_label, read_axes
from .binning import Binning
from .categories import is_no_observable, places
from .histogram import Contents

Selection: TypeAlias = Mapping[Any, str | int | Iterable[str | int] | None]


def selected(histogram: Contents, select: Selection | None) -> list[Contents]:
    """Give the slices of a histogram that `select` asks to have added up, without the axes that it names.

    Each slice is judged by itself, as if it were a histogram of its own.
    """
    if select is None and not any(histogram.binning.categories):
        return [histogram]
    if not isinstance(select, Mapping | None):
        raise InputError(f"`select` must map axes to labels, as in {{'process': 'top'}}, not {select!r:.60}")
    axes = read_axes(histogram.binning)
    for i, name in enumerate(histogram.axis_names):
        axes[i] = axes[i]._replace(name=name)
    chosen: dict[int, list[int] | None] = {}
    for key, wanted in (select or {}).items():
        if (i := _position(key, axes, histogram.name)) in chosen:
            raise InputError(f"`select` names the axis {key!r} of {histogram.name} twice")
        chosen[i] = (
            None if wanted is None else _bins(wanted, axes[i], f"the axis {key!r} of {histogram.name}")
        )
    for i, axis in enumerate(axes):
        if i not in chosen and is_no_observable(f"{axis.name} {axis.label}", axis.categories):
            key = _key(axis) or i
            warn(
                f"the categories {listing(map(repr, axis.categories), 4)} of {histogram.name} become bins; "
                f"to choose by label, give select={{{key!r}: {axis.categories[0]!r}}}, or None in place of "
                "the label to keep them"
            )
    taken = {i: bins for i, bins in chosen.items() if bins is not None}
    return _slices(histogram, axes, taken) if taken else [histogram]


def _position(key: object, axes: list[Axis], histogram: str) -> int:
    """Find an axis by its name, its title or its position."""
    if isinstance(key, Integral) and not isinstance(key, bool) and 0 <= int(key) < len(axes):
        return int(key)
    # Uproot writes only the title of an axis of hist, which is often its name with a capital.
    for found in (
        [i for i, axis in enumerate(axes) if axis.name == key],
        [i for i, axis in enumerate(axes) if axis.label == key],
        [i for i, axis in enumerate(axes) if axis.label.lower() == str(key).lower()],
    ):
        if key and len(found) > 1:
            raise InputError(f"{histogram} has several axes called {key!r}; `select` also takes positions")
        if key and found:
            return found[0]
    if not any(axis.categories for axis in axes):
        raise InputError(f"{histogram} has no axis of categories, so `select` cannot apply to it")
    known = [_key(axis) or str(i) for i, axis in enumerate(axes) if axis.categories]
    raise unknown_name("axis", key, known, histogram)


def _key(axis: Axis) -> str:
    """Give what users would call an axis: its name, unless ROOT made that up and it has a title."""
    return axis_label(axis.name, axis.label) or axis.name


def _bins(wanted: object, axis: Axis, where: str) -> list[int]:
    known = places(axis.categories)
    if not known:
        raise InputError(f"{where} has no labels for `select` to choose from; cut it with `binning`")
    labels = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not labels or len(set(map(str, labels))) < len(labels):
        raise InputError(f"`select` needs one or more labels for {where}, each once, not {labels!r:.60}")
    for label in labels:
        if str(label) not in known:
            raise unknown_name("label", label, known, where)
        if len(known[str(label)]) > 1:
            raise InputError(f"{where} has several bins labelled {label!r}")
    return [known[str(label)][0] for label in labels]


def _slices(histogram: Contents, axes: list[Axis], taken: dict[int, list[int]]) -> list[Contents]:
    remaining = [axis for i, axis in enumerate(axes) if i not in taken]
    binning = Binning.from_axes(remaining or [Axis([0.0, 1.0])])
    slices = []
    for bins in itertools.product(*taken.values()):
        at = dict(zip(taken, bins, strict=True))
        index = tuple(at[i] + 1 if i in at else slice(None) for i in range(len(axes)))
        values, variances = (
            cells if cells is None else cells[index] if remaining else np.pad(cells[index][None], 1)
            for cells in (histogram.values, histogram.variances)
        )
        assert values is not None
        name = f"{histogram.name} at {', '.join(repr(axes[i].categories[at[i]]) for i in at)}"
        slices.append(Contents(name, binning, values, variances, histogram.rescaled))
    return slices
