"""Turn one or several datacards into a description whose likelihood is Combine's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, listing
from ...histograms.counts import Data, RawData, as_counts
from ...histograms.tally import Report
from ...io.request import named
from ...io.urls import same_file_key
from ...model.description.description import Description
from ...model.description.parameters import as_number
from ..drafts import OWN_METHOD, Draft, counted_bins, file_record, finished, no_data
from .card import DATA, POI, Card, Entry, Row
from .channels import Channel
from .columns import Templates, left_out, read_column
from .histograms import Files
from .lines import parse_card
from .parameters import Parameters

# What is counted and reported. Each takes a list of names.
_NOTES = {
    "rows": "these rows affect nothing, and are dropped: {}",
    "unused": "no yield depends on these, which are dropped: {}",
    "idle": "these `param` lines constrain nothing that a yield depends on: {}",
    "empty": "these processes have empty histograms, and are dropped: {}",
    "twice": "a rateParam multiplies these twice: {}",
    "edges": "the histograms of these channels differ in their edges, and are matched by bin number: {}",
    "labels": "the histograms of these channels differ in their bin labels, but are matched by bin number, "
    "as in Combine: {}",
    "shapes": "these `shapes` lines name a process or a channel that the card lacks, and are not used: {}",
    "weighted": "the data of these channels are weighted, but are taken as counts, as in Combine: {}",
    "lifted": "negative bins are raised to 0 before morphing, as in Combine, in {}",
    "exact": "these scaled histograms have no Sumw2, so every method takes them as exact: {}",
    "root": "these scaled histograms have no Sumw2, so their errors are √contents, as in Combine: {}",
}
_MOST_NOTES = 8
_Found = defaultdict[str, list[str]]


class _Read(NamedTuple):
    """A channel whose histograms have been read. Its columns are by their numbers."""

    card: Card
    channel: str
    columns: dict[int, Templates]
    data: Data


def read_cards(
    texts: Sequence[tuple[str | None, Path, str]], mass: float | None, *, blind: bool
) -> Description:
    """Describe cards, each by its label or None, its file and its text. If `blind`, no data are read."""
    mass = None if mass is None else as_number(mass, "`mass`")
    _refuse_repeats([file for label, file, _ in texts if label is None])
    cards = [parse_card(file, text) for _, file, text in texts]
    _require_same_signals(cards)
    labels = [label or ("." if len(texts) == 1 else f"ch{i}") for i, (label, *_) in enumerate(texts, 1)]
    acting = [_acting_entries(card) for card in cards]
    parameters = Parameters(cards, [row for card in cards for row in card.rows if row.entries], mass)

    found: _Found = defaultdict(list)
    channels: dict[str, _Read] = {}
    with closing(Files(mass or 0.0, combined=len(texts) > 1 or texts[0][0] is not None)) as files:
        for label, card, entries in zip(labels, cards, acting, strict=True):
            for channel, numbers in _by_channel(card, entries).items():
                name = (
                    channel
                    if label == "."
                    else label
                    if len(card.observations) == 1
                    else f"{label}_{channel}"
                )
                if name in channels:
                    raise card.rate_line.error(f"another card has a channel {name!r} too; give them labels")
                columns = {i: read_column(card, card.columns[i], entries[i], files) for i in numbers}
                channels[name] = _read_channel(card, channel, columns, None if blind else files, found)
    longest = max(each.data.counts.size for each in channels.values())
    regions = {name: _region(name, each, longest, parameters, found) for name, each in channels.items()}

    used = dict.fromkeys(name for region in regions.values() for name in region.parameter_names())
    found["idle"] = [line.name for card in cards for line in card.measured if line.name not in used]
    for name in (name for name in parameters.constrained if name not in used):
        next(iter(regions.values())).systematics[name] = used[name] = []  # it has only its constraint
    found["rows"] = [row.name for card in cards for row in card.rows if row.name not in used]
    found["shapes"] = [line for card in cards for line in _stray_shapes(card)]
    found["unused"] = [name for name in parameters.declared if name not in used and name != POI]
    where, folder = listing((file for _, file, _ in texts), 2), texts[0][1].parent.resolve()
    notes = [
        f"{where}: {text.format(listing(dict.fromkeys(found[x]), 4))}"
        for x, text in _NOTES.items()
        if found[x]
    ]
    if POI not in used:
        notes.append(f"{where}: there is no signal, and so no parameter {POI}")
    return finished(
        regions,
        where,
        method=OWN_METHOD,
        parameters={name: keys for name, keys in parameters.declared.items() if name in used},
        groups=parameters.groups(cards, used),
        poi=POI if POI in used else None,
        inputs=[*(file_record(str(file.absolute()), folder) for _, file, _ in texts), *files.records(folder)],
        notes=[*_first_few([*(card.notes for card in cards), parameters.notes, files.notes]), *notes],
    )


def _first_few(lists: Iterable[list[str]]) -> Iterator[str]:
    """Give each list's notes once, and count those beyond the first few."""
    for notes in lists:
        distinct = list(dict.fromkeys(notes))
        yield from distinct[:_MOST_NOTES]
        if len(distinct) > _MOST_NOTES:
            yield f"{len(distinct) - _MOST_NOTES:,} more such warnings end with: {distinct[-1]}"


def _refuse_repeats(files: list[Path]) -> None:
    """Refuse a card that is listed twice, as by two globs. With labels, that is taken to be meant."""
    first: dict[Hashable, int] = {}
    for i, file in enumerate(files):
        if first.setdefault(same_file_key(str(file)), i) != i:
            raise InputError(
                f"{file} is listed twice, which would count its data twice; if that is meant, "
                "give each a label, as in a=card.txt b=card.txt"
            )


