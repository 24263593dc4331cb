"""The kernels against mpmath on both sides of each switch of regime, and at the ends of their range."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from support.builds import module_of
from support.exact_counts import by_hankel, by_series
from support.exact_likelihood import exact_bins, logl_bins
from support.samples import assert_exact, draw_sample, likelihood, on_every_build

from mcllh_root.kernels import BUILDS
from mcllh_root.model.methods import METHODS


def check(counts, samples, name, options=None, digits=40):
    expected = exact_bins(counts, samples, name, options, digits=digits)
    for llh in on_every_build(counts, samples, name, options):
        assert_exact(llh.logl_bins(), expected)


def test_the_two_references_agree():
    with mp.workdps(40):
        factors = [
            ("gamma", mp.mpf(2), mp.mpf(9)),
            ("log_gamma", *map(mp.mpf, (3, 0.5, 4))),
            ("poisson", mp.mpf(7)),
        ]
        assert abs(by_hankel(factors, mp.mpf(60)) - by_series(factors, 60)) < 1e-20


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("gen2", [448, 449]),
        ("gluesenkamp2018", [448, 449]),
        ("gen1", [448, 449]),
        ("gen3", [48, 49]),
        ("exact_cpd", [64, 65]),
    ],
)
@pytest.mark.parametrize("ratio", [1e-6, 1, 1e5], ids=["excess", "likely", "deficit"])
def test_both_sides_of_the_switch(name, counts, ratio):
    rng = np.random.default_rng(1)
    mean = ratio * counts[0]
    check(counts, [draw_sample(rng, [3, 3], mean / 6, name), [(mean / 2, 0.0, None)] * 2], name)


@pytest.mark.parametrize("events", [2, 1e4], ids=["heavy", "light"])
def test_both_sides_of_the_switch_for_many_samples(events):
    means = np.random.default_rng(2).uniform(20, 60, 8)
    samples = [[(x, x * x / events, events)] * 2 for x in means]
    check([320, 321], [*samples, [(9.0, 27.0, 3.0)] * 2], "gen2", digits=25)


@pytest.mark.parametrize("build", BUILDS)
def test_both_sides_of_the_switch_for_many_events(build):
    # Terms of one scale add up to one negative binomial.
    kernels, scales = module_of(build), np.tile([0.01] * 1999 + [2.0], 2)
    means, offsets = np.tile([0.075] * 1999 + [6.0], 2), np.array([0, 2000, 4000])
    plan, got = (
        kernels.Plan(kernels.Family.GAMMA, np.array([160.0, 161]), 1, means, scales, None, offsets),
        np.zeros(2),
    )
    plan.evaluate([1.0], logl=got)
    with mp.workdps(30):
        factors = [("gamma", 1999 * mp.mpf(0.075) / 0.01, mp.mpf(0.01)), ("gamma", mp.mpf(3), mp.mpf(2))]
        assert_exact(got, [by_series(factors, k) for k in (160, 161)])


@pytest.mark.parametrize(
    ("name", "k", "events"),
    [
        ("gen2", 0.05, 9),
        ("gen2", 6.5, 1),
        ("gen2", 47.5, 3),
        ("gen3", 6.5, 3),
        ("gen1", 9.5, 1),
        ("gen2", 0.4, 1),
    ],
)
def test_small_real_counts(name, k, events):
    # In the last, Hankel's integrand falls too slowly, and the integral over whole counts takes over.
    rng = np.random.default_rng(3)
    samples = [draw_sample(rng, [events], (k + 1) / (2 * events), name) for _ in range(2)]
    check([k], samples, name, digits=20)


@pytest.mark.parametrize("datasets", range(1, 10))
def test_any_number_of_datasets_and_unequal_counts(datasets):
    rng = np.random.default_rng(datasets)
    counts = rng.integers(0, 40, 19).tolist()
    check(counts, [draw_sample(rng, [2] * 19, 3.0, "gen2") for _ in range(datasets)], "gen2")


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if not method.needs_events])
def test_huge_counts_and_shapes(name):
    counts = [1e9, 1e9 + 0.5, 100, 3]
    cells = [(1e15, 1.00002e-6), (1e-3, 1e9), (1e15, 1e-13), (1e-3, 1e-12)]
    check(counts, [[(n * w, n * w * w, n) for n, w in cells], [(2.0, 0.0, None)] * 4], name, digits=60)


FAINT = {
    "a tiny shape": ("gen2", [[(1e-9, 1.0, 1.0)], [(900.0, 90.0, None)]]),
    "two tiny shapes": ("gen2", [[(1e-10, 1.0, 1.0)], [(1e-4, 1e-2, 1.0)], [(900.0, 0.0, None)]]),
    "a tiny count": ("gen3", [[(1e-3, 1.0, 1e-6)], [(900.0, 90.0, None)]]),
    "very heavy events": ("gen1", [[[1e9, 3e8]], [(900.0, 0.0, None)]]),
}


@pytest.mark.parametrize("case", FAINT)
@pytest.mark.parametrize("k", [1100, 2000])
def test_an_excess_that_only_a_faint_term_explains(case, k):
    name, samples = FAINT[case]

    def at(norms):
        return logl_bins([k], samples, name, norms=norms)[0]

    with mp.workdps(50):
        ones, step = [1] * len(samples), mp.mpf(10) ** -12
        value = at(ones)
        slopes = [
            float((at([1 + step * (i == j) for i in range(len(ones))]) - value) / step)
            for j in (0, len(ones) - 1)
        ]
    for llh in on_every_build([k], samples, name):
        got, gradient = llh.logl_and_gradient_at(ones)
        assert_exact(got, float(value))
        assert_exact(gradient[[0, -1]], slopes, 1e-8)


@pytest.mark.parametrize("name", ["gen2", "gen3", "gen1"])
def test_a_tiny_real_count_against_a_tiny_shape(name):
    samples = [[[0.5], [], [], []], [[2e-6], [], [], []]]
    check([1e-4, 0, 0, 0], samples, name, {"mean_adjustment": True, "empty_bins": "none"}, digits=30)


def test_compound_poisson_between_its_peaks():
    check(
        [900, 15000],
        [[(1200.0, 720000.0, 2.0), (2e4, 2e8, 2.0)], [(3.0, 3.0, 3.0), (5.0, 0.0, None)]],
        "exact_cpd",
    )


def test_compound_poisson_of_two_samples_at_a_real_count():
    check([3.5], [[(2.0, 4.0, 1.0)], [(1.5, 1.125, 2.0)]], "exact_cpd", digits=25)


@pytest.mark.parametrize("name", METHODS)
def test_nothing_gives_nan(name):
    rng = np.random.default_rng(8)
    counts = np.round(np.exp(rng.uniform(-3, 6.9 if name == "exact_cpd" else 36, 24)), 1)
    counts[::2] = np.round(counts[::2] * rng.integers(0, 2, 12))
    counts = np.round(counts) if name == "exact_cpd" else counts
    scales = np.exp(rng.uniform(-40, 40, (3, 24)))
    samples = [[draw_sample(rng, [rng.integers(3)], w, name)[0] for w in row] for row in scales]
    for llh in on_every_build(counts, samples, name):
        for norms in [(1, 1, 1), (0, 1e-30, 1e25), (0, 0, 1e-40), (0, 0, 0)]:
            value, gradient = llh.logl_and_gradient_at(norms)
            assert not np.isnan([value, *gradient]).any()
            assert value <= 1e-9


def test_many_bins_are_summed_without_loss():
    rng = np.random.default_rng(9)
    counts = rng.poisson(5, 5000)
    counts[1234] = 10**9
    llh = likelihood(counts, [[(x, x / 4, None) for x in rng.uniform(3, 7, 5000)]], "gen2")
    assert llh.logl() == pytest.approx(math.fsum(llh.logl_bins()), rel=3e-16)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(
    ("family", "k"),
    [*itertools.product(["GAMMA", "PAIR", "LOG_GAMMA"], [1, 47, 48]), ("GAMMA", 64), ("PAIR", 64)],
)
def test_a_whole_count_and_the_next_number_agree(build, family, k):
    # The two take wholly different ways: a recurrence or series, and one of the integrals.
    kernels, rng = module_of(build), np.random.default_rng(k)
    bins = 2000 if k >= 48 else 40
    shape = 10 ** rng.uniform(-10, 6, 3 * bins)
    anywhere = 10 ** rng.uniform(-9, 4, 3 * bins)
    scale = np.where(rng.random(3 * bins) < 0.7, k / shape * 10 ** rng.uniform(-2, 0, 3 * bins), anywhere)
    extra = rng.choice([0.01, 0.5, 1.0], 3 * bins) / (shape if family == "LOG_GAMMA" else 1)
    results = np.zeros((2, 4, bins))
    for count, result in zip((k, np.nextafter(k, 100)), results, strict=True):
        plan = kernels.Plan(
            kernels.Family[family], np.full(bins, float(count)), 3, shape * scale, scale, extra
        )
        plan.evaluate([1.0] * 3, gradient=True, logl=result[0], cell_gradient=result[1:].ravel())
    assert np.all(np.abs(results[0] - results[1]) <= 1e-11 * np.maximum(1, np.abs(results[0, 0])))


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("datasets", [2, 12])
@pytest.mark.parametrize("k", [1, 5, 20, 47, 48, 300])
def test_the_contours_have_the_derivatives_of_the_recurrence(build, datasets, k):
    # Ordinary samples, light and heavy, on which Hankel's contour does not give up.
    kernels, rng, bins = module_of(build), np.random.default_rng(k), 200
    shape = 10 ** rng.uniform(0.3, np.repeat(np.linspace(1, 6, datasets), bins))
    mean = k / datasets * rng.lognormal(0, 0.7, datasets * bins)
    norms = [1.0] * (datasets - 1) + [float(datasets == 2)]

    def results(count):
        plan = kernels.Plan(kernels.Family.GAMMA, np.full(bins, float(count)), datasets, mean, mean / shape)
        value, by_factor, by_shape = np.zeros(bins), np.zeros_like(mean), np.zeros_like(mean)
        hessian = np.zeros(datasets * mean.size)
        plan.evaluate(norms, gradient=True, shape_gradient=by_shape)
        plan.evaluate(norms, logl=value, cell_gradient=by_factor, cell_hessian=hessian)
        return value, by_factor, by_shape, hessian

    tolerances = (1e-12, 1e-11, 1e-11, 1e-7)
    for got, expected, tolerance in zip(results(np.nextafter(k, 1e3)), results(k), tolerances, strict=True):
        assert_exact(got, expected, tolerance)
