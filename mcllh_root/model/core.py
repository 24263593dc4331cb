"""What a `Likelihood` is made of, for the rest of this package: regions, their data, and their parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Flags, Floats, freeze
from ..errors import InputError, listing
from ..histograms.dataset import Dataset
from .compiled.model import Model, Observation
from .compiled.region import Region
from .compiled.yields import CellYields
from .description.constraints import Constraint, Correlated, auxiliary_datum, with_datum
from .description.parameters import (
    Declarations,
    Uses,
    as_mapping,
    as_number,
    join_declarations,
    read_declarations,
    require_known,
    resolve,
)
from .methods import Method, get_method

LARGEST_PSEUDO_SHARE = 0.1


@dataclass(frozen=True)
class Declared:
    """What the user has said of the parameters. It may name some that only other regions have."""

    parameters: Declarations = field(default_factory=dict)
    correlated: tuple[Correlated, ...] = ()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    poi: str | None = None

    @classmethod
    def joined(cls, parts: Sequence[Declared]) -> Declared:
        """Merge those of several likelihoods, which must not disagree."""
        pois = list(dict.fromkeys(part.poi for part in parts if part.poi is not None))
        if len(pois) > 1:
            raise InputError(f"the likelihoods have different parameters of interest: {listing(pois)}")
        groups: dict[str, tuple[str, ...]] = {}
        for name, members in (pair for part in parts for pair in part.groups.items()):
            groups[name] = tuple(dict.fromkeys((*groups.get(name, ()), *members)))
        correlated = tuple(dict.fromkeys(group for part in parts for group in part.correlated))
        names = [name for group in correlated for name in group.parameters]
        if len(set(names)) < len(names):
            raise InputError(f"parameter {max(names, key=names.count)!r} is in two of the `constraints`")
        return cls(
            join_declarations(part.parameters for part in parts), correlated, groups, next(iter(pois), None)
        )


class Core:
    """Regions that share parameters. It is immutable, and compiled when it is first evaluated.

    Attributes
    ----------
    regions, data
        The simulation and the counts of each region.
    parameters, index, unconstrained
        Each parameter in order, its place, and those on which no bin depends.
    start, low, high
        The start values and the limits. A norm that its method cannot take below 0 stops there.
    """

    def __init__(
        self,
        regions: Sequence[Region],
        data: Sequence[Floats],
        declared: Declared,
        asimov_values: Mapping[str, float] | None = None,
        model: Model | None = None,
    ) -> None:
        self.regions, self.declared, self._asimov_values = tuple(regions), declared, asimov_values
        self._set_data(data)
        uses: dict[str, Uses] = {}
        for name, use in dict.fromkeys(pair for region in regions for pair in region.uses()):
            uses[name] = use.joined(uses[name]) if name in uses else use
        known = join_declarations(region.defaults for region in regions)
        for name in uses.keys() & declared.parameters.keys():
            known[name] = known.get(name, {}) | declared.parameters[name]
        self.parameters = {name: resolve(name, use, known.get(name)) for name, use in uses.items()}
        self.index = {name: i for i, name in enumerate(uses)}
        self.correlated = tuple(x for group in declared.correlated if (x := group.among(uses)).parameters)
        for name in (name for group in self.correlated for name in group.parameters):
            if not isinstance(self.parameters[name].constraint, Constraint):
                raise InputError(
                    f"parameter {name!r} is in `constraints`, so its constraint must stay Gaussian"
                )
        ends = [(p.start, *p.limits) for p in self.parameters.values()]
        self.start, self.low, self.high = np.array(ends).reshape(-1, 3).T.copy()
        self._stopped = {
            name: region.inputs.method.name
            for region in regions
            if not region.inputs.method.can_subtract
            for norm in set(region.norms)
            for name in norm.factors
            if self.low[self.index[name]] < 0 <= self.start[self.index[name]] and not uses[name].is_systematic
        }
        self.low[[self.index[name] for name in self._stopped]] = 0.0
        freeze(self.start, self.low, self.high)
        if model is not None and model.serves(self.regions, self.parameters, self.correlated):
            self.model = model

    def _set_data(self, data: Sequence[Floats]) -> None:
        self.data = tuple(data)
        self.kept: list[Flags] = []
        for region, counts in zip(self.regions, data, strict=True):
            region.inputs.method.check_counts(counts.ravel(), region.cells)
            self.kept.append(region.kept_bins(counts, asimov=self._asimov_values is not None))

    def __reduce__(self) -> tuple[Any, ...]:
        return Core, (self.regions, self.data, self.declared, self.asimov_values)

    @property
    def asimov_values(self) -> dict[str, float] | None:
        """The values whose yields the data are, or None for real data."""
        return None if self._asimov_values is None else dict(self._asimov_values)

    @cached_property
    def model(self) -> Model:
        """The compiled model."""
        return Model(self.regions, self.parameters, self.correlated)

    @cached_property
    def observation(self) -> Observation:
        """The data and the auxiliary data."""
        auxiliary = [auxiliary_datum(p.constraint) for p in self.parameters.values() if p.constraint]
        counts = np.concatenate(self.data, axis=None)
        return Observation(
            self.model, counts, np.concatenate(self.kept), np.array(auxiliary, dtype=np.float64)
        )

    @cached_property
    def yields(self) -> CellYields:
        """The yields of all cells, as a function of all parameters."""
        return CellYields(self.observation)

    @cached_property
    def unconstrained(self) -> tuple[str, ...]:
        """The parameters on which no bin depends."""
        moving = set().union(*(region.moved_by() for region in self.regions))
        return tuple(name for name in self.parameters if name not in moving)

    @cached_property
    def free(self) -> Flags:
        """The parameters that a fit moves: those that are not fixed, and on which log L depends."""
        idle = set(self.unconstrained)
        free = [not (p.fixed or (name in idle and not p.constraint)) for name, p in self.parameters.items()]
        freeze(flags := np.array(free, dtype=bool))
        return flags

    @property
    def without_constraint(self) -> Flags:
        """The parameters that have no auxiliary measurement."""
        return np.array([p.constraint is None for p in self.parameters.values()], dtype=bool)

    @property
    def has_pseudo_events(self) -> bool:
        """Whether any cell has one."""
        return any(region.cells.pseudo.any() for region in self.regions)

    @property
    def methods(self) -> list[Method]:
        """The methods of the regions, each once."""
        return list(dict.fromkeys(region.inputs.method for region in self.regions))

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The named groups of parameters."""
        return {
            name: tuple(x for x in members if x in self.index)
            for name, members in self.declared.groups.items()
        }

    def require_names(self, names: Any, where: str) -> None:
        """Refuse a name that is no parameter under any method."""
        dormant = set().union(*(region.dormant for region in self.regions))
        require_known((name for name in names if name not in dormant), self.parameters, "parameter", where)

    def require_whole(self) -> None:
        """Refuse declarations that name a parameter of no region."""
        declared = self.declared
        self.require_names(
            [name for group in declared.correlated for name in group.parameters], "`constraints`"
        )
        self.require_names([name for members in declared.groups.values() for name in members], "`groups`")
        require_known([] if declared.poi is None else [declared.poi], self.parameters, "parameter", "`poi`")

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

    def _pinned(self, name: str) -> dict[str, Any]:
        """Declare a parameter as it is now. The defaults of a bin's parameter go on following its samples."""
        if any(name in region.defaults for region in self.regions):
            return self.declared.parameters.get(name, {})
        return vars(self.parameters[name])

    def part(self, number: int) -> Core:
        """Give one region alone, with its parameters as they are here."""
        region = self.regions[number]
        names = {name for name, _ in region.uses()}
        declared = Declared(
            self.declared.parameters | {name: self._pinned(name) for name in names},
            tuple(group.among(names) for group in self.correlated),
            {name: tuple(x for x in members if x in names) for name, members in self.declared.groups.items()},
            self.declared.poi if self.declared.poi in names else None,
        )
        return Core([region], [self.data[number]], declared, self.asimov_values)

    def changed(
        self,
        *,
        method: str | Method | None = None,
        data: Any = None,
        datasets: Any = None,
        mask: Any = None,
        parameters: Mapping[str, Any] | None = None,
        poi: str | None = None,
    ) -> Core:
        """Do what `Likelihood.replace` does, in silence. The model is compiled again only if it must be."""
        new_data, new_datasets, masks = (
            self._by_region(given, key)
            for key, given in (("data", data), ("datasets", datasets), ("mask", mask))
        )
        regions, all_counts, chosen = [], [], None if method is None else get_method(method)
        for region, counts in zip(self.regions, self.data, strict=True):
            inputs, name = region.inputs, region.name
            if name in new_data or name in new_datasets or name in masks:
                inputs, counts = inputs.changed(
                    counts, new_data.get(name), new_datasets.get(name), masks.get(name)
                )
            if chosen not in (None, inputs.method):
                inputs = replace(inputs, method=chosen)
            regions.append(region if inputs is region.inputs else Region(inputs))
            all_counts.append(counts)
        asimov_values = None if new_data else self.asimov_values
        if tuple(regions) == self.regions and not parameters and poi is None:
            return self._with_data(all_counts, asimov_values)

        updates = read_declarations(parameters)
        require_known(updates, self.parameters, "parameter", "the likelihood")
        updated = {name: self._pinned(name) | keys for name, keys in updates.items()}
        declared = replace(
            self.declared, parameters=self.declared.parameters | updated, poi=poi or self.declared.poi
        )
        return Core(regions, all_counts, declared, asimov_values, vars(self).get("model"))

    def _with_data(self, data: Sequence[Floats], asimov_values: Mapping[str, float] | None) -> Core:
        core = Core.__new__(Core)
        vars(core).update({key: x for key, x in vars(self).items() if key not in ("observation", "yields")})
        vars(core).update(_asimov_values=asimov_values)
        Core._set_data(core, data)
        return core

    def _by_region(self, given: Any, key: str) -> Mapping[str, Any]:
        if given is None:
            return {}
        names = [region.name for region in self.regions]
        by_region = isinstance(given, Mapping) and not any(isinstance(x, Dataset) for x in given.values())
        if len(names) == 1 and not (by_region and not (key == "mask" and "exclude" in given)):
            return {names[0]: given}
        require_known(as_mapping(given, f"`{key}` over several regions"), names, "region", f"`{key}`")
        return given  # type: ignore[no-any-return]

    def asimov(self, values: Mapping[str, Any]) -> Core:
        """Take the simulation's yields at some values for the data, and centre the constraints there."""
        x = np.array(self.point(values))
        counts = np.maximum(self.model.by_bin(self.yields(x).sumw), 0.0)
        freeze(counts)
        data = [counts[bins].reshape(old.shape) for bins, old in zip(self.model.bins, self.data, strict=True)]
        constraints = [(name, p.constraint) for name, p in self.parameters.items() if p.constraint]
        moved = {
            name: self._pinned(name) | {"constraint": with_datum(constraint, datum)}
            for (name, constraint), datum in zip(
                constraints, self.observation.expected_auxiliary(x).tolist(), strict=True
            )
            if not math.isclose(datum, auxiliary_datum(constraint), rel_tol=1e-14)
        }
        centred = replace(self.declared, parameters=self.declared.parameters | moved)
        return Core(
            self.regions, data, centred, {name: float(x[self.index[name]]) for name in values}, self.model
        )

    def left_out(self) -> list[Flags]:
        """Flag for each region the bins with data and no simulation."""
        parts = zip(self.regions, self.data, self.kept, strict=True)
        return [
            region.inputs.mask & ~kept.reshape(counts.shape) & (counts > 0) for region, counts, kept in parts
        ]

    def cell_warnings(self) -> Iterator[str]:
        """Say what was emptied, left out or stopped."""
        for region, counts, left_out in zip(self.regions, self.data, self.left_out(), strict=True):
            yield from region.warnings
            if left_out.any():
                yield (
                    f"{counts[left_out].sum():.10g} data events{region.inputs.place} are left out, because "
                    f"there is no simulation in {region.inputs.bins(left_out)}; merge bins, or set "
                    "empty_bins='all'"
                )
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
        for region, yields in zip(self.regions, self.yields.split(self.start).values(), strict=True):
            total = sum(part.mean.sum() for part in yields.values())
            pseudo = {name: part.pseudo.sum() for name, part in yields.items()}
            if sum(pseudo.values()) > LARGEST_PSEUDO_SHARE * total:
                names = sorted(pseudo, key=pseudo.__getitem__, reverse=True)
                shares = [
                    f"{x!r} ({pseudo[x] / total:.0%})" for x in names if pseudo[x] >= 0.1 * pseudo[names[0]]
                ]
                yield (
                    f"pseudo-events make up {sum(pseudo.values()) / total:.0%} of the expectation"
                    f"{region.inputs.place}, from {listing(shares)}; the result depends on them, "
                    "so use barlow_beeston_weighted, simulate more or merge bins"
                )
