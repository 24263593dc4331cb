"""Named expressions, `each`, the warning of large variations, and covariances in files."""

import pickle
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from support import event_analysis
from support.event_analysis import EVENTS, by_entry

import mcllh_root as mc

X, ENERGY, W, FLUX = EVENTS.values()
MATRICES = Path(__file__).parents[1] / "io" / "matrices.root"
COVARIANCE, MEAN = np.array([[4, 1, 0.5], [1, 2, -0.25], [0.5, -0.25, 1]]), np.array([0.5, 0, -1])
HEAD = "method: poisson\nbinning: [0, 0.3, 0.6, 1]\ndata: {asimov: {}}\n"
PLAIN = HEAD + "variable: x\nsamples: {a: {source: mc.root, weight: w / 50, norm: mu}}\n"
THREE = PLAIN + "systematics: {all: {each: [p1, p2, p3], rate: 1.1}}\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = event_analysis.write(tmp_path_factory.mktemp("events")).parent
    (folder / "matrices.root").write_bytes(MATRICES.read_bytes())
    np.save(folder / "c.npy", COVARIANCE)
    np.save(folder / "objects.npy", COVARIANCE.astype(object))
    (folder / "pickle.npy").write_bytes(pickle.dumps(COVARIANCE))
    np.savez(folder / "both.npz", c=COVARIANCE, mean=MEAN)
    np.savetxt(folder / "c.csv", COVARIANCE, delimiter=",", header="p1, p2, p3")
    np.savetxt(folder / "mean.txt", MEAN)
    (folder / "sheet.csv").write_text('"4";1;0.5;\r\n1;2;-0.25;\r\n0.5;-0.25;1;\r\n;;;\r\n', "utf-16")
    (folder / "titled.csv").write_text("p1,p2,p3\n4,1,0\n1,2,0\n0,0,1\n")
    with uproot.recreate(folder / "h.root") as file:
        file["c"] = hist.Hist(*hist.Hist.new.Reg(3, 0, 3).Reg(3, 0, 3).Double().axes, data=COVARIANCE)
        file["mean"] = MEAN, np.arange(4.0)
    return folder


@pytest.fixture
def load(folder):
    def load(text):
        (folder / "a.yaml").write_text(text)
        return mc.load(folder / "a.yaml")

    return load


def test_named_expressions_serve_everywhere(load):
    llh = load(
        HEAD
        + "expressions: {gain: 1.1, x: gain * x, low: energy < 1.7, total: 1 + mu, abs: w, f: 2 * flux}\n"
        "variable: x\nselection: low\n"
        "samples: {a: {source: mc.root, weight: 'abs(abs) * f[1]', norm: 2 * total}}\n"
        "systematics: {s: {up: {variable: x / gain}}}\n"
    )
    weights = 6 * W * 2 * FLUX[:, 1] * (ENERGY < 1.7)
    np.testing.assert_allclose(llh.yields(mu=2)["a"].sumw, by_entry(1.1 * X, weights).sum(0))
    np.testing.assert_allclose(llh.yields(mu=2, s=1)["a"].sumw, by_entry(X, weights).sum(0))
    assert llh.binning.labels == ("x",)


