"""A card as people save it gives the same result, and any other text a model or a message with its line."""

import gzip
import random
import re
import warnings

import numpy as np
import pytest
from support import cards
from support.cards import COUNTING, SHAPES
from support.root_histograms import saved, th1

import mcllh_root as mc
from mcllh_root.config.datacards import patterns

BODY = """\
lumi lnN 1.1 0.8/1.3 -
jes shape - 1 0.5
pdf shape? 1.1 1 -
side gmN 6 - - 2
g gmM 0.1 - -
k rateParam sr top 1 [0,5]
k param 1 -0.2/+0.3
c extArg 2 [const]
f rateParam * ww sqrt(@0)*@1/2 k,c
all group = lumi jes
nuisance edit rename top sr jes jet
nuisance edit add s.* * extra lnN 1.2
nuisance edit freeze extra
sr autoMCStats 20
"""


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(" ", "\t").encode(),
        lambda text: text.replace(" ", "\xa0").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: f"Z → ττ: {{a title}}\n\n# imax 7\n{text}-----\n#x lnN 2 2 2\n".encode(),
        lambda text: f"Année 2018\n{text}".encode("latin-1"),
        lambda text: "".join(f"  {line}  # a remark\n" for line in text.splitlines()).encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_a_card_as_people_save_it(tmp_path, change):
    clean = mc.load(cards.write(tmp_path, SHAPES + BODY))
    (tmp_path / "card.yaml").write_bytes(change(SHAPES + BODY))
    assert mc.load(tmp_path / "card.yaml").logl_at(clean.start + 0.2) == clean.logl_at(clean.start + 0.2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a lnN 1.1 1.1", "'a' has 2 entries, but the card has 3 columns"),
        ("a lnn 1.1 - -", "no type 'lnn'.*did you mean 'lnN'"),
        ("a lnN - -1.1 -", "'a', for process 'top' in channel 'sr': an entry cannot be negative"),
        ("a lnN - 1,1 -", "must be a finite number, not '1,1'"),
        ("a lnN - nan -", "must be a finite number"),
        ("a lnN 0/1.1 - -", "must be above 0"),
        ("jes shape - 1/2 -", "only lnN, lnU and shape\\? take"),
        ("jez shape - 1 -", "'jez', for process 'top'.*no object 'top_jezDown'.*did you mean 'top_jesDown'"),
        ("jes shape - 1 -\njes lnN 1.1 - -", "lnN here and shape in line 8"),
        ("jes shape - 1 -\npdf shapeN - 1 -", "both shape and shapeN"),
        ("jes shape - 1e9 -", "entry 1e\\+09 of 'jes' is too large"),
        ("a lnN 1.1 - -\na lnU - 1.1 -", "another constraint in line 8"),
        ("a gmN 5 - 2 -", "the rate 40.2 must be the count 5 times the entry 2"),
        ("a gmN 20 - 2 -\nb gmN 10 - 4 -", "only one gmN"),
        ("a gmM 0.1 0.2 -", "must all be the same"),
        ("r lnN 1.1 - -", "signal strength"),
        ("a discrete", "'a' cannot be read: the type discrete"),
        ("k rateParam sr top f.root:w", "RooWorkspace f.root:w"),
        ("k rateParam sr tops 1", "no process 'tops'; did you mean 'top'"),
        ("k rateParam c* top 1", "no channel matches 'c\\*'"),
        ("k rateParam sr top 1 [5,0]", "must rise"),
        ("k rateParam sr top @0*@1 r", "it uses @1"),
        ("k rateParam sr top @0 kk", "no parameter 'kk'"),
        ("k rateParam sr top @0 k", "depends on itself"),
        ("k rateParam sr top 1/(@0-1) r", "it is inf at the start"),
        ("k rateParam sr top __import__('os').getcwd() r", "the formula of 'k'"),
        ("k param 0 0", "must be above 0"),
        ("g group = nothing", "no parameter 'nothing'"),
        ("g group += r", "not yet defined"),
        ("cr autoMCStats 0", "no channel 'cr'"),
        ("sr autoMCStats 0 0 3", "HIST-MODE"),
        ("nuisance edit drop * sr a", "no row 'a'.*ifexists"),
        ("nuisance edit dorp * * a", "did you mean 'drop'"),
        ("a lnN 1.1 - -\nnuisance edit add sig * a lnN 1.2", "already an entry"),
        ("a lnN 1.1 - -\nnuisance edit add sig * a lnN 0.9 addq", "opposite ways"),
        ("a gmN 20 - 2 -\nnuisance edit rename a b", "is gmN"),
        ("nuisance edit add ( * a lnN 1.1", "no regular expression"),
        ("nuisance edit add (?R) * a lnN 1.1", "no regular expression"),
        ("nuisance edit add ((a{999}){999}){999} * a lnN 1.1", "counted repeats"),
        ("shapes * * other.root $PROCESS", "belongs in the header"),
    ],
)
def test_a_fault_below_the_header_has_its_line(tmp_path, lines, message):
    line = (SHAPES + lines).count("\n") + 1
    with pytest.raises(mc.InputError, match=rf"card.txt, line {line}: .*{message}"):
        mc.load(cards.write(tmp_path, SHAPES + lines))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shapes", "imax 2\nshapes", "line 1: imax is 2, but the number of channels is 1"),
        ("shapes", "jmax 3\nshapes", "line 1: jmax is 3, .* is 2"),
        ("shapes", "kmax 1\nshapes", "line 1: kmax is 1, .* is 0"),
        (
            "40.2",
            "41",
            "line 7: the rate of process 'top' in channel 'sr' is 41, but the integral of .*top is 40",
        ),
        ("40.2", "", "line 7: it has 2 columns, but `bin` in line 4 has 3"),
        ("40.2", "-2", "line 7: .* is -2, but the integral"),
        ("-1   40.2 -1", "0 0 0", "line 7: channel 'sr' has no process"),
        ("61", "62", "line 3: the observation of channel 'sr' is 62, but the integral of .*data_obs is 61"),
        ("61", "61 3", "line 3: there are 2 observations for 1 channels"),
        ("bin sr", "bin cr", "line 4: no channel 'sr' in line 2"),
        ("top  ww", "top top", "line 5: process 'top' in channel 'sr' has two columns"),
        ("top  ww", "top wz", "line 1: no object 'wz' in .*shapes.root"),
        ("1    2", "1 b", "line 6: the index of process 'ww'"),
        ("process  0    1    2\n", "", "line 6: a card needs two `process` lines"),
        ("rate ", "rates ", "has no `rate` line"),
        ("shapes.root", "shapes.root$MASS", r"line 1: there is no file 'shapes.root0'.*--mass"),
        ("root $PROCESS", "root w:$PROCESS", r"line 1: w:\$PROCESS is in a RooWorkspace"),
        ("* * ", "top * ", "line 7: no `shapes` line is for process 'sig'"),
        ("shapes.root", "FAKE", "line 7: the rate of process 'sig' .* is -1, but it has no histogram"),
    ],
)
def test_a_fault_in_the_header_has_its_line(tmp_path, old, new, message):
    with pytest.raises(mc.InputError, match=f"card.txt.*{message}"):
        mc.load(cards.write(tmp_path, SHAPES.replace(old, new, 1)))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"ww": [1, 2, 3]}, "line 7: process 'sig' in channel 'sr' has 4 bins, but process 'ww' has 3"),
        ({"data_obs": [61]}, "line 7: .* has 4 bins, but the observation has 1"),
        ({"data_obs": [63, -2, 0, 0]}, "line 1: .*data_obs: .*below 0"),
        ({"ww": [1, -2, 0, 0]}, "line 1: the integral of .*ww is -1"),
        ({"ww": [1, np.nan, 0, 0]}, "line 1: .*ww is not finite"),
        ({"top_jesUp": [1, 2]}, "line 8: .*top_jesUp has 2 bins"),
        ({"top_jesUp": [1, np.inf, 0, 0]}, "line 8: .*top_jesUp is not finite in bin 1"),
        ({"top_jesDown": [0] * 4}, "line 8: the Down histogram of 'jes' .* has the integral 0"),
    ],
)
def test_a_fault_in_a_histogram_has_its_line(tmp_path, changed, message):
    with pytest.raises(mc.InputError, match=message):
        mc.load(cards.write(tmp_path, SHAPES + "jes shape - 1 -", **changed))


