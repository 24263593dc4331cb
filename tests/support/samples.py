"""Small seeded samples, and likelihoods over them on every build."""

import warnings

import numpy as np
from support.builds import compiled_on
from support.exact_likelihood import as_dataset

import mcllh_root as mc
from mcllh_root.kernels import BUILDS
from mcllh_root.model.methods import METHODS

VARIANTS = [
    *((name, {}) for name in METHODS),
    ("poisson", {"empty_bins": "all", "pseudo_weight": "mean"}),
    ("gen2", {"empty_bins": "all", "wide_variance": True, "pseudo_weight": "mean"}),
    ("gen2_effective", {"pooled": True, "wide_variance": True}),
    ("gen3", {"s": 3, "wide_variance": True, "empty_bins": "partial"}),
    ("gen1", {"alpha": 0.3, "beta": 0.7, "v": 2, "empty_bins": "all", "mean_adjustment": True}),
    ("gluesenkamp2018", {"alpha": 0.5, "empty_bins": "partial", "pseudo_weight": "mean"}),
    ("asy", {"a": 0.5, "b": 0.25}),
    ("barlow_beeston", {"empty_bins": "partial"}),
    ("chirkin", {"noise": 0.2}),
]


def variant_id(value):
    return value if isinstance(value, str) else ",".join(f"{k}={v}" for k, v in value.items()) or "default"


def draw_sample(rng, events, weight, name):
    """Give `events[i]` weights in bin i: equal within a bin if the method needs that."""
    size = 1 if METHODS[name].needs_equal_weights else None
    return [list(np.resize(weight * rng.lognormal(0, 0.5, size or n), n)) for n in events]


def likelihood(counts, samples, name, options=None, /, **keywords):
    """The datasets are d0, d1, ... and their norms n0, n1, ..."""
    datasets = {f"d{j}": x if isinstance(x, mc.Dataset) else as_dataset(x) for j, x in enumerate(samples)}
    keywords.setdefault("norms", {f"d{j}": f"n{j}" for j in range(len(samples))})
    with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
        return mc.Likelihood(counts, datasets, method=mc.get_method(name, **options or {}), **keywords)


def on_every_build(*arguments, **keywords):
    for build in BUILDS:
        with compiled_on(build):
            yield likelihood(*arguments, **keywords)


def assert_exact(got, expected, tolerance=1e-11):
    """Compare in units of max(1, |expected|)."""
    got, expected = np.asarray(got, float), np.asarray(expected, float)
    assert got.shape == expected.shape
    error = np.abs(got - expected) / np.maximum(1, np.abs(expected))
    assert np.all(error <= tolerance), f"{got} against {expected}: error {error.max()}"
