"""Fit the absorption length of ice, which only a new photon simulation can predict at each point.

Run it with ``python examples/resimulation.py``.
"""

import numpy as np

import mcllh_root as mc

TIMES = {"bins": 20, "range": [0.0, 800.0]}  # ns
SPEED = 0.22  # m/ns, of light in ice
FLASH = 8000  # photons that head for the sensor, at a brightness of 1
WEIGHT = 4.0  # the simulation affords one photon in four


def arrival_times(photons, absorption, rng):
    """Scatter photons on their way to the sensor, and give the times of those that are not absorbed."""
    path = 20.0 + rng.gamma(2.0, 30.0, photons)
    return path[rng.exponential(absorption, photons) > path] / SPEED


def simulate(values, rng):
    times = arrival_times(rng.poisson(values["brightness"] * FLASH / WEIGHT), values["absorption"], rng)
    return mc.Dataset.from_events(times, WEIGHT, binning=TIMES)


def main():
    rng = np.random.default_rng(1)
    observed = arrival_times(rng.poisson(1.2 * FLASH), 60.0, rng)
    data = np.histogram(observed, TIMES["bins"], TIMES["range"])

    result = mc.fit_resimulated(
        data,
        {"photons": simulate},
        parameters={
            "absorption": {"start": 100.0, "limits": [5.0, 500.0]},
            "brightness": {"start": 1.0, "limits": [0.1, 10.0]},
        },
        seed=1,
    )
    for step in result.rounds:
        values = ", ".join(f"{name} = {value:.3f}" for name, value in step.values.items())
        print(f"s = {step.s:g}: {values}; log L scatters by {step.noise:.1f}")
    print(f"\n{result}\n\nThe data have an absorption length of 60 m and a brightness of 1.2.")
    return result


if __name__ == "__main__":
    main()
