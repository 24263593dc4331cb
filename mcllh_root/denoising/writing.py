"""Put changed parts and new shapes back into a region's description."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._arrays import Flags, Floats
from ..model.description.description import RegionDescription
from ..model.description.modifiers import Noise, Rates, Shape, Shapes
from .parts import Parts, ratio

_EXACT = Noise("none")
_LEAST = 1e-3  # of the nominal, for a yield whose logarithm is taken


def written(parts: Parts, changed: Flags, residuals: Mapping[str, Floats]) -> RegionDescription:
    """Give the region with the `changed` rows, and with symmetric shapes of these shifts by sample."""
    region, modifiers = parts.region, parts.region.modifiers
    if not (changed.any() or residuals):
        return region
    shapes, rates = dict(modifiers.shapes), modifiers.rates
    factors, added = np.transpose([rates.down, rates.up]), list[tuple[str, int, Floats]]()
    for i, name in enumerate(parts.samples):
        old, rows = shapes[name], np.flatnonzero(changed & (parts.sample == i))
        shifts = {key: x[i] for key, x in residuals.items() if x[i].any()}
        if not (len(rows) or shifts):
            continue
        number, yields, noises = (
            list(region.datasets).index(name),
            old.in_all_bins(old.yields),
            list(old.noises),
        )
        places, entry = old.starts[parts.place[rows], np.newaxis] + np.arange(2), parts.rate[rows]
        raw = yields[places]
        new = _allowed(old, old.nominal + parts.even[rows, np.newaxis] + _both(parts.odd[rows]), raw)
        # A rate that was split from a shape is split again, and a normalised shape would lose its own.
        grown = np.where(new.sum(axis=2) > 0, ratio(new.sum(axis=2), raw.sum(axis=2), 1.0), 1.0)
        grown[(entry < 0) & (not old.morphing.normalise)] = 1.0
        yields[places] = new / grown[..., np.newaxis]
        factors[entry[entry >= 0]] = grown[entry >= 0]
        for k in np.flatnonzero((entry < 0) & (np.abs(grown - 1) > 1e-6).any(axis=1)):
            added.append((old.parameters[parts.place[rows[k]]], number, grown[k]))
        for place in parts.place[rows].tolist():
            # A reweighting must still know which side has no events of its own.
            noises[place] = _EXACT._replace(mirrored=noises[place].mirrored and any(old.events[place]))
        # What is taken out or added is a ratio to the nominal, which the nominal's own events stand for.
        ratio_events = (region.datasets[name],) * 2 if old.origin or any(map(any, old.events)) else ()
        flat = list(yields)
        sides = [flat[start:stop] for start, stop in pairwise(old.starts.tolist())]
        own = list(map(Shape, old.parameters, sides, old.knots, old.blends, noises, old.events))
        for key, shift in shifts.items():
            pair = old.nominal + _both(shift)
            if old.morphing.normalise:
                added.append((key, number, ratios := pair.sum(axis=1) / old.nominal.sum()))
                pair /= ratios[:, np.newaxis]
            own.append(Shape(key, list(pair), noise=_EXACT, events=ratio_events))
        shapes[name] = replace(Shapes.of(old.nominal, own, old.morphing), origin=old.origin)
    names = (*modifiers.parameters, *residuals)
    return replace(
        region,
        modifiers=replace(modifiers, parameters=names, shapes=shapes, rates=_rates(rates, factors, added)),
    )


def _both(shifts: Floats) -> Floats:
    return np.stack([-shifts, shifts], axis=-2)


def _allowed(shapes: Shapes, yields: Floats, raw: Floats) -> Floats:
    """Let no estimate go below 0 unless the raw variation did."""
    if shapes.morphing.log:
        return np.where(shapes.nominal > 0, np.maximum(yields, _LEAST * shapes.nominal), raw)
    return np.maximum(yields, np.minimum(raw, 0.0))


def _rates(rates: Rates, factors: Floats, added: list[tuple[str, int, Floats]]) -> Rates:
    names = [*rates.parameters, *(name for name, _, _ in added)]
    samples = np.array([*rates.samples, *(sample for _, sample, _ in added)], dtype=np.int64)
    order = np.argsort(samples, kind="stable")
    down, up = np.vstack([factors, *(pair for _, _, pair in added)])[order].T.copy()
    blended = np.append(rates.blended, np.ones(len(added), dtype=bool))[order]
    return Rates(tuple(names[i] for i in order.tolist()), samples[order], down, up, blended)
