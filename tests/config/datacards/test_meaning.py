"""Each kind of line gives the likelihood that Combine's formulas give."""

import numpy as np
import pytest
from support import cards
from support.cards import (
    COUNTING,
    HISTOGRAMS,
    OBSERVED,
    RATES,
    SHAPES,
    VARIANCES,
    asymmetric,
    morphed,
    poisson,
    renormalised,
)
from support.root_histograms import saved, th1

import mcllh_root as mc

DATA = HISTOGRAMS["data_obs"]


@pytest.fixture
def load(tmp_path):
    return lambda text, **changed: mc.load(cards.write(tmp_path, text, **changed))


def assert_same_changes(llh, reference, *points, tolerance=1e-11):
    """Compare with a function whose defaults are the start values."""
    for point in points:
        assert llh.logl(**point) - llh.logl() == pytest.approx(
            reference(**point) - reference(), abs=tolerance
        )


def counted(r, factors):
    return poisson(OBSERVED, (RATES * [r, 1, 1] * np.reshape(factors, (2, 3))).sum(axis=1))


def test_log_normals(load):
    llh = load(
        COUNTING
        + "lumi lnN 1.1 1.1 - 1.1 0 1.0 a remark\ntail lnN - 0.7/1.1 -- - - 1.2/1.3\nflat lnU - - 2 - - 2"
    )

    def reference(r=1, lumi=0, tail=0, flat=0):
        a, b, u = 1.1**lumi, asymmetric(tail, 0.7, 1.1), 2**flat
        return counted(r, [a, a * b, u, a, 1, u * asymmetric(tail, 1.2, 1.3)]) - (lumi**2 + tail**2) / 2

    points = [{"r": 1.7, "lumi": -0.4, "tail": x, "flat": 0.6} for x in (-2, -0.7, -0.3, 0.45, 8)]
    assert_same_changes(llh, reference, *points)
    assert (llh.poi, llh.method.name) == ("r", "bin_parameters")
    assert [llh.parameters[name].limits for name in ("r", "flat", "tail")] == [
        (0, np.inf),
        (-1, 1),
        (-np.inf, np.inf),
    ]


def test_gamma_constraints(load):
    text = COUNTING.replace("3     1.5 ", "3.1   0   ")
    llh = load(text + "side gmN 6 - 0.5 - - 1 -\nnone gmN 0 - - 0.4 - - -\n2g gmM - - - 0.2 - 0.2")

    def reference(side=7, none=1, theta2g=1):
        means = np.array([2 + 0.5 * side + 0.4 * none, 6.5 * theta2g + side])
        return poisson(OBSERVED, means) + poisson(6, side) - none + 24 * np.log(theta2g) - 25 * theta2g

    assert_same_changes(llh, reference, {"side": 4.5, "none": 0.2, "theta2g": 1.3})


def test_rate_parameters_formulas_and_their_constraints(tmp_path):
    lines = """\
lumi lnN 1.1 - - - - -
outer rateParam mm ww TMath::Power(@0,2)*@1/@2 inner,c,MH
inner rateParam ee ww (@0+x[1]/10+k)/2 b,lumi,k
k rateParam * t?p 3 [0,5]
k rateParam ee sig 9
k param 1.2 -0.1/+0.3
b extArg 0.8 [0.1, 4]
c extArg 50 [const]
alone param 2 0.5 [0,3]
one rateParam m* sig 2 [2,2]
k flatParam
"""
    with pytest.warns(mc.AnalysisWarning, match="constrain nothing .*: alone$"):
        llh = mc.load(cards.write(tmp_path, COUNTING + lines), mass=125)

    def reference(k=1.2, b=0.8, lumi=0, alone=2):
        inner = (b + lumi / 10 + k) / 2
        pulls = np.array([lumi, (k - 1.2) / (0.1 if k < 1.2 else 0.3), (alone - 2) / 0.5])
        return counted(1, [k * 1.1**lumi, k, inner, 2, k, inner**2 * 0.4]) - pulls @ pulls / 2

    assert_same_changes(llh, reference, {"k": 1, "b": 2, "lumi": 0.5, "alone": 1}, {"k": 1.6})
    assert {name for name, each in llh.parameters.items() if each.fixed} == {"c", "one"}
    assert [llh.parameters[name].limits for name in ("b", "alone", "k")] == [
        (0.1, 4),
        (0, 3),
        (-np.inf, np.inf),
    ]


