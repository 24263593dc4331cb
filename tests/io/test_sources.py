import os
import struct
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pandas as pd
import pytest
import uproot
from support.trees import assert_same, entries, random_events, write_tree

import mcllh_root as mc
from mcllh_root.io.sources import split_source

X = {"x": [1.0, 2.0, 3.0]}


def test_every_kind_of_source_gives_the_same_dataset(tmp_path):
    events = random_events(50)
    path = tmp_path / "a.root"
    source = write_tree(path, events, "deep/er/events", basket=20)
    lists = {name: ak.to_list(array) for name, array in events.items()}
    options = {"variable": "x + Sum$(jet_pt)", "binning": [0, 5, 10, 20], "weight": "w", "selection": "flag"}
    expected = mc.read_dataset(source, **options)
    with uproot.open(path) as file:
        for other in [
            path,
            (path, "deep/er/events"),
            [str(path), "/deep/er/events;1"],
            {str(path): "deep/er/events"},
            f"{tmp_path}/*.root:deep/er/events",
            f"{path.as_uri()}:deep/er/events",
            file,
            file["deep/er/events"],
            write_tree(tmp_path / "b.ntuple", events, basket=20, rntuple=True),
            events,
            lists,
            ak.Array(events),
            pd.DataFrame(lists, index=np.arange(50)[::-1] + 0.5),
            [ak.Array(events)[:10], ak.Array(events)[10:]],
        ]:
            assert_same(mc.read_dataset(other, **options, chunk_size=2**10), expected, rtol=1e-14)
    assert expected.count.sum() > 10


def test_structured_arrays_and_columns_of_text():
    frame = pd.DataFrame({"x": [1, 2, 3], "kind": ["mu", "el", "mu"]})
    records = np.array([(1, b"mu"), (2, b"el"), (3, b"mu")], [("x", int), ("kind", "S2")])
    for source in (frame, frame.astype({"kind": "category", "x": "Int64"}), records):
        assert entries(source, "x", selection='kind == "mu"') == [1, 3]


def test_masked_values_are_missing():
    for x in (np.ma.array([1.0, 2, 3], mask=[0, 1, 0]), [1, None, 3], ak.Array([[1], None, [3]])):
        dataset = mc.read_dataset({"x": x}, variable="x", binning=[0, 9])
        assert (dataset.count[0], dataset.report.missing) == (2, 1)


@pytest.mark.parametrize(
    "name",
    ["a:b.root", "run 1/é ü.root", "a.root:b/c.root", "x[1].root", "a::b.root", "C:/data/a.root", "plain"],
)
@pytest.mark.skipif(os.name == "nt", reason="Windows has no colons in names")
def test_odd_paths_are_read(tmp_path, monkeypatch, name):
    write_tree(tmp_path / name, X)
    monkeypatch.chdir(tmp_path)
    for source in (name, f"{name}:events", Path(name), (name, "events")):
        assert entries(source, "x") == [1, 2, 3]


@pytest.mark.parametrize(
    ("path", "name"),
    [
        (r"C:\data\a.root", "dir/events"),
        (r"C:\data\a", None),
        ("root://server.invalid:1094//store/a.root", "Events"),
        ("https://server.invalid:8443/a", None),
        ("https://server.invalid/a.root?key=1", "h:pt"),
        ("12:30/a.root.1", "events;2"),
    ],
)
def test_spelling_splits_a_source(path, name):
    assert split_source(f"{path}:{name}" if name else path) == (path, name)


def test_globs_are_sorted_and_sources_concatenated(tmp_path):
    for name, x in (("b", 2.0), ("sub/c", 3.0), ("a", 1.0)):
        write_tree(tmp_path / f"{name}.root", {"x": [x]})
    assert entries(f"{tmp_path}/**/*.root", "x") == [1, 2, 3]
    assert entries((f"{tmp_path}/b.root", f"{tmp_path}/a.root"), "x") == [2, 1]


