"""Flatten regions into the tables of the compiled model, which src_cython/model/tables.pxi describes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._arrays import Integers
from ...expressions.programs import Program, lower
from ...kernels import kernels
from ..description.measurements import Constraints
from ..description.modifiers import Shapes, Shifts
from ..description.norms import Norm
from ..description.parameters import Parameter
from ..methods.cells import EMPTY_SOURCE_COUNT
from .layout import Layout

# Combine's, below which the additive errors cannot take a bin.
TOTAL_FLOOR = 1e-9
# Adding a panel's matrix to the whole Hessian takes as long as this many rows' products in it.
_ROWS_A_PANEL_COSTS = 40
# Below so many parameters of single bins, or samples or bins in a region, their zeros are cheaper kept.
_WORTH_SPARSITY = 16

Spline = tuple[tuple[float, ...], int]


class Tables:
    """The tables of some regions.

    Parameters
    ----------
    layouts
        The regions with their terms.
    signed
        For each region and row, whether its norm may be negative.
    parameters, constraints
        All parameters in order, and their auxiliary measurements.
    penalties
        Each formula f with its width w adds −f²/2w² to log L.

    Attributes
    ----------
    arrays, instructions
        What `kernels.Model` takes.
    constant
        What the correlations add to the normalisation of the constraints.
    """

    def __init__(
        self,
        layouts: Sequence[Layout],
        signed: Sequence[Sequence[bool]],
        parameters: Mapping[str, Parameter],
        constraints: Constraints,
        penalties: Sequence[tuple[Norm, float]] = (),
    ) -> None:
        self._names = list(parameters)
        self._index = {name: i for i, name in enumerate(parameters)}
        self._parts: dict[str, list[NDArray[Any]]] = {name: [] for name in kernels.TABLE_TYPES}
        self._sizes = dict.fromkeys([*self._parts, "cells", "bins"], 0)
        self._bases: list[tuple[NDArray[Any], NDArray[Any]]] = []
        self._forms: dict[float | Spline, int] = {}  # of the bases: a blend, or a spline
        norms = [norm for layout in layouts for norm in layout.region.norms]
        self._formulas = self._add_formulas([*norms, *(formula for formula, _ in penalties)])
        self._add("penalties", [(self._formulas[formula], width) for formula, width in penalties])
        regions = [self._add_region(*pair) for pair in zip(layouts, signed, strict=True)]
        columns = self._add_panels(layouts, regions)
        self._add_records("regions", regions)
        self._add_basis()
        self.constant = self._add_constraints(constraints)
        reweighting = {i for part in self._parts["reweightings"] for i in part.tolist()}
        self._add("reweighting_parameters", sorted(reweighting))
        bent = [name for layout in layouts for name in layout.region.nonlinear()]
        bent += [name for formula, _ in penalties for name, other in formula.second if name == other]
        self._add("bent", self._numbers(bent))
        joint = (
            self._names[i] for rows, _ in constraints.joint for i in constraints.parameter[rows].tolist()
        )
        self._add_order(layouts, columns.union(joint, *(formula.names for formula, _ in penalties)))
        curved = np.zeros(len(parameters), dtype=bool)
        for names in (bent, *(layout.region.description.modifiers.parameters for layout in layouts)):
            curved[self._numbers(names)] = True
        self._add("curved", curved)
        self.arrays = {name: _joined(parts, name) for name, parts in self._parts.items()}

    def _add(self, table: str, rows: Any) -> int:
        """Append rows, and give the place of the first."""
        start = self._sizes[table]
        if len(rows):
            self._parts[table].append(np.asarray(rows, kernels.TABLE_TYPES[table]).ravel())
            self._sizes[table] += len(self._parts[table][-1])
        return start

    def _add_records(self, table: str, records: Sequence[Mapping[str, Any]]) -> int:
        blank = dict.fromkeys(kernels.TABLE_TYPES[table].names or (), 0)
        return self._add(table, [tuple({**blank, **record}.values()) for record in records])

    def _numbers(self, names: Sequence[str]) -> NDArray[np.int64]:
        return np.fromiter(map(self._index.__getitem__, names), np.int64, len(names))

    def _add_formulas(self, used: Sequence[Norm]) -> dict[Norm, int]:
        """Add the program of the different norms and penalties, and give each one's row."""
        norms, index = list(dict.fromkeys(used)), self._index
        program, stops = _norms_program(tuple(norms), tuple(index))
        self._add("code", program.code)
        self._add("registers", program.registers)
        self.instructions = tuple(program.ends[stops - 1].tolist())
        values, firsts, seconds = (iter(part.tolist()) for part in np.split(program.outputs, stops[:2]))
        rows = [
            (
                next(values),
                self._add("derivatives", [(index[x], 0, next(firsts)) for x in norm.first]),
                len(norm.first),
                self._add("derivatives", [(index[x], index[y], next(seconds)) for x, y in norm.second]),
                len(norm.second),
            )
            for norm in norms
        ]
        self._add("formulas", rows)
        return {norm: row for row, norm in enumerate(norms)}

    def _add_region(self, layout: Layout, signed: Sequence[bool]) -> dict[str, Any]:
        region = layout.region
        rates, names = region.description.modifiers.rates, list(region.description.datasets)
        table = rates.table.copy()
        table["parameter"] = self._numbers(rates.parameters)
        starts = (self._add("rates", table) + np.searchsorted(rates.samples, range(len(signed) + 1))).tolist()
        samples: list[dict[str, Any]] = []
        for row, (norm, owner) in enumerate(zip(region.norms, region.owners, strict=True)):
            sample: dict[str, Any] = {"first_rate": starts[owner], "rates": starts[owner + 1] - starts[owner]}
            sample |= {
                "norm": self._formulas[norm],
                "signed_norm": signed[row],
                "largest_norm": layout.largest_norm(row),
            }
            if owner < len(names):
                sample |= self._add_bin_factors(layout, names[owner])
                sample |= self._add_cells(region.shapes.get(row), region.size, every=sample["layers"] > 0)
            if row in region.moving:
                parameters, span = region.moving[row], layout.spans[row]
                sample |= {"reweighted": 1, "first_term": span.start, "terms": span.stop - span.start}
                sample |= {"first_reweighting": self._add("reweightings", self._numbers(parameters))}
                sample |= {"reweightings": len(parameters)}
            samples.append(sample)
        if sparse := _is_sparse(layout):
            for sample, span in zip(samples, layout.spans, strict=False):
                sample["heaviest"] = layout.scale[span].max()
        first_sample = self._add_records("samples", samples)
        additives = self._additives(layout, first_sample)
        record = {
            "first_sample": first_sample,
            "samples": len(samples),
            "first_cell": self._sizes["cells"],
            "first_bin": self._sizes["bins"],
            "bins": region.size,
            "first_additive": self._add("additives", additives),
            "additives": len(additives),
            "has_known": layout.has_known,
            "by_cell": sparse
            or layout.has_known
            or any(x.get("morphed") or x.get("layers") for x in samples),
            "most_additives": max(Counter(row[1] for row in additives).values(), default=0),
            "reweighted": bool(region.moving),
            "sparse": sparse,
            "counts_events": layout.counts_events,
            "clips_total": bool(additives) or any(signed),
            "floor": TOTAL_FLOOR * bool(additives),
        }
        self._sizes["cells"] += len(layout.spans) * region.size
        self._sizes["bins"] += region.size
        return record

    def _add_cells(self, shapes: Shapes | None, size: int, *, every: bool) -> dict[str, Any]:
        """List the cells that a sample's shapes move, then its other filled ones, or else `every` other."""
        if shapes is None:
            rows = [(place, 0.0, 0.0, 0.0) for place in range(size * every)]
            return {"first_listed": self._add("listed", rows), "listed": len(rows)}
        shifts, (log, normalise, floor) = shapes.shifts(), shapes.morphing
        cells = reached = shapes.cells if len(shifts.blend) else shapes.cells[:0]
        if len(reached) < size:
            others = (shapes.nominal > 0) | (every or floor > 0)
            others[reached] = False
            cells = np.concatenate([reached, np.flatnonzero(others)])
        table, places = np.zeros(len(cells), kernels.TABLE_TYPES["listed"]), np.full(size, -1, np.int32)
        table["bin"], nominal, places[cells] = cells, shapes.nominal[cells], np.arange(len(cells))
        filled = nominal > 0
        table["level"] = np.log(nominal, out=np.full(len(cells), -1e3), where=filled) if log else nominal
        np.divide(1.0, nominal, out=table["inverse"], where=filled)
        if len(reached) and not log:
            table["reach"][: len(reached)] = np.sqrt(np.einsum("ij,ij->i", shifts.values, shifts.values))
        self._bases.append((self._numbers(shapes.parameters)[shifts.shape], self._number_forms(shifts)))
        self._sizes["bases"] += len(shifts.blend)
        return {
            "first_basis": self._sizes["bases"] - len(shifts.blend),
            "bases": len(shifts.blend),
            "first_shift": self._add("shifts", shifts.values),
            "first_listed": self._add("listed", table),
            "listed": len(cells),
            "reached": len(reached),
            "first_place": self._add("places", places),
            "morphed": 1,
            "logarithmic": log,
            "normalised": normalise,
            "floor": floor,
            "total": shapes.nominal.sum(),
        }

    def _number_forms(self, shifts: Shifts) -> Integers:
        forms: list[Any] = shifts.blend.tolist()
        if any(shifts.splines):
            forms = [spline or blend for spline, blend in zip(shifts.splines, forms, strict=True)]
        for form in dict.fromkeys(forms):
            self._forms.setdefault(form, len(self._forms))
        return np.fromiter(map(self._forms.__getitem__, forms), np.int64, len(forms))

    def _add_basis(self) -> None:
        """List each pair of a parameter and a form once, and refer the samples to those."""
        if not self._bases:
            return
        parameter, form = (np.concatenate(column) for column in zip(*self._bases, strict=True))
        keys = form * len(self._index) + parameter
        used = np.bincount(keys) > 0
        self._add("bases", (np.cumsum(used) - 1)[keys])
        forms = [
            (self._add("pieces", _pieces(*x)), len(x[0]) + 1, 0.0) if isinstance(x, tuple) else (0, 0, x)
            for x in self._forms
        ]
        pairs = (divmod(key, len(self._index)) for key in np.flatnonzero(used).tolist())
        self._add("basis", [(parameter, *forms[form]) for form, parameter in pairs])

    def _add_bin_factors(self, layout: Layout, sample: str) -> dict[str, Any]:
        rows = [
            (-1, 1.0) if name is None else (self._index[name], 1 / unit)
            for entry, names in layout.region.per_bin
            if entry.kind != "additive" and sample in entry.samples
            for name, unit in zip(names, entry.unit.tolist(), strict=True)
        ]
        return {"first_bin_factor": self._add("bin_factors", rows), "layers": len(rows) // layout.region.size}

    def _additives(self, layout: Layout, first_sample: int) -> list[tuple[int, int, int, int]]:
        datasets, found = layout.region.description.datasets, []
        numbers = {name: first_sample + row for row, name in enumerate(datasets)}
        for entry, names in layout.region.per_bin:
            for place, name in enumerate(names if entry.kind == "additive" else ()):
                if name is not None:
                    errors = [(numbers[x], datasets[x].sumw2.flat[place] ** 0.5) for x in entry.samples]
                    errors = [pair for pair in errors if pair[1] > 0]
                    found.append((self._index[name], place, self._add("errors", errors), len(errors)))
        return sorted(found, key=lambda row: row[1])

    def _add_panels(self, layouts: Sequence[Layout], records: Sequence[dict[str, Any]]) -> set[str]:
        """Let neighbouring regions share their columns of the Hessian while that saves time. Give all."""
        panels: list[tuple[set[str], int, list[dict[str, Any]]]] = []
        for layout, record in zip(layouts, records, strict=True):
            region, modifiers = layout.region, layout.region.description.modifiers
            names = set(modifiers.parameters).difference(modifiers.elsewhere)
            names.update(*(norm.names for norm in region.norms), *region.moving.values())
            rows = region.size * (2 + record["samples"] // 4)
            if panels:
                before, more, members = panels[-1]
                apart = len(before) ** 2 * (more + _ROWS_A_PANEL_COSTS) + len(names) ** 2 * (
                    rows + _ROWS_A_PANEL_COSTS
                )
                if len(before | names) ** 2 * (more + rows + _ROWS_A_PANEL_COSTS) <= 1.1 * apart:
                    panels[-1] = before | names, more + rows, [*members, record]
                    continue
            panels.append((names, rows, [record]))
        for names, _, members in panels:
            start = self._add("columns", sorted(self._index[name] for name in names))
            for record in members:
                record |= {"first_column": start, "columns": len(names), "ends_panel": record is members[-1]}
        return {name for names, *_ in panels for name in names}

    def _add_order(self, layouts: Sequence[Layout], shared: Collection[str]) -> None:
        """Order the rows of the Hessian: first the parameters that act in one bin alone, bin by bin."""
        homes: dict[str, tuple[int, int] | None] = {}
        for number, layout in enumerate(layouts):
            for _, names in layout.region.per_bin:
                for place, name in enumerate(names):
                    if name is not None and name not in shared:
                        homes[name] = (
                            (number, place) if homes.get(name, (number, place)) == (number, place) else None
                        )
        local = sorted((home, self._index[name]) for name, home in homes.items() if home)
        local *= len(local) >= _WORTH_SPARSITY
        firsts: dict[tuple[int, int], int] = {}
        self._add("blocks", [firsts.setdefault(home, row) for row, (home, _) in enumerate(local)])
        self._add("order", list(dict.fromkeys([*(i for _, i in local), *range(len(self._index))])))

    def _add_constraints(self, terms: Constraints) -> float:
        self._add(
            "constraints", list(zip(terms.parameter, terms.scale, terms.below, terms.above, strict=True))
        )
        constant = 0.0
        for rows, matrix in terms.joint:
            weights = self._add("weights", np.linalg.inv(matrix) - np.eye(len(rows)))
            self._add("joints", [(self._add("members", rows), len(rows), weights)])
            constant -= 0.5 * float(np.linalg.slogdet(matrix)[1])
        return constant


def _is_sparse(layout: Layout) -> bool:
    """Tell whether most samples are empty in every bin, so that the kernels should get only the others."""
    rows, size, family = len(layout.spans), layout.region.size, layout.region.description.method.family
    if min(rows, size) < _WORTH_SPARSITY or layout.offsets is not None or layout.region.moving:
        return False
    least = 2 * EMPTY_SOURCE_COUNT * layout.scale if family == kernels.Family.PROFILE else 0.0
    return (
        family <= kernels.Family.GAMMA
        and 3 * int((layout.mean > least).reshape(rows, size).sum(axis=0).max()) <= rows
    )


def _pieces(knots: tuple[float, ...], index: int) -> list[tuple[float, list[float]]]:
    """Give the natural cubic spline that is 1 at one of the knots and 0 at the others, with its tangents."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots))[index], bc_type="natural")
    below, above = (
        (x, [0.0, 0.0, float(spline(x, 1)), float(x == knots[index])]) for x in (knots[0], knots[-1])
    )
    return [below, *zip(knots, spline.c.T.tolist(), strict=False), above]


# Loops over toys and methods build many likelihoods with the same norms.
@lru_cache(maxsize=16)
def _norms_program(norms: tuple[Norm, ...], names: tuple[str, ...]) -> tuple[Program, Integers]:
    """Compile the values, then the first and the second derivatives, and give where each of those stops."""
    first = [expression for norm in norms for expression in norm.first.values()]
    second = [expression for norm in norms for expression in norm.second.values()]
    program = lower([*(norm.expression for norm in norms), *first, *second], list(names))
    return program, np.cumsum([len(norms), len(first), len(second)])


def _joined(parts: Sequence[NDArray[Any]], table: str) -> NDArray[Any]:
    """Concatenate as bytes, because NumPy compares the fields of structured types one by one."""
    if len(parts) < 2:
        return np.ascontiguousarray(parts[0]) if parts else np.empty(0, kernels.TABLE_TYPES[table])
    return np.concatenate([part.view(np.uint8) for part in parts]).view(kernels.TABLE_TYPES[table])