@pytest.mark.parametrize(
    ("histogram", "line", "message", "variances"),
    [
        (th1([1.5, 2.5]), "", "no Sumw2, so every method takes them as exact: a/b", [0, 0]),
        (th1([1.5, 2.5]), "a autoMCStats 0", "no Sumw2, so their errors are √contents.*: a/b", [1.5, 2.5]),
        (th1([1, 3], high=9.0), "", "differ in their edges, and are matched by bin number: a", [1, 3]),
        (th1([1, 3]), "k rateParam a b 9 [0,2]", "line 7: 'k' starts at 2", [1, 3]),
        (th1([1, 3]), "k rateParam a b 1\nk rateParam * * 1", "multiplies these twice: a/b", [1, 3]),
    ],
)
def test_what_is_taken_as_in_combine_gets_a_warning(tmp_path, histogram, line, message, variances):
    saved(tmp_path / "h.root", b=histogram, s=th1([1, 1]), data_obs=th1([2, 2]))
    text = f"shapes * * h.root $PROCESS\nobservation 4\nbin a a\nprocess s b\nprocess 0 1\nrate 2 4\n{line}"
    with pytest.warns(mc.AnalysisWarning, match=message):
        assert mc.load(cards.write(tmp_path, text)).datasets["b"].sumw2.tolist() == variances


