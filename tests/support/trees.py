"""Small ROOT files, and ways to look at single entries, for the tests of reading."""

import awkward as ak
import numpy as np
import uproot

import mcllh_root as mc

EVERYTHING = [-np.inf, np.inf]


def write_tree(path, branches, name="events", basket=None, rntuple=False, **others):
    """Write a tree in baskets (or clusters) of `basket` entries, and return it as a source."""
    arrays = {key: x if isinstance(x, np.ndarray) else ak.Array(x) for key, x in branches.items()}
    size = len(next(iter(arrays.values())))
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w+b") as stream, uproot.recreate(stream) as file:
        types = {
            key: np.dtype((x.dtype, x.shape[1:])) if isinstance(x, np.ndarray) else x.type.content
            for key, x in arrays.items()
        }
        tree = file.mkrntuple(name, ak.Array(arrays).layout.form) if rntuple else file.mktree(name, types)
        for start in range(0, size, basket or max(size, 1)):
            tree.extend({key: x[start : start + (basket or size)] for key, x in arrays.items()})
        for key, thing in others.items():
            if isinstance(thing, dict):
                file.mktree(key, thing)
            else:
                file[key] = thing
    return f"{path}:{name}"


def random_events(size, seed=0):
    """Events with a flat variable, a weight of either sign, a flag and lists of jets."""
    rng = np.random.default_rng(seed)
    jets = rng.poisson(1.5, size)
    return {
        "x": rng.normal(5, 3, size).astype(np.float32),
        "w": rng.normal(1, 0.7, size),
        "flag": rng.random(size) < 0.7,
        "jet_pt": ak.unflatten(rng.exponential(4, jets.sum()), jets),
    }


def entries(source, variable, **options):
    """The value of each entry that `variable` fills, in order."""
    dataset = mc.read_dataset(
        source, variable=variable, binning=EVERYTHING, flow="fold", columns={"value": variable}, **options
    )
    return dataset.events.columns["value"].tolist()


def assert_same(one, other, rtol=0.0):
    """Compare two datasets: sums to `rtol`, and everything else exactly."""
    np.testing.assert_allclose(one.sumw, other.sumw, rtol=rtol, atol=0)
    np.testing.assert_allclose(one.sumw2, other.sumw2, rtol=rtol, atol=0)
    np.testing.assert_array_equal(one.count, other.count)
    np.testing.assert_array_equal(one.max_weight, other.max_weight)
    assert one.report == other.report
    if one.events is not None and other.events is not None:
        np.testing.assert_array_equal(one.events.offsets, other.events.offsets)
        np.testing.assert_array_equal(one.events.weights, other.events.weights)
        np.testing.assert_equal(dict(one.events.columns), dict(other.events.columns))
