"""The profile interval of an expression of parameters, such as a ratio or a sum.

A penalty pulls the expression towards some centre. Wherever that fit ends, it is the best one with the
expression at the value that it has there. So the penalty may be soft, which keeps the fit easy, and the
centre is moved until log L without the penalty has fallen far enough.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, warn
from ...model.core import Core
from ...model.description.description import Penalty
from ...model.description.norms import Norm, read_norm
from ...model.description.parameters import require_known
from ..minimise.minimiser import minimise
from ..minimise.objective import Objective
from ..minimise.profile import BestFit, FitError, sigmas

_CENTRE, _WIDTH = "the centre", "the width"
_SOFTNESS = 0.2  # the penalty's width, over the error or the distance from the best value
_FARTHEST = 1e4  # in errors: an interval that reaches so far is open


def read_expression(core: Core, text: str) -> Norm:
    """Check an expression of parameters."""
    try:
        expression = read_norm(text, "an interval")
    except InputError as error:
        raise InputError(
            f"{text!r:.80} is no parameter, and no expression: {error.args[0].partition(': ')[2]}"
        ) from None
    require_known(expression.names, core.parameters, "parameter", "")
    return expression


def gradient_at(core: Core, expression: Norm, x: Floats) -> Floats:
    """Give an expression's gradient in all parameters."""
    gradient, values = np.zeros(len(x)), core.model.named(x)
    for name, derivative in expression.first.items():
        gradient[core.index[name]] = derivative.evaluate(values)
    return gradient


def derived_interval(
    core: Core, best: BestFit, expression: Norm, cl: float, inflation: float
) -> tuple[float, float]:
    """Give where −2Δlog L, divided by the `inflation`, reaches the level `cl`."""
    x, text = best.maximum.point, expression.expression.text
    with np.errstate(all="ignore"):
        value, gradient = (
            float(expression.expression.evaluate(core.model.named(x))),
            gradient_at(core, expression, x),
        )
    if not math.isfinite(value):
        raise FitError(f"{text} is {value} at the best fit; take its inverse")
    if not any(core.free[core.index[name]] for name in expression.names):
        return value, value
    gradient = np.nan_to_num(gradient, posinf=0.0, neginf=0.0)
    error = math.sqrt(gradient @ np.nan_to_num(best.covariance, posinf=0.0) @ gradient) or max(
        abs(value), 1.0
    )
    description, held = core.description, {"start": 1.0, "fixed": True}
    pulled = core.edited(
        replace(
            description,
            parameters=description.parameters | {_CENTRE: held, _WIDTH: held},
            penalties=(*description.penalties, Penalty(f"(({text}) - `{_CENTRE}`) / `{_WIDTH}`", 1.0)),
        )
    )
    level = sigmas(cl) * math.sqrt(inflation)
    low, high = (_Side(core, best, pulled, expression, value, side * error).end(level) for side in (-1, 1))
    return low, high


class _Side:
    """The fits on one side of the best `value`, which is that of the sign of `error`."""

    def __init__(
        self, core: Core, best: BestFit, pulled: Core, expression: Norm, value: float, error: float
    ) -> None:
        self._core, self._best, self._pulled, self._expression = core, best, pulled, expression.expression
        self._value, self._error = value, error
        self._fits = {0.0: (np.array(pulled.point(core.model.named(best.maximum.point))), value, 0.0)}

    def _at(self, distance: float) -> tuple[float, float]:
        """Give the expression and √(−2Δlog L), with the centre so many errors away."""
        if distance not in self._fits:
            start, reached, _ = self._fits[max(x for x in self._fits if x < distance)]
            start = start.copy()
            start[self._pulled.index[_CENTRE]] = self._value + distance * self._error
            start[self._pulled.index[_WIDTH]] = _SOFTNESS * max(abs(reached - self._value), abs(self._error))
            found = minimise(Objective.of(self._pulled), start)
            if found.failure:
                raise FitError(f"the fit along {self._expression.text} failed: {found.failure}")
            values = self._pulled.model.named(found.point)
            fall = self._best.maximum.logl - self._core.observation.logl(
                [values[x] for x in self._core.index]
            )
            self._fits[distance] = (
                found.point,
                float(self._expression.evaluate(values)),
                math.sqrt(max(2 * fall, 0.0)),
            )
        return self._fits[distance][1:]

    def end(self, level: float) -> float:
        """Give the value of the expression at which √(−2Δlog L) is `level`, or else its last one."""
        from scipy.optimize import brentq

        near, far = 0.0, 1.1 * level
        while self._at(far)[1] < level:
            reached = self._at(far)[0]
            if far > _FARTHEST and abs(reached - self._value) > 0.5 * far * abs(self._error):
                return math.copysign(math.inf, self._error)
            if far > 3 * level and abs(reached - self._at(near)[0]) < 1e-9 * abs(self._error):
                if reached != 0:
                    warn(f"the interval of {self._expression.text} is cut off at {reached:g} by limits")
                return reached
            near, far = far, 2 * far
        return self._at(brentq(lambda distance: self._at(distance)[1] - level, near, far, rtol=1e-5))[0]
