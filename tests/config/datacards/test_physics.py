"""multiSignalModel and `constr`, against Combine's rules written out."""

import json

import numpy as np
import pytest
from support.cards import COUNTING, HISTOGRAMS, OBSERVED, RATES, SHAPES, poisson, write
from support.root_histograms import saved, th1

import mcllh_root as mc
from mcllh_root.config.datacards.physics import MODEL, map_table, maps_taken

A, B = "map=ee/sig:a[1,-5,5]", "map=mm/sig:b[1,-5,5]"


def change(llh, **values):
    return llh.logl(**values) - llh.logl()


def expected(factors, start=1.0):
    return poisson(OBSERVED, (RATES * factors).sum(axis=1)) - poisson(OBSERVED, (RATES * start).sum(axis=1))


def test_the_last_map_wins_and_the_first_definition_holds(tmp_path):
    options = [
        MODEL,
        "turnoff=ww",
        "map=.*/s,mm/top:a[0,4]",
        "map=mm/s:b[1.5]",
        "map=.*/ww:a[1,0,9]",
        "verbose",
    ]
    llh = mc.load(write(tmp_path, COUNTING), physics=options)
    assert list(llh.pois) == list(llh.parameters) == ["a", "b"]
    assert [(x.start, x.limits, x.fixed) for x in llh.parameters.values()] == [
        (2, (0, 4), False),
        (1.5, (-np.inf, np.inf), False),
    ]
    wanted = expected([[3, 1, 0], [-0.5, 3, 0]], [[2, 1, 0], [1.5, 2, 0]])
    assert change(llh, a=3, b=-0.5) == pytest.approx(wanted, abs=1e-12)
    taken = [each["samples"] for each in maps_taken(llh.core.description)]
    assert taken == [["ee/sig", "mm/top"], ["mm/sig"], [], ["ee/ww", "mm/ww"]]
    assert "ww in 2 regions" in str(map_table(llh.core.description))


def test_factories_use_parameters_of_interest_and_each_other(tmp_path):
    options = [
        'map=ee/sig:f=expr;;f("1+@0+k^2*pow(@2,2)",c,k,extra[0.5,0,1])',
        "map=none:p=prod::p(f,k,2)",
        "map=mm/sig:s=sum::s(w[0.25]*p,c)",
        "map=none:c[0,-1,1]",
        "map=none:k[1,0,3]",
    ]
    llh = mc.load(write(tmp_path, COUNTING + "t rateParam mm top 2*@0 k\n"), physics=options)
    assert list(llh.pois) == ["c", "k"]
    assert llh.parameters["w"].fixed
    assert not llh.parameters["extra"].fixed

    def factors(c, k, extra):
        f = 1 + c + k**2 * extra**2
        return [[f, 1, 1], [0.25 * f * k * 2 + c, 2 * k, 1]]

    wanted = expected(factors(0.3, 1.4, 0.9), factors(0, 1, 0.5))
    assert change(llh, c=0.3, k=1.4, extra=0.9) == pytest.approx(wanted, abs=1e-12)


def test_the_mass_can_float(tmp_path):
    card = write(tmp_path, COUNTING + "t rateParam * top @0/125. MH\n")
    llh = mc.load(card, physics=["higgsMassRange=120,130", "map=.*/sig:a[1,0,2]"], mass=125)
    assert list(llh.pois) == ["a", "MH"]
    assert change(llh, MH=130) == pytest.approx(expected([1, 130 / 125, 1]), abs=1e-12)


def test_idle_patterns_and_unscaled_signals_are_named(tmp_path):
    with pytest.warns(mc.AnalysisWarning) as caught:
        llh = mc.load(write(tmp_path, COUNTING), physics=[A, "map=sig:b[1,0,2]"])
    patterns, unscaled, idle = (str(each.message) for each in caught)
    assert patterns.endswith("'sig'")
    assert unscaled.endswith(": mm/sig")
    assert idle.endswith("interest: b")
    assert list(llh.pois) == ["a", "b"]
    assert change(llh, a=2, b=2) == pytest.approx(expected([[2, 1, 1], [1, 1, 1]]), abs=1e-12)


def test_maps_see_the_names_of_combined_channels(tmp_path):
    card = write(tmp_path, COUNTING)
    llh = mc.load([f"x={card}", f"y={card}"], physics=["map=x_.*/sig:a[1,0,5]", "map=y_.*/sig:1"])
    assert change(llh, a=2) == pytest.approx(expected([2, 1, 1]), abs=1e-12)


def test_a_channel_needs_no_background(tmp_path):
    llh = mc.load(write(tmp_path, COUNTING.replace("0     1     2", "0     -1    -2")))
    assert change(llh, r=1.3) == pytest.approx(expected(1.3), abs=1e-12)
    with pytest.warns(mc.AnalysisWarning, match="set include-signal to 1: sr"):
        llh = mc.load(write(tmp_path, SHAPES.replace("0    1    2", "0 -1 -2") + "* autoMCStats 0\n"))
    assert list(llh.parameters) == ["r"]


