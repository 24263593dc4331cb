"""Fit templates from standard input with ROOT's TFractionFitter. fits.py runs this in a Python with ROOT."""

import ctypes
import json
import statistics
import sys
import time

import ROOT


def histogram(name, counts):
    filled = ROOT.TH1D(name, "", len(counts), 0, 1)
    for i, count in enumerate(counts, 1):
        filled.SetBinContent(i, count)
    return filled


def main():
    given = json.load(sys.stdin)
    data = histogram("data", given["data"])
    templates = [histogram(f"template{j}", counts) for j, counts in enumerate(given["templates"])]
    array = ROOT.TObjArray()
    for template in templates:
        array.Add(template)
    times = []
    for _ in range(9):
        fitter = ROOT.TFractionFitter(data, array, "Q")
        ROOT.SetOwnership(fitter, False)
        started = time.process_time()
        status = int(fitter.Fit())
        times.append(time.process_time() - started)
        assert status == 0
    results = [(ctypes.c_double(), ctypes.c_double()) for _ in templates]
    for j, pair in enumerate(results):
        fitter.GetResult(j, *pair)
    fractions, errors = ([x.value for x in column] for column in zip(*results, strict=True))
    print(json.dumps({"seconds": statistics.median(times), "fractions": fractions, "errors": errors}))


if __name__ == "__main__":
    main()
