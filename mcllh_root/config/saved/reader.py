"""Open saved templates, and refuse them if they are damaged or of a newer format."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from ...histograms.binning import Binning
from ...histograms.counts import Data
from ...histograms.dataset import Dataset
from ...histograms.events import Events
from ...histograms.tally import Report
from ...io.files import object_classes, object_key, open_file
from ...model.description.description import Description
from ...model.description.keys import Keys
from ...model.description.modifiers import Noise
from ...model.methods import Method, get_method
from ..drafts import SIDES, Draft, finished
from .format import (
    BRANCH,
    FOLDER,
    REGION_KEYS,
    TREES,
    VERSION,
    AnalysisTemplates,
    RegionTemplates,
    Variation,
    checksum,
)

_OF_THE_FILE = ("written_by", "written_at", "regions", "entries")


def holds_templates(path: str) -> bool:
    """Tell whether a ROOT file claims to be saved templates."""
    with open_file(path) as directory:
        return object_key(directory, f"{FOLDER}/version") is not None


@contextmanager
def open_templates(path: str) -> Iterator[SavedTemplates]:
    """Open a file from `write_templates`."""
    with open_file(path) as directory:
        if object_key(directory, f"{FOLDER}/version") is None:
            if "RooWorkspace" in object_classes(directory).values():
                raise InputError(
                    f"{path} holds a RooWorkspace, which is not read; give the datacard or the pyhf "
                    "workspace that it was made from"
                )
            raise InputError(
                f"{path} is a ROOT file, but not an analysis or intact templates from `mcllh build`"
            )
        yield SavedTemplates(directory, path)


class SavedTemplates:
    """An open file of templates. Its `version` and the keys of its `analysis` file are there at once."""

    def __init__(self, directory: Any, path: str) -> None:
        self._folder, self._path = directory, path
        with self._intact():
            self.version = version = int(self._object("version"))
        if version > VERSION:
            raise InputError(
                f"{path} has templates of format {version}, and this mcllh-root reads up to {VERSION}; "
                "upgrade it, or build the templates again"
            )
        with self._intact():
            text = str(self._object("manifest"))
            _require(checksum(text) == str(self._object("checksum")), "the manifest fails its checksum")
            self._manifest = json.loads(text)
            self.analysis = self._manifest["analysis"]

    def method(self) -> Method:
        """Give the method, from format 2 on."""
        with self._intact():
            options = dict(self._manifest["method"])
        return get_method(options.pop("name"), **options)

    def description(self, keep_events: bool) -> Description:
        """Read a file from format 2 on. Reweighted samples keep their events in any case."""
        with self._intact():
            self._open_trees()
            regions = {name: self._region(x, keep_events) for name, x in self._manifest["regions"].items()}
        shared = {key: x for key, x in self._manifest.items() if key not in _OF_THE_FILE}
        shared["method"] = self.method()
        return finished(regions, self._path, **shared)

    def templates(self, keep_events: bool, reweighted: Collection[str]) -> AnalysisTemplates:
        """Read a file of format 1. The `reweighted` samples keep their events in any case."""
        regions = {}
        with self._intact():
            self._open_trees()
            for name, saved in self._manifest["regions"].items():
                data, samples = self._data_and_samples(saved, keep_events, reweighted)
                regions[name] = RegionTemplates(data, samples)
                for each in saved["variations"]:
                    key = Variation(*(each[field] for field in Variation._fields))
                    regions[name].variations[key] = self._dataset(each["dataset"], data.binning, False)
            return AnalysisTemplates(regions, self._manifest["inputs"])

    def _open_trees(self) -> None:
        trees = {name: self._object(name) for name in TREES}
        for name, tree in trees.items():
            problem = f"the tree {name!r} has changed its length, as it would under hadd"
            _require(tree.num_entries == self._manifest["entries"][name], problem)
        self._cells = trees["cells"][BRANCH].array(library="np")
        self._events = trees["events"][BRANCH]
        self._read: dict[tuple[int, int, str], Any] = {}

    @contextmanager
    def _intact(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # damaged bytes can raise anything inside uproot
            cause = " ".join(str(error).split()) or type(error).__name__
            raise InputError(f"{self._path} is damaged ({cause:.150}); build the templates again") from error

    def _object(self, name: str) -> Any:
        return self._folder[f"{FOLDER}/{name}"]

    def _region(self, saved: Any, keep_events: bool) -> Draft:
        data, samples = self._data_and_samples(saved, keep_events, saved["reweights"])
        rows = self._cell_array(saved["variations"], (-1, *data.binning.shape))

        def variation(saved: Any) -> Dataset | Floats:
            if isinstance(saved, int):
                return rows[saved]  # type: ignore[no-any-return]
            yields, events = rows[saved["yields"]], self._kept_events(saved["events"], data.binning)
            return Dataset(sumw=yields, sumw2=np.zeros(yields.shape), events=events)

        def by_sample(saved: Keys) -> Keys:
            return {sample: variation(x) for sample, x in saved.items()}

        def with_yields(saved: Keys) -> Keys:
            entry = saved | {side: by_sample(saved[side]) for side in SIDES if side in saved}
            if "knots" in saved:
                entry["knots"] = {knot: by_sample(x) for knot, x in saved["knots"].items()}
            if "universes" in saved:
                shape = (-1, data.binning.size)
                entry["universes"] = {
                    name: self._cell_array(x, shape) for name, x in saved["universes"].items()
                }
            if noise := saved.get("noise"):
                arrays: Keys = {key: rows[noise[key]].ravel() for key in ("odd", "even") if key in noise}
                if "sumw2" in noise:
                    arrays["sumw2"] = tuple(rows[i].ravel() for i in noise["sumw2"])
                entry["noise"] = Noise(**noise | arrays)
            return entry

        return Draft(
            data,
            samples,
            systematics={name: [*map(with_yields, each)] for name, each in saved["systematics"].items()},
            mask=saved["mask"] and self._cell_array(saved["mask"], data.binning.shape).astype(bool),
            **{key: saved[key] for key in (*REGION_KEYS, "asimov")},
        )

    def _data_and_samples(
        self, saved: Any, keep_events: bool, reweighted: Collection[str]
    ) -> tuple[Data, dict[str, Dataset]]:
        binning = Binning(
            tuple(self._cell_array(axis["edges"], (-1,)) for axis in saved["axes"]),
            tuple(axis["label"] for axis in saved["axes"]),
            tuple(tuple(axis["categories"]) for axis in saved["axes"]),
            tuple(axis.get("circular", False) for axis in saved["axes"]),
        )
        counts = self._cell_array(saved["data"]["counts"], binning.shape)
        return Data(counts, binning, Report(**saved["data"]["report"])), {
            name: self._dataset(dataset, binning, keep_events or name in reweighted)
            for name, dataset in saved["samples"].items()
        }

    def _dataset(self, saved: Any, binning: Binning, keep_events: bool) -> Dataset:
        count, sumw, sumw2 = (self._cell_array(saved[x], binning.shape) for x in ("count", "sumw", "sumw2"))
        return Dataset(
            count=count,
            sumw=sumw,
            sumw2=sumw2,
            max_weight=saved["max_weight"] and self._cell_array(saved["max_weight"], binning.shape),
            events=self._kept_events(saved["events"], binning) if keep_events and saved["events"] else None,
            binning=binning,
            exact=bool(saved["exact"]),
            report=saved["report"] and Report(**saved["report"]),
        )

    def _kept_events(self, saved: Any, binning: Binning) -> Events:
        offsets = self._event_array(saved["offsets"], np.int64)
        weights = self._event_array(saved["weights"])
        multiplicity = saved["multiplicity"] and self._event_array(saved["multiplicity"])
        columns = {name: self._event_array(place) for name, place in saved["columns"].items()}
        # The kernels trust these without looking, and another program may have written the file.
        ordered = len(offsets) == binning.size + 1 and offsets[0] == 0 and (np.diff(offsets) >= 0).all()
        lengths = {len(x) for x in (weights, multiplicity, *columns.values()) if x is not None}
        _require(ordered and lengths == {offsets[-1]}, "the events do not match their bins")
        return Events(offsets, weights, multiplicity, columns)

    def _cell_array(self, place: Any, shape: tuple[int, ...]) -> Floats:
        return _checked(self._cells[place["start"] : place["stop"]].copy(), place).reshape(shape)

    def _event_array(self, place: Any, kind: type = np.float64) -> Any:
        """Read an array once, so that variations share the nominal's as they did."""
        start, stop, _ = key = place["start"], place["stop"], kind.__name__
        if key not in self._read:
            values = self._events.array(entry_start=start, entry_stop=stop, library="np")
            self._read[key] = _checked(values, place).astype(kind, copy=False)
        return self._read[key]


def _checked(values: Floats, place: Any) -> Floats:
    _require(checksum(values) == place["sha256"], "an array fails its checksum")
    return np.ascontiguousarray(values, dtype=np.float64)


def _require(condition: object, problem: str) -> None:
    if not condition:
        raise ValueError(problem)
