"""The likelihoods as one plain function, for people who bring their own binning and fitter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats, as_floats
from ..errors import InputError, warn
from ..histograms.counts import as_counts
from ..histograms.dataset import Dataset
from .core import Core
from .description.keys import describe
from .methods import Method


def logl_bins(
    counts: ArrayLike,
    *,
    weights: Sequence[Any] | None = None,
    sumw: ArrayLike | None = None,
    sumw2: ArrayLike | None = None,
    count: ArrayLike | None = None,
    method: str | Method = "gen2",
) -> Floats:
    """Give each bin's log-likelihood, from event weights or from their sums.

    Each call sorts the cells and applies the priors anew, so a cell whose weights reach 0 becomes empty. In a
    fit, a `Likelihood` is faster, and continuous there.

    Parameters
    ----------
    counts
        The data in each bin.
    weights
        For each dataset, one array of event weights per bin. For a single dataset, the arrays alone.
    sumw, sumw2, count
        In place of `weights`: Σw, Σw² and, if known, the number of events. Each has the shape of `counts`,
        with a first axis more for several datasets.
    method
        A name, or an object from `get_method`.

    Returns
    -------
    numpy.ndarray
        In the shape of `counts`. A bin with no simulation has 0, with a warning if it holds data.

    Examples
    --------
    Two samples in three bins, from their sums, and one sample in two bins, from its events:

    >>> sumw, sumw2 = [[9.0, 5.0, 1.0], [2.0, 0.5, 0.1]], [[3.0, 2.0, 0.5], [0.1, 0.02, 0.01]]
    >>> logl_bins([12, 7, 0], sumw=sumw, sumw2=sumw2).round(3)
    array([-2.337, -2.233, -0.906])
    >>> logl_bins([12, 7], weights=[[4.0, 3.5, 5.0], [6.0, 0.5]], method="gen1").round(3)
    array([-3.573, -3.736])
    """
    data, _ = as_counts(counts)
    if np.iterable(weights) and sumw is None and sumw2 is None and count is None:
        is_single = not any(np.iterable(next(iter(part), 0)) for part in weights if np.iterable(part))
        datasets = [Dataset.from_bins(part) for part in ([weights] if is_single else weights)]
    elif weights is None and sumw is not None and sumw2 is not None:
        given = [as_floats(x, "the sums of weights") for x in (sumw, sumw2, count) if x is not None]
        stacks = [np.atleast_1d(x)[np.newaxis] if x.ndim <= data.ndim else x for x in given]
        if len({stack.shape for stack in stacks}) > 1:
            raise InputError(f"sumw, sumw2 and count must have one shape, not {[x.shape for x in given]}")
        datasets = [Dataset.from_moments(*moments) for moments in zip(*stacks, strict=True)]
    else:
        raise InputError("give either a list of `weights`, or `sumw` and `sumw2`")
    core = Core(
        describe(
            {"main": {"data": data, "datasets": {str(i): x for i, x in enumerate(datasets)}}}, method=method
        )
    )
    for message in (*core.cell_warnings(), *core.pseudo_warnings()):
        warn(message)
    return core.at([]).logl_bins().reshape(data.shape)
