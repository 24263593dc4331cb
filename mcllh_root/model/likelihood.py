"""The public likelihood: regions that share parameters, their constraints, and the forms for fitters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeVar, overload

import numpy as np
from iminuit.cost import Cost, CostSum
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, listing, unknown_name, warn
from ._arrays import Floats
from .binning import Binning
from .dataset import Dataset
from .inputs import Inputs
from .methods import Method
from .parameters import (
    Declarations,
    Parameter,
    Uses,
    as_mapping,
    as_number,
    join_declarations,
    read_declarations,
    require_known,
    resolve,
)
from .priors import Flags
from .region import Region, Sensitivity, Yields, unbounded
from .summary import describe, describe_html

_INFINITY = math.inf

Scalar = TypeVar("Scalar", bound=np.generic)


class Likelihood(Cost):  # type: ignore[misc]  # iminuit publishes no types
    """The log-likelihood of binned counts against simulated samples, with their statistical error.

    It is immutable, pickles, and may be called from several threads. Called with the parameters' values in
    order, it is an iminuit cost: −2 log L, with a gradient. Likelihoods add, and share parameters by name.

    Parameters
    ----------
    data
        The counts: a histogram, or a plain array.
    datasets
        The simulated samples, by name.
    method
        A name, or an object from `get_method`.
    norms
        For a dataset, a factor on all its weights: a parameter, an expression of parameters, or a number.
    reweights
        For a dataset, a factor on each event's weight: an expression of declared parameters and kept columns,
        or a callable whose arguments are named after them. A callable is differenced, unless it comes as
        ``(callable, {parameter: derivative})``.
    parameters
        For a name, any of ``start``, ``limits``, ``fixed`` and ``constraint: {mean, sigma}``.
    systematics
        For a name, ``samples`` and either ``rate`` (κ or ``[down, up]``) or ``up`` and ``down`` (a dataset,
        or one for each sample by name); or a list of such entries.
    mask
        True for the bins to keep, or ``{"exclude": [[low, high], ...]}``.
    negative
        ``"warn"`` takes a cell whose weights sum below 0 as empty. ``"error"`` refuses it.
    name
        The name of the region.

    Attributes
    ----------
    parameters
        Each parameter's start, limits, fixing and constraint, in the order of the array forms.
    unconstrained
        The parameters on which no bin depends.
    """

    def __init__(
        self,
        data: object,
        datasets: Mapping[str, Dataset],
        *,
        method: str | Method = "gen2",
        norms: Mapping[str, str | float] | None = None,
        reweights: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        systematics: Mapping[str, Any] | None = None,
        mask: ArrayLike | Mapping[str, Any] | None = None,
        negative: str = "warn",
        name: str = "main",
    ) -> None:
        declared = read_declarations(parameters)
        inputs = Inputs.checked(
            data,
            datasets,
            method=method,
            norms=norms,
            reweights=reweights,
            systematics=systematics,
            mask=mask,
            negative=negative,
            name=name,
            known=tuple(declared),
        )
        self._assemble([Region(inputs)], declared)
        require_known(declared, self.parameters, "parameter", "the norms, reweights or systematics")
        for message in self.warnings:
            warn(message)

    def _assemble(self, regions: Sequence[Region], declared: Declarations) -> Likelihood:
        uses: dict[str, Uses] = {}
        moving = set()
        for region in regions:
            for name, use, matters in region.uses():
                uses[name] = use.joined(uses.get(name, use))
                moving |= {name} if matters else set()
        self._regions, self._declared = (
            tuple(regions),
            {name: declared[name] for name in uses if name in declared},
        )
        parameters = {name: resolve(name, use, declared.get(name)) for name, use in uses.items()}
        self.parameters: Mapping[str, Parameter] = MappingProxyType(parameters)
        self.unconstrained = tuple(name for name in uses if name not in moving)
        self._starts = {name: parameter.start for name, parameter in parameters.items()}
        self._constraints = [(name, p.constraint) for name, p in parameters.items() if p.constraint]
        Cost.__init__(self, {name: p.limits for name, p in parameters.items()}, 0)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _assembled, (self._regions, self._declared)

    @classmethod
    def combine(cls, likelihoods: Iterable[Likelihood]) -> Likelihood:
        """Add likelihoods. Regions that share a name are numbered: ``main``, ``main_2``."""
        parts = list(likelihoods)
        if not parts or not all(isinstance(part, Likelihood) for part in parts):
            raise InputError("combine takes one or more likelihoods")
        regions: dict[str, Region] = {}
        for region in (region for part in parts for region in part._regions):
            name, number = region.inputs.name, 1
            while name in regions:
                number += 1
                name = f"{region.inputs.name}_{number}"
            regions[name] = region if number == 1 else Region(region.inputs.renamed(name))
        return _assembled(list(regions.values()), join_declarations(part._declared for part in parts))

    @overload
    def __add__(self, other: Likelihood) -> Likelihood: ...
    @overload
    def __add__(self, other: Cost | float) -> Cost: ...
    def __add__(self, other: Cost | float) -> Cost:
        return self.combine([self, other]) if isinstance(other, Likelihood) else CostSum(self, other)

    def __radd__(self, other: Cost | float) -> Cost:
        return self if isinstance(other, int) and other == 0 else CostSum(other, self)  # sum() starts at 0

    def replace(
        self,
        *,
        method: str | Method | None = None,
        data: Any = None,
        datasets: Any = None,
        mask: Any = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Likelihood:
        """Make a changed copy. It warns only of bins or samples that are newly left out or emptied.

        `datasets` and `parameters` update only the names and keys that they have. Over several regions,
        `data`, `datasets` and `mask` are mappings by the region's name.
        """
        copy = self._replaced(method, data, datasets, mask, parameters)
        for before, after in zip(self._regions, copy._regions, strict=True):
            for message in after.cell_warnings:
                if message not in before.cell_warnings:
                    warn(message)
        return copy

    def _replaced(
        self,
        method: str | Method | None = None,
        data: Any = None,
        datasets: Any = None,
        mask: Any = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Likelihood:
        """Do the same in silence, for copies whose results report such things themselves."""
        names = [region.inputs.name for region in self._regions]
        changes: dict[str, dict[str, Any]] = {
            name: {} if method is None else {"method": method} for name in names
        }
        for key, given in (("data", data), ("datasets", datasets), ("mask", mask)):
            if given is None:
                continue
            by_region = isinstance(given, Mapping) and not any(isinstance(x, Dataset) for x in given.values())
            given = (
                as_mapping(given, f"`{key}` over several regions")
                if by_region or len(names) > 1
                else {names[0]: given}
            )
            require_known(given, names, "region", f"`{key}`")
            for name, value in given.items():
                changes[name][key] = value
        regions = [
            Region(r.inputs.changed(**changes[r.inputs.name])) if changes[r.inputs.name] else r
            for r in self._regions
        ]
        updates = read_declarations(parameters)
        require_known(updates, self.parameters, "parameter", "the likelihood")
        updated = {name: vars(self.parameters[name]) | keys for name, keys in updates.items()}
        return _assembled(regions, self._declared | updated)

    def _point(self, given: Mapping[str, Any]) -> dict[str, float]:
        values = {**self._starts, **given}
        for name, value in given.items():
            if type(value) is not float or not -_INFINITY < value < _INFINITY:
                values[name] = as_number(value, f"parameter {name!r}")
        if len(values) != len(self._starts):
            raise unknown_name(
                "parameter", next(name for name in given if name not in self._starts), self._starts
            )
        return values

    def _point_at(self, x: Any) -> dict[str, float]:
        if len(x) != len(self._starts):
            raise InputError(f"there are {len(x)} values for the parameters {list(self._starts)}")
        values = dict(
            zip(self._starts, map(float, x.tolist() if isinstance(x, np.ndarray) else x), strict=False)
        )
        return values if math.isfinite(sum(values.values())) else self._point(values)

    def _logl(self, values: dict[str, float]) -> float:
        total = 0.0
        for region in self._regions:
            total += region.logl(values)
        for name, constraint in self._constraints:
            total += constraint.logl(values[name])
        return total

    def _logl_and_gradient(self, values: dict[str, float]) -> tuple[float, Floats]:
        total, gradient = 0.0, dict.fromkeys(values, 0.0)
        for region in self._regions:
            total += region.add_gradient(gradient, values, self.parameters)
        for name, constraint in self._constraints:
            total += constraint.logl(values[name])
            gradient[name] += constraint.slope(values[name])
        return total, unbounded(total, np.array([*gradient.values()]))

    def logl(self, /, **values: float) -> float:
        """Give log L, constraints included. A parameter that is left out takes its start value."""
        return self._logl(self._point(values))

    def logl_bins(self, /, **values: float) -> Floats:
        """Give each bin's log L, in the binning's shape; over several regions, flat and one after another."""
        point = self._point(values)
        return _joined([region.logl_bins(point) for region in self._regions])

    def logl_gradient(self, /, **values: float) -> dict[str, float]:
        """Give the derivative of log L in each parameter."""
        return dict(zip(self._starts, self._logl_and_gradient(self._point(values))[1].tolist(), strict=True))

    @property
    def start(self) -> Floats:
        """The start values, in the order of `parameters`."""
        return np.array([*self._starts.values()])

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The limits as `scipy.optimize` takes them. Both limits of a fixed parameter are its start."""
        return [(p.start, p.start) if p.fixed else p.limits for p in self.parameters.values()]

    def logl_at(self, x: Sequence[float] | Floats, /) -> float:
        """Give log L from all values, in the order of `parameters`."""
        return self._logl(self._point_at(x))

    def logl_and_gradient_at(self, x: Sequence[float] | Floats, /) -> tuple[float, Floats]:
        """Give log L and its gradient from all values, in the order of `parameters`."""
        return self._logl_and_gradient(self._point_at(x))

    def log_probability(self, x: Sequence[float] | Floats, /) -> float:
        """Give `logl_at` inside the parameters' limits and −∞ outside, for samplers such as emcee."""
        values = self._point_at(x)
        inside = all(p.limits[0] <= values[name] <= p.limits[1] for name, p in self.parameters.items())
        return self._logl(values) if inside else -math.inf

    # iminuit's hooks. They are private there, and tests/model/test_cost.py pins them.
    def _value(self, args: Sequence[float]) -> float:
        return -2.0 * self._logl(self._point_at(args))

    def _grad(self, args: Sequence[float]) -> Floats:
        return -2.0 * self._logl_and_gradient(self._point_at(args))[1]

    def _has_grad(self) -> bool:
        return True

    def _ndata(self) -> float:
        return math.inf  # as for unbinned costs: −2 log L with its constants is no χ²

    @property
    def regions(self) -> dict[str, Likelihood]:
        """The single-region likelihoods, by name."""
        declared = {name: vars(parameter) for name, parameter in self.parameters.items()}
        return {region.inputs.name: _assembled([region], declared) for region in self._regions}

    @property
    def method(self) -> Method:
        """The method, which all regions must share."""
        methods = list(dict.fromkeys(region.inputs.method for region in self._regions))
        if len(methods) > 1:
            raise InputError(f"the regions have different methods: {listing(methods)}")
        return methods[0]

    @property
    def left_out(self) -> Flags:
        """True for the bins with data and no simulation, laid out as `logl_bins`."""
        return _joined(
            [region.left_out.reshape(region.inputs.counts.shape).copy() for region in self._regions]
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was emptied, left out or filled in."""
        return tuple(message for region in self._regions for message in region.warnings(self._starts))

    @property
    def _region(self) -> Region:
        if len(self._regions) > 1:
            raise InputError(
                f"this belongs to one region: take it from .regions, which has {listing(self.regions)}"
            )
        return self._regions[0]

    def yields(self, /, **values: float) -> dict[str, Yields]:
        """Give what each dataset of a single region expects in each bin."""
        return self._region.yields(self._point(values))

    def sensitivities(self, /, **values: float) -> dict[str, Sensitivity]:
        """Give the derivatives of a single region's log L in each dataset's norm, cells and event weights."""
        return self._region.sensitivities(self._point(values))

    @property
    def name(self) -> str:
        """The name of a single region."""
        return self._region.inputs.name

    @property
    def data(self) -> Floats:
        """The counts of a single region."""
        return self._region.inputs.counts

    @property
    def binning(self) -> Binning | None:
        """The edges of a single region, or None for plain arrays."""
        return self._region.inputs.binning

    @property
    def mask(self) -> Flags:
        """True for the bins that a single region keeps."""
        return self._region.inputs.mask

    @property
    def datasets(self) -> Mapping[str, Dataset]:
        """The samples of a single region."""
        return MappingProxyType(self._region.inputs.datasets)

    def __repr__(self) -> str:
        return describe(self._regions, self.parameters)

    def _repr_html_(self) -> str:
        return describe_html(self._regions, self.parameters)


def _assembled(regions: Sequence[Region], declared: Declarations) -> Likelihood:
    return Likelihood.__new__(Likelihood)._assemble(regions, declared)


def _joined(parts: Sequence[NDArray[Scalar]]) -> NDArray[Scalar]:
    return parts[0] if len(parts) == 1 else np.concatenate([part.ravel() for part in parts])
