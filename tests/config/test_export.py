"""Exports read back as the model, pyhf agrees with them, and what a format lacks is refused or reported."""

import json
import warnings

import numpy as np
import pyhf
import pytest
import uproot
from support.cards import COUNTING, HISTOGRAMS, SHAPES, write

import mcllh_root as mc
from mcllh_root.cli import main
from mcllh_root.exporting import export

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pyhf's use of jsonschema

MAPS = [
    "map=ee/sig:a[1,-5,5]",
    "map=mm/sig:b[0.5]",
    'map=.*/ww:f=expr::f("1+a*c/2.",a,c)',
    "map=no:c[0,-1,1]",
]
SHAPE_ROWS = "jes shape? - 0.5 2\npdf shape - 1 -\nlumi lnN 1.02 0.9/1.2 -\n"
CARDS = {
    "rates": COUNTING + "a lnN 1.1 - 0.8/1.3 - - -\na lnN 1.2 - - - - -\nu lnU - 2 - - 2 -\ng group = a u",
    "gammas": COUNTING + "n gmN 6 - 0.5 - - 1 -\nm gmM - - 0.3 - - 0.3\nz gmN 0 - - 1.5 - - -",
    "formulas": COUNTING
    + "k rateParam * top 1.1 [0,3]\nf rateParam mm ww (@0>1?sqrt(@0):1)*exp(-@1)/@2 k,x,c\n"
    + "x extArg 0.1\nx param 0.2 -0.1/+0.3\nc extArg 2 [const]\nidle param 0 2",
    "frozen": COUNTING
    + "a lnN 1.1 - - - 1.3 -\nk rateParam * ww 1.2\nnuisance edit freeze a\nnuisance edit freeze k",
    "negative": COUNTING.replace("1.5   4", "-0.5  4") + "a lnN - - 1.3 - - -",
    "penalty": COUNTING + "a lnN 1.1 - - - 1.3 -\nc constr r-1+a/2. 0.3",
    "shapes": SHAPES + SHAPE_ROWS,
    "small rate": SHAPES + "jes shape - 0.01 -\npdf shape - 0.5 -\n",
    "flat shape": SHAPES + "jes shapeU - 1 1\n",
    "two shapes of one name": SHAPES + "jes shape - 1 1\npdf shape - 1 -\nnuisance edit rename pdf jes\n",
    "logarithmic": SHAPES + "jes shapeN - 0.5 1\npdf shapeN - 2 -\n",
    "gmN on a shape": SHAPES + "jes shape - 1 1\nn gmN 20 - 2.01 -\n",
    **{
        f"autoMCStats {words}": SHAPES + SHAPE_ROWS + f"n gmN 24 - - 0.5\n* autoMCStats {words}"
        for words in ("10", "0", "30 1", "5 0 2", "-1")
    },
    "logarithmic autoMCStats": SHAPES + "jes shapeN - 0.5 1\n* autoMCStats 10",
}


def points(llh, n=4):
    generator = np.random.default_rng(1)
    for _ in range(n):
        yield {
            name: float(
                np.clip(
                    x.start + generator.normal() * (x.constraint.sigma if x.constraint else 0.3),
                    x.limits[0] + 0.01,
                    x.limits[1],
                )
            )
            for name, x in llh.parameters.items()
            if not x.fixed
        }


def assert_same(llh, other, names=None):
    for point in points(llh):
        moved = {(names or {}).get(name, name): x for name, x in point.items()}
        assert other.logl(**moved) - other.logl() == pytest.approx(llh.logl(**point) - llh.logl(), abs=1e-7)


def assert_pyhf_agrees(llh, file, names=None):
    workspace = pyhf.Workspace(json.loads(file.read_text()))
    model = workspace.model(clip_sample_data=0)
    data, start = workspace.data(model), model.config.suggested_init()
    for point in points(llh):
        moved = {(names or {}).get(name, name): x for name, x in point.items()}
        assert set(moved) <= set(model.config.par_names)
        x = [moved.get(name, own) for name, own in zip(model.config.par_names, start, strict=True)]
        change = model.logpdf(x, data)[0] - model.logpdf(start, data)[0]
        assert change == pytest.approx(llh.logl(**point) - llh.logl(), abs=1e-7)


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
        return function(*arguments, **keywords)


