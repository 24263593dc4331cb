"""Save templates in a ROOT file, whole or not at all."""

from __future__ import annotations

import errno
import json
import re
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._arrays import Floats
from ..._files import draft_beside, replacing
from ..._version import __version__
from ...errors import InputError
from ...histograms.axes import read_axes
from ...histograms.binning import Binning
from ...histograms.counts import Data
from ...histograms.dataset import Dataset
from ...histograms.events import Events
from ...histograms.tally import Report
from ...histograms.to_hist import data_hist
from ...model.description.description import Description, RegionDescription
from ...model.description.keys import Keys, keywords
from ...model.description.modifiers import Noise
from ..drafts import SIDES, Draft, counted_bins
from .format import BRANCH, FOLDER, REGION_KEYS, TREES, VERSION, checksum
from .reader import holds_templates

BASKET_ENTRIES = 1 << 20
MOST_DRAWN_VARIATIONS = 2000  # uproot takes a few milliseconds for each


def check_output(path: Path) -> None:
    """Refuse a path that cannot be written, or where a slip of the keyboard would replace an ntuple."""
    try:
        path.stat()
    except FileNotFoundError:
        pass
    except (OSError, ValueError) as error:
        is_loop = getattr(error, "errno", None) == errno.ELOOP
        cause = "it is a loop of symbolic links" if is_loop else getattr(error, "strerror", error)
        raise InputError(f"cannot write {path}: {cause}") from None
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device")
    if path.exists() and path.stat().st_size and not _is_earlier_output(path):
        raise InputError(
            f"{path} exists and holds no templates that can be read; remove it, or name another file"
        )
    with draft_beside(path):
        pass


def write_templates(description: Description, path: Path) -> None:
    """Write a new file beside `path`, which takes its place once it is complete and on the disk."""
    with replacing(path) as draft, draft.open("r+b") as file:
        _write(description, file)


def _is_earlier_output(path: Path) -> bool:
    try:
        return holds_templates(str(path))
    except InputError:
        return False


def _write(description: Description, file: IO[bytes]) -> None:
    import uproot

    cells, events = trees = [_Numbers(name) for name in TREES]
    keys, shared = keywords(description)
    provenance, method = description.provenance, description.regions[0].method
    drafts = {region.name: _draft(description, region, keys[region.name]) for region in description.regions}
    manifest = {
        "written_by": f"mcllh-root {__version__}",
        "written_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "method": {"name": method.name, **method.options},
        **shared,
        "inputs": provenance.inputs,
        "notes": provenance.notes,
        "analysis": _spell_infinities(provenance.analysis),
        "regions": {name: _region(region, cells, events) for name, region in drafts.items()},
        "entries": {tree.name: tree.entries for tree in trees},
    }
    text = json.dumps(manifest, allow_nan=False)
    with uproot.recreate(file) as output:
        output[f"{FOLDER}/version"] = str(VERSION)
        output[f"{FOLDER}/manifest"] = text
        output[f"{FOLDER}/checksum"] = checksum(text)
        for tree in trees:
            tree.write(output)
        folders = {FOLDER}
        drawn = {name: _variations(region) for name, region in drafts.items()}
        is_few = sum(map(len, drawn.values())) <= MOST_DRAWN_VARIATIONS
        for name, region in drafts.items():
            histograms = _histograms(region, drawn[name] if is_few else [])
            output.mkdir(_root_name(name, folders)).update(histograms)


def _draft(description: Description, region: RegionDescription, keys: Keys) -> Draft:
    report = description.provenance.reports.get(region.name, Report())
    return Draft(
        Data(keys["data"], region.binning or counted_bins(region.mask.size), report),
        keys["datasets"],
        systematics=keys["systematics"],
        mask=None if region.mask.all() else region.mask,
        asimov=None if region.name not in description.blind else dict(description.blind[region.name]),
        **{key: keys[key] for key in REGION_KEYS},
    )


