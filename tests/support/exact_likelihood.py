"""Every method in mpmath, cell by cell from its definition. Nothing here comes from the package but the
typical weights of `barlow_beeston_weighted`, which are an input to its definition and have their own tests.

A sample is a list with one entry per bin: a list of event weights, or a tuple (Σw, Σw², n or None).
"""

from dataclasses import dataclass

import mpmath as mp
import numpy as np
from support.exact_counts import log_probability, profile, profile_with_model_error

from mcllh_root.model.methods.typical import typical_weights

DEFAULTS = {
    "gen2": {"empty_bins": "partial", "mean_adjustment": True},
    "gen2_effective": {"empty_bins": "partial", "mean_adjustment": True},
    "gen3": {"empty_bins": "all", "mean_adjustment": True, "s": 1},
    "gen1": {"v": 1},
    "asy": {"a": 1},
    "barlow_beeston": {"empty_sources": True},
}


@dataclass
class Cell:
    n: object
    sumw: object
    sumw2: object
    weights: list | None = None
    expected: object = None

    @classmethod
    def of(cls, given):
        if isinstance(given, tuple):
            sumw, sumw2 = mp.mpf(given[0]), mp.mpf(given[1])
            return cls(mp.mpf(given[2] or max(1, sumw**2 / sumw2)) if sumw2 else mp.inf, sumw, sumw2)
        weights = [mp.mpf(w) for w in given]
        return cls(mp.mpf(len(weights)), mp.fsum(weights), mp.fsum(w * w for w in weights), weights)

    def times(self, factor):
        weights = self.weights and [w * factor for w in self.weights]
        return Cell(self.n, self.sumw * factor, self.sumw2 * factor**2, weights, self.expected)


def _with_priors(nominal, current, any_filled, options):
    """Give one sample's cells: None where there is nothing, and n = 0 for an empty source."""
    cells = [now if was.sumw > 0 else None for was, now in zip(nominal, current, strict=True)]
    simulated = [cell for cell in cells if cell and cell.n != mp.inf]
    if not simulated:
        return cells
    has_exact = len(simulated) < sum(map(bool, cells))
    events = mp.fsum(cell.n for cell in simulated)
    mean_weight = mp.fsum(cell.sumw for cell in simulated) / events
    largest = max(max(c.weights) if c.weights else mp.sqrt(c.sumw2 / c.n) for c in simulated)
    adjusted = options.get("mean_adjustment") and not has_exact and all(cell.n >= 1 for cell in simulated)
    shift = min(0, events / len(cells) - 1) if adjusted else 0
    for i, cell in enumerate(cells):
        if (
            cell is None
            and {"none": False, "partial": any_filled[i], "all": True}[options.get("empty_bins", "none")]
        ):
            cells[i] = Cell.of([mean_weight if options.get("pseudo_weight") == "mean" else largest])
        elif cell is None and options.get("empty_sources") and not has_exact:
            cells[i] = Cell(0, mean_weight, 0)
        if cells[i]:
            cells[i].expected = cells[i].n + shift
    return cells


def _as_sources(nominal, current, occupied):
    """Give one sample's cells under `barlow_beeston_weighted`: so many events of the typical weight."""
    filled = [i for i, cell in enumerate(nominal) if cell.sumw > 0]
    simulated = [i for i in filled if nominal[i].n != mp.inf]
    cells = [current[i] if i in filled else None for i in range(len(nominal))]
    if not simulated:
        return cells
    sums = np.array([(nominal[i].sumw * (i in simulated), nominal[i].sumw2) for i in occupied], dtype=float)
    for i, typical in zip(
        occupied, typical_weights(*sums.T, np.array([occupied], float)).weight, strict=True
    ):
        donor = min(filled, key=lambda j, i=i: abs(j - i))
        weight = mp.mpf(typical) * current[donor].sumw / nominal[donor].sumw
        if i in simulated:
            cells[i] = Cell(nominal[i].sumw / mp.mpf(typical), current[i].sumw, 0)
        elif simulated == filled:
            cells[i] = Cell(0, weight, 0)
    return cells


def _shape_and_scale(cell, options):
    """Q and θ."""
    first = cell.sumw / cell.n
    second = cell.sumw2 / cell.n + (first**2 if options.get("wide_variance") else 0)
    return first**2 / second, second / first


def _gamma_of(mean, variance):
    return [("gamma", mean**2 / variance, variance / mean)] if variance else [("poisson", mean)]


