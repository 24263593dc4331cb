"""Probabilities of counts in mpmath, from generating functions. Nothing here comes from the package.

A factor of a generating function is one of
    ("poisson", x)            exp(x (z − 1))
    ("gamma", α, θ)           (1 + θ (1 − z))^−α, for either sign of α
    ("log_gamma", ν, c, θ)    (1 + c log(1 + θ (1 − z)))^−ν
    ("compound", μ, w)        exp(μ (exp(w (z − 1)) − 1))
"""

import itertools
from functools import cache

import mpmath as mp


def log_poisson(k, mean):
    if mean == 0:
        return mp.mpf(0) if k == 0 else -mp.inf
    return k * mp.log(mean) - mean - mp.loggamma(k + 1)


def log_negative_binomial(k, shape, scale):
    binomial = mp.loggamma(k + shape) - mp.loggamma(shape) - mp.loggamma(k + 1)
    return binomial + k * mp.log(scale) - (k + shape) * mp.log1p(scale)


def log_generating(factors, z):
    total = 0
    for kind, *x in factors:
        if kind == "poisson":
            total += x[0] * (z - 1)
        elif kind == "gamma":
            total -= x[0] * mp.log(1 + x[1] * (1 - z))
        elif kind == "log_gamma":
            total -= x[0] * mp.log(1 + x[1] * mp.log(1 + x[2] * (1 - z)))
        else:
            total += x[0] * (mp.exp(x[1] * (z - 1)) - 1)
    return total


def _derivative_series(factor, k):
    """The coefficients of z⁰ … zᵏ⁻¹ in the derivative of a factor's logarithm."""
    kind, *x = factor
    if kind == "poisson":
        return [x[0]] + [0] * k
    if kind == "compound":
        return [x[0] * x[1] * mp.exp(log_poisson(m, x[1])) for m in range(k)]
    p = x[-1] / (1 + x[-1])
    powers = list(itertools.accumulate([p] * k, lambda a, b: a * b))
    if kind == "gamma":
        return [x[0] * power for power in powers]
    inner = [-x[1] * power / m for m, power in enumerate(powers, 1)]
    quotient = []  # of −f′/f, for f = 1 + c log(1 + θ (1 − z))
    for power in powers:
        quotient.append((x[1] * power - mp.fdot(inner, reversed(quotient))) / (1 + x[1] * mp.log1p(x[2])))
    return [x[0] * coefficient for coefficient in quotient]


def by_series(factors, k):
    """The paper's O(k²) sum, for a whole count."""
    k = int(k)
    slope = [mp.fsum(column) for column in zip(*(_derivative_series(f, k)[:k] for f in factors), strict=True)]
    table = [mp.mpf(1)]
    for i in range(1, k + 1):
        table.append(mp.fdot(slope, reversed(table)) / i)
    return mp.log(table[k]) + log_generating(factors, 0)