class _Numbers:
    """Arrays laid end to end in one branch. A tree for each would be slow with thousands of variations."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.arrays: list[NDArray[Any]] = []
        self.entries = 0
        self._places: dict[int, dict[str, object]] = {}

    def add(self, array: NDArray[Any] | None) -> dict[str, object] | None:
        """Give the place of an array. One that several things share is written once."""
        if array is None:
            return None
        if id(array) not in self._places:
            self.arrays.append(array)
            start, self.entries = self.entries, self.entries + array.size
            self._places[id(array)] = {"start": start, "stop": self.entries, "sha256": checksum(array)}
        return self._places[id(array)]

    def write(self, output: Any) -> None:
        tree = output.mktree(f"{FOLDER}/{self.name}", {BRANCH: np.float64})
        basket, filled = np.empty(min(self.entries, BASKET_ENTRIES)), 0
        for array in map(np.ravel, self.arrays):
            while len(array):
                piece, array = np.split(array, [len(basket) - filled])
                basket[filled : filled + len(piece)] = piece
                filled = (filled + len(piece)) % len(basket)
                if filled == 0:
                    tree.extend({BRANCH: basket})
        if filled:
            tree.extend({BRANCH: basket[:filled]})


def _region(region: Draft, cells: _Numbers, events: _Numbers) -> dict[str, object]:
    rows: list[Floats] = []

    def row(values: Floats | None) -> int | None:
        if values is None:
            return None
        rows.append(values)
        return len(rows) - 1

    def variation(by_sample: Keys) -> Keys:
        return {
            sample: {"yields": row(x.sumw.ravel()), "events": _events(x.events, events)}
            if isinstance(x, Dataset)
            else row(x)
            for sample, x in by_sample.items()
        }

    def with_rows(entry: Keys) -> Keys:
        saved = entry | {side: variation(entry[side]) for side in SIDES if side in entry}
        if "knots" in entry:
            saved["knots"] = {repr(knot): variation(x) for knot, x in entry["knots"].items()}
        if "universes" in entry:
            saved["universes"] = {sample: cells.add(x) for sample, x in entry["universes"].items()}
        saved.pop("noise", None)
        noise: Noise = entry.get("noise", Noise())
        sumw2 = None if noise.sumw2 is None else [*map(row, noise.sumw2)]
        placed = zip(
            Noise._fields, (*noise[:2], sumw2, row(noise.odd), row(noise.even)), Noise(), strict=True
        )
        if fields := {key: x for key, x, default in placed if x != default}:
            saved["noise"] = fields
        return saved

    return {
        "axes": [
            {
                "edges": cells.add(axis.edges),
                "label": axis.label,
                "categories": axis.categories,
                "circular": axis.circular,
            }
            for axis in read_axes(region.data.binning)
        ],
        "data": {"counts": cells.add(region.data.counts), "report": asdict(region.data.report)},
        "samples": {name: _dataset(dataset, cells, events) for name, dataset in region.samples.items()},
        "systematics": {name: [*map(with_rows, entries)] for name, entries in region.systematics.items()},
        "variations": cells.add(np.array(rows)),
        "mask": cells.add(region.mask),
        **{key: getattr(region, key) for key in (*REGION_KEYS, "asimov")},
    }


def _dataset(dataset: Dataset, cells: _Numbers, events: _Numbers) -> dict[str, object]:
    return {
        **{name: cells.add(getattr(dataset, name)) for name in ("count", "sumw", "sumw2", "max_weight")},
        "exact": dataset.exact,
        "report": None if dataset.report is None else asdict(dataset.report),
        "events": _events(dataset.events, events),
    }


def _events(kept: Events | None, events: _Numbers) -> dict[str, object] | None:
    if kept is None:
        return None
    return {
        **{name: events.add(getattr(kept, name)) for name in ("offsets", "weights", "multiplicity")},
        "columns": {name: events.add(column) for name, column in kept.columns.items()},
    }


def _variations(region: Draft) -> list[tuple[str, Floats]]:
    return [
        (f"{sample}_{name}_{side}", x.sumw if isinstance(x, Dataset) else x)
        for name, entries in region.systematics.items()
        for entry in entries
        for side, by_sample in (entry.get("knots") or {side: entry.get(side, {}) for side in SIDES}).items()
        for sample, x in by_sample.items()
    ]


def _histograms(region: Draft, variations: list[tuple[str, Floats]]) -> dict[str, object]:
    """Make the histograms that are there for people to look at."""
    import hist

    data = data_hist(region.data.counts, _drawable(region.data.binning))
    moments = [(name, dataset.sumw, dataset.sumw2) for name, dataset in region.samples.items()]
    moments += [(name, yields, np.zeros_like(yields)) for name, yields in variations]
    histograms: dict[str, object] = {"data": data}
    taken = {"data"}
    for name, sumw, sumw2 in moments:
        histogram: Any = hist.Hist(*data.axes, storage=hist.storage.Weight())
        histogram.view().value = sumw.reshape(data.shape)
        histogram.view().variance = sumw2.reshape(data.shape)
        histograms[_root_name(name, taken)] = histogram
    return histograms


def _drawable(binning: Binning) -> Binning:
    """Keep within what ROOT's histograms can be: three axes, with finite edges."""
    if binning.ndim > 3:
        return Binning((np.arange(binning.size + 1.0),), ("bin",))
    axes = []
    for edges in binning.edges:
        finite = edges[np.isfinite(edges)] if np.isfinite(edges).any() else np.zeros(1)
        width = np.diff(finite).max() if len(finite) > 1 else max(1.0, abs(finite[0]))
        axes.append(edges.clip(finite[0] - width, finite[-1] + width))
    return Binning(tuple(axes), binning.labels)


def _root_name(name: str, taken: set[str]) -> str:
    """Make a name that ROOT can look up, and add it to those `taken`."""
    plain = candidate = re.sub(r"[^\w+-]", "_", name, flags=re.ASCII)[:200]
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{plain}_{number}"
    taken.add(candidate)
    return candidate


def _spell_infinities(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _spell_infinities(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_spell_infinities(item) for item in value]
    return str(value) if value in (np.inf, -np.inf) else value
