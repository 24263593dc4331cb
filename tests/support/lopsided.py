"""Small random searches whose shapes have both variations on one side, and their maxima on a grid."""

import numpy as np
from scipy import ndimage, optimize, special

import mcllh_root as mc


class Lopsided:
    def __init__(self, seed, shapes=2):
        rng = np.random.default_rng(seed)
        bins = rng.integers(3, 7)
        self.top = np.sort(rng.uniform(5, 120, bins))[::-1]
        self.signal = np.sort(rng.uniform(0.5, 8, bins))
        size = rng.choice([0.1, 0.2, 0.35])
        signs = rng.choice([1, 1, -1], (shapes, 1, rng.choice([1, bins])))
        self.sides = self.top * (1 + signs * rng.uniform(0, size, (shapes, 2, bins)))
        truth = self.background(rng.normal(0, 1.2, shapes)) + rng.uniform(0, 3) * self.signal
        self.counts = rng.poisson(truth)

    def likelihood(self):
        samples = {
            name: mc.Dataset.from_moments(x, 0 * x) for name, x in (("s", self.signal), ("b", self.top))
        }
        shapes = {
            f"a{i}": {"samples": ["b"], "down": down, "up": up} for i, (down, up) in enumerate(self.sides)
        }
        return mc.Likelihood(self.counts, samples, method="poisson", norms={"s": "mu"}, systematics=shapes)

    def background(self, alpha):
        down, up = self.sides.transpose(1, 0, 2)
        size = np.where(abs(alpha) < 1, alpha**2 * (15 - 10 * alpha**2 + 3 * alpha**4) / 8, abs(alpha))
        return np.maximum(self.top + alpha @ (up - down) / 2 + size @ ((up + down) / 2 - self.top), 1e-9)

    def cost(self, mu, alpha):
        mean = self.background(alpha) + np.multiply.outer(mu, self.signal)
        return (mean - special.xlogy(self.counts, mean)).sum(axis=-1) + (alpha**2).sum(axis=-1) / 2

    def maximum(self, *, with_signal):
        """Give the least cost and its μ, from the three lowest dips of a grid."""
        axis = np.linspace(-4.5, 4.5, 46)
        alpha = np.stack(np.meshgrid(*[axis] * len(self.sides), indexing="ij"), axis=-1)
        mu, background = np.ones(alpha.shape[:-1]) * with_signal, self.background(alpha)
        for _ in range(30 * with_signal):  # expectation-maximisation
            mu *= (self.counts * self.signal / (background + mu[..., None] * self.signal)).sum(
                -1
            ) / self.signal.sum()
        cost = self.cost(mu, alpha)
        dips = sorted(map(tuple, np.argwhere(cost == ndimage.minimum_filter(cost, 3))), key=cost.__getitem__)
        bounds = [(0, None if with_signal else 0), *[(None, None)] * len(self.sides)]
        found = [
            optimize.minimize(
                lambda x: self.cost(x[0], x[1:]), [mu[dip], *alpha[dip]], bounds=bounds, tol=1e-13
            )
            for dip in dips[:3]
        ]
        return min((x.fun, x.x[0]) for x in found)

    def best_and_significance(self):
        (best, mu), (null, _) = (self.maximum(with_signal=x) for x in (True, False))
        return mu, np.sqrt(2 * max(null - best, 0))
