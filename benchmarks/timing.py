"""What the benchmarks share: the standard input, its peer, and interleaved timing."""

import platform
import time
import warnings
from pathlib import Path

import numpy as np
from iminuit.cost import Template

import mcllh_root as mc
from mcllh_root.kernels import BUILD


def interleaved(*calls, rounds=15, seconds=0.01):
    """Give each call's median processor time over rounds in which they take turns."""
    repeats = []
    for call in calls:
        call()
        started = time.process_time()
        call()
        repeats.append(max(1, int(seconds / max(time.process_time() - started, 1e-6))))
    times = np.empty((rounds, len(calls)))
    for row in times:
        for i, (call, repeat) in enumerate(zip(calls, repeats, strict=True)):
            started = time.process_time()
            for _ in range(repeat):
                call()
            row[i] = (time.process_time() - started) / repeat
    return np.median(times, axis=0)


def once(call, clock=time.process_time):
    """Give the time of one call, and its result."""
    started = clock()
    result = call()
    return clock() - started, result


def simulate(bins, *, count=20.0, datasets=3, events=20, seed=1):
    """Give data of about `count` a bin, and datasets of about `events` weighted events a cell."""
    rng = np.random.default_rng(seed)
    binning = {"bins": bins, "range": [0, bins]}
    samples = {}
    for j in range(datasets):
        values = np.repeat(np.arange(bins) + 0.5, np.maximum(rng.poisson(events, bins), 1))
        weights = rng.gamma(4.0, count / (4.0 * datasets * events), len(values))
        samples[f"d{j}"] = mc.Dataset.from_events(values, weights, binning=binning)
    return rng.poisson(count, bins), samples


def likelihood(data, samples, method="gen2", **keywords):
    """Give every dataset a norm of its own."""
    with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
        return mc.Likelihood(
            data, samples, method=method, norms={name: f"mu_{name}" for name in samples}, **keywords
        )


def our_call(data, samples, method="gen2"):
    llh = likelihood(data, samples, method)
    return lambda: llh.logl(mu_d0=1.1, mu_d1=0.9, mu_d2=1.0)


def template_cost(data, samples):
    templates = [np.stack([sample.sumw, sample.sumw2], axis=-1) for sample in samples.values()]
    return Template(data, np.arange(len(data) + 1), templates, method="asy")


def peer_call(data, samples):
    cost = template_cost(data, samples)
    yields = [
        norm * sample.sumw.sum() for norm, sample in zip((1.1, 0.9, 1.0), samples.values(), strict=True)
    ]
    return lambda: cost(*yields)


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def print_header():
    print("| Work | Ours | Peer | Ours over the peer |\n|---|---|---|---|")


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_ratio(work, ours, peer):
    print_row(work, duration(ours), duration(peer), f"{ours / peer:.2g}")


def hardware():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return f"{names[0].partition(':')[2].strip() if names else platform.processor()}, kernel build {BUILD}"
