"""Minimising a noisy function, by fitting a parabola to many evaluations in a moving box."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..._arrays import Flags, Floats

# The box is sized so that the cost rises at its edge by this many times the noise, and by at least 2.
DEPTH_OVER_NOISE = 3.0
REPEATS = 8


@dataclass(frozen=True)
class Box:
    """The points ``centre + axes @ u`` with every ``|u| <= 1`` that lie within the limits."""

    centre: Floats
    axes: Floats
    low: Floats
    high: Floats

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw points evenly. The first `REPEATS` are one point near the centre, to measure the noise."""
        found = np.empty((0, len(self.centre)))
        while len(found) < count:
            points = self.centre + rng.uniform(-1, 1, (20 * count, len(self.centre))) @ self.axes.T
            found = np.concatenate([found, points[((points > self.low) & (points < self.high)).all(axis=1)]])
        nearest = found[np.abs(self.coordinates(found)).max(axis=1).argmin()]
        return np.concatenate([np.tile(nearest, (REPEATS, 1)), found[: count - REPEATS]])

    def coordinates(self, points: Floats) -> Floats:
        """Give each point's ``u``."""
        return np.asarray(np.linalg.solve(self.axes, (points - self.centre).T).T)


@dataclass(frozen=True)
class Parabola:
    """The mean cost about the centre of a box, in its coordinates ``u``.

    It `fits` if the costs scatter about it not much more than the `noise` of repeated evaluations.
    """

    box: Box
    cost: float
    gradient: Floats
    hessian: Floats
    gradient_covariance: Floats
    noise: float
    fits: bool

    @classmethod
    def fit(cls, box: Box, points: Floats, costs: Floats, degree: int = 2) -> Parabola:
        """Regress on a polynomial. Terms of third degree keep a lopsided cost from shifting the minimum."""
        u = box.coordinates(points)
        size = u.shape[1]
        terms = monomials(size, degree)
        design = np.stack([u[:, list(term)].prod(axis=1) for term in terms], axis=1)
        solver = np.linalg.pinv(design)
        coefficients = solver @ costs
        residuals = (costs - design @ coefficients) * np.sqrt(len(costs) / (len(costs) - len(terms)))
        half = np.zeros((size, size))
        for term, coefficient in zip(terms, coefficients, strict=True):
            if len(term) == 2:
                half[term] = coefficient
        # The noise grows away from the minimum, so each point brings its own.
        influence = solver[1 : size + 1] * residuals
        repeats = costs[(points == points[0]).all(axis=1)]
        noise = float(np.std(repeats, ddof=1)) if len(repeats) > 1 else 0.0
        fits = bool(np.sqrt(np.mean(residuals**2)) <= max(2.5 * noise, 0.2 * np.std(costs), 0.1))
        gradient, covariance = coefficients[1 : size + 1], influence @ influence.T
        return cls(box, float(coefficients[0]), gradient, half + half.T, covariance, noise, fits)

    def advance(self) -> tuple[Box, bool, bool]:
        """Give the next box, whether the minimum lies well inside this one, and whether its size suits."""
        from scipy.optimize import lsq_linear

        box = self.box
        eigenvalues, directions = np.linalg.eigh(self.hessian)
        gradient = directions.T @ self.gradient
        axes = box.axes @ directions
        # Raising the Hessian's eigenvalues to the gradient keeps each step within the box.
        root = np.sqrt(np.maximum(np.maximum(eigenvalues, np.abs(gradient)), 1e-12))
        span = np.abs(axes).sum(axis=1)
        bounds = ((box.low - box.centre) / span, (box.high - box.centre) / span)
        whiten = root[:, None] * np.linalg.inv(axes) * span
        shift = span * lsq_linear(whiten, -gradient / root, bounds, method="bvls").x
        step = np.abs(np.linalg.solve(axes, shift))

        depth = max(2.0, DEPTH_OVER_NOISE * self.noise)
        stretch = np.clip(np.sqrt(2 * depth) / root, 0.3, 2.0)
        stretch = np.where(step > 0.9, np.maximum(stretch, 1.5), stretch)
        if not self.fits:
            stretch, shift = np.minimum(stretch, 0.6), shift / 2
        axes = axes * stretch
        excess = np.maximum(np.abs(axes).sum(axis=1) / (box.high - box.low), 1.0)
        centre = np.clip(box.centre + shift, box.low, box.high)
        moved = Box(centre, axes / excess[:, None], box.low, box.high)
        growth = np.linalg.svd(np.linalg.solve(box.axes, moved.axes), compute_uv=False)
        return moved, self.fits and bool((step < 0.5).all()), bool(((growth > 0.6) & (growth < 1.6)).all())

    def errors(self, moving: Flags) -> tuple[Floats, Floats]:
        """Give the errors from the Hessian and from the noise, with only the `moving` parameters free.

        They are NaN for the others, and for all if the Hessian is not positive definite.
        """
        errors, noise_errors = np.full((2, len(moving)), np.nan)
        to_u = np.linalg.inv(self.box.axes)[:, moving]
        units = np.abs(to_u).max(axis=0)
        hessian = (to_u / units).T @ self.hessian @ (to_u / units)
        if (np.linalg.eigvalsh(hessian) > 1e-9).all():
            covariance = np.linalg.inv(hessian) / np.outer(units, units)
            response = covariance @ to_u.T
            errors[moving] = np.sqrt(np.diag(covariance))
            noise_errors[moving] = np.sqrt(np.diag(response @ self.gradient_covariance @ response.T))
        return errors, noise_errors


def monomials(size: int, degree: int) -> list[tuple[int, ...]]:
    """List the terms of a polynomial, each as the variables that it multiplies."""
    return [term for power in range(degree + 1) for term in combinations_with_replacement(range(size), power)]
