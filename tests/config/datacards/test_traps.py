"""Cards that are easy to misread: repeated definitions, text that Combine passes over, and its quirks."""

import numpy as np
import pytest
from support import cards
from support.cards import COUNTING, HISTOGRAMS, SHAPES
from support.root_histograms import saved, th1

import mcllh_root as mc

ONE_BIN = "bin sr\nobservation 30\nbin sr sr sr\nprocess sig top ww\nprocess 0 1 2\nrate 5 20 4\n"


@pytest.fixture
def load(tmp_path):
    return lambda text, **options: mc.load(cards.write(tmp_path, text), **options)


def expected(llh, **values):
    return {name: each.mean.sum() for name, each in llh.yields(**values).items()}


@pytest.mark.parametrize(
    ("lines", "top"),
    [
        ("k extArg 3 [const]\nk extArg 2 [const]\nf rateParam sr top @0 k", 40),
        ("k rateParam sr top 3\nk extArg 2", 40),
        ("k extArg 2\nk rateParam sr top 3", 40),
        ("k rateParam sr top 3\nk rateParam sr ww 2", 60),
        ("k extArg 3\nf rateParam sr top @0*(6/3)/4+1./2-0.5 k", 30),
    ],
)
def test_which_definition_counts(load, lines, top):
    assert expected(load(ONE_BIN + lines))["top"] == pytest.approx(top)


def test_a_param_line_frees_a_constant_and_sets_a_range(load):
    lines = "k extArg 1 [const]\nk param 1 0.2\nf rateParam sr top @0 k\nx lnN - 1.1 -\nx param 0 1 [-1,2]"
    parameters = load(ONE_BIN + lines).parameters
    assert (parameters["k"].fixed, parameters["x"].limits) == (False, (-1, 2))


def test_the_mass_comes_from_the_option_alone(load):
    formula = "f rateParam sr top @0/100. MH\n"
    with pytest.warns(mc.AnalysisWarning, match="MH is taken as 120"):
        assert expected(load(ONE_BIN + formula))["top"] == pytest.approx(24)
    with pytest.warns(mc.AnalysisWarning, match="line 8 is passed over.*--mass"):
        assert expected(load(ONE_BIN + formula + "MH extArg 90", mass=200))["top"] == pytest.approx(40)


def test_combined_cards_that_disagree_are_reported(tmp_path):
    paths = [
        cards.write(tmp_path, f"{ONE_BIN}k extArg {value} [const]\nf rateParam sr top @0 k", f"{value}.txt")
        for value in (2, 3)
    ]
    with pytest.warns(mc.AnalysisWarning, match=r"'k' is defined as in .*3\.txt, line 7, and not .*2\.txt"):
        assert mc.load(paths).parameters["k"].start == 3


def test_combined_cards_read_their_own_files(tmp_path, monkeypatch):
    for folder in ("late", "bare"):
        (tmp_path / folder).mkdir()
    text = SHAPES.replace("61", "-1")
    cards.write(tmp_path, text)
    cards.write(tmp_path / "late", text, data_obs=[1, 2, 3, 4])
    monkeypatch.chdir(tmp_path)
    assert mc.load(["card.txt", "late/card.txt"]).regions["ch2"].data.tolist() == [1, 2, 3, 4]
    (tmp_path / "bare/card.txt").write_text(text)
    with pytest.warns(mc.AnalysisWarning, match="not beside the card"):
        mc.load(["card.txt", "bare/card.txt"])


@pytest.mark.parametrize(
    ("above", "below", "message"),
    [
        ("k rateParam sr top 1", "", "line 1 is passed over.*`k rateParam` belongs below"),
        ("* autoMCStats 0", "", "belongs below"),
        ("lumi lnN 1.1 1.1 1.1", "", "belongs below"),
        ("Shapes * * h.root $PROCESS", "", "write `shapes` for 'Shapes'"),
        ("shape * * h.root $PROCESS", "", "write `shapes` for 'shape'"),
        ("Bin sr", "", "write `bin`"),
        ("", "x lnN - - 0.9 / 1.15 the rest", "DOWN/UP takes no blanks"),
        ("", "x lnN - - 1.1 1.2", "more entries than the card has columns"),
        ("", "x lnN - - 1.1 -", "more entries than the card has columns"),
        ("", "x[nofloat] lnN - - 1.1", r"\[nofloat\] is passed over"),
        ("", "k rateParam sr top 1\nkk param 1 0.1", "constrain nothing .*: kk"),
        ("", "x lnN - - 1.1\nnuisance edit drop * * y", "does nothing: no row 'y'"),
        ("", "k extArg 1\nf rateParam sr top @0*((1+2)/2) k", "rounds down"),
        ("", "x lnN - 1.1 1.1\nnuisance edit drop w|ww * x", "first match, and so misses ww"),
        ("", "x lnN - 1.1 1.1\nnuisance edit drop ww [rs]+ x", "plain sign, and so misses sr"),
        ("", "x lnN - 1.1 1.1\ny lnN 1.1 - -\nnuisance edit rename ww * y x", "also clears the entries"),
    ],
)
def test_what_is_passed_over_or_differs_from_combine_is_reported(load, above, below, message):
    with pytest.warns(mc.AnalysisWarning, match=message):
        load(f"{above}\n{ONE_BIN}{below}")


