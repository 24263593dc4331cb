"""Turn one or several datacards into a description whose likelihood is Combine's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, listing, named
from ...expressions import parse
from ...histograms.counts import Data, RawData, as_counts
from ...histograms.tally import Report
from ...io.urls import same_file_key
from ...model.description.description import Description
from ...model.description.parameters import as_number
from ..drafts import OWN_METHOD, Draft, counted_bins, file_record, finished, no_data
from .card import DATA, POI, Card, Entry, Row
from .channels import Channel
from .columns import ColumnContents, left_out, read_column
from .histograms import Files
from .lines import parse_card
from .parameters import Parameters
from .physics import GONE, UNSCALED, read_physics

# What is counted and reported. Each takes a list of names.
_NOTES = {
    "patterns": "these patterns take no sample; each is matched from the start of CHANNEL/PROCESS: {}",
    "unscaled": "no map takes these signals, so they stay at their rates; map them to 1 if that is meant: {}",
    "pois": "no yield depends on these parameters of interest: {}",
    "signals": "these channels have no background, so autoMCStats gives them no parameters, as in Combine; "
    "set include-signal to 1: {}",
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
_Entries = dict[int, list[tuple[Row, Entry, str]]]
_Found = defaultdict[str, list[str]]


class _Read(NamedTuple):
    """A channel whose histograms have been read. Its columns are by their numbers."""

    card: Card
    channel: str
    columns: dict[int, ColumnContents]
    data: Data


def read_cards(
    texts: Sequence[tuple[str | None, Path, str]],
    mass: float | None,
    options: Sequence[str] | None,
    *,
    blind: bool,
) -> Description:
    """Describe cards, each by its label or None, its file and its text.

    `options` are those of the physics model. If `blind`, no data are read.
    """
    mass = None if mass is None else as_number(mass, "`mass`")
    _refuse_repeats([file for label, file, _ in texts if label is None])
    cards = [parse_card(file, text) for _, file, text in texts]
    _require_same_signals(cards)
    labels = [label or ("." if len(texts) == 1 else f"ch{i}") for i, (label, *_) in enumerate(texts, 1)]
    acting = [_acting_entries(card) for card in cards]
    physics = read_physics(options, (text for *_, text in texts), mass)
    parameters = Parameters(cards, [row for card in cards for row in card.rows if row.entries], mass, physics)
    listed = _channels(labels, cards, acting)
    every = {
        f"{name}/{card.columns[i].process}": card.columns[i]
        for name, (card, _, own) in listed.items()
        for i in own
    }
    signals = {label: POI for label, column in every.items() if column.is_signal}
    strengths = physics.assign(every) if physics else signals

    found: _Found = defaultdict(list)
    channels: dict[str, _Read] = {}
    with closing(Files(mass or 0.0, combined=len(texts) > 1 or texts[0][0] is not None)) as files:
        for name, (card, channel, entries) in listed.items():
            kept = [i for i in entries if strengths.get(f"{name}/{card.columns[i].process}") != GONE]
            columns = {i: read_column(card, card.columns[i], entries[i], files) for i in kept}
            channels[name] = _read_channel(card, channel, columns, None if blind else files, found)
    longest = max(each.data.counts.size for each in channels.values())
    regions = {
        name: _region(name, each, longest, parameters, strengths, found) for name, each in channels.items()
    }

    used = dict.fromkeys(name for region in regions.values() for name in region.parameter_names())
    found["idle"] = [line.name for card in cards for line in card.measured if line.name not in used]
    pois = physics.pois if physics else [POI] * (POI in used or POI in parameters.constrained)
    if physics:
        found["patterns"] = physics.idle_patterns(parameters.arguments)
        found["unscaled"] = [label for label in signals if label not in strengths]
        found["pois"] = [name for name in pois if name not in used]
    first = next(iter(regions.values()))
    penalised = [name for each in parameters.penalties for name in parse(each["expression"]).names]
    for name in (name for name in (*parameters.constrained, *pois, *penalised) if name not in used):
        first.systematics[name] = used[name] = []  # it acts on no yield
        parameters.declared[name] = {"constraint": None} | parameters.declared[name]
    found["rows"] = [row.name for card in cards for row in card.rows if row.name not in used]
    found["shapes"] = [line for card in cards for line in _stray_shapes(card)]
    found["unused"] = [name for name in parameters.declared if name not in used and (physics or name != POI)]
    where, folder = listing((file for _, file, _ in texts), 2), texts[0][1].parent.resolve()
    notes = [
        f"{where}: {text.format(listing(dict.fromkeys(found[x]), 4))}"
        for x, text in _NOTES.items()
        if found[x]
    ]
    if not pois:
        lack = (
            "no map makes a parameter of interest"
            if physics
            else f"there is no signal, and so no parameter {POI}"
        )
        notes.append(f"{where}: {lack}")
    records = [file_record(str(file.absolute()), folder) for _, file, _ in texts]
    # No result depends on these. They show what the maps took, and let an export write the same lines again.
    records[0] |= {"maps": physics.record()} if physics else {}
    records[0]["signals"] = list(dict.fromkeys(every[label].process for label in signals))
    records[0]["autoMCStats"] = {
        name: list(x) for name, each in channels.items() if (x := each.card.auto_stats.get(each.channel))
    }
    return finished(
        regions,
        where,
        method=OWN_METHOD,
        parameters={name: keys for name, keys in parameters.declared.items() if name in used},
        groups=parameters.groups(cards, used),
        penalties=parameters.penalties,
        poi=pois,
        inputs=[*records, *files.records(folder)],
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


def _acting_entries(card: Card) -> _Entries:
    """Give the entries of each column that has a rate or a ``gmN`` in its place, and clear all others."""
    counted = {i for row in card.rows if row.kind == "gmN" for i in row.entries}
    entries: _Entries = {i: [] for i, column in enumerate(card.columns) if column.rate or i in counted}
    for row in card.rows:
        row.entries = {i: value for i, value in row.entries.items() if i in entries}
        for i, value in row.entries.items():
            entries[i].append((row, value, row.old_names.get(i, row.name)))
    return entries


def _channels(
    labels: list[str], cards: list[Card], acting: list[_Entries]
) -> dict[str, tuple[Card, str, _Entries]]:
    """Give each channel's card, its name there and its columns' entries, by its name in the combination."""
    channels: dict[str, tuple[Card, str, _Entries]] = {}
    for label, card, entries in zip(labels, cards, acting, strict=True):
        own: dict[str, _Entries] = {channel: {} for channel in card.observations}
        for i, column in entries.items():
            own[card.columns[i].channel][i] = column
        for channel, columns in own.items():
            name = channel if label == "." else label if len(own) == 1 else f"{label}_{channel}"
            if name in channels:
                raise card.rate_line.error(f"another card has a channel {name!r} too; give them labels")
            channels[name] = card, channel, columns
    return channels


def _read_channel(
    card: Card, channel: str, columns: dict[int, ColumnContents], files: Files | None, found: _Found
) -> _Read:
    """Add the data to a channel's columns, or zeros without `files`, and check that all bins agree."""
    found["empty"] += [_label(each) for each in columns.values() if not each.nominal.any()]
    columns = {i: each for i, each in columns.items() if each.nominal.any()}
    if not columns:
        raise card.rate_line.error(f"channel {channel!r} has no process with a rate above 0")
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
    contents.warn_if_full(flow=False)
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


def _region(
    name: str, read: _Read, longest: int, parameters: Parameters, strengths: dict[str, str], found: _Found
) -> Draft:
    card, settings = read.card, read.card.auto_stats.get(read.channel)
    channel = Channel(name, read.data, settings, is_padded=read.data.counts.size < longest)
    for i, templates in read.columns.items():
        factors = card.factors.get(i, [])
        strength = strengths.get(f"{name}/{templates.column.process}", UNSCALED)
        channel.add(card, templates, [strength] * (strength != UNSCALED), factors, parameters)
        if len(set(factors)) < len(factors):
            found["twice"].append(_label(templates))
        if templates.lacks_errors:
            found["exact" if settings is None else "root"].append(_label(templates))
    if settings and settings.threshold >= 0 and not settings.include_signal:
        found["signals"] += [name] * all(each.column.is_signal for each in read.columns.values())
    found["lifted"] += [f"{read.channel}/{process}" for process in channel.lifted]
    return channel.finish()


def _label(templates: ColumnContents) -> str:
    return f"{templates.column.channel}/{templates.column.process}"
