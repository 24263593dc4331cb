"""Upper limits on a list of signal points, each of which is an analysis of its own."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from .._display import Displayed
from .._parallel import ordered_map
from ..errors import InputError, held_back_warnings, listing, warn
from ..model.likelihood import Likelihood
from .arguments import is_signal_strength, parameter_of_interest, require_likelihood
from .fit.limits import UpperLimit
from .fit.result import best_fit, inflation_warning
from .minimise.profile import FitError
from .toys.calibration import calibrate


class Signal(NamedTuple):
    """A signal point's name, its coordinates by label, and its likelihood or a function that gives that."""

    name: str
    coordinates: dict[str, Any]
    analysis: Likelihood | Callable[[], Likelihood]


@dataclass(frozen=True)
class SignalPoint:
    """What was found at one signal point.

    Attributes
    ----------
    name, coordinates
        What it is called, and where it lies, such as ``{"mass": 125.0}``. A card has no coordinates.
    limit, failure
        The limit, or else why there is none. The other one is None.
    warnings
        What was warned of there.
    """

    name: str
    coordinates: dict[str, Any]
    limit: UpperLimit | None
    failure: str | None
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes by name, as plain values."""
        return vars(self) | {"limit": self.limit and self.limit.to_dict(), "warnings": list(self.warnings)}


@dataclass(frozen=True, repr=False)
class LimitList(Displayed, Sequence[SignalPoint]):
    """The result of `upper_limits`: a sequence of `SignalPoint`, in the order in which they were given.

    Attributes
    ----------
    points
        The same as a tuple.
    cl
        The confidence level.
    toys
        How many were run at each tested value, or None for asymptotic limits.
    """

    points: tuple[SignalPoint, ...]
    cl: float
    toys: int | None

    def __getitem__(self, index: Any) -> Any:
        return self.points[index]

    def __len__(self) -> int:
        return len(self.points)

    @property
    def failures(self) -> dict[str, str]:
        """The points that have no limit, by name, each with the reason."""
        return {point.name: point.failure for point in self if point.failure is not None}

    def to_dict(self) -> dict[str, Any]:
        """Give `cl`, `toys` and the `points`, as plain values."""
        return {"cl": self.cl, "toys": self.toys, "points": [point.to_dict() for point in self]}


@dataclass(frozen=True)
class LimitSetter:
    """How each limit is set. See `mcllh_root.upper_limits`."""

    parameter: str | None
    cl: float
    toys: int | None
    seed: int
    save: Path | None
    edit: Callable[[Likelihood], Likelihood] | None = None
    widened: bool = False

    def all(self, signals: Sequence[Signal], executor: Executor | None) -> LimitList:
        """Set the limits, and then give each warning once, with the points that it is about."""
        if self.save is not None:
            try:
                self.save.mkdir(exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot make the folder {self.save}: {error.strerror}") from None
        # Toys are many more than points, so they keep more workers busy.
        for_points, for_toys = (executor, None) if self.toys is None else (None, executor)
        found = ordered_map(partial(self._one, executor=for_toys), signals, for_points, "limits")
        points, refused = zip(*found, strict=True)
        if all(refused):  # then the fault is the caller's, and nothing is lost
            raise InputError(f"at {points[0].name}: " * (len(points) > 1) + points[0].failure)
        for message, names in _by_message(points).items():
            warn(f"at {'every point' if len(names) == len(points) > 1 else listing(names)}: {message}")
        return LimitList(points, self.cl, self.toys)

    def _one(self, signal: Signal, executor: Executor | None) -> tuple[SignalPoint, bool]:
        """Set one limit or note the failure, and tell whether that is bad input."""
        limit, failure, refused = None, None, False
        with held_back_warnings() as messages:
            try:
                limit = self._limit(signal, executor)
            except (InputError, FitError) as error:
                failure, refused = str(error), isinstance(error, InputError)
        warnings = tuple(dict.fromkeys(messages))
        return SignalPoint(signal.name, signal.coordinates, limit, failure, warnings), refused

    def _limit(self, signal: Signal, executor: Executor | None) -> UpperLimit:
        llh = signal.analysis if isinstance(signal.analysis, Likelihood) else signal.analysis()
        require_likelihood(llh)
        llh = self.edit(llh) if self.edit else llh
        name = parameter_of_interest(llh, self.parameter)
        if name is None or name in llh.unconstrained:
            raise InputError(f"no bin depends on {repr(name) if name else 'a free parameter'}")
        if self.parameter is None and (name != (llh.poi or name) or not is_signal_strength(llh, name)):
            raise InputError("it has no free signal strength; name the parameter of interest")
        if self.toys is None:
            result, limit = best_fit(llh, lambda fit: fit.upper_limit(name, self.cl, widened=self.widened))
            if not self.widened and (message := inflation_warning(result, name)):
                warn(message)
            return limit
        save = self.save and self.save / f"{quote(os.fsencode(signal.name), safe='')}.jsonl"
        calibration = calibrate(llh, name, toys=self.toys, seed=self.seed, executor=executor, save=save)
        return calibration.upper_limit(self.cl)


def _by_message(points: Sequence[SignalPoint]) -> Mapping[str, list[str]]:
    def messages(point: SignalPoint) -> Iterator[str]:
        yield from point.warnings
        if point.failure is not None:
            yield f"there is no limit: {point.failure}"

    names: dict[str, list[str]] = {}
    for point in points:
        for message in messages(point):
            names.setdefault(message, []).append(point.name)
    return names
