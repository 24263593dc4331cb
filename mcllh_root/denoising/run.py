"""Denoising from end to end: recentre, find the noise, estimate, and keep what is unknown."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Flags, Floats, Integers
from ..errors import InputError, warn
from ..model.compiled.blas import one_thread
from ..model.core import Core
from ..model.likelihood import Likelihood, likelihood_of
from . import residuals
from .bases import bases
from .centring import recentre, rows_per_sample
from .noise import NEGLIGIBLE, Variances, find_noise, noise_information
from .parts import Parts, gather, prior_widths, ratio
from .posterior import Posterior, learn_priors
from .residuals import Unknown
from .result import GROUP, Denoised, Record
from .writing import written


def denoise(likelihood: Likelihood) -> Denoised:
    """Take the simulation's noise out of the shape variations, and keep what that leaves unknown.

    A noisy variation lets a fit pin its parameter near 0, and intervals then come out too short. Each such
    variation becomes the best estimate of the true one, and new shapes in the group ``denoising`` carry the
    errors of those estimates. Variations that were made about another nominal are recentred. All others stay
    bit for bit. The data play no part.

    Parameters
    ----------
    likelihood
        Any, under any method. Its start values should give about the right yields, since the noise is held
        against the bins' errors there.

    Returns
    -------
    Denoised
        It has the new ``likelihood``, and prints what was done to each systematic.

    Examples
    --------
    >>> import numpy as np
    >>> import mcllh_root as mc
    >>> from mcllh_root.denoising import denoise
    >>> rng, truth = np.random.default_rng(1), np.full(20, 1e4)
    >>> nominal, other = (mc.Dataset.from_moments(n, n) for n in rng.poisson(truth, (2, 20)))
    >>> generator = {"up": other, "noise": "independent"}
    >>> llh = mc.Likelihood(truth, {"top": nominal}, systematics={"generator": generator})
    >>> row = denoise(llh).systematics["generator"]
    >>> row.before < 0.4 and row.after > 0.9
    True
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"denoise takes a Likelihood, not {type(likelihood).__name__}")
    core, count = likelihood.core, len(likelihood.core.parameters)
    regions = list(gather(core))
    raw = [np.array([parts.odd, parts.even]) for parts in regions]
    moved, offsets = recentre(regions, count)
    variances = find_noise(regions, count)
    noisy = noise_information(regions, variances, count) * prior_widths(core) ** 2 > NEGLIGIBLE
    with one_thread:
        bands, shifts = _estimate(regions, variances, noisy, _mean_squares(core))

    edited, records, names = {}, [], list[str]()
    for parts, before, noise, offset, band, own in zip(
        regions, raw, variances, offsets, bands, shifts, strict=True
    ):
        new = dict(zip(_names(parts.region.name, {*core.index, *names}), own, strict=False))
        estimated = noisy[parts.systematic] & (noise.source > 0)
        recentred = moved[parts.systematic] & offset.any(axis=1)[parts.sample]
        edited[parts.region] = written(parts, estimated | recentred, new)
        records.append(Record(parts, before, noise, band, offset * rows_per_sample(parts, moved)))
        names += new
    if not (noisy.any() or moved.any()):
        return Denoised(likelihood, likelihood, records, noisy, moved, ())
    description = core.description
    groups = {GROUP: (*description.groups.get(GROUP, ()), *names)} if names else {}
    description = replace(
        description,
        regions=tuple(edited.get(region, region) for region in description.regions),
        groups={**description.groups, **groups},
    )
    return Denoised(likelihood, likelihood_of(core.edited(description)), records, noisy, moved, tuple(names))


class _Panel(NamedTuple):
    """The noisy `rows` of a region, in the `bins` of one category. Nothing is correlated between panels."""

    region: int
    rows: Integers
    bins: Integers
    axes: tuple[tuple[int, bool], ...]


def _panels(regions: Sequence[Parts], variances: Sequence[Variances], noisy: Flags) -> Iterator[_Panel]:
    for i, (parts, noise) in enumerate(zip(regions, variances, strict=True)):
        rows, mask, binning = (
            np.flatnonzero(noisy[parts.systematic] & (noise.source > 0)),
            parts.region.mask,
            parts.region.binning,
        )
        along = parts.correlated
        axes = tuple((mask.shape[k], bool(binning and binning.circular[k])) for k in along)
        grid = np.moveaxis(np.arange(mask.size).reshape(mask.shape), along, range(len(along)))
        for bins in grid.reshape(int(np.prod(grid.shape[: len(along)])), -1).T if len(rows) else ():
            yield _Panel(i, rows, bins, axes)


