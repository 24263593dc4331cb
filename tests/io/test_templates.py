import json
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
import uproot
from support import rich_analysis, small_analysis
from support.small_analysis import DATA, POINT, TEXT

import mcllh_root as mc
from mcllh_root.config.saved import writer as templates_writer

pytestmark = pytest.mark.filterwarnings("ignore:.*seudo-events:mcllh_root.AnalysisWarning")

METHODS = ["poisson", "gen2", "gen3", "gen1", "chirkin"]
# Written by the first release, from `small_analysis`. It must open for ever: never write it again.
FORMAT_1 = Path(__file__).with_name("templates_format_1.root")
# The same holds for this one, from `rich_analysis`.
FORMAT_2 = Path(__file__).with_name("templates_format_2.root")


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    return small_analysis.write(tmp_path_factory.mktemp("ntuples"))


@pytest.fixture(scope="module")
def saved(analysis, tmp_path_factory):
    path = tmp_path_factory.mktemp("elsewhere") / "tem:plates [é].root"
    mc.build(analysis, path)
    return path


def changed_copy(saved, path):
    shutil.copy(saved, path)
    return uproot.update(path)


@pytest.mark.parametrize("method", [None, *METHODS])
def test_templates_give_identical_values(analysis, saved, method):
    direct, llh = mc.load(analysis, method=method), mc.load(saved, method=method)
    assert (llh.method, llh.parameters) == (direct.method, direct.parameters)
    assert llh.logl(**POINT) == direct.logl(**POINT)
    assert llh.logl_gradient(**POINT) == direct.logl_gradient(**POINT)
    assert (
        llh.regions["control"].datasets["signal"].report
        == direct.regions["control"].datasets["signal"].report
    )


@pytest.mark.filterwarnings("ignore:.*no events to reweight:mcllh_root.AnalysisWarning")
@pytest.mark.parametrize("method", METHODS)
def test_format_1_still_opens(method):
    expected = small_analysis.likelihood(method, as_ratio=True).logl(**POINT)
    assert mc.load(FORMAT_1, method=method).logl(**POINT) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("method", ["bin_parameters", "gen2"])
def test_format_2_still_opens(method):
    rich_analysis.assert_same(mc.load(FORMAT_2, method=method), method)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_building_again_keeps_the_permissions_and_links(analysis, saved, tmp_path, mode):
    Path(shutil.copy(saved, tmp_path / "t.root")).chmod(mode)
    (tmp_path / "link.root").symlink_to("t.root")
    mc.build(analysis, tmp_path / "link.root", keep_events=False)
    assert (tmp_path / "t.root").read_bytes() != saved.read_bytes()
    assert stat.S_IMODE((tmp_path / "t.root").stat().st_mode) == mode


def test_arrays_may_span_baskets(analysis, tmp_path, monkeypatch):
    monkeypatch.setattr(templates_writer, "BASKET_ENTRIES", 5)
    mc.build(analysis, tmp_path / "t.root")
    assert mc.load(tmp_path / "t.root", method="gen1").logl(**POINT) == mc.load(analysis, method="gen1").logl(
        **POINT
    )


def test_without_events_only_per_event_methods_refuse(analysis, saved, tmp_path):
    mc.build(saved, tmp_path / "small.root", keep_events=False)
    assert mc.load(tmp_path / "small.root", keep_events=True).logl(**POINT) == mc.load(analysis).logl(**POINT)
    with pytest.raises(mc.InputError, match=r"chirkin needs single events.*built without them.*gen2"):
        mc.load(tmp_path / "small.root", method="chirkin")


def test_file_has_histograms_and_a_record(analysis, saved):
    with saved.open("rb") as raw, uproot.open(raw) as file:
        assert file["control/data"].values().tolist() == DATA["control"]
        assert file["signal_region/signal"].values().tolist() == [0.5, 1.25, 2]
        assert file["signal_region/signal"].variances().tolist() == [0.25, 1.0625, 4]
        assert file["signal_region/signal_tilt_up"].values()[2] == 2.5
        manifest = json.loads(file["mcllh/manifest"])
    assert manifest["written_by"] == f"mcllh-root {mc.__version__}"
    sizes = {name: (analysis.parent / name).stat().st_size for name in ("histograms.root", "signal.root")}
    assert {each["path"]: each["bytes"] for each in manifest["inputs"]} == sizes


