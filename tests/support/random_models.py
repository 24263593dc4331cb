"""Small random models, with their fits repeated by SciPy from many starts.

``python tests/support/random_models.py 1000`` counts those that differ with no warning.
"""

import math
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, xlogy

import mcllh_root as mc

TOLERANCE = 0.02  # in standard deviations


@dataclass
class Peer:
    """Minimises `cost`, which gives −log L and its gradient. The signal's strength comes first."""

    cost: object
    bounds: list
    starts: list

    def lowest(self, strength=None):
        bounds = [self.bounds[0] if strength is None else (strength, strength), *self.bounds[1:]]
        low, high = np.transpose(bounds)
        fits = (
            minimize(self.cost, np.clip(x, low, high), jac=True, bounds=bounds, tol=1e-11)
            for x in self.starts
        )
        best = min(fits, key=lambda fit: fit.fun)
        return best.fun, best.x


def starts_within(rng, bounds, usual):
    """The usual start, that with each parameter in turn on each limit, and random ones."""
    low, high = np.transpose(bounds)
    starts = [usual, *rng.uniform(np.maximum(low, -2), np.minimum(high, 5), (3, len(usual)))]
    for i, ends in enumerate(bounds):
        starts += [np.where(np.arange(len(usual)) == i, x, usual) for x in ends if 0 <= x <= 5]
    return starts


def random_card(rng, folder):
    """Give a counting card, a function of the data and the auxiliary data for its peer, and those data."""
    bins = rng.integers(2, 5)
    signal, top = (
        rng.uniform(0.5, 8, bins).round(2),
        (rng.uniform(0.3, 3, bins) * rng.choice([1, 15])).round(2),
    )
    transfer, count = rng.uniform(0.3, 4, bins).round(2), rng.choice([0, 0, 0, 1, 4], bins)
    kappa, is_free, is_product = rng.uniform(1.05, 1.4), rng.random() < 0.5, rng.random() < 0.4
    highest = rng.choice([2.0, 5.0])
    data = rng.poisson(top + transfer * count + signal * rng.choice([0, 0, 1, 3]))
    rates = np.transpose([signal, top, transfer * count]).ravel()
    lines = [
        "bin " + " ".join(f"c{i}" for i in range(bins)),
        "observation " + " ".join(map(str, data)),
        "bin " + " ".join(f"c{i}" for i in range(bins) for _ in range(3)),
        "process " + "sig top fake " * bins,
        "process " + "0 1 2 " * bins,
        "rate " + " ".join(map(str, rates)),
        "xs lnN " + f"- {kappa} - " * bins,
        *(
            f"g{i} gmN {count[i]} {'- ' * (3 * i + 2)}{transfer[i]}{' -' * 3 * (bins - i - 1)}"
            for i in range(bins)
        ),
        *[f"k rateParam * top 1 [0,{highest}]"] * is_free,
        *[f"f rateParam c0 sig 1 [0,{highest}]"] * is_product,
    ]
    (folder / "card.txt").write_text("\n".join(lines))
    bounds = [(0, 300), (-7, 7), *((0, highest) if x else (1, 1) for x in (is_free, is_product))]
    bounds += [(1e-7, 200)] * bins
    starts = starts_within(rng, bounds, np.array([1, 0, 1, 1, *(count + 1.0)]))
    starts += [np.array([0.1, 0, k, highest, *(count + 0.1)]) for k in (0.1, 1)]  # a product leaves 0 only so

    first = np.arange(bins) == 0

    def parts(x):
        return signal * np.where(first, x[3], 1), top * kappa ** x[1]

    def means(x):
        return np.array([x[0], x[2]]) @ parts(x) + transfer * x[4:]

    def peer(at=None):
        seen, centre, side = (data, 0.0, count) if at is None else (means(at), at[1], at[4:])

        def cost(x):
            mean, (sig, bkg), pull = means(x), parts(x), x[1] - centre
            by_mean = 1 - seen / mean
            gradient = [by_mean @ sig, by_mean @ bkg * x[2] * np.log(kappa) + pull, by_mean @ bkg]
            gradient += [by_mean[0] * x[0] * signal[0], *(by_mean * transfer + 1 - side / x[4:])]
            return (mean - xlogy(seen, mean) + x[4:] - xlogy(side, x[4:])).sum() + pull**2 / 2, gradient

        return Peer(cost, bounds, starts)

    return mc.load(folder / "card.txt"), peer


