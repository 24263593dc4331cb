"""`upper_limits`, which joins the readers to the limits: it turns files, masses and patches into points."""

from __future__ import annotations

import itertools
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from .config.api import load
from .config.workspaces.patches import patch_points, split_patch
from .errors import InputError, warn
from .inference.arguments import checked_level
from .inference.limit_list import LimitList, LimitSetter, Signal
from .model.description.parameters import as_number
from .model.likelihood import Likelihood
from .model.toys import whole_number

_READING = ("method", "options", "physics", "measurement", "asimov")


def upper_limits(
    analyses: Any,
    parameter: str | None = None,
    *,
    masses: Iterable[float] | None = None,
    patches: Any = None,
    cl: float = 0.95,
    toys: int | None = None,
    seed: int = 0,
    save: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    widened: bool = False,
    edit: Callable[[Likelihood], Likelihood] | None = None,
    **reading: Any,
) -> LimitList:
    """Set a CLs upper limit at each of a list of signal points.

    There is a point for each analysis, with each of the `masses` or `patches`.

    Parameters
    ----------
    analyses
        A path, a list of paths, or a mapping from names or masses to analyses. There an analysis is anything
        that `load` takes, such as a list of cards to combine, a `Likelihood`, or a function that gives one.
    parameter
        The strength of the signal. The default is each analysis's parameter of interest.
    masses
        For datacards, the values of ``$MASS``.
    patches
        For a workspace, one or a list of JSON Patch files, ``"patchset.json:name"``, or whole patch sets.
    cl
        The confidence level.
    toys, seed
        With a number of toys the limits are those of `calibrate`. Otherwise they are asymptotic.
    save
        With `toys`, a folder for a file of toys at each point, from which the same call resumes.
    executor
        Runs the points side by side, or with `toys` the toys of each.
    widened
        Widen asymptotic limits by each fit's ``inflation``.
    edit
        Changes each point's likelihood once it is read, as by fixing parameters.
    **reading
        Any of `method`, `options`, `physics`, `measurement` and `asimov`, for `load`.

    Returns
    -------
    LimitList
        A point that cannot be read or fitted gives a warning, and has a `failure` in place of its `limit`.

    Raises
    ------
    InputError
        If no point at all can be read.

    Examples
    --------
    >>> import mcllh_root as mc
    >>> def search(events):
    ...     samples = {"signal": [events], "top": [400.0]}
    ...     datasets = {name: mc.Dataset.from_moments(x, [0.0]) for name, x in samples.items()}
    ...     return mc.Likelihood([390], datasets, norms={"signal": "mu"})
    >>> for point in mc.upper_limits({200: search(80.0), 300: search(20.0)}):
    ...     print(point.name, f"{point.limit.observed:.1f} {point.limit.expected:.1f}")
    200 0.4 0.5
    300 1.7 2.0
    """
    if unknown := [key for key in reading if key not in _READING]:
        raise TypeError(f"upper_limits() got an unexpected keyword argument {unknown[0]!r}")
    if widened and toys is not None:
        raise InputError("`widened` is for asymptotic limits, and not for those from toys")
    if save is not None and toys is None:
        raise InputError("`save` is a folder for toys, so it needs a number of `toys`")
    setter = LimitSetter(
        parameter,
        checked_level(cl),
        None if toys is None else whole_number(toys, "toys", 1),
        whole_number(seed, "seed"),
        None if save is None else Path(save),
        edit,
        widened,
    )
    lists = [list(_analyses(analyses))]
    lists += [] if masses is None else [list(_masses(masses))]
    lists += [] if patches is None else [list(_patches(patches))]
    # A choice of one tells no points apart.
    naming = [i for i, choices in enumerate(lists) if len(choices) > 1] or [-1]
    signals = [_signal(choices, naming, reading) for choices in itertools.product(*lists)]
    if not signals:
        raise InputError("the list of signal points is empty")
    name, count = Counter(signal.name for signal in signals).most_common(1)[0]
    if count > 1:
        raise InputError(f"signal point {name!r} is given {count} times")
    limits = setter.all(signals, executor)
    if masses is not None and len(lists[1]) > 1 and not limits.failures and _are_all_equal(limits):
        warn("every mass has the same limit: $MASS may be missing from the card's `shapes` lines")
    return limits


def _are_all_equal(limits: LimitList) -> bool:
    return len({point.limit and (point.limit.observed, *point.limit.band) for point in limits}) == 1


class _Choice(NamedTuple):
    """One analysis, mass or patch, with the arguments of `load` that choose it."""

    name: str
    coordinates: dict[str, Any]
    arguments: dict[str, Any]


def _analyses(given: Any) -> Iterator[_Choice]:
    if not isinstance(given, Mapping):
        yield from (_Choice(path, {}, {"path": path}) for path in _paths(given, "analyses"))
        return
    for key, analysis in given.items():
        if isinstance(key, Real):
            yield _Choice(f"{float(key):.10g}", {"mass": float(key)}, {"path": analysis})
        else:
            yield _Choice(str(key), {}, {"path": analysis})


def _masses(given: Any) -> Iterator[_Choice]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"`masses` must be a list of numbers, not {given!r:.60}")
    for mass in (as_number(x, "a mass") for x in given):
        yield _Choice(f"{mass:.10g}", {"mass": mass}, {"mass": mass})


def _patches(given: Any) -> Iterator[_Choice]:
    sets: dict[Path, dict[str, dict[str, Any]]] = {}
    for patch in _paths(given, "patches"):
        file, name = split_patch(patch)
        if file not in sets:
            try:
                sets[file] = patch_points(file)
            except InputError:  # a single patch, or a fault that its point will report
                sets[file] = {}
        for each in (sets[file] or [None]) if name is None else [name]:
            source = patch if each is None else f"{file}:{each}"
            yield _Choice(each or patch, sets[file].get(each or "", {}), {"patch": source})


def _paths(given: Any, what: str) -> list[str]:
    paths = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            hint = "; give a mapping from names or masses to those" * (what == "analyses")
            raise InputError(f"`{what}` takes paths, not a {type(path).__name__}{hint}")
    return [os.path.expanduser(path) for path in paths]  # noqa: PTH111 (Path would spoil a URL)


def _signal(choices: tuple[_Choice, ...], naming: list[int], reading: dict[str, Any]) -> Signal:
    name = ", ".join(choices[i].name for i in naming)
    coordinates = {label: x for choice in choices for label, x in choice.coordinates.items()}
    arguments = {key: x for key, x in reading.items() if x is not None}
    arguments |= {key: x for choice in choices for key, x in choice.arguments.items()}
    analysis = arguments.pop("path")
    if not (isinstance(analysis, Likelihood) or callable(analysis)):
        return Signal(name, coordinates, partial(load, analysis, **arguments))
    if arguments:
        raise InputError(f"`{next(iter(arguments))}` is for reading files, but point {name!r} is no file")
    return Signal(name, coordinates, analysis)
