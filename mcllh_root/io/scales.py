"""A `scale` given as text, which may use sums of generated weights kept in the sample's own files."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, listing, unknown_name
from ..expressions import Expression, parse
from ..expressions.arithmetic import real
from ..expressions.jagged import align
from ..expressions.operations import OPERATIONS
from ..expressions.steps import quote_name, render
from ..expressions.tokens import abbreviate
from ..histograms.categories import places
from ..histograms.histogram import Contents, is_histogram
from .chunks import Block, Chunk, Numbering
from .files import find_object, holds_object, is_readable_class, object_classes
from .trees import as_tree

_BLOCK = 2**20


def summed_terms(scale: Expression) -> tuple[str, ...]:
    """List the parts of a scale that are sums over files, such as ``Runs.genEventSumw`` or ``cutflow[1]``."""
    steps = scale.steps
    outside = {len(steps) - 1}
    terms = []
    for place in reversed(range(len(steps))):
        operation = steps[place].operation
        if place not in outside or operation == "constant":
            continue
        if operation in OPERATIONS:
            outside.update(steps[place].arguments)
            continue
        terms.append(render(steps, place))
        if operation not in ("name", "index", "Sum$") or not parse(terms[-1]).names:
            raise InputError(f"a scale can use sums over its files, but not {abbreviate(terms[-1])}")
    return tuple(terms)


def scale_value(scale: Expression, totals: Mapping[str, float]) -> float:
    """Evaluate a scale, given the total of each of its `summed_terms`."""
    value = float(scale.bind(totals).evaluate(totals))
    if not math.isfinite(value):
        sums = f", with {listing(f'{term} = {total:g}' for term, total in totals.items())}" if totals else ""
        raise InputError(f"the scale {abbreviate(scale.text)} is {value}{sums}")
    return value


def sum_in_file(term: str, directory: Any) -> float:
    """Give one file's share of a term."""
    expression = parse(term)
    prefix, object_name = _owner(expression.names[0], directory)
    label = f"{directory.file_path}:{object_name}"
    found = find_object(directory, object_name)[1]
    if is_histogram(found):
        return _bin_content(expression, prefix, Contents.of(found, label))
    tree = as_tree(found, label)
    sums = []
    for start in range(0, max(tree.size, 1), _BLOCK):
        stop = min(start + _BLOCK, tree.size)
        chunk = Chunk([(prefix, Block(tree, start, stop))], start, stop, Numbering(0, tree.size))
        (column,) = align([chunk.evaluate(expression)], chunk)
        if column.missing is not None and column.missing.any():
            raise InputError(f"the scale uses {abbreviate(term)}, which some entries of {label} do not have")
        sums.append(float(np.sum(real(column.values))))
    return sum(sums)


def _owner(name: str, directory: Any) -> tuple[str, str]:
    """Find the tree or histogram that a dotted name starts with. Dots also stand for slashes."""
    pieces = name.split(".")
    for length in range(len(pieces), 0, -1):
        for separator in "./":
            if holds_object(directory, separator.join(pieces[:length])):
                return ".".join(pieces[:length]), separator.join(pieces[:length])
    known = [
        key.replace("/", ".") for key, kind in object_classes(directory).items() if is_readable_class(kind)
    ]
    error = unknown_name("tree or histogram", name.rpartition(".")[0] or name, known, directory.file_path)
    raise InputError(f"a scale uses numbers, tree.branch and histogram[bin], but there is {error}")


def _bin_content(term: Expression, prefix: str, histogram: Contents) -> float:
    chosen = histogram.values[_chosen_bins(term, prefix, histogram)].astype(np.float64)
    if np.any(chosen == histogram.ceiling):
        raise InputError(
            f"the scale uses {abbreviate(term.text)}, but {histogram.name} holds {histogram.ceiling:,} "
            f"there, where a bin of {histogram.values.dtype.name} stops counting; give the true sum"
        )
    return float(chosen.sum())


def _chosen_bins(term: Expression, prefix: str, histogram: Contents) -> int | tuple[slice, ...]:
    operations = [step.operation for step in term.steps]
    if term.names == (prefix,):
        if operations == ["name", "Sum$"] or (operations == ["name"] and histogram.binning.size == 1):
            return histogram.inner
        if operations == ["constant", "name", "index"] and histogram.binning.ndim == 1:
            wanted, labels = term.steps[0].value, histogram.binning.categories[0]
            if isinstance(wanted, str):
                bins = places(labels)
                if wanted not in bins:
                    raise unknown_name("bin label", wanted, bins, histogram.name)
                if len(bins[wanted]) > 1:
                    raise InputError(f"{histogram.name} has several bins labelled {wanted!r}; give a number")
                return bins[wanted][0] + 1
            if wanted in range(len(histogram.values)):
                return int(wanted)
    name = quote_name(prefix)
    raise InputError(
        f"the scale uses {abbreviate(term.text)}, but {histogram.name} is a histogram: "
        f'write {name}[1] for its first bin, {name}["label"], or Sum$({name}) for all'
    )
