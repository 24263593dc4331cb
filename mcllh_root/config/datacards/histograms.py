"""Find and read the histograms that a card's ``shapes`` lines point to."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError
from ...histograms.histogram import Contents
from ...io.urls import is_url
from ...model.description.keys import Keys
from ..drafts import file_record
from .card import Card, ShapesLine

if TYPE_CHECKING:
    from ...io.bulk import HistogramFile

_MOST_OPEN_FILES = 32
_TABLE = re.compile(r"\.(csv|json|html|pkl|xlsx|h5|parquet)(:|$)", re.I)


class Files:
    """The ROOT files of some cards, of which the latest stay open.

    Parameters
    ----------
    mass
        Replaces ``$MASS``.
    combined
        Seek files beside their card first, as ``combineCards.py`` does, and not in the working directory.

    Attributes
    ----------
    notes
        What to warn of.
    """

    def __init__(self, mass: float, *, combined: bool) -> None:
        self.mass = str(int(mass)) if mass.is_integer() else repr(mass)
        self.notes: list[str] = []
        self._combined = combined
        self._paths: dict[tuple[str, Path], str | None] = {}
        self._open: dict[str, tuple[HistogramFile, ExitStack]] = {}

    def close(self) -> None:
        """Close all files."""
        while self._open:
            self._open.popitem()[1][1].close()

    def records(self, directory: Path) -> list[Keys]:
        """Record each file that was read."""
        return [file_record(path, directory) for path in dict.fromkeys(self._paths.values()) if path]

    def source(self, card: Card, channel: str, process: str) -> Source | None:
        """Find the histograms of a process or of the data. Counting gives None."""
        if not card.shapes:
            return None
        keys = (channel, process), (channel, "*"), ("*", process), ("*", "*")
        line = next((card.shapes[key] for key in keys if key in card.shapes), None)
        if line is None:
            raise card.rate_line.error(
                f"no `shapes` line is for process {process!r} in channel {channel!r}; for counting, "
                f"add `shapes * {channel} FAKE`"
            )
        if line.file is None:
            return None
        if _TABLE.search(line.file):
            raise line.place.error(f"{line.file} is a table of yields, which is not read; only TH1 are")
        if ":" in line.nominal:
            raise line.place.error(
                f"{line.nominal} is in a RooWorkspace; parametric and unbinned shapes are not read, only TH1"
            )
        return Source(self, line, {"PROCESS": process, "CHANNEL": channel, "MASS": self.mass})

    def open(self, name: str, card: Path) -> HistogramFile | None:
        """Open a file that a card names, if there is one. It serves until the next one is asked for."""
        if (name, card) not in self._paths:
            self._paths[name, card] = name if is_url(name) else self._find(name, card)
        if (path := self._paths[name, card]) is None:
            return None
        if path not in self._open:
            from ...io.bulk import open_histograms  # a counting card never waits for it

            if len(self._open) == _MOST_OPEN_FILES:
                self._open.pop(next(iter(self._open)))[1].close()
            stack = ExitStack()
            self._open[path] = stack.enter_context(open_histograms(path, first_listed=True)), stack
        return self._open[path][0]

    def _find(self, name: str, card: Path) -> str | None:
        given = os.path.expanduser(name)  # noqa: PTH111 (this and isfile never raise)
        here, beside = (
            str(Path(path).resolve()) if os.path.isfile(path) else None  # noqa: PTH113
            for path in (given, card.parent / given)
        )
        if self._combined and here and not beside:
            self.notes.append(
                f"{card}: {name} is not beside the card, and is read from the working directory"
            )
        return (beside or here) if self._combined else (here or beside)


class Source:
    """The histograms of one column. `values` replace ``$PROCESS``, ``$CHANNEL`` and ``$MASS``."""

    def __init__(self, files: Files, line: ShapesLine, values: dict[str, str]) -> None:
        self.line = line
        self._files = files
        self._file, self._nominal, self._varied = (
            re.sub(r"\$(PROCESS|CHANNEL|MASS)", lambda match: values[match[1]], text or "")
            for text in (line.file, line.nominal, line.varied)
        )

    def nominal(self) -> Contents:
        """Read the nominal histogram."""
        try:
            return self._read(self._nominal, "")
        except InputError as error:
            uses_mass = "$MASS" in f"{self.line.file} {self.line.nominal}" and self._files.mass == "0"
            hint = " ($MASS is 0; set it with --mass)" * uses_mass
            raise self.line.place.error(f"{error}{hint}") from error.__cause__

    def has(self, systematic: str) -> bool:
        """Tell whether there is a histogram for a systematic's Up."""
        file, name = self._locate(self._varied, f"{systematic}Up")
        return bool(name) and file is not None and name in file

    def varied(self, systematic: str) -> list[Contents]:
        """Read a systematic's Down and Up."""
        if not self._varied or "$SYSTEMATIC" not in self._file + self._varied:
            raise InputError(f"`shapes` in line {self.line.place.line} has no second name, with $SYSTEMATIC")
        return [self._read(self._varied, systematic + side) for side in ("Down", "Up")]

    def _locate(self, name: str, variation: str) -> tuple[HistogramFile | None, str]:
        file = self._files.open(self._file.replace("$SYSTEMATIC", variation), self.line.place.file)
        return file, name.replace("$SYSTEMATIC", variation)

    def _read(self, name: str, variation: str) -> Contents:
        file, name = self._locate(name, variation)
        if file is None:
            missing = self._file.replace("$SYSTEMATIC", variation)
            raise InputError(f"there is no file {missing!r} in the working directory or beside the card")
        contents = file.read(name)
        if contents.values.ndim != 1:
            raise InputError(f"{contents.name} has {contents.values.ndim} axes, but a card takes only TH1")
        if contents.is_zoomed:
            self._files.notes.append(
                f"Combine would give another model, since it sums {contents.name} only within the range "
                "that is set on its axis"
            )
        return contents