def _bin_logl(k, cells, method, options):
    option = lambda name: mp.mpf(options.get(name, 0))  # noqa: E731
    exact = mp.fsum(cell.sumw for cell in cells if cell.n == mp.inf) + option("noise")
    cells = [cell for cell in cells if cell.n != mp.inf]
    events = mp.fsum(cell.n for cell in cells)
    sumw, sumw2 = exact + mp.fsum(c.sumw for c in cells), mp.fsum(c.sumw2 for c in cells)
    if method == "barlow_beeston":
        return profile(k, exact, [(c.n, c.sumw / (c.n or 1)) for c in cells])
    if method == "barlow_beeston_weighted":
        peaks = mp.fsum(log_probability([("poisson", c.n)], c.n) for c in cells if c.n)
        return profile(k, exact, [(c.n, c.sumw / (c.n or 1)) for c in cells]) - peaks
    if method == "chirkin":
        sources = [(1, w) for cell in cells for w in cell.weights]
        if option("model_error") and cells:
            return profile_with_model_error(k, exact, sources, option("model_error"))
        return profile(k, exact, sources)
    if method in ("poisson", "bin_parameters") or not sumw2:
        return log_probability([("poisson", sumw)], k)
    if method == "bohm_zech":
        return profile(k, 0, [(sumw**2 / sumw2, sumw2 / sumw)])
    if method == "asy":
        return log_probability(
            [("gamma", sumw**2 / sumw2 + option("a"), 1 / (sumw / sumw2 + option("b")))], k
        )
    if options.get("pooled"):
        cells = [Cell(events, sumw - exact, sumw2, None, mp.fsum(cell.expected for cell in cells))]
    factors = []
    for cell in (cell for cell in cells if cell.sumw):
        q, scale = _shape_and_scale(cell, options)
        share = cell.expected / cell.n
        if method in ("gen2", "gen2_effective"):
            factors.append(("gamma", cell.expected * q, scale))
        elif method == "gen3":
            factors.append(("log_gamma", cell.expected / option("s"), option("s") * q, scale))
        elif method == "exact_cpd":
            factors.append(("compound", cell.n, cell.sumw / cell.n))
        elif method == "gluesenkamp2018":
            factors += [("gamma", share + option("alpha") / events, w) for w in cell.weights]
        elif method == "gen1":
            factors += [
                ("gamma", share + option("beta") / events, w * (1 + option("v"))) for w in cell.weights
            ]
            factors += [
                ("gamma", (option("alpha") - option("beta")) / events - share, w) for w in cell.weights
            ]
        else:
            raise NotImplementedError(f"the definition of {method} belongs here")
    if method == "gen2_effective":
        mean = exact + mp.fsum(shape * scale for _, shape, scale in factors)
        return log_probability(_gamma_of(mean, mp.fsum(shape * scale**2 for _, shape, scale in factors)), k)
    return log_probability([*factors, ("poisson", exact)], k)


def logl_bins(counts, samples, method, options=None, *, current=None, norms=None, cell_factors=None):
    """Give each bin's log L. `current` has the samples after a reweighting. Call it under mp.workdps."""
    options = DEFAULTS.get(method, {}) | (options or {})
    nominal = [[Cell.of(cell) for cell in sample] for sample in samples]
    any_filled = [any(cell.sumw > 0 for cell in cells) for cells in zip(*nominal, strict=True)]
    kinds = [{cell.n == mp.inf for cell in sample if cell.sumw > 0} for sample in nominal]
    occupied = [i for i, filled in enumerate(any_filled) if filled or {False} in kinds]
    rows = []
    for j, sample in enumerate(current or samples):
        cells = [Cell.of(cell) for cell in sample]
        if method == "barlow_beeston_weighted":
            cells = _as_sources(nominal[j], cells, occupied)
        else:
            cells = _with_priors(nominal[j], cells, any_filled, options)
        shapes = [
            mp.mpf(cell_factors[j][i] if cell_factors and was.sumw > 0 else 1)
            for i, was in enumerate(nominal[j])
        ]
        rows.append(
            [c and c.times(f * (norms[j] if norms else 1)) for c, f in zip(cells, shapes, strict=True)]
        )
    present = [[cell for cell in cells if cell] for cells in zip(*rows, strict=True)]
    return [
        _bin_logl(k, cells, method, options) if cells or options.get("noise") else mp.mpf(0)
        for k, cells in zip(counts, present, strict=True)
    ]


def exact_bins(*arguments, digits=50, **keywords):
    """The same as floats."""
    with mp.workdps(digits):
        return [float(value) for value in logl_bins(*arguments, **keywords)]


def as_dataset(sample):
    import mcllh_root as mc

    if not isinstance(sample[0], tuple):
        return mc.Dataset.from_bins(sample)
    sumw, sumw2, count = zip(*sample, strict=True)
    return mc.Dataset.from_moments(sumw, sumw2, None if None in count else count)