def _stray_shapes(card: Card) -> list[str]:
    """Name the `shapes` lines that may be misspelt, so that a line with * takes their place."""
    processes = {"*", DATA, *(column.process for column in card.columns)}
    return [
        f"{channel}/{process} in line {line.place.line}"
        for (channel, process), line in card.shapes.items()
        if process not in processes or not (channel == "*" or channel in card.observations)
    ]


def _require_same_signals(cards: list[Card]) -> None:
    first: dict[str, tuple[bool, Card]] = {}
    for card, column in ((each, column) for each in cards for column in each.columns):
        is_signal, other = first.setdefault(column.process, (column.is_signal, card))
        if is_signal != column.is_signal:
            kind = "signal" if is_signal else "background"
            raise card.rate_line.error(
                f"process {column.process!r} is {kind} in {other.rate_line.file}, but not here"
            )


def _acting_entries(card: Card) -> dict[int, list[tuple[Row, Entry, str]]]:
    """Give the entries of each column that has a rate or a ``gmN`` in its place, and clear all others."""
    counted = {i for row in card.rows if row.kind == "gmN" for i in row.entries}
    entries: dict[int, list[tuple[Row, Entry, str]]] = {
        i: [] for i, column in enumerate(card.columns) if column.rate or i in counted
    }
    for row in card.rows:
        row.entries = {i: value for i, value in row.entries.items() if i in entries}
        for i, value in row.entries.items():
            entries[i].append((row, value, row.old_names.get(i, row.name)))
    return entries


def _by_channel(card: Card, numbers: Iterable[int]) -> dict[str, list[int]]:
    channels: dict[str, list[int]] = {channel: [] for channel in card.observations}
    for i in numbers:
        channels[card.columns[i].channel].append(i)
    return channels


def _read_channel(
    card: Card, channel: str, columns: dict[int, Templates], files: Files | None, found: _Found
) -> _Read:
    """Add the data to a channel's columns, or zeros without `files`, and check that all bins agree."""
    found["empty"] += [_label(each) for each in columns.values() if not each.nominal.any()]
    columns = {i: each for i, each in columns.items() if each.nominal.any()}
    if all(each.column.is_signal for each in columns.values()):
        raise card.rate_line.error(f"channel {channel!r} has no background with a rate above 0")
    first = next(iter(columns.values()))
    binnings = [each.binning for each in columns.values() if each.binning is not None]
    data = no_data(binnings[0] if binnings else counted_bins(1))
    if files is not None:
        data = _data(card, channel, files, found) or Data(_observation(card, channel), data.binning, Report())
    sizes = {f"process {each.column.process!r}": len(each.nominal) for each in columns.values()}
    for what, size in (sizes | {"the observation": data.counts.size}).items():
        if size != len(first.nominal):
            raise card.rate_line.error(f"{first.column} has {len(first.nominal)} bins, but {what} has {size}")
    distinct = {id(x): x for x in [data.binning, *binnings]}.values()
    if any(binning != data.binning for binning in distinct):
        found["edges"].append(channel)
    if len({binning.categories for binning in distinct if any(binning.categories)}) > 1:
        found["labels"].append(channel)
    return _Read(card, channel, columns, data)


def _observation(card: Card, channel: str) -> Floats:
    if (observed := card.observations[channel]) is None:
        problem = f"channel {channel!r} has neither an observation nor a histogram of data"
        raise card.observation_line.error(f"{problem}; to work without data, give --asimov")
    with named(f"{card.observation_line}: channel {channel!r}"):
        return as_counts(np.array([observed]))[0]


def _data(card: Card, channel: str, files: Files, found: _Found) -> Data | None:
    """Read a channel's histogram of data, if it is to have one."""
    if (source := files.source(card, channel, DATA)) is None:
        return None
    contents = source.nominal()
    raw = RawData(*contents.stored(flow=False), contents.binning, contents.name)
    with named(f"{source.line.place}: {contents.name}"):
        try:
            counts = raw.counts()
        except InputError:  # Combine looks only at the contents, and sums of samples often stand in for data
            counts = as_counts(raw.values)[0]
            found["weighted"].append(channel)
    observed = card.observations[channel]
    if observed is not None and abs(counts.sum() - observed) > (0.005 * observed or 0.01):
        raise card.observation_line.error(
            f"the observation of channel {channel!r} is {observed:.10g}, but the integral of "
            f"{contents.name} is {counts.sum():.10g}; -1 takes the histogram"
        )
    return Data(counts, contents.binning, left_out(contents))


def _region(name: str, read: _Read, longest: int, parameters: Parameters, found: _Found) -> Draft:
    card, settings = read.card, read.card.auto_stats.get(read.channel)
    channel = Channel(name, read.data, settings, is_padded=read.data.counts.size < longest)
    for i, templates in read.columns.items():
        factors = card.factors.get(i, [])
        channel.add(card, templates, factors, parameters)
        if len(set(factors)) < len(factors):
            found["twice"].append(_label(templates))
        if templates.lacks_errors:
            found["exact" if settings is None else "root"].append(_label(templates))
    found["lifted"] += [f"{read.channel}/{process}" for process in channel.lifted]
    return channel.finish()


def _label(templates: Templates) -> str:
    return f"{templates.column.channel}/{templates.column.process}"
