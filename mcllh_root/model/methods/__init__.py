"""The likelihoods. A method says which kernel runs, and how cells or events become that kernel's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from typing_extensions import override

from ..._arrays import Floats
from ...errors import InputError, unknown_name
from ...kernels import kernels
from .cells import Cells

METHODS: dict[str, type[Method]] = {}

_CHOICES = {"empty_bins": ("none", "partial", "all"), "pseudo_weight": ("max", "mean")}
_LARGEST_OPTION = 1e12


class CellForm(NamedTuple):
    """One term a cell, of mean ``share·Σw`` and scale ``spread_factor·Σw²/Σw + mean_factor·Σw/n``.

    `extra` is the kernels' name for a term's third number, which no parameter changes. `kernels.Family` says
    what it is in each family: for a profile, the source's events.
    """

    share: Floats
    spread_factor: float = 1.0
    mean_factor: float = 0.0
    extra: Floats | None = None


class EventForm(NamedTuple):
    """One term for each group of equal weights w, of mean ``shape·w`` and scale ``stretch·w``."""

    shape: Floats
    stretch: float = 1.0
    extra: Floats | float = 1.0


@dataclass(frozen=True, kw_only=True)
class Method:
    r"""A likelihood for the count of one bin, with its options. Make one with `mcllh_root.get_method`.

    A subclass that sets `name` is known by that name, and its fields are its options. In their formulas
    :math:`k` is the count. A *cell* :math:`j` is one sample in the bin: :math:`n_j` events, whose weights
    have the sums :math:`S_j = \sum w` and :math:`V_j = \sum w^2`. Exact cells add up to a known mean
    :math:`x`. :math:`P(k; \lambda)` is Poisson's probability, and :math:`G(\alpha, \theta)` a gamma variate
    of shape :math:`\alpha` and scale :math:`\theta`. Equation numbers are those of T. Glüsenkamp,
    arXiv:1902.08831.

    Parameters
    ----------
    empty_bins
        Which empty cells get one pseudo-event: ``"none"``; ``"partial"``, those of bins with any simulation
        (the paper's Z1); or ``"all"`` (Z2).
    pseudo_weight
        The weight of a pseudo-event: the sample's largest, ``"max"``, or its ``"mean"``.

    Attributes
    ----------
    name
        What `mcllh_root.get_method` and ``--method`` call it.
    probabilistic
        Whether its value is a probability of the count. Of a profile, only differences mean anything.
    needs_events, needs_equal_weights
        Whether it needs single events of positive weight; and equal weights within each cell.
    """

    name: ClassVar[str]
    family: ClassVar[int]
    probabilistic: ClassVar[bool] = True
    needs_events: ClassVar[bool] = False
    needs_equal_weights: ClassVar[bool] = False
    can_subtract: ClassVar[bool] = False  # whether a norm may be negative
    fluctuates: ClassVar[bool] = True  # whether it lets a cell's true mean differ from its simulation
    has_bin_parameters: ClassVar[bool] = (
        False  # whether the per-bin parameters for the simulation's error act
    )
    counts_events: ClassVar[bool] = False  # whether each cell is a source of events of a typical weight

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
        return CellForm(cells.share, mean_factor=float(self.options.get("wide_variance", False)))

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
    r"""The plain Poisson likelihood, which takes the simulation as exact.

    .. math:: L = P\Big(k;\ x + \sum_j S_j\Big)

    This is equation (1) of arXiv:1902.08831. `Method` explains the symbols.

    Parameters
    ----------
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], method="poisson").round(4)
    array([-2.8211])
    >>> from scipy import stats
    >>> stats.poisson.logpmf([7], 4.0).round(4)
    array([-2.8211])
    """

    name = "poisson"
    family = kernels.Family.POISSON
    can_subtract = True
    fluctuates = False

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        return CellForm(cells.share, spread_factor=0.0)


@dataclass(frozen=True, kw_only=True)
class BinParameters(Poisson):
    r"""Poisson's likelihood, with the simulation's error in parameters for each bin, as in Combine and pyhf.

    .. math:: L = P\Big(k;\ x + \sum_j \gamma_j S_j\Big)

    The factors :math:`\gamma_j` and their constraints come from the per-bin systematics that are marked
    ``simulation``, which act under this method alone. It is the default of datacards and workspaces, and is
    not in the paper. `Method` explains the symbols.

    Parameters
    ----------
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> top = mc.Dataset.from_moments([50.0, 20.0], [25.0, 10.0])
    >>> errors = {"stat": {"per_bin": "gaussian", "simulation": True}}
    >>> llh = mc.Likelihood([54, 29], {"top": top}, systematics=errors, method="bin_parameters")
    >>> list(llh.parameters), list(llh.replace(method="gen2").parameters)
    (['stat[0]', 'stat[1]'], [])
    """

    name = "bin_parameters"
    has_bin_parameters = True


@dataclass(frozen=True, kw_only=True)
class Gen2(Method):
    r"""Generalization (2): a gamma distribution for each sample's sum of weights, integrated over.

    .. math:: L = E\Big[P\Big(k;\ x + \sum_j G(\mu_j Q_j, \theta_j)\Big)\Big],
       \quad Q_j = \frac{S_j^2}{n_j V_j}, \quad \theta_j = \frac{V_j}{S_j}

    This is equation (47) of arXiv:1902.08831. It is the default method. Its pseudo-events can bias a fit
    badly where a sample does not reach some bins, and the fit then warns. `Method` explains the symbols.

    Parameters
    ----------
    mean_adjustment
        The paper's M. If a sample has under one event a bin, take the shortfall from each cell's expected
        number of events :math:`\mu_j`. Otherwise :math:`\mu_j = n_j`. The default is True.
    wide_variance
        The paper's U: take :math:`V_j + S_j^2/n_j` for :math:`V_j`. The default is False.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"partial"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], method="gen2").round(4)
    array([-2.7931])
    >>> from scipy import stats
    >>> stats.nbinom.logpmf([7], 8, 1 / 1.5).round(4)  # shape 8, scale 0.5
    array([-2.7931])
    """

    name = "gen2"
    family = kernels.Family.GAMMA

    empty_bins: str = "partial"
    mean_adjustment: bool = True
    wide_variance: bool = False


@dataclass(frozen=True, kw_only=True)
class Gen2Effective(Gen2):
    r"""One gamma distribution with the mean and variance of `Gen2`'s sum.

    .. math:: L = E\big[P\big(k;\ G(m^2/v,\ v/m)\big)\big],
       \quad m = x + \sum_j \mu_j Q_j \theta_j, \quad v = \sum_j \mu_j Q_j \theta_j^2

    This is equation (48) of arXiv:1902.08831. It is poor where one sample has a few heavy events. `Method`
    explains the symbols.

    Parameters
    ----------
    pooled
        First merge the cells that are not exact, as the paper's own program does. That undoes the mean
        adjustment of a sparse sample. The default is False.
    mean_adjustment, wide_variance
        As for `Gen2`.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"partial"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[[3.0], [1.0]], sumw2=[[0.3], [1.0]], method="gen2_effective").round(4)
    array([-2.7883])
    >>> from scipy import stats
    >>> stats.nbinom.logpmf([7], 4**2 / 1.3, 1 / (1 + 1.3 / 4)).round(4)
    array([-2.7883])
    """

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
    r"""Generalization (3): `Gen2` with each cell's expected number of events uncertain too.

    .. math:: L = E\Big[P\Big(k;\ x + \sum_j G(M_j Q_j, \theta_j)\Big)\Big],
       \quad M_j = G(\mu_j/s,\ s)

    This is equations (49) to (52) of arXiv:1902.08831. It suits fits that simulate anew at each step.
    `Method` explains the symbols.

    Parameters
    ----------
    s
        The variance of :math:`M_j` over its mean. It must be above 0, and the default is 1.
    mean_adjustment, wide_variance
        As for `Gen2`.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"all"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], method=mc.get_method("gen3", s=2)).round(4)
    array([-2.8768])
    """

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
    r"""A gamma distribution for each event's weight, integrated over.

    .. math:: L = E\Big[P\Big(k;\ x + \sum_i G(m_i + \alpha/N,\ w_i)\Big)\Big]

    The sum runs over the bin's :math:`N` events, and :math:`m_i = \mu_j/n_j` for those of cell :math:`j`.
    This is equation (24) of arXiv:1902.08831. `Method` explains the symbols.

    Parameters
    ----------
    alpha
        The number of events that the prior adds to the bin. The default is 0.
    mean_adjustment
        As for `Gen2`, but the default is False.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], weights=[[0.5, 1.0, 2.5]], method="gluesenkamp2018").round(4)
    array([-2.9694])
    """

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
    r"""Generalization (1): `Gluesenkamp2018` with each event's own count uncertain.

    .. math:: L = E\Big[P\Big(k;\ x + \sum_i G(c_i + \alpha/N,\ w_i)\Big)\Big]

    Each :math:`c_i` is a Poisson count with the mean :math:`G(m_i + \beta/N,\ v)`. This is equations (33) to
    (35) of arXiv:1902.08831. `Method` explains the symbols.

    Parameters
    ----------
    alpha, beta
        What the prior adds to the shapes of the weights and of the counts. The defaults are 0.
    v
        The scale of the counts' gamma distribution. The default is 1.
    mean_adjustment
        As for `Gen2`, but the default is False.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], weights=[[0.5, 1.0, 2.5]], method="gen1").round(4)
    array([-3.2881])
    """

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
    r"""Argüelles, Schneider and Yuan: one gamma distribution for the whole bin, integrated over.

    .. math:: L = E\Big[P\Big(k;\ G\Big(\frac{S^2}{V} + a,\ \frac{1}{S/V + b}\Big)\Big)\Big],
       \quad S = x + \sum_j S_j, \quad V = \sum_j V_j

    This is equation (28) of arXiv:1902.08831, with the gamma density normalised. `Method` explains the
    symbols.

    Parameters
    ----------
    a, b
        What the prior adds to the shape and to the rate. The defaults are 1 and 0.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], method="asy").round(4)
    array([-2.57])
    >>> from scipy import stats
    >>> stats.nbinom.logpmf([7], 8 + 1, 1 / 1.5).round(4)
    array([-2.57])
    """

    name = "asy"
    family = kernels.Family.ASY

    a: float = 1.0
    b: float = 0.0

    @override
    def kernel_options(self) -> tuple[float, float]:
        return self.a, self.b


@dataclass(frozen=True, kw_only=True)
class BarlowBeeston(Method):
    r"""The profile over each cell's true number of events, at the cell's mean weight.

    .. math:: L = \max_{\lambda \ge 0}\ P\Big(k;\ x + \sum_j \frac{S_j}{n_j} \lambda_j\Big)
       \prod_j P(n_j; \lambda_j)

    This is equation (9) of arXiv:1902.08831, and the likelihood of ROOT's TFractionFitter. `Method` explains
    the symbols.

    Parameters
    ----------
    empty_sources
        Let an empty cell be a source of no events, with its sample's mean weight, unless the sample has an
        exact cell. The default is True.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], count=[10], method="barlow_beeston").round(4)
    array([-4.599])
    """

    name = "barlow_beeston"
    family = kernels.Family.PROFILE
    probabilistic = False
    can_subtract = True

    empty_sources: bool = True

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        return CellForm(cells.share, spread_factor=0.0, mean_factor=1.0, extra=cells.count)

    @override
    def constant(self, cells: Cells) -> Floats:
        peaks = kernels.log_poisson_peak(cells.count.ravel()).reshape(cells.count.shape)
        return np.add.reduce(peaks)  # type: ignore[no-any-return]


@dataclass(frozen=True, kw_only=True)
class BarlowBeestonWeighted(Method):
    r"""The recommended method: `BarlowBeeston` in units of a typical weight that sparse cells share.

    .. math:: L = \max_{\lambda \ge 0}\ P\Big(k;\ x + \sum_j \tau_j \lambda_j\Big)
       \prod_j \frac{P(\nu_j; \lambda_j)}{P(\nu_j; \nu_j)}, \quad \nu_j = S_j/\tau_j

    The typical weight :math:`\tau_j` is :math:`V_j/S_j` in a cell with 30 effective events or more. Sparser
    cells, empty ones too, take it from a trend over their neighbours. It adds no yield anywhere, and tends to
    Poisson's value with ample simulation. In a sample whose norm has a parameter of interest, an empty cell
    counts only within two bins of a filled one. It is not in the paper. `Method` explains the symbols.

    Parameters
    ----------
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> method = "barlow_beeston_weighted"
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], method=method).round(4)
    array([-2.4739])
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[1e-9], method=method).round(4)  # Poisson's value
    array([-2.8211])
    """

    name = "barlow_beeston_weighted"
    family = kernels.Family.PROFILE
    counts_events = True
    probabilistic = False
    can_subtract = True


@dataclass(frozen=True, kw_only=True)
class BohmZech(Method):
    r"""The profile over one source with the bin's effective number of events and weight.

    .. math:: L = \max_{\lambda \ge 0}\ P\Big(k;\ \frac{V}{S} \lambda\Big)
       P\Big(\frac{S^2}{V}; \lambda\Big), \quad S = x + \sum_j S_j, \quad V = \sum_j V_j

    This is equation (21) of arXiv:1902.08831. `Method` explains the symbols.

    Parameters
    ----------
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], method="bohm_zech").round(4)
    array([-4.443])
    """

    name = "bohm_zech"
    family = kernels.Family.BOHM_ZECH
    probabilistic = False


@dataclass(frozen=True, kw_only=True)
class Chirkin(Method):
    r"""The profile with each event a source of its own.

    .. math:: L = \max_{\lambda \ge 0}\ P\Big(k;\ x + \sum_i w_i \lambda_i\Big) \prod_i P(1; \lambda_i)

    This is equation (20) of arXiv:1902.08831. `Method` explains the symbols.

    Parameters
    ----------
    noise
        A known mean that is added to every bin. The default is 0.
    model_error
        If this :math:`\sigma` is above its default of 0, the data's mean :math:`d` may differ from the
        simulated one :math:`m`, at a cost of :math:`\log^2(d/m) / 2\sigma^2` in log L.
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], weights=[[0.5, 1.0, 2.5]], method="chirkin").round(4)
    array([-5.1745])
    """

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
    r"""The exact compound Poisson, for cells of equal weights whose numbers of events are known means.

    .. math:: L = E\Big[P\Big(k;\ x + \sum_j \frac{S_j}{n_j} c_j\Big)\Big]

    Each :math:`c_j` is a Poisson count with the mean :math:`n_j`. For one sample this is equation (32) of
    arXiv:1902.08831. `Method` explains the symbols.

    Parameters
    ----------
    empty_bins, pseudo_weight
        See `Method`. The defaults are ``"none"`` and ``"max"``.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> mc.logl_bins([7], sumw=[4.0], sumw2=[2.0], count=[8], method="exact_cpd").round(4)
    array([-2.7672])
    """

    name = "exact_cpd"
    family = kernels.Family.COMPOUND
    needs_equal_weights = True

    @override
    def cell_form(self, cells: Cells) -> CellForm:
        return CellForm(cells.share, spread_factor=0.0, mean_factor=1.0, extra=cells.count)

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

    Examples
    --------
    >>> method = get_method("gen3", s=2)
    >>> print(method)
    gen3 (s=2.0)
    >>> method.options["empty_bins"]
    'all'
    """
    if not isinstance(method, Method):
        if not isinstance(method, str) or method.strip().lower() not in METHODS:
            raise unknown_name("method", method, METHODS)
        method = METHODS[method.strip().lower()]()
    for option in options:
        if option not in method.options:
            raise unknown_name("option", option, method.options, method.name)
    return replace(method, **options) if options else method
