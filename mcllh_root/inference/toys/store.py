"""The results of toys, kept in memory and appended to a file of JSON lines as they arrive.

The first line names the format, its version and the run. Each further line holds a batch of consecutive toys.
A line counts only once its line feed is written, so a killed job loses at most its last batches.
Whoever appends holds a lock on the file, and first cuts off an unfinished line. Nothing else is ever cut.
"""

from __future__ import annotations

import json
import logging
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._arrays import Floats
from ...errors import InputError

FORMAT = "mcllh-root toys"
VERSION = 1

Tested = float | tuple[float, ...]  # the value of one parameter, or those of two

_BLOCK = 2**16
_BATCH_START = b'{"statistic": '

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Batch:
    """Toys from index `first` on, drawn at `value` and fitted under `statistic`.

    `results` has a row for each toy: its test statistic, which is NaN if a fit failed, and a cost. That is
    the cost at the best fit, or for a limit or a discovery the cost with the signal less that without it.
    """

    statistic: str
    value: Tested
    first: int
    results: Floats


class Store:
    """All toys of one `run`, which is whatever must agree for toys to be merged.

    Parameters
    ----------
    run
        Plain values that name the run. They go into the file's first line.
    save
        A file to resume from, if it exists, and to append to. Several processes may share it.
    merge
        Files to read only.
    model
        The mark of each new batch, which any mark in a file must equal. Releases up to 0.2.0 set none.
    former
        Other runs whose files are read too, each with whether its batches without a mark may be used.

    Attributes
    ----------
    set_aside
        Whether any batch may not be used.
    """

    def __init__(
        self,
        run: Mapping[str, object],
        save: str | os.PathLike[str] | None = None,
        merge: Iterable[str | os.PathLike[str]] = (),
        model: str | None = None,
        former: Sequence[tuple[Mapping[str, object], bool]] = (),
    ) -> None:
        self._header = {"format": FORMAT, "version": VERSION, **run}
        self._model, self._former, self.set_aside = model, former, False
        self._batches: dict[tuple[str, Tested], list[Batch]] = {}
        self._path = None if save is None else Path(save).absolute()
        for path in merge:
            self._read(Path(path))
        if self._path is not None:
            self._append(b"")
            self._read(self._path)

    @property
    def indices(self) -> range:
        """From the lowest to the highest index of any toy."""
        batches = [batch for group in self._batches.values() for batch in group]
        ends = [batch.first + len(batch.results) for batch in batches]
        return range(min((batch.first for batch in batches), default=0), max(ends, default=0))

    @property
    def keys(self) -> list[tuple[str, Tested]]:
        """The statistics and the values under which toys are filed."""
        return list(self._batches)

    def get(self, statistic: str, value: Tested, indices: range) -> tuple[Floats, np.ndarray]:
        """Give the results of the toys with these indices, and which of them are there."""
        results, known = np.full((len(indices), 2), np.nan), np.zeros(len(indices), dtype=bool)
        for batch in self._batches.get((statistic, value), ()):
            start = max(batch.first, indices.start)
            stop = min(batch.first + len(batch.results), indices.stop)
            if start < stop:
                here = slice(start - indices.start, stop - indices.start)
                results[here], known[here] = batch.results[start - batch.first : stop - batch.first], True
        return results, known

    def add(self, batch: Batch) -> None:
        """Append a batch to the file, if there is one, and keep it. One that cannot be saved is not kept."""
        if self._path is not None:
            ratio, cost = ([_encode(x) for x in column] for column in batch.results.T.tolist())
            place = {"statistic": batch.statistic, "value": batch.value, "first": batch.first}
            mark = {"model": self._model} if self._model else {}
            self._append(_line({**place, "ratio": ratio, "cost": cost, **mark}))
        self._keep(batch)

    def _keep(self, batch: Batch) -> None:
        self._batches.setdefault((batch.statistic, batch.value), []).append(batch)

    def _append(self, line: bytes) -> None:
        """Write after the last whole line. Since the last time, anything may have happened to the file."""
        assert self._path is not None
        try:
            with _locked(self._path, to_write=True) as file:
                if self._first_line(file, self._path) is None:
                    line = _line(self._header) + line
                if line:
                    _cut_unfinished_line(file)
                    file.write(line)
        except OSError as error:
            raise InputError(f"cannot save toys to {self._path}: {error.strerror or error}") from None

    def _read(self, path: Path) -> None:
        try:
            with _locked(path, to_write=False) as file:
                is_trusted = self._first_line(file, path)
                for number, line in enumerate(() if is_trusted is None else file, 2):
                    # Release 0.1.0 went on after a failed write, so a batch may follow a part of another.
                    start = max(line.rfind(_BATCH_START), 0)
                    if start or not line.endswith(b"\n"):
                        _log.warning("%s has an unfinished line, whose toys will be run again", path)
                    if line.endswith(b"\n"):
                        batch, model = _decode(line[start:], f"line {number} of {path}")
                        if model not in (None, self._model):
                            raise InputError(
                                f"the toys in {path} are for another analysis, whose model differs"
                            )
                        if model or is_trusted:
                            self._keep(batch)
                        else:
                            self.set_aside = True
        except OSError as error:
            raise InputError(f"cannot read toys from {path}: {error.strerror or error}") from None

    def _first_line(self, file: IO[bytes], path: Path) -> bool | None:
        """Check the header, and tell whether unmarked toys count. A killed job may have left a part."""
        first = file.readline(_BLOCK)
        if not first.endswith(b"\n") and _line(self._header).startswith(first):
            return None
        return self._check(first, path)

    def _check(self, line: bytes, path: Path) -> bool:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT or not line.endswith(b"\n"):
            raise InputError(f"{path} is not a file of toys")
        if header.get("version") != VERSION:
            raise InputError(
                f"{path} has version {header.get('version')} of the format for toys, and this mcllh-root "
                f"reads version {VERSION}; upgrade it"
            )
        for run, is_trusted in self._former:
            if header == self._header | dict(run) != self._header:
                return is_trusted
        for key, ours in self._header.items():
            if header.get(key) != ours:
                raise InputError(
                    f"the toys in {path} are for another {key}: {header.get(key)!r}, not {ours!r}"
                )
        return True


