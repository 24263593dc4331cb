"""The likelihoods. A method says which kernel runs, and how cells or events become that kernel's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from typing_extensions import override

from ..errors import InputError, unknown_name
from ..kernels import kernels
from ._arrays import Floats
from .priors import Cells

METHODS: dict[str, type[Method]] = {}

_CHOICES = {"empty_bins": ("none", "partial", "all"), "pseudo_weight": ("max", "mean")}
_LARGEST_OPTION = 1e12


class CellForm(NamedTuple):
    """One term a cell, of mean ``share·Σw`` and scale ``by_spread·Σw²/Σw + by_mean·Σw/n``."""

    share: Floats
    by_spread: float = 1.0
    by_mean: float = 0.0
    extra: Floats | None = None


class EventForm(NamedTuple):
    """One term for each group of equal weights w, of mean ``shape·w`` and scale ``stretch·w``."""

    shape: Floats
    stretch: float = 1.0
    extra: Floats | float = 1.0


@dataclass(frozen=True, kw_only=True)
class Method:
    """A likelihood for one bin, with its options. Make one with `get_method`.

    A subclass that sets `name` is known by that name. Its fields are its options.
    """

    name: ClassVar[str]
    family: ClassVar[int]
    probabilistic: ClassVar[bool] = True
    needs_events: ClassVar[bool] = False
    needs_equal_weights: ClassVar[bool] = False
    can_subtract: ClassVar[bool] = False  # whether a norm may be negative

    empty_bins: str = "none"
    pseudo_weight: str = "max"

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            METHODS[cls.name] = cls

    def __post_init__(self) -> None:
        for option in fields(self):
            value = _checked(self.name, option.name, getattr(self, option.name), option.default)
            object.__setattr__(self, option.name, value)

    @property
    def options(self) -> dict[str, Any]:
        """Every option, by name."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def __str__(self) -> str:
        changed = [
            f"{o.name}={getattr(self, o.name)}" for o in fields(self) if getattr(self, o.name) != o.default
        ]
        return f"{self.name} ({', '.join(changed)})" if changed else self.name

    def kernel_options(self) -> tuple[float, float]:
        """Give the two numbers that the kernel's family takes."""
        return 0.0, 0.0

    def cell_form(self, cells: Cells) -> CellForm:
        """Say how each cell's sums become a term."""
        return CellForm(cells.share, by_mean=float(self.options.get("wide_variance", False)))

    def event_forms(self, repeats: Floats, share: Floats, total: Floats) -> Sequence[EventForm]:
        """Give the terms of `repeats` equal events, from their cell's μ/n and their bin's event count."""
        raise NotImplementedError

    def constant(self, cells: Cells) -> Floats | None:
        """Give what each bin's log-likelihood has beyond the kernel's value."""
        return None

    def check_counts(self, counts: Floats, cells: Cells) -> None:
        """Refuse data that the method cannot take."""