def model(names=("signal", "top", "jes", "main"), method="poisson", **changed):
    signal, top, jes, region = names
    keywords = {
        "norms": {signal: "mu", top: "2 * k"},
        "systematics": {
            "lumi": {"rate": 1.03},
            jes: {"samples": [top], "up": [12.0, 6.0, 2.0], "down": [9.0, 5.5, 3.0]},
        },
    }
    datasets = {
        signal: mc.Dataset.from_moments([1.0, 4.0, 7.0], [0.01, 0.1, 0.2]),
        top: mc.Dataset.from_moments([10.0, 6.0, 2.5], [0.5, 0.4, 0.9]),
    }
    return mc.Likelihood([22, 15, 13], datasets, method=method, name=region, **keywords | changed)


@pytest.mark.parametrize("name", CARDS)
def test_a_card_returns_as_it_was(tmp_path, name):
    llh = quietly(mc.load, write(tmp_path, CARDS[name]))
    assert export(llh, tmp_path / "out.txt").exact
    back = quietly(mc.load, tmp_path / "out.txt")
    assert_same(llh, back)
    assert (back.pois, back.groups) == (llh.pois, llh.groups)
    assert back.parameters.keys() == llh.parameters.keys()
    for each, own in llh.parameters.items():
        other = back.parameters[each]
        assert (other.start, other.limits, other.fixed) == (pytest.approx(own.start), own.limits, own.fixed)


def test_a_card_with_several_parameters_of_interest_has_its_options(tmp_path):
    llh = mc.load(write(tmp_path, COUNTING + "p constr a-b 0.5"), physics=MAPS)
    result = export(llh, tmp_path / "out.txt")
    assert "multiSignalModel --PO 'map=ee/sig$:a[1,-5,5]'" in result.command
    text = (tmp_path / "out.txt").read_text()
    assert "FAKE" in text  # or Combine would ignore the penalty
    bare = write(tmp_path, "\n".join(x for x in text.splitlines() if not x.startswith("#")), "bare.txt")
    for back in (mc.load(tmp_path / "out.txt"), mc.load(bare, physics=result.physics)):
        assert back.pois == llh.pois
        assert back.parameters == llh.parameters
        assert_same(llh, back)


def test_masked_regions_and_bins_are_left_out(tmp_path):
    card = write(tmp_path, SHAPES + "lumi lnN 1.1 1.1 -\n* autoMCStats 0\n")
    llh = quietly(mc.load, [f"a={card}", f"b={card}"]).replace(
        mask={"a": False, "b": [False, True, True, True]}
    )
    with pytest.warns(mc.AnalysisWarning, match=r"regions that take no part are left out \(a\)"):
        result = export(llh, tmp_path / "out.txt")
    assert result.exact
    assert result.renamed["parameter"]["prop_binb_bin1"] == "prop_binb_bin0"
    back = quietly(mc.load, tmp_path / "out.txt")
    change = back.logl(r=2, prop_binb_bin0=1, prop_bina_bin0=1) - back.logl()
    assert change == pytest.approx(llh.logl(r=2, prop_binb_bin1=1, prop_bina_bin0=1) - llh.logl(), abs=1e-9)


