"""All constraint terms of a model, and the one place that conditions and draws them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._arrays import Flags, Floats, Integers
from .constraints import AnyConstraint, Joint, auxiliary_datum, table_row, with_datum


class Constraints:
    """The auxiliary measurements, as arrays by term. Terms are in the order of their parameters.

    Parameters
    ----------
    own, joint
        For every parameter in order, any constraint of its own; and the joint ones.

    Attributes
    ----------
    parameter
        The place of each term's parameter. Several terms may share one.
    scale, below, above
        A term is a count of mean ``scale·x`` if that scale is above 0, and else a Gaussian with these widths.
    data
        What was measured.
    joint
        For each joint constraint, its terms and their correlations.
    """

    def __init__(self, own: Mapping[str, AnyConstraint | None], joint: Sequence[Joint]) -> None:
        index = {name: i for i, name in enumerate(own)}
        terms = [(name, x) for name, x in own.items() if x]
        self._own, self._joint = dict(terms), tuple(joint)
        terms += [pair for each in joint for pair in zip(each.parameters, each.marginals, strict=True)]
        places = np.array([index[name] for name, _ in terms], dtype=np.int64)
        order = np.argsort(places, kind="stable")
        self.parameter, self._rows = places[order], np.argsort(order)
        table = np.reshape([(*table_row(x), auxiliary_datum(x)) for _, x in terms], (-1, 4))
        columns: list[Floats] = list(table[order].T.copy())
        self.scale, self.below, self.above, self.data = columns
        stops = np.cumsum([len(self._own), *(len(each.parameters) for each in joint)])
        rows = np.split(self._rows, stops)[1:-1]
        self.joint = [(own_rows, each.array) for own_rows, each in zip(rows, joint, strict=True)]

    @cached_property
    def form(self) -> tuple[object, ...]:
        """All but the `data`, to tell whether a compiled model still serves."""
        arrays = (
            self.parameter,
            self.scale,
            self.below,
            self.above,
            *(x for pair in self.joint for x in pair),
        )
        return tuple(x.tobytes() for x in arrays)

    def expected(self, x: Floats) -> Floats:
        """Give the data that the values `x` expect."""
        return x[self.parameter] * np.where(self.scale > 0, self.scale, 1.0)

    def with_data(self, data: Floats) -> tuple[dict[str, AnyConstraint], tuple[Joint, ...]]:
        """Give the parameters' own constraints that other `data` move, and all joint ones with those data."""
        moved = ~np.isclose(data, self.data, rtol=1e-14, atol=0)
        pairs = zip(self._own.items(), self._rows.tolist(), strict=False)
        own = {name: with_datum(x, float(data[row])) for (name, x), row in pairs if moved[row]}
        joint = tuple(
            replace(
                each,
                marginals=tuple(
                    x._replace(mean=mean) for x, mean in zip(each.marginals, data[rows].tolist(), strict=True)
                ),
            )
            for each, (rows, _) in zip(self._joint, self.joint, strict=True)
        )
        return own, joint

    def inverse_widths(self, x: Floats) -> Floats:
        """Give the root of each term's second derivative at `x`, as if it were not correlated."""
        values = x[self.parameter]
        with np.errstate(divide="ignore", invalid="ignore"):
            counted = np.where(values > 0, np.sqrt(self.data) / values, self.scale)
            widths = np.where(np.less(values, self.data), self.below, self.above)
            return np.where(self.scale > 0, counted, 1 / widths)

    def given(self, free: Flags) -> Conditioned:
        """Condition on the terms of the parameters that are not `free`."""
        return Conditioned(self, free)