@pytest.mark.parametrize("kind", ["shape", "shapeN", "shapeU", "shape?"])
@pytest.mark.parametrize(("jes", "pdf"), [(1, 1), (0.5, 2)])
def test_shapes(load, kind, jes, pdf):
    llh = load(SHAPES + f"jes {kind} - {jes} 1\npdf {kind} - {pdf} -")
    entries, log = (jes, pdf), kind == "shapeN"

    def reference(r=1, jes=0, pdf=0):
        columns = [
            (40.2, *morphed("top", {"jes": (entries[0], jes), "pdf": (entries[1], pdf)}, log=log)),
            (12.0, *morphed("ww", {"jes": (1, jes)}, log=log)),
        ]
        means = sum(rate * factor * (t if log else renormalised(t)) for rate, factor, t in columns)
        return (
            poisson(DATA, means + r * np.array(HISTOGRAMS["sig"]))
            - (kind != "shapeU") * (jes**2 + pdf**2) / 2
        )

    assert_same_changes(llh, reference, *({"r": 0.4, "jes": x, "pdf": 0.2} for x in (-1.6, -0.3, 0.7, 3.5)))


def test_a_shape_without_histograms_is_a_log_normal_if_it_has_a_question_mark(load):
    either = load(SHAPES + "jes shape? 0.8/1.1 1 -")
    assert either.logl(jes=0.3) == pytest.approx(
        load(SHAPES + "jes shape - 1 -\njes shape? 0.8/1.1 - -").logl(jes=0.3)
    )
    assert either.yields(jes=0.3)["sig"].sumw.sum() == pytest.approx(9 * asymmetric(0.3, 0.8, 1.1))


@pytest.mark.parametrize("is_short", [False, True])
def test_a_negative_bin_is_lifted_only_beside_a_longer_channel(tmp_path, is_short):
    changed = HISTOGRAMS | {"ww": [6.0, 4.0, 2.5, -0.5], "long": [1] * (4 + is_short)}
    other = "shapes * * shapes.root long\nbin cr\nobservation -1\nbin cr\nprocess top\nprocess 1\nrate -1"
    paths = [
        cards.write(tmp_path, SHAPES + "jes shape - - 1"),
        cards.write(tmp_path, other, "cr.txt", **changed),
    ]
    with pytest.warns(mc.AnalysisWarning, match="raised to 0.*sr/ww" if is_short else "below 0"):
        llh = mc.load(paths)

    def reference(jes=0):
        factor, t = morphed("ww", {"jes": (1, jes)}, histograms=changed, lifted=is_short)
        others = np.add(HISTOGRAMS["sig"], np.multiply(HISTOGRAMS["top"], 40.2 / 40))
        return poisson(DATA, 12 * factor * renormalised(t) + others) - jes**2 / 2

    assert_same_changes(llh, reference, {"jes": 0.9}, {"jes": -1.4}, tolerance=1e-7)  # lifted to 0, not 1e-9


