"""The bias that comes from lopsided systematics.

Fitted nuisance parameters scatter about their true values. If one side of a systematic moves a cell more than
the other side moves it back, that scatter moves it on average, and the parameter of interest makes up for
that. This is the second-order bias of a nonlinear fit (Box, J. R. Stat. Soc. B 33 (1971) 171), with steps of
one error in place of second derivatives, because a shape bends only near 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...model.core import Core
from ..fit.propagation import bin_information, cell_values
from ..fit.result import FitResult

# In σ. Toys on real analyses show about half the estimate (docs/diagnosis.md), so this is near the
# 0.3σ of the other tests.
LARGEST_BIAS = 0.5
_MOST_NAMED = 3
_GRADIENT_STEP = 1e-3


@dataclass(frozen=True)
class LopsidedBias:
    """How far lopsided systematics take the fitted parameter from the truth, on average.

    Attributes
    ----------
    size
        A rough estimate in units of its error, positive if it comes out too high.
    systematics
        Those that add most to it.
    """

    size: float
    systematics: tuple[str, ...]


def lopsided_bias(result: FitResult, parameter: str) -> LopsidedBias | None:
    """Estimate the bias of `parameter`, taking the best fit for the truth. Give None if it is small."""
    core, x, error = result.likelihood.core, result.best.maximum.point, result.errors[parameter]
    if not 0 < error < math.inf:
        return None
    index, covariance = core.index[parameter], np.nan_to_num(result.best.covariance, posinf=0.0, neginf=0.0)
    along = covariance[index] / error  # how all parameters move when this one moves by its error
    widths = np.sqrt(np.maximum(covariance.diagonal() - along**2, 0.0))  # their errors when it is held
    widths[core.without_constraint | (np.arange(len(x)) == index)] = 0.0
    if not widths.any():
        return None

    centre = cell_values(core, x)
    step = _GRADIENT_STEP if x[index] + _GRADIENT_STEP * error < core.high[index] else -_GRADIENT_STEP
    if (moved := _cells_at(core, x + step * along)) is None:
        return None
    gradient = core.model.by_bin(moved - centre) / step
    pull_per_event = (gradient * bin_information(core, x, core.at(x).bin_variances))[core.model.cell_bins]
    parts = {
        name: -float(np.sum(pull_per_event * _mean_change(core, x, i, widths[i], centre)))
        for name, i in core.index.items()
        if widths[i]
    }
    size = sum(parts.values())
    if not abs(size) > LARGEST_BIAS:
        return None
    worst = sorted(parts, key=lambda name: -parts[name] / size)[:_MOST_NAMED]
    return LopsidedBias(size, tuple(name for name in worst if parts[name] / parts[worst[0]] > 0.1))


def _cells_at(core: Core, x: Floats) -> Floats | None:
    try:
        return cell_values(core, np.clip(x, core.low, core.high))
    except InputError:  # beyond what the model allows
        return None


def _mean_change(core: Core, x: Floats, index: int, width: float, centre: Floats) -> Floats:
    """Give the cells' mean change when one parameter is off by ±`width`, as far as it is lopsided.

    Equal steps and equal ratios both count as even, and so does all between them. The curvature of a
    log-normal rate largely cancels against its products with other parameters, which one step cannot see.
    """
    step = np.zeros(len(x))
    step[index] = min(width, x[index] - core.low[index], core.high[index] - x[index])
    down, up = _cells_at(core, x - step), _cells_at(core, x + step)
    if down is None or up is None:
        return np.zeros(len(centre))
    arithmetic, geometric = (down + up) / 2, np.sign(centre) * np.sqrt(np.maximum(down * up, 0.0))
    return np.clip(centre, np.minimum(arithmetic, geometric), np.maximum(arithmetic, geometric)) - centre
