"""Time reading and binning, against uproot's bare read and ROOT's RDataFrame, and print Markdown tables.

    python benchmarks/reading.py [--root-python PYTHON] [--entries 10000000] [--histograms 5000]
                                 [--variations 2000000] [--universes 1000000]

It writes up to 4 GB to a temporary folder, and removes it. RDataFrame is timed if ROOT can be imported,
here or by the interpreter given. Each time is the median of interleaved runs, with the file in the page
cache, and includes opening the file. A size of 0 skips that part.
"""

import argparse
import gc
import json
import multiprocessing
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import hist
import numpy as np
import uproot
from tabulate import tabulate

import mcllh_root as mc
from mcllh_root.io.bulk import open_histograms

BRANCHES = ("mass", "isolation", "weight")
BASKET = 100_000
COMPRESSIONS = {"zlib": uproot.ZLIB(1), "zstd": uproot.ZSTD(5)}
SPAWN = multiprocessing.get_context("spawn")

# Fills a histogram from each file named on standard input. Typed C++ is RDataFrame at its fastest.
RDATAFRAME = """
import json, sys, ROOT

ROOT.gInterpreter.Declare('''
#pragma cling optimize(3)
TH1D compiled(const char *path) {
  return *ROOT::RDataFrame("events", path).Filter([](float x) { return x < 0.7; }, {"isolation"})
      .Histo1D<float, float>({"", "", 100, 0, 200}, "mass", "weight");
}''')
print("ready", flush=True)
for line in sys.stdin:
    filled = ROOT.compiled(json.loads(line))
    print(json.dumps([filled.GetBinContent(i + 1) for i in range(100)]), flush=True)
"""


def write(path, entries, compression):
    rng = np.random.default_rng(1)
    with uproot.recreate(path, compression=compression) as file:
        tree = file.mktree("events", dict.fromkeys(BRANCHES, np.float32))
        for start in range(0, entries, BASKET):
            size = min(BASKET, entries - start)
            values = rng.normal(100, 40, size), rng.random(size), rng.normal(1, 0.3, size)
            tree.extend({name: x.astype(np.float32) for name, x in zip(BRANCHES, values, strict=True)})
    return str(path)


def ours(path, keep_events=False, executor=None):
    return mc.read_dataset(
        (path, "events"),
        variable="mass",
        selection="isolation < 0.7",
        weight="weight",
        binning={"bins": 100, "range": [0, 200]},
        keep_events=keep_events,
        executor=executor,
    )


def bare(path):
    with uproot.open(path, array_cache=None) as file:
        return file["events"].arrays(BRANCHES, library="np")


