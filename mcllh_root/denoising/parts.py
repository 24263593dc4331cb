"""The shapes of a region as arrays of odd and even parts, with a row for each sample's shape."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Flags, Floats, Integers
from ..model.core import Core
from ..model.description.description import RegionDescription
from ..model.description.modifiers import Noise, Shapes

_SAME_SUM = 1e-3  # within this, a shape keeps its sample's sum, and a rate of its name is the rest of it


@dataclass(eq=False)
class Parts:
    """One region's shapes, as far as their noise may be treated. Columns are its flat bins.

    Attributes
    ----------
    samples, nominal, size, reach
        By sample: its name; its yields; what its relative variations refer to; and how far one unit of its
        yield moves a bin, in that bin's errors.
    sample, place, systematic, rate, noises
        By row: its sample; its place in that sample's shapes; its parameter's number; the entry of the rates
        that was split from it, or −1; and what was given of its noise.
    odd, even
        Half the sides' difference, and their mean less the nominal. They include any such rate.
    live, own, weight
        The cells that say anything of the variation, the variance that an independent copy of the sample
        would have there, and the weight of one of its events.
    """

    region: RegionDescription
    samples: list[str]
    nominal: Floats
    size: Floats
    reach: Floats
    sample: Integers
    place: Integers
    systematic: Integers
    rate: Integers
    noises: list[Noise]
    odd: Floats
    even: Floats
    live: Flags
    own: Floats
    weight: Floats

    @property
    def correlated(self) -> list[int]:
        """The axes along which neighbouring bins are alike."""
        binning, shape = self.region.binning, self.region.mask.shape
        return [i for i, n in enumerate(shape) if n > 1 and not (binning and binning.is_categorical(i))]

    def information(self, squares: Floats) -> Floats:
        """Sum each row of squared yields in units of the bins' variances."""
        return np.einsum("nb,nb->n", squares, self.reach[self.sample] ** 2)  # type: ignore[no-any-return]


def ratio(above: Floats, below: Floats | Integers, otherwise: float = 0.0) -> Floats:
    """Divide where `below` is above 0."""
    found = np.full(np.broadcast_shapes(np.shape(above), np.shape(below)), otherwise)
    np.divide(above, below, out=found, where=below > 0)
    return found


def prior_widths(core: Core) -> Floats:
    """Give the width of each parameter's constraint, or 1 where it has no Gaussian one."""
    terms, widths = core.constraints, np.ones(len(core.index))
    gaussian = np.flatnonzero(terms.scale <= 0)[::-1]  # of several, the first counts
    widths[terms.parameter[gaussian]] = (terms.below[gaussian] + terms.above[gaussian]) / 2
    return widths


def gather(
    core: Core,
    *,
    samples: Container[Shapes] | None = None,
    systematics: Container[str] | None = None,
    as_fitted: bool = False,
) -> Iterator[Parts]:
    """Give the parts of each region that has any, or only those of some `samples` and `systematics`.

    The bins' errors are those of data and simulation at the start values, or `as_fitted` by the method.
    """
    yields, model = core.at(core.start).yields, core.model
    data, simulation = model.by_bin(np.abs(yields.sumw)), model.by_bin(yields.sumw2)
    for region, bins, cells in zip(core.description.regions, model.bins, model.cells, strict=True):
        chosen = {
            name: rows
            for name, x in region.modifiers.shapes.items()
            if (samples is None or x in samples) and len(rows := _treatable(x, systematics))
        }
        if chosen:
            counts = not as_fitted or region.method.fluctuates or region.method.has_bin_parameters
            expected = dict(
                zip(region.datasets, yields.sumw[cells].reshape(-1, region.mask.size), strict=False)
            )
            variances = data[bins] + counts * simulation[bins]
            yield _parts(region, chosen, core.index, np.abs([expected[x] for x in chosen]), variances)


def _treatable(shapes: Shapes, systematics: Container[str] | None) -> Integers:
    rows = [i for i, name in enumerate(shapes.parameters) if systematics is None or name in systematics]
    return np.array([i for i in rows if shapes.blends[i] and shapes.noises[i].kind != "none"], np.int64)


def _parts(
    region: RegionDescription,
    chosen: dict[str, Integers],
    index: dict[str, int],
    expected: Floats,
    variances: Floats,
) -> Parts:
    shapes, rates, mask = (
        [region.modifiers.shapes[x] for x in chosen],
        region.modifiers.rates,
        region.mask.ravel(),
    )
    pairs = list(zip(shapes, chosen.values(), strict=True))
    nominal = np.array([x.nominal for x in shapes])
    sample = np.repeat(np.arange(len(shapes)), [len(rows) for _, rows in pairs])
    systematic = np.array([index[x.parameters[i]] for x, rows in pairs for i in rows.tolist()])
    sides = np.concatenate(
        [x.in_all_bins(x.yields[x.starts[rows, np.newaxis] + np.arange(2)]) for x, rows in pairs]
    )
    centre = nominal[sample]

    entries = np.full((len(region.datasets), len(index)), -1)
    entries[rates.samples.astype(int), [index[x] for x in rates.parameters]] = np.arange(
        len(rates.parameters)
    )
    rate = entries[np.array([list(region.datasets).index(x) for x in chosen])[sample], systematic]
    total = centre.sum(axis=1)
    rate[~(np.abs(sides.sum(axis=2).T - total) < _SAME_SUM * total).all(axis=0)] = -1
    first = np.zeros(len(rate), dtype=bool)
    first[np.unique(rate, return_index=True)[1]] = True
    rate[~first] = -1  # a rate belongs to one shape
    split = rate >= 0
    sides[split] *= np.transpose([rates.down, rates.up])[rate[split], :, np.newaxis]
    down, up = sides[:, 0], sides[:, 1]

    sumw2 = np.array([region.datasets[x].sumw2.ravel() for x in chosen]) * mask
    weight = ratio(sumw2.sum(axis=1), np.abs(nominal * mask).sum(axis=1))[sample, np.newaxis]
    content = (np.abs(centre) + np.abs(down) + np.abs(up)) / 3
    largest = np.maximum.reduceat(content, np.searchsorted(sample, np.arange(len(shapes))))
    # A cell that is next to empty takes its size from the variations, less any large rate of theirs.
    share = ratio(np.abs(nominal).sum(axis=1), largest.sum(axis=1))[:, np.newaxis]
    largest *= np.where(share > 0.01, np.minimum(share, 1.0), 1.0)
    size = np.where(nominal > 0.1 * largest, nominal, largest)
    # A signal whose norm starts at 0 still matters.
    expected = np.where(expected.any(axis=1, keepdims=True), expected, np.abs(nominal))
    typical = ratio(expected.sum(axis=1), np.abs(nominal).sum(axis=1))[:, np.newaxis]
    factors = np.where(nominal > 0, ratio(expected, nominal), typical)
    return Parts(
        region,
        list(chosen),
        nominal,
        size,
        # Below one event a bin's error says little, and a yield of next to nothing would decide.
        factors * mask / np.sqrt(np.maximum(variances, 1.0)),
        sample,
        np.concatenate(list(chosen.values())),
        systematic,
        rate,
        [x.noises[i] for x, rows in pairs for i in rows.tolist()],
        (up - down) / 2,
        (up + down) / 2 - centre,
        (content > 0) & mask,
        np.maximum(sumw2[sample], weight * content / 2),
        weight,
    )