class Conditioned:
    """The terms of the free parameters. The others keep their data, on which correlated ones then depend.

    Attributes
    ----------
    counted, gaussian
        The free parameters' terms of each kind.
    """

    def __init__(self, terms: Constraints, free: Flags) -> None:
        self._terms, self._size = terms, len(free)
        self.counted = free[terms.parameter] & (terms.scale > 0)
        self.gaussian = free[terms.parameter] & ~self.counted

    def _joint(self) -> Iterator[tuple[Integers, Flags, Floats]]:
        return ((rows, self.gaussian[rows], matrix) for rows, matrix in self._terms.joint)

    @cached_property
    def _factors(self) -> list[tuple[Integers, np.ndarray]]:
        """Each joint constraint's free terms, with the Cholesky factor of their matrix given the rest."""
        found = []
        for rows, free, matrix in self._joint():
            # With the fixed parameters first, the last block is that of the others given those.
            order, fixed = np.argsort(free, kind="stable"), np.count_nonzero(~free)
            found.append((rows[free], np.linalg.cholesky(matrix[np.ix_(order, order)])[fixed:, fixed:]))
        return found

    def expected(self, x: Floats, data: Floats) -> Floats:
        """Give the mean of the auxiliary data at `x`, where the fixed parameters' terms had `data`."""
        expected, sigmas = self._terms.expected(x), self._terms.above
        for rows, free, matrix in self._joint():
            if free.any():
                pulls = (data - expected)[rows[~free]] / sigmas[rows[~free]]
                expected[rows] += sigmas[rows] * (
                    matrix[:, ~free] @ np.linalg.solve(matrix[np.ix_(~free, ~free)], pulls)
                )
        return expected

    def draw(self, expected: Floats, counts: Floats, normals: Floats) -> Floats:
        """Give rows of auxiliary data, from Poisson `counts` of the `counted` terms and unit `normals`."""
        terms, pulls = self._terms, np.zeros((len(normals), len(expected)))
        pulls[:, self.gaussian] = normals
        for rows, factor in self._factors:
            pulls[:, rows] = np.einsum("ij,nj->ni", factor, pulls[:, rows])
        errors = pulls * terms.above
        if (split := self.gaussian & (terms.below != terms.above)).any():
            from scipy.special import ndtr, ndtri

            # A measurement above the true value has that value below its mean, so the widths change sides.
            lower, upper, level = terms.above[split], terms.below[split], ndtr(pulls[:, split])
            below, above = level * (lower + upper) / (2 * lower), (1 - level) * (lower + upper) / (2 * upper)
            errors[:, split] = np.where(below < 0.5, lower * ndtri(below), -upper * ndtri(above))
        drawn: Floats = expected + errors
        drawn[:, self.counted] = counts
        return drawn

    def cost(self, expected: Floats, data: Floats) -> Floats:
        """Give each term's −log L in rows of `data`, less what it would be if those were `expected`."""
        from scipy.special import kl_div

        terms, errors = self._terms, data - expected
        pulls = np.divide(
            errors, np.where(errors > 0, terms.below, terms.above), out=0 * errors, where=self.gaussian
        )
        for rows, factor in self._factors:
            pulls[:, rows] = np.einsum("ij,nj->ni", np.linalg.inv(factor), pulls[:, rows])
        return np.where(self.counted, kl_div(data, expected), 0.5 * pulls**2)

    def statistic(self, x: Floats) -> float:
        """Give −2Δlog L of the terms at `x`, from a model that fits each of them exactly."""
        data = self._terms.data
        return 2 * float(self.cost(self.expected(x, data), data[np.newaxis]).sum())

    def _roots(self, inverse_widths: Floats) -> Iterator[tuple[Integers, Floats]]:
        """Give each joint constraint's free terms, and R for which RᵀR is their precision.

        Correlated terms are told apart by the symmetric root of their matrix.
        """
        for rows, factor in self._factors:
            values, vectors = np.linalg.eigh(factor @ factor.T)
            yield rows, (vectors / np.sqrt(values)) @ vectors.T * inverse_widths[rows]

    def covariance(self) -> Floats:
        """Give that of the parameters from these terms alone. One that is fixed or has none is known."""
        terms, precision = self._terms, np.zeros((self._size, self._size))
        with np.errstate(divide="ignore"):
            counted = terms.scale / np.sqrt(np.where(terms.data > 0, terms.data, 1.0))
            inverse = np.where(self.counted, counted, 2 / (terms.below + terms.above))
        alone = self.counted | self.gaussian
        for rows, root in self._roots(inverse):
            precision[np.ix_(terms.parameter[rows], terms.parameter[rows])] += root.T @ root
            alone[rows] = False
        tied = precision.diagonal() > 0
        np.add.at(precision, (terms.parameter[alone],) * 2, inverse[alone] ** 2)
        diagonal = precision.diagonal()
        covariance = np.diag(np.divide(1.0, diagonal, out=np.zeros(self._size), where=diagonal > 0))
        covariance[np.ix_(tied, tied)] = np.linalg.inv(precision[np.ix_(tied, tied)])
        return covariance

    def contributions(self, x: Floats, covariances: Floats) -> Floats:
        """Give what each parameter's terms add to the error of one whose `covariances` with all are given.

        It is how far that one moves if an auxiliary datum moves by its own error (as in arXiv:2307.04007).
        """
        places, inverse = self._terms.parameter, self._terms.inverse_widths(x)
        parts = covariances[places] * inverse
        for rows, root in self._roots(inverse):
            parts[rows] = root @ covariances[places[rows]]
        sums, squares = (np.bincount(places, each, self._size) for each in (parts, parts**2))
        return np.copysign(np.sqrt(squares), sums)
