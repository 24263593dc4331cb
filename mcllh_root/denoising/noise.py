"""The variance of each odd and even part: as measured, as given, as another sample's, or gauged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Flags, Floats, Integers
from .parts import Parts, ratio
from .roughness import Track, is_wave, noise_level

SOURCES = ("none", "paired", "given", "independent", "gauged", "gauged, mirrored")
NEGLIGIBLE = 0.05  # the χ² by which a systematic's noise moves the bins at ±1

_FEWEST_DIFFERENCES = 6
_DOUBTFUL = 40  # differences
_LIKE_ANOTHER_SAMPLE = (0.3, 3.0)
_ROUNDING = 1e-7  # of the sample's own variance: single precision makes as much


class Variances(NamedTuple):
    """Those of one region's parts, and each row's place in `SOURCES`."""

    odd: Floats
    even: Floats
    source: Integers


def find_noise(regions: Sequence[Parts], parameters: int) -> list[Variances]:
    """Give the variances of all parts. They are 0 where no noise is known or seen."""
    found, odds, evens, mirrors = [], [], [], []
    # Noise cannot be much more than the part in which it shows, which spares most systematics the gauging.
    one_sided, seen = [_mirrored(parts) for parts in regions], np.zeros(parameters)
    for parts, mirrored in zip(regions, one_sided, strict=True):
        shown = np.where(mirrored[:, np.newaxis], parts.odd, parts.even)
        seen += np.bincount(parts.systematic, parts.information(shown**2), parameters)
    for parts, mirrored in zip(regions, one_sided, strict=True):
        kinds = np.array([SOURCES.index(x.kind) if x.kind != "auto" else 0 for x in parts.noises])
        variances = Variances(0 * parts.own, 0 * parts.own, kinds)
        for row in np.flatnonzero(kinds).tolist():
            variances.odd[row], variances.even[row] = _stated(parts, row, mirrored[row])
        variances.even[mirrored] = 0.0
        unknown = (kinds == 0) & (parts.weight[:, 0] > 0) & (parts.odd.any(axis=1) | parts.even.any(axis=1))
        unknown &= seen[parts.systematic] > NEGLIGIBLE / 10
        rows = unknown & ~mirrored
        odds.append(Track(parts, rows, parts.odd[rows], parts.own[rows]))
        evens.append(Track(parts, rows, parts.even[rows], parts.own[rows]))
        rows = unknown & mirrored
        unit = parts.own[rows] + _own_variances(parts, np.flatnonzero(rows)).mean(axis=1)
        rough = ~is_wave(parts.odd[rows], unit * parts.live[rows])
        rows[np.flatnonzero(rows)] = rough
        mirrors.append(Track(parts, rows, parts.odd[rows], unit[rough]))
        found.append(variances)
    _gauge_two_sided(found, odds, evens, parameters)
    _gauge_mirrored(found, mirrors, parameters)
    for parts, variances in zip(regions, found, strict=True):
        variances.odd[~parts.live] = variances.even[~parts.live] = 0.0
        variances.source[~(variances.odd.any(axis=1) | variances.even.any(axis=1))] = 0
    return found


def noise_information(regions: Sequence[Parts], variances: Sequence[Variances], parameters: int) -> Floats:
    """Give for each systematic the information that noise alone would give a fit on it."""
    total = np.zeros(parameters)
    for parts, each in zip(regions, variances, strict=True):
        total += np.bincount(parts.systematic, parts.information(each.odd), parameters)
    return total


def _mirrored(parts: Parts) -> Flags:
    """Flag the rows with no even part, but for what a card loses when it drops a small rate."""
    size = parts.size[parts.sample] * parts.live
    rate = ratio((parts.even * parts.live).sum(axis=1), size.sum(axis=1))[:, np.newaxis]
    even, odd = (ratio(x**2, size).sum(axis=1) for x in (parts.even - rate * size, parts.odd))
    return (even <= 1e-5 * odd) | np.array([x.mirrored for x in parts.noises])  # type: ignore[no-any-return]


def _own_variances(parts: Parts, rows: Integers) -> Floats:
    """Give both sides' Σw², with at least half of what their mean weight implies, or else the nominal's."""
    own = np.repeat(parts.own[rows, np.newaxis], 2, axis=1)
    given = {i: x for i, row in enumerate(rows.tolist()) if (x := parts.noises[row].sumw2) is not None}
    if given:
        places, sumw2 = np.array(list(given)), np.array(list(given.values()))
        live = parts.live[rows[places], np.newaxis]
        size, sumw2 = parts.size[parts.sample[rows[places]], np.newaxis] * live, sumw2 * live
        weight = ratio(sumw2.sum(axis=2), size.sum(axis=2))[..., np.newaxis]
        own[places] = np.where(
            weight > 0, np.maximum(sumw2, weight * np.maximum(size, weight) / 2), own[places]
        )
    return own


def _stated(parts: Parts, row: int, mirrored: bool) -> tuple[Floats, Floats]:
    noise, own = parts.noises[row], parts.own[row]
    if noise.odd is None or noise.even is None:
        sides = _own_variances(parts, np.array([row]))[0].sum(axis=0)
        return (sides / 2 + own, 0 * own) if mirrored else (sides / 4, sides / 4 + own)
    if noise.kind == "given":
        return noise.odd, noise.even
    return _paired(parts, row, parts.odd[row], noise.odd), _paired(parts, row, parts.even[row], noise.even)


def _paired(parts: Parts, row: int, shift: Floats, squares: Floats) -> Floats:
    """Turn the entries' Σd² into the noise of the relative variation."""
    sample, live = parts.sample[row], parts.live[row]
    sumw2 = parts.region.datasets[parts.samples[sample]].sumw2.ravel()
    # As far as all entries of a cell change alike, their noise is the nominal's own, and cancels.
    alike = np.minimum(ratio(shift, parts.nominal[sample]) ** 2 * sumw2, squares)
    share = 1 - alike[live].sum() / max(squares[live].sum(), 1e-300)
    if share < 1e-9 or not squares[live].any():
        return np.zeros(len(shift))
    # A cell in which no entry happened to move is not exact.
    usual = parts.own[row] * squares[live].sum() / max(parts.own[row, live].sum(), 1e-300)
    return share * np.maximum(squares, np.minimum(usual, parts.weight[row] ** 2) / 2)  # type: ignore[no-any-return]


