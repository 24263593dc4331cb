"""One likelihood under several methods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ..errors import InputError
from ..model.likelihood import Likelihood, likelihood_of
from ..model.methods import Method, get_method
from ..model.priors import Flags

Methods = Iterable[str | Method] | str | Method


def read_methods(given: Methods) -> list[Method]:
    """Make the methods, each once."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError("`methods` is empty")
    return list(dict.fromkeys(get_method(method) for method in listed))


def own_values(region: Likelihood, values: Mapping[str, float]) -> dict[str, float]:
    """Keep the values of the parameters that one region has."""
    return {name: values[name] for name in region.parameters}


def under(llh: Likelihood, methods: Iterable[Method]) -> dict[str, Likelihood]:
    """Give the likelihood under each method, by the method's name with the options that it changes."""
    return {str(method): llh.replace(method=method) for method in methods}


def simulated_bins(region: Likelihood) -> Flags:
    """Flag the bins of one region that are not masked and have any simulation."""
    filled = np.logical_or.reduce([dataset.sumw > 0 for dataset in region.datasets.values()])
    return np.asarray(region.mask & filled)


def on_simulated_bins(llh: Likelihood) -> Likelihood:
    """Mask the bins without simulation wherever the method would use them, as Poisson cannot.

    A method that skips them by itself stays as it is, because a mask would change its mean adjustment.
    """
    masks = {}
    for name, region in llh.regions.items():
        kept, options = simulated_bins(region), region.method.options
        fills = options["empty_bins"] == "all" or options.get("empty_sources") or options.get("noise")
        fills = fills or region.method.name == "barlow_beeston_weighted"
        if fills and kept.any() and (kept != region.mask).any():
            masks[name] = kept
    return likelihood_of(llh.core.changed(mask=masks)) if masks else llh
