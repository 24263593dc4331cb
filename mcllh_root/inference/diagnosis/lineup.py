"""The fits of a diagnosis, all on the same bins, and which of them say something about the simulation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from ..._arrays import Floats
from ..._parallel import ordered_map
from ...errors import InputError, held_back_warnings, warn
from ...model.core import Core
from ...model.methods import Method, get_method
from ..arguments import is_signal_strength
from ..fit.pseudo_events import LARGEST_MOVE, RECOMMENDED, Move
from ..minimise.profile import FitError
from .comparison import MethodFit, fit_method, for_parameter, largest_logl_change, same_result

Task = TypeVar("Task")
Untested = Literal["pseudo-events", "poor approximation", "stops at 0"]


def fit_all(
    core: Core, methods: Iterable[Method], parameter: str | None, executor: Executor | None
) -> dict[str, MethodFit]:
    """Fit under Poisson, which comes first, under the `methods`, and under those that they approximate."""
    poisson = core.changed(method="poisson")
    wanted = [get_method("poisson"), *methods]
    variants = [
        _on_bins_of(poisson, core.changed(method=x))
        for x in dict.fromkeys([*wanted, *map(exact_form, wanted)])
    ]
    return _gathered(partial(fit_method, parameter=parameter), variants, executor)


def follow_all(
    fits: dict[str, MethodFit], parameter: str | None, executor: Executor | None
) -> dict[str, MethodFit]:
    """Give what the same `fits` say of another `parameter`."""
    return _gathered(partial(for_parameter, parameter=parameter), list(fits.values()), executor)


def _with_warnings(make: Callable[[Task], MethodFit], task: Task) -> tuple[MethodFit, list[str]]:
    with held_back_warnings() as said:
        return make(task), said


def _gathered(
    make: Callable[[Task], MethodFit], tasks: Sequence[Task], executor: Executor | None
) -> dict[str, MethodFit]:
    """Make the fits, and give each of their warnings once, here and not in a worker."""
    found = list(ordered_map(partial(_with_warnings, make), tasks, executor, "fits"))
    for message in dict.fromkeys(message for _, said in found for message in said):
        warn(message)
    fits = {fit.method: fit for fit, _ in found}
    if failure := fits["poisson"].failure:
        raise FitError(f"the Poisson fit, which the others are compared with, failed: {failure}")
    for fit in fits.values():
        if fit.failure:
            warn(f"the fit with {fit.method} failed: {fit.failure}")
    return fits


def with_recommended(methods: Sequence[Method]) -> list[Method]:
    """Refuse a list of `methods` that has only Poisson, and add the recommended one to any other."""
    if all(method.name == "poisson" for method in methods):
        raise InputError("a diagnosis needs a method besides poisson")
    return [*methods, get_method(RECOMMENDED)]


def exact_form(method: Method) -> Method:
    """Give `gen2` with the same priors for `gen2_effective`, and any other method as it is."""
    if method.name != "gen2_effective":
        return method
    return get_method("gen2", **{key: value for key, value in method.options.items() if key != "pooled"})


def _on_bins_of(poisson: Core, core: Core) -> Core:
    """Mask the bins without simulation wherever the method would use them, as Poisson cannot.

    A method that skips them by itself stays as it is, because a mask would change its mean adjustment.
    """
    masks = {
        region.name: shared.reshape(region.description.mask.shape)
        for region, own, shared in zip(core.regions, core.kept, poisson.kept, strict=True)
        if (own & ~shared).any()
    }
    return core.changed(mask=masks) if masks else core


def pseudo_move(fit: MethodFit, parameter: str | None) -> Move | None:
    """Give the first move of the `parameter` by pseudo-events that is too large, or else the largest."""
    check = fit.result.pseudo_check
    if check is None or parameter is None or fit.failure or not 0 < fit.result.errors[parameter] < np.inf:
        return None
    quantities = ["value", *["significance"] * is_signal_strength(fit.result.likelihood, parameter), "error"]
    moves = [check.move(parameter, quantity) for quantity in quantities]
    return next((x for x in moves if x.size > LARGEST_MOVE), max(moves, key=lambda move: move.size))


def reason_to_leave_out(
    fit: MethodFit, fits: dict[str, MethodFit], parameter: str | None, points: Sequence[Floats]
) -> Untested | None:
    """Tell why a `fit` may differ from Poisson's, whose profile has these `points`, with ample simulation."""
    core, poisson = fit.result.likelihood.core, fits["poisson"].result.likelihood.core
    if any((x < core.low[[core.index[name] for name in poisson.index]]).any() for x in points):
        return "stops at 0"
    exact = fits[str(exact_form(fit.result.likelihood.method))]
    if not (exact.failure or same_result(exact, fit)):
        return "poor approximation"
    if check := fit.result.pseudo_check:
        move, change = pseudo_move(fit, parameter), abs(check.without.maximum.logl - fit.result.logl)
        if (move and move.size > LARGEST_MOVE) or (fit.probabilistic and change > largest_logl_change(fit)):
            return "pseudo-events"
    return None
