"""The interpolations in mpmath, from the conditions that define them, and differences to go with them."""

import itertools

import mpmath as mp
import numpy as np


def _joining(alpha, middle, below, above):
    """The polynomial of degree 6 that is `middle` at 0, with given values and two derivatives at −1 and 1."""
    rows = [
        [mp.ff(n, order) * mp.mpf(x) ** (n - order) for n in range(1, 7)]
        for x in (-1, 1)
        for order in range(3)
    ]
    ends = [end - middle * (order == 0) for side in (below, above) for order, end in enumerate(side)]
    return middle + mp.fsum(c * alpha ** (n + 1) for n, c in enumerate(mp.lu_solve(rows, ends)))


def code4(alpha, down, up):
    if abs(alpha) >= 1:
        return mp.mpf(up) ** alpha if alpha > 0 else mp.mpf(down) ** -alpha
    ends = (
        [end * (sign * mp.log(end)) ** order for order in range(3)] for end, sign in ((down, -1), (up, 1))
    )
    return _joining(alpha, 1, *ends)


def code4p(alpha, down, nominal, up, blend=1):
    """Straight lines through `down` and `up`, joined inside ±blend."""
    below, above = mp.mpf(nominal) - down, mp.mpf(up) - nominal
    if abs(alpha) >= blend:
        return nominal + alpha * (above if alpha > 0 else below)
    return nominal + blend * _joining(alpha / blend, 0, [-below, below, 0], [above, above, 0])


def blended_rate(alpha, down, up):
    """Combine's asymmetric log-normal: the logarithm is a shape, joined inside ±½."""
    return mp.exp(code4p(alpha, mp.log(down), 0, mp.log(up), mp.mpf(1) / 2))


def _at(function, point, *moves):
    values = {name: mp.mpf(x) for name, x in point.items()}
    for name, step in moves:
        values[name] += step
    return function(**values)


def first_differences(function, point):
    with mp.workdps(45):
        h = mp.mpf(10) ** -10
        return np.array(
            [float((_at(function, point, (x, h)) - _at(function, point, (x, -h))) / (2 * h)) for x in point]
        )


def second_differences(function, point):
    names, hessian = list(point), np.zeros((len(point), len(point)))
    with mp.workdps(45):
        h, here = mp.mpf(10) ** -12, _at(function, point)
        ahead = [_at(function, point, (name, h)) for name in names]
        for i, j in itertools.combinations_with_replacement(range(len(names)), 2):
            both = _at(function, point, (names[i], h), (names[j], h))
            hessian[i, j] = hessian[j, i] = (both - ahead[i] - ahead[j] + here) / h**2
    return hessian