@pytest.mark.parametrize("axes", [1, 3, 4])
def test_any_names_and_binnings_can_be_saved_and_warnings_come_again(tmp_path, axes):
    keys = {
        "variable": ["sqrt(x - 1)"] * axes,
        "binning": [["-inf", 1, "inf"]] * axes,
        "regions": {"mcllh": {}, "a/b;1": {}},
        "data": "signal.root",
        "samples": {name: {"source": "signal.root"} for name in ("data", "t/t", "t:t", "Z→ττ")},
    }
    analysis = small_analysis.write(tmp_path, json.dumps(keys))
    with pytest.warns(mc.AnalysisWarning, match="2 of 7 .* NaN") as first:
        direct = mc.load(analysis)
    with pytest.warns(mc.AnalysisWarning, match="NaN"):
        mc.build(analysis, tmp_path / "t.root")
    with pytest.warns(mc.AnalysisWarning, match="NaN") as again:
        llh = mc.load(tmp_path / "t.root")
    assert {str(each.message) for each in again} == {str(each.message) for each in first}
    assert llh.logl() == direct.logl()
    assert list(llh.regions["a/b;1"].datasets) == list(keys["samples"])


def test_a_newer_format_is_refused(saved, tmp_path):
    with changed_copy(saved, tmp_path / "t.root") as file:
        file["mcllh/version"] = "4"
    with pytest.raises(mc.InputError, match=r"t.root has templates of format 4.*upgrade"):
        mc.load(tmp_path / "t.root")


@pytest.mark.parametrize("change", ["manifest", "number", "merged", "deleted"])
def test_a_changed_file_is_refused(saved, tmp_path, change):
    with saved.open("rb") as raw, uproot.open(raw) as file:
        manifest, cells = str(file["mcllh/manifest"]), file["mcllh/cells/value"].array(library="np")
    with changed_copy(saved, tmp_path / "t.root") as file:
        if change == "manifest":
            file["mcllh/manifest"] = manifest.replace("1.1", "1.2")
        elif change == "deleted":
            del file["mcllh"]["events"]
        else:
            cells = np.tile(cells, 2) if change == "merged" else np.append(cells[:-1], cells[-1] + 1)
            file.mktree("mcllh/cells", {"value": "f8"}).extend({"value": cells})
    with pytest.raises(mc.InputError, match=r"t.root is damaged"):
        mc.load(tmp_path / "t.root")


def damaged(saved, path, start, length):
    content = bytearray(saved.read_bytes())
    content[start : start + length] = bytes(byte ^ 0x55 for byte in content[start : start + length])
    path.write_bytes(content)
    return path


def test_one_wrong_byte_in_what_is_read_is_refused(saved, tmp_path):
    with saved.open("rb") as raw, uproot.open(raw) as file:
        keys = [file["mcllh"].key(name) for name in ("version", "manifest", "checksum")]
        keys += [file[f"mcllh/{tree}/value"].basket_key(0) for tree in ("cells", "events")]
        ends = [key.data_cursor.index + key.data_compressed_bytes for key in keys]
    for end in ends:
        with pytest.raises(mc.InputError, match=r"t.root is damaged"):
            mc.load(damaged(saved, tmp_path / "t.root", end - 1, 1), method="gen1")


def test_damage_anywhere_never_gives_another_value(saved, tmp_path):
    size, expected = saved.stat().st_size, mc.load(saved, method="gen1").logl(**POINT)
    outcomes = set()
    for start in range(0, size, size // 24):
        try:
            outcomes.add(
                mc.load(damaged(saved, tmp_path / "t.root", start, 400), method="gen1").logl(**POINT)
            )
        except mc.InputError:
            outcomes.add("refused")
    assert outcomes == {expected, "refused"}


def test_a_truncated_file_is_refused(saved, tmp_path):
    (tmp_path / "t.root").write_bytes(saved.read_bytes()[:-10])
    with pytest.raises(mc.InputError, match="truncated"):
        mc.load(tmp_path / "t.root")


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left on device"), mc.InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file(analysis, saved, tmp_path, monkeypatch, failure, raised):
    def fail(*arguments):
        raise failure

    shutil.copy(saved, tmp_path / "t.root")
    monkeypatch.setattr(templates_writer, "_histograms", fail)
    with pytest.raises(raised):
        mc.build(analysis, tmp_path / "t.root")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [saved.read_bytes()]


def test_a_faulty_analysis_writes_nothing(tmp_path):
    analysis = small_analysis.write(tmp_path, TEXT.replace("{exclude: [[2, .inf]]}", "[true]"))
    before = set(tmp_path.iterdir())
    with pytest.raises(mc.InputError, match="mask"):
        mc.build(analysis, tmp_path / "t.root")
    assert set(tmp_path.iterdir()) == before


def test_only_templates_are_overwritten(analysis, saved, tmp_path):
    for name, message in [
        ("signal.root", "holds no templates"),
        ("analysis.yaml", "holds no templates"),
        (".", "is a folder"),
        ("nowhere/t.root", "cannot write"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            mc.build(analysis, analysis.parent / name)
    shutil.copy(saved, tmp_path / "t.root")
    mc.build(analysis, tmp_path / "t.root", keep_events=False)
    assert (
        mc.load(tmp_path / "t.root", keep_events=True).regions["control"].datasets["background"].events
        is None
    )
