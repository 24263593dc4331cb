"""Asymptotic CLs as a function of the signal's strength."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from .limits import BANDS, UpperLimit, asymptotic_limit, log_cls
from .result import FitResult

_POINTS = 25


class ClsCurve(NamedTuple):
    """A limit, with the `observed` CLs at some `values`, and the expected one at each of `BANDS` in rows."""

    limit: UpperLimit
    values: Floats
    observed: Floats
    band: Floats


def cls_curve(result: FitResult, parameter: str, cl: float) -> ClsCurve:
    """Give CLs from 0 to a little beyond all the limits."""
    from scipy.special import ndtr

    limit, observed = result.upper_limit(parameter, cl), result.profile(parameter)
    expected = asymptotic_limit(result.likelihood.core, observed, cl)[1]
    top, start = observed.limits[1], max(observed.best, 0.0)
    crossings = [x for x in (limit.observed, *limit.band) if math.isfinite(x)]
    if not crossings:
        raise InputError(f"there is no CLs to draw: no value of {parameter} is excluded")
    values = np.union1d(np.linspace(0.0, min(1.1 * max(crossings), top), _POINTS), crossings)
    data = [observed.root(x, observed.statistic(start))[0] if x > start else 0.0 for x in values.tolist()]
    asimov = [expected.root(min(expected.best + x, top))[0] if x else 0.0 for x in values.tolist()]
    deviations = np.array(BANDS)[:, np.newaxis]
    return ClsCurve(
        limit,
        values,
        np.exp(list(map(log_cls, data, asimov))),
        ndtr(deviations - asimov) / ndtr(deviations),
    )
