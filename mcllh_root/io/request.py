"""One thing to read: a sample or the data, in one region and one variation."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError, named
from ..expressions import Expression, parse
from ..histograms.binning import check_flow
from .chunks import Quantity, arguments_of
from .scales import summed_terms
from .sources import Directory, Part, friend_sources, source_parts


@dataclass(frozen=True, eq=False)
class Request:
    """What `read_all` reads. Most fields are the arguments of `read_dataset`.

    Attributes
    ----------
    name
        Starts each error and warning.
    directory
        Where relative paths start.
    binning
        It may also be another request of the same call, whose binning this one then takes.
    region_variable, region_selection
        These apply to trees, and pass histograms by. `variable` replaces the one, and `selection` adds to
        the other.
    factor
        Multiplies the weight.
    nominal
        The earlier request that this one varies, which makes the result a `Varied`. A variation needs no
        Sumw2, and keeps no events if it lacks the `columns`.
    sides
        For the last side of a shape, the requests of the sides before it: the one just before, or none.
        None for any other variation.
    universes
        A list of factors for each entry. The result is then an array with a row of yields for each, or None
        if no entry has a bin.
    """

    source: Any
    _: KW_ONLY
    name: str = ""
    directory: Directory = None
    is_data: bool = False
    binning: Any = None
    flow: str = "drop"
    region_variable: Any = None
    region_selection: Any = None
    variable: Any = None
    selection: Any = None
    weight: Any = None
    columns: Any = ()
    friends: Any = None
    select: Any = None
    scale: float | str = 1.0
    exact: bool = False
    keep_events: bool = True
    factor: Any = None
    nominal: Request | None = None
    sides: tuple[Request, ...] | None = None
    universes: Any = None


class SourceResolver:
    """Does as `source_parts`, but looks for the files of a path once, however many objects follow it."""

    def __init__(self) -> None:
        self._files: dict[tuple[str, Directory], list[str | None]] = {}

    def parts(self, source: object, directory: Directory) -> list[Part]:
        """List what a source names. Relative paths start in `directory`."""
        if not isinstance(source, str):
            return source_parts(source, directory)
        path, _, name = source.rpartition(":")
        files = self._files.get((path, directory))
        # A file whose own name has this colon in it comes first.
        if (
            files
            and name
            and name == name.strip()
            and "\0" not in name
            and not os.access(f"{files[0]}:{name}", os.F_OK)
        ):
            return [Part(file, name) for file in files]
        parts = source_parts(source, directory)
        if parts[0].object_name == name:
            self._files[path, directory] = [part.path for part in parts]
        return parts


class Parsed:
    """A request with its expressions parsed and its globs expanded, before any file is opened."""

    def __init__(self, request: Request, sources: SourceResolver) -> None:
        check_flow(request.flow)
        self.request = request
        variable = request.region_variable if request.variable is None else request.variable
        self.variables = _quantities(variable, "variable")
        self._own_selections = _quantities(request.selection, "selection")
        self.selections = _quantities(request.region_selection, "selection") + self._own_selections
        self.weight = None if _is_blank(request.weight) else _quantity(request.weight, "weight")
        self.factors = _quantities(request.factor, "factor")
        self.universes = None if request.universes is None else _quantity(request.universes, "universes")
        self.columns = _kept_columns(request.columns)
        if self.columns and not request.keep_events:
            raise InputError("`columns` are kept with the events, so they need keep_events=True")
        if not isinstance(request.scale, (str, float, Real, Expression)) or isinstance(request.scale, bool):
            raise InputError(f"`scale` must be a number or text, not {request.scale!r:.60}")
        self.scale, self.terms = _scale(request.scale)
        self.parts = sources.parts(request.source, request.directory)
        self.friends = [
            (alias, sources.parts(source, request.directory))
            for alias, source in friend_sources(request.friends)
        ]

    def names(self) -> tuple[list[str], list[str]]:
        """List the branches that expressions need, and those that the arguments of functions may name."""
        quantities = [*self.variables, *self.selections, self.weight, *self.factors, self.universes]
        optional = [] if self.request.nominal is None else self.column_names()
        quantities += self.columns.values() if self.request.nominal is None else ()
        certain = [name for each in quantities if isinstance(each, Expression) for name in each.names]
        return certain, optional + [
            argument.name for each in quantities if callable(each) for argument in arguments_of(each)
        ]

    def column_names(self) -> list[str]:
        """List the branches that the kept columns need."""
        return [name for each in self.columns.values() if isinstance(each, Expression) for name in each.names]

    def refuse_event_keys(self, histogram: str) -> None:
        """Refuse what only events can use, since passing it over would give a wrong number in silence."""
        request = self.request
        given = {
            "variable": not _is_blank(request.variable),
            "selection": self._own_selections,
            "weight": self.weight,
            "factor": self.factors and not isinstance(request.factor, Real),
            "universes": self.universes,
            "columns": self.columns and request.nominal is None,
            "friends": self.friends,
        }
        hints = {
            "weight": "; for a constant factor, use `scale`",
            "factor": ", unless it is a number",
            "universes": "; give an array of yields",
            "columns": " (a reweight needs events)",
        }
        for key, is_given in given.items():
            if is_given:
                raise InputError(
                    f"{histogram} is a histogram, so `{key}` cannot apply to it{hints.get(key, '')}"
                )


@lru_cache(maxsize=1024)
def _scale(given: str | float | Expression) -> tuple[Expression, tuple[str, ...]]:
    """Parse a scale, which all the variations of a sample share, and list its sums over files."""
    scale = _quantity(given, "scale")
    assert isinstance(scale, Expression)
    return scale, summed_terms(scale)


def _is_blank(given: object) -> bool:
    return given is None or (isinstance(given, str) and not given.strip())


def _quantities(given: Any, key: str) -> tuple[Quantity, ...]:
    if given is None:
        return ()
    if isinstance(given, (list, tuple)):
        return sum([_quantities(each, key) for each in given], ())
    return () if _is_blank(given) else (_quantity(given, key),)


def _quantity(given: Any, key: str) -> Quantity:
    if isinstance(given, (Real, np.bool_)):
        if not -sys.float_info.max <= given <= sys.float_info.max:  # type: ignore[operator]
            raise InputError(f"`{key}` must be finite, not {given!r:.60}")
        return parse(repr(float(given)))
    if isinstance(given, str):
        with named(f"`{key}`"):
            return parse(given)
    if isinstance(given, Expression) or callable(given):
        return given  # type: ignore[no-any-return]
    raise InputError(f"`{key}` must be an expression as text, or a function, not {type(given).__name__}")


def _kept_columns(given: Any) -> dict[str, Quantity]:
    if isinstance(given, Mapping):
        return {str(name): _quantity(each, "columns") for name, each in given.items()}
    columns: dict[str, Quantity] = {}
    for quantity in _quantities(given, "columns"):
        if not isinstance(quantity, Expression):
            raise InputError("a function in `columns` needs a name: give a mapping, {name: function}")
        # A reweight finds its subexpressions among the columns by their canonical text.
        columns[next(iter(quantity.event_terms(())), quantity.text)] = quantity
    return columns
