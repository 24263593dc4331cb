"""A confidence region in two parameters, as toys have measured it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Flags, Floats
from ..._display import Displayed
from ...errors import InputError
from .results import Estimate


def asymptotic_root(cl: float) -> float:
    """Give the root of the quantile of χ² with two degrees of freedom."""
    return math.sqrt(-2 * math.log1p(-cl))


def ordered(values: Mapping[str, float], names: Sequence[str]) -> list[float]:
    """Check that a point has just these names, and give its values in their order."""
    if not isinstance(values, Mapping) or set(values) != set(names):
        raise InputError(f"a point needs the values of {' and '.join(names)} by name, not {values!r:.80}")
    return [values[name] for name in names]


class TestedPoint(NamedTuple):
    """A point at which toys were run.

    Attributes
    ----------
    values, pvalue
        Those of both parameters, and the p-value from the toys.
    """

    values: tuple[float, float]
    pvalue: Estimate


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceRegion(Displayed):
    """The points that toys do not reject. Ask for one with ``{"a": 1.0, "b": 2.5} in region``.

    Attributes
    ----------
    cl, values
        The confidence level, and the best values.
    grid
        The values of each parameter, which are the axes of the arrays.
    delta, critical
        The data's −2Δlog L, and the largest that is accepted. Both are rough far from the contour.
    root_error
        The Monte Carlo error of the root of `critical`.
    points
        Where toys were run.
    asimov
        If the data are Asimov data, the values that they were made with.
    """

    cl: float
    values: dict[str, float]
    grid: dict[str, Floats]
    delta: Floats
    critical: Floats
    root_error: Floats
    points: tuple[TestedPoint, ...]
    asimov: dict[str, float] | None

    def __contains__(self, values: Mapping[str, float]) -> bool:
        return bool(self._at(self._excess, np.array([ordered(values, list(self.grid))]))[0] <= 0)

    @property
    def inside(self) -> Flags:
        """True for the points of the grid that are in the region."""
        return self.delta <= self.critical

    @property
    def islands(self) -> int:
        """How many separate parts the region has."""
        from scipy.ndimage import label

        return int(label(self.inside, np.ones((3, 3), dtype=bool))[1])

    @cached_property
    def contours(self) -> list[Floats]:
        """The edge, as lines with a row for each point. One that meets a parameter's limit ends there."""
        return self._lines(self._excess)

    @cached_property
    def asymptotic_contours(self) -> list[Floats]:
        """The same from Wilks's theorem."""
        return self._lines(np.sqrt(self.delta) - asymptotic_root(self.cl))

    @cached_property
    def extent(self) -> dict[str, tuple[Estimate, Estimate]]:
        """The lowest and highest value of each parameter in the region. These are wider than its interval."""
        ends, outer, inner = (self._ends(self._excess + side * self.root_error) for side in (0, -1, 1))
        errors = np.abs(outer - inner) / 2
        counts = sum(x.pvalue.toys for x in self.points), sum(x.pvalue.failed for x in self.points)
        return {
            name: (Estimate(end[0], error[0], *counts), Estimate(end[1], error[1], *counts))
            for name, end, error in zip(self.grid, ends, errors, strict=True)
        }

    @property
    def error(self) -> float:
        """The contour's Monte Carlo error over its distance from the best fit, as a root mean square."""
        if not self.contours:
            return 0.0
        shares = self._at(self.root_error / np.sqrt(self.critical), np.concatenate(self.contours))
        return math.sqrt(np.nanmean(shares**2))

    def to_dict(self) -> dict[str, Any]:
        """Give all but the arrays over the grid, with each `Estimate` as a dict of its own."""
        return {
            "asimov": self.asimov,
            "cl": self.cl,
            "values": self.values,
            "extent": {name: [x.to_dict() for x in ends] for name, ends in self.extent.items()},
            "error": self.error,
            "islands": self.islands,
            "contours": [line.tolist() for line in self.contours],
            "asymptotic_contours": [line.tolist() for line in self.asymptotic_contours],
            "points": [{"tested": list(x.values), **x.pvalue.to_dict()} for x in self.points],
        }

    @cached_property
    def _excess(self) -> Floats:
        # The roots are nearly cones, so they interpolate better than the parabolas.
        return np.sqrt(self.delta) - np.sqrt(self.critical)

    def _at(self, values: Floats, points: Floats) -> Floats:
        from scipy.interpolate import interpn

        return np.asarray(interpn(tuple(self.grid.values()), values, points, bounds_error=False))

    def _lines(self, heights: Floats) -> list[Floats]:
        from contourpy import contour_generator

        x, y = self.grid.values()
        return list(map(np.asarray, contour_generator(x, y, heights.T, line_type="Separate").lines(0.0)))

    def _ends(self, heights: Floats) -> Floats:
        nodes = np.stack(np.meshgrid(*self.grid.values(), indexing="ij"), axis=-1)
        points = np.concatenate([nodes[heights <= 0], *self._lines(heights)])
        return (
            np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
            if len(points)
            else np.full((2, 2), np.nan)
        )