def _estimate(
    regions: Sequence[Parts], variances: Sequence[Variances], noisy: Flags, mean_squares: Floats
) -> tuple[list[Floats], list[list[Floats]]]:
    """Estimate the noisy parts in place. Give their variances, and each region's residual shifts."""
    panels = list(_panels(regions, variances, noisy))
    unknown = [Unknown(len(regions[x.region].samples), len(x.bins)) for x in panels]
    bands = [np.zeros((2, *parts.odd.shape)) for parts in regions]
    for k, side in enumerate(("odd", "even")):
        found = []
        for panel, total in zip(panels, unknown, strict=True):
            parts, noise = (
                regions[panel.region],
                (variances[panel.region].odd, variances[panel.region].even)[k],
            )

            rows = panel.rows[noise[np.ix_(panel.rows, panel.bins)].any(axis=1)]
            if len(rows):
                cells, size = np.ix_(rows, panel.bins), parts.size[np.ix_(parts.sample[rows], panel.bins)]
                relative = ratio(getattr(parts, side)[cells], size), ratio(noise[cells], size**2)
                found.append((panel, total, rows, size, Posterior(bases(panel.axes), *relative)))
        if not found:
            continue
        owners = [regions[panel.region].systematic[rows] for panel, _, rows, *_ in found]
        priors = learn_priors(np.concatenate([x[-1].likelihood for x in found]), np.concatenate(owners))
        for (panel, total, rows, size, posterior), owner, prior in zip(
            found, owners, np.split(priors, np.cumsum([len(x) for x in owners])), strict=False
        ):
            parts, cells = regions[panel.region], np.ix_(rows, panel.bins)
            estimate = posterior.estimate(prior, parts.sample[rows], mean_squares[owner])
            values, uncertain = getattr(parts, side), variances[panel.region][k][cells] > 0
            values[cells] = np.where(uncertain, estimate.mean * size, values[cells])
            bands[panel.region][k][cells] = estimate.variance * size**2
            for sample, factor in (
                zip(np.unique(parts.sample[rows]), estimate.factors, strict=True) if k == 0 else ()
            ):
                own = parts.sample[rows] == sample
                unit = (parts.size * parts.reach * (parts.nominal > 0))[sample, panel.bins] * uncertain[
                    own
                ].any(axis=0)
                total.add(sample, factor * unit, mean_squares[owner[own]] @ estimate.apart[own] * unit**2)

    shifts: list[list[Floats]] = [[] for _ in regions]
    for panel, total in zip(panels, unknown, strict=True):
        parts, shapes = regions[panel.region], list(total.shapes())
        for shape in shapes:
            shift = np.zeros(parts.nominal.shape)
            shift[:, panel.bins] = ratio(
                shape * (np.abs(shape).max(axis=1, keepdims=True) > 1e-3), parts.reach[:, panel.bins]
            )
            limit = 0.9 * np.maximum(parts.nominal, 0.0)
            shifts[panel.region].append(np.clip(shift, -limit, limit))
        if len(shapes) == residuals.MOST < len(panel.bins):
            warn(
                f"denoising keeps only the {residuals.MOST} strongest residual shapes{parts.region.place}, "
                "so intervals may still be too short; merge bins"
            )
    return bands, shifts


def _mean_squares(core: Core) -> Floats:
    """Give the mean of each parameter's square, by which an error in its variations counts."""
    fixed = np.array([parameter.fixed for parameter in core.parameters.values()], dtype=bool)
    centres = np.where(core.without_constraint & ~fixed, 0.0, core.start)
    return centres**2 + prior_widths(core) ** 2 * ~fixed  # type: ignore[no-any-return]


def _names(region: str, taken: Collection[str]) -> Iterator[str]:
    """Give new names that any card can hold."""
    stem, number = f"residual_{re.sub(r'[^A-Za-z0-9_]', '_', region)}", 0
    while True:
        number += 1
        if f"{stem}_{number}" not in taken:
            yield f"{stem}_{number}"
