"""Each bin's gradient and Hessian in its cells' factors, against differences of the mpmath definitions."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support.builds import module_of
from support.exact_counts import log_negative_binomial, log_poisson, log_probability

from mcllh_root.kernels import BUILDS

EMPTY = 2.0**-200
EXACT = (1.0, 0.0, 0.0)


def profile(k, terms):
    """The minimum over t in Barlow and Beeston's dual form, with the constants that the kernel has."""
    exact = mp.fsum(a for a, w, _ in terms if not w)
    sources = [(a / w, w) for a, w, _ in terms if w]
    if not sources:
        return log_poisson(k, exact)
    low, high = -1 / max(w for _, w in sources), mp.mpf(1)
    for _ in range(110):
        t = (low + high) / 2
        falling = k / (1 - t) < exact + mp.fsum(n * w / (1 + w * t) for n, w in sources)
        low, high = (t, high) if falling else (low, t)
    dual = -k * mp.log(1 - t) - exact * t - mp.fsum(n * mp.log(1 + w * t) for n, w in sources)
    return dual + log_poisson(k, k)


def definition(family, k, terms, options):
    """log L of terms (mean, scale, extra), as src_cython/bins/pack.pxi defines them."""
    mean = mp.fsum(a for a, _, _ in terms)
    variance = mp.fsum(a * scale for a, scale, _ in terms)
    if family == "PROFILE":
        return profile(k, terms)
    if family == "POISSON" or not variance:
        return log_poisson(k, mean)
    if family == "BOHM_ZECH":
        events = mean**2 / variance
        return profile(k, [(mean, mean / events, 0)]) + log_poisson(events, events)
    if family in ("MATCHED", "ASY"):
        variance += mp.fsum(a * extra for a, _, extra in terms) ** 2
        return log_negative_binomial(k, mean**2 / variance + options[0], 1 / (mean / variance + options[1]))
    factors = []
    for a, scale, extra in terms:
        if not scale:
            factors.append(("poisson", a))
        elif family == "GAMMA":
            factors.append(("gamma", a / scale, scale))
        elif family == "PAIR":
            shape = a / (scale * extra)
            factors += [("gamma", shape, scale), ("gamma", -shape, scale * (1 - extra))]
        elif family == "LOG_GAMMA":
            factors.append(("log_gamma", 1 / mp.mpf(extra), extra * a / scale, scale))
        else:
            factors.append(("compound", a / scale, scale))
    return log_probability(factors, k)


def check(family, k, cells, factors, options=(0.0, 0.0), tolerance=1e-8):
    """A cell is a term, or a list of them. The Hessian is held to its definition along two directions."""
    events = isinstance(cells[0], list)
    grouped = cells if events else [[cell] for cell in cells]
    size = len(cells)

    def along(direction, step):
        moved = [mp.mpf(factor) + step * mp.mpf(x) for factor, x in zip(factors, direction, strict=True)]
        terms = [
            (f * a, max(f, 0) * w, x) for f, cell in zip(moved, grouped, strict=True) for a, w, x in cell
        ]
        return definition(family, mp.mpf(k), terms, options)

    directions = np.random.default_rng(1).uniform(0.1, 1, (2, size)) ** 2
    with mp.workdps(36 if k % 1 or k > 80 else 60):
        step = mp.mpf(10) ** -7
        value = along(directions[0], 0)
        rises = [[along(x, i * step) - value for i in (1, 2, 3)] for x in directions]
        first = [float((18 * a - 9 * b + 2 * c) / (6 * step)) for a, b, c in rises]
        second = [float((4 * b - 5 * a - c) / step**2) for a, b, c in rises]

    mean, scale, extra = np.array(list(itertools.chain(*grouped)), float).T.copy()
    offsets = np.cumsum([0, *map(len, grouped)]) if events else None
    for kernels in map(module_of, BUILDS):
        plan = kernels.Plan(
            kernels.Family[family], np.array([k], float), size, mean, scale, extra, offsets, options=options
        )
        gradient, hessian = np.empty(size), np.full((size, size), np.nan)
        got, _ = plan.evaluate(
            [2.0] * size,
            cell_scale=np.array(factors) / 2,
            cell_gradient=gradient,
            cell_hessian=hessian.ravel(),
        )
        assert got == pytest.approx(float(value), rel=1e-11, abs=1e-11)
        assert_array_equal(hessian, hessian.T)
        assert not hessian[[not any(a for a, _, _ in cell) for cell in grouped]].any()
        for x, slope, bend in zip(directions, first, second, strict=True):
            assert abs(x @ gradient - slope) <= 1e-9 * (1 + x @ np.abs(gradient))
            assert abs(x @ hessian @ x - bend) <= tolerance * (x @ np.abs(hessian) @ x) + 1e-11


