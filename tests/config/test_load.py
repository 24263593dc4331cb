import json
import pickle
import zipfile

import hist
import numpy as np
import pytest
import uproot
from scipy import stats
from support import small_analysis
from support.root_histograms import saved, th1
from support.small_analysis import BACKGROUND, DATA, EDGES, POINT, SIGNAL, TEXT

import mcllh_root as mc

# So few events make for pseudo-events, of which the likelihood rightly warns.
pytestmark = pytest.mark.filterwarnings("ignore:.*seudo-events:mcllh_root.AnalysisWarning")

ONE_REGION = "method: poisson\nvariable: x\ndata: histograms.root:control/data\nsamples:\n"
ALL_SIGNAL = np.histogram(SIGNAL["x"], EDGES, weights=SIGNAL["w"])[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("an [odd] földer: 1")
    small_analysis.write(folder)
    with uproot.recreate(folder / "more.root") as file:
        file["fine"] = (np.array([1, 2, 3, 4, 5, 6]), np.linspace(0, 3, 7))
        file["smooth"] = (np.array([22.5, -3.0, 9.5]), np.array(EDGES, float))
        file["negative"] = hist.Hist.new.Var(EDGES).Weight().fill([0, 1, 2], weight=[2.5, -1, 1])
        file.mktree("Runs", {"sumw": "f8"}).extend({"sumw": [1.0, 3.0]})
        file.mktree("scores", {"score": "f8"}).extend({"score": np.arange(7.0)})
    return folder


@pytest.fixture
def load(folder):
    def load(text, suffix="yaml", **options):
        (folder / f"other.{suffix}").write_text(text)
        return mc.load(folder / f"other.{suffix}", **options)

    return load


def test_poisson_value_is_the_one_worked_out_by_hand(folder):
    expected = stats.norm.logpdf([0.4, -1, 1], scale=[2, 1, 1]).sum()
    for region, passes, bins in (
        ("signal_region", SIGNAL["jets"] >= 1, 3),
        ("control", SIGNAL["jets"] == 0, 2),
    ):
        x, energy, w = (SIGNAL[name][passes] for name in ("x", "energy", "w"))
        # All events of a bin share x, so the shape at +1 is a factor on each.
        signal = np.histogram(x, EDGES, weights=1.3 * w * (energy / 2) ** 0.4 * (1 + x / 10))[0]
        mean = signal + 0.5 * np.array(BACKGROUND[region]) / 1.1
        expected += stats.poisson.logpmf(DATA[region], mean)[:bins].sum()
    assert mc.load(folder / "analysis.yaml", method="poisson").logl(**POINT) == pytest.approx(
        expected, rel=1e-12
    )


@pytest.mark.parametrize("method", ["gen2", "gen3", "chirkin", "barlow_beeston"])
def test_file_gives_the_likelihood_that_arrays_give(folder, method):
    llh = pickle.loads(pickle.dumps(mc.load(folder / "analysis.yaml", method=method)))
    assert llh.logl(**POINT) == pytest.approx(small_analysis.likelihood(method).logl(**POINT), rel=1e-12)
    assert list(llh.regions) == ["signal_region", "control"]
    assert llh.parameters["slope"].limits == (-3, np.inf)
    assert (llh.parameters["mu"].start, llh.parameters["mu"].limits) == (1, (0, np.inf))


def test_the_three_formats_agree(load):
    yaml = load(ONE_REGION.replace("poisson", "GEN2") + "  s: {source: signal.root, scale: 1e-3}")
    keys = {"variable": "x", "data": "histograms.root:control/data"}
    in_json = load(json.dumps(keys | {"samples": {"s": {"source": "signal.root", "scale": 0.001}}}), "json")
    toml = (
        "".join(f'{k} = "{v}"\n' for k, v in keys.items())
        + '[samples.s]\nsource = "signal.root"\nscale = 1e-3'
    )
    assert yaml.logl() == in_json.logl() == load(toml, "toml").logl()


def test_method_replaces_the_files_whole_and_options_go_on_top(folder):
    path = folder / "analysis.yaml"
    assert mc.load(path).method == mc.get_method("gen2", empty_bins="all")
    assert mc.load(path, method="gen2").method == mc.get_method("gen2")
    both = mc.get_method("gen2", empty_bins="all", wide_variance=True)
    assert mc.load(path, options={"wide_variance": True}).method == both


def test_events_are_kept_only_where_they_are_needed(load):
    text = ONE_REGION + "  a: {source: signal.root}\n  b: {source: signal.root, reweight: energy^s}\n"
    text += "parameters: {s: {start: 0}}"

    def with_events(llh):
        return [name for name, dataset in llh.datasets.items() if dataset.events is not None]

    lean, full = load(text, method="gen2"), load(text, method="gen2", keep_events=True)
    assert (with_events(lean), with_events(full)) == (["b"], ["a", "b"])
    assert with_events(load(text, method="gen1")) == ["a", "b"]
    assert lean.logl(s=0.3) == full.logl(s=0.3)


def test_years_with_their_own_weights_and_cuts_share_a_norm(load):
    llh = load(
        ONE_REGION + "  2017: {source: signal.root, weight: w, selection: jets == 0, norm: mu}\n"
        "  2018: {source: signal.root, weight: 2 * w, selection: jets > 0, norm: mu}\n"
    )
    mean = 1.5 * np.histogram(SIGNAL["x"], EDGES, weights=SIGNAL["w"] * (1 + (SIGNAL["jets"] > 0)))[0]
    assert list(llh.parameters) == ["mu"]
    assert llh.logl(mu=1.5) == pytest.approx(stats.poisson.logpmf(DATA["control"], mean).sum(), rel=1e-12)


def test_data_from_a_tree_with_selections_that_combine_and_folded_flow(load):
    llh = load(
        "variable: [x, jets]\nbinning: [{bins: 2, range: [0, 2]}, [0, 1, 3]]\nselection: energy > 1\n"
        "flow: fold\ndata: {source: signal.root, selection: energy < 5}\nsamples: {s: {source: signal.root}}"
    )
    assert llh.data.tolist() == [[0, 0], [1, 3]]
    assert llh.datasets["s"].count.tolist() == [[1, 0], [1, 3]]


def test_friends_and_sums_of_generated_weights(load):
    llh = load(
        ONE_REGION + "  a: {source: signal.root, friends: {nn: 'more.root:scores'}, weight: nn.score}\n"
        "  b: {source: 'more.root:scores', variable: score, scale: 8 / Runs.sumw}\n"
    )
    assert llh.datasets["a"].sumw.tolist() == [4, 8, 3]
    assert llh.datasets["b"].sumw.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("up", "shifted"),
    [
        ("{variable: 3 - x}", ALL_SIGNAL[::-1]),
        ("{scale: 2}", 2 * ALL_SIGNAL),
        ("{selection: energy < 3.5}", [0.5, 2.5, 2]),
        ("{source: 'more.root:scores', variable: score / 2, weight: null}", [2, 2, 2]),
        # It has no Sumw2, which a variation does not need, and a yield below 0, which stops at 0.
        ("{source: 'more.root:smooth', weight: null}", [22.5, 0, 9.5]),
    ],
)
def test_a_shape_replaces_keys_of_the_sample(load, up, shifted):
    text = (
        ONE_REGION + f"  s: {{source: signal.root, weight: w}}\nsystematics: {{a: {{up: {up}, down: {{}}}}}}"
    )
    llh = load(text)
    np.testing.assert_allclose(llh.yields(a=1)["s"].sumw, shifted, atol=1e-12)
    np.testing.assert_allclose(llh.yields(a=-1)["s"].sumw, ALL_SIGNAL, atol=1e-12)


