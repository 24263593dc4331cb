import os
import zipfile
from pathlib import Path

import fsspec
import pytest
import uproot
from fsspec.implementations.local import LocalFileSystem
from support.trees import entries, write_tree

import mcllh_root as mc
from mcllh_root.io.sources import split_source
from mcllh_root.io.urls import same_file_key


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("urls")
    for name, x in (("a1", 1.0), ("a2", 2.0), ("a33", 3.0), ("b [1]", 4.0)):
        write_tree(folder / f"{name}.root", {"x": [x]})
    for name, members in (("y", ["a33"]), ("z", ["a1", "a2", "b [1]"])):
        with zipfile.ZipFile(folder / f"{name}.zip", "w") as archive:
            for member in members:
                archive.write(folder / f"{member}.root", f"{member}.root")
    return folder


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("file://{}/a?.root", [1, 2]),
        ("file://{}/a[23]*.root", [2, 3]),
        ("file://localhost{}/b%20%5B1%5D.root", [4]),
        ("file://{}/b [1].root", [4]),
        ("zip://a1.root::file://{}/z.zip", [1]),
        ("zip://a?.root::file://{}/z.zip", [1, 2]),
        ("zip://a[!1].root::file://{}/z.zip", [2]),
        ("zip://b [1].root::file://{}/z.zip", [4]),
        ("zip://a*.root::file://{}/?.zip", [3, 1, 2]),
        ("zip://a*.root::{}/z.zip", [1, 2]),
        ("simplecache::file://{}/a?.root", [1, 2]),
    ],
)
def test_globs_and_chains(folder, pattern, expected):
    url = pattern.format(folder)
    for source in (url, f"{url}:events", (url, "events")):
        assert entries(source, "x") == expected


def test_the_object_may_follow_the_first_link(folder):
    assert entries(f"zip://a?.root:events::file://{folder}/z.zip", "x") == [1, 2]


@pytest.mark.parametrize("pattern", ["file://{}/c?.root", "zip://c?.root::file://{}/z.zip"])
def test_a_glob_that_matches_nothing(folder, pattern):
    with pytest.raises(mc.InputError, match=r"no file matches .*c\?\.root"):
        entries(pattern.format(folder), "x")


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("https://server.invalid/a.root?until=2030-01-01T12:30:00Z", None),
        ("https://server.invalid/a.root?until=12:30", "events"),
        ("https://server.invalid/get?id=doi:a&key=1", "dir/events"),
        ("root://server.invalid//a.root?from=https://other.invalid", "events"),
        ("https://[::1]:8443/a?.root", "events"),
        ("https://server.invalid/12:30/a.h5", "/events"),
    ],
)
def test_spelling_splits_a_url(url, name):
    assert split_source(f"{url}:{name}" if name else url) == (url, name)


def test_a_file_is_known_however_it_is_reached(tmp_path):
    path = tmp_path / "a b.root"
    source = write_tree(path, {"x": [1.0]})
    os.link(path, tmp_path / "hard.root")
    with uproot.open(Path(tmp_path / "hard.root")) as file:
        for other in (
            tmp_path / "hard.root",
            path.as_uri(),
            f"simplecache::file://{path}",
            file,
            file["events"],
        ):
            with pytest.raises(mc.InputError, match="listed twice"):
                entries([source, other], "x")
    (tmp_path / "copy.root").write_bytes(path.read_bytes())
    assert entries([source, tmp_path / "copy.root"], "x") == [1, 1]


@pytest.mark.parametrize(
    ("one", "other", "is_same"),
    [
        ("root://Host.invalid:1094//store/./a.root?authz=1", "root://host.invalid//store/a.root", True),
        ("https://host.invalid/a%20b.root", "simplecache::http://host.invalid:80/a b.root", True),
        ("https://host.invalid/get?id=1", "https://host.invalid/get?id=2", False),
        ("zip://a.root::https://host.invalid/y.zip", "zip://a.root::https://host.invalid/z.zip", False),
    ],
)
def test_urls_of_one_file(one, other, is_same):
    assert (same_file_key(one) == same_file_key(other)) == is_same


@pytest.mark.parametrize(("stored", "typed"), [("e\u0301", "\xe9"), ("\xe9", "e\u0301")])
def test_an_accent_is_found_in_either_spelling(tmp_path, stored, typed):
    write_tree(tmp_path / f"donn{stored}es.root", {"x": [1.0]})
    assert entries(f"{tmp_path}/donn{typed}es.root:events", "x") == [1]


class Remembering(LocalFileSystem):
    """Lists a folder only once, and refuses a null character, as fsspec-xrootd does."""

    protocol = "remembering"

    @classmethod
    def _strip_protocol(cls, path):
        if "\0" in path:
            raise ValueError("embedded null character")
        return super()._strip_protocol(path.removeprefix("remembering://"))

    def ls(self, path, detail=False, **options):
        if path not in self.dircache:
            self.dircache[path] = super().ls(path, detail=True, **options)
        return [each if detail else each["name"] for each in self.dircache[path]]


@pytest.mark.parametrize("pattern", ["a*.root", "a?.root"])
def test_a_glob_finds_files_that_came_after_its_last_use(tmp_path, pattern):
    fsspec.register_implementation("remembering", Remembering, clobber=True)
    for number, expected in ((1, [1]), (2, [1, 2])):
        write_tree(tmp_path / f"a{number}.root", {"x": [float(number)]})
        assert entries(f"remembering://{tmp_path}/{pattern}:events", "x") == expected
