"""Small datacards with their histograms, and Combine's formulas written out as a reference."""

import numpy as np
from support.root_histograms import saved, th1

COUNTING = """\
imax 2 channels
jmax 2
kmax *
------------
bin          ee    mm
observation  7     12
------------
bin          ee    ee    ee    mm    mm    mm
process      sig   top   ww    sig   top   ww
process      0     1     2     0     1     2
rate         2     3     1.5   4     6     2.5
------------
"""
RATES = np.array([[2, 3, 1.5], [4, 6, 2.5]])
OBSERVED = np.array([7, 12])

SHAPES = """\
shapes * * shapes.root $PROCESS $PROCESS_$SYSTEMATIC
bin sr
observation 61
bin      sr   sr   sr
process  sig  top  ww
process  0    1    2
rate     -1   40.2 -1
"""
HISTOGRAMS = {
    "data_obs": [33, 17, 8, 3],
    "sig": [1.0, 2.5, 4.0, 1.5],
    "top": [25.0, 11.0, 3.5, 0.5],
    "ww": [6.0, 4.0, 2.0, 0.0],
    "top_jesUp": [29.0, 11.5, 2.0, 0.1],
    "top_jesDown": [22.0, 11.0, 4.5, 1.5],
    "top_pdfUp": [24.0, 12.0, 3.6, 0.41],  # the same sum, within 0.001
    "top_pdfDown": [26.5, 9.5, 3.3, 0.69],
    "ww_jesUp": [6.5, 4.0, 1.5, 0.6],
    "ww_jesDown": [5.0, 4.2, 2.1, 0.0],
}
VARIANCES = {"sig": [0.01, 0.1, 0.2, 0.5], "top": [4.0, 3.0, 2.0, 0.5], "ww": [1.0, 1.0, 0.1, 0.0]}


def write(folder, text, name="card.txt", **changed):
    """Write a card, and shapes.root with some histograms changed or, for None, left out."""
    histograms = {
        name: th1(
            values, sumw2=[0, *VARIANCES[name], 0] if len(VARIANCES.get(name, "")) == len(values) else ()
        )
        for name, values in (HISTOGRAMS | changed).items()
        if values is not None
    }
    if "shapes.root" in text:
        saved(folder / "shapes.root", **histograms)
    (folder / name).write_text(text, "utf-8")
    return folder / name


def step(u):
    return (3 * u**5 - 10 * u**3 + 15 * u) / 8 if abs(u) < 1 else np.sign(u)


def asymmetric(theta, down, up):
    a, b = np.log(up), -np.log(down)
    return np.exp(theta * ((a + b) / 2 + step(2 * theta) * (a - b) / 2))


def morphed(process, pulls, *, histograms=HISTOGRAMS, log=False, raw=False, lifted=False):
    """Give a column's factor, and its fractions before any floor. `pulls` has name to (entry, theta)."""
    nominal = np.array(histograms[process], float)
    f0, q = nominal / nominal.sum(), min([1, *(entry for entry, _ in pulls.values())])
    factor, shift = 1.0, 0.0
    for name, (entry, theta) in pulls.items():
        down, up = (np.array(histograms[f"{process}_{name}{side}"]) for side in ("Down", "Up"))
        ratios = np.ones(2) if raw else np.array([down.sum(), up.sum()]) / nominal.sum()
        if abs(ratios - 1).max() > 0.001:
            factor *= asymmetric(theta, *ratios**entry)
        sides = [h / nominal.sum() / ratio for h, ratio in zip((down, up), ratios, strict=True)]
        if log:
            sides = [
                np.array([np.log(a / b) if min(a, b) > 0 else 0 for a, b in zip(f, f0, strict=True)])
                for f in sides
            ]
        minus, plus = sides if log else (f - f0 for f in sides)
        x = entry * theta
        shift = shift + x / 2 * ((plus - minus) + (plus + minus) * step(x / q))
    if log:
        return factor, f0 * np.exp(shift) / (f0 * np.exp(shift)).sum()
    return factor, (np.maximum(f0, 1e-9) if lifted else f0) + shift


def renormalised(fractions):
    return np.maximum(fractions, 1e-9) / np.maximum(fractions, 1e-9).sum()


def poisson(counts, means):
    return np.sum(np.asarray(counts) * np.log(means) - means)
