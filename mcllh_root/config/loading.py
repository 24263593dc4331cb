"""Open an analysis file or saved templates, whichever a path turns out to be."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..errors import InputError, unknown_name, warn
from ..io.sources import is_url
from ..io.templates import Templates, Variation
from ..io.templates_reader import SavedTemplates, open_templates
from .documents import Document, read_document
from .outline import Outline
from .reading import read_templates, template_name


@dataclass(frozen=True)
class OpenAnalysis:
    """A checked analysis whose templates have not been read yet."""

    outline: Outline
    origin: Path | SavedTemplates  # the folder of the analysis file, or the saved file

    def read(self, *, keep_events: bool, executor: Executor | None = None) -> Templates:
        """Read the templates. Reweighted samples keep their events in any case."""
        keeps_events: Callable[[str], bool] = partial(self._keeps_events, keep_events)
        if isinstance(self.origin, Path):
            return read_templates(self.outline, self.origin, keeps_events, executor)
        templates = self.origin.read(keeps_events)
        self._repeat_warnings(templates)
        return templates

    def _keeps_events(self, always: bool, sample: str) -> bool:
        return always or self.outline.analysis.samples[sample].reweight is not None

    def _repeat_warnings(self, templates: Templates) -> None:
        for name, region in templates.regions.items():
            keys: list[Variation | str | None] = [None, *region.samples, *region.variations]
            datasets = [*region.samples.values(), *region.variations.values()]
            for key, report in zip(keys, [region.data.report, *(d.report for d in datasets)], strict=True):
                if report is not None and report.nan:
                    warn(f"{template_name(self.outline, name, key)}: {report.nan_warning()}")


@contextmanager
def open_analysis(path: str | os.PathLike[str]) -> Iterator[OpenAnalysis]:
    """Open and check an analysis file, or templates from `build`."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"an analysis is given by the path of its file, not by a {type(path).__name__}")
    name = os.path.expanduser(path)  # noqa: PTH111 (Path would spoil a URL)
    if is_root_file(name):
        with open_templates(name) as saved:
            yield OpenAnalysis(Outline(Document(name, saved.analysis)), saved)
    else:
        file = Path(name)
        yield OpenAnalysis(Outline(_document(file)), file.parent.resolve())


def is_root_file(path: str) -> bool:
    """Tell by its start, or else by its name, whether a file is meant to be a ROOT file."""
    if is_url(path):
        return True
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        return False
    try:
        with Path(path).open("rb") as file:
            return file.read(5) == b"root\0" or path.lower().endswith(".root")
    except OSError as error:
        raise InputError(f"cannot open {path}: {error.strerror}") from None


def _document(file: Path) -> Document:
    try:
        return read_document(file)
    except FileNotFoundError:
        if not file.parent.is_dir():
            raise InputError(f"no file {str(file)!r}: there is no folder {str(file.parent)!r}") from None
        neighbours = sorted(entry.name for entry in file.parent.iterdir())
        raise unknown_name("file", file.name, neighbours, str(file.parent.resolve())) from None
    except OSError as error:
        raise InputError(f"cannot open {file}: {error.strerror}") from None