def test_histograms_are_rebinned_only_on_request(load):
    text = ONE_REGION + "  s: {source: 'more.root:fine'}\n"
    with pytest.raises(mc.InputError, match=r"sample 's'.*\[0, 1, 2, 3\].*\[0, 0.5, 1,"):
        load(text)
    llh = load(text + "binning: [1, 3]")
    assert (llh.data.tolist(), llh.datasets["s"].count.tolist()) == ([11], [18])


def test_negative_sums_warn_or_are_refused(load):
    text = ONE_REGION + "  s: {source: signal.root}\n  nlo: {source: 'more.root:negative'}\n"
    with pytest.warns(mc.AnalysisWarning, match=r"nlo.*\[1, 2\)"):
        load(text)
    with pytest.raises(mc.InputError, match="nlo"):
        load(text + "negative: error")


def test_a_selection_that_meets_only_histograms_gets_a_warning(load):
    with pytest.warns(mc.AnalysisWarning, match="'jets > 1' has no effect"):
        load(ONE_REGION + "  s: {source: 'histograms.root:control/background'}\nselection: jets > 1")


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("name: gen2", "name: gne2", "line 1: method: .*did you mean 'gen2'"),
        ("empty_bins", "emptybins", "line 1: method: .*empty_bins"),
        ('"{sample}.root"', "signals.root", "sample 'signal' in region 'signal_region': .*'signal.root'"),
        ("{region}/data", "{region}/date", "the data in region .*did you mean 'signal_region/data'"),
        ("w * (1 + x / 10)", "ww", r"systematic 'tilt' \(up\) of sample 'signal'.*did you mean 'w'"),
        ("scale: 0.5", "weight: 0.5", "histogram, so `weight` cannot apply"),
        ("variable: x", "", "needs a `variable`"),
    ],
)
def test_mistakes_are_named(load, right, wrong, message):
    with pytest.raises(mc.InputError, match=message):
        load(TEXT.replace(right, wrong))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("analysis.yml", "did you mean 'analysis.yaml'"),
        ("nowhere/analysis.yaml", "there is no folder"),
        (".", "cannot open"),
        ("signal.root", "a ROOT file, but not an analysis"),
    ],
)
def test_paths_that_are_no_analysis(folder, name, message):
    with pytest.raises(mc.InputError, match=message):
        mc.load(folder / name)


