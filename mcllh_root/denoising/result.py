"""What denoising did, systematic by systematic."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Flags, Floats
from .._display import Displayed
from ..errors import InputError, unknown_name
from ..model.core import Core
from ..model.likelihood import Likelihood
from .noise import SOURCES, Variances
from .parts import Parts, prior_widths, ratio

GROUP = "denoising"


class Record(NamedTuple):
    """One region: its `parts` as estimated and `raw`, their variances, and the offsets summed by sample."""

    parts: Parts
    raw: Floats
    noise: Variances
    bands: Floats
    offsets: Floats


class Treatment(NamedTuple):
    """What was done to one systematic.

    Attributes
    ----------
    denoised, recentred
        Whether its variations were estimated anew, and whether an offset was taken out of them.
    source
        Where its noise is known from: ``paired`` entries, ``given`` variances, an ``independent`` sample,
        ``gauged`` from the histograms, or ``none``.
    noise_share
        How much of its squared effect on the bins is noise, from 0 to 1.
    before, after
        Its expected error over its constraint's width, on Asimov data at the start values. NaN if it is
        fixed or has no constraint.
    untreated
        Whether it has splines, which stay as they are.
    """

    denoised: bool
    recentred: bool
    source: str
    noise_share: float
    before: float
    after: float
    untreated: bool


class EstimatedVariation(NamedTuple):
    """One systematic on one sample in one region, over the flat bins.

    Attributes
    ----------
    region, sample, nominal
        Their names, and the sample's yields.
    raw, estimate
        The down and the up side less the nominal, with any rate that was split from the shape. They are NaN
        in a masked or empty bin.
    errors, band
        The error of each raw side, and of each estimated one.
    weight
        The χ² by which the raw sides move the bins.
    """

    region: str
    sample: str
    nominal: Floats
    raw: Floats
    errors: Floats
    estimate: Floats
    band: Floats
    weight: float


class Denoised(Displayed):
    """The result of `denoise`. It prints as a table.

    Attributes
    ----------
    likelihood, original
        The denoised model, and the one that was given. They are the same object if nothing was to be done.
    noisy, recentred
        The systematics that were estimated anew, and those that were centred on another nominal.
    residuals
        The new parameters, which are also the group ``denoising``.
    """

    def __init__(
        self,
        original: Likelihood,
        likelihood: Likelihood,
        records: Sequence[Record],
        noisy: Flags,
        recentred: Flags,
        residuals: tuple[str, ...],
    ) -> None:
        self.original, self.likelihood, self.residuals, self._records = (
            original,
            likelihood,
            residuals,
            records,
        )
        self.noisy, self.recentred = (
            tuple(name for name, i in original.core.index.items() if flags[i]) for flags in (noisy, recentred)
        )

    @cached_property
    def systematics(self) -> dict[str, Treatment]:
        """Each systematic that has shapes, with what was done to it."""
        core, untreated = self.original.core, defaultdict[str, bool](bool)
        for shapes in (x for region in core.description.regions for x in region.modifiers.shapes.values()):
            for name, blend in zip(shapes.parameters, shapes.blends, strict=True):
                untreated[name] |= blend == 0
        by_source = np.zeros((len(core.index), len(SOURCES)))
        whole, true = np.zeros((2, len(core.index)))
        for parts, raw, noise, bands, _ in self._records:
            np.add.at(by_source, (parts.systematic, noise.source), parts.information(noise.odd))
            np.add.at(whole, parts.systematic, parts.information(raw[0] ** 2))
            np.add.at(true, parts.systematic, parts.information(parts.odd**2 + bands[0]))
        # Without an estimate, the expected noise stands for the real one.
        estimated, expected = np.isin(list(core.index), self.noisy), by_source.sum(axis=1)
        shares = np.where(
            estimated, ratio(expected, expected + true), np.minimum(ratio(expected, whole), 1.0)
        )
        before = _constraints(core) if untreated else {}
        after = before if self.likelihood is self.original else _constraints(self.likelihood.core)
        return {
            name: Treatment(
                name in self.noisy,
                name in self.recentred,
                SOURCES[by_source[i].argmax()],
                float(shares[i]),
                before[name],
                after[name],
                untreated[name],
            )
            for name, i in core.index.items()
            if name in untreated
        }

    @property
    def largest_offset(self) -> float:
        """The largest share of a bin that the recentred shapes' offsets added up to, with each at ±1."""
        largest = 0.0
        for parts, *_, offsets in self._records:
            total = np.sum([x.sumw.ravel() for x in parts.region.datasets.values()], axis=0)
            largest = max(largest, float(np.abs(ratio(offsets.sum(axis=0), total)).max()))
        return largest

    def variations(self, systematic: str) -> list[EstimatedVariation]:
        """Give a systematic's raw and estimated variations.

        Parameters
        ----------
        systematic
            Its name.

        Returns
        -------
        list
            One for each region and sample, the weightiest first.
        """
        if systematic not in self.systematics:
            raise unknown_name("systematic with shapes", systematic, self.systematics)
        found = []
        for parts, raw, noise, bands, _ in self._records:
            for row in np.flatnonzero(parts.systematic == self.original.core.index[systematic]):
                i, shown = parts.sample[row], np.where(parts.live[row], 1.0, np.nan)
                sides, estimate = (
                    np.array([even - odd, even + odd]) * shown
                    for odd, even in (raw[:, row], (parts.odd[row], parts.even[row]))
                )
                errors, band = np.sqrt(noise.odd[row] + noise.even[row]), np.sqrt(bands[:, row].sum(axis=0))
                weight = float(np.nansum((sides * parts.reach[i]) ** 2) / 2)
                found.append(
                    EstimatedVariation(
                        parts.region.name,
                        parts.samples[i],
                        parts.nominal[i],
                        sides,
                        errors,
                        estimate,
                        band,
                        weight,
                    )
                )
        if not found:
            raise InputError(f"there is no estimate of {systematic!r}: its shapes are splines or are exact")
        return sorted(found, key=lambda x: -x.weight)

    def to_dict(self) -> dict[str, Any]:
        """Give the table as plain values, for JSON."""
        return {
            "systematics": {
                name: {key: None if x != x else x for key, x in row._asdict().items()}
                for name, row in self.systematics.items()
            },
            "noisy": list(self.noisy),
            "recentred": list(self.recentred),
            "largest_offset": self.largest_offset,
            "residuals": list(self.residuals),
        }


def _constraints(core: Core) -> dict[str, float]:
    """Give each parameter's error on Asimov data, over the width of its constraint."""
    free, errors = core.free, np.full(len(core.start), np.nan)
    information = -core.observation.asimov(core.start).hessian(core.start)[2][np.ix_(free, free)]
    if np.isfinite(information).all():
        scales = ratio(np.ones(1), np.sqrt(np.abs(information.diagonal())), 1.0)
        strengths, vectors = np.linalg.eigh(information * np.outer(scales, scales))
        # A direction that nothing determines leaves the constrained parameters as they are.
        errors[free] = scales * np.sqrt(vectors**2 @ (1 / np.maximum(np.abs(strengths), 1e-12)))
    errors[core.without_constraint] = np.nan
    return dict(zip(core.index, (errors / prior_widths(core)).tolist(), strict=True))
