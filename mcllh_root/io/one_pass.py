"""Read many requests in one pass over their files."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError, named, warn
from ..expressions import Expression
from ..histograms.alignment import on_bins
from ..histograms.axes import unit_of, with_unit
from ..histograms.binning import Binning
from ..histograms.counts import Data
from ..histograms.dataset import Dataset, from_contents
from ..histograms.histogram import Contents
from ..histograms.rebinning import Rebinner
from ..histograms.selection import selected
from .event_loop import CHUNK_SIZE, CHUNKS_PER_BLOCK, Chain, fill_chains
from .filling import Fill, Tally
from .request import Parsed, Request, SourceResolver
from .scales import scale_value
from .sources import Part, file_identity
from .survey import Survey, TreeOutline, file_of, survey
from .variations import Varied


def read_all(
    requests: Sequence[Request], *, executor: Executor | None = None, chunk_size: int | None = None
) -> list[Any]:
    """Give a `Dataset`, or what else each request asks for. No branch is read twice, however many use it."""
    if chunk_size is None:
        chunk_size = CHUNK_SIZE
    if isinstance(chunk_size, bool) or not isinstance(chunk_size, Integral) or chunk_size < 1:
        raise InputError(f"`chunk_size` must be a whole number of entries above 0, not {chunk_size!r:.60}")
    parsed, sources = [], SourceResolver()
    for request in requests:
        with named(request.name):
            parsed.append(Parsed(request, sources))
    looked = survey(parsed, chunk_size * CHUNKS_PER_BLOCK, executor)

    preparer = _Preparer(looked)
    binnings: dict[Request, Binning] = {}
    labelled: dict[Request, Binning] = {}
    results: dict[Request, Any] = {}
    chains: dict[Request, Chain] = {}
    for each in sorted(parsed, key=lambda each: len(_lenders(each.request))):
        request = each.request
        lender = request.binning if isinstance(request.binning, Request) else None
        with named(request.name):
            outcome = preparer.prepare(each, request.binning if lender is None else binnings[lender])
            if isinstance(outcome, Chain):
                chains[request], binning = outcome, outcome.fill.binning
            else:
                assert outcome.binning is not None
                results[request], binning = outcome, outcome.binning
            binnings[request] = binning
            if lender is not None and any(binning.categories):
                # Where the data have no labels, nothing says which of two orders is theirs.
                earlier = labelled.get(lender, binning)
                earlier.require_same(
                    binning, "the data have no labels to put the region's histograms in order"
                )
                labelled[lender] = earlier.completed(binning)

    _pair(chains)
    tallies = fill_chains(list(chains.values()), chunk_size, executor)
    noises = {}
    for (request, chain), tally in zip(chains.items(), tallies, strict=True):
        with named(request.name):
            results[request] = _finish(request, chain, tally, request.nominal and results[request.nominal])
        noises[request] = tally.pairing and tally.pairing.variances(chain.sides)
    files = {part: file_identity(part) for chain in chains.values() for part in _parts(chain)}

    def varied(request: Request, nominal: Request) -> Varied:
        if request not in chains or nominal not in chains:
            return Varied(results[request])
        own, others = ({files[part] for part in _parts(chains[each])} for each in (request, nominal))
        return Varied(results[request], own.isdisjoint(others), noises[request])

    return [results[x] if x.nominal is None else varied(x, x.nominal) for x in requests]


def _parts(chain: Chain) -> list[Part]:
    return [tree.part for tree in chain.trees]


def _pair(chains: dict[Request, Chain]) -> None:
    """Tie each variation that reads the nominal's entries to it."""
    numbers = {request: i for i, request in enumerate(chains)}
    for request, chain in chains.items():
        if request.nominal in chains and _parts(chain) == _parts(chains[request.nominal]):
            others = request.sides
            is_paired = others is not None and all(
                x in chains and chains[x].nominal is not None for x in others
            )
            sides = is_paired * (1 + len(others or ()))
            chains[request] = replace(chain, nominal=numbers[request.nominal], sides=sides)


def _lenders(request: Request) -> list[Request]:
    """List a request, the one whose binning it takes, and so on."""
    return [request, *(_lenders(request.binning) if isinstance(request.binning, Request) else ())]