def test_constr_in_every_spelling(tmp_path):
    lines = ["lumi lnN - - - - - 1.1", "c1 constr a-b 0.5", "c2 constr @0/@1-@2 {a,b,one[1]} d[0.2]"]
    text = COUNTING.replace("kmax *", "kmax 4") + "\n".join([*lines, "c3 constr 2*lumi-a+1 lumi,a d"])
    llh = mc.load(write(tmp_path, text), physics=[A, B])
    assert sorted(llh.parameters) == ["a", "b", "lumi"]
    penalty = (0.7 / 0.5) ** 2 + ((1.5 / 0.8 - 1) / 0.2) ** 2 + (0.5 / 0.2) ** 2
    wanted = expected([[1.5, 1, 1], [0.8, 1, 1]]) - penalty / 2
    assert change(llh, a=1.5, b=0.8) == pytest.approx(wanted, abs=1e-12)


def test_a_constr_of_several_cards_counts_once(tmp_path):
    card = write(tmp_path, COUNTING + "c constr r-1 0.5\n")
    llh = mc.load([f"x={card}", f"y={card}"])
    assert change(llh, r=2) == pytest.approx(2 * expected([2, 1, 1]) - 2, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "line", "message"),
    [
        (["HiggsAnalysis.CombinedLimit.PhysicsModel:floatingXSHiggs"], "", "floatingXSHiggs.*map=.*r_ggH"),
        (["HiggsAnalysis.CombinedLimit.HiggsCouplings:cVcF"], "", "cVcF is not known"),
        (["maps=a:b"], "", "did you mean 'map'"),
        (["map=.*/sig"], "", "write map=PATTERNS:TARGET"),
        (["map=.*/sig:a"], "", r"write a\[1,0,10\]"),
        (["map=.*/(?:sig):a[1,0,2]"], "", "physics option .* write NAME"),
        (["map=*/sig:a[1,0,2]"], "", "is no regular expression"),
        (["map=.*:a[1,2,0]"], "", "must rise"),
        (["map=.*:0"], "", "has no process"),
        (['map=.*:f=expr::g("1",a)'], "", "must have the name 'f'"),
        (["map=.*:f=expr::f(@0,a[1])"], "", "in quotes"),
        (['map=.*:f=expr::f("@0",f)'], "", "depends on itself"),
        (["map=.*:f=Gaussian::f(a[1])"], "", "no factory 'Gaussian'"),
        ([A, B], "a lnN 1.1 - - - - -", "a is defined by the physics option"),
        (None, "c constr a-b 0.1", "line 13: .* no parameter 'a'.*--PO"),
        ([A, B], "c constr a-b d", "gives 'd' a value"),
        ([A, B], "c constr a-b 0", "above 0"),
        ([A, B], "c constr a-b d[1]\ne constr a d[2]", "line 14: .*'d' is 2 here"),
        ([A, B], "t rateParam * top 1\nc constr a-t 1", "cannot use the rateParam"),
        ([A, B], "c constr a - b 1", "no blanks"),
        ([1], "", "`physics` is a list"),
    ],
)
def test_faults(tmp_path, options, line, message):
    with pytest.raises(mc.InputError, match=message):
        mc.load(write(tmp_path, COUNTING + line), physics=options)


def test_a_workspace_lists_its_parameters_of_interest(tmp_path):
    samples = [
        {"name": x, "data": [2.0], "modifiers": [{"name": x, "type": "normfactor", "data": None}]}
        for x in "abc"
    ]
    workspace = {
        "channels": [{"name": "sr", "samples": samples}],
        "observations": [{"name": "sr", "data": [5]}],
        "measurements": [{"name": "m", "config": {"poi": "c a", "parameters": []}}],
    }
    (file := tmp_path / "w.json").write_text(json.dumps(workspace))
    llh = mc.load(file)
    assert list(llh.pois) == ["c", "a"]
    assert [llh.parameters[x].limits[1] for x in "abc"] == [np.inf, 10, np.inf]
    with pytest.raises(mc.InputError, match="`physics` is for a datacard"):
        mc.load(file, physics=A)


def test_build_does_not_write_root_under_the_name_of_text(tmp_path):
    with pytest.raises(mc.InputError, match="use export"):
        mc.build(write(tmp_path, COUNTING), tmp_path / "x.json")
    assert not (tmp_path / "x.json").exists()


def test_variations_keep_their_sumw2_scaled_as_their_yields(tmp_path):
    card = write(tmp_path, SHAPES + "jes shape - 1 1\n")
    sumw2 = {"top_jesDown": [1.0, 2.0, 3.0, 4.0], "top_jesUp": [5.0, 6.0, 7.0, 8.0]}
    sumw2 |= {name: [1.0] * 4 for name in ("sig", "top", "ww")}
    padded = {name: [0, *x, 0] for name, x in sumw2.items()}
    saved(tmp_path / "shapes.root", **{x: th1(y, sumw2=padded.get(x, ())) for x, y in HISTOGRAMS.items()})
    shapes = mc.load(card).core.description.regions[0].modifiers.shapes
    wanted = [np.array(sumw2[x]) * (40.2 / sum(HISTOGRAMS[x])) ** 2 for x in ("top_jesDown", "top_jesUp")]
    np.testing.assert_allclose(shapes["top"].noises[0].sumw2, wanted, rtol=1e-6)
    assert shapes["ww"].noises[0].sumw2 is None
