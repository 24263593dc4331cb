"""Threads share out a long pass over events, and leave every bit as it is."""

import numpy as np
import pytest

import mcllh_root as mc
from mcllh_root.model.reweighting import programs

SIZE = 20_000
SPREADS = {
    "even": lambda rng: rng.uniform(0, 10, SIZE),
    "one cell": lambda rng: rng.uniform(4, 5, SIZE),
    "gaps": lambda rng: rng.choice([1.5, 2.5, 7.5], SIZE, p=[0.9, 0.001, 0.099]),
}


@pytest.fixture(autouse=True)
def _short_passes_too(monkeypatch):
    monkeypatch.setattr(programs, "_EVENTS_A_THREAD", 1000)


def model(spread, method="gen2"):
    rng = np.random.default_rng(1)
    x, energy, weights = SPREADS[spread](rng), rng.uniform(1, 2, SIZE), rng.uniform(0.01, 0.02, SIZE)
    energy[x.argmax()] = 3.0
    sample = mc.Dataset.from_events(x, weights, binning=np.arange(11.0), columns={"E": energy})
    llh = mc.Likelihood(
        np.round(sample.sumw),
        {"nu": sample},
        method=method,
        reweights={"nu": "(2.5 - a * E) * E^b"},
        parameters={"a": {"start": 0.5}, "b": {"start": 0.1}},
    )
    return llh, np.histogram(x, np.arange(11.0), weights=weights * (2.5 - 0.7 * energy) * energy**0.3)[0]


@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("method", ["gen2", "barlow_beeston_weighted"])
def test_any_number_of_threads_gives_the_same_bits(monkeypatch, spread, method):
    found = []
    for threads in "1237":
        monkeypatch.setenv("MCLLH_THREADS", threads)
        llh, expected = model(spread, method)
        assert llh.yields(a=0.7, b=0.3)["nu"].sumw == pytest.approx(expected, rel=1e-12)
        logl, gradient = llh.logl_and_gradient_at([0.7, 0.3])
        found.append([logl, *gradient, *llh.logl_hessian_at([0.7, 0.3]).ravel()])
    assert found[1:] == [found[0]] * 3


def test_a_negative_factor_is_seen_by_the_last_thread_too(monkeypatch):
    monkeypatch.setenv("MCLLH_THREADS", "3")
    with pytest.raises(mc.InputError, match="negative"):
        model("even")[0].logl(a=0.9)
