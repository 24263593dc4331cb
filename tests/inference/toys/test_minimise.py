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
