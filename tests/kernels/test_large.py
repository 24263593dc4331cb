"""What only large models use: sparse regions, parameters eliminated bin by bin, and fits without Hessians."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats
from support.builds import compiled_on
from threadpoolctl import threadpool_limits

import mcllh_root as mc
from mcllh_root._parallel import ordered_map
from mcllh_root.kernels import BUILDS, threads
from mcllh_root.model.compiled import tables
from mcllh_root.model.compiled.chords import chords, shown_yields
from mcllh_root.model.description.modifiers import Morphing, Shape, Shapes


def unfolding(method, per_bin=None, *, with_shapes=True):
    """24 signals of three bins each over a background, with shapes, one of which fills an empty cell."""
    rng, bins = np.random.default_rng(3), 27
    nominal = np.zeros((25, bins))
    for i in range(24):
        nominal[i, i : i + 3] = rng.uniform(20, 60, 3)
    nominal[24] = 15.0
    weights = rng.uniform(0.2, 0.9, 25)
    weights[5] = 30.0  # so heavy that its empty cells take up an excess
    up = nominal * (1 + 0.1 * rng.normal(size=nominal.shape))
    up[3, 20] = 2.0
    data = rng.poisson(nominal.sum(axis=0))
    data[15] += 80
    shapes = [{"samples": [f"s{i}"], "up": up[i], "down": 0.95 * nominal[i]} for i in range(0, 25, 3)]
    return mc.Likelihood(
        data,
        {f"s{i}": mc.Dataset.from_moments(row, weights[i] * row) for i, row in enumerate(nominal)},
        method=method,
        norms={f"s{i}": f"n{i // 2}" for i in range(24)},
        systematics=({"a": shapes} if with_shapes else {})
        | {"b": {"samples": ["s1", "s3", "s24"], "rate": [0.9, 1.2]}}
        | (per_bin or {}),
    )


def point(llh):
    return np.array(llh.start) + np.random.default_rng(1).uniform(0.05, 0.25, len(llh.start))


def differenced_hessian(llh, x):
    steps = 1e-6 * np.eye(len(x))
    return (
        np.array([llh.logl_and_gradient_at(x + s)[1] - llh.logl_and_gradient_at(x - s)[1] for s in steps])
        / 2e-6
    )


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("method", ["poisson", "barlow_beeston_weighted", "bohm_zech", "bin_parameters"])
@pytest.mark.parametrize("with_shapes", [True, False])
def test_leaving_out_zeros_changes_nothing(build, method, with_shapes, monkeypatch):
    with compiled_on(build):
        llh = unfolding(method, with_shapes=with_shapes)
        x, result = point(llh), mc.fit(llh)
        assert tables._is_sparse(llh.core.model.layouts[0])
        monkeypatch.setattr(tables, "_WORTH_SPARSITY", 10**6)
        plain = unfolding(method, with_shapes=with_shapes)
        expected = mc.fit(plain)
    (logl, gradient), (plain_logl, plain_gradient) = (
        llh.logl_and_gradient_at(x),
        plain.logl_and_gradient_at(x),
    )
    assert logl == pytest.approx(plain_logl, abs=1e-10)
    assert gradient == pytest.approx(plain_gradient, abs=1e-10)
    assert llh.logl_hessian_at(x) == pytest.approx(differenced_hessian(plain, x), abs=1e-5, rel=1e-6)
    assert result.logl == pytest.approx(expected.logl, abs=1e-8)
    for y in np.array(llh.start) * np.random.default_rng(2).uniform(0.3, 1.5, (20, len(x))):
        assert llh.logl_at(y) == pytest.approx(plain.logl_at(y), abs=1e-9)
    assert np.asarray(result.covariance) == pytest.approx(np.asarray(expected.covariance), abs=1e-6)


PER_BIN = {
    "f": {"per_bin": "gaussian", "samples": ["s24", "s3"], "sigma": [0.1] * 27},
    "g": {"per_bin": "poisson", "samples": ["s24", "s6", "s7"], "sigma": [0.2] * 27},
    "h": {"per_bin": "additive", "samples": ["s24", "s8", "s9"]},
}


@pytest.mark.filterwarnings("ignore:.*pseudo-events")
@pytest.mark.parametrize("method", ["poisson", "barlow_beeston_weighted", "gen2"])
def test_several_parameters_of_each_bin_are_eliminated_together(method):
    llh = unfolding(method, PER_BIN)
    assert llh.core.model.compiled.dense_rows == 14 < len(llh.start) - 80
    x = point(llh)
    assert llh.logl_hessian_at(x) == pytest.approx(differenced_hessian(llh, x), abs=1e-5, rel=1e-6)
    result = mc.fit(llh)
    best = np.array(list(result.values.values()))
    assert result.valid
    assert not result.at_limit
    assert llh.logl_and_gradient_at(best)[1] == pytest.approx(0, abs=1e-5)
    expected = np.linalg.inv(-differenced_hessian(llh, best))
    assert np.asarray(result.covariance) == pytest.approx(expected, abs=1e-6, rel=1e-5)


@pytest.mark.parametrize("per_bin", [None, PER_BIN])
def test_chords_are_the_differences_of_whole_evaluations(per_bin):
    llh = unfolding("barlow_beeston_weighted", per_bin)
    core, x = llh.core, point(llh)
    errors = np.where(np.isfinite(core.low), 1.5, 12.0)  # beyond the limits, and across the shape's clips
    changes = chords(core.observation, x, errors, core.low, core.high)
    for i, step in enumerate(np.diag(errors)):
        below, above = np.maximum(x - step, core.low), x + step
        expected = shown_yields(core.at(above)) - shown_yields(core.at(below))
        own = changes.parameters == i
        found = np.bincount(changes.cells[own], changes.values[own], len(expected))
        assert found == pytest.approx(expected * errors[i] / (above - below)[i], abs=1e-10)


class ManyShapes:
    """60 symmetric shapes on a background, and two signals of which the second may be absent."""

    def __init__(self, second):
        rng, t = np.random.default_rng(2), np.linspace(0, 1, 80)
        self.signals = 300 * np.exp(-((t - np.c_[[0.3, 0.7]]) ** 2) / 0.005)
        self.background = 2000 * np.exp(-t)
        self.shifts = (
            0.01 * self.background * np.cos(rng.uniform(0, 30, (60, 1)) * t + rng.uniform(0, 6, (60, 1)))
        )
        self.data = rng.poisson(self.mean(np.r_[1, second, 1, rng.normal(size=60)]))
        self.names = ["mu", "nu", "k", *(f"a{i}" for i in range(60))]
        samples = dict(zip("stb", [*self.signals, self.background], strict=True))
        self.llh = mc.Likelihood(
            self.data,
            {name: mc.Dataset.from_moments(x, 0 * x) for name, x in samples.items()},
            method="poisson",
            norms={"s": "mu", "t": "nu", "b": "k"},
            systematics={
                f"a{i}": {"samples": ["b"], "up": self.background + x} for i, x in enumerate(self.shifts)
            },
        )

    def mean(self, x):
        return x[:2] @ self.signals + x[2] * (self.background + x[3:] @ self.shifts)

    def cost(self, x):
        residual = 1 - self.data / self.mean(x)
        gradient = np.r_[
            self.signals @ residual,
            (self.background + x[3:] @ self.shifts) @ residual,
            x[2] * self.shifts @ residual + x[3:],
        ]
        return -stats.poisson.logpmf(self.data, self.mean(x)).sum() - stats.norm.logpdf(x[3:]).sum(), gradient

    def least(self, **held):
        limits = [
            (held[x],) * 2 if x in held else (0 if i < 3 else None, None) for i, x in enumerate(self.names)
        ]
        options = {"ftol": 1e-15, "gtol": 1e-8, "maxcor": 50}
        return optimize.minimize(
            self.cost, np.r_[1, 1, 1, np.zeros(60)], jac=True, bounds=limits, options=options
        ).fun


@pytest.mark.parametrize("second", [1.0, 0.1, -0.05, -1.0])
def test_fits_on_the_gradient_alone_reach_the_same_profile(second):
    model = ManyShapes(second)
    result, least = mc.fit(model.llh), model.least()
    assert -result.logl == pytest.approx(least, abs=1e-7)
    for name in ("mu", "nu", "a7"):
        for end in result.interval(name, cl=0.9545):
            assert end == 0 or model.least(**{name: end}) - least == pytest.approx(2, abs=2e-4)


def test_a_listener_hears_of_a_fit_and_can_end_it():
    core = ManyShapes(1.0).llh.core

    def listener(logl):
        raise LookupError(logl)

    with pytest.raises(LookupError):
        core.observation.compiled.minimise(
            core.start, core.free, core.low, core.high, False, 0.0, True, np.inf, None, listener
        )


def test_single_precision_makes_no_even_basis_in_a_large_sample():
    rng = np.random.default_rng(1)
    nominal, change = rng.uniform(100, 200, 30_000), rng.normal(size=30_000)

    def blends(precision, even):
        middle, *sides = (
            np.float64(precision(x)) for x in (nominal, nominal - change, nominal + change + even)
        )
        return Shapes.of(middle, [Shape("a", sides)], Morphing()).shifts().blend.tolist()

    assert blends(np.float32, 0.0) == blends(np.float64, 0.0) == [0]
    assert blends(np.float32, 1e-3) == blends(np.float64, 1e-6) == [0, 1]


def test_only_a_large_model_outside_a_worker_gets_threads(monkeypatch):
    def count(rows=5000):
        return threads.threads_for(rows).count

    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    monkeypatch.setenv("MCLLH_THREADS", "3")
    assert (count(100), count()) == (1, 3)
    with ThreadPoolExecutor(1) as pool:
        assert list(ordered_map(count, [5000], pool)) == [1]
    with threads.one_thread, threads.threads_for(5000):
        assert {library.get_num_threads() for library in threads._libraries()} == {1}
    monkeypatch.setenv("MCLLH_THREADS", "many")
    with pytest.raises(mc.InputError, match="MCLLH_THREADS"):
        count()
    monkeypatch.delenv("MCLLH_THREADS")
    for name in threads._VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    with threadpool_limits(4):
        assert count() == 3
        with threads.one_thread:  # as in the fit of a small model with many events
            assert threads.allowed_cores() == 3
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
        assert count() == 2
