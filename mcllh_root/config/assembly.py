"""Put an outline and its templates together into a likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..io.templates import RegionTemplates, Templates, Variation
from ..model.likelihood import Likelihood
from ..model.methods import get_method
from .outline import Effect, Outline, RegionOutline
from .schema import Parameter


def choose_method(outline: Outline, method: Any, options: Mapping[str, object] | None) -> Any:
    """Give the file's method, or `method` in place of it and its options. `options` go on top."""
    if method is None:
        given = outline.analysis.method
        keys = {"name": given} if isinstance(given, str) else given.model_dump()
        try:
            method = get_method(keys.pop("name"), **keys)
        except InputError as error:
            raise outline.document.error(("method",), error) from None
    return get_method(method, **(options or {}))


def assemble(outline: Outline, templates: Templates, method: Any) -> Likelihood:
    """Make the likelihood of all regions."""
    return Likelihood.combine(
        [
            _region(outline, region, templates.regions[name], method)
            for name, region in outline.regions.items()
        ]
    )


def _region(outline: Outline, region: RegionOutline, templates: RegionTemplates, method: Any) -> Likelihood:
    systematics: dict[str, list[dict[str, Any]]] = {}
    for effect in region.effects:
        systematics.setdefault(effect.name, []).append(_effect(effect, templates))
    in_use = region.parameter_names(outline.parameters)
    return Likelihood(
        templates.data,
        templates.samples,
        method=method,
        norms={name: sample.norm for name, sample in region.samples.items() if sample.norm is not None},
        reweights={name: sample.reweight for name, sample in region.samples.items() if sample.reweight},
        parameters={name: _parameter(keys) for name, keys in outline.parameters.items() if name in in_use},
        systematics=systematics,
        mask=outline.mask(region.name, templates.data.binning),
        negative=outline.analysis.negative,
        name=region.name,
    )


def _effect(effect: Effect, templates: RegionTemplates) -> dict[str, Any]:
    if effect.keys.rate is not None:
        return {"samples": effect.samples, "rate": effect.keys.rate}
    return {"samples": effect.samples} | {
        side: {
            name: templates.variations[Variation(effect.name, effect.entry, name, side)]
            for name in effect.samples
        }
        for side in effect.keys.sides()
    }


def _parameter(keys: Parameter) -> dict[str, Any]:
    given = {name: value for name, value in keys if value is not None}
    if keys.limits is not None:
        low, high = keys.limits
        given["limits"] = (-math.inf if low is None else low, math.inf if high is None else high)
    if keys.constraint is not None:
        given["constraint"] = keys.constraint.model_dump()
    return given
