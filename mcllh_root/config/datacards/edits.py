"""The ``nuisance edit`` lines, each of which changes the rows above it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator

from ...errors import InputError, listing, unknown_name
from .card import (
    LOG_NORMALS,
    SHAPES,
    TABLE_TYPES,
    Card,
    Entry,
    Formula,
    Place,
    Row,
    define,
    entry,
    plain_type,
    sides,
)
from .header import LONGEST_NAME
from .patterns import Patterns

# The words that each edit needs, and its options besides `ifexists`.
_FORMS = {
    "add": ("PROCESS CHANNEL NAME TYPE VALUE", ("addq", "overwrite")),
    "drop": ("PROCESS CHANNEL NAME", ()),
    "rename": ("PROCESS CHANNEL OLD NEW", ()),
    "merge": ("PROCESS CHANNEL NAME1 NAME2", ()),
    "split": ("PROCESS CHANNEL OLD NAME1 NAME2 VALUE1 VALUE2", ()),
    "freeze": ("NAME", ()),
    "changepdf": ("NAME TYPE", ()),
    "flip": ("PROCESS CHANNEL NAME", ("p2n", "n2p")),
}


class _NoMatchError(InputError):
    """What ``ifexists`` forgives."""


class Editor:
    """Keeps the rows of a card by name, and edits them."""

    def __init__(self, card: Card, patterns: Patterns) -> None:
        self._card, self._patterns = card, patterns
        self._rows: dict[str, list[Row]] = {}
        self._place = card.rate_line
        self._options: Collection[str] = ()
        self._edits: dict[str, Callable[..., None]] = {name: getattr(self, f"_{name}") for name in _FORMS}

    def append(self, row: Row) -> Row:
        """Add a row to the card, and give it back."""
        self._card.rows.append(row)
        self._card.mentioned.add(row.name)
        self._rows.setdefault(row.name, []).append(row)
        return row

    def edit(self, place: Place, words: list[str]) -> None:
        """Make one edit, from the words after ``nuisance edit``."""
        command, *words = words or [""]
        if command not in _FORMS:
            raise unknown_name("edit", command[:80], _FORMS)
        if max(map(len, words), default=0) > LONGEST_NAME:
            raise InputError(f"a name or a pattern may have at most {LONGEST_NAME:,} characters")
        (form, options), action = _FORMS[command], self._edits[command]
        size = len(form.split())
        if command == "rename" and len(words) in (2, 3) and words[2:] in ([], ["ifexists"]):
            size, action = 2, self._rename_everywhere
        self._place, self._options = place, words[size:]
        if len(words) < size or not {*options, "ifexists"}.issuperset(self._options):
            raise InputError(f"write `nuisance edit {command} {form} [{'|'.join([*options, 'ifexists'])}]`")
        try:
            action(*words[:size])
        except _NoMatchError as error:
            if "ifexists" in self._options:
                return
            if command not in ("drop", "merge", "split") or words[1] != "*":  # Combine lets those pass
                raise InputError(f"{error} (`ifexists` at the end of the line allows that)") from None
            self._card.notes.append(f"{place}: this edit does nothing: {error}")

    def _differs(self, how: str) -> None:
        self._card.notes.append(f"{self._place}: Combine would give another model, since it {how}")

    def _names(self, kind: str, pattern: str, names: Collection[str]) -> list[str]:
        found = self._patterns.regular(pattern, names)
        is_literal = kind == "channel" and "+" in pattern
        theirs = self._patterns.as_in_combine(
            re.sub(r"\\?\+", r"\+", pattern) if is_literal else pattern, names
        )
        if missed := sorted(set(found).difference(theirs)):
            why = "takes + for a plain sign" if is_literal else "stops at the first match"
            self._differs(f"{why}, and so misses {listing(missed, 3)} with {pattern!r:.80}")
        if found:
            return found
        raise _NoMatchError("" if "ifexists" in self._options else unknown_name(kind, pattern, names))

    def _columns(self, process: str, channel: str) -> list[int]:
        processes = self._names("process", process, self._patterns.processes)
        if found := self._patterns.columns(
            self._names("channel", channel, self._patterns.numbers), processes
        ):
            return found
        raise _NoMatchError(f"no column has both process {process!r} and channel {channel!r}")

    def _matching(self, pattern: str) -> list[Row]:
        rows = [row for name in self._names("row", pattern, self._rows) for row in self._rows[name]]
        self._patterns.spend(len(rows))
        return rows

    def _take(self, process: str, channel: str, rows: list[Row]) -> Iterator[tuple[Row, int, Entry]]:
        """Clear the entries that match, and give them with their rows and columns."""
        columns = self._columns(process, channel)
        self._patterns.spend(len(rows) * len(columns))
        return iter([(row, i, row.entries.pop(i)) for row in rows for i in columns if i in row.entries])

    def _set(self, name: str, kind: str, column: int, value: Entry | None, how: Collection[str]) -> Row:
        """Put an entry in the first row of that name and type, which is made if there is none."""
        rows = self._rows.get(name, [])
        self._patterns.spend(len(rows) + 10)
        alike = [row for row in rows if row.kind == kind] or [self.append(Row(self._place, name, kind))]
        if value is None:
            return alike[0]
        for row in (row for row in alike if column in row.entries):
            old, where = row.entries.pop(column), f"{name!r} for {self._card.columns[column]}"
            row.old_names.pop(column, None)
            if "addq" in how:
                value = _in_quadrature(kind, old, value, where)
            elif "overwrite" not in how:
                raise InputError(f"there is already an entry of {where}; end the line with addq or overwrite")
        alike[0].entries[column] = value
        return alike[0]

    def _add(self, process: str, channel: str, name: str, kind: str, word: str) -> None:
        if (kind := plain_type(kind)) not in TABLE_TYPES or kind == "gmN":
            raise unknown_name("type", kind, (x for x in TABLE_TYPES if x != "gmN"), "`nuisance edit add`")
        value = entry(word, kind)
        for i in self._columns(process, channel):
            self._set(name, kind, i, value, self._options)
        self._check_for_one(kind, value)

    def _check_for_one(self, kind: str, *values: Entry | None) -> None:
        if kind in SHAPES and 1 in values:
            self._differs("takes a shape's entry of 1 for no entry in this edit")

    def _drop(self, process: str, channel: str, pattern: str) -> None:
        self._take(process, channel, self._matching(pattern))

    def _rows_named(self, name: str) -> list[Row]:
        if name not in self._rows:
            raise _NoMatchError("" if "ifexists" in self._options else unknown_name("row", name, self._rows))
        return _without_counts(self._rows[name])

    def _rename(self, process: str, channel: str, old: str, new: str) -> None:
        rows, columns = self._rows_named(old), self._columns(process, channel)
        empty = set(columns).difference(*(row.entries for row in rows))
        if any(not empty.isdisjoint(row.entries) for row in self._rows.get(new, ())):
            self._differs(f"also clears the entries of {new!r} where {old!r} has none")
        for row, i, value in self._take(process, channel, rows):
            histograms = row.old_names.pop(i, old)
            self._set(new, row.kind, i, value, ["overwrite"]).old_names[i] = histograms

    def _rename_everywhere(self, old: str, new: str) -> None:
        """Relabel the rows, so that where `new` acts already, both effects stay."""
        card = self._card
        self._patterns.spend(
            len(card.measured) + len(card.definitions) + len(card.factors) + len(card.groups)
        )
        if old in self._rows or not (old in card.definitions or any(x.name == old for x in card.measured)):
            rows = self._rows_named(old)
            del self._rows[old]
            for row in rows:
                self._patterns.spend(len(row.entries) + 1)
                row.name, row.old_names = new, dict.fromkeys(row.entries, old) | row.old_names
            self._rows.setdefault(new, []).extend(rows)
            card.mentioned.add(new)
        if old == new:
            return

        def renamed(name: str) -> str:
            return new if name == old else name

        card.measured = [line._replace(name=renamed(line.name)) for line in card.measured]
        if old in card.definitions:
            define(card.definitions, new, card.definitions.pop(old))
            card.factors = {i: [*map(renamed, names)] for i, names in card.factors.items()}
        for name, each in card.definitions.items():
            if isinstance(each, Formula):
                card.definitions[name] = each._replace(arguments=tuple(map(renamed, each.arguments)))
        for members in (members for members in card.groups.values() if old in members):
            members[new] = members.pop(old)
        if old in card.frozen:
            card.frozen.add(new)

    def _merge(self, process: str, channel: str, first: str, second: str) -> None:
        for row, i, value in self._take(process, channel, self._matching(second)):
            if row.kind not in LOG_NORMALS:
                raise InputError(f"only lnN and lnU can be merged, and {row.name!r} is {row.kind}")
            self._set(first, row.kind, i, value, ["addq"])

    def _split(self, process: str, channel: str, old: str, first: str, second: str, *words: str) -> None:
        for row, i, value in self._take(process, channel, _without_counts(self._matching(old))):
            self._check_for_one(row.kind, value, *(entry(word, row.kind) for word in words))
            for name, word in zip((first, second), words, strict=True):
                self._set(name, row.kind, i, entry(word, row.kind), ["overwrite"])

    def _freeze(self, pattern: str) -> None:
        card = self._card
        self._patterns.spend(len(card.definitions) + len(card.flat) + len(card.measured) + len(self._rows))
        found = self._patterns.regular(pattern, card.definitions.keys() | card.flat)
        constrained = self._rows.keys() | {line.name for line in card.measured}
        card.frozen.update(found or self._names("parameter", pattern, constrained))

    def _changepdf(self, pattern: str, kind: str) -> None:
        kind = plain_type(kind)
        for row in self._matching(pattern):
            if row.kind != kind and not any({row.kind, kind}.issubset(x) for x in (LOG_NORMALS, SHAPES)):
                raise InputError(f"{row.name!r} is {row.kind}, and cannot become {kind!r}")
            row.kind = kind

    def _flip(self, process: str, channel: str, pattern: str) -> None:
        if {"p2n", "n2p"}.isdisjoint(self._options):
            raise InputError("`nuisance edit flip` needs p2n, n2p or both")
        rows = self._matching(pattern)
        for row in (row for row in rows if row.kind != "lnN"):
            raise InputError(f"only lnN can be flipped, and {row.name!r} is {row.kind}")
        for row, i, value in self._take(process, channel, rows):
            down, up = sides(value)
            if down != 1 and ("p2n" if down < 1 else "n2p") in self._options:
                value = (1 / down, 1 / up) if isinstance(value, tuple) else down
            row.entries[i] = value


def _without_counts(rows: list[Row]) -> list[Row]:
    for row in (row for row in rows if row.kind == "gmN"):
        raise InputError(f"{row.name!r} is gmN, which this edit does not take")
    return rows


def _in_quadrature(kind: str, first: Entry, second: Entry, where: str) -> Entry:
    if kind not in LOG_NORMALS:
        raise InputError(f"only lnN and lnU add in quadrature, and {where} is {kind}")

    def added(one: float, other: float) -> float:
        logs = math.log(one), math.log(other)
        if logs[0] * logs[1] < 0:
            raise InputError(
                f"cannot add {one:g} and {other:g} in quadrature, which pull opposite ways, in {where}"
            )
        if (size := math.hypot(*logs)) > 700:
            raise InputError(f"the sum in quadrature is too large, in {where}")
        return math.exp(math.copysign(size, sum(logs)))

    down, up = map(added, sides(first), sides(second))
    return (down, up) if isinstance(first, tuple) or isinstance(second, tuple) else up
