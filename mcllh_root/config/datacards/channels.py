"""Turn the columns of one channel into a region, in either of Combine's two ways of morphing."""

from __future__ import annotations

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, named
from ...histograms.counts import Data
from ...histograms.dataset import from_contents
from ...model.description.keys import Keys
from ...model.description.modifiers import Noise
from ..drafts import Draft
from .auto_stats import Process, bin_parameters
from .card import AutoStats, Card, Entry, Row
from .columns import ColumnContents
from .parameters import Parameters

FLOOR = 1e-9
NEGLIGIBLE = 1e-3  # Combine leaves out a shape's effect on the rate if both sides are within this


class Channel:
    """Builds one region from its columns.

    Parameters
    ----------
    name, data
        Those of the region.
    settings
        Its ``autoMCStats`` line, if it has one.
    is_padded
        Another channel has more bins.

    Attributes
    ----------
    lifted
        The processes whose negative bins were raised to 0 before morphing.
    """

    def __init__(self, name: str, data: Data, settings: AutoStats | None, *, is_padded: bool) -> None:
        self.lifted: list[str] = []
        self._name, self._settings, self._is_padded = name, settings, is_padded
        self._region = Draft(data, {})
        self._processes: dict[str, Process] = {}
        # Entries that differ only in their samples are one.
        self._entries: dict[tuple[Row, str, Entry], Keys] = {}

    def add(
        self,
        card: Card,
        templates: ColumnContents,
        signal: list[str],
        factors: list[str],
        parameters: Parameters,
    ) -> None:
        """Add a column, with its `signal` strength if it has one, and its ``rateParam`` `factors`."""
        column, region, nominal = templates.column, self._region, templates.nominal
        process, total = column.process, float(nominal.sum())
        is_absolute = self._settings is not None and templates.binning is not None
        scale, divisor = _scale(templates, is_absolute)

        logs = {shape.row.kind.startswith("shapeN") for shape in templates.shapes}
        if len(logs) > 1:
            last = templates.shapes[-1].row
            raise last.place.error(f"{column} has both shape and shapeN entries, which cannot be mixed")
        is_log = True in logs
        floor = FLOOR if is_absolute else 0.0 if is_log else FLOOR * total
        base = nominal
        if logs == {False} and self._is_padded and not is_absolute and nominal.min() < 0:
            base = np.maximum(nominal, 0.0)
            scale *= total / base.sum()
            self.lifted.append(process)
        if templates.shapes:
            self._add_shapes(templates, base, scale, is_log)
        if templates.shapes or nominal.min() < floor:
            region.morphing[process] = {
                "log": is_log,
                "normalise": is_log or not is_absolute,
                "floor": floor * scale,
            }
        for row, value in templates.rates:
            self._add_rate(row, value, process)

        names = (*signal, *(row.name for row, _ in templates.gammas), *factors)
        if scale < 0:  # a sample's own yields stop at 0, but its norm may have a sign
            scale, divisor = -scale, -divisor
        with named(f"{card.rate_line}: {column}"):
            is_exact = templates.binning is None or (templates.lacks_errors and not is_absolute)
            variances = np.zeros(len(base)) if is_exact else templates.variances
            region.samples[process] = from_contents(
                base, variances, region.data.binning, templates.report, scale, is_exact
            )
            coefficient = 1.0
            if names or divisor != 1:
                norm = parameters.norm(names)
                region.norms[process] = norm.text if divisor == 1 else f"({norm.text}) / {divisor!r}"
                coefficient = parameters.at_start(norm) / divisor
        contents, sumw2 = region.samples[process].sumw, region.samples[process].sumw2
        if is_log and nominal.min() < 0:  # such bins are emptied, and then the sum is restored
            contents = contents * (total / np.maximum(nominal, 0.0).sum())
        self._processes[process] = Process(column.is_signal, coefficient, contents, sumw2)

    def finish(self) -> Draft:
        """Give the region, with the parameters of ``autoMCStats``."""
        if self._settings is not None and self._settings.threshold >= 0:
            name = f"prop_bin{self._name}"
            if entries := bin_parameters(name, self._processes, self._settings, FLOOR):
                self._region.systematics.setdefault(name, []).extend(entries)
        return self._region

    def _entry(self, row: Row, key: str, value: Entry, process: str) -> Keys:
        keys = self._entries.get((row, key, value))
        if keys is None:
            keys = self._entries[row, key, value] = {
                "samples": [],
                key: list(value) if isinstance(value, tuple) else value,
            }
            self._region.systematics.setdefault(row.name, []).append(keys)
        keys["samples"].append(process)
        return keys

    def _add_rate(self, row: Row, value: Entry, process: str) -> None:
        self._entry(row, "rate", value, process)["interpolation"] = "blended"

    def _add_shapes(self, templates: ColumnContents, base: Floats, scale: float, is_log: bool) -> None:
        """Split each variation into a rate and a shape of the same sum, both raised to the entry."""
        nominal, varied, process = templates.nominal, templates.varied, templates.column.process
        strengths = np.array([shape.strength for shape in templates.shapes])
        with np.errstate(all="ignore"):
            ratios = np.ones((len(varied), 2))
            if self._settings is None or not self._settings.raw_shapes:
                ratios = varied.sum(axis=2) / nominal.sum()
            for i, side in np.argwhere(ratios <= 0)[:1]:
                row = templates.shapes[i].row
                raise row.place.error(
                    f"the {('Down', 'Up')[side]} histogram of {row.name!r} for {templates.column} has the "
                    f"integral {varied[i, side].sum():g}, which must be above 0"
                )
            varied, power = varied / ratios[..., np.newaxis], strengths[:, np.newaxis, np.newaxis]
            if is_log:
                varied = scale * base * np.where((varied > 0) & (nominal > 0), varied / nominal, 1.0) ** power
            else:
                varied = scale * (base + power * (varied - nominal))
            sumw2 = templates.varied_sumw2 * (scale * power / ratios[..., np.newaxis]) ** 2
            has_sumw2 = (np.isfinite(sumw2) & (sumw2 >= 0)).all(axis=(1, 2)).tolist()
            rates = ratios ** strengths[:, np.newaxis]
            is_usable = np.isfinite(varied).all(axis=(1, 2)) & np.isfinite(np.log(rates)).all(axis=1)
            blends = min(1.0, strengths.min()) / strengths
        for i in np.flatnonzero(~is_usable)[:1]:
            row = templates.shapes[i].row
            raise row.place.error(
                f"the entry {strengths[i]:g} of {row.name!r} is too large for {templates.column}"
            )
        acts_on_rate = np.abs(ratios - 1).max(axis=1) >= NEGLIGIBLE
        for i, ((row, _), blend, (down, up)) in enumerate(
            zip(templates.shapes, blends.tolist(), rates.tolist(), strict=True)
        ):
            keys = self._entry(row, "blend", blend, process)
            keys.setdefault("down", {})[process], keys.setdefault("up", {})[process] = (
                varied[i, 0],
                varied[i, 1],
            )
            keys.setdefault("noise", {})[process] = Noise(
                sumw2=(sumw2[i, 0], sumw2[i, 1]) if has_sumw2[i] else None
            )
            if acts_on_rate[i]:
                self._add_rate(row, (down, up), process)


def _scale(templates: ColumnContents, is_absolute: bool) -> tuple[float, float]:
    """Give the factor on a column's histogram, and what its norm is divided by."""
    counted = [(row, weight) for row, weight in templates.gammas if row.kind == "gmN"]
    total, rate = float(templates.nominal.sum()), templates.rate
    if not counted:
        return 1.0 if is_absolute else rate / total, 1.0
    row, weight = counted[-1]
    with named(f"{row.place}: gmN {row.name!r}, for {templates.column}"):
        if len(counted) > 1:
            raise InputError(f"a column can have only one gmN, and this has {counted[0][0].name!r} too")
        if abs(weight * row.count - rate) > max(weight, 0.05 * max(rate, 1.0)):
            raise InputError(f"the rate {rate:g} must be the count {row.count:g} times the entry {weight:g}")
    return (1.0, row.count or 1.0) if is_absolute else (weight / total, 1.0)
