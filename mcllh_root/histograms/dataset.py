"""One simulated sample in bins: the sums of its weights and, where it has them, its events."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats, Integers, as_floats, freeze
from ..errors import InputError, warn
from .binning import NAN, OVERFLOW, UNDERFLOW, Binning, bin_label
from .events import Events, cell_sums
from .histogram import Contents, refuse_bins
from .rebinning import Rebinner
from .selection import Selection, selected
from .tally import Report

_MOST_ROWS = 50


class _Count:
    """The field `Dataset.count`. If none is given, it is the effective count, worked out on first use.

    Most datasets of a large analysis are variations, of which only Σw is ever read.
    """

    @overload
    def __get__(self, dataset: None, owner: object) -> None: ...
    @overload
    def __get__(self, dataset: Dataset, owner: object) -> Floats: ...
    def __get__(self, dataset: Dataset | None, owner: object) -> Floats | None:
        if dataset is None:
            return None  # the field's default
        count: Floats | None = vars(dataset)["count"]
        if count is None:
            vars(dataset)["count"] = count = effective_count(dataset.sumw, dataset.sumw2)
            freeze(count)
        return count

    def __set__(self, dataset: Dataset, count: Floats | None) -> None:
        vars(dataset)["count"] = count


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Dataset:
    """One simulated sample in bins. It is immutable.

    Make one with `from_events`, `from_bins`, `from_histogram`, `from_moments` or `mcllh_root.read_dataset`.
    The constructor checks and copies nothing, and makes its arrays read-only.

    Attributes
    ----------
    count, sumw, sumw2 : ndarray
        Per bin, the number of events, Σw and Σw². The count is infinite in an exact cell, which is one
        with a positive Σw and no Σw². Where the events are unknown, it is ``max(1, (Σw)²/Σw²)``.
    max_weight : ndarray or None
        Per bin, the largest event weight. None for input that never had events.
    events : Events or None
        The single events.
    binning : Binning or None
        The edges, or None for plain arrays.
    exact : bool
        The whole sample is a known mean with no simulation error.
    report : Report or None
        How many entries were read, selected and dropped.

    Examples
    --------
    >>> sample = Dataset.from_events([0.5, 0.7, 1.5], [1.0, 2.0, 0.5], binning=[0, 1, 2])
    >>> sample.count, sample.sumw, sample.sumw2
    (array([2., 1.]), array([3. , 0.5]), array([5.  , 0.25]))
    """

    count: _Count = _Count()
    sumw: Floats
    sumw2: Floats
    max_weight: Floats | None = None
    events: Events | None = None
    binning: Binning | None = None
    exact: bool = False
    report: Report | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        if self.exact:
            fields["sumw2"], fields["count"] = np.zeros(self.shape), None
        freeze(fields["count"], self.sumw, self.sumw2, self.max_weight)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        freeze(state["count"], self.sumw, self.sumw2, self.max_weight)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of bins along each axis."""
        return self.sumw.shape

    def without_events(self) -> Dataset:
        """Give the same sums and largest weights, without the memory of the events."""
        return self if self.events is None else replace(self, events=None)

    @classmethod
    def from_bins(
        cls, weights: Iterable[ArrayLike], *, binning: object = None, exact: bool = False
    ) -> Dataset:
        """Make a dataset from the weights of the events in each bin.

        Parameters
        ----------
        weights
            One flat array for each bin, in C order if there are several axes. Weights of 0 are dropped.
        binning
            The bins, in any form that `from_events` takes. By default the dataset has no edges.
        exact
            Take the sample as a known mean with no simulation error.

        Returns
        -------
        Dataset
            It holds the events, so every method can use it.

        Examples
        --------
        >>> Dataset.from_bins([[0.5, 1.5], [], [2.0]]).sumw
        array([2., 0., 2.])
        """
        if not isinstance(weights, Iterable):
            raise InputError("from_bins takes one array of weights per bin")
        cells = [as_floats(cell, "the weights of a bin") for cell in weights]
        if not cells or any(cell.ndim != 1 for cell in cells):
            raise InputError("from_bins takes one flat array of weights per bin, such as [[0.5, 1.2], []]")
        edges = None if binning is None else Binning.of(binning)
        if edges is not None and edges.size != len(cells):
            raise InputError(f"there are weights for {len(cells)} bins, but the binning has {edges}")
        index = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])
        shape = (len(cells),) if edges is None else edges.shape
        return _from_index(index, np.concatenate(cells), {}, shape, edges, exact)

    @classmethod
    def from_events(
        cls,
        values: ArrayLike,
        weights: ArrayLike | None = None,
        *,
        binning: object,
        flow: str = "drop",
        columns: Mapping[str, ArrayLike] | None = None,
        exact: bool = False,
    ) -> Dataset:
        """Bin events.

        Parameters
        ----------
        values
            The variable of each event. For several axes, a list with one array per axis.
        weights
            One per event, or one for all. The default is 1. Events of weight 0 are dropped.
        binning
            A list of edges, ``{"bins": N, "range": [low, high]}``, a `hist` axis or a histogram; or a
            list of these, one per axis. The mapping also takes ``"log"``, ``"label"`` and ``"unit"``.
        flow
            ``"drop"`` leaves out and counts events outside the binning. ``"fold"`` adds them to the
            outer bins.
        columns
            Further values per event, by name, that a reweighting may use.
        exact
            Take the sample as a known mean with no simulation error.

        Returns
        -------
        Dataset
            It holds the events, so every method can use it. Its ``report`` counts those that were dropped.

        Examples
        --------
        >>> decades = {"bins": 2, "range": [1, 100], "log": True}
        >>> sample = Dataset.from_events([2, 20, 30, 500], binning=decades)
        >>> sample.count, sample.report.overflow
        (array([1., 2.]), 1)
        """
        variables = np.atleast_2d(as_floats(values, "the events' values"))
        edges = Binning.of(binning, 1 if len(variables) == 1 else None)
        if variables.ndim != 2 or len(variables) != edges.ndim:
            raise InputError(
                f"the values have shape {variables.shape}, but a binning of {edges.ndim} axes needs one flat "
                "array of values per axis"
            )
        length = variables.shape[1]
        event_weights = _per_event(1.0 if weights is None else weights, length, "the weights")
        kept = {name: _per_event(x, length, f"the values of {name!r}") for name, x in (columns or {}).items()}
        index = edges.index(list(variables), flow)
        return _from_index(index, event_weights, kept, edges.shape, edges, exact)

    @classmethod
    def from_histogram(
        cls, histogram: object, *, scale: float = 1.0, exact: bool = False, select: Selection | None = None
    ) -> Dataset:
        """Make a dataset from a histogram in memory.

        Parameters
        ----------
        histogram
            A histogram of uproot, PyROOT or the UHI protocol, or NumPy's ``(values, edges)``. Whole numbers
            without other variances are that many events. With variances, a bin has the effective count
            ``max(1, (Σw)²/Σw²)``. Other contents without variances are refused unless they are `exact`.
        scale
            A factor on all weights.
        exact
            Take the sample as a known mean with no simulation error.
        select
            For axes of categories, by name or position: the label to take, a list of labels to sum, or
            None to keep the categories as bins.

        Returns
        -------
        Dataset
            Its ``report`` has the contents of the under- and overflow bins, which are left out.

        Examples
        --------
        >>> import hist
        >>> filled = hist.Hist.new.StrCat(["top", "w", "z"], name="process").Reg(2, 0, 2).Double()
        >>> filled = filled.fill(["top", "w", "z", "z"], [0.5, 0.5, 0.5, 1.5])
        >>> Dataset.from_histogram(filled, select={"process": ["w", "z"]}, scale=0.5).sumw
        array([1. , 0.5])
        """
        parts = selected(Contents.of(histogram), select)
        return from_contents(*Rebinner().simulation(parts, None, "drop", exact), scale, exact)

    @classmethod
    def from_moments(
        cls, sumw: ArrayLike, sumw2: ArrayLike, count: ArrayLike | None = None, *, binning: object = None
    ) -> Dataset:
        """Make a dataset from the sums of weights in each bin.

        Parameters
        ----------
        sumw, sumw2
            Σw and Σw², in one shape. A bin with a positive Σw and no Σw² is exact.
        count
            The number of events in each bin, which may be any positive number. The default is the
            effective count, ``max(1, (Σw)²/Σw²)``.
        binning
            The bins, in any form that `from_events` takes. By default the dataset has no edges.

        Returns
        -------
        Dataset
            It has no single events, so methods that need those refuse it.

        Examples
        --------
        >>> Dataset.from_moments([6.0, 5.0], [4.0, 0.0]).count
        array([ 9., inf])
        """
        first, second = _bin_values(sumw, "the sums of weights"), _bin_values(sumw2, "the sums of weights")
        counts = None if count is None else _bin_values(count, "the counts")
        edges = binning if binning is None or isinstance(binning, Binning) else Binning.of(binning)
        for other in (second, counts, edges):
            if other is not None and (other.shape != first.shape or first.size == 0):
                shapes = [x.shape for x in (first, second, counts, edges) if x is not None]
                raise InputError(
                    f"sumw, sumw2, count and binning must have one shape, with bins, not {shapes}"
                )
        _check_sums(first, second, edges)
        if counts is not None:
            has_events = second > 0
            wrong = has_events & (first > 0) & ~((counts > 0) & np.isfinite(counts))
            refuse_bins(wrong | ~(counts >= 0), counts, edges, "a filled cell needs a positive, finite count")
            counts = np.where(has_events, counts, effective_count(first, second))
        # A large model makes 100,000 of these, and the frozen class's constructor is slow.
        dataset = object.__new__(cls)
        dataset.__setstate__({"count": counts, "sumw": first, "sumw2": second, "binning": edges})
        return dataset

    def __repr__(self) -> str:
        bins = " × ".join(map(str, self.shape))
        if self.exact:
            return f"<Dataset: {bins} bins, sum of weights {self.sumw.sum():.6g}, exact>"
        kind = "effective events" if self.max_weight is None else "events"
        count = self.count[np.isfinite(self.count)].sum()
        return (
            f"<Dataset: {bins} bins ({np.count_nonzero(self.sumw <= 0)} empty), {count:.0f} {kind}, "
            f"sum of weights {self.sumw.sum():.6g} ± {math.sqrt(self.sumw2.sum()):.3g}>"
        )

    def _repr_html_(self) -> str:
        from .._tables import Table

        rows: list[list[object]] = [
            [bin_label(self.binning, i), self.count.flat[i], self.sumw.flat[i], math.sqrt(self.sumw2.flat[i])]
            for i in range(min(self.sumw.size, _MOST_ROWS))
        ]
        if self.sumw.size > _MOST_ROWS:
            rows.append([f"and {self.sumw.size - _MOST_ROWS} more", None, None, None])
        return Table(("bin", "count", "sum of weights", "error"), rows, repr(self)[1:-1]).html()