def histogram_analysis(folder, data, source="h.root:top"):
    saved(folder / "h.root", data=data, top=th1([90, 50]))
    (folder / "a.json").write_text(
        json.dumps({"data": "h.root:data", "samples": {"top": {"source": source}}})
    )
    return folder / "a.json"


@pytest.mark.parametrize("asimov", [None, {}])
def test_saved_templates_repeat_the_warnings_of_the_reading_and_quote_no_count(tmp_path, asimov):
    path = histogram_analysis(tmp_path, th1([98765, 50], sumw2=[0, 500000, 50, 0]))
    with pytest.warns(mc.AnalysisWarning, match="subtraction") as first:
        mc.build(path, tmp_path / "t.root", asimov=asimov)
    with pytest.warns(mc.AnalysisWarning) as again:
        mc.load(tmp_path / "t.root")
    assert [str(each.message) for each in again] == [str(each.message) for each in first]
    assert len(again) == 1
    assert "98765" not in str(again[0].message)


@pytest.mark.parametrize("archive", ["mc.zip", "file://mc.zip", "m?.zip"])
@pytest.mark.parametrize("name", ["2018", "run [2]"])
def test_an_archive_is_sought_beside_the_analysis_file(tmp_path, monkeypatch, archive, name):
    (tmp_path / name).mkdir()
    for folder, contents in ((tmp_path, [1, 2]), (tmp_path / name, [30, 40])):
        with zipfile.ZipFile(folder / "mc.zip", "w") as file:
            file.write(saved(tmp_path / "top.root", top=th1(contents)), "top.root")
    monkeypatch.chdir(tmp_path)
    path = histogram_analysis(tmp_path / name, th1([33, 44]), f"zip://top.root::{archive}:top")
    assert mc.load(path).datasets["top"].sumw.tolist() == [30, 40]