@contextmanager
def rdataframe(python):
    """Give a function that fills in ROOT, or None without ROOT."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([python, "-c", RDATAFRAME], text=True, **pipes) as peer:

        def fill(path):
            print(json.dumps(path), file=peer.stdin, flush=True)
            return json.loads(peer.stdout.readline())

        yield fill if peer.stdout.readline() else None


def interleaved(works, repeats, clock=time.perf_counter):
    """Give the median seconds of each piece of work, and its last result."""
    seconds, results = {name: [] for name in works}, {}
    for _ in range(repeats):
        for name, work in works.items():
            gc.collect()  # so that none pays for another's garbage
            start = clock()
            results[name] = work()
            seconds[name].append(clock() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def peak_memory(path, keep_events):
    """Read in this process, which must be a new one. Give its peak in MB, and the entries in bins."""
    dataset = ours(path, keep_events)
    return peak_megabytes(), dataset.count.sum()


def peak_megabytes():
    if sys.platform != "linux":
        return np.nan
    # getrusage would report the peak of the parent as well.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def show(title, header, rows):
    print(f"\n{title}\n\n{tabulate(rows, header, 'github', disable_numparse=True)}", flush=True)


def against_peers(paths, entries, fill):
    columns = []
    for path in paths.values():
        works = {
            "uproot's bare read": partial(bare, path),
            "`read_dataset`, sums only": partial(ours, path),
            "`read_dataset`, keeping events": partial(ours, path, True),
        }
        if fill:
            np.testing.assert_allclose(ours(path).sumw, fill(path), rtol=1e-9)
            works["RDataFrame, compiled"] = partial(fill, path)
        seconds = interleaved(works, 5)[0].values()
        columns.append([f"{each:.2f} s ({each / next(iter(seconds)):.2f})" for each in seconds])
    title = f"{entries:,} entries on one thread. In brackets, the ratio to the bare read."
    show(title + ("" if fill else " ROOT was not found."), ["", *paths], zip(works, *columns, strict=True))


def growth(paths, seconds):
    rows = []
    for entries, path in paths.items():
        memory = ["not measured"] * 2
        if sys.platform == "linux":
            with ProcessPoolExecutor(2, SPAWN, max_tasks_per_child=1) as fresh:
                (sums, _), (events, kept) = fresh.map(peak_memory, [path] * 2, [False, True])
            memory = (
                f"{sums:.0f} MB",
                f"{events:.0f} MB ({(events - sums) * 1e6 / kept:.1f} more bytes an event)",
            )
        rows.append(
            [
                f"{entries:,}",
                f"{seconds[entries]:.2f} s",
                f"{seconds[entries] / entries * 1e9:.0f} ns",
                *memory,
            ]
        )
    header = "entries", "time", "per entry", "peak memory, sums only", "peak memory, keeping events"
    show("Growth with the size of a zlib file.", header, rows)


def large_files(paths):
    """Time each size in one process, and the larger in two."""
    small, entries = paths
    works = {size: partial(ours, path) for size, path in paths.items()}
    with ProcessPoolExecutor(2, SPAWN) as pool:
        list(pool.map(ours, [paths[small]] * 2))  # both workers do their imports
        seconds, results = interleaved({**works, "two": partial(ours, paths[entries], executor=pool)}, 3)
    np.testing.assert_array_equal(results["two"].sumw, results[entries].sumw)
    growth(paths, seconds)
    one, two = seconds[entries], seconds["two"]
    rows = [["1", f"{one:.2f} s", "1.00"], ["2", f"{two:.2f} s", f"{one / two:.2f}"]]
    title = f"{entries:,} entries in one file, with the workers already started."
    show(title, ["processes", "time", "speed-up"], rows)


def write_shapes(folder, count):
    """Write about `count` histograms of samples and variations. Give their names and the analysis."""
    rng = np.random.default_rng(1)
    samples, sides = [f"sample{i}" for i in range(20)], ("up", "down")
    systematics = [f"shape{i}" for i in range(max(count // 40 - 1, 1))]
    names = [*samples, *(f"{a}_{b}_{c}" for a in samples for b in systematics for c in sides)]
    histograms = {name: hist.Hist.new.Reg(20, 0, 1).Weight() for name in names}
    for histogram in histograms.values():
        histogram[...] = rng.uniform((90, 5), (110, 9), (20, 2))
    with uproot.recreate(folder / "shapes.root") as file:
        file.update({"data": (rng.poisson(2000, 20).astype(float), np.linspace(0, 1, 21)), **histograms})
    keys = {
        "data": "shapes.root:data",
        "samples": {name: {"source": "shapes.root:{sample}"} for name in samples},
        "systematics": {
            name: {"samples": samples, **{x: {"source": f"shapes.root:{{sample}}_{name}_{x}"} for x in sides}}
            for name in systematics
        },
    }
    (folder / "shapes.json").write_text(json.dumps(keys))
    return names, folder / "shapes.json"


def many_histograms(folder, count):
    names, analysis = write_shapes(folder, count)

    def with_uproot():
        with uproot.open(folder / "shapes.root") as file:
            return [(each.values(), each.variances()) for each in map(file.__getitem__, names)]

    def in_bulk():
        with open_histograms(folder / "shapes.root") as file:
            return [file.read(name).stored(flow=False) for name in names]

    works = {
        "uproot, contents and variances": with_uproot,
        "ours, the same": in_bulk,
        "`mc.load` of an analysis file, up to the likelihood": partial(mc.load, analysis),
    }
    seconds, results = interleaved(works, 5, time.process_time)
    np.testing.assert_array_equal(*list(results.values())[:2])
    peer = next(iter(seconds.values()))
    rows = [[name, f"{x / len(names) * 1e6:.0f} µs", f"{peer / x:.1f}"] for name, x in seconds.items()]
    title = f"{len(names):,} histograms of 20 bins in one file, in processor time."
    show(title, ["", "for each", "times as fast"], rows)


def write_analysis(path, source, systematics):
    keys = {
        "method": "poisson",
        "variable": "mass",
        "binning": {"bins": 100, "range": [0, 200]},
        "data": {"asimov": {}},
        "samples": {"top": {"source": source, "weight": "weight"}},
        "systematics": systematics,
    }
    path.write_text(json.dumps(keys))
    return path


def variations(folder, entries):
    """Time ten shapes of each kind, whose noise is summed as they are read."""
    source = write(folder / "varied.root", entries, COMPRESSIONS["zstd"])
    kinds = {
        "another weight": lambda x: {"weight": f"weight * (1 + {x} * isolation)"},
        "another variable": lambda x: {"variable": f"mass * (1 + {x})"},
        "another selection": lambda x: {"selection": f"isolation < 0.9 + {x}"},
    }
    works = {"none": partial(mc.load, write_analysis(folder / "none.json", source, {}))}
    for name, keys in kinds.items():
        shapes = {f"s{i}": {"up": keys(i / 500), "down": keys(-i / 500)} for i in range(1, 11)}
        works[name] = partial(mc.load, write_analysis(folder / f"{name}.json", source, shapes))
    seconds, _ = interleaved(works, 3, time.process_time)
    plain = seconds.pop("none")
    rows = [[name, f"{(x - plain) / entries / 20 * 1e9:.0f} ns"] for name, x in seconds.items()]
    title = (
        f"{entries:,} entries, whose nominal takes {plain / entries * 1e9:.0f} ns each, in processor time."
    )
    show(title, ["variation", "for each side and entry"], rows)


def load_alone(path):
    """Load in this process, which must be a new one. Give the seconds, its peak in MB, and the parameters."""
    start = time.process_time()
    parameters = len(mc.load(path).parameters)
    return time.process_time() - start, peak_megabytes(), parameters


def universes(folder, entries):
    """Read 1,000 universes of 20 directions, from a tenth of the entries and from all."""
    rng, rows, basket = np.random.default_rng(1), [], 5000
    draws = rng.normal(size=(20, 1000)).astype(np.float32)
    for size in (entries // 10, entries):
        with uproot.recreate(folder / "universes.root", compression=None) as file:
            tree = file.mktree("events", {"mass": "f4", "weight": "f4", "flux": np.dtype(("f4", (1000,)))})
            for start in range(0, size, basket):
                mass = rng.uniform(0, 200, min(basket, size - start)).astype(np.float32)
                flux = 1 + 0.01 * np.cos(np.outer(mass / 60, np.arange(20, dtype=np.float32))) @ draws
                tree.extend({"mass": mass, "weight": np.ones_like(mass), "flux": flux})
        path = write_analysis(folder / "universes.json", "universes.root", {"flux": {"universes": "flux"}})
        with ProcessPoolExecutor(1, SPAWN) as fresh:
            seconds, peak, parameters = fresh.submit(load_alone, path).result()
        rows.append([f"{size:,}", f"{seconds:.1f} s", f"{peak:.0f} MB", parameters])
    (folder / "universes.root").unlink()
    show("1,000 universes, not compressed.", ["entries", "processor time", "peak memory", "parameters"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--entries", type=int, default=10**7, help="of the small files; the large has ten times"
    )
    parser.add_argument("--root-python", default=sys.executable, help="an interpreter that can import ROOT")
    parser.add_argument("--histograms", type=int, default=5000, help="in the file of many histograms")
    parser.add_argument("--variations", type=int, default=2 * 10**6, help="entries of the file with shapes")
    parser.add_argument("--universes", type=int, default=10**6, help="entries of the file with universes")
    arguments = parser.parse_args()
    small, large = arguments.entries, 10 * arguments.entries
    with tempfile.TemporaryDirectory() as folder:
        if arguments.histograms:
            many_histograms(Path(folder), arguments.histograms)
        if arguments.variations:
            variations(Path(folder), arguments.variations)
        if arguments.universes:
            universes(Path(folder), arguments.universes)
        if not small:
            return
        paths = {name: write(Path(folder, f"{name}.root"), small, how) for name, how in COMPRESSIONS.items()}
        with rdataframe(arguments.root_python) as fill:
            against_peers(paths, small, fill)
        large_path = write(Path(folder, "large.root"), large, COMPRESSIONS["zlib"])
        large_files({small: paths["zlib"], large: large_path})


if __name__ == "__main__":
    main()
