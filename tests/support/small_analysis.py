"""An analysis small enough to work out by hand. The saved templates of format 1 were built from it."""

import hist
import numpy as np
import uproot

import mcllh_root as mc

EDGES = [0, 1, 2, 3]
SIGNAL = {
    "x": np.array([0.5, 1.5, 1.5, 2.5, 0.5, 1.5, 9.0]),
    "energy": np.array([1.0, 2.0, 4.0, 3.0, 5.0, 2.5, 1.0]),
    "jets": np.array([1, 1, 2, 1, 0, 0, 1], dtype=np.int32),
    "w": np.array([0.5, 1.0, 0.25, 2.0, 0.75, 1.5, 1.0]),
}
BACKGROUND = {"signal_region": [6, 0, 3], "control": [20, 12, 9]}  # unweighted events
DATA = {"signal_region": [4, 2, 3], "control": [11, 9, 2]}

TEXT = """\
method: {name: gen2, empty_bins: all}
variable: x
regions:
  signal_region: {selection: jets >= 1}
  control: {selection: jets == 0, mask: {exclude: [[2, .inf]]}}
data: "histograms.root:{region}/data"
samples:
  signal: {source: "{sample}.root", weight: w, norm: mu, reweight: (energy / 2)^slope}
  background: {source: "histograms.root:{region}/{sample}", scale: 0.5}
parameters:
  slope: {start: 0, limits: [-3, .inf], constraint: {mean: 0, sigma: 2}}
systematics:
  lumi: {samples: [background], rate: 1.1}
  tilt: {samples: [signal], up: {weight: w * (1 + x / 10)}, down: {weight: w * (1 - x / 20)}}
"""
POINT = {"mu": 1.3, "slope": 0.4, "lumi": -1.0, "tilt": 1.0}


def write(directory, text=TEXT):
    """Write the ROOT files and the analysis file, and give the path of the latter."""
    with uproot.recreate(directory / "signal.root") as file:
        file.mktree("events", {name: values.dtype for name, values in SIGNAL.items()}).extend(SIGNAL)
    with uproot.recreate(directory / "histograms.root") as file:
        for region in DATA:
            for name, counts in (("data", DATA), ("background", BACKGROUND)):
                file[f"{region}/{name}"] = hist.Hist(hist.axis.Variable(EDGES), data=counts[region])
    (directory / "analysis.yaml").write_text(text)
    return directory / "analysis.yaml"


def likelihood(method, as_ratio=False):
    """Make the same likelihood from arrays, with no file. `as_ratio` gives the variations as yields."""
    regions = []
    for region, passes in (("signal_region", SIGNAL["jets"] >= 1), ("control", SIGNAL["jets"] == 0)):
        x, energy, w = (SIGNAL[name][passes] for name in ("x", "energy", "w"))
        signal, up, down = (
            mc.Dataset.from_events(x, weights, binning=EDGES, columns={"energy": energy})
            for weights in (w, w * (1 + x / 10), w * (1 - x / 20))
        )
        if as_ratio:
            up, down = up.sumw, down.sumw
        background = mc.Dataset.from_histogram((np.array(BACKGROUND[region]), np.array(EDGES)), scale=0.5)
        regions.append(
            mc.Likelihood(
                DATA[region],
                {"signal": signal, "background": background},
                method=method,
                norms={"signal": "mu"},
                reweights={"signal": "(energy / 2)^slope"},
                parameters={"slope": {"start": 0, "constraint": {"mean": 0, "sigma": 2}}},
                systematics={
                    "lumi": {"samples": ["background"], "rate": 1.1},
                    "tilt": {"samples": ["signal"], "up": up, "down": down},
                },
                mask=[True, True, region != "control"],
                name=region,
            )
        )
    return regions[0] + regions[1]