def cells_of(family, mean):
    """Three simulated cells, one with no terms and an exact one."""
    cells = []
    for share, events in ((0.5, 30.0), (0.3, 2.0), (0.2, 5.0)):
        extra = {"PROFILE": events, "COMPOUND": events, "PAIR": 0.5, "LOG_GAMMA": 1 / events}.get(family, 0)
        cells.append((share * mean, share * mean / events, extra))
    return [*cells, (0.0, 0.0, 0.0), (0.1 * mean, 0.0, float(family == "PAIR"))]


CLOSED = ["POISSON", "MATCHED", "ASY", "BOHM_ZECH", "PROFILE"]
FACTORS = {"inside": [1.1, 0.8, 1.3, 1.0, 0.7], "at 0": [1.1, 0.0, 1.3, 0.0, 0.0]}


@pytest.mark.parametrize("factors", FACTORS)
@pytest.mark.parametrize(
    ("family", "k"),
    [
        *itertools.product(CLOSED, [0, 1, 7.5, 1e3]),
        *itertools.product(["GAMMA", "PAIR", "LOG_GAMMA", "COMPOUND"], [0, 1, 17]),
        ("GAMMA", 2.5),
        ("GAMMA", 1e4),
        ("LOG_GAMMA", 90),
    ],
)
def test_every_family(family, k, factors):
    options = (0.5, 0.25) if family == "ASY" else (0.0, 0.0)
    check(family, k, cells_of(family, 0.8 * k + 1), FACTORS[factors], options)


@pytest.mark.parametrize("family", ["GAMMA", "PAIR", "PROFILE"])
@pytest.mark.parametrize("factors", [[1.2, 1.0, 0.7, 0.5], [1.2, 1.0, 0.0, 0.0]])
def test_cells_of_events(family, factors):
    weights = np.random.default_rng(2).lognormal(0, 0.5, 14)
    terms = [(w, w, 0.5 if family == "PAIR" else 1.0) for w in weights]
    check(family, 12, [terms[:9], [], terms[9:], [(1.0, 0.0, float(family != "PROFILE"))]], factors)


@pytest.mark.parametrize("k", [9, 80])
@pytest.mark.parametrize("gap", [0, 1e-15, 1e-9, 1e-6, 1e-5, 1e-4, 1e-3])
def test_gamma_terms_of_nearly_equal_scales(k, gap):
    cells = [(0.4 * k, 0.7, 0), (0.3 * k, 0.7 + gap, 0), (0.2 * k, gap, 0), EXACT]
    check("GAMMA", k, cells, [1.0] * 4, tolerance=1e-9)


@pytest.mark.parametrize("family", ["MATCHED", "ASY"])
@pytest.mark.parametrize("factor", [0, 1e-9, 1e-5, 1e-4, 1e-3, 1e-2])
def test_a_closed_form_near_its_poisson_limit(family, factor):
    check(family, 12, [(3.0, 0.5, 0), (9.0, 0.0, 0)], [factor, 1.0], (float(family == "ASY"), 0.0), 1e-11)


@pytest.mark.parametrize("family", ["MATCHED", "ASY", "BOHM_ZECH"])
@pytest.mark.parametrize("events", [0.01, 1, 7.9, 8.1, 1e4])
@pytest.mark.parametrize("k", [0, 0.4, 9, 300])
def test_a_closed_form_at_any_shape(family, events, k):
    cells = [(6.0, 6.0 / events, 0), (4.0, 16.0 / events, 0)]
    check(family, k, cells, [1.0, 1.0], (0.5, 0.25) if family == "ASY" else (0.0, 0.0), 1e-11)


