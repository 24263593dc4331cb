"""The analyses behind tests/inference/toys/format_1, whose files release 0.1.0 wrote with `run`."""

import numpy as np
from support.toy_analyses import equal_weights, everything, exact, quietly

import mcllh_root as mc

moments = mc.Dataset.from_moments


def reweighted():
    index = np.arange(80)
    x, weights = index * 0.618 % 3, (0.5 + index * 0.37 % 1.5) * np.where(index % 10, 1, -0.5)
    dataset = mc.Dataset.from_events(x, weights, binning=[0, 1, 2, 3, 4], columns={"x": x})
    return quietly(
        [25, 30, 32, 3],
        {"a": dataset, "s": exact(1, 5, 2, 0)},
        norms={"s": "mu"},
        reweights={"a": "exp(slope * x)"},
        parameters={"slope": {"start": 0.1}},
    )


def exact_and_empty_cells():
    datasets = {
        "s": moments([1, 3, 2, 0, 0], [0, 1, 0.5, 0, 0]),
        "b": moments([9, 0, 4, -1, 0], [9, 0, 5, 3, 0]),
        "known": exact(1, 0, 0, 2, 0),
        "none": moments([0] * 5, [0] * 5),
    }
    return quietly([13, 4, 5, 2, 1], datasets, norms={"s": "mu"})


def fractions():
    return quietly(
        [32, 41, 18],
        {"s": equal_weights([2, 30, 3], 2), "b": equal_weights([9, 8, 6], 4)},
        norms={"s": "n * mu", "b": "n * (1 - mu)"},
        parameters={"mu": {"start": 0.5, "limits": [0, 1]}},
    )


def variation_in_an_empty_cell():
    """The release dropped that yield, so its toys are of another model."""
    shape = {"samples": ["b"], "up": exact(11, 3), "down": exact(9, 0)}
    return quietly(
        [12, 4], {"s": exact(1, 2), "b": exact(10, 0)}, norms={"s": "mu"}, systematics={"x": shape}
    )


def reweighted_variations():
    """Releases up to 0.2.0 kept these as ratios, so their toys are of another model."""
    energy, edges = np.linspace(0.4, 2.4, 500), np.linspace(0.5, 2.0, 5)
    down, nominal, up = (
        mc.Dataset.from_events(x * energy, 1.0, binning=edges, columns={"E": energy}) for x in (0.9, 1.0, 1.1)
    )
    return mc.Likelihood(
        [60, 25, 20, 35],
        {"nu": nominal},
        method="asy",
        reweights={"nu": "1 - 0.9 * sin(dm2 / E)^2"},
        parameters={"dm2": {"start": 1.6, "limits": [1, 3]}},
        systematics={"scale": {"up": up, "down": down}},
    )


ANALYSES = {
    "everything": everything,
    "fixed": lambda: everything().replace(parameters={"k": {"fixed": True, "start": 1.1}}),
    "reweighted": reweighted,
    "exact_and_empty_cells": exact_and_empty_cells,
    "fractions": fractions,
}


def run(llh, **files):
    calibration = mc.calibrate(llh, "mu", toys=3, seed=1, **files)
    calibration.prepare(0.1)
    calibration.goodness_of_fit()
    calibration.coverage(["poisson"])
    return calibration