@pytest.mark.parametrize("mode", [1, 2])
def test_auto_mc_stats(load, mode):
    llh = load(SHAPES + f"jes shape - 1 -\nk rateParam sr ww 2\ns* autoMCStats 24 0 {mode}")
    # The backgrounds have 171, 52, 23 and 1 effective events, at k = 2.
    whole = ["prop_binsr_bin0", "prop_binsr_bin1"]
    starts = {"2_sig": 0, "2_top": 6, "2_ww": 0, "3_sig": 5, "3_top": 0}
    starts = dict.fromkeys(whole, 0) | {f"prop_binsr_bin{name}": x for name, x in starts.items()}
    assert {name: each.start for name, each in llh.parameters.items() if "prop" in name} == starts

    def reference(r=1, k=2, jes=0, **given):
        x = starts | given
        factor, t = morphed("top", {"jes": (1, jes)}, raw=mode == 2)
        c = np.array([[r], [factor], [k]])
        contents = c * np.maximum([HISTOGRAMS["sig"], 40 * t, HISTOGRAMS["ww"]], 1e-9)  # 40, and not 40.2
        errors = c * np.sqrt(list(VARIANCES.values()))
        means, constraints = contents.sum(axis=0), -(jes**2) / 2
        for name, m in starts.items():
            j, i = int(name[14]), list(VARIANCES).index(name[16:]) if name[16:] else slice(None)
            means[j] += contents[i, j] * (x[name] / m - 1) if m else x[name] * np.linalg.norm(errors[i, j])
            constraints += poisson(m, x[name]) if m else -(x[name] ** 2) / 2
        return poisson(DATA, means) + constraints

    moved = {name: start + 0.3 * (-1) ** i + 0.1 * i for i, (name, start) in enumerate(starts.items())}
    assert_same_changes(llh, reference, moved | {"r": 1.5, "k": 0.7, "jes": -0.6}, moved | {"jes": 2.5})


def test_what_auto_mc_stats_counts(load):
    def names(line):
        return [name for name in load(SHAPES + line).parameters if "bin2" in name]

    # Bin 2 has 14 events of background, and 39 with the signal.
    assert names("sr autoMCStats 13") == names("sr autoMCStats 38 1") == ["prop_binsr_bin2"]
    assert len(names("sr autoMCStats 14")) == len(names("sr autoMCStats 39 1")) == 3
    assert names("sr autoMCStats -1") == []
    counted = load(SHAPES + "side gmN 10 - 4 -\nsr autoMCStats -1")
    assert counted.yields(side=5)["top"].sumw == pytest.approx(np.divide(HISTOGRAMS["top"], 2))


def test_a_method_takes_the_place_of_auto_mc_stats(tmp_path):
    llh = mc.load(cards.write(tmp_path, SHAPES + "* autoMCStats 10"), method="barlow_beeston_weighted")
    datasets = {name: mc.Dataset.from_moments(HISTOGRAMS[name], sumw2) for name, sumw2 in VARIANCES.items()}
    direct = mc.Likelihood(DATA, datasets, method="barlow_beeston_weighted", norms={"sig": "r"})
    assert list(llh.parameters) == ["r"]
    assert llh.logl(r=1.4) == pytest.approx(direct.logl(r=1.4), rel=1e-9)


ROWS = "a lnN 1.1 1.2 - - 0.9 -\nb lnN - 1.3 - 0.8/1.1 - -\n"
SUM = np.exp(np.hypot(np.log(1.2), np.log(1.3)))


