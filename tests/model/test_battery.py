"""One battery over all methods. A new method joins it by being defined."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from support.exact_likelihood import exact_bins, logl_bins
from support.exact_modifiers import code4, second_differences
from support.samples import VARIANTS, assert_exact, draw_sample, likelihood, on_every_build, variant_id

import mcllh_root as mc
from mcllh_root.model.methods import METHODS

every_variant = pytest.mark.parametrize(("name", "options"), VARIANTS, ids=variant_id)
every_method = pytest.mark.parametrize("name", METHODS)
probabilistic = [(name, options) for name, options in VARIANTS if METHODS[name].probabilistic]

SHARE_WITH_NEIGHBOURS = {"barlow_beeston_weighted"}
STEP = mp.mpf(10) ** -14


def sparse_samples(name, seed=1):
    """Eleven bins, so that the last vector is part full: a dense sample, a sparse one and an exact one."""
    rng = np.random.default_rng(seed)
    dense = draw_sample(rng, [3, 1, 0, 4, 2, 0, 5, 1, 2, 9, 0], 0.8, name)
    sparse = draw_sample(rng, [0, 1, 0, 0, 2, 1, 0, 0, 0, 1, 0], 4.0, name)
    exact = [(x, 0.0, None) for x in (0.5, 0, 1.5, 0, 2, 0, 0, 0.1, 0, 0, 0)]
    return [2, 9, 1, 0, 14, 3, 4, 0, 30, 12, 0], [dense, sparse, exact]


def difference(function):
    """A forward difference of second order, so that it also serves at a norm of 0."""
    with mp.workdps(70):
        return float((4 * function(STEP) - 3 * function(mp.mpf(0)) - function(2 * STEP)) / (2 * STEP))


@every_variant
def test_values_follow_the_definitions(name, options):
    counts, samples = sparse_samples(name)
    expected = exact_bins(counts, samples, name, options, norms=[1.3, 0.6, 2.0])
    for llh in on_every_build(counts, samples, name, options):
        assert_exact(llh.logl_bins(n0=1.3, n1=0.6, n2=2), expected)
        assert_exact(llh.logl(n0=1.3, n1=0.6, n2=2), sum(expected))


@every_method
def test_real_counts(name):
    rng = np.random.default_rng(2)
    counts = [0.003, 1.5, 47.5, 48.5]
    samples = [draw_sample(rng, [2, 2, 3, 3], 6.0, name), [(0.7, 0.0, None)] * 4]
    expected = exact_bins(counts, samples, name, digits=35)
    for llh in on_every_build(counts, samples, name):
        assert_exact(llh.logl_bins(), expected)


@pytest.mark.parametrize(("name", "options"), probabilistic, ids=variant_id)
def test_probabilities_sum_to_one(name, options):
    rng = np.random.default_rng(3)
    counts = np.arange(300 if name == "exact_cpd" else 1000)  # its series is quadratic
    samples = [draw_sample(rng, [n], weight, name) * len(counts) for n, weight in ((4, 2.0), (1, 3.5))]
    for llh in on_every_build(counts, samples, name, options):
        assert np.exp(llh.logl_bins()).sum() == pytest.approx(1, abs=1e-12)


@every_method
def test_growing_simulation_tends_to_poisson(name):
    counts, means = np.array([0, 3, 55, 700]), np.array([2.0, 5.0, 50.0, 640.0])
    for size in (1e4, 1e6, 1e8):
        sample = mc.Dataset.from_histogram((means * size, np.arange(5)), scale=1 / size)
        llh = likelihood(counts, [sample], name)
        # The profile methods keep a constant of their own, so only their shape can agree.
        assert llh.logl_gradient(n0=1.1)["n0"] == pytest.approx((counts / 1.1 - means).sum(), abs=100 / size)
        if llh.method.probabilistic:
            assert llh.logl_bins() == pytest.approx(stats.poisson.logpmf(counts, means), abs=30 / size)


@every_variant
def test_order_of_datasets_events_and_bins_does_not_matter(name, options):
    rng = np.random.default_rng(4)
    counts = np.concatenate([rng.poisson(6, 20), [0.4, 17.5, 80, 600]])
    samples = [draw_sample(rng, rng.poisson(n, len(counts)), 2 / n, name) for n in (0.5, 3, 20)]
    expected = likelihood(counts, samples, name, options).logl_bins()
    order = np.arange(len(counts)) if name in SHARE_WITH_NEIGHBOURS else rng.permutation(len(counts))
    shuffled = [[list(rng.permutation(sample[i])) for i in order] for sample in samples[::-1]]
    assert_exact(likelihood(counts[order], shuffled, name, options).logl_bins(), expected[order], 1e-12)


@every_variant
@pytest.mark.parametrize("norms", [(1.3, 0.6, 2.0), (1.3, 0.0, 2.0)], ids=["inside", "at 0"])
def test_gradient_in_norms(name, options, norms):
    counts, samples = sparse_samples(name)
    counts[5] = 0  # the sparse sample is alone there, and data against a mean of 0 are impossible
    if name == "bohm_zech":  # whose constant has no finite limit where only an exact mean remains
        samples[2], counts[2] = [(0.5, 0.1, None)] * 5 + [(0, 0, None)] * 6, 0
    offset = mp.mpf(10) ** -30  # the limit from above, where the reference has no formula at 0

    def total(j, step):
        moved = [norm + offset + step * (i == j) for i, norm in enumerate(norms)]
        return mp.fsum(logl_bins(counts, samples, name, options, norms=moved))

    expected = [difference(lambda step, j=j: total(j, step)) for j in range(3)]
    for llh in on_every_build(counts, samples, name, options):
        value, gradient = llh.logl_and_gradient_at(norms)
        assert_exact(gradient, expected, 1e-10)
        with mp.workdps(70):
            assert_exact(value, float(total(0, 0)))


@every_variant
def test_hessian_through_norms_rates_shapes_and_reweightings(name, options):
    rng = np.random.default_rng(8)
    counts = [3, 11, 2]
    samples = [draw_sample(rng, [2, 3, 1], 1.0, name), draw_sample(rng, [0, 2, 0], 3.0, name)]
    energies = [rng.uniform(1, 3, len(cell)).tolist() for cell in samples[0]]
    nominal = np.array([sum(cell) for cell in samples[0]])
    up, down, tilts = (
        np.array([1.3, 0.9, 1.1]),
        np.array([0.8, 0.95, 1.2]),
        not METHODS[name].needs_equal_weights,
    )
    first = mc.Dataset.from_events(
        np.repeat(range(3), [2, 3, 1]),
        np.concatenate(samples[0]),
        binning=range(4),
        columns={"E": np.concatenate(energies)},
    )
    model = {
        "norms": {"d0": "mu * k", "d1": "k^2"},
        "systematics": {
            "jes": [{"samples": "d0", "up": nominal * up, "down": nominal * down}, {"rate": 1.2}]
        },
        **({"reweights": {"d0": "E^slope"}, "parameters": {"slope": {"start": 0}}} if tilts else {}),
    }
    point = {"mu": 1.2, "k": 0.8, "jes": 0.4, **({"slope": 0.3} if tilts else {})}

    def logl(mu, k, jes, slope=0):
        rounded = jes**2 * (15 - 10 * jes**2 + 3 * jes**4) / 8
        shape = [1 + jes * (u - d) / 2 + rounded * ((u + d) / 2 - 1) for u, d in zip(up, down, strict=True)]
        tilted = [
            [w * mp.mpf(e) ** slope for w, e in zip(*cell, strict=True)]
            for cell in zip(samples[0], energies, strict=True)
        ]
        rate = code4(jes, 1 / 1.2, 1.2)
        keys = {"norms": [mu * k * rate, k * k * rate], "cell_factors": [shape, [1] * 3]}
        return (
            mp.fsum(logl_bins(counts, samples, name, options, current=[tilted, samples[1]], **keys))
            - jes**2 / 2
        )

    expected = second_differences(logl, point)
    for llh in on_every_build(counts, [first, samples[1]], name, options, **model):
        order = [list(point).index(x) for x in llh.parameters]
        got = llh.logl_hessian_at([point[x] for x in llh.parameters])
        assert_exact(got, expected[np.ix_(order, order)], 1e-7)


@every_variant
def test_gradient_in_cells_and_events(name, options):
    rng = np.random.default_rng(5)
    counts, norms = [3, 11, 2], [1.3, 0.6]
    samples = [draw_sample(rng, [2, 3, 0], 1.0, name), draw_sample(rng, [0, 1, 0], 4.0, name)]

    def in_cell(j, i, step):
        factors = [[1 + step * ((a, b) == (j, i)) for b in range(3)] for a in range(2)]
        return mp.fsum(logl_bins(counts, samples, name, options, norms=norms, cell_factors=factors))

    def in_event(j, number, step):
        numbers = itertools.count()
        current = list(samples)
        current[j] = [[w + step * (next(numbers) == number) for w in cell] for cell in samples[j]]
        return mp.fsum(logl_bins(counts, samples, name, options, norms=norms, current=current))

    for j, sample in enumerate(samples):
        cells = [difference(lambda step, i=i, j=j: in_cell(j, i, step)) for i in range(3)]
        events = [
            difference(lambda step, n=n, j=j: in_event(j, n, step)) for n in range(sum(map(len, sample)))
        ]
        for llh in on_every_build(counts, samples, name, options):
            got = llh.sensitivities(n0=1.3, n1=0.6)[f"d{j}"]
            assert_exact(got.cells, cells, 1e-10)
            assert_exact(got.events, events, 1e-10)


@every_method
@pytest.mark.parametrize("k", [2.5, 700], ids=["real", "large"])
def test_gradient_beyond_the_recurrence(name, k):
    rng = np.random.default_rng(6)
    samples = [draw_sample(rng, [2], k / 3, name), [(k / 4, 0.0, None)]]

    def total(step, direction):
        current = [[[samples[0][0][0] + step * direction[2], *samples[0][0][1:]]], samples[1]]
        return logl_bins([k], samples, name, norms=[1 + step * x for x in direction[:2]], current=current)[0]

    with mp.workdps(32):
        expected = [
            float((total(1e-9 * mp.mpf(1), x) - total(-1e-9 * mp.mpf(1), x)) / 2e-9) for x in np.eye(3)
        ]
    for llh in on_every_build([k], samples, name):
        got = llh.sensitivities()
        assert_exact([got["d0"].norm, got["d1"].norm, got["d0"].events[0]], expected, 1e-10)


@every_variant
def test_data_against_a_mean_of_zero(name, options):
    options = options | {"noise": 0} if "noise" in options else options
    samples = [draw_sample(np.random.default_rng(7), [2, 2, 2, 2], 1.0, name)]
    for llh in on_every_build([0, 3, 0.5, 900], samples, name, options):
        bins = llh.logl_bins(n0=0)
        assert bins[0] == pytest.approx(llh.logl_bins(n0=1e-14)[0], abs=1e-12)
        assert bins[1:].tolist() == [-np.inf] * 3
        assert llh.logl(n0=0) == -np.inf
        assert llh.logl_gradient(n0=0) == {"n0": np.inf}


@every_variant
def test_bins_of_exact_cells_are_poisson(name, options):
    counts, means = np.array([0, 4, 60, 5000]), np.array([0.3, 5.5, 71.0, 4900.0])
    samples = [[(x, 0.0, None) for x in part * means] for part in (0.25, 0.75)]
    for llh in on_every_build(counts, samples, name, options):
        assert_exact(llh.logl_bins(), stats.poisson.logpmf(counts, means + options.get("noise", 0)))


@every_variant
def test_a_masked_bin_is_as_if_it_were_not_there(name, options):
    counts, samples = sparse_samples(name)
    mask = np.arange(11) < 8 if name in SHARE_WITH_NEIGHBOURS else np.arange(11) % 3 != 1
    kept = [list(itertools.compress(sample, mask)) for sample in samples]
    got = likelihood(counts, samples, name, options, mask=mask).logl_bins()
    assert_exact(got[mask], exact_bins(np.compress(mask, counts).tolist(), kept, name, options))
    assert not got[~mask].any()
