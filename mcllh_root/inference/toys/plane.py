"""Feldman and Cousins's construction in two parameters.

A point is in the region if the data's −2Δlog L is below a critical value, which changes slowly and takes toys
to measure. So the toys run on a coarse lattice, at the corners of the cells that the contour crosses, and the
critical value is interpolated. The data are fitted on a fine lattice.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..._arrays import Flags, Floats
from ...errors import InputError, warn
from ..arguments import checked_level
from ..minimise.profile import FitError
from ..scan import read_grid
from .confidence_region import ConfidenceRegion, TestedPoint, asymptotic_root, ordered
from .lattice import HALVINGS, Surface, coarse_axis, filled, finer, near_contour
from .neyman import Neyman, tail
from .results import Estimate
from .tails import TIE

Grid = Mapping[str, ArrayLike | None]

# A point's first toys: this share of all, and enough to expect so many in the tail. Then they are doubled,
# until the p-value is so many of its errors from the level.
_FIRST_SHARE = 1 / 4
_FIRST_IN_TAIL = 10
_CLEAR = 3.0
# How far below and above the asymptotic one a job expects the critical root to lie.
_BELOW, _ABOVE = 0.6, 0.4
_MOST_VALUES = 101


class PlaneCalibration(Neyman):
    """The results of `calibrate` in two parameters. A failed toy counts as more extreme than the data.

    Attributes
    ----------
    parameters, seed
        As given.
    toys
        The indices of the toys at a tested point.
    asimov
        If the data are Asimov data, the values that they were made with.
    """

    def __repr__(self) -> str:
        data = "" if self.asimov is None else " on Asimov data"
        best = self._place(*self.values.values())
        return f"<Calibration{data}: best at {best}, {len(self.toys)} toys a point>"

    @property
    def values(self) -> dict[str, float]:
        """The best values of the two parameters, under the calibration's own likelihood."""
        return {profile.name: profile.best for profile in self._experiment.profiles}

    def pvalue(self, values: Mapping[str, float]) -> Estimate:
        """Give the chance of a likelihood ratio as large as the observed one, if these values are true.

        Parameters
        ----------
        values
            Of both parameters by name, inside their limits.

        Returns
        -------
        Estimate
            From all toys. It is at least ``1 / (toys + 1)``, unless the values cannot produce the data.
        """
        return self._pvalue(*ordered(values, self.parameters))

    def region(self, cl: float = 0.9, *, grid: Grid | None = None) -> ConfidenceRegion:
        """Give the points whose `pvalue` is above ``1 − cl``.

        Parameters
        ----------
        cl
            The confidence level.
        grid
            For either parameter or both, the rising values at which toys may run. By default they are about
            one standard deviation apart, and reach four.

        Returns
        -------
        ConfidenceRegion
            It may touch the parameters' limits, and have several islands.
        """
        level, nominal = self._level(cl, "a region"), asymptotic_root(cl)
        surface = self._surface(grid)
        coarse = [axis[:: 2**HALVINGS] for axis in surface.axes]
        # For each coarse node, the critical root and its error.
        measured = np.full((2, *map(len, coarse)), math.nan)
        done, points = np.zeros(measured.shape[1:], dtype=bool), []
        while True:
            critical = finer(filled(measured[0], nominal))
            roots = surface.roots(np.minimum(critical, nominal), np.maximum(critical, nominal))
            if not (new := near_contour(roots - critical, roots - critical) & ~done).any():
                break
            for (i, j), values, observed, toys in self._sequential(surface, new, level):
                # The toys' typical weights are measured at their own point, and the surface's at the best.
                scale = surface.fitted[i << HALVINGS, j << HALVINGS] / observed**0.5 if observed > 1 else 1.0
                measured[:, i, j] = scale * np.array(_critical_root(toys, level))
                points.append(TestedPoint(values, tail(toys, observed)))
            done |= new
        found = ConfidenceRegion(
            cl,
            self.values,
            dict(zip(self.parameters, surface.axes, strict=True)),
            roots**2,
            critical**2,
            finer(filled(measured[1], 0.0)),
            tuple(sorted(points)),
            self.asimov,
        )
        self._warn_of(found, surface)
        return found

    def prepare(self, cl: float = 0.9, *, grid: Grid | None = None) -> None:
        """Run all toys at every point that a region is likely to need, for a later merge.

        Parameters
        ----------
        cl, grid
            As `region` will be given them.
        """
        nominal, surface = asymptotic_root(checked_level(cl)), self._surface(grid)
        low, high = (np.full([len(x) for x in surface.axes], nominal + x) for x in (-_BELOW, _ABOVE))
        roots = surface.roots(low, high)
        possible = self._possible(surface, near_contour(roots - low, roots - high))
        self._runner.results([self._job(*values) for values in possible.values()])

    @cached_property
    def _surfaces(self) -> dict[tuple[bytes | None, ...], Surface]:
        return {}

    def _surface(self, grid: Grid | None) -> Surface:
        if not isinstance(grid, Mapping | None) or set(grid or ()) - set(self.parameters):
            raise InputError(
                f"`grid` takes values of {' or '.join(self.parameters)} by name, not {grid!r:.80}"
            )
        given = read_grid(self._llh, dict.fromkeys(self.parameters) | dict(grid or {}))
        if any(x is not None and not 2 <= len(x) <= _MOST_VALUES for x in given.values()):
            raise InputError(f"`grid` takes from 2 to {_MOST_VALUES} values of a parameter")
        key, experiment = tuple(x if x is None else x.tobytes() for x in given.values()), self._experiment
        if key not in self._surfaces:
            coarse = {
                each.name: coarse_axis(experiment.core, each, self._saved_values) if x is None else x
                for each, x in zip(experiment.profiles, given.values(), strict=True)
            }
            self._surfaces[key] = Surface(experiment.fit, coarse, self._runner.executor)
        return self._surfaces[key]

    def _possible(self, surface: Surface, nodes: Flags) -> dict[tuple[int, int], tuple[float, float]]:
        """Give the values of the coarse nodes that can produce the data. A failed fit is warned of later."""
        found = {}
        for i, j in np.argwhere(nodes).tolist():
            values = float(surface.axes[0][i << HALVINGS]), float(surface.axes[1][j << HALVINGS])
            try:
                if self._hypothesis(*values).possible:
                    found[i, j] = values
            except FitError as error:
                warn(f"{error}, so no toys were run there")
        return found

    def _sequential(
        self, surface: Surface, nodes: Flags, level: float
    ) -> Iterator[tuple[tuple[int, int], tuple[float, float], float, Floats]]:
        """Yield each node, its values, the data's statistic and the toys', once these are clear or all."""
        waiting = self._possible(surface, nodes)
        count = math.ceil(max(_FIRST_SHARE * len(self.toys), _FIRST_IN_TAIL / min(level, 1 - level)) - 1e-9)
        while waiting:
            results = self._runner.results([self._job(*values) for values in waiting.values()], count)
            for (node, values), (toys, _) in zip(list(waiting.items()), (x.T for x in results), strict=True):
                observed = self._hypothesis(*values).observed_statistics[0]
                excess = (~(toys < observed - TIE)).mean() - level
                if count >= len(self.toys) or abs(excess) > _CLEAR * math.sqrt(level * (1 - level) / count):
                    del waiting[node]
                    yield node, values, observed, toys
            count *= 2

    def _warn_of(self, region: ConfidenceRegion, surface: Surface) -> None:
        if failed := sum(map(math.isnan, surface.fitted.values())):
            warn(f"the fit to the data failed at {failed} points of the plane, which follow their neighbours")
        for number, profile in enumerate(self._experiment.profiles):
            axis, inside = surface.axes[number], np.asarray(region.inside.any(axis=1 - number))
            for end in (axis[i] for i in (0, -1) if inside[i] and axis[i] not in profile.limits):
                warn(
                    f"the {100 * region.cl:g}% region is cut off at {profile.name} = {end:.5g}, where its "
                    "grid ends; give a wider grid"
                )


def _critical_root(toys: Floats, level: float) -> tuple[float, float]:
    """Give the root of the largest statistic whose p-value is above `level`, and its error."""
    highest = np.nanmax(toys, initial=0.0) + 100  # stands for a failed fit
    roots = np.sqrt(np.sort(np.nan_to_num(toys, nan=highest))[::-1] + TIE)
    rank, spread = int(level * (len(toys) + 1) + 1e-9) - 1, math.sqrt(len(toys) * level * (1 - level))
    above, below = np.interp([rank - spread, rank + spread], np.arange(len(toys)), roots)
    return float(roots[min(rank, len(toys) - 1)]), (above - below) / 2
