import numpy as np
import pytest
from scipy.optimize import lsq_linear

from mcllh_root.inference.toys.minimise import Local, minimise


def test_bounded_least_squares_agree_with_scipy():
    rng = np.random.default_rng(1)
    design, target = rng.normal(size=(60, 8, 5)) * [1, 10, 0.1, 1, 100], 3 * rng.normal(size=(60, 8))
    design[:, :, 3] += 3 * design[:, :, 0]
    low, high = np.array([0, -np.inf, -1, 0, -np.inf]), np.array([np.inf, 0.1, 1, np.inf, np.inf])

    def evaluate(points, rows):
        residuals = np.einsum("tij,tj->ti", design[rows], points) - target[rows]
        gradient = np.einsum("tij,ti->tj", design[rows], residuals)
        return Local(
            0.5 * (residuals**2).sum(axis=1), gradient, design[rows].transpose(0, 2, 1) @ design[rows]
        )

    found = minimise(evaluate, np.full((60, 5), 0.05), low, high)
    expected = [
        lsq_linear(a, b, (low, high), method="bvls").cost for a, b in zip(design, target, strict=True)
    ]
    assert found.valid.all()
    assert found.cost == pytest.approx(expected, abs=1e-5)


def test_a_forbidden_start_and_an_endless_descent_are_not_valid():
    def evaluate(points, rows):
        cost = np.choose(rows, [np.inf, -np.abs(points[:, 0]), 0.5 * points[:, 0] ** 2])
        gradient = np.where(rows[:, None] == 2, points, -1.0)
        return Local(cost, gradient, np.ones((len(rows), 1, 1)))

    with np.errstate(all="ignore"):
        found = minimise(evaluate, np.ones((3, 1)), np.array([-np.inf]), np.array([np.inf]))
    assert found.valid.tolist() == [False, False, True]


def test_it_slides_along_a_kink_to_the_minimum():
    # ½|x − target|² + 3·max(x₀ + x₁, 0) is least where the target is projected onto x₀ + x₁ = 0.
    rng = np.random.default_rng(2)
    target = rng.normal(size=(40, 1)) * [1, -1] + rng.uniform(0.2, 2.5, (40, 1))

    def evaluate(points, rows):
        beyond, offset = points.sum(axis=1), points - target[rows]
        cost = 0.5 * (offset**2).sum(axis=1) + 3 * np.maximum(beyond, 0)
        return Local(cost, offset + 3 * (beyond > 0)[:, None], np.tile(np.eye(2), (len(rows), 1, 1)))

    found = minimise(evaluate, rng.normal(size=(40, 2)), np.full(2, -np.inf), np.full(2, np.inf))
    assert found.valid.all()
    assert found.cost == pytest.approx(target.sum(axis=1) ** 2 / 4, abs=2e-4)
