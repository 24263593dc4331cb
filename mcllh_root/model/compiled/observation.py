"""What a compiled model is held against."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Flags, Floats
from ...kernels import kernels
from ...kernels.refusals import RefusedError
from ...kernels.threads import threads_for
from .held import held_model
from .model import Model, Point
from .state import Details, State


class Observation:
    """The counts, the simulated events and the auxiliary data that a model is held against.

    Real data, Asimov data and a toy differ only here. Any number of threads may evaluate one.

    Parameters
    ----------
    model
        It is not compiled again.
    counts, kept
        The data in each flat bin, and whether that takes part.
    auxiliary
        What was measured for each constraint.
    events
        For each cell that has a typical weight, a number of such events in place of the simulation's own.
    """

    def __init__(
        self, model: Model, counts: Floats, kept: Flags, auxiliary: Floats, events: Floats | None = None
    ) -> None:
        self.model, self.counts, self.kept = model, counts, kept
        self.auxiliary, self.events = auxiliary, events
        plans = [
            layout.plan(counts[bins], kept[bins], None if events is None else events[cells])
            for layout, bins, cells in zip(model.layouts, model.bins, model.cells, strict=True)
        ]
        self.compiled = kernels.Observation(model.compiled, plans, counts, kept, auxiliary, model.constant)

    def __reduce__(self) -> tuple[Any, ...]:
        return Observation, (self.model, self.counts, self.kept, self.auxiliary, self.events)

    def under(self, model: Model) -> Observation:
        """Hold the same against another model of the same regions."""
        if model is self.model:
            return self
        return Observation(model, self.counts, self.kept, self.auxiliary, self.events)

    def logl(self, x: Point) -> float:
        """Give log L at the values of all parameters."""
        try:
            return self.compiled.logl(x)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None

    def gradient(self, x: Point) -> tuple[float, Floats]:
        """Give log L and its gradient."""
        try:
            return self.compiled.gradient(x)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None

    def hessian(self, x: Point) -> tuple[float, Floats, Floats]:
        """Give log L, its gradient and its Hessian."""
        try:
            with threads_for(self.model.compiled.dense_rows):
                return self.compiled.hessian(x)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None

    def at(self, x: Point) -> State:
        """Give what the model says at the values of all parameters."""
        point = np.array(x, dtype=np.float64)
        return State(self.model, self.counts, self.kept, point, partial(self._details, point))

    def _details(self, x: Floats, gradient: bool) -> Details:
        try:
            logl_bins, factors, scales, known, by_cell, by_factor = self.compiled.details(x, gradient)
        except RefusedError as refused:
            raise self.model.refusal(refused) from None
        scales *= np.append(factors, 1.0)[self.model.cell_samples]
        return Details(logl_bins, by_factor, scales, by_cell, known)

    def asimov(self, x: Floats) -> Observation:
        """Give the mean of the method's own data at `x`, with the auxiliary data that `x` expects."""
        counts = self.at(x).bin_means
        counts[counts < 1e-30] = 0.0  # as good as 0, and whole counts are quicker
        return Observation(self.model, counts, self.kept, self.model.constraints.expected(x))

    def held(self, x: Floats) -> Observation:
        """Hold the data against the cells' true means, as they are given the data and the values `x`.

        This does to any method what holding the parameters of each bin does to ``bin_parameters``.
        """
        fluctuates = any(region.description.method.fluctuates for region in self.model.regions)
        return self.under(held_model(self.at(x))) if fluctuates else self
