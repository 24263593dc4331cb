"""Universes, as the symmetric shapes that have their covariance over all samples and regions."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..._arrays import Floats
from ...errors import InputError
from .description import Description, RegionDescription
from .modifiers import Morphing, Noise, Shape, Shapes, Universes

# A component that moves no cell by this share is the rounding of factors that were stored as float32.
_NEGLIGIBLE = 1e-6


def expanded(description: Description) -> tuple[Description, dict[str, tuple[str, ...]]]:
    """Give a description without universes, and the parameters NAME[0], NAME[1], … of each that had them.

    The groups and the declaration that name such a systematic pass to its parameters.
    """
    blocks: dict[str, list[tuple[RegionDescription, Universes]]] = defaultdict(list)
    for region in description.regions:
        for each in region.modifiers.universes:
            blocks[each.name].append((region, each))
    if not blocks:
        return description, {}
    names: dict[str, tuple[str, ...]] = {}
    added: dict[str, dict[str, list[Shape]]] = defaultdict(lambda: defaultdict(list))
    for name, own in blocks.items():
        _check(name, own, description)
        shifts = _components([each for _, each in own])
        names[name] = tuple(f"{name}[{i}]" for i in range(len(shifts[0])))
        for (region, each), rows in zip(own, shifts, strict=True):
            is_log = _shapes(region, each.sample).morphing.log
            added[region.name][each.sample] += (
                Shape(parameter, _sides(each.nominal, row, is_log), noise=Noise("none"))
                for parameter, row in zip(names[name], rows, strict=True)
            )
    declared = {
        x: keys for name, keys in description.parameters.items() if name in names for x in names[name]
    }
    for name, keys in description.parameters.items():
        if name not in names:
            declared[name] = {**declared.get(name, {}), **keys}
    return replace(
        description,
        regions=tuple(_with_shapes(region, added[region.name]) for region in description.regions),
        parameters=declared,
        groups={
            group: tuple(x for name in members for x in names.get(name, (name,)))
            for group, members in description.groups.items()
        },
    ), names


def _check(name: str, blocks: list[tuple[RegionDescription, Universes]], description: Description) -> None:
    first_region, first = blocks[0]
    for region, each in blocks:
        if len(each.yields) != len(first.yields):
            raise InputError(
                f"systematic {name!r} has {len(first.yields)} universes for "
                f"{first_region.label(first.sample)}, but {len(each.yields)} for {region.label(each.sample)}"
            )
    others = [x.modifiers.parameters for x in description.regions] + [x.parameters for x in description.joint]
    if any(name in names for names in (*others, description.pois)):
        raise InputError(
            f"systematic {name!r} has universes, so it is no single parameter: it cannot also be a rate, a "
            "shape, a parameter of interest or part of a joint constraint"
        )


def _components(blocks: list[Universes]) -> list[Floats]:
    """Give for each block the rows s whose Σ s sᵀ is the mean of (u − h)(u − h)ᵀ over the universes."""
    changes = np.hstack([each.yields - each.nominal for each in blocks]) / np.sqrt(len(blocks[0].yields))
    sizes = np.abs(np.concatenate([each.nominal for each in blocks])) + np.linalg.norm(changes, axis=0)
    reached = np.flatnonzero(changes.any(axis=0))
    _, values, vectors = np.linalg.svd(changes[:, reached] / sizes[reached], full_matrices=False)
    relative = values[:, np.newaxis] * vectors
    kept = relative[np.abs(relative).max(axis=1, initial=0) > _NEGLIGIBLE]
    shifts = np.zeros((len(kept), len(sizes)))
    for shift, row in zip(shifts, kept, strict=True):  # the decomposition leaves the signs open
        shift[reached] = row * sizes[reached] * np.sign(row[np.abs(row).argmax()])
    return np.hsplit(shifts, np.cumsum([len(each.nominal) for each in blocks])[:-1])


def _sides(nominal: Floats, shift: Floats, is_log: bool) -> list[Floats]:
    if is_log:
        factor = np.exp(np.divide(shift, nominal, out=np.zeros(len(shift)), where=nominal > 0))
        return [nominal / factor, nominal * factor]
    return [nominal - shift, nominal + shift]


def _shapes(region: RegionDescription, sample: str) -> Shapes:
    return region.modifiers.shapes.get(sample) or Shapes.of(
        region.datasets[sample].sumw.ravel(), (), Morphing()
    )


def _with_shapes(region: RegionDescription, added: dict[str, list[Shape]]) -> RegionDescription:
    modifiers = region.modifiers
    if not modifiers.universes:
        return region
    shapes = dict(modifiers.shapes)
    for sample, more in added.items():
        own = _shapes(region, sample)
        shapes[sample] = replace(Shapes.of(own.nominal, [*own, *more], own.morphing), origin=own.origin)
    parameters = dict.fromkeys(shape.parameter for more in added.values() for shape in more)
    return replace(
        region,
        modifiers=replace(
            modifiers,
            parameters=(*modifiers.parameters, *parameters),
            shapes={sample: shapes[sample] for sample in region.datasets if sample in shapes},
            universes=(),
        ),
    )
