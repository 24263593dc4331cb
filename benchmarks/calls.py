"""Time whole likelihood calls beside iminuit's Template(method="asy"), on one thread.

python benchmarks/calls.py [--plot FILE]
"""

import argparse

import numpy as np
from timing import (
    hardware,
    interleaved,
    likelihood,
    our_call,
    peer_call,
    print_faster,
    print_header,
    print_within,
    simulate,
)

from mcllh_root.model.methods import METHODS

COUNTS = (1, 5, 20, 50, 100, 200, 300, 400, 500, 1000, 2000, 1e4, 1e5, 1e6)


def against_iminuit():
    targets = [("gen2", 32, 8), ("gen2", 1024, 3)]
    targets += [(name, 1024, 5) for name in ("asy", "gen2_effective", "bohm_zech", "poisson")]
    for name, bins, target in [*targets, ("barlow_beeston", 1024, 2)]:
        given = simulate(bins)
        print_faster(
            f"`{name}`, {bins:,} bins", *interleaved(our_call(*given, name), peer_call(*given)), target
        )


def against_count(plot):
    names = ("gen2", "gen3", "barlow_beeston", "asy")
    calls = []
    for count in COUNTS:
        given = simulate(1024, count=count)
        calls += [*(our_call(*given, name) for name in names), peer_call(*given)]
    counts, times = np.array(COUNTS), interleaved(*calls).reshape(len(COUNTS), -1)
    ours, peer = times[:, 0], times[:, -1]
    worst = np.where(counts >= 200, ours / peer, 0).argmax()
    print_within(
        f"`gen2`, 1,024 bins, the slowest count from 200 to 1e6 ({counts[worst]:g})",
        ours[worst],
        peer[worst],
        5,
    )
    large = ours[counts >= 2000]
    print_within("`gen2`, its slowest count from 2,000 up; peer: its fastest", large.max(), large.min(), 1.2)
    if plot:
        draw(counts, dict(zip([*names, "iminuit's asy"], times.T, strict=True)), plot)


def draw(counts, curves, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, seconds in curves.items():
        axes.loglog(counts, 1e6 * seconds, "k--" if "iminuit" in name else "o-", markersize=3, label=name)
    axes.set(xlabel="counts in a bin", ylabel="time of a call [µs]", title="1,024 bins, three datasets")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=110)


def against_gen2():
    given = simulate(1024)
    print_within(
        "`gen3`, 1,024 bins; peer: our `gen2`", *interleaved(our_call(*given, "gen3"), our_call(*given)), 8
    )
    # An event of gen1 is two gamma terms. All take the same steps, one for each count.
    events = sum(len(sample.events) for sample in given[1].values())
    for name, terms in (("gluesenkamp2018", events), ("gen1", 2 * events)):
        ours, gen2 = interleaved(our_call(*given, name), our_call(*given)) / given[0].mean()
        print_within(
            f"`{name}`, for each term and step; peer: our `gen2`", ours / terms, gen2 / (3 * 1024), 1.5
        )


def against_bincount():
    data, samples = simulate(100, events=1e6 / 300)
    events = [sample.events for sample in samples.values()]
    weights = np.concatenate([part.weights for part in events])
    sizes = np.concatenate([np.diff(part.offsets) for part in events])
    rng = np.random.default_rng(2)
    # Unsorted, as events come: sorted indices would make bincount wait on one sum.
    index, squares = rng.permutation(np.repeat(np.arange(300), sizes)), weights * weights

    def bincounts():
        return np.bincount(index, weights), np.bincount(index, squares)

    print_within(
        "`chirkin`, 1e6 events; peer: two `np.bincount`",
        *interleaved(our_call(data, samples, "chirkin"), bincounts),
        3,
    )


def gradients():
    pairs = {}
    cases = [("gen2", bins, datasets, 20) for bins in (32, 1024) for datasets in (3, 30)] + [
        ("gen2", 1024, 3, 1e4)
    ]
    cases += [(name, 1024, 3, 20) for name in METHODS if name not in ("gen2", "exact_cpd")]
    for name, bins, datasets, count in cases:
        llh = likelihood(*simulate(bins, datasets=datasets, count=count), name)
        x = llh.start.tolist()
        times = interleaved(
            lambda llh=llh, x=x: llh.logl_and_gradient_at(x), lambda llh=llh, x=x: llh.logl_at(x), rounds=9
        )
        pairs[f"`{name}`, {bins:,} bins, {datasets} norms, {count:g} counts"] = times
    worst = max(pairs, key=lambda case: pairs[case][0] / pairs[case][1])
    print_within(
        f"Value and gradient, the worst of {len(pairs)} cases ({worst}); peer: the value", *pairs[worst], 2
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", metavar="FILE", help="draw time against count")
    arguments = parser.parse_args()
    print(hardware(), end="\n\n")
    print_header()
    against_iminuit()
    against_count(arguments.plot)
    against_gen2()
    against_bincount()
    gradients()


if __name__ == "__main__":
    main()
