"""Estimate the noisy parts of all regions under one learnt prior, and find the residual shapes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._arrays import Flags, Floats, Integers
from ..errors import warn
from .bases import bases
from .noise import Variances
from .parts import Parts, ratio
from .posterior import Posterior, learn_priors
from .residuals import MOST_SHAPES, Unknown

_LARGEST_SHIFT = 0.9  # of a cell, for a residual shape
_LEAST_SHIFT = 1e-3  # of a bin's error, for a sample to get one


def estimate(
    regions: Sequence[Parts], variances: Sequence[Variances], noisy: Flags, mean_squares: Floats
) -> tuple[list[Floats], list[list[Floats]]]:
    """Replace the parts of the `noisy` systematics by their posterior means, in place.

    Give for each region the variances of its odd and even parts, and its residual shifts by sample and bin.
    A systematic's errors count in those by the mean square of its parameter.
    """
    bands = [np.zeros((2, *parts.odd.shape)) for parts in regions]
    by_region = [list(_categories(*each, noisy)) for each in zip(regions, variances, bands, strict=True)]
    for side in range(2):
        _estimate_side(
            [x for categories in by_region for x in categories if len(x.rows[side])], side, mean_squares
        )
    return bands, [
        [shift for category in categories for shift in category.residuals()] for categories in by_region
    ]


def _estimate_side(categories: Sequence[_Category], side: int, mean_squares: Floats) -> None:
    if not categories:
        return
    posteriors = [category.posterior(side) for category in categories]
    owners = [category.parts.systematic[category.rows[side]] for category in categories]
    priors = learn_priors(np.concatenate([x.likelihood for x in posteriors]), np.concatenate(owners))
    split = np.split(priors, np.cumsum([len(x) for x in owners])[:-1])
    for category, posterior, prior, owner in zip(categories, posteriors, split, owners, strict=True):
        category.take(side, posterior, prior, mean_squares[owner])


def _categories(parts: Parts, noise: Variances, bands: Floats, noisy: Flags) -> Iterator[_Category]:
    rows, shape, along = np.flatnonzero(noisy[parts.systematic]), parts.region.mask.shape, parts.correlated
    grid = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), along, range(len(along)))
    if len(rows):
        for bins in grid.reshape(math.prod(shape[i] for i in along), -1).T:
            yield _Category(parts, noise, bands, rows, bins)


class _Category:
    """A region's `bins` in one category, if it has any. Side 0 is the odd part, and 1 the even one."""

    def __init__(self, parts: Parts, noise: Variances, bands: Floats, rows: Integers, bins: Integers) -> None:
        self.parts, self._bands, self._bins = parts, bands, bins
        self._values, self._noise = (parts.odd, parts.even), (noise.odd, noise.even)
        self.rows = [rows[x[np.ix_(rows, bins)].any(axis=1)] for x in self._noise]
        self._unknown = Unknown(len(parts.samples), len(bins))

    def posterior(self, side: int) -> Posterior:
        parts, rows, region = self.parts, self.rows[side], self.parts.region
        cells, size = np.ix_(rows, self._bins), parts.size[np.ix_(parts.sample[rows], self._bins)]
        axes = [
            (region.mask.shape[i], bool(region.binning and region.binning.circular[i]))
            for i in parts.correlated
        ]
        return Posterior(
            bases(tuple(axes)),
            ratio(self._values[side][cells], size),
            ratio(self._noise[side][cells], size**2),
        )

    def take(self, side: int, posterior: Posterior, prior: Floats, importance: Floats) -> None:
        """Put in the estimate, and add its covariance to what is unknown."""
        parts, rows, values = self.parts, self.rows[side], self._values[side]
        cells, samples = np.ix_(rows, self._bins), parts.sample[rows]
        found, size = posterior.estimate(prior, samples, importance), parts.size[np.ix_(samples, self._bins)]
        uncertain = self._noise[side][cells] > 0
        values[cells] = np.where(uncertain, found.mean * size, values[cells])
        self._bands[side][cells] = found.variance * size**2 * uncertain
        # An empty cell cannot move both ways.
        units = (parts.size * parts.reach * (parts.nominal > 0))[:, self._bins]
        for sample, factor in zip(np.unique(samples).tolist(), found.factors, strict=True):
            own = samples == sample
            unit = units[sample] * uncertain[own].any(axis=0)
            self._unknown.add(sample, factor * unit, importance[own] @ found.apart[own] * unit**2)

    def residuals(self) -> Iterator[Floats]:
        parts, shapes = self.parts, list(self._unknown.shapes())
        limit = _LARGEST_SHIFT * np.maximum(parts.nominal, 0.0)
        for shape in shapes:
            shift, matters = np.zeros(limit.shape), np.abs(shape).max(axis=1, keepdims=True) > _LEAST_SHIFT
            shift[:, self._bins] = ratio(shape * matters, parts.reach[:, self._bins])
            yield np.clip(shift, -limit, limit)
        if len(shapes) == MOST_SHAPES < len(self._bins):
            warn(
                f"denoising keeps only the {MOST_SHAPES} strongest residual shapes{parts.region.place}, so "
                "intervals may still be too short; merge bins"
            )
