"""Parse the text of a datacard: after its header, the table and the other kinds of line."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from ...errors import InputError, named, unknown_name
from ...expressions import parse
from .card import (
    TABLE_TYPES,
    AutoStats,
    Card,
    Constr,
    Entry,
    Formula,
    Free,
    Limits,
    Measured,
    Place,
    Row,
    define,
    entry,
    number,
    plain_type,
    split_arguments,
    variable,
)
from .edits import Editor
from .header import LONGEST_NAME, check_count, read_header
from .patterns import Patterns

MOST_LINES = 1_000_000
_NOT_READ = {
    "discrete": "chooses between RooFit functions",
    **dict.fromkeys(("trG", "unif", "dFD", "dFD2"), "is a constraint that is not implemented"),
    **dict.fromkeys(("shape1", "shapeL", "shape2a"), "is an old interpolation"),
}
# What may follow a row's last column and be meant as an entry. Prose may start with a dash or a whole number.
_SURPLUS = re.compile(r"/|[0-9]*[./][0-9./]+( |$)|[-0-9./ ]+$")


def parse_card(file: Path, text: str) -> Card:
    """Give what a card says, with its edits made. `file` is for messages, and for finding histograms."""
    if text.count("\n") > MOST_LINES:
        raise InputError(f"{file} has more than {MOST_LINES:,} lines, the most that a datacard may have")
    lines = enumerate(text.split("\n"), 1)
    card, kmax = read_header(file, lines)
    body = _Body(card)
    for line, content in lines:
        words = [] if content.startswith("--") else content.partition("#")[0].split()
        if len(words) > 1:
            with named(str(place := Place(file, line))):
                body.read(place, words[0], plain_type(words[1]), words[2:])
    if kmax is not None and not body.is_edited:
        count = len(card.rows) + len(card.measured) + len(card.penalties)
        check_count(kmax, "kmax", count, f"table rows{', `constr`' * bool(card.penalties)} and `param` lines")
    return card


class _Body:
    """Adds the lines below the header to a card, one by one."""

    def __init__(self, card: Card) -> None:
        self.card, self.is_edited = card, False
        self._patterns = Patterns(card.columns)
        self._editor = Editor(card, self._patterns)
        self._readers: dict[str, Callable[[Place, str, list[str]], None]] = {
            "rateParam": self._rate_parameter,
            "extArg": self._external_argument,
            "param": self._measurement,
            "constr": self._penalty,
            "flatParam": lambda place, name, words: card.flat.add(name),
            "group": self._group,
            "autoMCStats": self._auto_stats,
            "edit": self._edit,
        }

    def read(self, place: Place, name: str, kind: str, words: list[str]) -> None:
        if len(name) > LONGEST_NAME:
            raise InputError(f"a name may have at most {LONGEST_NAME:,} characters")
        if kind not in ("group", "autoMCStats"):
            if name.endswith("[nofloat]") and name != "[nofloat]":
                name = name.removesuffix("[nofloat]")
                self.card.notes.append(
                    f"{place}: [nofloat] is passed over, so {name!r} is fitted and drawn like any other; "
                    "Combine's toys would differ"
                )
            name = f"theta{name}" if name[0] in "0123456789" else name
        if kind in TABLE_TYPES:
            self._editor.append(self._row(place, name, kind, words))
        elif kind in self._readers:
            self._readers[kind](place, name, words)
        elif kind in _NOT_READ:
            raise InputError(f"{name!r} cannot be read: the type {kind} {_NOT_READ[kind]}")
        elif name in ("shapes", "bin", "observation", "process", "rate"):
            raise InputError(
                f"`{name}` belongs in the header, which ended in line {self.card.rate_line.line}"
            )
        else:
            raise unknown_name("type", kind[:80], [*TABLE_TYPES, *self._readers], f"the line of {name!r}")

    def _row(self, place: Place, name: str, kind: str, words: list[str]) -> Row:
        row, columns = Row(place, name, kind), self.card.columns
        if kind == "gmN":
            row.count = number(words.pop(0) if words else "", f"the count of gmN {name!r}")
            if row.count < 0 or not row.count.is_integer():
                raise InputError(f"the count of gmN {name!r} must be a whole number of at least 0")
        if len(words) < len(columns):
            raise InputError(f"{name!r} has {len(words)} entries, but the card has {len(columns)} columns")
        if _SURPLUS.match(surplus := " ".join(words[len(columns) :])):
            self.card.notes.append(
                f"{place}: {name!r} has more entries than the card has columns, and {surplus!r:.40} is "
                "passed over, as in Combine" + "; DOWN/UP takes no blanks" * surplus.startswith("/")
            )
        del words[len(columns) :]
        values: dict[str, Entry | None] = {}
        for word in dict.fromkeys(words):
            try:
                values[word] = entry(word, kind)
            except InputError as error:
                raise InputError(f"{name!r}, for {columns[words.index(word)]}: {error}") from None
        row.entries = {i: value for i, word in enumerate(words) if (value := values[word])}
        return row

    def _rate_parameter(self, place: Place, name: str, words: list[str]) -> None:
        if len(words) < 3:
            raise InputError("write `NAME rateParam CHANNEL PROCESS` and `VALUE [LOW,HIGH]` or `FORMULA A,B`")
        (channel, process, value, *rest), patterns = words, self._patterns
        if "*" in channel + process:
            channels, processes = (
                patterns.glob(channel, patterns.numbers),
                patterns.glob(process, patterns.processes),
            )
            if not (channels and processes):
                wrong = f"process matches {process!r:.80}" if channels else f"channel matches {channel!r:.80}"
                raise InputError(f"no {wrong}")
        elif channel not in patterns.numbers:
            raise unknown_name("channel", channel, patterns.numbers)
        elif process not in patterns.processes:
            raise unknown_name("process", process, patterns.processes)
        else:
            channels, processes = [channel], [process]
        definition: Free | Formula
        if not rest or rest[0].startswith("["):
            definition = _free(place, name, value, rest)
        elif len(rest) > 1:
            raise InputError(
                f"the formula of {name!r} and its arguments must each be one word, with no blanks"
            )
        else:
            definition = Formula(place, value, tuple(rest[0].split(",")))
        define(self.card.definitions, name, definition)
        for i in patterns.columns(channels, processes):
            self.card.factors.setdefault(i, []).append(name)

    def _external_argument(self, place: Place, name: str, words: list[str]) -> None:
        definition = _free(place, name, words[0] if words else "", words[1:])
        define(self.card.definitions, name, definition._replace(external=True))

    def _measurement(self, place: Place, name: str, words: list[str]) -> None:
        if len(words) < 2:
            raise InputError("write `NAME param MEAN SIGMA [LOW,HIGH]`, where SIGMA may be -BELOW/+ABOVE")
        widths = [number(word, f"the width of {name!r}") for word in words[1].split("/", 1)]
        below, above = (-widths[0], widths[1]) if len(widths) == 2 else widths * 2
        if min(below, above) <= 0:
            raise InputError(
                f"the width of {name!r} must be above 0, or two such as -0.1/+0.2, not {words[1]:.60}"
            )
        mean, limits = number(words[0], f"the mean of {name!r}"), _limits(name, words[2:])
        self.card.measured.append(Measured(place, name, mean, (below, above), limits))

    def _penalty(self, place: Place, name: str, words: list[str]) -> None:
        if len(words) not in (2, 3):
            raise InputError("write `NAME constr FORMULA [A,B] WIDTH`, with no blanks inside any of them")
        constants: dict[str, float] = {}

        def name_of(word: str) -> str:
            if "[" not in word:
                return word
            constant, free = variable(place, word)
            if not free.constant:
                raise InputError(f"`constr` makes no parameter, so {word!r:.60} can have no range")
            if constants.setdefault(constant, free.start) != free.start:
                raise InputError(f"{constant!r} has two values")
            return constant

        text, *listed, last = words
        with named(f"the formula of {name!r}"):
            if not listed and "@" in text:
                raise InputError("it uses @, so its arguments must follow it, as in a,b")
            names = tuple(map(name_of, split_arguments(listed[0]))) if listed else parse(text).names
        width = number(last, f"the width of {name!r}") if last[0] in "+-.0123456789" else name_of(last)
        self.card.penalties.append(Constr(name, Formula(place, text, names), width, constants))

    def _group(self, place: Place, name: str, words: list[str]) -> None:
        sign = words[0] if words else ""
        if sign not in ("=", "+="):
            raise InputError("write `NAME group = A B`, or `NAME group += C`")
        if (name in self.card.groups) != (sign == "+="):
            advice = (
                "already defined; add to it with +=" if sign == "=" else "not yet defined; start it with ="
            )
            raise InputError(f"group {name!r} is {advice}")
        self.card.groups.setdefault(name, {}).update(dict.fromkeys(words[1:], place))

    def _auto_stats(self, place: Place, pattern: str, words: list[str]) -> None:
        include_signal, mode = [*words[1:], *["0", "1"][len(words[1:]) :]][:2]
        if not 1 <= len(words) <= 3 or include_signal not in ("0", "1") or mode not in ("1", "2"):
            raise InputError(
                "write `CHANNEL autoMCStats THRESHOLD [INCLUDE-SIGNAL: 0 or 1] [HIST-MODE: 1 or 2]`"
            )
        settings = AutoStats(number(words[0], "the threshold"), include_signal == "1", mode == "2")
        channels = self._patterns.glob(pattern, self._patterns.numbers)
        if not channels:
            raise unknown_name("channel", pattern, self._patterns.numbers)
        self.card.auto_stats.update(dict.fromkeys(channels, settings))

    def _edit(self, place: Place, name: str, words: list[str]) -> None:
        self.is_edited = True
        self._editor.edit(place, words)


def _free(place: Place, name: str, value: str, rest: list[str]) -> Free:
    if re.search(r"\.root:", value):
        raise InputError(
            f"{name!r} is taken from the RooWorkspace {value:.100}, which needs RooFit and is not read"
        )
    if "@" in value:
        raise InputError(f"{name!r} has a formula; that needs a rateParam, and then its arguments, as in a,b")
    start = number(value, f"the value of {name!r}")
    return (
        Free(place, start, constant=True) if rest == ["[const]"] else Free(place, start, _limits(name, rest))
    )


def _limits(name: str, words: list[str]) -> Limits:
    if not words:
        return None
    match = re.fullmatch(r"\[([^,]*),([^,]*)\]", text := "".join(words))
    if match is None:
        raise InputError(f"the range of {name!r} must be written as [LOW,HIGH], not {text!r:.60}")
    low, high = (number(end, f"each end of the range of {name!r}") for end in match.groups())
    if low > high:
        raise InputError(f"the range of {name!r} must rise, but is {text:.60}")
    return low, high
