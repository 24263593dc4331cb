"""What both formats are written from: each region's samples over the bins that take part."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Integers
from ...errors import InputError, listing
from ...expressions import Expression
from ...expressions.steps import Builder
from ...model.compiled.region import Region
from ...model.core import Core
from ...model.description.modifiers import Morphing, Shape
from ...model.description.norms import read_norm

# How far from its start, in units of that, a parameter may go if a format needs a limit and it has none.
_FAR = 1000.0


@dataclass
class Changes:
    """What a writer had to change.

    Attributes
    ----------
    renamed
        For each kind of thing, the new names by the old.
    forms
        Each way in which the likelihood may differ, with the names that it is about.
    notes
        The same for what leaves the likelihood as it is.
    """

    renamed: defaultdict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    forms: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    notes: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


class WrittenSample(NamedTuple):
    """One sample in one region. Its norm is its `constant` times its `factors`.

    Attributes
    ----------
    rates
        The factors at −1 and +1 of each parameter.
    blended, polynomial
        The parameters whose rates are interpolated in each way.
    morphing
        None if it has neither shapes nor a floor. Its yields are then at least 0.
    """

    name: str
    yields: Floats
    sumw2: Floats
    constant: float
    factors: tuple[Expression, ...]
    rates: dict[str, Floats]
    blended: list[str]
    polynomial: list[str]
    shapes: list[Shape]
    morphing: Morphing | None


class WrittenRegion(NamedTuple):
    """One region, with the flat `bins` that are written. If `is_held`, all its bins' parameters are fixed."""

    region: Region
    bins: Integers
    counts: Floats
    samples: list[WrittenSample]
    is_held: bool

    @property
    def simulated(self) -> set[str]:
        """The samples whose error is part of the likelihood."""
        method = self.region.description.method
        if method.has_bin_parameters:
            entries = (entry for entry, _ in self.region.per_bin if entry.simulation and not self.is_held)
            return {name for entry in entries for name in entry.samples}
        return {x.name for x in self.samples if method.fluctuates and x.sumw2.any()}


def channels_of(core: Core, changes: Changes) -> list[WrittenRegion]:
    """Give the regions that have any bin, and refuse what neither format has."""
    for joint in core.description.joint:
        raise InputError(f"it has no joint constraint, such as that on {listing(joint.parameters)}")
    channels = []
    for region, data, left_out in zip(core.regions, core.data, core.left_out(), strict=True):
        description = region.description
        if description.method.options.get("noise"):
            raise InputError("it has nothing for the method's option `noise`; add that as a sample")
        # A bin of a card or a workspace keeps its number, since parameters are named after it.
        is_numbered = any(entry.names for entry, _ in region.per_bin)
        bins = np.flatnonzero(description.mask if is_numbered else description.mask & ~left_out)
        if len(bins) < region.size:
            what = "bins" if len(bins) else "regions"
            changes.notes[f"{what} that take no part are left out"].append(
                f"{region.size - len(bins)} in {region.name}" if len(bins) else region.name
            )
        if region.cells.pseudo.any():
            changes.forms["empty cells get no pseudo-events"].append(region.name)
        if len(bins):
            is_held = bool(region.defaults) and all(core.parameters[x].fixed for x in region.defaults)
            samples = list(_samples(region, bins))
            channels.append(WrittenRegion(region, bins, data.ravel()[bins], samples, is_held))
    if not channels:
        raise InputError("no bin takes part")
    return channels


def plain_name(factor: Expression) -> str | None:
    """Give the parameter that a factor is, if it is no formula."""
    return factor.names[0] if len(factor.steps) == 1 else None


def finite_limits(core: Core, name: str) -> list[float]:
    """Give a parameter's limits, with one that is far away for one that is missing."""
    start, low, high = (float(x[core.index[name]]) for x in (core.start, core.low, core.high))
    far = _FAR * max(1.0, abs(start))
    return [low if math.isfinite(low) else -far, high if math.isfinite(high) else far]


def _samples(region: Region, bins: Integers) -> Iterator[WrittenSample]:
    description = region.description
    table = description.modifiers.rates
    for row, (name, dataset) in enumerate(description.datasets.items()):
        if name in description.reweights:
            raise InputError(
                f"it has no reweightings, such as that of {description.label(name)}; give it shapes instead"
            )
        rates: dict[str, Floats] = {}
        kinds: tuple[list[str], list[str]] = [], []
        for i in np.flatnonzero(table.samples == row).tolist():
            parameter = table.parameters[i]
            rates[parameter] = rates.get(parameter, 1.0) * np.array([table.down[i], table.up[i]])
            kinds[not table.blended[i]].append(parameter)
        morphed, shapes = description.modifiers.shapes.get(name), []
        for shape in morphed or ():
            if shape.blend == 0:
                raise InputError(
                    f"it has no splines, such as the knots of {shape.parameter!r} for "
                    f"{description.label(name)}; give `up` and `down` instead"
                )
            sumw2 = shape.noise.sumw2 and [x[bins] for x in shape.noise.sumw2]
            shapes.append(
                shape._replace(
                    yields=[x[bins] for x in shape.yields], noise=shape.noise._replace(sumw2=sumw2)
                )
            )
        yields = dataset.sumw.ravel()[bins]
        yield WrittenSample(
            name,
            np.maximum(yields, 0.0) if morphed is None else yields,
            dataset.sumw2.ravel()[bins],
            *_factors(read_norm(description.norms.get(name, 1.0), description.label(name)).expression),
            rates,
            *kinds,
            shapes,
            None if morphed is None else morphed.morphing,
        )


@lru_cache(maxsize=1024)
def _factors(norm: Expression) -> tuple[float, tuple[Expression, ...]]:
    """Split a product into a number and the factors that have parameters."""
    builder = Builder()
    pending, constant, factors = [builder.include(norm.steps)], 1.0, []
    while pending:
        operation, arguments, _ = builder.steps[place := pending.pop()]
        if not (whole := Expression(builder.finish(place))).names:
            constant *= float(whole.evaluate({}))
        elif operation == "*":
            pending += arguments[::-1]
        elif operation == "/" and not (divisor := Expression(builder.finish(arguments[1]))).names:
            constant /= float(divisor.evaluate({}))
            pending.append(arguments[0])
        else:
            factors.append(whole)
    return constant, tuple(factors)
