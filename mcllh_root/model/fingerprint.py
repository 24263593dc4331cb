"""What tells saved toys of one analysis from those of another.

Format 1 of the toy file fixes which numbers are hashed, and in what order. They are hashed in single
precision, so that the last bits of a sum do not matter.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from .._arrays import Floats
from ..errors import InputError
from ..expressions.steps import render
from .core import Core
from .description.constraints import Constraint
from .description.description import Description
from .description.edits import with_regions
from .methods.terms import TypicalTerms

_PYHF_BOUND = 10.0
_FAR_STEPS = (0.03, 0.3, 1.0, 3.0, 10.0, 100.0)


def fingerprint(core: Core, limits: tuple[Floats, Floats] | None = None) -> str:
    """Hash the data, the simulation, the parameters with any other `limits`, and weights at three points."""
    core, bounds = _with_all_sources(core), _bounds(core, limits)
    points, kept, events = _points(core, bounds), core.observation.kept, []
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
        *bounds,
        *measured,
        *_weights(core, points),
    ]
    return _digest(repr(core.model.names), parts)


def former_fingerprints(
    core: Core, x: Floats, errors: Floats, tested: str
) -> list[tuple[dict[str, object], bool]]:
    """Give those of a workspace as release 0.2.0 read it, and whether its toys still hold.

    That stopped each norm at 0, and a `poi` without bounds at 10. A bound that no toy reaches does no harm.
    """
    factors = [core.index[name] for region in core.regions for norm in region.norms for name in norm.factors]
    low, high = core.low.copy(), core.high.copy()
    low[factors] = np.maximum(low[factors], 0.0)
    poi = core.index[(*core.description.pois, tested)[0]]
    high[poi] = _PYHF_BOUND if high[poi] == np.inf else high[poi]
    room = np.minimum(np.where(low > core.low, x - low, np.inf), np.where(high < core.high, high - x, np.inf))
    is_far = (room >= 10 * errors).all()
    return [({"analysis": fingerprint(core, (low, high))}, bool(is_far))]


def model_mark(core: Core) -> str:
    """Hash how the parameters act at any values, where the `fingerprint` looks only near the start."""
    terms = core.constraints
    free = core.free[terms.parameter]
    words: list[object] = [core.description.penalties]
    numbers: list[Any] = [
        x[free] for x in (terms.parameter, terms.scale, terms.below, terms.above, terms.data)
    ]
    numbers += [x for pair in terms.joint for x in pair]
    for layout in core.model.layouts:
        region, rates = layout.region, layout.region.description.modifiers.rates
        words += [[render(norm.expression.steps, len(norm.expression.steps) - 1) for norm in region.norms]]
        words += [rates.parameters, [(entry.kind, entry.samples, names) for entry, names in region.per_bin]]
        numbers += [rates.samples, rates.down, rates.up, rates.blended, *(x.unit for x, _ in region.per_bin)]
        for shapes in region.description.modifiers.shapes.values():
            words += [shapes.parameters, shapes.morphing.log, shapes.morphing.normalise, shapes.knots]
            numbers += [shapes.cells, shapes.yields, np.array([*shapes.blends, shapes.morphing.floor])]
        for row, reweight in region.reweights.items():  # which may be a callable
            for name, step, sign in product(reweight.parameters, _FAR_STEPS, (-1, 1)):
                x = core.start + sign * step * np.where(np.array(core.model.names) == name, 1.0, 0.01)
                with suppress(InputError):
                    numbers.append(layout.jets(row, core.model.named(np.clip(x, *_bounds(core))), 0)[0])
    return _digest(repr(words), numbers)


def edition(core: Core) -> str:
    """Tell apart what the `fingerprint` cannot see. It is "1" for a model that has none of that."""
    if (plain_core := _with_all_sources(core)) is not core:
        return f"3 {_digest(edition(plain_core), [core.model.simulated_events > 0])}"
    subtracted = any(core.low[core.index[x]] < 0 for r in core.regions for n in r.norms for x in n.factors)
    plain = all(isinstance(p.constraint, Constraint | None) for p in core.parameters.values())
    if plain and not subtracted and not core.constraints.joint and not core.description.penalties:
        regions = zip(core.regions, core.model.layouts, strict=True)
        if all(
            x.counts_events and not (region.per_bin or region.morphs or region.fills_empty.any())
            for region, x in regions
        ):
            return "1"
    logl = np.full(3, -np.inf)
    for i, point in enumerate(_points(core, _bounds(core))):
        with suppress(InputError):
            logl[i] = core.observation.logl(point)
    return f"2 {_digest(repr(core.methods), [logl])}"


def _with_all_sources(core: Core) -> Core:
    """Give the model in which all of a signal's empty cells are sources, as in releases up to 0.2.0."""
    plain = core.edited(replace(core.description, pois=("",)))
    pairs = zip(core.regions, plain.regions, strict=True)
    return (
        core if all(np.array_equal(x.cells.empty_source, y.cells.empty_source) for x, y in pairs) else plain
    )


def _bounds(core: Core, limits: tuple[Floats, Floats] | None = None) -> tuple[Floats, Floats]:
    fixed = np.array([p.fixed for p in core.parameters.values()], dtype=bool)
    low, high = np.where(fixed, core.start, np.stack(limits or (core.low, core.high)))
    return low, high


def _points(core: Core, bounds: tuple[Floats, Floats]) -> Floats:
    start = core.start
    elsewhere = np.clip(start + np.linspace(0.11, 0.23, len(start)), *bounds)
    return np.stack([start, elsewhere, np.clip(2 * start - elsewhere, *bounds)])


def _weights(core: Core, points: Floats) -> Iterator[Floats]:
    """Give each sample's weights by point and bin. Those of a sample that refuses a point are NaN there."""
    regions = tuple(replace(region, norms={}, reweights={}) for region in core.description.regions)
    systematics = Core(Description(regions=regions, data=core.data))
    values = [core.model.named(point) for point in points]
    scales = np.array([systematics.at([x[n] for n in systematics.index]).factors for x in values])
    layouts = core.model.layouts
    if any(region.morphs for region in core.regions):  # whose shapes are in `scales`, as the releases had it
        bare = with_regions(core.ordinary, lambda x: replace(x, modifiers=replace(x.modifiers, shapes={})))
        layouts = Core(replace(bare, data=core.data)).model.layouts
    for layout, kept, cells in zip(layouts, core.kept, systematics.model.cells, strict=True):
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


def _digest(text: str, parts: Iterable[Any]) -> str:
    digest = hashlib.sha256(text.encode())
    with np.errstate(over="ignore"):
        for part in parts:
            digest.update(np.nan_to_num(part.astype("<f4")).tobytes())
    return digest.hexdigest()[:16]