def _checked(method: str, option: str, value: object, default: object) -> object:
    where = f"option {option!r} of {method}"
    if isinstance(default, str):
        if not isinstance(value, str) or value.lower() not in _CHOICES[option]:
            raise unknown_name("value", value, _CHOICES[option], where)
        return value.lower()
    if isinstance(default, bool):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{where} must be true or false, not {value!r}")
        return bool(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= _LARGEST_OPTION:
        raise InputError(f"{where} must be a number from 0 to {_LARGEST_OPTION:g}, not {value!r}")
    return float(value)


@dataclass(frozen=True, kw_only=True)
class Poisson(Method):
    """The plain Poisson likelihood, which takes the simulation as exact."""

    name = "poisson"
    family = kernels.Family.POISSON
    can_subtract = True

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        return CellForm(cells.share, by_spread=0.0)


@dataclass(frozen=True, kw_only=True)
class BinParameters(Poisson):
    """Poisson's likelihood, with the simulation's error in parameters for each bin, as in Combine and pyhf.

    Only under this method do the per-bin systematics act that are marked ``simulation``.
    """

    name = "bin_parameters"


@dataclass(frozen=True, kw_only=True)
class Gen2(Method):
    """Generalization (2): a gamma distribution for each dataset's sum of weights, integrated over."""

    name = "gen2"
    family = kernels.Family.GAMMA

    empty_bins: str = "partial"
    mean_adjustment: bool = True
    wide_variance: bool = False


@dataclass(frozen=True, kw_only=True)
class Gen2Effective(Gen2):
    """One gamma distribution with the mean and variance of `Gen2`'s sum, or of the pooled datasets."""

    name = "gen2_effective"
    family = kernels.Family.MATCHED

    pooled: bool = False

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        if not self.pooled:
            return super().cell_form(cells)
        has_events = cells.count > 0
        count, expected = (np.where(has_events, x.sum(axis=0), 1.0) for x in (cells.count, cells.expected))
        # The wide variance of the merged cell is (Σ mean)²/Σμ, which the kernel forms from `extra`.
        return CellForm(
            expected / count, extra=has_events / np.sqrt(expected) if self.wide_variance else None
        )


@dataclass(frozen=True, kw_only=True)
class Gen3(Gen2):
    """Generalization (3): `Gen2` with each cell's expected event count uncertain, by a variance of s·μ."""

    name = "gen3"
    family = kernels.Family.LOG_GAMMA

    empty_bins: str = "all"
    s: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.s == 0:
            raise InputError("option 's' of gen3 must be above 0; gen2 is its limit at 0")

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        per_shape = np.divide(self.s, cells.expected, out=np.zeros_like(cells.count), where=cells.count > 0)
        return super().cell_form(cells)._replace(extra=per_shape)


@dataclass(frozen=True, kw_only=True)
class Gluesenkamp2018(Method):
    """A gamma distribution for each event's weight, integrated over."""

    name = "gluesenkamp2018"
    family = kernels.Family.GAMMA
    needs_events = True

    alpha: float = 0.0
    mean_adjustment: bool = False

    @override
    def event_forms(self, repeats: Floats, share: Floats, total: Floats) -> Sequence[EventForm]:
        return [EventForm(repeats * (share + self.alpha / total))]


@dataclass(frozen=True, kw_only=True)
class Gen1(Method):
    """Generalization (1): `Gluesenkamp2018` with each event's own count uncertain."""

    name = "gen1"
    family = kernels.Family.PAIR
    needs_events = True

    alpha: float = 0.0
    beta: float = 0.0
    v: float = 1.0
    mean_adjustment: bool = False

    @override
    def event_forms(self, repeats: Floats, share: Floats, total: Floats) -> Sequence[EventForm]:
        # PG(m + β/N, w(1 + v)) over PG(m + β/N, w), and PG(α/N, w): no shape is negative.
        pair = EventForm(repeats * (share + self.beta / total) * self.v, 1 + self.v, self.v / (1 + self.v))
        plain = EventForm(repeats * self.alpha / total)
        return [form for form, strength in ((pair, self.v), (plain, self.alpha)) if strength > 0]


@dataclass(frozen=True, kw_only=True)
class Asy(Method):
    """Argüelles, Schneider and Yuan: one gamma distribution for the whole bin, integrated over."""

    name = "asy"
    family = kernels.Family.ASY

    a: float = 1.0
    b: float = 0.0

    @override
    def kernel_options(self) -> tuple[float, float]:
        return self.a, self.b


@dataclass(frozen=True, kw_only=True)
class BarlowBeeston(Method):
    """The profile over each dataset's true event count, at its mean weight in the bin."""

    name = "barlow_beeston"
    family = kernels.Family.PROFILE
    probabilistic = False
    can_subtract = True

    empty_sources: bool = True

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        return CellForm(cells.share, by_spread=0.0, by_mean=1.0, extra=cells.count)

    @override
    def constant(self, cells: Cells) -> Floats:
        peaks = kernels.log_poisson_peak(cells.count.ravel()).reshape(cells.count.shape)
        return np.add.reduce(peaks)  # type: ignore[no-any-return]


@dataclass(frozen=True, kw_only=True)
class BarlowBeestonWeighted(Method):
    """The profile over each cell's true event count, in units of a typical weight that sparse cells share."""

    name = "barlow_beeston_weighted"
    family = kernels.Family.PROFILE
    probabilistic = False
    can_subtract = True


@dataclass(frozen=True, kw_only=True)
class BohmZech(Method):
    """The profile over one source with the bin's effective count and weight."""

    name = "bohm_zech"
    family = kernels.Family.BOHM_ZECH
    probabilistic = False


@dataclass(frozen=True, kw_only=True)
class Chirkin(Method):
    """The profile with each event a source of its own."""

    name = "chirkin"
    family = kernels.Family.PROFILE
    probabilistic = False
    needs_events = True

    noise: float = 0.0
    model_error: float = 0.0

    @override
    def kernel_options(self) -> tuple[float, float]:
        # The shift is of order σ², so a σ whose square underflows changes no digit.
        return (self.model_error if self.model_error > 1e-100 else 0.0), 0.0

    @override
    def event_forms(self, repeats: Floats, share: Floats, total: Floats) -> Sequence[EventForm]:
        return [EventForm(repeats, extra=repeats)]

    @override
    def constant(self, cells: Cells) -> Floats:
        return -cells.bin_count  # log Pois(1; 1) for each event


@dataclass(frozen=True, kw_only=True)
class ExactCpd(Method):
    """The exact compound Poisson, for cells of equal weights whose counts are their known means."""

    name = "exact_cpd"
    family = kernels.Family.COMPOUND
    needs_equal_weights = True

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        return CellForm(cells.share, by_spread=0.0, by_mean=1.0, extra=cells.count)

    @override
    def check_counts(self, counts: Floats, cells: Cells) -> None:
        # Several weights make a subset-sum problem, which has no shortcut like the contour integral.
        refused = (counts > kernels.LARGEST_COMPOUND_COUNT) & ((cells.count > 0).sum(axis=0) > 1)
        if refused.any():
            raise InputError(
                f"exact_cpd takes counts up to {kernels.LARGEST_COMPOUND_COUNT} in a bin with several "
                f"simulated samples, but bin {refused.argmax()} has {counts[refused][0]:g}; use gen2"
            )


def get_method(method: str | Method, /, **options: Any) -> Method:
    """Make a method from its name and options.

    Parameters
    ----------
    method
        A name such as ``"gen2"``, in any case, or a method whose options are to be changed.
    **options
        The options that differ from the defaults, such as ``s=2`` for ``"gen3"``.

    Returns
    -------
    Method
        A small frozen dataclass, for the `method` of a `Likelihood`.
    """
    if not isinstance(method, Method):
        if not isinstance(method, str) or method.strip().lower() not in METHODS:
            raise unknown_name("method", method, METHODS)
        method = METHODS[method.strip().lower()]()
    for option in options:
        if option not in method.options:
            raise unknown_name("option", option, method.options, method.name)
    return replace(method, **options) if options else method
