"""Time reading and binning, against uproot's bare read and ROOT's RDataFrame, and print Markdown tables.

    python benchmarks/reading.py [--root-python PYTHON] [--entries 10000000]

It writes up to 1.5 GB to a temporary folder, and removes it. RDataFrame is timed if ROOT can be imported,
here or by the interpreter given. Each time is the median of interleaved runs, with the file in the page
cache, and includes opening the file.
"""

import argparse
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

import numpy as np
import uproot
from tabulate import tabulate

import mcllh_root as mc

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


def interleaved(works, repeats):
    """Give the median seconds of each piece of work, and its last result."""
    seconds, results = {name: [] for name in works}, {}
    for _ in range(repeats):
        for name, work in works.items():
            start = time.perf_counter()
            results[name] = work()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}, results


def peak_memory(path, keep_events):
    """Read in this process, which must be a new one. Give its peak in MB, and the entries in bins."""
    dataset = ours(path, keep_events)
    # getrusage would report the peak of the parent as well.
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return int(kilobytes) * 1024 / 1e6, dataset.count.sum()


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
    title = (
        f"{entries:,} entries on one thread. In brackets, the ratio to the bare read (target: 1.3 or less)."
    )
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
    show("Growth with the size of a zlib file (target: sums only stay flat and under 500 MB).", header, rows)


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
    title = f"{entries:,} entries in one file, with the workers already started (target: 1.7 or more)."
    show(title, ["processes", "time", "speed-up"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--entries", type=int, default=10**7, help="of the small files; the large has ten times"
    )
    parser.add_argument("--root-python", default=sys.executable, help="an interpreter that can import ROOT")
    arguments = parser.parse_args()
    small, large = arguments.entries, 10 * arguments.entries
    with tempfile.TemporaryDirectory() as folder:
        paths = {name: write(Path(folder, f"{name}.root"), small, how) for name, how in COMPRESSIONS.items()}
        with rdataframe(arguments.root_python) as fill:
            against_peers(paths, small, fill)
        large_path = write(Path(folder, "large.root"), large, COMPRESSIONS["zlib"])
        large_files({small: paths["zlib"], large: large_path})


if __name__ == "__main__":
    main()
