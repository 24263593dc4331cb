"""Read simulation and data from trees, histograms and arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, TypeAlias

from ..histograms.counts import Data
from ..histograms.dataset import Dataset
from ..histograms.selection import Selection
from .one_pass import read_all
from .request import Request

if TYPE_CHECKING:
    import hist

__all__ = ["Data", "read_all", "read_data", "read_dataset"]

Formula: TypeAlias = str | Callable[..., Any]


def read_dataset(
    source: object,
    *,
    variable: Formula | Sequence[Formula] | None = None,
    binning: object = None,
    selection: Formula | Sequence[Formula] | None = None,
    weight: Formula | float | None = None,
    scale: float | str = 1.0,
    flow: str = "drop",
    exact: bool = False,
    columns: Sequence[str] | Mapping[str, Formula] = (),
    friends: object = None,
    select: Selection | None = None,
    keep_events: bool = True,
    executor: Executor | None = None,
    chunk_size: int | None = None,
) -> Dataset:
    """Read one simulated sample.

    Parameters
    ----------
    source
        ``"path:object"``, a ``(path, object)`` pair, an open uproot object, a histogram, named arrays
        (a mapping, an awkward array or a data frame), or a list of these. A path may be a glob or a URL.
        The object may be left out if the file has only one.
    variable
        What to bin events by, or a list with one per axis. Like `selection` and `weight`, it is text in the
        spelling of ``TTree::Draw`` or NumPy, or a function whose arguments are named after branches.
    binning
        A list of edges, ``{"bins": N, "range": [low, high]}``, a `hist` axis or a histogram; or a list
        of these, one per variable. Histograms are cut and rebinned to it, with categories matched by
        label. The mapping also takes ``"log": True``, and a ``"label"`` and ``"unit"`` for plots.
    selection
        A cut, or a list of cuts that must all hold.
    weight
        The weight of each event. The default is 1.
    scale
        A factor on all weights. Text may use sums kept in the same files, as in
        ``"831.8 * 59.7e3 / Runs.genEventSumw"`` or ``"1 / cutflow[1]"``.
    flow
        ``"drop"`` leaves out and counts what lies outside the binning. ``"fold"`` adds it to the outer bins.
    exact
        Take the sample as a known mean with no simulation error.
    columns
        Branches or expressions to keep for each event, for a reweighting. A mapping gives them names.
    friends
        Further trees with the same entries, whose branches expressions can use: a source, a list of
        sources, or a mapping from an alias to a source.
    select
        For a histogram's axes of categories, by name or position: the label to take, a list of labels to
        sum, or None to keep the categories as bins.
    keep_events
        False keeps only the sums in each bin, so that memory does not grow with the events.
    executor
        Any `concurrent.futures.Executor`, to read files and ranges of entries side by side. The result is
        the same, bit for bit.
    chunk_size
        The number of entries that are evaluated at once. Four chunks, or one basket if that is more, are
        in memory.

    Returns
    -------
    Dataset
        Its ``report`` counts the entries that were read, selected and dropped.

    Raises
    ------
    InputError
        If any part of the source cannot be read as asked. The message names the file and the cause.

    Examples
    --------
    >>> events = {"mass": [85.0, 91.0, 92.0, 95.0], "charge": [0, 0, 2, 0], "w": [1.0, 0.5, 1.0, 2.0]}
    >>> sample = read_dataset(
    ...     events, variable="mass", binning=[80, 90, 100], selection="charge == 0", weight="w"
    ... )
    >>> sample.sumw, sample.report.selected
    (array([1. , 2.5]), 3)
    """
    request = Request(
        source,
        variable=variable,
        binning=binning,
        selection=selection,
        weight=weight,
        scale=scale,
        flow=flow,
        exact=exact,
        columns=columns,
        friends=friends,
        select=select,
        keep_events=keep_events,
    )
    dataset: Dataset = read_all([request], executor=executor, chunk_size=chunk_size)[0]
    return dataset


def read_data(
    source: object,
    *,
    variable: Formula | Sequence[Formula] | None = None,
    binning: object = None,
    selection: Formula | Sequence[Formula] | None = None,
    flow: str = "drop",
    friends: object = None,
    select: Selection | None = None,
    executor: Executor | None = None,
    chunk_size: int | None = None,
) -> hist.Hist[Any]:
    """Read observed counts from histograms or from events. Data have no weights.

    Parameters
    ----------
    source
        Files, histograms or named arrays, in any form that `read_dataset` takes.
    variable
        What to bin events by, or a list with one per axis: text, or a function of branches.
    binning
        The bins, in any form that `read_dataset` takes. Events need one, and histograms are cut and
        rebinned to it.
    selection
        A cut on events, or a list of cuts that must all hold.
    flow
        ``"drop"`` leaves out what lies outside the binning. ``"fold"`` adds it to the outer bins.
    friends
        Further trees with the same entries, whose branches expressions can use.
    select
        For a histogram's axes of categories, by name or position: the label to take, a list of labels to
        sum, or None to keep the categories as bins.
    executor
        Any `concurrent.futures.Executor`, to read files and ranges of entries side by side.
    chunk_size
        The number of entries that are evaluated at once.

    Returns
    -------
    hist.Hist
        The counts, which can also serve as the `binning` of the samples. Bins that are negative or NaN
        stay so, and a `Likelihood` refuses them unless it masks them.

    Raises
    ------
    InputError
        If the source cannot be read as asked, or holds weighted data.

    Examples
    --------
    >>> read_data({"mass": [85.0, 91.0, 92.0]}, variable="mass", binning=[80, 90, 100]).values()
    array([1., 2.])
    """
    request = Request(
        source,
        is_data=True,
        variable=variable,
        binning=binning,
        selection=selection,
        flow=flow,
        friends=friends,
        select=select,
    )
    data: Data = read_all([request], executor=executor, chunk_size=chunk_size)[0]
    return data.to_hist()
