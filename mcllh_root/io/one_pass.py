"""Read many requests in one pass over their files."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

from ..errors import InputError, warn
from ..expressions import Expression
from ..model._arrays import Floats
from ..model.binning import Binning
from ..model.dataset import Dataset
from ..model.histogram import Contents
from ..model.report import Report
from .event_loop import CHUNK_SIZE, CHUNKS_PER_BLOCK, Chain, fill_chains
from .filling import Fill, Tally
from .histograms import data_hist, histogram_counts_of, histogram_dataset
from .request import Parsed, Request, named
from .scales import scale_value
from .sources import file_identity
from .survey import Survey, TreeOutline, file_of, survey

if TYPE_CHECKING:
    import hist


@dataclass(frozen=True, eq=False)
class Data:
    """Observed counts in the shape of their binning, and what was left out of them."""

    counts: Floats
    binning: Binning
    report: Report

    def to_hist(self) -> hist.Hist[Any]:
        """Put the counts in a `hist.Hist`."""
        return data_hist(self.counts, self.binning)


def read_all(
    requests: Sequence[Request], *, executor: Executor | None = None, chunk_size: int | None = None
) -> list[Any]:
    """Give a `Dataset`, or `Data`, for each request. No branch is read twice, however many use it."""
    if chunk_size is None:
        chunk_size = CHUNK_SIZE
    if isinstance(chunk_size, bool) or not isinstance(chunk_size, Integral) or chunk_size < 1:
        raise InputError(f"`chunk_size` must be a whole number of entries above 0, not {chunk_size!r:.60}")
    parsed = []
    for request in requests:
        with named(request.name):
            parsed.append(Parsed(request))
    looked = survey(parsed, chunk_size * CHUNKS_PER_BLOCK, executor)

    binnings: dict[Request, Binning] = {}
    results: dict[Request, Dataset | Data] = {}
    chains: dict[Request, Chain] = {}
    for each in sorted(parsed, key=lambda each: len(_lenders(each.request))):
        request = each.request
        with named(request.name):
            binning = binnings[request.binning] if isinstance(request.binning, Request) else request.binning
            outcome = _prepare(each, binning, looked)
        if isinstance(outcome, Chain):
            chains[request], binnings[request] = outcome, outcome.fill.binning
        else:
            assert outcome.binning is not None
            results[request], binnings[request] = outcome, outcome.binning

    tallies = fill_chains(list(chains.values()), chunk_size, executor)
    for (request, chain), tally in zip(chains.items(), tallies, strict=True):
        with named(request.name):
            results[request] = _finish(request, chain, tally)
    return [results[request] for request in requests]


def _lenders(request: Request) -> list[Request]:
    """List a request, the one whose binning it takes, and so on."""
    return [request, *(_lenders(request.binning) if isinstance(request.binning, Request) else ())]


def _prepare(parsed: Parsed, binning: object, looked: Survey) -> Dataset | Data | Chain:
    """Add up a request's histograms, or say how to fill it from its trees."""
    request = parsed.request
    found = [looked.found[part] for part in parsed.parts]
    looked.refuse_repeats(parsed.parts)
    files = {file_identity(part): file_of(part) for part in parsed.parts}.values()
    totals = {term: sum(looked.sums[file, term] for file in files) for term in parsed.terms}
    scale = scale_value(parsed.scale, totals)
    histograms = [(each.name, each) for each in found if isinstance(each, Contents)]
    trees = [each for each in found if isinstance(each, TreeOutline)]
    if histograms and trees:
        raise InputError(
            f"{histograms[0][0]} is a histogram and {trees[0].part} holds events; make a sample of each"
        )
    if trees:
        return Chain(request.name, _fill(parsed, binning, scale, trees), trees, _friends(parsed, looked))
    parsed.refuse_event_keys(histograms[0][0])
    if isinstance(binning, Binning) and _lenders(request)[-1].binning is None:
        for name, contents in histograms:  # nobody chose these edges, so a difference is a mistake
            binning.require_same(contents.binning, f"the data and {name} (to cut or rebin, give `binning`)")
    if request.is_data:
        return Data(*histogram_counts_of(histograms, binning=binning, flow=request.flow))
    dataset = histogram_dataset(
        histograms, binning=binning, flow=request.flow, scale=scale, exact=request.exact
    )
    return dataset if request.keep_events else dataset.without_events()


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
    labels = tuple(label or text for label, text in zip(binning.labels, texts, strict=True))
    return Fill(
        variables=parsed.variables,
        selections=parsed.selections,
        weight=parsed.weight,
        columns=parsed.columns,
        binning=Binning(binning.edges, labels, binning.categories),
        flow=request.flow,
        scale=scale,
        keep_events=request.keep_events and not request.is_data,
    )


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


def _finish(request: Request, chain: Chain, tally: Tally) -> Dataset | Data:
    report, binning = tally.report, chain.fill.binning
    if report.nan:
        warn(f"{request.name or chain.trees[0].part}: {report.nan_warning()}")
    if request.is_data:
        return Data(tally.count.reshape(binning.shape), binning, report)
    return tally.to_dataset(chain.fill, request.exact)