def _gauge_two_sided(found: list[Variances], odds: list[Track], evens: list[Track], parameters: int) -> None:
    """Take the even parts' roughness for the noise of both, unless the odd parts are too smooth for that."""
    level, (limit, count, _) = noise_level(evens, parameters), noise_level(odds, parameters)
    # A few differences can come out calm by chance, and rougher odd parts then have a say.
    doubt = _DOUBTFUL / (_DOUBTFUL + level.differences)
    raised = 1 + doubt * np.clip(ratio(limit, level.pooled) - 1, 0, 2)
    lowered = np.minimum(ratio(limit * (1 + 3 / np.sqrt(count + 1)), level.pooled), 1)
    for variances, (parts, rows, even, own), by_row in zip(found, evens, level.by_row, strict=True):
        owner = parts.systematic[rows]
        pooled = (level.pooled * (level.differences >= _FEWEST_DIFFERENCES))[owner, np.newaxis]
        # Where few events move, a part of one event's weight is that event.
        single = np.minimum(even**2, parts.weight[rows] ** 2 / 4) * (pooled > 0.003)
        variances.even[rows] = np.maximum((by_row * raised[owner])[:, np.newaxis] * own, single) * (
            pooled > _ROUNDING
        )
        variances.odd[rows] = variances.even[rows] * lowered[owner, np.newaxis]
        variances.source[rows] = SOURCES.index("gauged")


def _gauge_mirrored(found: list[Variances], tracks: list[Track], parameters: int) -> None:
    """Take a mirrored variation for another sample if it is about as rough as one would be."""
    pooled, differences, _ = noise_level(tracks, parameters)
    low, high = _LIKE_ANOTHER_SAMPLE
    accepted = (low < pooled) & (pooled < high) & (differences >= _FEWEST_DIFFERENCES)
    scale = accepted * (differences * pooled + 100) / (differences + 100)
    for variances, (parts, rows, _, unit) in zip(found, tracks, strict=True):
        variances.odd[rows] = scale[parts.systematic[rows], np.newaxis] * unit
        variances.source[rows] = SOURCES.index("gauged, mirrored")
