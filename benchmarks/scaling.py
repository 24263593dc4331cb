"""Show how time and memory grow with bins, datasets and events, and how near the recurrence is to the peak.

python benchmarks/scaling.py
"""

import ctypes
import gc
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
from timing import duration, interleaved, likelihood, print_row, simulate

import mcllh_root as mc
from mcllh_root.kernels import BUILD

# Twelve independent chains of multiply-adds, at the width of the build: as many as the processor can do.
PEAK = """
typedef double vec __attribute__((vector_size(8 * LANES)));
double spin(long steps, double factor) {
    vec x[12], sum = {0};
    for (int j = 0; j < 12; j++) x[j] = sum + (double)j;
    for (long i = 0; i < steps; i++)
        for (int j = 0; j < 12; j++) x[j] = x[j] * factor + factor;
    for (int j = 0; j < 12; j++) sum += x[j];
    double total = 0;
    for (int j = 0; j < LANES; j++) total += sum[j];
    return total;
}
"""
WIDTHS = {"portable": (2, []), "avx2": (4, ["-mavx2", "-mfma"]), "avx512": (8, ["-mavx512f", "-mfma"])}


def moments(bins, datasets, count=20.0):
    rng = np.random.default_rng(1)
    sums = count / datasets * rng.gamma(20, 1 / 20, (datasets, bins))
    return rng.poisson(count, bins), {
        f"d{j}": mc.Dataset.from_moments(x, x * x / 16) for j, x in enumerate(sums)
    }


def growth(label, unit, sizes, make):
    calls = [llh.logl for llh in map(make, sizes)]
    each = interleaved(*calls, rounds=5) / sizes
    print_row(label, ", ".join(f"{size:,}" for size in sizes), f"{', '.join(map(duration, each))} {unit}")


def allocated():
    """Give the bytes in use, from glibc, which sees the kernels' own allocations as well as NumPy's."""

    class Info(ctypes.Structure):
        _fields_ = [("fields", ctypes.c_size_t * 10)]

    gc.collect()
    info = ctypes.CDLL(None).mallinfo2
    info.restype = Info
    fields = info().fields
    return fields[4] + fields[7]  # mapped and heap


def memory():
    print("\n| Method | Bytes a cell at 20 counts | At 1e6 counts |\n|---|---|---|")
    for name in ("gen2", "gen3", "barlow_beeston"):
        sizes = []
        for count in (20, 1e6):
            before = allocated()
            llh = likelihood(*moments(100_000, 3, count), name)
            llh.logl_gradient()
            sizes.append(round((allocated() - before) / 300_000))
            del llh
        print_row(f"`{name}`", *sizes)


def peak():
    lanes, flags = WIDTHS[BUILD]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "peak.c"), Path(folder, "peak.so")
        source.write_text(PEAK)
        options = ["-O3", "-ffp-contract=fast", "-shared", "-fPIC", f"-DLANES={lanes}", *flags]
        subprocess.run([*sysconfig.get_config_var("CC").split(), *options, source, "-o", library], check=True)
        spin = ctypes.CDLL(str(library)).spin
    print("\n| Datasets | Multiply-adds a second | The processor's peak | Share |\n|---|---|---|---|")
    for datasets in (3, 12):
        samples = moments(1024, datasets, 250)[1]
        calls = [likelihood(np.full(1024, count), samples).logl for count in (100, 400)]
        few, many, spun = interleaved(*calls, lambda: spin(ctypes.c_long(100_000), ctypes.c_double(0.5)))
        # The difference leaves the steps alone. A step needs two multiply-adds a term, and two more.
        ours, most = 1024 * 300 * (2 * datasets + 2) / (many - few), 100_000 * 12 * lanes / spun
        print_row(datasets, f"{ours:.2g}", f"{most:.2g}", f"{ours / most:.0%}")


def main():
    print("| What grows | Sizes | Time of a call |\n|---|---|---|")
    growth("Bins, `gen2`", "a bin", [10**3, 10**4, 10**5, 10**6], lambda bins: likelihood(*moments(bins, 3)))
    growth(
        "Datasets, `gen2`, 1,024 bins", "a dataset", [3, 10, 30, 100], lambda n: likelihood(*moments(1024, n))
    )
    for name in ("gluesenkamp2018", "chirkin"):
        sizes = [10**5, 10**6, 10**7]
        growth(
            f"Events, `{name}`, 100 bins",
            "an event",
            sizes,
            lambda n, name=name: likelihood(*simulate(100, events=n / 300), name),
        )
    memory()
    peak()


if __name__ == "__main__":
    main()
