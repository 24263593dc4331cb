"""Denoising from end to end: recentre, find the noise, estimate, and keep what is unknown."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Floats
from ..errors import InputError, listing, warn
from ..kernels.threads import one_thread
from ..model.core import Core
from ..model.likelihood import Likelihood, likelihood_of
from .centring import recentre, rows_per_sample
from .estimation import estimate
from .noise import NEGLIGIBLE, find_noise, noise_information
from .parts import gather, prior_widths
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
    >>> rng, truth = np.random.default_rng(1), np.full(20, 1e4)
    >>> nominal, other = (mc.Dataset.from_moments(n, n) for n in rng.poisson(truth, (2, 20)))
    >>> generator = {"up": other, "noise": "independent"}
    >>> llh = mc.Likelihood(truth, {"top": nominal}, systematics={"generator": generator})
    >>> row = mc.denoise(llh).systematics["generator"]
    >>> row.before < 0.4 and row.after > 0.9
    True
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"denoise takes a Likelihood, not {type(likelihood).__name__}")
    _warn_of_untreated(likelihood.core)
    return denoise_unasked(likelihood)


def denoise_unasked(likelihood: Likelihood) -> Denoised:
    """Denoise for a user who did not ask, and so need not hear of the shapes that stay."""
    core, count = likelihood.core, len(likelihood.core.parameters)
    regions = list(gather(core))
    raw = [np.array([parts.odd, parts.even]) for parts in regions]
    moved, offsets = recentre(regions, count)
    variances = find_noise(regions, count)
    noisy = noise_information(regions, variances, count) * prior_widths(core) ** 2 > NEGLIGIBLE
    with one_thread:
        bands, shifts = estimate(regions, variances, noisy, _mean_squares(core))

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


def _warn_of_untreated(core: Core) -> None:
    names = {
        name: None
        for region in core.description.regions
        for shapes in region.modifiers.shapes.values()
        for name, blend, noise in zip(shapes.parameters, shapes.blends, shapes.noises, strict=True)
        if blend == 0 and noise.kind != "none"
    }
    if names:
        warn(
            f"denoising leaves the shapes of {listing(map(repr, names))} as they are, because they are "
            "splines; if they have no noise, set `noise` to 'none'"
        )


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