@pytest.mark.parametrize("k", [0, 5, 0.3, 1e5])
@pytest.mark.parametrize("scale", [0, 0.7])
def test_one_gamma_term(k, scale):
    check("GAMMA", k, [(k + 2.0, scale, 0)], [0.9], tolerance=1e-11)


def test_pooled_cells():
    check("MATCHED", 12, [(3.0, 0.5, 0.2), (4.0, 0.1, 0.2), EXACT], [0.7, 1.2, 2.0])


@pytest.mark.parametrize("k", [0, 3, 40])
def test_an_empty_source(k):
    # At 40 it takes up the rest.
    check(
        "PROFILE", k, [(4.0, 0.5, 8), (3 * EMPTY, 3.0, EMPTY), (EMPTY, 1.0, EMPTY), EXACT], [1.1, 0.9, 1, 0]
    )


def test_events_of_the_heaviest_weight_in_two_cells():
    check("PROFILE", 15, [[(4.0, 2.0, 2), (0.5, 0.5, 1)], [(2.0, 2.0, 1), (3.0, 1.0, 3)]], [1.0, 1.0])


def test_sources_of_equal_weight():
    check("PROFILE", 15, [(4.0, 0.5, 8), (1.5, 0.5, 3), (1.0, 0.1, 10)], [1.0, 1.0, 1.0])


@pytest.mark.parametrize("family", ["POISSON", "PROFILE"])
@pytest.mark.parametrize("k", [0, 0.3, 2, 50])
@pytest.mark.parametrize("known", [-0.5, -5.0, -7.9])
def test_a_subtracted_mean(family, k, known):
    # With no data, the profile of the last two stops where the data's mean is 0.
    cells = [(4.0, 0.5, 8), (3.0, 1.5, 2), (2 * EMPTY, 2.0, EMPTY), EXACT, EXACT, (1.0, 0.25, 4)]
    check(family, k, cells, [1.0, 1.0, 1.0, 1.0, known / 2, known / 2])


@pytest.mark.parametrize("k", [0, 3])
def test_sources_that_a_subtracted_mean_cancels(k):
    check("PROFILE", k, [(4.0, 0.5, 8), (3.0, 1.5, 2), EXACT], [1.0, 1.0, -7.0])


@pytest.mark.parametrize(
    "family", ["POISSON", "MATCHED", "PROFILE", "GAMMA", "PAIR", "LOG_GAMMA", "COMPOUND"]
)
def test_a_bin_with_no_mean_and_no_data(family):
    check(family, 0, cells_of(family, 3.0), [0.0] * 5)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("family", [*CLOSED, "GAMMA", "PAIR", "LOG_GAMMA"])
def test_bins_do_not_depend_on_their_neighbours(build, family):
    kernels, rng = module_of(build), np.random.default_rng(3)
    counts = np.round(10 ** rng.uniform(-1, 4, 23) * 2) / 2
    mean = (counts + 1) * rng.uniform(0.1, 0.6, (3, 23))
    events = 10 ** rng.uniform(0, 3, (3, 23))
    extra = {"PROFILE": events, "PAIR": np.full((3, 23), 0.5), "LOG_GAMMA": 1 / events}.get(family, 0 * mean)
    factors = rng.uniform(0.5, 1.5, (3, 23)) * (rng.random((3, 23)) < 0.6)

    def hessians(kept):
        arrays = (mean.ravel(), (mean / events).ravel(), extra.ravel())
        plan = kernels.Plan(kernels.Family[family], counts, 3, *arrays, kept=np.array(kept))
        result = np.zeros((23, 3, 3))
        plan.evaluate([1.0] * 3, cell_scale=factors.ravel(), cell_hessian=result.ravel())
        return result

    together, apart = hessians(range(1, 23)), sum(hessians([i]) for i in range(1, 23))
    assert np.isfinite(together).all()
    assert np.all(np.abs(together - apart) <= 1e-7 * np.abs(apart).max(axis=(1, 2), keepdims=True))


def test_bohm_zech_with_data_against_a_vanishing_mean():
    check("BOHM_ZECH", 3, [(6e-35, 1e-35, 0), (4e-35, 3e-35, 0)], [1.0, 1.0])


def test_a_real_count_against_a_vanishing_mean():
    check("GAMMA", 6.5, [(6e-100, 1e-100, 0), (4e-100, 0.0, 0)], [1.0, 1.0])
