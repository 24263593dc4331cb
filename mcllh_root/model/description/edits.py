"""Edits: functions from descriptions to a new one, which shares all that they leave alone."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Floats
from ...errors import InputError, listing
from ...expressions import Expression, parse
from ...histograms.alignment import aligned
from ...histograms.dataset import Dataset
from ..methods import Method
from .constraints import Constraint, Joint
from .description import USUAL_POI, Description, RegionDescription
from .keys import checked_datasets
from .parameters import Declarations, as_mapping, join_declarations, require_known, without_marginals


def combined(parts: Sequence[Description]) -> Description:
    """Join descriptions, which must not disagree. Regions that share a name are numbered."""
    regions: dict[str, RegionDescription] = {}
    for region in (region for part in parts for region in part.regions):
        name, number = region.name, 1
        while name in regions:
            number += 1
            name = f"{region.name}_{number}"
        regions[name] = region if number == 1 else replace(region, name=name)
    pois = max((part.pois for part in parts), key=len)
    if not all(set(part.pois) <= set(pois) for part in parts):
        named = dict.fromkeys(name for part in parts for name in part.pois)
        raise InputError(f"the likelihoods have different parameters of interest: {listing(named)}")
    groups: dict[str, tuple[str, ...]] = {}
    for name, members in (pair for part in parts for pair in part.groups.items()):
        groups[name] = tuple(dict.fromkeys((*groups.get(name, ()), *members)))
    joint = tuple(dict.fromkeys(each for part in parts for each in part.joint))
    asimov = [part.asimov for part in parts if part.asimov is not None]
    return Description(
        regions=tuple(regions.values()),
        data=tuple(counts for part in parts for counts in part.data),
        parameters=join_declarations(
            without_marginals(part.parameters, [x for x in joint if x not in part.joint]) for part in parts
        ),
        joint=joint,
        penalties=tuple(dict.fromkeys(each for part in parts for each in part.penalties)),
        groups=groups,
        pois=pois,
        asimov={name: x for part in asimov for name, x in part.items()}
        if len(asimov) == len(parts)
        else None,
    )


def one_region(description: Description, number: int, names: Collection[str]) -> Description:
    """Keep one region, whose parameters have these `names`. A penalty belongs to no region."""
    return replace(
        description,
        regions=(description.regions[number],),
        data=(description.data[number],),
        joint=tuple(x for each in description.joint if (x := each.among(names)).parameters),
        penalties=(),
        groups={
            name: tuple(x for x in members if x in names) for name, members in description.groups.items()
        },
        pois=tuple(name for name in description.pois if name in names),
    )


def with_regions(
    description: Description, edit: Callable[[RegionDescription], RegionDescription]
) -> Description:
    """Edit each region's simulation."""
    return replace(description, regions=tuple(map(edit, description.regions)))


def with_method(description: Description, method: Method) -> Description:
    """Give all regions one method."""
    return with_regions(description, lambda x: x if x.method == method else replace(x, method=method))


def with_options(description: Description, **options: Any) -> Description:
    """Change those of the `options` that each region's method has."""

    def edit(region: RegionDescription) -> RegionDescription:
        method = replace(
            region.method, **{key: x for key, x in options.items() if key in region.method.options}
        )
        return region if method == region.method else replace(region, method=method)

    return with_regions(description, edit)


def with_parameters(description: Description, updates: Declarations) -> Description:
    """Update some keys of some parameters. A constraint that is part of a joint one is changed there."""
    declared, joint = dict(description.parameters), list(description.joint)
    for name, keys in updates.items():
        keys, own = dict(keys), declared.get(name, {})
        first = next((i for i, each in enumerate(joint) if name in each.parameters), None)
        if "constraint" in keys and first is not None and not own.get("constraint"):
            joint[first] = _with_marginal(joint[first], name, keys.pop("constraint"))
        declared[name] = own | keys
    return replace(description, parameters=declared, joint=tuple(joint))