class _Preparer:
    """Adds up a request's histograms, or says how to fill it from its trees."""

    def __init__(self, looked: Survey) -> None:
        self._looked = looked
        self._rebinner = Rebinner()
        self._scales: dict[Expression, float] = {}

    def prepare(self, parsed: Parsed, binning: object) -> Dataset | Data | Chain:
        request = parsed.request
        found = [self._looked.found[part] for part in parsed.parts]
        self._looked.refuse_repeats(parsed.parts)
        scale = self._scale(parsed)
        histograms = [each for each in found if isinstance(each, Contents)]
        if len(histograms) == len(found):
            parsed.refuse_event_keys(histograms[0].name)
            parts = [part for each in histograms for part in selected(each, request.select)]
            return self._add(request, parts, binning, scale * request.factor if parsed.factors else scale)
        trees = [each for each in found if isinstance(each, TreeOutline)]
        if histograms:
            raise InputError(
                f"{histograms[0].name} is a histogram and {trees[0].part} holds events; make a sample of each"
            )
        if request.select:
            raise InputError(f"{trees[0].part} holds events, so `select` cannot apply to it; use `selection`")
        return Chain(
            request.name, _fill(parsed, binning, scale, trees), trees, _friends(parsed, self._looked)
        )

    def _scale(self, parsed: Parsed) -> float:
        if parsed.terms:
            files = {file_identity(part): file_of(part) for part in parsed.parts}.values()
            totals = {term: sum(self._looked.sums[file, term] for file in files) for term in parsed.terms}
            return scale_value(parsed.scale, totals)
        if parsed.scale not in self._scales:
            self._scales[parsed.scale] = scale_value(parsed.scale, {})
        return self._scales[parsed.scale]

    def _add(self, request: Request, parts: list[Contents], binning: object, scale: float) -> Dataset | Data:
        if request.is_data:
            return Data(*self._rebinner.data(parts, binning, request.flow))
        # If nobody chose the data's edges, a difference is a mistake and no call to rebin.
        is_chosen = _lenders(request)[-1].binning is not None
        needs_no_errors = request.exact or (request.nominal is not None and not all(map(_has_sumw2, parts)))
        sums = self._rebinner.simulation(parts, binning if is_chosen else None, request.flow, needs_no_errors)
        dataset = from_contents(*sums, scale, request.exact)
        if not is_chosen and isinstance(binning, Binning):
            what = f"the data and {parts[0].name} (to cut or rebin, give `binning`)"
            dataset = on_bins(dataset, binning, what)
        return dataset if request.keep_events and request.nominal is None else dataset.without_events()


def _has_sumw2(part: Contents) -> bool:
    return part.variances is not None and bool((np.isfinite(part.variances) & (part.variances >= 0)).all())


def _fill(parsed: Parsed, spec: object, scale: float, trees: list[TreeOutline]) -> Fill:
    request = parsed.request
    for key, is_given in (("variable", parsed.variables), ("binning", spec is not None)):
        if not is_given:
            raise InputError(f"{trees[0].part} holds events, so it needs a `{key}`")
    for tree in trees:
        if request.is_data and tree.weight != 1:
            raise InputError(f"data must be counts, but {tree.part} has the weight {tree.weight:g}")
    binning = Binning.of(spec, len(parsed.variables))
    texts = [each.text if isinstance(each, Expression) else "" for each in parsed.variables]
    labels = tuple(map(_axis_label, binning.labels, texts))
    is_own = request.nominal is not None and not parsed.friends
    lacks_columns = is_own and any(not tree.absent.isdisjoint(parsed.column_names()) for tree in trees)
    return Fill(
        variables=parsed.variables,
        selections=parsed.selections,
        weights=(*filter(None, [parsed.weight]), *parsed.factors),
        columns={} if lacks_columns else parsed.columns,
        binning=replace(binning, labels=labels),
        flow=request.flow,
        scale=scale,
        keep_events=request.keep_events and not request.is_data and not lacks_columns,
        universes=parsed.universes,
    )


def _axis_label(label: str, variable: str) -> str:
    """Let the variable name an axis that has no label, or only a unit."""
    unit = unit_of(label)
    return with_unit(variable, unit) if label == with_unit("", unit) else label


def _friends(parsed: Parsed, looked: Survey) -> list[tuple[str, list[TreeOutline]]]:
    friends = []
    for alias, parts in parsed.friends:
        found = [looked.found[part] for part in parts]
        looked.refuse_repeats(parts)
        trees = [each for each in found if isinstance(each, TreeOutline)]
        if len(trees) < len(found):
            raise InputError(f"a friend must be a tree, but {parts[0]} is a histogram")
        friends.append((alias or trees[0].name, trees))
    return friends


def _finish(request: Request, chain: Chain, tally: Tally, nominal: Dataset | None) -> object:
    if request.universes is not None:
        return tally.universes
    report, binning = tally.report, chain.fill.binning
    if report.nan:
        warn(f"{request.name or chain.trees[0].part}: {report.nan_warning()}")
    if request.is_data:
        return Data(tally.count.reshape(binning.shape), binning, report)
    return tally.to_dataset(chain.fill, request.exact, nominal.events if nominal else None)
