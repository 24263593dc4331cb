"""What the samples expect before and after a fit, with errors from the parameters and the simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Flags, Floats, as_floats
from ..._display import Displayed
from ...errors import InputError
from ...histograms.binning import Binning
from ...histograms.to_hist import data_hist, weighted_hist
from ...kernels.threads import threads_for
from ...model.compiled.chords import shown_yields
from ...model.core import Core
from ...model.description.parameters import require_known
from ..minimise.profile import BestFit
from .propagation import Spread, region_errors, with_sums

if TYPE_CHECKING:
    import hist


@dataclass(frozen=True, eq=False)
class Prediction:
    """The yields of one sample, or of all, in one region. Arrays have the shape of its binning.

    Attributes
    ----------
    values, errors
        The mean that the method uses in each bin, and its whole error. A masked bin has the simulation's sum.
    simulation_errors
        The part of `errors`, in quadrature, that is due to the size of the simulation.
    pseudo
        How much of `values` comes from pseudo-events.
    sum, sum_error, sum_simulation_error, sum_pseudo
        The same for the sum over the bins that are not masked, or over all if the region is masked whole.
    """

    values: Floats
    errors: Floats
    simulation_errors: Floats
    pseudo: Floats
    sum: float
    sum_error: float
    sum_simulation_error: float
    sum_pseudo: float

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values."""
        return {field.name: np.asarray(getattr(self, field.name)).tolist() for field in fields(self)}


@dataclass(frozen=True, eq=False)
class RegionYields:
    """One region's data and predictions.

    Attributes
    ----------
    binning, mask
        Its edges, or None for plain arrays, and True for the bins that the fit keeps.
    data
        The counts. They are NaN in masked bins, because a mask often blinds them.
    samples, total
        A `Prediction` for each sample by name, and one for their sum.
    """

    binning: Binning | None
    mask: Flags
    data: Floats
    samples: dict[str, Prediction]
    total: Prediction
    spread: Spread  # how the total's bins vary together, for `error_of`

    def to_hist(self, sample: str | None = None) -> hist.Hist[Any]:
        """Give yields as a histogram, whose variances are the squares of their errors.

        Parameters
        ----------
        sample
            A sample's name, or ``"data"``. The default is the total.

        Returns
        -------
        hist.Hist
            On the region's binning, or on the bins' numbers if it has none.
        """
        binning = self.binning or Binning(
            tuple(np.arange(size + 1.0) for size in self.mask.shape), ("",) * self.mask.ndim
        )
        if sample == "data" and sample not in self.samples:
            return data_hist(self.data, binning)
        require_known([] if sample is None else [sample], [*self.samples, "data"], "sample", "this region")
        found = self.total if sample is None else self.samples[sample]
        return weighted_hist(found.values, found.errors**2, binning)

    def error_of(self, weights: ArrayLike) -> Floats:
        """Give the error of any sum over the total's bins, such as those of a projection.

        Parameters
        ----------
        weights
            A factor for each bin, in the binning's shape. Axes before those give several sums.

        Returns
        -------
        numpy.ndarray
            The error of each sum, with the correlations between the bins.
        """
        factors = as_floats(weights, "the weights of the bins")
        leading = factors.shape[: factors.ndim - self.mask.ndim]
        if factors.shape != (*leading, *self.mask.shape):
            raise InputError(
                f"the weights have the shape {factors.shape}, which must end in {self.mask.shape}"
            )
        errors: Floats = self.spread.summed(factors.reshape(-1, self.mask.size).T).errors()[0]
        return errors.reshape(leading)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values, with the binning's `edges`."""
        return {
            "edges": None if self.binning is None else [x.tolist() for x in self.binning.edges],
            "mask": self.mask.tolist(),
            "data": self.data.tolist(),
            "samples": {name: sample.to_dict() for name, sample in self.samples.items()},
            "total": self.total.to_dict(),
        }


@dataclass(frozen=True, repr=False, eq=False)
class FitYields(Displayed, Mapping[str, RegionYields]):
    """A mapping from each region's name to its `RegionYields`.

    Attributes
    ----------
    regions
        The same, as a dictionary.
    prefit
        Whether they are at the start values with the constraints' errors, in place of a fit's.
    asimov
        The values whose Asimov data the data are, or None.
    """

    regions: dict[str, RegionYields]
    prefit: bool
    asimov: dict[str, float] | None

    def __getitem__(self, name: str) -> RegionYields:
        return self.regions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.regions)

    def __len__(self) -> int:
        return len(self.regions)

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes as plain values."""
        regions = {name: region.to_dict() for name, region in self.regions.items()}
        return {"asimov": self.asimov, "prefit": self.prefit, "regions": regions}


def prefit_yields(core: Core) -> FitYields:
    """Give the yields at the start values, with the errors of the constraints and of the simulation."""
    return _yields(
        core,
        core.start,
        core.constraints.given(core.free).covariance(),
        np.zeros((0, len(core.start))),
        prefit=True,
    )


def postfit_yields(core: Core, best: BestFit) -> FitYields:
    """Give the yields at a fit's values, with the errors of its covariance and of the simulation."""
    return _yields(core, best.maximum.point, best.covariance, best.flat, prefit=False)


def _yields(core: Core, x: Floats, covariance: Floats, flat: Floats, *, prefit: bool) -> FitYields:
    state, regions = core.at(x), {}
    values, pseudo = shown_yields(state), state.yields.pseudo
    with threads_for(core.model.compiled.dense_rows):
        found = region_errors(core, state, covariance, flat, fitted=not prefit)
        for region, cells, counts, (errors, spread) in zip(
            core.regions, core.model.cells, core.data, found, strict=True
        ):
            description, size = region.description, len(region.datasets)
            means, pseudo_means = (
                with_sums(each[cells].reshape(-1, region.size)[:size], description.mask)
                for each in (values, pseudo)
            )
            table = np.stack([means, *errors, pseudo_means], axis=1)
            rows = [
                Prediction(*row[:, :-1].reshape(-1, *counts.shape), *row[:, -1].tolist()) for row in table
            ]
            regions[region.name] = RegionYields(
                description.binning,
                description.mask,
                np.where(description.mask, counts, math.nan),
                dict(zip(description.datasets, rows, strict=False)),
                rows[-1],
                spread,
            )
    return FitYields(regions, prefit, core.asimov_values)
