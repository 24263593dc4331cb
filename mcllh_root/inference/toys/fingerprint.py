"""What tells saved toys of one analysis from those of another.

Format 1 of the toy file fixes which numbers are hashed, and in what order. They are hashed in single
precision, so that the last bits of a sum do not matter.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.constraints import Constraint
from ...model.core import Core, Declared
from ...model.region import Region
from ...model.terms import TypicalTerms
from ..fit.newton import Objective


def fingerprint(core: Core) -> str:
    """Hash the data, the simulation, the parameters, and each cell's weight at three points."""
    points, kept, events = _points(core), core.observation.kept, []
    for layout, bins in zip(core.model.layouts, core.model.bins, strict=True):
        for row in np.flatnonzero(layout.region.filled.any(axis=1)).tolist():
            if isinstance(terms := layout.terms.get(row), TypicalTerms):
                events.append(terms.effective[kept[bins]])
    constraints = [
        (i, p.constraint) for i, p in enumerate(core.parameters.values()) if p.constraint and not p.fixed
    ]
    measured = np.reshape([(i, x.mean, x.sigma) for i, x in constraints], (-1, 3)).T
    parts = [
        core.observation.counts[kept],
        *events,
        points,
        *_bounds(core),
        *measured,
        *_weights(core, points),
    ]
    return _digest(repr(core.model.names), parts)


def edition(core: Core) -> str:
    """Tell apart what the `fingerprint` cannot see. It is "1" for a model that has none of that."""
    subtracted = any(core.low[core.index[x]] < 0 for r in core.regions for n in r.norms for x in n.factors)
    plain = all(isinstance(p.constraint, Constraint | None) for p in core.parameters.values())
    if plain and not subtracted and not core.correlated:
        regions = zip(core.regions, core.model.layouts, strict=True)
        if all(
            x.counts_events and not region.per_bin and not region.fills_empty.any() for region, x in regions
        ):
            return "1"
    logl = np.array([Objective.of(core).logl(point) for point in _points(core)])
    return f"2 {_digest(repr(core.methods), [logl])}"


def _bounds(core: Core) -> tuple[Floats, Floats]:
    fixed = np.array([p.fixed for p in core.parameters.values()], dtype=bool)
    low, high = np.where(fixed, core.start, np.stack([core.low, core.high]))
    return low, high


def _points(core: Core) -> Floats:
    start, bounds = core.start, _bounds(core)
    elsewhere = np.clip(start + np.linspace(0.11, 0.23, len(start)), *bounds)
    return np.stack([start, elsewhere, np.clip(2 * start - elsewhere, *bounds)])


def _weights(core: Core, points: Floats) -> Iterator[Floats]:
    """Give each sample's weights by point and bin. Those of a sample that refuses a point are NaN there."""
    regions = [Region(replace(region.inputs, norms={}, reweights={})) for region in core.regions]
    systematics = Core(regions, core.data, Declared())
    values = [core.model.named(point) for point in points]
    scales = np.array(
        [systematics.observation.details([x[n] for n in systematics.index]).scales for x in values]
    )
    for layout, kept, cells in zip(core.model.layouts, core.kept, systematics.model.cells, strict=True):
        region = layout.region
        for row in np.flatnonzero(region.filled.any(axis=1)).tolist():
            weights = scales[:, cells].reshape(len(points), -1, region.size)[:, row].copy()
            for weight, x in zip(weights, values, strict=True):
                span = layout.spans[row]
                mean, scale = layout.mean[span], layout.scale[span]
                try:
                    (mean,), (scale,) = (
                        layout.jets(row, x, 0) if row in region.reweights else ((mean,), (scale,))
                    )
                    with np.errstate(all="ignore"):
                        weight *= region.norms[row].expression.evaluate(x) * np.where(scale > 0, scale, mean)
                except InputError:
                    weight[:] = np.nan
            yield weights[:, kept]


def _digest(text: str, parts: Iterable[Floats]) -> str:
    digest = hashlib.sha256(text.encode())
    with np.errstate(over="ignore"):
        for part in parts:
            digest.update(np.nan_to_num(part.astype("<f4")).tobytes())
    return digest.hexdigest()[:16]
