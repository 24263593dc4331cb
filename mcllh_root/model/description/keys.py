"""The keywords of a `Likelihood`, which files hold too, as a description and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._arrays import Floats
from ..._collector import without_collection
from ...errors import InputError
from ...histograms.alignment import aligned
from ...histograms.dataset import Dataset
from ..methods import Method, get_method
from .description import Description, Penalty, RegionDescription
from .norms import read_norm
from .parameters import (
    as_mapping,
    as_names,
    as_positive,
    declaration_keys,
    read_declarations,
    read_groups,
    read_joint_constraint,
    require_known,
    without_marginals,
)
from .systematics import modifier_keys, read_modifiers

Keys: TypeAlias = dict[str, Any]


@without_collection()
def describe(
    regions: Mapping[str, Keys],
    *,
    method: str | Method = "gen2",
    parameters: object = None,
    constraints: object = None,
    penalties: object = None,
    groups: object = None,
    poi: object = None,
    negative: str = "warn",
) -> Description:
    """Check the keywords of a `Likelihood`, with those that each region has for itself under its name.

    Those are ``data``, ``datasets``, ``norms``, ``reweights``, ``systematics``, ``morphing`` and ``mask``.
    Data of ``{"asimov": values}`` may have a ``binning`` beside that.
    """
    joint = tuple(dict.fromkeys(map(read_joint_constraint, _listed(constraints, "`constraints`"))))
    declared = without_marginals(read_declarations(parameters), joint)
    known = (*declared, *(name for each in joint for name in each.parameters))
    require_known([negative], ("warn", "error"), "value", "`negative`")
    if not isinstance(poi, str | list | tuple | None):
        raise InputError(f"`poi` must be the name of a parameter, or a list of them, not {poi!r:.60}")
    chosen, described, blind = get_method(method), [], {}
    for name, keys in regions.items():
        data = keys["data"]
        if data is None:
            raise InputError("the data are None; for expected results, give {'asimov': {'mu': 1}}")
        binning = None
        if isinstance(data, dict):
            require_known(data, ["asimov", "binning"], "key", "the data")
            blind[name], binning, data = as_mapping(data.get("asimov"), "`asimov`"), data.get("binning"), None
        described.append(_region(name, chosen, negative, known, binning, **keys | {"data": data}))
    return Description(
        regions=tuple(region for region, _ in described),
        data=tuple(counts for _, counts in described),
        parameters=declared,
        joint=joint,
        penalties=tuple(map(_penalty, _listed(penalties, "`penalties`"))),
        groups=read_groups(groups),
        pois=read_pois(poi),
        blind=blind,
    )


def keywords(description: Description) -> tuple[dict[str, Keys], Keys]:
    """Give what `describe` takes. Apart from datasets, yields and masks, all is what JSON can hold."""
    regions = {
        region.name: {
            "data": region.as_given(counts),
            "datasets": dict(region.datasets),
            "norms": dict(region.norms),
            "reweights": dict(region.reweights),
            "mask": region.mask,
            **modifier_keys(region.modifiers, list(region.datasets)),
        }
        for region, counts in zip(description.regions, description.data, strict=True)
    }
    joint = [
        {
            "parameters": [*x.parameters],
            "mean": [each.mean for each in x.marginals],
            "covariance": x.covariance.tolist(),
        }
        for x in description.joint
    ]
    return regions, {
        "parameters": {name: declaration_keys(keys) for name, keys in description.parameters.items()},
        "constraints": joint,
        "penalties": [penalty._asdict() for penalty in description.penalties],
        "groups": {name: list(members) for name, members in description.groups.items()},
        "poi": list(description.pois),
        "negative": description.regions[0].negative,
    }


def read_pois(given: object) -> tuple[str, ...]:
    """Check None, a name or a list of names."""
    return () if given is None else tuple(as_names(given, "`poi`"))


def checked_datasets(given: object) -> dict[str, Dataset]:
    """Check a mapping of samples."""
    samples = dict(as_mapping(given, "`datasets`"))
    for sample, dataset in samples.items():
        if not isinstance(dataset, Dataset):
            hint = "; mc.fit_resimulated takes callables" if callable(dataset) else ""
            raise InputError(f"sample {sample!r} must be a Dataset, not {type(dataset).__name__}{hint}")
    return samples


def _region(
    name: str,
    method: Method,
    negative: str,
    known: tuple[str, ...],
    binning: Any,
    *,
    data: object,
    datasets: object,
    norms: object = None,
    reweights: object = None,
    systematics: object = None,
    morphing: object = None,
    mask: object = None,
) -> tuple[RegionDescription, Floats]:
    if not isinstance(name, str):
        raise InputError(f"the name of a region must be text, not {name!r:.60}")
    if not (samples := checked_datasets(datasets)):
        raise InputError("a likelihood needs at least one dataset")
    data = np.zeros(next(iter(samples.values())).shape) if data is None else data
    counts, samples, kept, binning, no_count = aligned(data, samples, mask, binning)
    by_sample = {
        key: dict(as_mapping(x, f"`{key}`")) for key, x in (("norms", norms), ("reweights", reweights))
    }
    for key, given in by_sample.items():
        require_known(given, samples, "sample", f"`{key}`")
    region = RegionDescription(
        name=name,
        binning=binning,
        mask=kept,
        no_count=no_count,
        datasets=samples,
        method=method,
        modifiers=read_modifiers(systematics, morphing, samples, name),
        negative=negative,
        known=known,
        **by_sample,
    )
    return region, counts


def _listed(given: object, what: str) -> Sequence[object]:
    if not isinstance(given, list | tuple | None):
        raise InputError(f"{what} must be a list, not {given!r:.60}")
    return given or ()


def _penalty(given: object) -> Penalty:
    keys = as_mapping(given, "each of `penalties`")
    require_known(keys, Penalty._fields, "key", "`penalties`")
    if not isinstance(text := keys.get("expression"), str):
        raise InputError(f"each of `penalties` needs an `expression` of parameters, not {text!r:.60}")
    read_norm(text, "a penalty")
    return Penalty(text, as_positive(keys.get("width"), f"the `width` of the penalty {text!r:.60}"))