@pytest.mark.parametrize(
    ("edit", "rows"),
    [
        ("rename a c", "c lnN 1.1 1.2 - - 0.9 -;b"),
        ("rename a b", "b lnN 1.1 1.56 - 0.8/1.1 0.9 -"),
        ("rename t.* e* a c", "a lnN 1.1 - - - 0.9 -;c lnN - 1.2 - - - -;b"),
        ("drop top|sig ee [ab]", "a lnN - - - - 0.9 -;b lnN - - - 0.8/1.1 - -"),
        ("drop to * a ifexists", "a;b"),
        ("add ww * c lnU 0.9/1.2", "a;b;c lnU - - 0.9/1.2 - - 0.9/1.2"),
        ("add top ee a lnN 1.5 overwrite", "a lnN 1.1 1.5 - - 0.9 -;b"),
        ("add top ee a lnN 1.3 addq", f"a lnN 1.1 {SUM} - - 0.9 -;b"),
        ("merge * * a b", f"a lnN 1.1 {SUM} - 0.8/1.1 0.9 -"),
        ("split top * b c d 1.1 1.2", "a;b lnN - - - 0.8/1.1 - -;c lnN - 1.1 - - - -;d lnN - 1.2 - - - -"),
        ("changepdf a lnU", "a lnU 1.1 1.2 - - 0.9 -;b"),
        ("flip * * a n2p", f"a lnN 1.1 1.2 - - {1 / 0.9} -;b"),
        ("flip sig * . p2n", f"a lnN {1 / 1.1} 1.2 - - 0.9 -;b lnN - 1.3 - 1.25/{1 / 1.1} - -"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*affect nothing")
def test_an_edit_equals_the_rows_written_out(load, edit, rows):
    edited = load(COUNTING.replace("kmax *", "kmax 9") + ROWS + f"nuisance edit {edit}")
    same = {row[0]: row for row in ROWS.splitlines()}
    written = load(COUNTING + "\n".join(same.get(row, row) for row in rows.split(";")))
    assert dict(edited.parameters) == dict(written.parameters)
    point = dict(zip(sorted(written.parameters), [0.3, 0.8, 0.6, 0.9, 0.2], strict=False))
    assert edited.logl(**point) == pytest.approx(written.logl(**point), rel=1e-13)


def test_renamed_shapes_keep_their_histograms_and_groups(load):
    lines = "jes shape - 1 1\ng group = jes\nnuisance edit rename jes a\n"
    lines += "nuisance edit rename ww * a b\ng group += b"
    llh = load(SHAPES + lines)
    plain = load(SHAPES + "jes shape - 1 1").yields(jes=0.7)
    assert all(np.array_equal(each.sumw, plain[name].sumw) for name, each in llh.yields(a=0.7, b=0.7).items())
    assert llh.groups == {"g": ("a", "b")}


@pytest.mark.parametrize(("pattern", "frozen"), [("a.*", {"ak"}), ("[ab]", {"a", "b"})])
def test_freezing_looks_at_rate_parameters_first(load, pattern, frozen):
    llh = load(COUNTING + ROWS + f"ak rateParam * top 1\nnuisance edit freeze {pattern}")
    assert {name for name, each in llh.parameters.items() if each.fixed} == frozen


def test_what_affects_nothing_is_dropped_with_a_warning(load):
    text = SHAPES.replace("40.2", "0") + "idle shape - 1 -\nk rateParam sr top 1\ng group = idle"
    with pytest.warns(mc.AnalysisWarning) as caught:
        llh = load(text, top=None)
    assert [str(each.message).rpartition("dropped: ")[2] for each in caught] == ["idle", "k"]
    assert (list(llh.parameters), list(llh.datasets), llh.groups) == (["r"], ["sig", "ww"], {})


def test_where_histograms_are_sought(tmp_path, monkeypatch):
    (tmp_path / "cards").mkdir()
    saved(
        tmp_path / "cards/1_125.5.root",
        **{"1/b": th1([1, 2]), "s125.5": th1([3, 4], flow=(2, 5)), "wrong": th1([9, 9])},
    )
    saved(tmp_path / "cards/d.root", d=th1([0, 0]))
    saved(tmp_path / "d.root", d=th1([5, 6], flow=(7, 7)))
    lines = [
        "shapes * * d.root wrong",
        "shapes b * d.root wrong",
        "shapes * 1 $CHANNEL_$MASS.root $CHANNEL/$PROCESS",
        "shapes s 1 1_$MASS.root s$MASS",
        "shapes data_obs 1 d.root d",
        "Observation 11.05\nbin 1 1\nprocess -1 1\nprocess s b\nrate -1 -1",
    ]
    monkeypatch.chdir(tmp_path)
    llh = mc.load(cards.write(tmp_path / "cards", "\n".join(lines)), mass=125.5)
    assert [llh.data.tolist(), *(x.sumw.tolist() for x in llh.datasets.values())] == [[5, 6], [3, 4], [1, 2]]
    assert (llh.datasets["s"].report.underflow, llh.datasets["s"].report.overflow) == (2, 5)


def test_cards_combine(tmp_path):
    first = cards.write(
        tmp_path, COUNTING + "jes lnN - 1.1 - - - -\nk rateParam * top 1\ng group = jes", "a.txt"
    )
    second = cards.write(
        tmp_path, SHAPES + "jes shape - 1 1\nk2 rateParam * ww 2*@0 k\n* autoMCStats 0", "b.txt"
    )
    assert list(mc.load([first, second]).regions) == ["ch1_ee", "ch1_mm", "ch2"]
    llh = mc.load([f".={first}", f"late={second}"])
    assert list(llh.regions) == ["ee", "mm", "late"]
    assert "prop_binlate_bin0" in llh.parameters
    alone = mc.load(cards.write(tmp_path, SHAPES + "jes shape - 1 1\nk2 rateParam * ww 2\n* autoMCStats 0"))
    parts = mc.load(first).logl(jes=0.4, k=0.7) + alone.logl(jes=0.4, k2=1.4)
    assert llh.logl(jes=0.4, k=0.7) == pytest.approx(parts + (0.4**2 + np.log(2 * np.pi)) / 2)


def test_blind_work_reads_no_data(tmp_path):
    card = cards.write(tmp_path, SHAPES + "jes shape - 1 1\n* autoMCStats 10", data_obs=None)
    llh = mc.load(card, asimov={"r": 2})
    assert llh.data == pytest.approx(np.array([2, 1, 1]) @ [HISTOGRAMS[name] for name in VARIANCES])
    assert mc.fit(llh).values["r"] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("method", [None, "gen2"])
@pytest.mark.filterwarnings("ignore:.*seudo-events", "ignore:.*constrain nothing")
def test_saved_templates_give_identical_values(tmp_path, method):
    lines = "jes shape - 0.5 1\nu lnU 1.2 - -\nalone param 1 -0.1/+0.2\ng group = jes u\nsr autoMCStats 24"
    card = cards.write(tmp_path, SHAPES + lines)
    mc.build(card, tmp_path / "t.root")
    direct, again = mc.load(card, method=method), mc.load(tmp_path / "t.root", method=method)
    assert (again.parameters, again.groups, again.poi) == (direct.parameters, direct.groups, "r")
    assert again.logl_at(direct.start + 0.3) == direct.logl_at(direct.start + 0.3)


@pytest.mark.parametrize(("line", "named"), [("tpo sr", "sr/tpo"), ("* rs", r"rs/\*")])
def test_a_shapes_line_for_nothing_is_reported(load, line, named):
    with pytest.warns(mc.AnalysisWarning, match=f"are not used: {named} in line 1"):
        load(f"shapes {line} new.root $PROCESS\n{SHAPES}")


def with_histograms(folder, data, top):
    saved(folder / "h.root", data_obs=data, sig=th1([1, 2]), top=top)
    lines = ["shapes * * h.root $PROCESS", "bin sr sr", "process sig top", "process 0 1", "rate -1 -1"]
    return mc.load(cards.write(folder, "\n".join(lines)))


def test_bins_are_matched_by_number_whatever_their_labels_with_a_warning(tmp_path):
    data, top = th1([10, 30], [(1, "ee"), (2, "mm")]), th1([28, 9], [(1, "mm"), (2, "ee")])
    with pytest.warns(mc.AnalysisWarning, match="differ in their bin labels.*: sr"):
        llh = with_histograms(tmp_path, data, top)
    assert llh.datasets["top"].sumw.tolist() == [28, 9]


def test_subtracted_data_are_named(tmp_path):
    with pytest.warns(mc.AnalysisWarning, match="h.root:data_obs .* subtraction"):
        with_histograms(tmp_path, th1([10, 30], sumw2=[0, 90, 30, 0]), th1([9, 28]))


def test_a_card_counts_twice_only_with_labels(tmp_path):
    card = cards.write(tmp_path, COUNTING)
    (tmp_path / "link.txt").symlink_to(card)
    with pytest.raises(mc.InputError, match=r"link\.txt is listed twice"):
        mc.load([card, tmp_path / "link.txt"])
    assert mc.load([f"a={card}", f"b={card}"]).logl(r=2) == pytest.approx(2 * mc.load(card).logl(r=2))


def test_bins_are_classified_by_their_contents_after_logarithmic_morphing(load):
    with pytest.warns(mc.AnalysisWarning, match="below 0"):
        llh = load(f"{SHAPES}jes shapeN - - 1\nsr autoMCStats 1000", ww=[6.0, 4.0, 2.0, -4.0])
    # The sum stays 8, so the first bin has 6 × 8 / 12 = 4, with the error 1.
    assert llh.parameters["prop_binsr_bin0_ww"].start == 16