def test_each_makes_systematics_and_their_group(load):
    llh = load(
        PLAIN + "systematics:\n"
        "  knobs: {each: [energy, x], up: {factor: 'flux[{index}] * (1 + {systematic} / 10)'}}\n"
        "  x: {rate: 1.5}\n"
    )
    assert (list(llh.parameters), llh.groups) == (["mu", "energy", "x"], {"knobs": ("energy", "x")})
    for name, factor in (("energy", FLUX[:, 0] * (1 + ENERGY / 10)), ("x", 1.5 * FLUX[:, 1] * (1 + X / 10))):
        np.testing.assert_allclose(llh.yields(**{name: 1})["a"].sumw, by_entry(w=W * factor / 50).sum(0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expressions: {u: v + 1, v: x}", "line 6: expressions.u: it uses 'v', which must then come before"),
        ("expressions: {a b: x}", "one word"),
        ("expressions: {u: x +}", "expressions.u: cannot read"),
        ("expressions: {u: [x]}", "expressions.u: must be text or a number"),
        ("expressions: {mu: x}\nparameters: {mu: {}}", "also in `parameters`"),
        (f"expressions: {{e0: x, {', '.join(f'e{i + 1}: e{i} + e{i}' for i in range(40))}}}", "over 50,000"),
        ("systematics:\n  g:\n    each: [p]\n    up: {wieght: w}", "line 9: systematics.g.up.wieght: no key"),
        ("systematics:\n  g: {each: [p], rate: 2}\n  h: {rate: -1}", "line 8: systematics.h.rate: must"),
        ("systematics: {g: {each: [p, p], rate: 2}}", "systematics.g.each: the name 'p' is listed twice"),
        ("systematics: {g: {each: p, rate: 2}}", "must be a list"),
        ("systematics: {g: {knots: {one: {}}}}", "systematics.g.knots.one: a knot is a value"),
        ("systematics: {g: {rate: 2, noise: none}}", "`noise` does not go with `rate`"),
        ("poi: [mu, nu]", r"poi\[1\]: no parameter 'nu'"),
        ("penalties: [{expression: mu - nu, width: 1}]", r"penalties\[0\].expression: no parameter 'nu'"),
        ("constraints: [{parameters: [nu], mean: 0, covariance: [[1]]}]", "no parameter 'nu'"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(mc.InputError, match=message):
        load(PLAIN + text)


@pytest.mark.parametrize(
    "entry",
    ["up: {weight: energy}", "down: {factor: w / 50}", "universes: flux * w / 50", "knots: {2: {weight: w}}"],
)
def test_a_forgotten_or_repeated_weight_is_reported(load, folder, entry):
    before = f"{by_entry().sum() / 50:.5g}"
    with pytest.warns(mc.AnalysisWarning, match=f"systematic 's' .* takes sample 'a' from {before} to"):
        load(PLAIN + f"systematics: {{s: {{{entry}}}}}")
    with pytest.warns(mc.AnalysisWarning):
        mc.build(folder / "a.yaml", folder / "t.root")
    with pytest.warns(mc.AnalysisWarning, match="takes sample"):
        mc.load(folder / "t.root")


@pytest.mark.parametrize("entry", ["down: {factor: 0}", "knots: {-3: {factor: x / 9}, 3: {factor: 4 + x}}"])
def test_large_variations_that_are_meant_pass_quietly(load, entry):
    assert "s" in load(PLAIN + f"systematics: {{s: {{{entry}}}}}").parameters


@pytest.mark.parametrize(
    ("covariance", "mean"),
    [
        ("matrices.root:full", "matrices.root:mean"),
        ("matrices.root:full_float", "h.root:mean"),
        ("matrices.root:symmetric", "both.npz:mean"),
        ("h.root:c", "mean.txt"),
        ("c.npy", "mean.txt"),
        ("both.npz:c", MEAN.tolist()),
        ("c.csv", 0),
        ("sheet.csv", 0),
    ],
)
def test_a_covariance_from_a_file(load, covariance, mean):
    llh = load(
        THREE + f"constraints:\n- parameters: [p1, p2, p3]\n  covariance: {covariance}\n  mean: {mean}"
    )
    (joint,) = llh.core.description.joint
    np.testing.assert_allclose(joint.covariance, COVARIANCE)
    np.testing.assert_equal([each.mean for each in joint.marginals], MEAN if mean else 0 * MEAN)
    assert covariance.split(":")[0] in [each["path"] for each in llh.core.description.provenance.inputs]


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ("pickle.npy", "a pickle is never loaded"),
        ("objects.npy", "allow_pickle"),
        ("both.npz", "name one"),
        ("both.npz:cc", "did you mean 'c'"),
        ("both.npz:mean", r"shape \(3,\), but there are 3 parameters"),
        ("titled.csv", "line 1: 'p1,p2,p3' must be numbers alone"),
        ("c.csv:c", "holds one array"),
        ("matrices.root:symmetric_float", "is a TMatrixTSym<float>"),
        ("mc.root:t", "not a histogram"),
        ("nowhere.npy", "nowhere.npy"),
    ],
)
def test_a_faulty_covariance_file(load, covariance, message):
    with pytest.raises(mc.InputError, match=rf"line 7: constraints\[0\].covariance: .*{message}"):
        load(THREE + f"constraints: [{{parameters: [p1, p2, p3], mean: 0, covariance: '{covariance}'}}]")


def test_a_prior_may_have_further_parameters(load):
    joint = "constraints: [{parameters: [p1, p2, %s], mean: 0, covariance: c.npy}]"
    assert "far" in load(THREE + joint % "far").parameters
    with pytest.warns(mc.AnalysisWarning, match="'p_3'; is it 'p3'"):
        load(THREE + joint % "p_3")
