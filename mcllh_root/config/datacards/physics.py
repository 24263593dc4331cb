"""Combine's ``multiSignalModel``: which parameter or function multiplies each column."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..._tables import Table
from ...errors import InputError, listing, named, unknown_name
from ...model.description.description import Description
from ...model.description.keys import Keys
from .card import MASS, Formula, Free, Place, number, split_arguments, variable
from .patterns import Patterns

MODEL = "HiggsAnalysis.CombinedLimit.PhysicsModel:multiSignalModel"
# Starts the comments in which an exported card has its own options.
OWN_OPTION = "#--PO "
GONE, UNSCALED = "0", "1"
_MOST_NESTED_FACTORIES = 30
_OWN_OPTIONS = re.compile(rf"^{OWN_OPTION} *(\S+)", re.M)
_BY_PRODUCTION = "--PO 'map=.*/ggH:r_ggH[1,0,20]' --PO 'map=.*/qqH:r_qqH[1,0,20]'"
_INSTEAD = {
    "strictSMLikeHiggs": "leave it out, for one `r` on all signals",
    "floatingHiggsMass": "leave it out, for one `r` on all signals at the --mass given",
    "floatingXSHiggs": f"give a map for each production mode, as in {_BY_PRODUCTION}",
    "floatingBRHiggs": "give a map for each decay, as in --PO 'map=.*/.*_hgg:r_hgg[1,0,10]'",
    "rVrFXSHiggs": "give --PO 'map=.*/ggH,.*/ttH:RF[1,-4,8]' --PO 'map=.*/qqH,.*/[WZV]H:RV[1,-5,15]'",
}

_log = logging.getLogger(__name__)


@dataclass
class _Scaling:
    option: str
    patterns: list[str]
    target: str
    taken: list[str] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)


class Physics:
    """What some options of ``multiSignalModel`` define. `mass` is where a floating ``MH`` starts.

    Attributes
    ----------
    pois
        The names of the parameters of interest, in order.
    definitions
        Those, the functions, and the parameters that are made inside functions.
    numbers
        The values of the arguments that are plain numbers, by the name that they get.
    """

    def __init__(self, options: Sequence[str], mass: float | None) -> None:
        self.definitions: dict[str, Free | Formula] = {}
        self.numbers: dict[str, float] = {}
        self._maps: list[_Scaling] = []
        self._factories: list[tuple[Place, str]] = []
        self._last: list[_Scaling] = []
        self._mass: Free | None = None
        for option in options:
            with named(str(place := Place(Path(), 0, option))):
                self._read(place, option, mass)
        self._maps += self._last
        if self._mass is not None:
            self.definitions[MASS] = self._mass
        self.pois = list(self.definitions)
        for place, text in self._factories:
            with named(str(place)):
                self._argument(place, text, 0)
        for each in (x for x in self._maps if x.target not in (GONE, UNSCALED, *self.definitions)):
            error = unknown_name("parameter", each.target, self.definitions)
            raise Place(Path(), 0, each.option).error(f"{error} (to make it, write {each.target}[1,0,10])")

    def assign(self, columns: Collection[str]) -> dict[str, str]:
        """Give the target of the last map that takes each ``channel/process``, if any does."""
        patterns, last = Patterns([]), dict[str, _Scaling]()
        for each in self._maps:
            for pattern in each.patterns:
                with named(str(Place(Path(), 0, each.option))):
                    found = patterns.starting(pattern, columns)
                last |= dict.fromkeys(found, each)
                each.idle += [pattern] * (not found)
        for column in (column for column in columns if column in last):
            last[column].taken.append(column)
        _log.info("%s", _table(self.record()))
        return {column: each.target for column, each in last.items()}

    def record(self) -> list[Keys]:
        """Say what each map took, in plain values."""
        return [{"patterns": x.patterns, "factor": x.target, "samples": x.taken} for x in self._maps]

    def idle_patterns(self, arguments: Collection[str]) -> list[str]:
        """Give the patterns that match nothing, but for maps that only declare one of the `arguments`."""
        taking = {each.target for each in self._maps if each.taken}
        return [
            repr(pattern)
            for each in self._maps
            if each.target not in arguments or (each.target in taking and len(each.patterns) > 1)
            for pattern in each.idle
        ]

    def _read(self, place: Place, option: str, mass: float | None) -> None:
        key, _, value = option.partition("=")
        if key == "map":
            self._map(place, value)
        elif key == "turnoff":
            self._last.append(_Scaling(option, [f".*/({value.replace(',', '|')})"], GONE))
        elif key == "higgsMassRange":
            if value.count(",") != 1:
                raise InputError("write higgsMassRange=LOW,HIGH")
            free = variable(place, f"{MASS}[{value}]")[1]
            self._mass = free if mass is None else free._replace(start=mass)
        elif option != "verbose":
            raise unknown_name("option", key[:80], ["map", "turnoff", "higgsMassRange", "verbose"])

    def _map(self, place: Place, text: str) -> None:
        patterns, _, target = text.partition(":")
        name, equals, factory = (part.strip() for part in target.replace(";", ":").partition("="))
        if not name:
            raise InputError("write map=PATTERNS:TARGET, as in map=.*/ggH:r_ggH[1,0,10]")
        if equals:
            if not re.match(rf"\w+::{re.escape(name)}\(", factory):
                raise InputError(f'the function must have the name {name!r}, as in expr::{name}("2*@0",a)')
            self._factories.append((place, factory))
        elif "[" in name:
            name, free = variable(place, name)
            self.definitions.setdefault(name, free._replace(constant=False))
        elif name not in (GONE, UNSCALED) and not re.fullmatch(r"[^\W\d][\w.-]*", name):
            raise InputError(
                f"the target {name!r:.60} is none of NAME[VALUE,LOW,HIGH], NAME=FUNCTION, NAME, 0 and 1; "
                "the patterns end at the first colon"
            )
        self._maps.append(_Scaling(place.option, patterns.split(","), name))

    def _argument(self, place: Place, text: str, depth: int) -> str:
        """Define what an argument makes, if anything, and give its name."""
        if call := re.fullmatch(r"(\w+)::([^\s(]+)\((.*)\)", text, re.S):
            if depth > _MOST_NESTED_FACTORIES:
                raise InputError(f"functions may be nested at most {_MOST_NESTED_FACTORIES} deep")
            kind, name, inside = call.groups()
            formula, words = _formula(kind, split_arguments(inside))
            made = Formula(place, formula, tuple(self._argument(place, x, depth + 1) for x in words))
            if self.definitions.setdefault(name, made)[1:] != made[1:]:
                raise InputError(f"{name!r} is already defined otherwise")
            return name
        if "[" in text:
            name, free = variable(place, text)
            self.definitions.setdefault(name, free)
            return name
        if re.match(r"[-+.\d]", text):
            value = number(text, "an argument")
            self.numbers[repr(value)] = value
            return repr(value)
        return text


def read_physics(given: Sequence[str] | None, texts: Iterable[str], mass: float | None) -> Physics | None:
    """Check options and a model's name. Without any, cards may have their own. None is the default model."""
    options, models = [], set()
    for word in given or dict.fromkeys(x for text in texts for x in _OWN_OPTIONS.findall(text)):
        if model := re.fullmatch(r"[\w.]+:(\w+)|(\w+Model|\w+Higgs)", word := word.strip()):
            models.add(model[1] or model[2])
        else:
            options.append(word)
    for name in sorted(models - {"multiSignalModel", "defaultModel"}):
        instead = _INSTEAD.get(
            name,
            "give its scalings as maps, as in --PO 'map=nowhere:kF[1,0,3]' "
            """--PO 'map=.*/ggH:f=expr::f("@0*@0",kF)'""",
        )
        raise InputError(f"the physics model {name} is not known, only multiSignalModel is; {instead}")
    if "defaultModel" in models and (options or len(models) > 1):
        raise InputError("defaultModel takes no options, and no other model beside it")
    return Physics(options, mass) if options or "multiSignalModel" in models else None