def effective_count(sumw: Floats, sumw2: Floats) -> Floats:
    """Give ``max(1, (Σw)²/Σw²)``: infinite for an exact cell, and 0 where there is nothing."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        count = np.maximum(1.0, sumw / sumw2 * sumw)
    return np.where(sumw2 > 0, count, np.where(sumw > 0, np.inf, 0.0))


def from_contents(
    values: Floats, variances: Floats | None, binning: Binning, report: Report, scale: float, exact: bool
) -> Dataset:
    """Take over what `Rebinner.simulation` gives: without variances, the values count events."""
    if isinstance(scale, bool) or not isinstance(scale, (float, Real)) or not math.isfinite(scale):
        raise InputError(f"`scale` must be a finite number, not {scale!r:.60}")
    scale = float(scale)
    sumw, sumw2 = values, values if variances is None else variances
    if scale != 1:
        with np.errstate(over="ignore", invalid="ignore"):
            sumw, sumw2 = sumw * scale, sumw2 * scale * scale
    _check_sums(sumw, sumw2, binning)
    count = events = largest = None
    if variances is None:
        filled = sumw != 0
        count = np.where(sumw2 > 0, values, np.where(sumw > 0, np.inf, 0.0))
        largest = np.where(filled, max(scale, 0.0), 0.0)
        offsets = np.concatenate([[0], np.cumsum(filled.ravel())])
        events = Events(offsets, np.full(offsets[-1], scale), values[filled])
    return Dataset(
        count=count,
        sumw=sumw,
        sumw2=sumw2,
        max_weight=largest,
        events=events,
        binning=binning,
        exact=exact,
        report=report,
    )


def _from_index(
    index: Integers,
    weights: Floats,
    columns: Mapping[str, Floats],
    shape: tuple[int, ...],
    binning: Binning | None,
    exact: bool,
) -> Dataset:
    finite = np.isfinite(weights)
    if not finite.all():
        first = int(finite.argmin())
        raise InputError(f"weights must be finite, but event {first} has {weights[first]}")
    read = len(weights)
    kept = (index >= 0) & (weights != 0)
    dropped: dict[str, int] = {}
    if not kept.all():
        codes = index[weights != 0]
        named = {"nan": NAN, "underflow": UNDERFLOW, "overflow": OVERFLOW}
        dropped = {name: int(np.count_nonzero(codes == code)) for name, code in named.items()}
        dropped["zero_weight"] = read - len(codes)
        index, weights, columns = index[kept], weights[kept], {name: x[kept] for name, x in columns.items()}

    report = Report(read=read, selected=read, negative=int(np.count_nonzero(weights < 0)), **dropped)
    if report.nan:
        warn(report.nan_warning())

    size = math.prod(shape)
    count, sumw, sumw2, largest = (x.reshape(shape) for x in cell_sums(index, weights, size))
    _check_sums(sumw, sumw2, binning)
    count[(sumw > 0) & (sumw2 == 0)] = np.inf  # weights so small that their squares underflow
    return Dataset(
        count=count,
        sumw=sumw,
        sumw2=sumw2,
        max_weight=largest,
        events=Events.sort(index, weights, size, columns),
        binning=binning,
        exact=exact,
        report=report,
    )


def _per_event(given: ArrayLike, length: int, what: str) -> Floats:
    array = as_floats(given, what)
    if array.ndim == 0:
        return np.full(length, array)
    if array.shape != (length,):
        raise InputError(f"{what} have shape {array.shape}, but there are {length} events")
    return array


def _bin_values(given: ArrayLike, what: str) -> Floats:
    """Copy to float64 with at least one axis. Plain arrays of floats need no checks."""
    if type(given) is np.ndarray and given.ndim and given.dtype.kind == "f":
        return given.astype(np.float64, "C")
    return np.atleast_1d(as_floats(given, what))


def _check_sums(sumw: Floats, sumw2: Floats, binning: Binning | None) -> None:
    # A NaN or an infinity in either array shows in their product.
    if math.isfinite(np.vdot(sumw, sumw2)) and sumw2.item(sumw2.argmin()) >= 0:
        return
    refuse_bins(~np.isfinite(sumw), sumw, binning, "the sum of weights must be finite")
    wrong = ~(np.isfinite(sumw2) & (sumw2 >= 0))
    refuse_bins(wrong, sumw2, binning, "the sum of squared weights must be finite and not negative")
