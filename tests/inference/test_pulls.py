"""On toys with ample simulation, (value − truth)/error has mean 0 and width 1."""

import math

import numpy as np
import pytest
from support.searches import search

import mcllh_root as mc

TOYS = 300


def check_pulls(llh, expected, truth):
    rng, pulls = np.random.default_rng(11), []
    for _ in range(TOYS):
        result = mc.fit(llh.replace(data=rng.poisson(expected)))
        pulls.append([(result.values[name] - truth[name]) / result.errors[name] for name in truth])
    assert np.mean(pulls, axis=0) == pytest.approx([0, 0], abs=3 / math.sqrt(TOYS))
    assert np.std(pulls, axis=0) == pytest.approx([1, 1], abs=3 / math.sqrt(2 * TOYS))


def test_norms():
    llh = search()
    signal, top, fakes = (dataset.sumw for dataset in llh.datasets.values())
    check_pulls(llh, 2 * signal + 0.8 * top + fakes, {"mu": 2, "k": 0.8})


def test_a_spectral_index():
    edges = np.linspace(0, 2, 11)
    # Evenly spaced quantiles of E^-1, so that the one simulation does not bias all toys alike.
    energy = 100 ** ((np.arange(5000) + 0.5) / 5000)
    flux = mc.Dataset.from_events(np.log10(energy), 0.1, binning=edges, columns={"energy": energy})
    llh = mc.Likelihood(
        np.ones(10),
        {"flux": flux},
        norms={"flux": "mu"},
        reweights={"flux": "(energy / 3)^(1 - index)"},
        parameters={"index": {"start": 2.0}},
    )
    # The integral of (E/3)^-0.8 over each bin, for 250 events in a unit of log10 E.
    expected = 250 * -np.diff((10**edges / 3) ** -0.8) / (0.8 * math.log(10))
    check_pulls(llh, expected, {"mu": 1, "index": 1.8})