def test_a_workspace_returns_as_it_was_and_pyhf_agrees(tmp_path):
    def sample(name, data, *modifiers):
        keys = [dict(zip(("name", "type", "data"), each, strict=True)) for each in modifiers]
        return {"name": name, "data": data, "modifiers": keys}

    lumi, free = ("lumi", "lumi", None), ("shape", "shapefactor", None)
    jes = (
        ("jes", "normsys", {"lo": 0.8, "hi": 1.1}),
        ("jes", "histosys", {"lo_data": [9, 4], "hi_data": [12, 3]}),
    )
    channels = {
        "sr": [
            sample("signal", [2, 3], ("mu", "normfactor", None), lumi, ("stat", "staterror", [0.1, 0.3])),
            sample("top", [10, 4], *jes, ("stat", "staterror", [1, 0.5]), ("own", "shapesys", [2, 0])),
            sample("fakes", [3, 1], free),
        ],
        "cr": [
            sample("top", [30, 9], ("stat_cr", "staterror", [2, 0]), ("k", "normfactor", None)),
            sample("fakes", [9, 9], free),
        ],
    }
    settings = [
        {"name": "lumi", "auxdata": [1.01], "sigmas": [0.02], "inits": [1], "bounds": [[0.5, 1.5]]},
        {"name": "jes", "auxdata": [0.3], "bounds": [[-3, 3]]},
        {"name": "k", "inits": [1.1], "fixed": True},
    ]
    values = {
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "observations": [{"name": "sr", "data": [17, 9]}, {"name": "cr", "data": [41, 20]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": settings}}],
    }
    (tmp_path / "in.json").write_text(json.dumps(values))
    llh = mc.load(tmp_path / "in.json")
    assert export(llh, tmp_path / "out.json").exact
    back = mc.load(tmp_path / "out.json")
    assert_same(llh, back)
    assert_same(*(x.replace(method="barlow_beeston_weighted") for x in (llh, back)))
    assert {x: (y.start, y.limits, y.fixed) for x, y in llh.parameters.items()} == {
        x: (y.start, y.limits, y.fixed) for x, y in back.parameters.items()
    }
    assert_pyhf_agrees(llh, tmp_path / "out.json")


def test_pyhf_agrees_with_a_model_from_arrays_with_two_parameters_of_interest(tmp_path):
    llh = model(poi=["k", "mu"])
    assert quietly(export, llh, tmp_path / "out.json").exact
    assert_pyhf_agrees(llh, tmp_path / "out.json")
    assert mc.load(tmp_path / "out.json").pois == llh.pois


def test_a_constrained_factor_becomes_pyhfs_lumi(tmp_path):
    llh = model(parameters={"k": {"constraint": {"mean": 1.1, "sigma": 0.1}}})
    result = quietly(export, llh, tmp_path / "out.json")
    assert result.renamed == {"parameter": {"k": "lumi", "lumi": "lumi_2"}}
    assert_pyhf_agrees(llh, tmp_path / "out.json", result.renamed["parameter"])


@pytest.mark.parametrize(("suffix", "word"), [(".json", "staterror"), (".txt", "autoMCStats")])
def test_another_treatment_of_the_simulation_is_named_with_its_effect(tmp_path, suffix, word):
    llh, file = model(method="barlow_beeston_weighted"), tmp_path / f"out{suffix}"
    with pytest.warns(
        mc.AnalysisWarning, match=f"{word} takes the place of barlow_beeston_weighted.* mu moves"
    ):
        result = export(llh, file)
    back = mc.load(file)
    assert not result.exact
    for fitted, each in zip(result.effects["mu"], (llh, back), strict=True):
        best = quietly(mc.fit, each)
        assert fitted == pytest.approx((best.values[each.poi], *best.interval(each.poi)))
    assert abs(result.effects["mu"].shift) < 0.1
    # The sums of squared weights are there, so the method gives the model again.
    if suffix == ".json":
        assert_same(llh, back.replace(method=llh.method))
    assert (
        json.loads(json.dumps(result.to_dict()))["effects"]["mu"]["model"]["value"]
        == result.effects["mu"].model[0]
    )


def test_a_card_has_the_shapes_and_the_errors_of_a_model_on_two_axes(tmp_path):
    binning = [[0, 1, 2], [0, 1, 2]]
    top = mc.Dataset.from_moments([[9.0, 5.0], [4.0, 2.0]], [[1.0, 0.5], [0.4, 0.3]], binning=binning)
    up = mc.Dataset.from_moments([[11.0, 5.0], [3.0, 2.5]], [[1.5, 0.5], [0.2, 0.4]], binning=binning)
    signal = mc.Dataset.from_moments([[1.0, 2.0], [3.0, 4.0]], np.zeros((2, 2)), binning=binning)
    llh = mc.Likelihood(
        [[11, 6], [8, 5]],
        {"signal": signal, "top": top},
        method="barlow_beeston_weighted",
        norms={"signal": "mu", "top": 2},
        systematics={"jes": {"samples": ["top"], "up": up}},
    )
    quietly(export, llh, tmp_path / "out.txt", compare=False)
    assert_same(llh, mc.load(tmp_path / "out.txt", method=llh.method), {"mu": "r"})
    with uproot.open(tmp_path / "out.root") as file:
        np.testing.assert_allclose(file["main/top_jesUp"].values(), 2 * up.sumw.ravel())
        np.testing.assert_allclose(file["main/top_jesUp"].variances(), 4 * up.sumw2.ravel())


def test_a_rate_beside_a_shape_is_met_at_one_sigma(tmp_path):
    shape = {"samples": ["top"], "up": [12.0, 6.0, 2.0], "down": [9.0, 5.5, 3.0]}
    llh = model(systematics={"jes": [shape, {"rate": [0.9, 1.2]}]})
    result = quietly(export, llh, tmp_path / "out.txt")
    assert any("becomes a log-normal rate (jes)" in line for line in result.differences)
    back = mc.load(tmp_path / "out.txt")
    for x in (-1, 1):
        assert back.logl(jes=x) - back.logl() == pytest.approx(llh.logl(jes=x) - llh.logl(), abs=1e-9)


def test_a_cards_variations_get_their_own_histograms_back(tmp_path):
    export(mc.load(write(tmp_path, SHAPES.replace("40.2", "-1") + "jes shape - 2 -\n")), tmp_path / "out.txt")
    with uproot.open(tmp_path / "out.root") as file:
        np.testing.assert_allclose(file["sr/top_jesUp"].values(), HISTOGRAMS["top_jesUp"])


@pytest.mark.parametrize(
    "names",
    [
        ("a b", "a_b", "x lnN 2 2\n#--PO map=.*:0\ny", "1 jet/μ"),
        ("data_obs", "0", "r", "*"),
        ("t_x", "t", "x", "$MASS"),
        ("t_xUp", "t", "x", "-- a"),
    ],
)
def test_names_that_a_card_cannot_hold_are_changed(tmp_path, names):
    llh = model(names, systematics={names[2]: {"samples": [names[1]], "up": [12.0, 6.0, 2.0]}})
    with pytest.warns(mc.AnalysisWarning, match="regions are renamed"):
        result = export(llh, tmp_path / "my card.txt")
    assert result.exact
    assert_same(llh, mc.load(tmp_path / "my card.txt"), result.renamed["parameter"])
    plain = model(systematics={"jes": {"samples": ["top"], "up": [12.0, 6.0, 2.0]}})
    quietly(export, plain, tmp_path / "plain.txt")
    ours, usual = ((tmp_path / x).read_text().splitlines() for x in ("my card.txt", "plain.txt"))
    assert [len(line.split()) for line in ours] == [len(line.split()) for line in usual]


JOINT = {"constraints": [{"parameters": ["lumi", "jes"], "mean": [0, 0], "covariance": [[1, 0.5], [0.5, 1]]}]}
KNOTS = {"systematics": {"s": {"samples": ["top"], "knots": {-1: [9.0, 6.0, 2.0], 2: [12.0, 6.0, 2.0]}}}}


@pytest.mark.parametrize(
    ("suffixes", "changed", "message"),
    [
        (".json .txt", JOINT, "joint constraint, such as that on lumi, jes"),
        (".json .txt", KNOTS, "the knots of 's'"),
        (".json .txt", {"parameters": {"jes": {"constraint": {"mean": 0, "sigma": 2}}}}, "'jes' is 0 ± 2"),
        (".json .txt", {"parameters": {"k": {"constraint": {"count": 2.5}}}}, "'k'"),
        (".json", {"norms": {"signal": "mu^2"}}, "sample 'signal' is 'mu\\^2'"),
        (".json", {"penalties": [{"expression": "mu - k", "width": 1}]}, "no penalties"),
        (".txt", {"penalties": [{"expression": "mu - k", "width": 1}]}, "'k' is neither"),
        (".txt", {"norms": {"signal": "mu * tgamma(k)"}}, "no 'tgamma'"),
        (".txt", {"systematics": {"f": {"samples": ["top"], "per_bin": "free"}}}, "each bin, such as 'f'"),
        (".txt", {"parameters": {"jes": {"start": 0.5, "fixed": True}}}, "cannot fix 'jes' at 0.5"),
        (".root", {}, "must end in .json"),
    ],
)
def test_what_a_format_lacks_is_refused_and_nothing_is_written(tmp_path, suffixes, changed, message):
    for suffix in suffixes.split():
        with pytest.raises(mc.InputError, match=message):
            export(model(**changed), tmp_path / f"out{suffix}")
    assert not list(tmp_path.iterdir())


def test_a_reweighting_is_refused(tmp_path):
    events = mc.Dataset.from_events([0.5, 0.6], binning=[0, 1], columns={"x": [1.0, 2.0]})
    llh = mc.Likelihood([3], {"a": events}, method="poisson", reweights={"a": "x^g"}, parameters={"g": {}})
    with pytest.raises(mc.InputError, match="reweightings, such as that of sample 'a'"):
        export(llh, tmp_path / "out.txt")


def test_nothing_is_overwritten_unless_asked_and_never_another_root_file(tmp_path):
    llh = mc.load(write(tmp_path, SHAPES))
    before = (tmp_path / "shapes.root").read_bytes()
    with pytest.raises(mc.InputError, match=r"shapes\.root exists and is from no export"):
        export(llh, tmp_path / "shapes.txt", overwrite=True)
    assert (tmp_path / "shapes.root").read_bytes() == before
    assert not (tmp_path / "shapes.txt").exists()
    export(llh, tmp_path / "out.txt")
    with pytest.raises(mc.InputError, match=r"out\.txt exists"):
        export(llh, tmp_path / "out.txt")
    export(llh.replace(data=[1, 2, 3, 4]), tmp_path / "out.txt", overwrite=True)
    assert mc.load(tmp_path / "out.txt").core.data[0].tolist() == [1, 2, 3, 4]


def test_a_file_that_would_hide_the_cards_own_is_named(tmp_path, monkeypatch):
    llh = mc.load(write(tmp_path, SHAPES))
    (tmp_path / "sub").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.warns(mc.AnalysisWarning, match="the working directory has a file"):
        assert export(llh, "sub/shapes.txt").exact


def test_the_command(tmp_path, capsys):
    card, output = str(write(tmp_path, SHAPES + SHAPE_ROWS)), str(tmp_path / "out.json")
    assert main(["export", card, "-o", output]) == 0
    assert "interpolation: rates follow" in capsys.readouterr().out
    assert main(["export", card, "-o", output]) == 2
    assert main(["export", card, "-o", output, "--overwrite", "--no-fit", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["files"], printed["exact"], printed["effects"]) == ([output], False, {})


def test_fixed_parameters_of_bins_stay_fixed(tmp_path):
    entry = {"samples": ["top"], "per_bin": "gaussian", "simulation": True}
    llh = model(method="bin_parameters", systematics={"stat": entry})
    one = llh.replace(parameters={"stat[1]": {"fixed": True}})
    assert quietly(export, one, tmp_path / "one.json").exact
    assert mc.load(tmp_path / "one.json").parameters["stat[1]"].fixed
    assert_pyhf_agrees(one, tmp_path / "one.json")
    every = llh.replace(parameters={f"stat[{i}]": {"fixed": True} for i in range(3)})
    assert quietly(export, every, tmp_path / "every.txt").exact
    assert sorted(mc.load(tmp_path / "every.txt").parameters) == ["k", "r"]


def test_a_denoised_model_is_written_with_its_further_shapes(tmp_path):
    generator = np.random.default_rng(3)
    sides = [mc.Dataset.from_histogram((generator.poisson(400, 12), np.arange(13))) for _ in range(3)]
    llh = mc.Likelihood(
        np.full(12, 420),
        {"signal": mc.Dataset.from_moments(np.arange(1.0, 13.0), np.zeros(12)), "top": sides[0]},
        method="poisson",
        norms={"signal": "mu"},
        systematics={"jes": {"samples": ["top"], "down": sides[1], "up": sides[2], "noise": "independent"}},
    )
    denoised = mc.denoise(llh).likelihood
    assert len(denoised.parameters) > len(llh.parameters)
    for name in ("out.txt", "out.json"):
        result = quietly(export, denoised, tmp_path / name)
        assert_same(denoised, quietly(mc.load, tmp_path / name), result.renamed.get("parameter"))
