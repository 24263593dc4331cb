"""The header of a datacard, which ends with its ``rate`` line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError, named, unknown_name
from .card import DATA, Card, CardColumn, Place, ShapesLine, number

MOST_COLUMNS = 100_000
LONGEST_NAME = 1000
_COUNTS = ("imax", "jmax", "kmax")
_KEYWORDS = (*_COUNTS, "shapes", "bin", "observation", "process", "rate")
_INTEGER = re.compile(r"[+-]?[0-9]{1,15}")
# Titles are passed over, and so are these, which nobody means as titles.
_BELONGS_BELOW = re.compile(
    r"nuisance edit |\S+ (rateParam|extArg|autoMCStats|flatParam|constr|group \+?="
    r"|(ln[NU]|gm[NM]|shape\S*|param) [-+.\d])"
)
_LIKE_SHAPES = re.compile(r"(?i:s[hape]{2,5}s?):? \S+ \S+ (\S+\.root|FAKE)( |$)")


class Line(NamedTuple):
    """The words of a line after its keyword."""

    place: Place
    words: list[str]


def read_header(file: Path, lines: Iterator[tuple[int, str]]) -> tuple[Card, Line | None]:
    """Take numbered lines up to ``rate``. Give the card so far, and the line of ``kmax``."""
    found: dict[str, list[Line]] = {keyword: [] for keyword in _KEYWORDS}
    passed_over: list[Line] = []
    for line, text in lines:
        keyword, *words = text.split() or [""]
        keyword = "observation" if keyword == "Observation" else keyword
        if keyword in found:
            words = list(takewhile(lambda word: not word.startswith("#"), words))
            if len(words) > MOST_COLUMNS or max(map(len, words), default=0) > LONGEST_NAME:
                limits = f"{MOST_COLUMNS:,} columns, and a name {LONGEST_NAME:,} characters"
                raise Place(file, line).error(f"a card may have at most {limits}")
            found[keyword].append(Line(Place(file, line), words))
            if keyword == "rate":
                break
        elif words and not keyword.startswith(("#", "--")):
            passed_over.append(Line(Place(file, line), [keyword, *words]))
    else:
        raise InputError(f"{file} has no `rate` line, with which the header of a datacard ends")

    columns, bin_line = _columns(found)
    observations = _observations(found, columns, bin_line)
    processes = {column.process for column in columns}
    for each in found["imax"]:
        check_count(each, "imax", len(observations), "channels")
    for each in found["jmax"]:
        check_count(each, "jmax", len(processes) - 1, "processes but for one")
    rate_line = found["rate"][0].place
    observation_line = found["observation"][0].place if found["observation"] else rate_line
    card = Card(observations, columns, rate_line, observation_line, _shapes(found["shapes"]))
    for place, words in passed_over:
        if fault := _misplaced(words, card):
            card.notes.append(f"{place} is passed over, as in Combine: {fault}")
    return card, found["kmax"][-1] if found["kmax"] else None


def _misplaced(words: list[str], card: Card) -> str | None:
    """Say what is wrong with a line of the header that has no keyword, unless it is a title."""
    text = " ".join(word[:LONGEST_NAME] for word in words[:4])
    if _LIKE_SHAPES.match(text):
        return f"write `shapes` for {words[0]!r}"
    if _BELONGS_BELOW.match(text):
        return f"`{words[0]:.60} {words[1]}` belongs below the `rate` line"
    if words[0].lower().rstrip("s:") == "bin" and card.observations.keys() >= set(words[1:]):
        return f"write `bin` for {words[0]!r}"
    return None


def check_count(line: Line, keyword: str, actual: int, what: str) -> None:
    """Hold ``imax``, ``jmax`` or ``kmax`` against what the card has."""
    word = line.words[0] if line.words else ""
    if word != "*" and not _INTEGER.fullmatch(word):
        raise line.place.error(f"{keyword} needs a whole number or *, not {word!r:.60}")
    if word != "*" and int(word) != actual:
        raise line.place.error(
            f"{keyword} is {word}, but the number of {what} is {actual}; * turns this check off"
        )


def _columns(found: dict[str, list[Line]]) -> tuple[list[CardColumn], Line]:
    """Give the columns, and the `bin` line that belongs to them."""
    rates = found["rate"][0]
    if len(found["process"]) != 2:
        raise rates.place.error("a card needs two `process` lines above `rate`: one of names, one of indices")
    names, indices = found["process"]
    above = [line for line in found["bin"] if line.place.line < names.place.line]
    if not above or not above[-1].words:
        raise names.place.error("above this there must be a `bin` line with the channel of each column")
    channels = above[-1]
    for line in (names, indices, rates):
        if len(line.words) != len(channels.words):
            wanted = f"`bin` in line {channels.place.line} has {len(channels.words)}"
            raise line.place.error(f"it has {len(line.words)} columns, but {wanted}")
    if _INTEGER.fullmatch(names.words[0]) and not _INTEGER.fullmatch(indices.words[0]):
        names, indices = indices, names

    columns: dict[tuple[str, str], CardColumn] = {}
    is_signal: dict[str, bool] = {}
    for channel, process, index, word in zip(
        channels.words, names.words, indices.words, rates.words, strict=True
    ):
        if not _INTEGER.fullmatch(index):
            raise indices.place.error(
                f"the index of process {process!r} must be a whole number, not {index!r:.60}"
            )
        if is_signal.setdefault(process, int(index) <= 0) != (int(index) <= 0):
            raise indices.place.error(
                f"process {process!r} is signal in one channel and background in another"
            )
        with named(str(rates.place)):
            rate = number(word, f"the rate of process {process!r} in channel {channel!r}")
        column = CardColumn(channel, process, is_signal[process], rate)
        if process == DATA:
            raise names.place.error(f"{DATA} is the name of the data, and cannot be that of a process")
        if columns.setdefault((channel, process), column) is not column:
            raise names.place.error(f"{column} has two columns")
    return list(columns.values()), channels


def _observations(
    found: dict[str, list[Line]], columns: list[CardColumn], bin_line: Line
) -> dict[str, float | None]:
    used = dict.fromkeys(column.channel for column in columns)
    if not found["observation"]:
        return used
    line, *others = found["observation"]
    for other in others:
        raise other.place.error(f"the observations are already given in line {line.place.line}")
    above = [each for each in found["bin"] if each.place.line < line.place.line and each is not bin_line]
    channels = above[-1].words if above else list(used)
    if len(line.words) != len(channels):
        raise line.place.error(f"there are {len(line.words)} observations for {len(channels)} channels")

    observations: dict[str, float | None] = {}
    for channel, word in zip(channels, line.words, strict=True):
        if channel in observations:
            raise above[-1].place.error(f"channel {channel!r} is listed twice")
        with named(str(line.place)):
            value = number(word, f"the observation of channel {channel!r}")
        if value < 0 and value != -1:
            raise line.place.error(
                f"the observation of channel {channel!r} is {word}; it must be at least 0, or -1"
            )
        observations[channel] = None if value == -1 else value
    for channel in (channel for channel in used if channel not in observations):
        raise bin_line.place.error(
            unknown_name("channel", channel, observations, f"line {above[-1].place.line}")
        )
    for channel in (channel for channel in observations if channel not in used):
        raise above[-1].place.error(f"channel {channel!r} has no column")
    return observations


def _shapes(lines: list[Line]) -> dict[tuple[str, str], ShapesLine]:
    shapes: dict[tuple[str, str], ShapesLine] = {}
    for place, words in lines:
        is_fake = words[2:3] == ["FAKE"]
        if len(words) < 4 and not is_fake:
            raise place.error(
                "write `shapes PROCESS CHANNEL FILE HISTOGRAM [VARIED]` or `shapes PROCESS CHANNEL FAKE`"
            )
        process, channel = words[:2]
        if (channel, process) in shapes:
            earlier = shapes[channel, process].place.line
            raise place.error(
                f"the shapes of process {process!r} in channel {channel!r} are already in line {earlier}"
            )
        shapes[channel, process] = ShapesLine(place, None) if is_fake else ShapesLine(place, *words[2:5])
    return shapes
