"""The one generator of toys: new data, auxiliary data and simulation, from given true means.

Its random streams depend only on a seed and an index, never on the order of the work.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Flags, Floats
from ..errors import InputError
from .compiled.model import Model
from .compiled.observation import Observation
from .core import Core
from .description.edits import with_regions
from .description.measurements import Conditioned
from .methods import Method

TOY_METHOD = "barlow_beeston_weighted"
# So many toys of a limit or a discovery share a random stream. Saved toys rely on it.
BLOCK = 50
_LARGEST_MEAN = 1e18  # that NumPy draws a count from


def stream(seed: int, *index: int) -> np.random.Generator:
    """Give the generator of one toy or one simulation."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=index))


def whole_number(given: object, name: str, least: int = 0) -> int:
    """Check a seed, or a number of toys."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {given!r:.60}")
    return int(given)


def toy_core(core: Core) -> Core:
    """Take `barlow_beeston_weighted`, unless the model has its own parameters for the simulation's error."""
    return core if all(x.has_bin_parameters for x in core.methods) else core.changed(method=TOY_METHOD)


def _unmasked(core: Core) -> Core:
    """Let masked bins be simulated too, as their yields are predicted. They stay empty if it refuses them."""
    description = core.description
    if not all(x.mask.all() or not x.method.counts_events for x in description.regions):
        whole = with_regions(description, lambda x: replace(x, mask=np.ones_like(x.mask)))
        with suppress(InputError):
            return core.edited(replace(whole, data=tuple(np.zeros(x.shape) for x in core.data)))
    return core


def toy(core: Core, seed: int, values: Mapping[str, Any]) -> Core:
    """Do what `Likelihood.toy` does."""
    return ToyGenerator.at(core, values).analysis(core, whole_number(seed, "seed"), 0)


class Toys(NamedTuple):
    """A row for each experiment: its counts, each cell's simulated events, and its auxiliary data."""

    counts: Floats
    events: Floats
    auxiliary: Floats


@dataclass(frozen=True)
class ToyGenerator:
    """Draws experiments about flat `expected` means. Only the `free` parameters are measured anew."""

    model: Model
    free: Flags
    expected: Toys

    @classmethod
    def at(cls, core: Core, values: Mapping[str, Any]) -> ToyGenerator:
        """Take the simulation's own yields at some values for the truth. The data play no part."""
        given, core = (
            dict(zip(core.index, core.point(values), strict=True)),
            _unmasked(toy_core(core.without_universes())),
        )
        x = np.array([given.get(name, p.start) for name, p in core.parameters.items()])
        model, terms = core.model.about(x), core.constraints.given(core.free)
        nothing = np.zeros(len(core.observation.counts))
        yields = Observation(model, nothing, nothing > 0, core.constraints.data).at(x).yields
        counts = np.maximum(model.by_bin(yields.sumw), 0.0)
        events = np.where(model.drawn_cells & (yields.count > 0), model.simulated_events, 0.0)
        auxiliary = terms.expected(x, core.constraints.data)
        for place in core.constraints.parameter[terms.counted & (auxiliary < 0)]:
            raise InputError(
                f"parameter {model.names[place]!r} is measured by a count, so it cannot be below 0"
            )
        if counts.max(initial=0.0) > _LARGEST_MEAN:
            raise InputError(f"a bin expects {counts.max():.3g} events, which are too many to draw")
        return cls(model, core.free, Toys(counts, events, auxiliary))

    def draw(self, seed: int, indices: range) -> Toys:
        """Draw data, simulation and auxiliary data, each toy from its own stream."""
        return self._drawn([stream(seed, index) for index in indices], 1)

    def draw_in_blocks(self, seed: int, indices: range, label: float) -> Toys:
        """Draw from one stream for each `BLOCK` of indices and each `label`, which is much quicker."""
        blocks = range(indices.start // BLOCK, (indices.stop - 1) // BLOCK + 1)
        bits, first = int(np.float64(label).view(np.uint64)), indices.start % BLOCK
        toys = self._drawn([stream(seed, block, 2, bits) for block in blocks], BLOCK)
        return Toys(*(x[first : first + len(indices)] for x in toys))

    def analysis(self, core: Core, seed: int, index: int, method: Method | None = None) -> Core:
        """Draw one toy as an edit of `core`, which has this model under any method."""
        model, rng = self.model, stream(seed, index, 1)
        (counts,), (events,), (auxiliary,) = self.draw(seed, range(index, index + 1))
        regions = zip(core.description.regions, model.bins, strict=True)
        data = {region.name: counts[bins].reshape(region.mask.shape) for region, bins in regions}
        core = core.without_universes().changed(
            method=method, data=data, datasets=model.resampled(self.expected.events, events, rng)
        )
        # The method may have terms of its own, for the simulation's error. Those stay.
        own = np.array(list(core.index))[core.constraints.parameter]
        drawn, measured = np.array(model.names)[model.constraints.parameter], core.constraints.data.copy()
        shared = self.free[model.constraints.parameter] & np.isin(drawn, own)
        measured[np.isin(own, drawn[shared])] = auxiliary[shared]
        return core.edited(core.with_auxiliary_data(measured))

    def cost(self, toys: Toys) -> Floats:
        """Give −log of each toy's probability, less a term that is the same for any means of this model."""
        counts, means = np.hstack(toys[:2]), np.concatenate(self.expected[:2])
        terms = means - counts * np.log(np.where(means > 0, means, 1.0))
        terms[counts[:, means == 0].any(axis=1)] = np.inf
        terms = np.hstack([terms, self.terms.cost(self.expected.auxiliary, toys.auxiliary)])
        # In C order, a row's sum does not depend on how many rows there are.
        return np.ascontiguousarray(terms).sum(axis=1)  # type: ignore[no-any-return]

    @cached_property
    def terms(self) -> Conditioned:
        """The constraints whose data are drawn."""
        return self.model.constraints.given(self.free)

    def _drawn(self, streams: list[np.random.Generator], each: int) -> Toys:
        expected, terms = self.expected, self.terms
        means = np.concatenate([expected.counts, expected.events, expected.auxiliary[terms.counted]])
        drawn = np.empty((len(streams) * each, len(means)))
        normals = np.empty((len(drawn), terms.gaussian.sum()))
        for first, rng in zip(range(0, len(drawn), each), streams, strict=True):
            rng.standard_normal(out=normals[first : first + each])
            drawn[first : first + each] = rng.poisson(means, (each, len(means)))
        counts, events, measured = np.split(drawn, np.cumsum([len(x) for x in expected[:2]]), axis=1)
        return Toys(counts, events, terms.draw(expected.auxiliary, measured, normals))
