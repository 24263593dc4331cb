"""The public likelihood, with the forms that fitters and samplers take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from types import MappingProxyType
from typing import Any, TypeVar, overload

import numpy as np
from iminuit.cost import Cost, CostSum
from numpy.typing import ArrayLike, NDArray

from .._arrays import Flags, Floats, as_floats
from ..errors import InputError, listing, warn
from ..histograms.binning import Binning
from ..histograms.dataset import Dataset
from .compiled.model import Point
from .compiled.observation import Observation
from .compiled.sensitivities import Sensitivity, sensitivities
from .compiled.state import Yields
from .core import Core
from .description.description import RegionDescription
from .description.edits import combined
from .description.keys import describe
from .description.parameters import Parameter
from .methods import Method
from .summary import summary, summary_html
from .toys import toy

Scalar = TypeVar("Scalar", bound=np.generic)


class Likelihood(Cost):  # type: ignore[misc]  # iminuit publishes no types
    """The log-likelihood of binned counts against simulated samples, with their statistical error.

    It is immutable, pickles, and may be called from several threads. Called with the parameters' values in
    order, it is an iminuit cost: −2 log L, with a gradient. Likelihoods add, and share parameters by name.

    Parameters
    ----------
    data
        The counts: a histogram or a plain array. ``{"asimov": {"mu": 1}}`` takes the simulation's own yields.
    datasets
        The simulated samples, by name.
    method
        A name, or an object from `get_method`. ``"barlow_beeston_weighted"`` is recommended.
    norms
        For a dataset, a factor on all its weights: a parameter, an expression of parameters, or a number.
    reweights
        For a dataset, a factor on each event's weight: an expression of declared parameters and kept columns,
        or a callable whose arguments are named after them. A callable is differenced, unless it comes as
        ``(callable, {parameter: derivative})``.
    parameters
        For a name, any of ``start``, ``limits``, ``fixed`` and ``constraint``. A constraint is Gaussian,
        ``{mean, sigma}``, in which sigma may be ``[below, above]``; or Poisson, ``{count, scale}``; or None.
    systematics
        For a name, an entry or a list of them. An entry has ``samples`` and is one of three kinds.
        A rate has ``rate`` (κ or ``[down, up]``), and may have ``interpolation``.
        A shape has ``up`` and ``down`` (a dataset or an array of yields, or one for each sample by name; one
        side alone is mirrored), and may have ``blend``.
        A parameter for each bin has ``per_bin`` (``"free"``, ``"gaussian"``, ``"poisson"`` or
        ``"additive"``), and may have ``sigma``, ``names``, ``unit`` and ``simulation``.
    morphing
        For a dataset, how its shapes act: any of ``log``, ``normalise`` and ``floor``.
    constraints
        A list of joint Gaussian constraints, each with ``parameters``, ``mean`` and ``covariance``.
        A parameter may be in several, and have a constraint of its own beside them.
    penalties
        A list of ``{expression, width}``, each of which adds −expression²/2·width² to log L. They are no
        measurements, so Asimov data and toys leave them centred at 0.
    groups
        Named lists of parameters, by which a fit can split its error.
    poi
        The parameter of interest, or a list of them.
    mask
        True for the bins to keep, or ``{"exclude": [[low, high], ...]}``. False masks the region whole.
    negative
        ``"warn"`` takes a cell whose weights sum below 0 as empty. ``"error"`` refuses it.
    name
        The name of the region.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> signal = mc.Dataset.from_moments([2.0, 6.0], [0.04, 0.12])
    >>> top = mc.Dataset.from_moments([50.0, 20.0], [25.0, 10.0])
    >>> llh = mc.Likelihood(
    ...     [54, 29],
    ...     {"signal": signal, "top": top},
    ...     method="barlow_beeston_weighted",
    ...     norms={"signal": "mu"},
    ...     systematics={"top_rate": {"samples": ["top"], "rate": 1.1}},
    ... )
    >>> list(llh.parameters)
    ['mu', 'top_rate']
    >>> llh.logl(mu=1.5) > llh.logl(mu=0)
    True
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
        morphing: Mapping[str, Any] | None = None,
        constraints: Sequence[Mapping[str, Any]] | None = None,
        penalties: Sequence[Mapping[str, Any]] | None = None,
        groups: Mapping[str, Sequence[str]] | None = None,
        poi: str | Sequence[str] | None = None,
        mask: ArrayLike | Mapping[str, Any] | None = None,
        negative: str = "warn",
        name: str = "main",
    ) -> None:
        own = {"data": data, "datasets": datasets, "norms": norms, "reweights": reweights, "mask": mask}
        description = describe(
            {name: own | {"systematics": systematics, "morphing": morphing}},
            method=method,
            parameters=parameters,
            constraints=constraints,
            penalties=penalties,
            groups=groups,
            poi=poi,
            negative=negative,
        )
        self.__setstate__(Core.unblinded(description))
        self.core.require_names(description.parameters, "the norms, reweights or systematics")
        for message in self.warnings:
            warn(message)

    def __setstate__(self, core: Core) -> None:
        self.core = core  # for this package alone
        limits = zip(core.low.tolist(), core.high.tolist(), strict=True)
        Cost.__init__(self, dict(zip(core.parameters, limits, strict=True)), 0)

    def __reduce__(self) -> tuple[Any, ...]:
        return likelihood_of, (self.core,)

    @cached_property
    def _observation(self) -> Observation:
        self.core.require_whole()
        return self.core.observation

    @classmethod
    def combine(cls, likelihoods: Iterable[Likelihood]) -> Likelihood:
        """Add likelihoods.

        Parameters
        ----------
        likelihoods
            They share parameters by name. Regions that share a name are numbered: ``main``, ``main_2``.

        Returns
        -------
        Likelihood
            Of all their regions, with each constraint counted once.
        """
        parts = list(likelihoods)
        if not parts or not all(isinstance(part, Likelihood) for part in parts):
            raise InputError("combine takes one or more likelihoods")
        return likelihood_of(parts[0].core.edited(combined([part.core.description for part in parts])))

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
        poi: str | Sequence[str] | None = None,
    ) -> Likelihood:
        """Make a changed copy. New data, start values or fixed parameters compile nothing again.

        Parameters
        ----------
        method, poi
            A method for all regions, and a parameter of interest.
        data, mask
            Counts and a mask, as for a new likelihood (`asimov` makes Asimov data). Over several regions,
            a mapping from some of their names to that.
        datasets
            They replace those of the same name, and their shapes follow them. Over several regions, a mapping
            from some of the regions' names to that.
        parameters
            It updates only the names and keys that it has.

        Returns
        -------
        Likelihood
            It warns only of what is newly left out or emptied.
        """
        core = self.core.changed(
            method=method, data=data, datasets=datasets, mask=mask, parameters=parameters, poi=poi
        )
        said = set(self.core.cell_warnings())
        for message in core.cell_warnings():
            if message not in said:
                warn(message)
        return likelihood_of(core)

    def asimov(self, /, **values: float) -> Likelihood:
        """Replace the data by the simulation's yields, for expected results and blind work.

        Parameters
        ----------
        **values
            The true values. A parameter that is left out takes its start value.

        Returns
        -------
        Likelihood
            With those yields for its data, and its constraints centred on those values.
        """
        return likelihood_of(self.core.asimov(values))

    def toy(self, /, seed: int, **values: float) -> Likelihood:
        """Draw one pseudo-experiment: new data, auxiliary data and simulation.

        Parameters
        ----------
        seed
            The same seed gives the same toy.
        **values
            The true values. A parameter that is left out takes its start value.

        Returns
        -------
        Likelihood
            Under the same method. The truth is the simulation's own yields, so the data play no part. Under
            ``bin_parameters`` the simulation is drawn through the auxiliary data of those parameters.
        """
        return likelihood_of(toy(self.core, seed, values))

    def _checked(self, x: Point) -> Point:
        if len(x) != len(self.core.index):
            raise InputError(f"there are {len(x)} values for the parameters {listing(self.core.index, 30)}")
        return x

    def logl(self, /, **values: float) -> float:
        """Give log L, constraints included.

        Parameters
        ----------
        **values
            By name. A parameter that is left out takes its start value.

        Returns
        -------
        float
            It is −∞ where a bin has data and an expectation of 0.
        """
        return self._observation.logl(self.core.point(values))

    def logl_bins(self, /, **values: float) -> Floats:
        """Give each bin's log L.

        Parameters
        ----------
        **values
            As for `logl`.

        Returns
        -------
        numpy.ndarray
            In the binning's shape; over several regions, flat and one after another.
        """
        bins = self._observation.at(self.core.point(values)).logl_bins()
        return bins.reshape(self.core.data[0].shape) if len(self.core.data) == 1 else bins

    def logl_gradient(self, /, **values: float) -> dict[str, float]:
        """Give the gradient of log L.

        Parameters
        ----------
        **values
            As for `logl`.

        Returns
        -------
        dict
            The derivative in each parameter, by name.
        """
        gradient = self._observation.gradient(self.core.point(values))[1]
        return dict(zip(self.core.index, gradient.tolist(), strict=True))

    def logl_at(self, x: Point, /) -> float:
        """Give log L from an array.

        Parameters
        ----------
        x
            All values, in the order of `parameters`.

        Returns
        -------
        float
            As `logl` does.
        """
        return self._observation.logl(self._checked(x))

    def logl_and_gradient_at(self, x: Point, /) -> tuple[float, Floats]:
        """Give log L and its gradient from an array.

        Parameters
        ----------
        x
            All values, in the order of `parameters`.

        Returns
        -------
        logl : float
            As `logl` does.
        gradient : numpy.ndarray
            In the same order.
        """
        return self._observation.gradient(self._checked(x))

    def logl_hessian_at(self, x: Point, /) -> Floats:
        """Give the Hessian of log L.

        Parameters
        ----------
        x
            All values, in the order of `parameters`.

        Returns
        -------
        numpy.ndarray
            The symmetric matrix of second derivatives in that order. It is NaN where log L is −∞.
        """
        logl, _, hessian = self._observation.hessian(self._checked(x))
        return hessian if logl > -math.inf else np.full_like(hessian, math.nan)

    @overload
    def log_probability(self, x: Sequence[float], /) -> float: ...
    @overload
    def log_probability(self, x: ArrayLike, /) -> Any: ...
    def log_probability(self, x: ArrayLike, /) -> Any:
        """Give log L with a flat prior inside the limits, for samplers such as emcee.

        Parameters
        ----------
        x
            The values in the order of `parameters`, or a row of them for each walker. A fixed parameter is
            held at its start whatever its value here, so leave all of those out.

        Returns
        -------
        float or numpy.ndarray
            `logl_at`, but −∞ outside the parameters' limits and wherever the model refuses the values.
        """
        given, core, seen = as_floats(x, "the values of the parameters"), self.core, self._observation
        rows, varied = np.atleast_2d(given), self._varied
        if rows.ndim > 2 or rows.shape[1] not in (len(varied), varied.sum()):
            raise InputError(
                f"there are {rows.shape[-1]} values for the parameters {listing(core.index, 30)}"
            )
        points, found = np.tile(core.start, (len(rows), 1)), np.full(len(rows), -math.inf)
        points[:, varied] = rows[:, varied] if rows.shape[1] == len(varied) else rows
        for i in np.flatnonzero(((points >= core.low) & (points <= core.high)).all(axis=1)).tolist():
            with suppress(InputError):
                found[i] = seen.logl(points[i])
        return found if given.ndim == 2 else float(found[0])

    @cached_property
    def _varied(self) -> Flags:
        return np.array([not each.fixed for each in self.core.parameters.values()], dtype=bool)

    # iminuit's hooks. They are private there, and tests/model/test_cost.py pins them.
    def _value(self, args: Sequence[float]) -> float:
        return -2.0 * self._observation.logl(self._checked(args))

    def _grad(self, args: Sequence[float]) -> Floats:
        return -2.0 * self._observation.gradient(self._checked(args))[1]

    def _has_grad(self) -> bool:
        return True

    def _ndata(self) -> float:
        return math.inf  # as for unbinned costs: −2 log L with its constants is no χ²

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Each parameter's start, limits, fixing and constraint, in the order of the array forms."""
        return MappingProxyType(self.core.parameters)

    @property
    def unconstrained(self) -> tuple[str, ...]:
        """The parameters on which no bin depends."""
        return self.core.unconstrained

    @property
    def poi(self) -> str | None:
        """The first of the `pois`."""
        return next(iter(self.pois), None)

    @property
    def pois(self) -> tuple[str, ...]:
        """The parameters of interest: those that were named, in order, or else ``mu`` if there is one."""
        return self.core.pois

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The named groups of parameters."""
        return self.core.groups

    @property
    def asimov_values(self) -> dict[str, float] | None:
        """The values that were given to `asimov`, or None if the data are not from there."""
        return self.core.asimov_values

    @property
    def start(self) -> Floats:
        """The start values, in the order of `parameters`."""
        return np.array(self.core.start)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """The limits as `scipy.optimize` takes them. Both limits of a fixed parameter are its start."""
        ends = zip(
            self.core.parameters.values(), self.core.low.tolist(), self.core.high.tolist(), strict=True
        )
        return [(p.start, p.start) if p.fixed else (low, high) for p, low, high in ends]

    @cached_property
    def _parts(self) -> dict[str, Likelihood]:
        return {region.name: likelihood_of(self.core.part(i)) for i, region in enumerate(self.core.regions)}

    @property
    def regions(self) -> dict[str, Likelihood]:
        """The single-region likelihoods, by name."""
        return dict(self._parts)

    @property
    def method(self) -> Method:
        """The method, which all regions must share."""
        methods = self.core.methods
        if len(methods) > 1:
            raise InputError(f"the regions have different methods: {listing(methods)}")
        return methods[0]

    @property
    def left_out(self) -> Flags:
        """True for the bins with data and no simulation, laid out as `logl_bins`."""
        return _joined(self.core.left_out())

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was emptied, left out or filled in."""
        return tuple(dict.fromkeys((*self.core.cell_warnings(), *self.core.pseudo_warnings())))

    @property
    def _region(self) -> RegionDescription:
        if len(self.core.regions) > 1:
            names = listing(region.name for region in self.core.regions)
            raise InputError(f"this belongs to one region: take it from .regions, which has {names}")
        return self.core.description.regions[0]

    def yields(self, /, **values: float) -> dict[str, Yields]:
        """Give what each dataset of a single region expects in each bin.

        Parameters
        ----------
        **values
            As for `logl`.

        Returns
        -------
        dict
            By sample, an object with the arrays ``sumw``, ``sumw2``, ``count``, ``pseudo`` and ``mean``.
        """
        name = self._region.name
        return self.core.at(self.core.point(values)).by_sample()[name]

    def sensitivities(self, /, **values: float) -> dict[str, Sensitivity]:
        """Give the derivatives of a single region's log L in each dataset.

        Parameters
        ----------
        **values
            As for `logl`.

        Returns
        -------
        dict
            By sample, an object with the derivatives in its ``norm``, its ``cells`` and its ``events``.
        """
        _ = self._region
        return sensitivities(self._observation.at(self.core.point(values)), self.core.parameters)

    @property
    def name(self) -> str:
        """The name of a single region."""
        return self._region.name

    @property
    def data(self) -> Floats:
        """The counts of a single region."""
        return self.core.data[self.core.description.regions.index(self._region)]

    @property
    def binning(self) -> Binning | None:
        """The edges of a single region, or None for plain arrays."""
        return self._region.binning

    @property
    def mask(self) -> Flags:
        """True for the bins that a single region keeps."""
        return self._region.mask

    @property
    def datasets(self) -> Mapping[str, Dataset]:
        """The samples of a single region."""
        return MappingProxyType(self._region.datasets)

    def __repr__(self) -> str:
        return summary(self.core)

    def _repr_html_(self) -> str:
        return summary_html(self.core)


def likelihood_of(core: Core) -> Likelihood:
    """Give the public face of a core."""
    likelihood = Likelihood.__new__(Likelihood)
    likelihood.__setstate__(core)
    return likelihood


def _joined(parts: Sequence[NDArray[Scalar]]) -> NDArray[Scalar]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=None)
