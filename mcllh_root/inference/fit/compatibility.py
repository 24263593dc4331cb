"""The test of whether all regions agree on a parameter of interest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._display import Displayed
from ...errors import InputError, warn
from ...model.core import Core
from ...model.description.edits import with_own_parameter
from ...model.description.parameters import read_groups, require_known
from ..minimise.profile import ONE_SIGMA, BestFit, FitError, Profile
from .intervals import profile_interval


@dataclass(frozen=True, repr=False)
class Compatibility(Displayed):
    """The likelihood ratio between one value of a parameter, and a value for each region.

    Attributes
    ----------
    parameter, value, interval
        The parameter, with its best value and its 68% interval from all regions together.
    values, intervals
        The same for each region or group of regions, all from one fit with shared nuisance parameters.
    statistic, ndof, p_value
        −2Δlog L, its degrees of freedom, and the χ² tail.
    asimov
        The values whose Asimov data were fitted, or None.
    """

    parameter: str
    value: float
    interval: tuple[float, float]
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    statistic: float
    ndof: int
    p_value: float
    asimov: dict[str, float] | None

    def to_dict(self) -> dict[str, Any]:
        """Give the attributes by name."""
        return dict(vars(self))


def compatibility(core: Core, tested: Profile, groups: Mapping[str, Sequence[str]] | None) -> Compatibility:
    """Test the parameter of the profile `tested`, as `FitResult.compatibility` describes."""
    from scipy.special import chdtrc

    name, labels = tested.name, _labels(core, groups)
    moved = {region.name for region in core.regions if name in region.moved_by()}
    copies = {region: f"{name} in {label}" for region, label in labels.items() if region in moved}
    parts = {labels[region]: copy for region, copy in copies.items()}
    if len(parts) < 2:
        raise InputError(f"{name!r} acts in only one region or group, so there is nothing to compare")
    if core.parameters[name].constraint or name in core.penalised:
        raise InputError(f"{name!r} has a constraint or a penalty, which cannot be split among regions")
    split = core.edited(with_own_parameter(core.description, name, copies, vars(core.parameters[name])))
    if name in split.index and name not in split.unconstrained:
        raise InputError(f"{name!r} acts through more than norms, and cannot be split among regions")
    shared = core.model.named(tested.fit.maximum.point) | dict.fromkeys(parts.values(), tested.best)
    fit = BestFit.find(split, np.array([shared[each] for each in split.index]))
    if fit.failure:
        raise FitError(f"the fit with {name} free in each region failed: {fit.failure}")
    profiles = {label: Profile(fit, split.index[copy]) for label, copy in parts.items()}
    if any(each.best in each.limits for each in profiles.values()):
        warn(f"{name} is at its limit in some regions, which makes the p-value too high; widen its limits")
    statistic = max(2 * (fit.maximum.logl - tested.fit.maximum.logl), 0.0)
    ndof = len(parts) - 1 - (len(fit.flat) - len(tested.fit.flat))
    return Compatibility(
        name,
        tested.best,
        profile_interval(core, tested, ONE_SIGMA)[:2],
        {label: each.best for label, each in profiles.items()},
        {label: profile_interval(split, each, ONE_SIGMA)[:2] for label, each in profiles.items()},
        statistic,
        ndof,
        float(chdtrc(ndof, statistic)) if ndof > 0 else float("nan"),
        core.asimov_values,
    )


def _labels(core: Core, groups: object) -> dict[str, str]:
    """Give each region's group. One that is in none stands alone."""
    labels = {region.name: region.name for region in core.regions}
    taken: dict[str, str] = {}
    for group, members in read_groups(groups).items():
        require_known(members, labels, "region", f"group {group!r}")
        for member in members:
            if taken.setdefault(member, group) != group:
                raise InputError(f"region {member!r} is in both {taken[member]!r} and {group!r}")
    return labels | taken
