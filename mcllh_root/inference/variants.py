"""One likelihood under several methods."""

from __future__ import annotations

from collections.abc import Iterable

from ..errors import InputError
from ..model.likelihood import Likelihood
from ..model.methods import Method, get_method

Methods = Iterable[str | Method] | str | Method


def read_methods(given: Methods) -> list[Method]:
    """Make the methods, each once."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError("`methods` is empty")
    return list(dict.fromkeys(get_method(method) for method in listed))


def under(llh: Likelihood, methods: Iterable[Method]) -> dict[str, Likelihood]:
    """Give the likelihood under each method, by the method's name with the options that it changes."""
    return {str(method): llh.replace(method=method) for method in methods}
