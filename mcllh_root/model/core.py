"""A description with its compiled model: what a `Likelihood` is made of, for the rest of this package."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Flags, Floats, freeze
from ..errors import listing
from .compiled.model import Model, Point
from .compiled.observation import Observation
from .compiled.region import Region
from .compiled.state import State
from .description import edits
from .description.description import USUAL_POI, Description
from .description.keys import read_pois
from .description.measurements import Constraints
from .description.norms import read_norm
from .description.parameters import (
    Declarations,
    Uses,
    as_number,
    join_declarations,
    read_declarations,
    require_known,
    resolve,
)
from .description.universes import expanded
from .methods import Method, get_method

LARGEST_PSEUDO_SHARE = 0.1
_BEYOND_DATA = ("parameters", "joint", "penalties", "groups", "pois", "reference")


class Core:
    """A description with its parameters worked out. It is immutable, and compiled when first evaluated.

    Parameters
    ----------
    description
        Kept as it is.
    like
        A core whose regions and compiled model are taken over as far as they serve.

    Attributes
    ----------
    ordinary, bundles
        The description with shapes for its universes, and the parameters of each systematic that had those.
        Its data may be stale.
    regions, kept
        Each region under its method, and the flat bins that take part there.
    parameters, index, constraints
        Each parameter in order, its place, and all auxiliary measurements.
    start, low, high
        The start values and the limits. A norm that its method cannot take below 0 stops there.
    """

    regions: tuple[Region, ...]
    ordinary: Description
    bundles: dict[str, tuple[str, ...]]

    def __init__(self, description: Description, like: Core | None = None) -> None:
        self.description, self.data = description, description.data
        pois = description.pois or (USUAL_POI,)
        old = like and like.description
        is_alike = (
            old
            and description.regions == old.regions
            and all(getattr(description, key) is getattr(old, key) for key in _BEYOND_DATA)
        )
        # With universes, what is compiled is not what is kept and edited.
        self.ordinary, self.bundles = (
            (like.ordinary, like.bundles) if like and is_alike else expanded(description)
        )
        if like and self.bundles and description.regions == like.description.regions:
            self.ordinary = replace(self.ordinary, regions=like.ordinary.regions)
        made = {x.description: x for x in (like.regions if like else ()) if x.signals == x.signals_of(pois)}
        self.regions = tuple(made.get(each) or Region(each, pois) for each in self.ordinary.regions)
        self.kept: list[Flags] = []
        for region, counts in zip(self.regions, self.data, strict=True):
            region.description.method.check_counts(counts.ravel(), region.cells)
            self.kept.append(region.kept_bins(counts, asimov=description.asimov is not None))
        if like and is_alike:
            vars(self).update(vars(like) | vars(self))
            vars(self).pop("observation", None)
            return
        self._resolve()
        if (
            like
            and "model" in vars(like)
            and not description.reference
            and like.model.serves(*self._compiled_from())
        ):
            self.model = like.model

    def _resolve(self) -> None:
        description, uses = self.ordinary, dict[str, Uses]()
        for name, use in dict.fromkeys(pair for region in self.regions for pair in region.uses()):
            uses[name] = use.joined(uses[name]) if name in uses else use
        known = join_declarations(region.defaults for region in self.regions)
        # A prior or a penalty may have parameters of its own.
        joint = description.joint
        others = [
            *(x for each in joint for x in each.parameters),
            *(x for x in self.penalised if x in description.parameters),
        ]
        self._only_in_prior = [name for name in dict.fromkeys(others) if name not in uses]
        uses |= dict.fromkeys(self._only_in_prior, Uses())
        marginals = {
            name: x for each in joint[::-1] for name, x in zip(each.parameters, each.marginals, strict=True)
        }
        self._shared = {x for x in marginals if not description.parameters.get(x, {}).get("constraint")}
        for name in uses.keys() & description.parameters.keys():
            known[name] = known.get(name, {}) | description.parameters[name]
        for name in self._shared:
            known[name] = known.get(name, {}) | {"constraint": marginals[name]}
        self.parameters = {name: resolve(name, use, known.get(name)) for name, use in uses.items()}
        self.index = {name: i for i, name in enumerate(uses)}
        own = {name: None if name in self._shared else p.constraint for name, p in self.parameters.items()}
        self.constraints = Constraints(own, joint)
        ends = [(p.start, *p.limits) for p in self.parameters.values()]
        self.start, self.low, self.high = np.array(ends).reshape(-1, 3).T.copy()
        self._stopped = {
            name: region.description.method.name
            for region in self.regions
            if not region.description.method.can_subtract
            for norm in set(region.norms)
            for name in norm.factors
            if self.low[self.index[name]] < 0 <= self.start[self.index[name]] and not uses[name].is_systematic
        }
        self.low[[self.index[name] for name in self._stopped]] = 0.0
        freeze(self.start, self.low, self.high)

    @classmethod
    def unblinded(cls, description: Description) -> Core:
        """Make the core of a description whose regions may still ask for Asimov data."""
        core, asked = cls(replace(description, blind={})), list(description.blind.values())
        if len(asked) == len(core.regions) and all(values == asked[0] for values in asked):
            return core.asimov(asked[0])
        # Beside other data, the constraints stay where they were measured.
        counts = {
            region.name: core.asimov(description.blind[region.name]).data[i]
            for i, region in enumerate(core.regions)
            if region.name in description.blind
        }
        return core.changed(data=counts) if counts else core

    def without_universes(self) -> Core:
        """Give the same model with plain shapes, whose parameters keep their meaning under any edit."""
        if not self.bundles:
            return self
        keys = {key: getattr(self.ordinary, key) for key in ("regions", "parameters")}
        return self.edited(replace(self.description, groups=self.groups, **keys))

    def started_at(self, values: Mapping[str, float]) -> Core:
        """Move start values as `fit`'s `start` does, which leaves the typical weights as they are."""
        reweighting = {
            x for region in self.regions for each in region.reweights.values() for x in each.parameters
        }
        kept = {x: p.start for x in reweighting & values.keys() if not (p := self.parameters[x]).fixed}
        moved = self.changed(parameters={name: {"start": x} for name, x in values.items()})
        return (
            moved.edited(replace(moved.description, reference=kept | dict(self.description.reference)))
            if kept
            else moved
        )

    def edited(self, description: Description) -> Core:
        """Give the core of an edit of this description, which compiles again only what it must."""
        return Core(description, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Core, (self.description,)

    @property
    def asimov_values(self) -> dict[str, float] | None:
        """The values whose yields the data are, or None for real data."""
        return None if self.description.asimov is None else dict(self.description.asimov)

    def _compiled_from(self) -> tuple[Any, Any, Any, Any]:
        return self.regions, self.parameters, self.constraints, self.description.penalties

    @cached_property
    def model(self) -> Model:
        """The compiled model."""
        moved = {name: x for name, x in self.description.reference.items() if name in self.index}
        return Model(*self._compiled_from(), reference=self.point(moved) if moved else None)

    @cached_property
    def observation(self) -> Observation:
        """The data and the auxiliary data."""
        counts, kept = np.concatenate(self.data, axis=None), np.concatenate(self.kept)
        return Observation(self.model, counts, kept, self.constraints.data)

    def at(self, x: Point) -> State:
        """Give what the model says at the values of all parameters."""
        return self.observation.at(x)

    @cached_property
    def unconstrained(self) -> tuple[str, ...]:
        """The parameters on which no bin depends."""
        moving = set().union(*(region.moved_by() for region in self.regions))
        return tuple(name for name in self.parameters if name not in moving)

    @cached_property
    def penalised(self) -> tuple[str, ...]:
        """The parameters that any penalty has."""
        norms = (read_norm(each.expression, "a penalty") for each in self.description.penalties)
        return tuple(dict.fromkeys(name for norm in norms for name in norm.names))

    @cached_property
    def free(self) -> Flags:
        """The parameters that a fit moves: those that are not fixed, and on which log L depends."""
        idle = set(self.unconstrained).difference(self.penalised)
        free = [not (p.fixed or (name in idle and not p.constraint)) for name, p in self.parameters.items()]
        freeze(flags := np.array(free, dtype=bool))
        return flags

    @property
    def without_constraint(self) -> Flags:
        """The parameters that have no auxiliary measurement."""
        return np.array([p.constraint is None for p in self.parameters.values()], dtype=bool)

    @property
    def simulation_parameters(self) -> list[str]:
        """The per-bin parameters that stand for the simulation's error."""
        entries = (names for region in self.regions for entry, names in region.per_bin if entry.simulation)
        return list(dict.fromkeys(name for names in entries for name in names if name is not None))

    @property
    def has_fractional_data(self) -> bool:
        """Whether the data are no whole numbers, unless they are Asimov data. Tiny ones stand in for 0."""
        counts = np.concatenate(
            [x[region.mask] for x, region in zip(self.data, self.description.regions, strict=True)]
        )
        return self.description.asimov is None and bool((np.abs(counts - np.rint(counts)) > 1e-3).any())

    @property
    def has_pseudo_events(self) -> bool:
        """Whether any cell has one."""
        return any(region.cells.pseudo.any() for region in self.regions)

    @property
    def methods(self) -> list[Method]:
        """The methods of the regions, each once."""
        return list(dict.fromkeys(region.method for region in self.description.regions))

    @property
    def pois(self) -> tuple[str, ...]:
        """The parameters of interest: those that were named, or else ``mu`` if there is one."""
        return self.description.pois or (USUAL_POI,) * (USUAL_POI in self.index)

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The named groups of parameters, among which are the `bundles`."""
        groups = self.ordinary.groups.items()
        return self.bundles | {name: tuple(x for x in members if x in self.index) for name, members in groups}

    def require_names(self, names: Any, where: str) -> None:
        """Refuse a name that is no parameter under any method."""
        dormant = set(self.bundles).union(*(region.dormant for region in self.regions))
        require_known((name for name in names if name not in dormant), self.parameters, "parameter", where)

    def require_whole(self) -> None:
        """Refuse declarations that name a parameter of no region."""
        description = self.description
        self.require_names([name for members in description.groups.values() for name in members], "`groups`")
        require_known(description.pois, self.parameters, "parameter", "`poi`")
        require_known(self.penalised, self.parameters, "parameter", "`penalties`")

    def point(self, values: Mapping[str, Any]) -> list[float]:
        """Check some values by name, and fill in the start values of the others."""
        point: list[float] = self.start.tolist()
        for name, value in values.items():
            if name not in self.index:
                require_known([name], self.index, "parameter", "")
            point[self.index[name]] = (
                value if type(value) is float else as_number(value, f"parameter {name!r}")
            )
        return point

    def _updated(self, updates: Declarations) -> Description:
        """Change some keys, and keep the others as they are now. A bin's go on following its samples."""
        of_bins = set().union(*(region.defaults for region in self.regions))
        pinned = {
            name: {
                key: x
                for key, x in vars(self.parameters[name]).items()
                if key != "constraint" or name not in self._shared
            }
            for name in updates.keys() - of_bins
        }
        return edits.with_parameters(
            self.description, {x: pinned.get(x, {}) | keys for x, keys in updates.items()}
        )

    def part(self, number: int) -> Core:
        """Give one region alone, with its parameters as they are here."""
        names = dict.fromkeys(name for name, _ in self.regions[number].uses())
        whole = replace(
            self._updated({name: {} for name in names}),
            regions=self.ordinary.regions,
            groups=self.ordinary.groups,
        )
        return self.edited(edits.one_region(whole, number, names))

    def changed(
        self,
        *,
        method: str | Method | None = None,
        parameters: Mapping[str, Any] | None = None,
        poi: object = None,
        **contents: Any,
    ) -> Core:
        """Do what `Likelihood.replace` does, in silence. The `contents` are its data, datasets and mask."""
        updates = read_declarations(parameters)
        require_known(updates.keys() - self.bundles, self.parameters, "parameter", "the likelihood")
        updates = {x: keys for name, keys in updates.items() for x in self.bundles.get(name, [name])}
        description = edits.with_contents(self._updated(updates) if updates else self.description, **contents)
        if method is not None:
            description = edits.with_method(description, get_method(method))
        return self.edited(replace(description, pois=read_pois(poi)) if poi else description)

    def with_auxiliary_data(self, data: Floats) -> Description:
        """Give the description with other measurements, one for each term of `constraints`."""
        own, joint = self.constraints.with_data(data)
        pinned: Declarations = {name: {} for name in self._shared}
        pinned |= {name: {"constraint": x} for name, x in own.items()}
        return replace(self._updated(pinned), joint=joint)

    def asimov(self, values: Mapping[str, Any]) -> Core:
        """Take the simulation's yields at some values for the data, and centre the constraints there."""
        x = np.array(self.point(values))
        counts = np.maximum(self.model.by_bin(self.at(x).yields.sumw), 0.0)
        freeze(counts)
        data = [counts[bins].reshape(old.shape) for bins, old in zip(self.model.bins, self.data, strict=True)]
        centred = self.with_auxiliary_data(self.constraints.expected(x))
        return self.edited(
            replace(centred, data=tuple(data), asimov={name: float(x[self.index[name]]) for name in values})
        )

    def left_out(self) -> list[Flags]:
        """Flag for each region the bins with data and no simulation."""
        parts = zip(self.regions, self.data, self.kept, strict=True)
        return [
            region.description.mask & ~kept.reshape(counts.shape) & (counts > 0)
            for region, counts, kept in parts
        ]

    def cell_warnings(self) -> Iterator[str]:
        """Say what was emptied, left out or stopped."""
        for region, counts, left_out in zip(self.regions, self.data, self.left_out(), strict=True):
            yield from region.warnings
            if left_out.any():
                yield (
                    f"{counts[left_out].sum():.10g} data events{region.description.place} are left out, "
                    f"because there is no simulation in {region.description.bins(left_out)}; merge bins, or "
                    "set empty_bins='all'"
                )
        alone = self.index.keys() - self._shared - set(self._only_in_prior) if self._only_in_prior else ()
        for name in self._only_in_prior:
            for meant in difflib.get_close_matches(name, alone, 1, 0.8):
                yield f"only a constraint or a penalty has the parameter {name!r}; is it {meant!r}?"
        for method in dict.fromkeys(self._stopped.values()):
            names = [repr(name) for name, own in self._stopped.items() if own == method]
            yield (
                f"the limits of {listing(names)} allow negative values, but "
                f"{'it' if len(names) == 1 else 'each'} stops at 0, because {method} cannot subtract a "
                "sample; poisson and barlow_beeston_weighted can"
            )

    def pseudo_warnings(self) -> Iterator[str]:
        """Say where pseudo-events are a large part of the expectation at the start values."""
        if not self.has_pseudo_events:
            return
        for region, yields in zip(self.regions, self.at(self.start).by_sample().values(), strict=True):
            total = sum(part.mean.sum() for part in yields.values())
            pseudo = {name: part.pseudo.sum() for name, part in yields.items()}
            if sum(pseudo.values()) > LARGEST_PSEUDO_SHARE * total:
                names = sorted(pseudo, key=pseudo.__getitem__, reverse=True)
                shares = [
                    f"{x!r} ({pseudo[x] / total:.0%})" for x in names if pseudo[x] >= 0.1 * pseudo[names[0]]
                ]
                yield (
                    f"pseudo-events make up {sum(pseudo.values()) / total:.0%} of the expectation"
                    f"{region.description.place}, from {listing(shares)}; the result depends on them, "
                    "so use barlow_beeston_weighted, simulate more or merge bins"
                )
