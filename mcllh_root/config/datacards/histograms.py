"""Find and read the histograms that a card's ``shapes`` lines point to."""

from __future__ import annotations

import os
import re
from contextlib import ExitStack
from pathlib import Path

from ...errors import InputError
from ...io.bulk import HistogramFile, open_histograms
from ...io.description import Keys, file_record
from ...io.sources import is_url
from ...model.histogram import Contents
from .card import Card, ShapesLine

_MOST_OPEN_FILES = 32


class Files:
    """The ROOT files of some cards, of which the latest stay open. `mass` replaces ``$MASS``."""

    def __init__(self, mass: float) -> None:
        self._mass = str(int(mass)) if mass.is_integer() else repr(mass)
        self._paths: dict[tuple[str, Path], str] = {}
        self._open: dict[str, tuple[HistogramFile, ExitStack]] = {}

    def close(self) -> None:
        """Close all files."""
        while self._open:
            self._open.popitem()[1][1].close()

    def records(self, directory: Path) -> list[Keys]:
        """Record each file that was read."""
        return [file_record(path, directory) for path in dict.fromkeys(self._paths.values())]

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
        if ":" in line.nominal:
            raise line.place.error(
                f"{line.nominal} is in a RooWorkspace; parametric and unbinned shapes are not read, only TH1"
            )
        values = {"PROCESS": process, "CHANNEL": channel, "MASS": self._mass}
        file, nominal, varied = (
            re.sub(r"\$(PROCESS|CHANNEL|MASS)", lambda match: values[match[1]], text)
            for text in (line.file, line.nominal, line.varied or "")
        )
        uses_mass = "$MASS" in line.file + line.nominal and self._mass == "0"
        hint = " ($MASS is 0; set it with --mass)" * uses_mass
        try:
            return Source(self._file(self._path(file, line.place.file.parent)), line, nominal, varied, hint)
        except InputError as error:
            raise line.place.error(f"{error}{hint}") from error.__cause__

    def _path(self, name: str, folder: Path) -> str:
        if (name, folder) not in self._paths:
            local = (os.path.expanduser(name), str(folder / name))  # noqa: PTH111 (these two never raise)
            found = name if is_url(name) else next(filter(os.path.isfile, local), None)
            if found is None:
                raise InputError(f"there is no file {name!r} in the working directory or beside the card")
            self._paths[name, folder] = found if is_url(found) else str(Path(found).resolve())
        return self._paths[name, folder]

    def _file(self, path: str) -> HistogramFile:
        if path not in self._open:
            if len(self._open) == _MOST_OPEN_FILES:
                self._open.pop(next(iter(self._open)))[1].close()
            stack = ExitStack()
            self._open[path] = stack.enter_context(open_histograms(path, first_listed=True)), stack
        return self._open[path][0]


class Source:
    """The histograms of one column. It serves until the next one is asked for."""

    def __init__(self, file: HistogramFile, line: ShapesLine, nominal: str, varied: str, hint: str) -> None:
        self.line = line
        self._file, self._nominal, self._varied, self._hint = file, nominal, varied, hint

    def nominal(self) -> Contents:
        """Read the nominal histogram."""
        try:
            return self._read(self._nominal)
        except InputError as error:
            raise self.line.place.error(f"{error}{self._hint}") from error.__cause__

    def has(self, systematic: str) -> bool:
        """Tell whether there is a histogram for a systematic's Up."""
        return bool(self._varied) and self._varied.replace("$SYSTEMATIC", f"{systematic}Up") in self._file

    def varied(self, systematic: str) -> list[Contents]:
        """Read a systematic's Down and Up."""
        if "$SYSTEMATIC" not in self._varied:
            raise InputError(f"`shapes` in line {self.line.place.line} has no second name, with $SYSTEMATIC")
        return [self._read(self._varied.replace("$SYSTEMATIC", systematic + side)) for side in ("Down", "Up")]

    def _read(self, name: str) -> Contents:
        contents = self._file.read(name)
        if contents.values.ndim != 1:
            raise InputError(f"{contents.name} has {contents.values.ndim} axes, but a card takes only TH1")
        return contents
