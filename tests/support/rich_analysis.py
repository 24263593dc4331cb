"""An analysis with the keys for a search. The saved templates of format 2 were built from it."""

import hist
import numpy as np
import uproot

import mcllh_root as mc

SUMW = {"signal": [1.0, 4.0, 2.0], "top": [20.0, 9.0, 3.0], "fakes": [6.0, 5.0, 0.5]}
SUMW2 = {"signal": [0.1, 0.2, 0.1], "top": [2.0, 1.5, 1.0], "fakes": [3.0, 2.0, 0.25]}
TOP_UP = [22.0, 9.5, 2.0]

TEXT = """\
method: bin_parameters
poi: k
label: mass
unit: GeV
data: {asimov: {k: 2}}
regions:
  signal_region:
  validation: {mask: false}
samples:
  signal: {<<: &all {source: "all.root:h", select: {process: "{sample}", variation: nominal}}, norm: k}
  top: {<<: *all, morphing: {log: true, normalise: true, floor: 1e-9}}
  fakes: {<<: *all, norm: n / 4}
parameters:
  n: {constraint: {count: 4}}
  lopsided: {constraint: {mean: 0.1, sigma: [0.5, 2]}}
  flat: {constraint: false, limits: [-1, 1]}
systematics:
  jes: {samples: [top], up: {select: {variation: up}}, blend: 0.5}
  lumi: {rate: [0.9, 1.2], interpolation: blended}
  lopsided: {samples: [signal], rate: 1.1}
  flat: {samples: [fakes], rate: 2}
  stat: {samples: [top, fakes], regions: [signal_region], per_bin: poisson, simulation: true}
  closure: {samples: [fakes], per_bin: gaussian, sigma: [0.1, 0.2, 0.3], names: [a, null, b]}
constraints:
  - {parameters: [jes, lumi], mean: [0, 0], covariance: [[1, 0.5], [0.5, 2]]}
groups: {detector: [jes, lumi]}
"""


def write(directory, text=TEXT):
    """Write the histogram and the analysis file, and give the path of the latter."""
    axes = hist.Hist.new.StrCat(list(SUMW), name="process").StrCat(["nominal", "up"], name="variation")
    histogram = axes.Reg(3, 0, 30).Weight()
    histogram.view().value = [[sumw, TOP_UP] for sumw in SUMW.values()]
    histogram.view().variance = [[sumw2, sumw2] for sumw2 in SUMW2.values()]
    with uproot.recreate(directory / "all.root") as file:
        file["h"] = histogram
    (directory / "analysis.yaml").write_text(text)
    return directory / "analysis.yaml"


def likelihood(method):
    """Make the same likelihood from arrays, with no file, and without the masked region."""
    return mc.Likelihood(
        {"asimov": {"k": 2}},
        {name: mc.Dataset.from_moments(SUMW[name], SUMW2[name]) for name in SUMW},
        method=method,
        norms={"signal": "k", "fakes": "n / 4"},
        morphing={"top": {"log": True, "normalise": True, "floor": 1e-9}},
        parameters={
            "n": {"constraint": {"count": 4}},
            "lopsided": {"constraint": {"mean": 0.1, "sigma": [0.5, 2]}},
            "flat": {"constraint": None, "limits": [-1, 1]},
        },
        systematics={
            "jes": {"samples": ["top"], "up": np.array(TOP_UP), "down": np.array([18, 8.5, 4]), "blend": 0.5},
            "lumi": {"rate": [0.9, 1.2], "interpolation": "blended"},
            "lopsided": {"samples": ["signal"], "rate": 1.1},
            "flat": {"samples": ["fakes"], "rate": 2},
            "stat": {"samples": ["top", "fakes"], "per_bin": "poisson", "simulation": True},
            "closure": {
                "samples": ["fakes"],
                "per_bin": "gaussian",
                "sigma": [0.1, 0.2, 0.3],
                "names": ["a", None, "b"],
            },
        },
        constraints=[{"parameters": ["jes", "lumi"], "mean": [0, 0], "covariance": [[1, 0.5], [0.5, 2]]}],
    )


def assert_same(llh, method):
    """Hold a likelihood that was loaded against the one from arrays."""
    expected = likelihood(method)
    point = {name: each.start + 0.05 * i for i, (name, each) in enumerate(expected.parameters.items())}
    assert dict(llh.parameters) == dict(expected.parameters)
    assert np.isclose(llh.logl(**point), expected.logl(**point), rtol=1e-12, atol=0)
    assert (llh.poi, llh.groups, llh.asimov_values) == ("k", {"detector": ("jes", "lumi")}, {"k": 2})
    assert llh.regions["validation"].binning.labels == ("mass [GeV]",)
