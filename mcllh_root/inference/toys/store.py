"""The results of toys, kept in memory and appended to a file of JSON lines as they arrive.

The first line names the format, its version and the run. Each further line holds a batch of consecutive toys.
A line counts only once its line feed is written, so a killed job loses at most its last batches.
"""

from __future__ import annotations

import json
import logging
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...model._arrays import Floats

FORMAT = "mcllh-root toys"
VERSION = 1

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Batch:
    """Toys from index `first` on, drawn at `value` and fitted under `statistic`.

    `results` has a row for each toy: its likelihood ratio, and its cost at the best fit. NaN is a failed fit.
    """

    statistic: str
    value: float
    first: int
    results: Floats


class Store:
    """All toys of one `run`, which is whatever must agree for toys to be merged."""

    def __init__(
        self,
        run: Mapping[str, object],
        save: str | os.PathLike[str] | None = None,
        merge: Iterable[str | os.PathLike[str]] = (),
    ) -> None:
        self._header = {"format": FORMAT, "version": VERSION, **run}
        self._batches: dict[tuple[str, float], list[Batch]] = {}
        self._path = None if save is None else Path(save)
        for path in merge:
            self._read(Path(path))
        if self._path is not None:
            whole = self._read(self._path) if self._path.exists() else 0
            if whole:
                self._write("", keep=whole)
            else:
                self._write(json.dumps(self._header) + "\n", keep=0)

    @property
    def indices(self) -> range:
        """From the lowest to the highest index of any toy."""
        batches = [batch for group in self._batches.values() for batch in group]
        ends = [batch.first + len(batch.results) for batch in batches]
        return range(min((batch.first for batch in batches), default=0), max(ends, default=0))

    def get(self, statistic: str, value: float, indices: range) -> tuple[Floats, np.ndarray]:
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
        """Keep a batch, and append it to the file if there is one."""
        self._keep(batch)
        if self._path is not None:
            ratio, cost = ([_encode(x) for x in column] for column in batch.results.T.tolist())
            place = {"statistic": batch.statistic, "value": batch.value, "first": batch.first}
            self._write(json.dumps({**place, "ratio": ratio, "cost": cost}, allow_nan=False) + "\n")

    def _keep(self, batch: Batch) -> None:
        self._batches.setdefault((batch.statistic, batch.value), []).append(batch)

    def _write(self, text: str, keep: int | None = None) -> None:
        assert self._path is not None
        try:
            with self._path.open("ab") as file:
                if keep is not None:
                    file.truncate(keep)
                file.write(text.encode())
        except OSError as error:
            raise InputError(f"cannot save toys to {self._path}: {error.strerror}") from None

    def _read(self, path: Path) -> int:
        """Take in a file's batches, and give the length of its whole lines."""
        try:
            with path.open("rb") as file:
                first = file.readline(1 << 16)
                if not first.endswith(b"\n") and json.dumps(self._header).encode().startswith(first):
                    return 0  # the job was killed before it had written its header
                self._check(first, path)
                whole = len(first)
                for number, line in enumerate(file, 2):
                    if not line.endswith(b"\n"):
                        _log.warning("%s ends in an unfinished line, whose toys will be run again", path)
                        break
                    self._keep(_decode(line, f"line {number} of {path}"))
                    whole += len(line)
        except OSError as error:
            raise InputError(f"cannot read toys from {path}: {error.strerror}") from None
        return whole

    def _check(self, line: bytes, path: Path) -> None:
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
        for key, ours in self._header.items():
            if header.get(key) != ours:
                raise InputError(
                    f"the toys in {path} are for another {key}: {header.get(key)!r}, not {ours!r}"
                )


def _encode(number: float) -> float | str | None:
    return number if math.isfinite(number) else None if math.isnan(number) else str(number)


def _decode(line: bytes, where: str) -> Batch:
    try:
        record: dict[str, Any] = json.loads(line)
        results = np.array([record["ratio"], record["cost"]], dtype=np.float64).T
        batch = Batch(record["statistic"], float(record["value"]), record["first"], results)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise InputError(f"{where} is damaged") from None
    if (
        results.ndim != 2
        or type(batch.statistic) is not str
        or type(batch.first) is not int
        or batch.first < 0
    ):
        raise InputError(f"{where} is damaged")
    return batch
