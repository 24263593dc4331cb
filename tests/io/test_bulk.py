import json
import struct
from contextlib import suppress
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from support.root_histograms import in_versions, saved, th1

from mcllh_root import AnalysisWarning, InputError, load
from mcllh_root.histograms.histogram import Contents
from mcllh_root.io import bulk
from mcllh_root.io.bulk import open_histograms
from mcllh_root.io.one_pass import read_all
from mcllh_root.io.request import Request


def weighted(kind="f8", bins=40):
    random = np.random.default_rng(bins)
    edges = np.cumsum(random.uniform(0.1, 1, bins + 1)).astype(">f8")
    contents, sumw2 = random.uniform(-20, 120, bins), random.uniform(0, 9, bins + 2)
    return th1(contents, flow=(3, 4), sumw2=sumw2, kind=kind, fXbins=edges, title="m" * 300)


def assert_as_uproot(path, name, *, plain=True):
    with open_histograms(path) as file, uproot.open(path) as peer:
        assert isinstance(file.find(name)[1], Contents) == plain
        ours, theirs = file.read(name), peer[name]
    np.testing.assert_array_equal(ours.values, theirs.values(flow=True), strict=True)
    assert (ours.variances is not None) == theirs.weighted
    if theirs.weighted:
        np.testing.assert_array_equal(ours.variances, theirs.variances(flow=True))
    for edges, label, axis in zip(ours.binning.edges, ours.binning.labels, theirs.axes, strict=True):
        assert (edges.tolist(), label) == (axis.edges().tolist(), axis.member("fTitle"))


@pytest.mark.parametrize("kind", ["f8", "f4", "i4", "i2", "i1"])
def test_each_class_reads_as_in_uproot(tmp_path, kind):
    objects = {"a/b/weighted": weighted(kind), "raw": th1([1, 2, 3], kind=kind, low=-0.1, high=0.7)}
    path = saved(tmp_path / "f.root", **objects)
    for name in objects:
        assert_as_uproot(path, name)


@pytest.mark.parametrize("versions", [(1, 6, 9), (1, 7, 9), (2, 7, 9), (2, 7, 10), (3, 8, 10)])
@pytest.mark.parametrize("kind", ["f8", "f4"])
def test_each_class_version_reads_as_in_uproot(tmp_path, versions, kind):
    path = saved(tmp_path / "f.root", h=in_versions(weighted(kind), *versions))
    with uproot.open(path) as peer:
        found = peer["h"], peer["h"].bases[0], peer["h"].axis()
    assert tuple(each.instance_version for each in found) == versions
    assert_as_uproot(path, "h")


@pytest.mark.parametrize("versions", [(4, 8, 10), (3, 9, 10), (3, 8, 11)])
def test_unknown_versions_are_left_to_uproot(tmp_path, versions):
    assert_as_uproot(saved(tmp_path / "f.root", h=in_versions(weighted(), *versions)), "h", plain=False)


def test_labels_buffers_and_other_classes_are_left_to_uproot(tmp_path):
    objects = {
        "labels": th1([1, 2], [(1, "a"), (2, "b")]),
        "buffer": th1([1, 2], buffer=[0, 0, 0]),
        "plane": hist.Hist.new.Reg(2, 0, 2, label="x").Reg(3, 0, 3, label="y").Weight().fill([1], [2]),
    }
    path = saved(tmp_path / "f.root", **objects)
    for name in objects:
        assert_as_uproot(path, name, plain=False)


@pytest.mark.parametrize("compression", [None, uproot.ZLIB(9), uproot.LZMA(1), uproot.LZ4(1), uproot.ZSTD(1)])
def test_each_compression(tmp_path, compression):
    assert_as_uproot(saved(tmp_path / "f.root", compression, h=weighted()), "h")


def test_objects_across_blocks_and_after_their_eviction(tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "_BLOCK", 2048)
    monkeypatch.setattr(bulk, "_MOST_BLOCKS", 2)
    path = saved(tmp_path / "f.root", **{f"h{i}": th1([i, 1]) for i in range(40)})
    with open_histograms(path) as file:
        found = [file.find(f"h{i * 7 % 40}")[1] for i in range(80)]
    assert [each.values[1] for each in found] == [i * 7 % 40 for i in range(80)]
    assert all(each.binning is found[0].binning for each in found)


def test_cycles(tmp_path):
    with uproot.recreate(path := tmp_path / "f.root") as output:  # uproot lists the oldest cycle first
        output["d/h"], output["d/h"], output["once"] = th1([1]), th1([2]), th1([3])
    with open_histograms(path) as file:
        assert [file.read(name).values[1] for name in ("d/h", "d/h;1", "/d;1/h;2")] == [2, 1, 2]
    with open_histograms(path, first_listed=True) as file:
        assert file.read("once").values[1] == 3
        with pytest.warns(AnalysisWarning, match="cycle 1 of d/h before cycle 2"):
            assert file.read("d/h").values[1] == 1


def test_what_is_missing_or_no_histogram_is_named(tmp_path):
    path = saved(tmp_path / "f.root", **{"d/signal": th1([1]), "text": "a", "events": {"x": np.zeros(1)}})
    with open_histograms(path) as file:
        assert all(name in file for name in ("d/signal", "d/signal;1", "text", "d"))
        assert not any(name in file for name in ("signal", "d/signal;2", "text/a", "e/signal"))
        for name, message in {"d/signl": "did you mean", "text": "TObjString", "events": "RNTuple"}.items():
            with pytest.raises(InputError, match=message):
                file.read(name)


@pytest.mark.parametrize("compression", [None, uproot.ZLIB(1)])
def test_damage_gives_the_right_contents_or_an_error(tmp_path, compression):
    path = Path(saved(tmp_path / "f.root", compression, h=th1([5, 7])))
    with uproot.open(path) as peer:
        key = peer.key("h")
    whole = path.read_bytes()
    # Without compression there is no checksum, so the four cells themselves are spared.
    for at in range(key.data_cursor.index, key.fSeekKey + key.fNbytes - 32, 5):
        path.write_bytes(whole[:at] + struct.pack("B", whole[at] ^ 0x04) + whole[at + 1 :])
        with suppress(InputError), open_histograms(path) as file:
            assert file.read("h").values.tolist() == [0, 5, 7, 0]


def test_an_analysis_of_plain_histograms_has_uproot_build_no_object(tmp_path, monkeypatch):
    saved(tmp_path / "f.root", data=th1([9, 4]), a=th1([5, 1]), b=th1([3, 2]))
    keys = {"data": "f.root:data", "samples": {name: {"source": "f.root:{sample}"} for name in "ab"}}
    (tmp_path / "a.json").write_text(json.dumps(keys))
    monkeypatch.delattr(uproot.reading.ReadOnlyKey, "get")
    llh = load(tmp_path / "a.json")
    assert [llh.data.tolist(), *(x.sumw.tolist() for x in llh.datasets.values())] == [[9, 4], [5, 1], [3, 2]]


def test_a_path_that_was_seen_before_means_what_it_would_alone(tmp_path):
    for i in (1, 2):
        saved(tmp_path / f"f{i}.root", a=th1([i]), b=th1([10 * i]), c=th1([100 * i]))
    Path(saved(tmp_path / "other.root", only=th1([7]))).rename(tmp_path / "f1.root:c")
    sources = ["f1.root:a", "f1.root:b", "f1.root: b ", "f1.root:c", "f?.root:a", "f?.root:b"]
    datasets = read_all([Request(source, directory=tmp_path) for source in sources])
    assert [dataset.sumw[0] for dataset in datasets] == [1, 10, 10, 7, 3, 30]
