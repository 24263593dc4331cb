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
    print_header,
    print_ratio,
    simulate,
)

from mcllh_root.model.methods import METHODS

COUNTS = (1, 5, 20, 50, 100, 200, 300, 400, 500, 1000, 2000, 1e4, 1e5, 1e6)


def against_iminuit():
    cases = [("gen2", 32, 20), *(("gen2", 1024, count) for count in (20, 200, 2000, 1_000_000, 20.5, 2.5))]
    cases += [
        (name, 1024, 20) for name in ("asy", "gen2_effective", "bohm_zech", "poisson", "barlow_beeston")
    ]
    for name, bins, count in [*cases, ("gen3", 1024, 20)]:
        data, samples = simulate(bins, count=int(count))
        data = data + count % 1
        print_ratio(
            f"`{name}`, {bins:,} bins, {count:,} counts{', real as in Asimov data' if count % 1 else ''}",
            *interleaved(our_call(data, samples, name), peer_call(data, samples)),
        )


def against_count(plot):
    names = ("gen2", "gen3", "barlow_beeston", "asy")
    calls = []
    for count in COUNTS:
        data, samples = simulate(1024, count=count)
        calls += [our_call(data, samples, name) for name in names]
        calls += [our_call(data + 0.5, samples), peer_call(data, samples)]
    times = interleaved(*calls).reshape(len(COUNTS), -1)
    draw(COUNTS, dict(zip([*names, "gen2, real counts", "iminuit's asy"], times.T, strict=True)), plot)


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
    # An event of gen1 is two gamma terms. All take the same steps, one for each count.
    events = sum(len(sample.events) for sample in given[1].values())
    for name, terms in (("gluesenkamp2018", events), ("gen1", 2 * events)):
        ours, gen2 = interleaved(our_call(*given, name), our_call(*given)) / given[0].mean()
        print_ratio(f"`{name}`, for each term and step; peer: our `gen2`", ours / terms, gen2 / (3 * 1024))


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

    print_ratio(
        "`chirkin`, 1e6 events; peer: two `np.bincount`",
        *interleaved(our_call(data, samples, "chirkin"), bincounts),
    )


def gradients():
    pairs = {}
    cases = [("gen2", bins, datasets, 20) for bins in (32, 1024) for datasets in (3, 30)] + [
        ("gen2", 1024, 3, 1e4)
    ]
    cases += [(name, 1024, 3, 20) for name in METHODS if name not in ("gen2", "exact_cpd", "bin_parameters")]
    for name, bins, datasets, count in cases:
        llh = likelihood(*simulate(bins, datasets=datasets, count=count), name)
        x = llh.start.tolist()
        times = interleaved(
            lambda llh=llh, x=x: llh.logl_and_gradient_at(x), lambda llh=llh, x=x: llh.logl_at(x), rounds=9
        )
        pairs[f"`{name}`, {bins:,} bins, {datasets} norms, {count:g} counts"] = times
    worst = max(pairs, key=lambda case: pairs[case][0] / pairs[case][1])
    print_ratio(
        f"Value and gradient, the worst of {len(pairs)} cases ({worst}); peer: the value", *pairs[worst]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", metavar="FILE", help="draw time against count")
    arguments = parser.parse_args()
    print(hardware(), end="\n\n")
    print_header()
    against_iminuit()
    against_gen2()
    against_bincount()
    gradients()
    if arguments.plot:
        against_count(arguments.plot)


if __name__ == "__main__":
    main()
