"""Put the outline of an analysis file and its templates together into a description."""

from __future__ import annotations

import math
from dataclasses import replace

from ...histograms.axes import with_unit
from ...histograms.binning import Binning
from ...model.description.description import Description
from ...model.description.keys import Keys
from ...model.description.modifiers import Noise
from ..drafts import Draft, finished
from ..saved.format import AnalysisTemplates, RegionTemplates, Variation
from .outline import Effect, Outline, RegionOutline
from .reading import template_name
from .schema import JointConstraint, NoiseKeys, ParameterKeys


def describe(outline: Outline, templates: AnalysisTemplates, where: object) -> Description:
    """Give the description of an analysis file whose templates have been read."""
    analysis = outline.analysis
    regions = {
        name: _region(outline, each, templates.regions[name]) for name, each in outline.regions.items()
    }
    for name, entries in (analysis.systematics or {}).items():
        if entries == []:  # a parameter that has only its constraint may stand in any region
            next(iter(regions.values())).systematics[name] = []
    return finished(
        regions,
        where,
        method=outline.method(),
        parameters={name: _parameter(keys) for name, keys in outline.parameters.items()},
        constraints=[_joint(joint, templates) for joint in analysis.constraints or ()],
        penalties=[dict(penalty) for penalty in analysis.penalties or ()],
        groups={group: [*map(str, names)] for group, names in (analysis.groups or {}).items()},
        poi=analysis.poi,
        negative=analysis.negative,
        inputs=templates.inputs,
        notes=[
            f"{template_name(outline, name, key)}: {report.nan_warning()}"
            for name, region in templates.regions.items()
            for key, report in region.reports().items()
            if report is not None and report.nan
        ]
        + templates.notes,
        analysis=outline.written,
    )


def _joint(joint: JointConstraint, templates: AnalysisTemplates) -> Keys:
    keys: Keys = {key: templates.numbers[x] if isinstance(x, str) else x for key, x in joint}
    return keys | {"mean": [joint.mean] * len(joint.parameters)} if isinstance(joint.mean, float) else keys


def _region(outline: Outline, region: RegionOutline, templates: RegionTemplates) -> Draft:
    binning = templates.data.binning
    systematics: dict[str, list[Keys]] = {}
    for effect in region.effects:
        for key in ("sigma", "names", "unit"):
            given = getattr(effect.keys, key)
            if given is not None and len(given) != binning.size:
                problem = f"has {len(given)} values, but region {region.name!r} has {binning.size} bins"
                raise outline.document.error((*effect.path, key), problem)
        systematics.setdefault(effect.name, []).append(_entry(effect, templates))
    samples = region.samples.items()
    return Draft(
        replace(templates.data, binning=_labelled(outline, region, binning)),
        templates.samples,
        norms={name: sample.norm for name, sample in samples if sample.norm is not None},
        reweights={name: sample.reweight for name, sample in samples if sample.reweight},
        morphing={name: dict(sample.morphing) for name, sample in samples if sample.morphing},
        systematics=systematics,
        mask=outline.mask(region.name, binning),
        asimov=None if region.data.source else region.data.asimov or {},
    )


def _labelled(outline: Outline, region: RegionOutline, binning: Binning) -> Binning:
    """Name each axis by its `label`, its histogram's title or its variable, with the `unit`."""
    texts = {}
    for key in ("label", "unit", "variable"):
        given = getattr(region.keys, key)
        texts[key] = [given] if isinstance(given, str) else given or []
        if len(texts[key]) != binning.ndim:
            if texts[key] and key != "variable":  # which histograms pass by
                problem = f"region {region.name!r} needs one for each of its {binning.ndim} axes"
                raise outline.document.error(outline.place(region.name, key), problem)
            texts[key] = [""] * binning.ndim
    names = {f"({text})": name for name, text in outline.named.items()}
    labels = tuple(
        with_unit(label or names.get(title or variable, title or variable), unit)
        for label, unit, variable, title in zip(*texts.values(), binning.labels, strict=True)
    )
    return binning if labels == binning.labels else replace(binning, labels=labels)


def _entry(effect: Effect, templates: RegionTemplates) -> Keys:
    keys = {key: value for key, value in effect.keys if value is not None and key != "regions"}
    sides = effect.keys.sides()

    def of(sample: str, side: str) -> Variation:
        return Variation(effect.name, effect.entry, sample, side)

    variations = {side: {x: templates.variations[of(x, side)] for x in effect.samples} for side in sides}
    keys |= {"knots": variations} if effect.keys.knots else variations
    if isinstance(asked := effect.keys.noise, NoiseKeys):
        keys["noise"] = asked.model_dump(exclude_none=True)
    elif sides and asked in (None, "auto"):
        found = {x: templates.noises.get(of(x, [*sides][-1]), Noise()) for x in effect.samples}
        keys["noise"] = {
            name: Noise() if asked and x.kind == "independent" else x for name, x in found.items()
        }
    if isinstance(effect.keys.universes, str):
        read = {x: templates.universes.get(of(x, "universes")) for x in effect.samples}
        by_sample = {name: yields for name, yields in read.items() if yields is not None}
        return {"samples": [*by_sample], "universes": by_sample}
    return keys | {"samples": effect.samples}


def _parameter(keys: ParameterKeys) -> Keys:
    given = keys.model_dump(exclude_none=True, exclude={"limits"})
    if keys.limits is not None:
        ends = zip(keys.limits, (-math.inf, math.inf), strict=True)
        given["limits"] = [None if limit == open_end else limit for limit, open_end in ends]
    if keys.constraint is False:
        given["constraint"] = None
    return given
