"""The quick look at the variations that every fit takes."""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._display import words
from ..errors import listing
from ..model.core import Core
from ..model.description.description import RegionDescription
from .centring import recentre
from .noise import NEGLIGIBLE, find_noise, noise_information
from .parts import gather, prior_widths

_CONSTRAINED = 0.85  # of the constraint's width
_FROM_NOISE = 0.25  # of all that a fit knows of a parameter


class _Findings(NamedTuple):
    regions: list[weakref.ref[RegionDescription]]
    information: dict[str, float]
    off_centre: list[str]


_known: weakref.WeakKeyDictionary[RegionDescription, _Findings] = weakref.WeakKeyDictionary()


def noise_warning(core: Core, errors: Floats) -> str | None:
    """Name the systematics that noise constrains or that are off centre, given all parameters' errors."""
    found, faults = _findings(core), []
    widths = prior_widths(core) if found.information else errors
    pinned = sorted(
        (errors[i] / widths[i], name)
        for name, information in found.information.items()
        if errors[i := core.index[name]] < _CONSTRAINED * widths[i]
        and information * errors[i] ** 2 > _FROM_NOISE
    )
    if pinned:
        names = listing((f"{name!r} (to {left:.2f})" for left, name in pinned), 5)
        faults.append(f"noise in their variations constrains {names}, so intervals may be too short")
    if moved := [name for name in found.off_centre if core.free[core.index[name]]]:
        faults.append(
            f"the shapes of {len(moved)} systematics are centred on another nominal, which biases the fit: "
            f"{words('denoising').family(moved)}"
        )
    return "; ".join([*faults, "use mc.denoise, or --denoise"]) if faults else None


def _findings(core: Core) -> _Findings:
    """Look at the variations once for all likelihoods that share their regions."""
    described, names = core.description.regions, list(core.index)
    references, found = [weakref.ref(x) for x in described], _known.get(described[0])
    if found is None or found.regions != references:
        regions = list(gather(core, as_fitted=True))
        moved, _ = recentre(regions, len(names))
        information = noise_information(regions, find_noise(regions, len(names)), len(names))
        noisy = {names[i]: float(information[i]) for i in np.flatnonzero(information > NEGLIGIBLE)}
        found = _known[described[0]] = _Findings(references, noisy, [names[i] for i in np.flatnonzero(moved)])
    return found
