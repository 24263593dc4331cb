"""Variations so large that a weight has probably been left out, or counted twice."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from ..._arrays import Floats
from ...errors import listing
from ..saved.format import RegionTemplates, Variation
from .outline import Outline

_LARGEST_RATIO = 3.0  # for each standard deviation
_LEAST_SIGNIFICANCE = 3.0  # a few events can change by any ratio


def large_changes(outline: Outline, regions: Mapping[str, RegionTemplates]) -> Iterator[str]:
    """Give one message for the systematics that change a sample's sum over all regions several times over."""
    deliberate = {
        (effect.name, effect.entry, side)
        for region in outline.regions.values()
        for effect in region.effects
        for side, keys in effect.keys.sides().items()
        if keys.model_fields_set == {"factor"} and isinstance(keys.factor, float)
    }
    sums: dict[Variation, Floats] = defaultdict(lambda: np.zeros(3))
    for region in regions.values():
        nominal = {name: (x.sumw.sum(), x.sumw2.sum()) for name, x in region.samples.items()}
        for key, dataset in region.variations.items():
            sums[key] += (*nominal[key.sample], dataset.sumw.sum())
        for key, yields in region.universes.items():
            sums[key] += (*nominal[key.sample], yields.sum() / len(yields))
    found: dict[str, str] = {}
    for key, (before, variance, after) in sums.items():
        if (key.systematic, key.entry, key.side) in deliberate or before <= 0:
            continue
        knot = 1.0 if key.side in ("up", "down", "universes") else abs(float(key.side))
        # Far out, a linear response takes a sample to nothing.
        low, high = (knot <= 1) / _LARGEST_RATIO, _LARGEST_RATIO ** min(max(knot, 1.0), 100)
        is_large = after > high * before or (low and after < low * before)
        error = math.sqrt(2 * variance) / before  # of the ratio's logarithm, between two such samples
        if (
            is_large
            and abs(math.log(max(after / before, error**2 / 2, 1e-300))) > _LEAST_SIGNIFICANCE * error
        ):
            found.setdefault(
                key.systematic,
                f"systematic {key.systematic!r} ({key.side}) takes sample {key.sample!r} from {before:.5g} "
                f"to {after:.5g}",
            )
    if found:
        first, *others = found
        more = f", and {listing(others)} also change{'s' * (len(others) == 1)} a sample several times over"
        yield (
            f"{found[first]}{more * bool(others)}; a variation's `weight` and `scale` replace the sample's, "
            "while `factor` and `universes` multiply its weight"
        )