def thin_backgrounds(rng):
    """Give a model of two free backgrounds with a few heavy events each, and its peer's minimiser."""
    bins = rng.integers(3, 7)
    signal, truth = rng.integers(0, 20, bins) + 0.5, rng.uniform(1, 7, (2, bins))
    weights = rng.choice([5.0, 10.0, 20.0], (2, 1))
    events = rng.poisson(truth)
    events[:, 0] += 1
    data = rng.poisson((weights * truth).sum(axis=0) + signal * rng.choice([0, 1, 2]))
    samples = {"s": mc.Dataset.from_moments(signal, 0 * signal)}
    for name, weight, count in zip("ab", weights, events, strict=True):
        samples[name] = mc.Dataset.from_moments(weight * count, weight**2 * count)
    norms = {"s": "r", "a": "ka", "b": "kb"}
    llh = mc.Likelihood(data, samples, method="barlow_beeston_weighted", norms=norms, poi="r")
    starts = [[r, *k] for r in (0.1, 3, 8) for k in ((1, 1), (2, 0), (0, 2), (7, 0), (0, 7))]
    return llh, Peer(
        lambda x: tuple(-each for each in llh.logl_and_gradient_at(x)),
        [(0, 300), (1e-9, 50), (1e-9, 50)],
        starts,
    )


def differences(llh, peer, on_asimov_data=None):
    """Name the results that are not the peer's."""
    result, (lowest, best) = mc.fit(llh), peer.lowest()

    def root(strength, of=peer, least=lowest):
        return math.sqrt(max(2 * (of.lowest(strength)[0] - least), 0.0))

    # The peer's best value is right only as a point, so its cost there and at ours are compared.
    found = {"value": root(result.values["r"]) ** 2 / 2, "significance": result.significance("r") - root(0)}
    for side, end in zip(("low", "high"), result.interval("r"), strict=True):
        found[side] = root(end) - 1 if end else max(root(0) - 1, 0)
    if on_asimov_data:
        limit, null = result.upper_limit("r"), peer.lowest(0)[1]
        asimov = on_asimov_data(null)
        found["expected"] = root(limit.expected, asimov, asimov.cost(null)[0]) - 1.96
        expected = root(limit.observed, asimov, asimov.cost(null)[0])
        seen = root(limit.observed) if best[0] < limit.observed else 0.0
        seen = (seen**2 + expected**2) / (2 * expected) if seen > expected else seen
        found["observed"] = math.log(ndtr(-seen) / ndtr(expected - seen) / 0.05) / 2.5
    return [name for name, size in found.items() if not abs(size) < TOLERANCE]


def outcome(seed, folder):
    """Give what differs in one model, or None if that was warned of or refused."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if seed % 2:
                found = differences(*thin_backgrounds(rng))
            else:
                llh, peer = random_card(rng, folder)
                found = differences(llh, peer(), peer)
        except mc.FitError:
            return None
    # Too few events for the formulas are no excuse: the peer has the same formulas.
    told = [x for x in caught if x.category is mc.AnalysisWarning and "unreliable" not in str(x.message)]
    return None if found and told else found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        outcomes = {seed: outcome(seed, Path(scratch)) for seed in range(*map(int, sys.argv[1:]))}
    silent = {seed: found for seed, found in outcomes.items() if found}
    told = [seed for seed, found in outcomes.items() if found is None]
    print(f"Of {len(outcomes)}, {len(silent)} differ in silence: {silent}")
    print(f"{len(told)} differ with a warning or an error: {told}")
