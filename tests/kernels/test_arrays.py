"""The passes over events, the choice of build, and what a kernel refuses to be given."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.builds import module_of

from mcllh_root.kernels import BUILDS


@pytest.fixture(params=BUILDS)
def kernels(request):
    return module_of(request.param)


@pytest.mark.parametrize(
    "edges",
    [
        np.linspace(0, 1, 11),
        np.linspace(-3, 7, 1001),
        np.geomspace(0.01, 1, 14),
        [-np.inf, 0.3, np.inf],
        [0.0, 1.0],
    ],
)
def test_bin_index_is_searchsorted(kernels, edges):
    edges = np.array(edges)
    near = [np.nextafter(edges, side) for side in (-np.inf, np.inf)]
    values = np.concatenate(
        [edges, *near, np.random.default_rng(1).normal(0.5, 2, 999), [np.inf, -np.inf, 0.3, 0.6]]
    )
    assert_array_equal(kernels.bin_index(values, edges), np.searchsorted(edges, values, "right") - 1)
    assert kernels.bin_index(np.array([np.nan]), edges).tolist() == [len(edges)]


def test_accumulate_is_bincount(kernels):
    rng = np.random.default_rng(2)
    index, weights = rng.integers(-2, 5, 300), rng.normal(1, 1, 300) * (rng.random(300) < 0.9)
    sums = np.zeros((4, 5))
    kernels.accumulate(index, weights, *sums)
    kept = (index >= 0) & (weights != 0)
    for power in range(3):
        assert_allclose(sums[power], np.bincount(index[kept], weights[kept] ** power))
    assert_array_equal(sums[3], [weights[index == i].max() for i in range(5)])
    with pytest.raises(ValueError, match="no bin 5"):
        kernels.accumulate(index + 1, weights, *sums)


def test_distribute_is_a_stable_sort(kernels):
    index = np.random.default_rng(4).integers(0, 7, 100)
    places, target = np.searchsorted(np.sort(index), np.arange(7)), np.empty(100)
    kernels.distribute(index, np.arange(100.0), places, target)
    assert_array_equal(target, np.argsort(index, kind="stable"))
    for wrong in (6, 7, -1):  # the last bin is full by now
        with pytest.raises(ValueError, match="no place"):
            kernels.distribute(np.array([wrong]), np.ones(1), places, target)


GOOD = {"counts": np.ones(3), "datasets": 2, "mean": np.ones(6), "scale": np.ones(6)}


@pytest.mark.parametrize(
    "wrong",
    [
        {"mean": np.ones(5)},
        {"mean": np.ones(12)[::2]},
        {"mean": np.ones((2, 3))},
        {"mean": None},
        {"scale": np.ones(6, np.float32)},
        {"scale": np.ones(6, ">f8")},
        {"extra": np.ones(2)},
        {"constant": np.ones(4)},
        {"datasets": 0},
        {"counts": np.array([1, -1.0, 1])},
        {"counts": np.array([1, np.nan, 1])},
        {"counts": np.array([1, 1e16, 1])},
        {"kept": np.array([3])},
        {"kept": np.array([-1])},
        {"kept": np.array([1], np.int32)},
        {"offsets": np.arange(6)},
        {"offsets": np.array([0, 1, 2, 3, 4, 5, 7])},
        {"offsets": np.array([0, 9, 2, 3, 4, 5, 6])},
    ],
    ids=str,
)
def test_a_plan_refuses_wrong_arrays(kernels, wrong):
    kernels.Plan(kernels.Family.PAIR, **GOOD)
    with pytest.raises((ValueError, TypeError)):
        kernels.Plan(kernels.Family.PAIR, **GOOD | wrong)


@pytest.mark.parametrize(
    "name", ["mean", "scale", "cell_scale", "logl", "cell_gradient", "term_gradient", "shape_gradient"]
)
def test_a_call_refuses_wrong_arrays(kernels, name):
    plan = kernels.Plan(kernels.Family.GAMMA, **GOOD)
    with pytest.raises(ValueError, match=f"{name} has 4 values"):
        plan.evaluate([1.0, 1.0], gradient=True, **{name: np.ones(4)})
    with pytest.raises(ValueError, match="norms has 1 values"):
        plan.evaluate([1.0])


@pytest.mark.parametrize("build", ["portable", "sse9"])
def test_the_environment_chooses_the_build(build):
    code = "from mcllh_root.kernels import kernels; print(kernels.__name__)"
    environment = os.environ | {"MCLLH_KERNELS": build}
    run = subprocess.run(
        [sys.executable, "-P", "-c", code], env=environment, capture_output=True, text=True, check=False
    )
    assert (
        "kernels._portable" in run.stdout if build == "portable" else "no kernel build 'sse9'" in run.stderr
    )