def test_titles_and_remarks_stay_quiet(load):
    titles = (
        "Simple shape analysis\nShapes of the signal are flat\n# k rateParam sr top 1\nBin 3 of the search\n"
    )
    remarks = (
        "a lnN - 1.3 - 30% on the rest\nb lnN 1.1 - - - theory\nc gmN 8 - - 0.5 8 events in the sideband"
    )
    assert set(load(titles + ONE_BIN + remarks).parameters) == {"r", "a", "b", "c"}


def test_adding_a_shape_with_the_entry_one_is_reported(load):
    with pytest.warns(mc.AnalysisWarning, match="entry of 1 for no entry"):
        load(SHAPES + "nuisance edit add top sr jes shape 1")


def test_a_zoomed_axis_is_reported(tmp_path):
    card = cards.write(tmp_path, SHAPES)
    histograms = {name: th1(HISTOGRAMS[name], sumw2=[0, 1, 1, 1, 1, 0]) for name in ("sig", "ww")}
    histograms["top"] = th1(HISTOGRAMS["top"], sumw2=[0, 1, 1, 1, 1, 0], name="zoomed", fFirst=2, fLast=4)
    histograms["data_obs"] = th1(HISTOGRAMS["data_obs"])
    saved(tmp_path / "shapes.root", None, **histograms)
    content = bytearray((tmp_path / "shapes.root").read_bytes())
    content[content.index(b"\x06zoomed") - 2] |= 8  # kAxisRange, which uproot's writer does not set
    (tmp_path / "shapes.root").write_bytes(content)
    with pytest.warns(mc.AnalysisWarning, match="sums .*top only within the range"):
        assert expected(mc.load(card))["top"] == pytest.approx(40.2)


def test_names_in_a_legacy_code_page_stay_apart(tmp_path):
    (tmp_path / "card.txt").write_bytes((ONE_BIN + "é lnN - 1.1 -\nè rateParam sr ww 1").encode("latin-1"))
    assert len(mc.load(tmp_path / "card.txt").parameters) == 3


@pytest.mark.parametrize(("old", "new"), [("shape2", "shape"), ("shapeN2", "shapeN")])
def test_old_names_of_shapes(load, old, new):
    assert load(SHAPES + f"jes {old} - 1 1").logl(jes=0.6) == load(SHAPES + f"jes {new} - 1 1").logl(jes=0.6)


def test_renaming_a_shape_onto_another_keeps_both(load):
    rows = "jes shape - 1 -\npdf shape - 1 -\n"
    both = load(SHAPES + rows + "nuisance edit rename jes pdf").yields(pdf=0.7)["top"].mean
    assert both == pytest.approx(load(SHAPES + rows).yields(jes=0.7, pdf=0.7)["top"].mean, rel=1e-12)


def test_a_negative_rate_is_subtracted(load):
    llh = load(COUNTING.replace("1.5", "-1.5") + "x lnN - - 1.2 - - -")
    changes = llh.logl(x=1) - llh.logl()
    assert changes == pytest.approx(cards.poisson([7], [3.2]) - cards.poisson([7], [3.5]) - 0.5)


def test_a_count_of_zero_under_auto_mc_stats_scales_the_histogram(load):
    assert expected(load(SHAPES + "g gmN 0 - - 12\n* autoMCStats -1"), g=0.5)["ww"] == pytest.approx(6)


def test_variations_may_have_files_of_their_own(tmp_path, load):
    for side in ("Down", "Up"):
        saved(tmp_path / f"shapes.rootjes{side}", top=th1(HISTOGRAMS[f"top_jes{side}"]))
    text = SHAPES.replace(
        "shapes.root $PROCESS $PROCESS_$SYSTEMATIC", "shapes.root$SYSTEMATIC $PROCESS $PROCESS"
    )
    rows = "jes shape - 1 -"
    assert np.isclose(load(text + rows).logl(jes=0.8), load(SHAPES + rows).logl(jes=0.8), rtol=1e-13)


def test_a_table_is_refused_as_one(load):
    with pytest.raises(mc.InputError, match=r"yields\.csv is a table"):
        load("shapes * * yields.csv $CHANNEL:$PROCESS\n" + ONE_BIN)


def test_data_that_have_stopped_counting(tmp_path):
    card = cards.write(
        tmp_path, "shapes * * one.root $PROCESS\nbin a\nbin a a\nprocess s b\nprocess 0 1\nrate -1 -1"
    )
    full = th1([2**24, 5], kind="f4")
    saved(tmp_path / "one.root", data_obs=full, s=th1([1.0, 2.0]), b=th1([2e7, 4.0]))
    with pytest.warns(mc.AnalysisWarning, match="data_obs has probably lost entries"):
        mc.load(card)