def test_the_highest_cycle_is_read_unless_one_is_named(tmp_path):
    with uproot.recreate(tmp_path / "h.root") as file:
        for count in (1, 2):
            file["h"] = np.array([float(count)]), np.array([0.0, 1])
    sources = [f"{tmp_path}/h.root{name}" for name in ("", ":h", ":h;1")]
    assert [mc.read_data(source).values()[0] for source in [*sources, sources[1:]]] == [2, 2, 1, 3]
    with pytest.raises(mc.InputError, match="listed twice"):
        mc.read_data([sources[1], f"{sources[1]};2"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faults")
    profile = hist.Hist.new.Reg(2, 0, 1).Mean().fill([0.2, 0.2], sample=[1, 2])
    others = {"mass": np.histogram([1.0]), "profile": profile, "dir/note": "text"}
    write_tree(folder / "good.root", random_events(2000), **others)
    whole = (folder / "good.root").read_bytes()
    with uproot.open(folder / "good.root") as file:
        basket = int(file["events/x"].member("fBasketSeek")[0])
    damaged = whole[: basket + 200] + struct.pack("200x") + whole[basket + 400 :]
    files = {"cut": whole[:-300], "stub": whole[:20], "text": b"<html>", "empty": b"", "damaged": damaged}
    for name, content in files.items():
        (folder / f"{name}.root").write_bytes(content)
    (folder / "link.root").symlink_to(folder / "good.root")
    uproot.recreate(folder / "bare.root").close()
    return folder


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("godo.root:events", "no file 'godo.root' in .*did you mean 'good.root'"),
        ("nowhere/good.root", "nowhere/good.root.*no folder"),
        (".", "is a folder"),
        (["good.root:events", "none_*.root:events"], r"no file matches .*none_\*.root"),
        (["good.root:events", "goo?.root:/events"], "good.root:events is listed twice"),
        (["good.root:events", "link.root:events"], "link.root:events is listed twice"),
        ("cut.root:events", "cut.root is truncated"),
        ("stub.root:events", "stub.root is truncated"),
        ("text.root:events", "text.root is not a ROOT file"),
        ("empty.root:events", "empty.root is not a ROOT file: it is empty"),
        ("damaged.root:events", "cannot read 'x' in .*damaged.root:events"),
        ("bare.root", "bare.root holds no tree or histogram"),
        ("good.root", "several objects.*events, mass"),
        ("good.root:Event", "no object 'Event' in .*good.root; did you mean 'events'"),
        ("good.root:events/x", "no object 'events/x'"),
        ("good.root:profile", "profile is a TProfile"),
        ("good.root:dir", "dir is a directory.*note"),
        ("good.root:dir/note", "note is a TObjString"),
        ("good.root:mass", "is a histogram, so `variable` cannot apply"),
        (["good.root:mass", "good.root:events"], "mass is a histogram and .*events holds events"),
        ([], "empty"),
        (None, "not a NoneType"),
        (np.arange(3), "named arrays"),
        ({"x": [1, 2], "y": [1]}, "differ in length"),
    ],
)
def test_a_bad_source_gets_one_line_that_names_it(folder, monkeypatch, source, message):
    monkeypatch.chdir(folder)
    with pytest.raises(mc.InputError, match=message) as caught:
        mc.read_dataset(source, variable="x", binning=[0, 1])
    assert "\n" not in str(caught.value)


def test_an_open_object_of_the_wrong_kind_says_what_it_is(folder):
    with uproot.open(folder / "good.root") as file:
        for name, kind in (("events/x", "TBranch"), ("profile", "TProfile")):
            with pytest.raises(mc.InputError, match=kind):
                mc.read_dataset(file[name])


@pytest.mark.parametrize("pattern", ["part*.root:events", "part2.root:events", "part2.root"])
@pytest.mark.parametrize("target", ["unmounted/part2.root", "part2.root"])
def test_a_broken_link_is_not_passed_over(tmp_path, pattern, target):
    with uproot.recreate(tmp_path / "part1.root") as file:
        file.mktree("events", {"x": "f8"}).extend({"x": np.ones(3)})
    (tmp_path / "part2.root").symlink_to(target)
    with pytest.raises(mc.InputError, match=rf"part2.root is a link to {target}, which leads to no file"):
        mc.read_dataset(f"{tmp_path}/{pattern}", variable="x", binning=[0, 2])