def maps_taken(description: Description) -> list[Keys]:
    """Give the ``patterns``, the ``factor`` and the ``samples`` of each map that a model was read with."""
    return [each for record in description.provenance.inputs for each in record.get("maps", ())]


def map_table(description: Description) -> Table | None:
    """Show which samples each map took, if there were maps."""
    return _table(maps) if (maps := maps_taken(description)) else None


def _table(maps: Sequence[Mapping[str, list[str]]]) -> Table:
    rows = []
    for each in maps:
        channels: dict[str, list[str]] = {}
        for channel, _, process in (sample.rpartition("/") for sample in each["samples"]):
            channels.setdefault(process, []).append(channel)
        taken = (f"{name} in {x[0] if len(x) == 1 else f'{len(x)} regions'}" for name, x in channels.items())
        rows.append([",".join(each["patterns"]), each["factor"], listing(taken, 6) or "nothing"])
    return Table(("map", "factor", "takes"), rows)


def _formula(kind: str, words: list[str]) -> tuple[str, list[str]]:
    """Give a factory's function as a formula of ``@0``, ``@1`` and so on, and its arguments."""
    if kind == "expr":
        if not words or not re.fullmatch(r"""(["']).*\1""", words[0], re.S):
            raise InputError("the first argument of expr must be a formula in quotes; the shell may need two")
        return words[0][1:-1], [x for word in words[1:] for x in split_arguments(word)]
    if kind not in ("prod", "sum"):
        raise unknown_name("factory", kind, ["expr", "prod", "sum"])
    terms = [words] if kind == "prod" else [split_arguments(word, "*") for word in words]
    places = iter(range(sum(map(len, terms))))
    formula = "+".join("*".join(f"@{next(places)}" for _ in term) for term in terms)
    return formula, [word for term in terms for word in term]