@cache
def _gauss_legendre(digits):
    return list(zip(*mp.gauss_quadrature(max(24, digits * 3 // 4), "legendre"), strict=True))


def _golden_minimum(function, low, high, steps):
    ratio = (mp.sqrt(5) - 1) / 2
    a, b = high - ratio * (high - low), low + ratio * (high - low)
    at_a, at_b = function(a), function(b)
    for _ in range(steps):
        if at_a < at_b:
            high, b, at_b = b, a, at_a
            a = high - ratio * (high - low)
            at_a = function(a)
        else:
            low, a, at_a = a, b, at_b
            b = low + ratio * (high - low)
            at_b = function(b)
    return a


def by_hankel(factors, k):
    """E[λᵏ exp(−λ)]/Γ(k + 1) for real k > 0, from Hankel's loop for 1/Γ, by Gauss-Legendre in pieces."""
    edges = [1 / x[1] for kind, *x in factors if kind == "gamma" and x[0] > 0]
    edges += [-mp.expm1(-1 / x[1]) / x[2] for kind, *x in factors if kind == "log_gamma"]
    edge = mp.log1p(min(edges)) if edges else mp.mpf(200)

    def height(t):
        return log_generating(factors, mp.exp(t)) - k * t

    nearest = min(edge, 1) * mp.mpf(10) ** -25
    start = edge - mp.exp(_golden_minimum(lambda y: height(edge - mp.exp(y)), mp.log(nearest), 6, 70))
    top = height(start)
    length = min(edge - start, 1) / 2
    while abs(height(start + 1j * length) - top) > 0.5:
        length /= 2

    def piece(a, b):
        nodes = [
            w * mp.exp(height((a + b) / 2 + x * (b - a) / 2) - top) for x, w in _gauss_legendre(mp.mp.dps)
        ]
        return (mp.fsum(nodes) * (b - a) / 2).imag, max(map(abs, nodes)) * abs(b - a)

    # In t = log z: up and to the right until z is negative, then along the negative axis.
    total, done, direction = 0, mp.mpf(0), mp.mpc(0.5, 1)
    while done < mp.pi:
        following = min(done + length, mp.pi)
        part, size = piece(start + done * direction, start + following * direction)
        total, done, length = total + part, following, min(following, 0.5)
        if size < 1e-25 * abs(total) and k > 100:
            return top + mp.log(total / mp.pi)
    corner, done = start + mp.pi * direction, mp.mpf(0)
    while k != int(k):
        length = min(1, 8 / k) if done < 100 else done / 4
        part, size = piece(corner + done, corner + done + length)
        total, done = total + part, done + length
        if size < 1e-25 * abs(total):
            break
    return top + mp.log(total / mp.pi)


def by_events(factors, k):
    """Σ Pois(N; μ) Pois(k; x + N w), nested over the compound factors."""
    exact = mp.fsum(x[0] for kind, *x in factors if kind == "poisson")
    (_, events, w), *others = [factor for factor in factors if factor[0] == "compound"]

    def summand(n):
        rest = [("poisson", exact + n * w), *others]
        return log_poisson(n, events) + (by_events(rest, k) if others else log_poisson(k, exact + n * w))

    if others:
        return mp.log(
            mp.fsum(mp.exp(summand(n)) for n in range(int(events + 12 * mp.sqrt(events) + 2 * k + 25)))
        )
    peak = mp.exp(_golden_minimum(lambda y: -summand(mp.exp(y)), mp.mpf(-1), mp.log(events + k / w + 2), 80))
    width = 1 / mp.sqrt(1 / (peak + 1) + k * (w / (exact + peak * w)) ** 2)
    top = max(summand(mp.floor(peak)), summand(mp.floor(peak) + 1))
    if width > 30:  # the sum is the integral, to exp(−2π² width²)
        return top + mp.log(
            mp.quad(lambda n: mp.exp(summand(n) - top), [peak + i * width for i in range(-14, 15, 4)])
        )
    near = range(max(0, int(peak - 14 * width) - 30), int(peak + 20 * width) + 40)
    return top + mp.log(mp.fsum(mp.exp(summand(n) - top) for n in near))


def log_probability(factors, k):
    k = mp.mpf(k)
    factors = [factor for factor in factors if all(factor[1:])]
    kinds = [factor[0] for factor in factors]
    if set(kinds) <= {"poisson"}:
        return log_poisson(k, mp.fsum(factor[1] for factor in factors))
    if kinds == ["gamma"]:
        return log_negative_binomial(k, *factors[0][1:])
    if k == int(k) and (k <= 100 or kinds.count("compound") > 1):
        return by_series(factors, k)
    return by_events(factors, k) if "compound" in kinds else by_hankel(factors, k)


def profile(k, exact, sources):
    """The maximum over λ of Pois(k; x + Σ w λ) Π Pois(n; λ), for sources (n, w), by bisection."""
    k = mp.mpf(k)
    heaviest = max((w for _, w in sources), default=0)

    def mean(t):
        return exact + mp.fsum(n * w / (1 + w * t) for n, w in sources if n)

    t, taken_up = mp.mpf(1), 0
    if k > 0 and heaviest > 0:
        pole = -1 / heaviest
        low, high = mp.log(-pole) - 2 * mp.mp.dps, mp.log1p(-pole)
        for _ in range(mp.mp.prec // 2 + 20):
            t = pole + mp.exp((low + high) / 2)
            low, high = ((low + high) / 2, high) if k < (1 - t) * mean(t) else (low, (low + high) / 2)
        if not any(n for n, w in sources if w == heaviest) and t - pole < -pole * mp.mpf(10) ** -20:
            taken_up = max(k / (1 - t) - mean(t), 0) / heaviest
    nuisance = mp.fsum(log_poisson(n, n / (1 + w * t)) for n, w in sources if n)
    return log_poisson(k, mean(t) + taken_up * heaviest) + nuisance - taken_up


def profile_with_model_error(k, exact, sources, sigma):
    def cost(shift):
        factor = mp.exp(shift)
        return shift**2 / (2 * sigma**2) - profile(k, exact * factor, [(n, w * factor) for n, w in sources])

    return -cost(_golden_minimum(cost, mp.mpf(-60), mp.mpf(60), 75))