@contextmanager
def _locked(path: Path, *, to_write: bool) -> Iterator[IO[bytes]]:
    """Open a file at its start, once nobody is writing to it. A killed job leaves no lock behind."""
    with path.open("a+b" if to_write else "rb") as file:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # some network file systems are mounted without locks
                fcntl.flock(file, fcntl.LOCK_EX if to_write else fcntl.LOCK_SH)
        if to_write:
            file.seek(0)
        yield file


def _cut_unfinished_line(file: IO[bytes]) -> None:
    size = end = file.seek(0, os.SEEK_END)
    while end:
        start = file.seek(max(end - _BLOCK, 0))
        whole = file.read(end - start).rfind(b"\n") + 1
        end = start + whole
        if whole:
            break
    if end < size:
        file.truncate(end)
    file.seek(end)


def _line(record: Mapping[str, object]) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def _encode(number: float) -> float | str | None:
    return number if math.isfinite(number) else None if math.isnan(number) else str(number)


def _decode(line: bytes, where: str) -> tuple[Batch, object]:
    try:
        record: dict[str, Any] = json.loads(line)
        results = np.array([record["ratio"], record["cost"]], dtype=np.float64).T
        value = record["value"]
        tested = tuple(map(float, value)) if isinstance(value, list) else float(value)
        batch = Batch(record["statistic"], tested, record["first"], results)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise InputError(f"{where} is damaged") from None
    if (
        results.ndim != 2
        or type(batch.statistic) is not str
        or type(batch.first) is not int
        or batch.first < 0
    ):
        raise InputError(f"{where} is damaged")
    return batch, record.get("model")
