"""The lattices of a region in two parameters: a coarse one for toys, and a fine one for fits to the data.

The coarse one depends on the observed likelihood alone, so that separate jobs choose the same points.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from concurrent.futures import Executor

import numpy as np

from ..._arrays import Flags, Floats
from ...model.core import Core
from ..minimise.profile import BestFit, Profile
from ..scan import allowed_ranges, profile_points, spread_over
from .scan_points import rounded

HALVINGS = 4  # of a coarse cell
_REACH = 4.0  # of an axis, in nominal standard deviations
_TRIAL_POINTS = 33
_FEWEST_CELLS = 6
_MOST_CELLS = 24
# A cell across which the root of −2Δlog L changes by less is as good as a plane.
_FLAT = 0.4
_HIGHEST = 1e3
# A dip or a bump that comes this close to the critical root might cross it, once toys have measured that.
_CLOSE = 0.7


def coarse_axis(core: Core, profile: Profile, saved: Collection[float]) -> Floats:
    """Place values about one nominal standard deviation apart, over all ranges that the data allow."""
    ranges = allowed_ranges(core, profile, math.erf(_REACH / math.sqrt(2)))
    trial = spread_over(ranges, _TRIAL_POINTS)
    cost = profile_points(profile.fit, [profile.name], trial[:, np.newaxis])[:, 0]
    roots = np.sqrt(np.fmin(np.maximum(cost + 2 * profile.fit.maximum.logl, 0.0), _REACH**2))
    along = np.append(0.0, np.cumsum(np.maximum(np.abs(np.diff(roots)), _FEWEST_CELLS / (len(trial) - 1))))
    values = np.interp(np.linspace(0, along[-1], min(round(along[-1]), _MOST_CELLS) + 1), along, trial)
    nearest = [
        x if x in profile.limits else rounded(x, gap, saved)
        for x, gap in zip(values.tolist(), np.gradient(values).tolist(), strict=True)
    ]
    return np.unique(np.clip(nearest, *profile.limits))


def finer(values: Floats, halvings: int = HALVINGS) -> Floats:
    """Put the means of neighbours between them, along each axis and so many times."""
    for axis in list(range(values.ndim)) * halvings:
        n, rows = values.shape[axis], np.moveaxis(values, axis, 0)
        values = np.moveaxis(np.insert(rows, range(1, n), (rows[1:] + rows[:-1]) / 2, axis=0), 0, axis)
    return values


def filled(values: Floats, default: float) -> Floats:
    """Replace each NaN by the nearest number, or by the `default` if there is none."""
    from scipy.ndimage import distance_transform_edt

    if (missing := np.isnan(values)).all():
        return np.full(values.shape, default)
    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.asarray(values[tuple(nearest)])


def near_contour(above: Floats, below: Floats) -> Flags:
    """Flag the coarse corners of the cells in which a fine surface may be 0. It lies between these two."""
    from scipy.ndimage import maximum_filter, minimum_filter

    dips = (below == minimum_filter(below, 3)) & (below > 0) & (below < _CLOSE)
    bumps = (above == maximum_filter(above, 3)) & (above <= 0) & (above > -_CLOSE)
    cells = (_corners(below).min(axis=0) <= 0) & (_corners(above).max(axis=0) > 0)
    cells |= _corners(dips | bumps).any(axis=0)
    side = 2**HALVINGS
    return _nodes(cells.reshape(len(cells) // side, side, -1, side).any(axis=(1, 3)), 1)


def _corners(values: np.ndarray) -> np.ndarray:
    return np.stack([values[:-1, :-1], values[1:, :-1], values[:-1, 1:], values[1:, 1:]])


def _nodes(cells: Flags, parts: int) -> Flags:
    """Flag the corners of all `parts` × `parts` pieces of these cells."""
    padded = np.pad(cells.repeat(parts, axis=0).repeat(parts, axis=1), 1)
    return np.asarray(_corners(padded).any(axis=0))


class Surface:
    """The root of the data's −2Δlog L on the fine lattice over two `coarse` axes.

    Attributes
    ----------
    axes
        The fine ones.
    fitted
        The root at each node that has been fitted, which is NaN if that failed.
    """

    def __init__(self, fit: BestFit, coarse: dict[str, Floats], executor: Executor | None) -> None:
        self._fit, self._names, self._executor = fit, list(coarse), executor
        self.axes = [finer(values) for values in coarse.values()]
        self.fitted: dict[tuple[int, int], float] = {}

    def roots(self, low: Floats, high: Floats) -> Floats:
        """Give the root at all nodes. It is fitted where it may be between these, and else interpolated."""
        step = 2**HALVINGS
        roots = np.zeros(low[::step, ::step].shape)
        roots = self._with_fits(roots, roots == 0, step)
        while step > 1:
            least, most = (f(_corners(roots), axis=0) for f in (np.min, np.max))
            spread, here = most - least, np.s_[::step, ::step]
            # A narrow valley may run between the corners, but then they differ.
            cells = (least - spread / 2 < _corners(high[here]).max(axis=0)) & (spread > _FLAT)
            cells &= most + spread / 2 > _corners(low[here]).min(axis=0)
            cells |= step == 2**HALVINGS
            for row, column in self._maxima(step):
                cells[row, column] |= most[row, column] > low[row * step, column * step]
            step //= 2
            roots = self._with_fits(finer(roots, 1), _nodes(cells, 2), step)
        return roots

    def _maxima(self, step: int) -> list[list[int]]:
        """Give the cells that hold a known maximum of log L."""
        maximum, names = self._fit.maximum, self._fit.objective.observation.model.names
        points = np.array([maximum.point, *(x for _, x in maximum.others)])
        places = [
            np.searchsorted(axis[step:-step:step], points[:, names.index(name)])
            for name, axis in zip(self._names, self.axes, strict=True)
        ]
        return np.transpose(places).tolist()  # type: ignore[no-any-return]

    def _with_fits(self, roots: Floats, wanted: Flags, step: int) -> Floats:
        nodes = [(i, j) for i, j in (np.argwhere(wanted) * step).tolist()]
        if new := [node for node in nodes if node not in self.fitted]:
            places = np.array([(self.axes[0][i], self.axes[1][j]) for i, j in new])
            cost = profile_points(self._fit, self._names, places, self._executor)[:, 0]
            found = np.sqrt(np.clip(cost + 2 * self._fit.maximum.logl, 0.0, _HIGHEST**2))
            self.fitted.update(zip(new, found.tolist(), strict=True))
        roots[wanted] = [self.fitted[node] for node in nodes]
        return filled(roots, 0.0)