def test_cards_that_do_not_combine(tmp_path):
    first = cards.write(tmp_path, COUNTING + "a lnN 2 - - - - -", "a.txt")
    for text, message in [
        (COUNTING.replace("0     1     2", "0     0     2"), "process 'top' is background in .*a.txt"),
        (COUNTING + "a lnU 2 - - - - -", "line 13: 'a' has another constraint in .*a.txt, line 13"),
        ("data: d.root\nsamples: {}", "only datacards can be combined"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            mc.load([first, cards.write(tmp_path, text)])
    with pytest.raises(mc.InputError, match="another card has a channel 'x_ee' too"):
        mc.load([f"x={first}"] * 2)


def test_patterns_and_formulas_cannot_hang(tmp_path, monkeypatch):
    monkeypatch.setattr(patterns, "MOST_SECONDS", 0.05)
    monkeypatch.setattr(patterns, "MOST_STEPS", 1000)
    doubling = "".join(f"f{i + 1} rateParam ee top @0+sin(@0) f{i}\n" for i in range(25))
    chain = "".join(f"f{i} rateParam ee top @0 f{i + 1}\n" for i in range(2000))
    for lines, message in [
        (f"{'a' * 200} lnN 2 - - - - -\nnuisance edit freeze (a|aa|a+)+(?<!a)", "too slow"),
        ("k rateParam * * 1\n" * 100, "at most 1,000 names"),
        ("f0 extArg 1\n" + doubling, "written out, it may have at most"),
        (chain[: chain.index("f99 r")], "nested at most"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            mc.load(cards.write(tmp_path, COUNTING + lines))


ODD_WORDS = (
    r"- * 0 -1 1e308 1e-320 nan 1/2 @0 @9 ( [ [1,1] [const] , = ifexists addq # \ \0 ² ` FAKE r $MASS / . ;"
)


def mutated(rng, text):
    lines = [line.split() for line in text.splitlines()]
    words = [
        *ODD_WORDS.replace(r"\0", "\0").split(),
        *text.split(),
        "lnU",
        "shapeN",
        "merge",
        "split",
        "drop",
    ]
    for _ in range(rng.randint(1, 3)):
        line, word = rng.choice(lines), rng.choice(words)
        i, action = rng.randrange(len(line) + 1), rng.randrange(6)
        if action == 0:
            lines.insert(rng.randrange(len(lines)), list(line))
        else:
            line[i : i + (action > 1)] = [[word], [], [word], [word], ["".join(line[i : i + 1]) + word]][
                action - 1
            ]
    return "\n".join(map(" ".join, lines))


def test_any_text_gives_a_model_or_a_message(tmp_path):
    card, rng, models = cards.write(tmp_path, SHAPES), random.Random(1), 0
    for _ in range(400):
        card.write_text(mutated(rng, SHAPES + BODY), "utf-8")
        try:
            with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
                logl = mc.load(card).logl()
        except mc.InputError as error:
            logl, message = 0, str(error)
            assert re.fullmatch("[^\n]{10,600}", message)
        models += logl < 0
        assert not np.isnan(logl)
    assert 20 < models < 300
