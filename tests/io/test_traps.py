"""What uproot's accessors hide or misread. traps.C made the file, and gives the values expected here."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot
from support.trees import entries, write_tree

import mcllh_root as mc
from mcllh_root.io.describe import describe_file

PATH = Path(__file__).with_name("traps.root")
LISTS = [10 * i + j for i in range(12) for j in range(i % 4)]


@pytest.mark.parametrize("chunk_size", [1, 100])
@pytest.mark.parametrize(
    ("text", "expected"),
    [("list", LISTS), ("grid[][1]", LISTS), ("vector", LISTS), ('text == "aa"', [0, 0, 1, 0] * 3)],
)
def test_baskets_without_offsets(text, expected, chunk_size):
    assert entries((PATH, "without_offsets"), text, chunk_size=chunk_size) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("matrices.x", [10 * i + j for i in range(3) for j in range(6)]),
        ("matrices.y[2][0]", [-4, -14, -24]),
        ("pairs.y", [0, 0, 3, 4, 6, 8]),
        ("mixed.x[1][0] + mixed.y[1]", [3, 14, 25]),
        ("track.hits + track.depth + track.length", [0, 6, 12]),
        ("track.Located.Counted.hits + track.Located.depth", [0, 3, 6]),
        ("dotted.hits + dotted.depth", [0, 3, 6]),
        ("dotted.Located.hits", [0, 1, 2]),
        ("rounded", [-0.5, 0.5, 1.5]),
    ],
)
def test_leaf_lists_and_inherited_members(text, expected):
    assert entries((PATH, "layouts"), text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ragged.items", "array of varying length"),
        ("backwards", "uproot does not know its layout"),
        ("wide", "cannot read 'wide'"),
        ("elsewhere", "in another file, elsewhere.root"),
        ("short", "does not have all of its 3 entries"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(mc.InputError, match=message):
        entries((PATH, "layouts"), text)


def test_no_branch_spoils_the_others():
    branches = describe_file(f"{PATH}:layouts").trees[0].branches
    shown = [branches[name] for name in ("i", "matrices.x", "track.hits", "backwards", "elsewhere")]
    assert shown == ["int32_t", "float32[3][2]", "int32_t", "unreadable", "unreadable"]
    assert entries((PATH, "layouts"), lambda events: events["i"]) == [0, 1, 2]


@pytest.mark.parametrize("chunk_size", [1, 100])
@pytest.mark.parametrize(
    ("friend", "text", "expected"),
    [
        ("shuffled", "score", [0, 10, 20, 30, 40, 50]),
        ("shuffled", "list + run", [11, 21, 21, 42, 52, 52]),
        ("some", "score", [0, 20, 40, 50]),
        ("some", "list + run", [21, 21, 42, 52, 52]),
        ("some", "run", [1, 1, 1, 2, 2, 2]),
        ("own", "score", [40, 20, 50, 0, 30, 10]),  # the tree lacks the branch that this is indexed by
    ],
)
def test_a_friend_is_matched_by_its_index(friend, text, expected, chunk_size):
    assert entries((PATH, "events"), text, friends=(PATH, friend), chunk_size=chunk_size) == expected


@pytest.mark.parametrize("variable", ["score", "list"])
def test_events_that_the_index_lacks_are_counted(variable):
    with uproot.open(PATH) as file:
        found = mc.read_dataset(file["events"], friends=file["some"], variable=variable, binning=[0, 99])
    assert found.report.missing == 2


def test_one_indexed_friend_serves_several_files(tmp_path):
    for name, run, event in (("a", [2, 7], [1, 1]), ("b", [1, 1, 2], [2, 9, 2])):
        write_tree(tmp_path / f"{name}.root", {"run": np.array(run), "event": 2**40 + np.array(event)})
    assert entries(tmp_path / "*.root", "score", friends=(PATH, "shuffled")) == [40, 20, 50]


def test_faults_of_friends_are_named():
    with pytest.raises(mc.InputError, match=r"repeated: 3 entries have \(run, 0\) = \(1, 0\)"):
        entries((PATH, "events"), "score", friends=(PATH, "repeated"))
    with pytest.raises(mc.InputError, match=r"index of the friend .*some: .*no branch 'run'"):
        entries({"x": [1]}, "score", friends=(PATH, "some"))
    with pytest.raises(mc.InputError, match=r"no branch 'score'.*friends saved with this tree"):
        entries((PATH, "events"), "score")


@pytest.mark.parametrize(
    ("text", "expected"),
    [("list", [1, 2, 2, 4, 5, 5]), ("track.hits + late", [0, 1, 2, 6, 8, 10]), ("late_list", [4, 5, 5])],
)
def test_an_rntuple_with_checksums_is_read(text, expected):
    assert entries((PATH, "ntuple"), text, chunk_size=1) == expected


@pytest.mark.parametrize("damaged", ["page", "list of pages"])
def test_a_damaged_rntuple_is_refused(tmp_path, damaged):
    path = Path(shutil.copyfile(PATH, tmp_path / "a.root"))
    with uproot.open(path) as file:
        ntuple = file["ntuple"]
        pages = ntuple.footer.cluster_group_records[0].page_list_link.locator
        place = ntuple.page_link_list[1][0].pages[0].locator if damaged == "page" else pages
    content = bytearray(path.read_bytes())
    content[place.offset + place.num_bytes - 10] ^= 1
    path.write_bytes(content)
    with uproot.open(path) as file:
        file["ntuple/x"].array()  # uproot does not notice, and keeps what it read
        for source in ((path, "ntuple"), file["ntuple"]):
            with pytest.raises(mc.InputError, match=rf"the {damaged} .*a\.root.* checksum"):
                entries(source, "x")
    if damaged == "page":
        assert entries((path, "ntuple"), "track.depth") == [0, 2, 4, 6, 8, 10]
