"""What the lines of a datacard say, before any histogram is read."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ...errors import InputError

DATA = "data_obs"
POI = "r"
MASS = "MH"
LOG_NORMALS = ("lnN", "lnU")
SHAPES = ("shape", "shapeN", "shapeU", "shape?", "shapeN?")
GAMMAS = ("gmN", "gmM")
TABLE_TYPES = (*LOG_NORMALS, *SHAPES, *GAMMAS)

# A number, or the factors (down, up).
Entry: TypeAlias = float | tuple[float, float]
Limits: TypeAlias = tuple[float, float] | None


class Place(NamedTuple):
    """A line of a card, or else an `option` of the physics model."""

    file: Path
    line: int
    option: str = ""

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}" if self.line else f"physics option {self.option!r:.100}"

    def error(self, problem: object) -> InputError:
        """Make the error for a fault on this line."""
        return InputError(f"{self}: {problem}")

    def seen_from(self, other: Place) -> str:
        """Name this line in a message about another."""
        return f"line {self.line}" if self.line and self.file == other.file else str(self)


class CardColumn(NamedTuple):
    """One process in one channel."""

    channel: str
    process: str
    is_signal: bool
    rate: float

    def __str__(self) -> str:
        return f"process {self.process!r} in channel {self.channel!r}"


class ShapesLine(NamedTuple):
    """Where histograms are. A `file` of None stands for FAKE."""

    place: Place
    file: str | None
    nominal: str = ""
    varied: str | None = None


@dataclass(eq=False)
class Row:
    """A row of the table of nuisance parameters.

    Attributes
    ----------
    entries
        Those that have an effect, by the number of their column.
    count
        The N of ``gmN``.
    old_names
        For entries that were renamed, the name that their histograms have.
    """

    place: Place
    name: str
    kind: str
    entries: dict[int, Entry] = field(default_factory=dict)
    count: float = 0.0
    old_names: dict[int, str] = field(default_factory=dict)


class Free(NamedTuple):
    """A ``rateParam``, or an ``extArg`` (which is `external`), that is a parameter."""

    place: Place
    start: float
    limits: Limits = None
    constant: bool = False
    external: bool = False


class Formula(NamedTuple):
    """A ``rateParam`` that is a function of others."""

    place: Place
    text: str
    arguments: tuple[str, ...]


class Measured(NamedTuple):
    """A ``param`` line. `sigma` has the widths below and above the mean."""

    place: Place
    name: str
    mean: float
    sigma: tuple[float, float]
    limits: Limits


class Constr(NamedTuple):
    """A ``constr`` line, with the `constants` that it makes. Its `width` may be the name of a constant."""

    name: str
    formula: Formula
    width: float | str
    constants: dict[str, float]


class AutoStats(NamedTuple):
    """An ``autoMCStats`` line."""

    threshold: float
    include_signal: bool
    raw_shapes: bool


@dataclass
class Card:
    """One datacard.

    Attributes
    ----------
    observations
        By channel, in order. None where the card gives none, or −1.
    rate_line, observation_line
        Without an ``observation`` line, both are the ``rate`` line.
    shapes
        By channel and process, either of which may be ``*``.
    definitions
        The definition that counts, of each ``rateParam`` and ``extArg``.
    factors
        By the number of a column, the ``rateParam`` names that multiply it.
    groups
        The members of each group, with the line that names them.
    mentioned
        The name of every row that there has been.
    flat, frozen
        The names of ``flatParam`` lines, and those that an edit has fixed.
    notes
        What to warn of: text that is passed over, and where Combine would read otherwise.
    """

    observations: dict[str, float | None]
    columns: list[CardColumn]
    rate_line: Place
    observation_line: Place
    shapes: dict[tuple[str, str], ShapesLine]
    rows: list[Row] = field(default_factory=list)
    definitions: dict[str, Free | Formula] = field(default_factory=dict)
    factors: dict[int, list[str]] = field(default_factory=dict)
    measured: list[Measured] = field(default_factory=list)
    penalties: list[Constr] = field(default_factory=list)
    auto_stats: dict[str, AutoStats] = field(default_factory=dict)
    groups: dict[str, dict[str, Place]] = field(default_factory=dict)
    flat: set[str] = field(default_factory=set)
    frozen: set[str] = field(default_factory=set)
    mentioned: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def define(definitions: dict[str, Free | Formula], name: str, definition: Free | Formula) -> None:
    """Note a definition as Combine ranks them: the last ``extArg``, or else the first ``rateParam``."""
    if name not in definitions or (isinstance(definition, Free) and definition.external):
        definitions[name] = definition


def plain_type(kind: str) -> str:
    """Give today's name of a row's type: ``shape2`` and ``shapeN2`` are ``shape`` and ``shapeN``."""
    return re.sub(r"^(shapeN?)2(\??)$", r"\1\2", kind)


def number(word: str, what: str) -> float:
    """Read a finite number."""
    try:
        value = float(word) if word.isascii() and "_" not in word else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {word!r:.60}")
    return value


def variable(place: Place, word: str) -> tuple[str, Free]:
    """Read RooFit's ``name[value]``, ``name[low,high]`` or ``name[value,low,high]``."""
    match = re.fullmatch(r"([^\W\d][\w.-]*)\[([^\[\]]*)\]", word)
    if match is None or match[2].count(",") > 2:
        raise InputError(f"write NAME[VALUE,LOW,HIGH], NAME[LOW,HIGH] or NAME[VALUE], not {word!r:.60}")
    name, values = match[1], [number(x.strip(), f"each number of {match[1]!r}") for x in match[2].split(",")]
    if len(values) == 1:
        return name, Free(place, values[0], constant=True)
    low, high = values[-2:]
    if low > high:
        raise InputError(f"the range of {name!r} must rise, but is [{low:g},{high:g}]")
    return name, Free(place, values[0] if len(values) == 3 else 0.5 * (low + high), (low, high))


def split_arguments(text: str, sign: str = ",") -> list[str]:
    """Split a list, which may be in braces, at each `sign` outside brackets and quotes."""
    text = text[1:-1] if text.startswith("{") and text.endswith("}") else text
    cuts, depth = [-1], 0
    for match in re.finditer(r""""[^"]*"|'[^']*'|[][(){},*]""", text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == sign and depth == 0:
            cuts.append(match.start())
    return [text[start + 1 : end].strip() for start, end in pairwise([*cuts, len(text)])]


def entry(word: str, kind: str) -> Entry | None:
    """Read an entry of a row of type `kind`. One that has no effect gives None."""
    if not word.strip("-"):
        return None
    if "/" not in word:
        value = number(word, "an entry")
        if value < 0:
            raise InputError(f"an entry cannot be negative, as {word:.60} is")
        return None if value == 0 or (value == 1 and kind == "lnN") else value
    if kind not in LOG_NORMALS and not kind.endswith("?"):
        raise InputError(f"only lnN, lnU and shape? take entries such as {word!r:.60}, not {kind}")
    down, up = (number(side, f"each side of {word!r:.60}") for side in word.split("/", 1))
    if min(down, up) <= 0:
        raise InputError(f"both factors of {word:.60} must be above 0")
    return down, up


def sides(value: Entry) -> tuple[float, float]:
    """Give the factors at −1 and +1 of a log-normal entry."""
    return value if isinstance(value, tuple) else (1 / value, value)
