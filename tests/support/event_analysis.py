"""An analysis of reweighted events with every kind of variation. Format 3 was saved from it."""

import numpy as np
import uproot

EDGES = np.array([0.0, 0.3, 0.6, 1.0])
# No generator makes these, so that they stay those of the saved file.
_TURNS = np.arange(1.0, 61.0)
EVENTS = {
    "x": 1.2 * (_TURNS * 0.6180339887 % 1) - 0.05,
    "energy": 1 + _TURNS * 0.4142135624 % 1,
    "w": np.where(_TURNS % 11 == 0, 0.0, 0.5 + _TURNS * 0.7320508076 % 1),
    "flux": 1 + 0.1 * np.sin(np.outer(_TURNS, [1, 2, 3, 4])) + [0.1, -0.1, 0.05, -0.05],
}
OTHER = {name: values[:41] * 0.97 for name, values in EVENTS.items()}

TEXT = """\
method: poisson
variable: x
binning: [0, 0.3, 0.6, 1]
data: {asimov: {}}
poi: [mu, k]
samples:
  a: {source: mc.root, weight: w, norm: mu, reweight: energy^slope}
  b: {source: mc.root, weight: w, norm: k}
parameters: {slope: {start: 0, constraint: {mean: 0, sigma: 1}}}
penalties: [{expression: mu - k, width: 2}]
systematics:
  shift: {up: {variable: x + 0.05}, down: {variable: x - 0.05}}
  tilt: {up: {factor: 1 + x / 5}}
  curve: {knots: {-1: {factor: 1 - x / 9}, 1: {factor: 1 + x / 7}, 2.5: {variable: 1.1 * x}}}
  generator: {samples: [b], up: {source: other.root}}
  flux: {samples: [b], universes: flux}
"""


def write_tree(path, branches):
    """Write arrays as the tree "t", with a fixed-size list for a second axis."""
    with uproot.recreate(path) as file:
        types = {
            name: np.dtype((x.dtype, x.shape[1:])) if isinstance(x, np.ndarray) else x.type.content
            for name, x in branches.items()
        }
        file.mktree("t", types).extend(branches)


def write(directory, text=TEXT):
    """Write the trees and the analysis file, and give the path of the latter."""
    write_tree(directory / "mc.root", EVENTS)
    write_tree(directory / "other.root", OTHER)
    (directory / "analysis.yaml").write_text(text)
    return directory / "analysis.yaml"


def by_entry(x=EVENTS["x"], w=EVENTS["w"]):
    """Give a row for each entry, with its weight in its bin."""
    return w[:, None] * ((x[:, None] >= EDGES[:-1]) & (x[:, None] < EDGES[1:]))