def _with_marginal(joint: Joint, name: str, constraint: object) -> Joint:
    if not isinstance(constraint, Constraint):
        raise InputError(f"parameter {name!r} is in `constraints`, so its constraint must stay Gaussian")
    pairs = zip(joint.parameters, joint.marginals, strict=True)
    return replace(joint, marginals=tuple(constraint if each == name else old for each, old in pairs))


def with_contents(
    description: Description, *, data: Any = None, datasets: Any = None, mask: Any = None
) -> Description:
    """Check and put in other counts, samples or masks, as `Likelihood.replace` takes them."""
    given = [
        _by_region(description, x, key) for key, x in (("data", data), ("datasets", datasets), ("mask", mask))
    ]
    regions, counts = zip(
        *(
            _changed(region, own, *(each.get(region.name) for each in given))
            if any(region.name in each for each in given)
            else (region, own)
            for region, own in zip(description.regions, description.data, strict=True)
        ),
        strict=True,
    )
    return replace(description, regions=regions, data=counts, asimov=None if given[0] else description.asimov)


def _by_region(description: Description, given: Any, key: str) -> Mapping[str, Any]:
    if given is None:
        return {}
    names = [region.name for region in description.regions]
    by_region = isinstance(given, Mapping) and not any(isinstance(x, Dataset) for x in given.values())
    if len(names) == 1 and not (by_region and not (key == "mask" and "exclude" in given)):
        return {names[0]: given}
    require_known(as_mapping(given, f"`{key}` over several regions"), names, "region", f"`{key}`")
    return given  # type: ignore[no-any-return]


def _changed(
    region: RegionDescription, counts: Floats, data: object, datasets: object, mask: object
) -> tuple[RegionDescription, Floats]:
    given = checked_datasets(datasets)
    require_known(given, region.datasets, "sample", f"region {region.name!r}")
    counts, samples, kept, binning, no_count = aligned(
        region.as_given(counts) if data is None else data,
        {**region.datasets, **given},
        region.mask if mask is None else mask,
        region.binning,
    )
    same_samples = all(samples[name] is dataset for name, dataset in region.datasets.items())
    same_bins = np.array_equal(kept, region.mask) and np.array_equal(no_count, region.no_count)
    if same_samples and same_bins and binning == region.binning:
        return region, counts
    for name, dataset in samples.items():
        if name in region.modifiers.shapes and dataset.shape != region.mask.shape:
            raise InputError(
                f"{region.label(name)} has shapes in {region.mask.shape} bins, not {dataset.shape}"
            )
    modifiers = region.modifiers.about(samples, region.datasets)
    return replace(
        region, datasets=samples, mask=kept, no_count=no_count, binning=binning, modifiers=modifiers
    ), counts


def with_own_parameter(
    description: Description, name: str, copies: Mapping[str, str], declared: Mapping[str, Any]
) -> Description:
    """Put in the norms of some regions, by their names, `copies` of one parameter that are so `declared`."""

    def renamed(norm: Any, copy: str) -> Any:
        if not isinstance(norm, str):
            return norm
        steps = (
            x._replace(value=copy) if (x.operation, x.value) == ("name", name) else x
            for x in parse(norm).steps
        )
        return Expression(tuple(steps)).text

    def edit(region: RegionDescription) -> RegionDescription:
        if region.name not in copies:
            return region
        return replace(
            region, norms={key: renamed(x, copies[region.name]) for key, x in region.norms.items()}
        )

    new = {copy: dict(declared) for copy in copies.values()}
    pois = tuple(x for each in description.pois or (USUAL_POI,) for x in (new if each == name else [each]))
    return replace(with_regions(description, edit), parameters=description.parameters | new, pois=pois)


def blinded(description: Description, values: Mapping[str, float]) -> Description:
    """Have Asimov data at `values` take the place of all counts."""
    return replace(
        description,
        data=tuple(np.zeros(counts.shape) for counts in description.data),
        blind={region.name: dict(values) for region in description.regions},
        provenance=replace(description.provenance, reports={}),
    )
