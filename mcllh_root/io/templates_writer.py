"""Save templates in a ROOT file, whole or not at all."""

from __future__ import annotations

import json
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..errors import InputError
from ..model.binning import Binning
from ..model.dataset import Dataset
from .histograms import data_hist
from .templates import BRANCH, FOLDER, TREES, VERSION, RegionTemplates, Templates, checksum
from .templates_reader import holds_templates

BASKET_ENTRIES = 1 << 20


def check_output(path: Path) -> None:
    """Refuse a path that cannot be written, or where a slip of the keyboard would replace an ntuple."""
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is a folder or a device")
    if path.exists() and path.stat().st_size and not _is_earlier_output(path):
        raise InputError(
            f"{path} exists and holds no templates that can be read; remove it, or name another file"
        )
    with _draft(path):
        pass


def write_templates(templates: Templates, path: Path) -> None:
    """Write a new file beside `path`, which takes its place once it is complete and on the disk."""
    with _draft(path) as draft:
        with draft.open("r+b") as file:
            _write(templates, file)
        with draft.open("r+b") as file:  # uproot closes the file that it is given
            os.fsync(file.fileno())
        draft.replace(path.resolve())


def _is_earlier_output(path: Path) -> bool:
    try:
        return holds_templates(str(path))
    except InputError:
        return False


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path.resolve().with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.part")
    try:
        draft.touch(exist_ok=False)
        try:
            yield draft
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _write(templates: Templates, file: IO[bytes]) -> None:
    import uproot

    cells, events = trees = [_Numbers(name) for name in TREES]
    manifest = {
        "written_by": f"mcllh-root {__version__}",
        "written_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "inputs": templates.inputs,
        "analysis": _spell_infinities(templates.analysis),
        "regions": {name: _region(region, cells, events) for name, region in templates.regions.items()},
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
        for name, region in templates.regions.items():
            output.mkdir(_root_name(name, folders)).update(_histograms(region))


class _Numbers:
    """Arrays laid end to end in one branch. A tree for each would be slow with thousands of variations."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.arrays: list[NDArray[Any]] = []
        self.entries = 0

    def add(self, array: NDArray[Any] | None) -> dict[str, object] | None:
        if array is None:
            return None
        self.arrays.append(array.reshape(-1))
        start, self.entries = self.entries, self.entries + array.size
        return {"start": start, "stop": self.entries, "sha256": checksum(array)}

    def write(self, output: Any) -> None:
        tree = output.mktree(f"{FOLDER}/{self.name}", {BRANCH: np.float64})
        basket, filled = np.empty(min(self.entries, BASKET_ENTRIES)), 0
        for array in self.arrays:
            while len(array):
                piece, array = np.split(array, [len(basket) - filled])
                basket[filled : filled + len(piece)] = piece
                filled = (filled + len(piece)) % len(basket)
                if filled == 0:
                    tree.extend({BRANCH: basket})
        if filled:
            tree.extend({BRANCH: basket[:filled]})


def _region(region: RegionTemplates, cells: _Numbers, events: _Numbers) -> dict[str, object]:
    binning = region.data.binning
    return {
        "axes": [
            {"edges": cells.add(edges), "label": label, "categories": names}
            for edges, label, names in zip(binning.edges, binning.labels, binning.categories, strict=True)
        ],
        "data": {"counts": cells.add(region.data.counts), "report": asdict(region.data.report)},
        "samples": {name: _dataset(dataset, cells, events) for name, dataset in region.samples.items()},
        "variations": [
            variation._asdict() | {"dataset": _dataset(dataset, cells, events)}
            for variation, dataset in region.variations.items()
        ],
    }


def _dataset(dataset: Dataset, cells: _Numbers, events: _Numbers) -> dict[str, object]:
    kept = dataset.events
    return {
        **{name: cells.add(getattr(dataset, name)) for name in ("count", "sumw", "sumw2", "max_weight")},
        "exact": dataset.exact,
        "report": None if dataset.report is None else asdict(dataset.report),
        "events": None
        if kept is None
        else {
            **{name: events.add(getattr(kept, name)) for name in ("offsets", "weights", "multiplicity")},
            "columns": {name: events.add(column) for name, column in kept.columns.items()},
        },
    }


def _histograms(region: RegionTemplates) -> dict[str, object]:
    """Make the histograms that are there for people to look at."""
    import hist

    data = data_hist(region.data.counts, _drawable(region.data.binning))
    datasets = [*region.samples.items()]
    datasets += [(f"{v.sample}_{v.systematic}_{v.side}", dataset) for v, dataset in region.variations.items()]
    histograms: dict[str, object] = {"data": data}
    taken = {"data"}
    for name, dataset in datasets:
        histogram: Any = hist.Hist(*data.axes, storage=hist.storage.Weight())
        histogram.view().value = dataset.sumw.reshape(data.shape)
        histogram.view().variance = dataset.sumw2.reshape(data.shape)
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
