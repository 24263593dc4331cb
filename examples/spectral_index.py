"""Fit the spectral index of an astrophysical neutrino flux, by reweighting one simulation event by event.

Run it with ``python examples/spectral_index.py``.
"""

import numpy as np

import mcllh_root as mc

BINNING = {"bins": 20, "range": [0.0, 3.0]}  # log10 of the reconstructed energy in TeV
LOWEST, HIGHEST = 1.0, 1000.0  # of the true energy in TeV
PIVOT = 30.0  # where the norm and the index are least correlated
TRUE_INDEX = 2.4
ASTROPHYSICAL, ATMOSPHERIC = 3.0, 0.3  # events per TeV at the pivot
ATMOSPHERIC_INDEX = 3.7


def detect(energy, rng):
    """Give log10 of the reconstructed energy, and whether each event is seen."""
    seen = rng.random(len(energy)) < 1 - np.exp(-energy / 20)
    return np.log10(energy) + rng.normal(0, 0.1, len(energy)), seen


def ends(index):
    return (np.array([HIGHEST, LOWEST]) / PIVOT) ** (1 - index)


def integral(index):
    """Integrate (E / PIVOT)^-index over the energies."""
    return PIVOT * np.ptp(ends(index)) / (index - 1)


def power_law(index, events, rng):
    return PIVOT * rng.uniform(*ends(index), events) ** (1 / (1 - index))


def simulate(events, flux, index, rng):
    """Generate on a harder spectrum, so that high energies get events too, and weight them to the flux."""
    harder = index - 0.7
    energy = power_law(harder, events, rng)
    weights = flux * (energy / PIVOT) ** (harder - index) * integral(harder) / events
    measured, seen = detect(energy, rng)
    columns = {"energy": energy[seen]}
    return mc.Dataset.from_events(measured[seen], weights[seen], binning=BINNING, columns=columns)


def observe(flux, index, rng):
    measured, seen = detect(power_law(index, rng.poisson(flux * integral(index)), rng), rng)
    return measured[seen]


def main():
    rng = np.random.default_rng(1)
    observed = [observe(ASTROPHYSICAL, TRUE_INDEX, rng), observe(ATMOSPHERIC, ATMOSPHERIC_INDEX, rng)]
    llh = mc.Likelihood(
        np.histogram(np.concatenate(observed), BINNING["bins"], BINNING["range"]),
        {
            "astrophysical": simulate(100_000, ASTROPHYSICAL, 2.0, rng),
            "atmospheric": simulate(2_000_000, ATMOSPHERIC, ATMOSPHERIC_INDEX, rng),
        },
        method="barlow_beeston_weighted",
        norms={"astrophysical": "flux"},
        reweights={"astrophysical": f"(energy / {PIVOT})^(2 - index)"},
        parameters={"index": {"start": 2.0, "limits": [1.0, 3.5]}},
        systematics={"atmosphere": {"samples": ["atmospheric"], "rate": 1.1}},
    )
    result = mc.fit(llh)
    low, high = result.interval("index")
    print(f"{result}\n\nThe index is in [{low:.2f}, {high:.2f}] at 68%. The data have {TRUE_INDEX}.\n")
    print(mc.diagnose(llh, "index").verdict)
    return result


if __name__ == "__main__":
    main()
