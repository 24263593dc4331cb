"""How the cells' yields change with each parameter, over the range of its error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Integers
from ...errors import InputError
from .observation import Observation
from .state import Details, State

_MOST_HALVINGS = 30


class YieldChanges(NamedTuple):
    """The entries of a sparse matrix, by parameter and flat cell."""

    parameters: Integers
    cells: Integers
    values: Floats


def shown_yields(state: State) -> Floats:
    """Give each cell's mean under its method, or its sum of weights where the bin takes no part."""
    return np.where(state.kept[state.model.cell_bins], state.yields.mean, state.yields.sumw)


def chords(observation: Observation, x: Floats, errors: Floats, low: Floats, high: Floats) -> YieldChanges:
    """Give the change of `shown_yields` with each parameter's error, from the chord between −1σ and +1σ.

    Unlike the tangent, that follows a shape over the range that matters, and across a kink. The ends stay
    between `low` and `high`, and where the model allows.
    """
    model, places = observation.model, np.flatnonzero(errors > 0)
    below, above = (np.clip(x + side * errors, low, high)[places] for side in (-1, 1))
    found: list[tuple[Integers, Floats] | None] = [None] * len(places)
    if not any(region.moving for region in model.regions):
        ones, nothing = np.ones(len(model.cell_bins)), np.empty(0)
        unit = Details(nothing, nothing, ones, nothing, 0 * ones)
        units = shown_yields(State(model, observation.counts, observation.kept, x, lambda _: unit))
        found = observation.compiled.chords(x, places.tolist(), below.tolist(), above.tolist(), units)
    parts = [(places[:0], np.empty(0))]
    for i, (place, chord) in enumerate(zip(places.tolist(), found, strict=True)):
        if chord is None:
            (below[i], first), (above[i], last) = (
                _allowed_end(observation, x, place, side * errors[place], low[place], high[place])
                for side in (-1, 1)
            )
            cells = np.flatnonzero(first != last)
            parts.append((cells, (last - first)[cells]))
        else:
            parts.append(chord)
    sizes = [len(cells) for cells, _ in parts[1:]]
    cells, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    values *= np.repeat(errors[places] / np.where(above > below, above - below, math.inf), sizes)
    return YieldChanges(np.repeat(places, sizes), cells, values)


def _allowed_end(
    observation: Observation, x: Floats, place: int, step: float, low: float, high: float
) -> tuple[float, Floats]:
    """Move one parameter by a step, or by as large a part of it as the model allows."""
    moved = x.copy()
    for halvings in range(_MOST_HALVINGS):
        moved[place] = min(max(x[place] + step * 0.5**halvings, low), high)
        try:
            return moved[place], shown_yields(observation.at(moved))
        except InputError:
            continue
    return x[place], shown_yields(observation.at(x))
