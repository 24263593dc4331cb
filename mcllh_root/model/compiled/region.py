"""One region under one method: what each cell is, which parameters act on it, and what to warn of."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ..._arrays import Flags, Floats
from ...errors import InputError, listing
from ...histograms.dataset import Dataset
from ..description.description import RegionDescription
from ..description.norms import read_norm
from ..description.parameters import Uses, join_declarations
from ..methods.cells import classify
from ..reweighting.morph import Morph
from ..reweighting.reweight import Reweight

_LARGEST_SHAPE_FACTOR = 100


class Region:
    """A region's simulation, whatever its data. Samples whose norms have any of the `pois` are signals.

    Attributes
    ----------
    datasets, norms, cells
        By row: the samples, the noise of a method that has any, and then a row for each of the `morphs` that
        can fill empty cells. That row is empty here, and gets those known means in its `Layout`.
    reweights, shapes, morphs
        By row. The kernels apply the `shapes`, and the `morphs` go into the jets of reweighted samples.
    owners
        For each row, the one whose rates and factors for each bin it takes.
    moving
        For each row whose terms are made anew at each point, the parameters of their jets.
    per_bin, defaults
        The per-bin modifiers that act under the method, each with its parameter in every bin; and what those
        parameters are unless declared otherwise.
    dormant
        The parameters for the simulation's error that the method does without.
    fills_empty
        The bins in which a shape or a floor can give an empty cell a yield.
    """

    def __init__(self, description: RegionDescription, pois: Collection[str] = ()) -> None:
        self.description, method, kept = description, description.method, description.mask.ravel()
        self.name, self.size, options = description.name, len(kept), method.options
        self.datasets = list(description.datasets.values())
        self.norms = [
            read_norm(description.norms.get(name, 1.0), description.label(name))
            for name in description.datasets
        ]
        self.pois, self.signals = tuple(pois), self.signals_of(pois)
        self.cells = classify(
            self.datasets,
            kept,
            empty_bins=options["empty_bins"],
            mean_adjustment=options.get("mean_adjustment", False),
            empty_sources=options.get("empty_sources", method.counts_events),
            signals=self.signals,
        )
        if noise := options.get("noise", 0.0):
            self.datasets.append(Dataset.from_moments(np.full(self.size, noise), np.zeros(self.size)))
            self.norms.append(read_norm(1.0, "the noise"))
            self.cells = self.cells.with_exact_row(kept)
        self.reweights: dict[int, Reweight] = {}
        self.fills_empty = np.zeros(self.size, dtype=bool)
        self._takes_part = [bool(cells.any()) for cells in self.cells.simulated | self.cells.exact]
        for row, (name, dataset) in enumerate(description.datasets.items()):
            self._refuse_if_unfit(row, name)
            if name in description.reweights:
                self.reweights[row] = Reweight(
                    description.reweights[name], dataset, description.known, description.label(name)
                )
            if (
                name in description.modifiers.shapes
                and (filling := description.modifiers.shapes[name].fills_empty & kept).any()
            ):
                self.fills_empty |= filling
                self._takes_part[row] = True
        self._share_out_shapes()

        entries = [
            (entry, *entry.parameters(description.datasets)) for entry in description.modifiers.per_bin
        ]
        acting = [each for each in entries if method.has_bin_parameters or not each[0].simulation]
        self.per_bin = [(entry, names) for entry, names, _ in acting]
        self.defaults = join_declarations(defaults for *_, defaults in acting)
        self.dormant = {name for *_, defaults in entries for name in defaults} - self.defaults.keys()
        self.warnings = tuple(self._warnings())

    def __reduce__(self) -> tuple[type[Region], tuple[object, ...]]:
        return Region, (self.description, self.pois)

    def signals_of(self, pois: Collection[str]) -> list[int]:
        """Give the rows that the method treats otherwise because their norms have any of these parameters."""
        norms = self.norms if self.description.method.counts_events else ()
        return [row for row, norm in enumerate(norms) if not set(norm.names).isdisjoint(pois)]

    def _share_out_shapes(self) -> None:
        description, given = self.description, self.description.modifiers.shapes
        self.shapes = {row: given[name] for row, name in enumerate(description.datasets) if name in given}
        self.moving = {row: reweight.parameters for row, reweight in self.reweights.items()}
        self.owners = list(range(len(self.datasets)))
        self.morphs: dict[int, Morph] = {}
        self._doubtful: dict[str, list[str]] = {}
        for row, name in enumerate(description.datasets):
            if row not in self.reweights or row not in self.shapes:
                continue
            morph = Morph(self.shapes[row], self.reweights[row], description.label(name))
            if morph.doubtful:
                self._doubtful[name] = morph.doubtful
            if morph.is_ratio:
                continue
            self.morphs[row], self.moving[row] = morph, morph.parameters
            if (self.shapes.pop(row).fills_empty & description.mask.ravel()).any():
                self.moving[len(self.owners)] = morph.parameters
                self.owners.append(row)
                self.norms.append(self.norms[row])
                self.datasets.append(Dataset.from_moments(np.zeros(self.size), np.zeros(self.size)))
                self.cells = self.cells.with_exact_row(np.zeros(self.size, dtype=bool))
        self.filled = self.cells.simulated | self.cells.exact

    def uses(self) -> Iterator[tuple[str, Uses]]:
        """Give each use of a parameter."""
        for norm in dict.fromkeys(self.norms):
            yield from ((name, Uses(in_norm=True, is_factor=name in norm.factors)) for name in norm.names)
        yield from ((name, Uses()) for reweight in self.reweights.values() for name in reweight.parameters)
        systematic = Uses(is_systematic=True)
        yield from ((name, systematic) for name in self.description.modifiers.parameters)
        yield from ((name, Uses()) for name in self.defaults)

    def nonlinear(self) -> list[str]:
        """Give the parameters in which a norm or a reweighting is curved, which can make several maxima."""
        in_norms = [
            name for norm in dict.fromkeys(self.norms) for name, other in norm.second if name == other
        ]
        return [*in_norms, *(name for reweight in self.reweights.values() for name in reweight.nonlinear)]

    def worth_restarting(self) -> list[str]:
        """Give the shapes from whose variations a fit should start too. It is dear to reweight those."""
        morphed = [
            name for x in self.morphs.values() for name in x.shapes.parameters if name not in x.straight
        ]
        return [*(name for shapes in self.shapes.values() for name in shapes.parameters), *morphed]

    def moved_by(self) -> set[str]:
        """Give the parameters on which any bin depends."""
        rates, shapes = self.description.modifiers.rates, self.description.modifiers.shapes
        kept = self.description.mask.ravel()
        rows = zip(rates.parameters, rates.samples.tolist(), strict=True)
        names = {name for name, row in rows if self._takes_part[row]}
        for row, sample in enumerate(self.description.datasets):
            if self._takes_part[row]:
                names.update(self.norms[row].names, shapes[sample].parameters if sample in shapes else ())
                names.update(self.reweights[row].parameters if row in self.reweights else ())
        for _, parameters in self.per_bin:
            names.update(name for name, is_kept in zip(parameters, kept, strict=True) if name and is_kept)
        return names

    def kept_bins(self, counts: Floats, *, asimov: bool) -> Flags:
        """Flag the flat bins that take part. Real data that only a variation could explain are left out."""
        explained = True if asimov or self.description.method.has_bin_parameters else counts.ravel() == 0
        return self.cells.occupied_bins | (self.fills_empty & explained)

    def _refuse_if_unfit(self, row: int, sample: str) -> None:
        description, method, dataset = self.description, self.description.method, self.datasets[row]
        label, simulated, fault = description.label(sample), self.cells.simulated[row], ""
        if method.needs_events and not dataset.exact:
            if dataset.events is None:
                fault = f"single events, but {label} has only sums of weights" if simulated.any() else ""
            elif (
                np.repeat(description.mask.ravel(), np.diff(dataset.events.offsets))
                & (dataset.events.weights < 0)
            ).any():
                fault = f"positive weights, but {label} has negative ones"
        if method.needs_equal_weights and simulated.any():
            square = dataset.sumw.ravel() ** 2
            unequal = simulated & (
                np.abs(dataset.sumw2.ravel() * self.cells.count[row] - square) > 1e-9 * square
            )
            if sample in description.reweights:
                fault = f"equal weights in each cell, but {label} is reweighted"
            elif unequal.any():
                fault = (
                    f"equal weights in each cell, but those of {label} differ in {description.bins(unequal)}"
                )
        if fault:
            raise InputError(f"{method.name} needs {fault}; use gen2")
        norm = self.norms[row]
        if not norm.names and not (value := norm.expression.evaluate({})) >= (
            -np.inf if method.can_subtract else 0
        ):
            raise InputError(f"the norm of {label} is {value:g}, but must be a number of at least 0")

    def _inflated(self, row: int, sample: str) -> Flags:
        """Flag the simulated cells that a variation dwarfs, if the method uses their errors."""
        shapes = self.description.modifiers.shapes.get(sample)
        if shapes is None or not shapes.parameters or not self.description.method.fluctuates:
            return np.zeros(self.size, dtype=bool)
        largest = np.zeros(self.size)
        largest[shapes.cells] = shapes.yields.max(axis=0)
        error = np.sqrt(self.datasets[row].sumw2.ravel())
        # Only an error that would then be of a whole event or more.
        dwarfed = (largest > _LARGEST_SHAPE_FACTOR * shapes.nominal) & (largest * error > shapes.nominal)
        return self.cells.simulated[row] & dwarfed  # type: ignore[no-any-return]

    def _warnings(self) -> Iterator[str]:
        description = self.description
        for row, (sample, dataset) in enumerate(description.datasets.items()):
            negative = (dataset.sumw < 0) & description.mask
            if negative.any():
                fault = (
                    f"the weights of {description.label(sample)} sum below 0 in {description.bins(negative)}"
                )
                if description.negative == "error":
                    raise InputError(fault)
                yield f"{fault}, where it counts as empty"
            if (inflated := self._inflated(row, sample)).any():
                yield (
                    f"a shape multiplies {description.label(sample)} by over {_LARGEST_SHAPE_FACTOR} in "
                    f"{description.bins(inflated)}, and the simulation's error with it; if the yield there "
                    "only stands in for 0, set it to 0"
                )
            if not self._takes_part[row] and description.mask.any():
                yield f"{description.label(sample)} has no filled bin, and takes no part"
        if self._doubtful:
            # The components of universes have one name, with an index.
            names = dict.fromkeys(x.partition("[")[0] for names in self._doubtful.values() for x in names)
            yield (
                f"the variations of {listing(map(repr, names))} have no events to reweight in "
                f"{listing(map(repr, self._doubtful))}, so they stay ratios to the "
                "nominal, which biases a fit if within a bin they depend on what the reweighting uses; give "
                "them as events with those columns, not as yields or universes, or build old templates again"
            )
        for name in () if description.place else description.modifiers.elsewhere:
            yield f"systematic {name!r} has no effect here: `name` the likelihood as in its `regions`"
