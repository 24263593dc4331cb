"""Events in Parquet and HDF5 files, and in data frames."""

import json
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import awkward as ak
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.trees import entries, random_events

import mcllh_root as mc
from mcllh_root.cli import main

EVENTS = random_events(300)
EDGES = [0, 2, 5, 9]
OPTIONS = {"variable": "jet_pt + x", "weight": "w", "selection": "flag", "binning": EDGES}


def write_parquet(path, events, **options):
    pq.write_table(pa.table({name: ak.to_list(array) for name, array in events.items()}), path, **options)
    return str(path)


def records_of(events):
    types = [("x", ">f4"), ("w", "f8"), ("flag", "?"), ("jet_pt", h5py.vlen_dtype("f8"))]
    records = np.zeros(len(events["x"]), types)
    for name in ("x", "w", "flag"):
        records[name] = events[name]
    for i, jets in enumerate(events["jet_pt"].to_list()):
        records["jet_pt"][i] = np.array(jets)
    return records


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    write_parquet(folder / "groups.parquet", EVENTS, row_group_size=70)
    ak.to_parquet(ak.Array(EVENTS), folder / "awkward.data")
    records = records_of(EVENTS)
    for i, rows in enumerate([slice(100), slice(100, 100), slice(100, None)]):
        with h5py.File(folder / f"part_{i}.h5", "w") as file:
            file["deep/events"] = records[rows]
    with h5py.File(folder / "columns.hdf5", "w") as file:
        for name in records.dtype.names:
            file.create_dataset(name, data=records[name], dtype=records.dtype[name], chunks=(64,))
        file["edges"], file["version"], file["meta/sumw"] = EDGES, 3, [1.0, 3.0]
        file["meta/loop"], file["broken"] = file["/"], h5py.SoftLink("/nowhere")
    return folder


def expected_sums():
    chosen = ak.Array(EVENTS)[EVENTS["flag"]]
    values, weights = map(ak.flatten, ak.broadcast_arrays(chosen.jet_pt + chosen.x, chosen.w))
    return np.histogram(values.to_numpy(), EDGES, weights=weights.to_numpy())[0]


class Pickling(ThreadPoolExecutor):
    def submit(self, function, task):
        return super().submit(*pickle.loads(pickle.dumps((function, task))))


@pytest.mark.parametrize(
    "source", ["groups.parquet", "awkward.data", "part_*.h5", "part_?.h5:/deep/events", "columns.hdf5:/"]
)
def test_files_give_what_numpy_does(folder, source):
    with Pickling(2) as pool:
        for options in ({}, {"chunk_size": 8, "executor": pool}):
            found = mc.read_dataset(f"{folder}/{source}", **OPTIONS, **options)
            assert found.sumw == pytest.approx(expected_sums(), rel=1e-13)


def test_open_files_tables_and_groups(folder):
    with (
        h5py.File(folder / "part_0.h5") as first,
        h5py.File(folder / "part_2.h5") as last,
        h5py.File(folder / "columns.hdf5") as columns,
        pq.ParquetFile(folder / "groups.parquet") as parquet,
    ):
        for source in ([first, last["deep/events"]], [first["deep"], last["deep"]], columns["/"], parquet):
            assert mc.read_dataset(source, **OPTIONS).sumw == pytest.approx(expected_sums(), rel=1e-13)
        table = first["deep/events"]
    with pytest.raises(mc.InputError, match="closed"):
        mc.read_dataset(table, **OPTIONS)


def test_an_analysis_file_names_them(folder):
    (folder / "a.yaml").write_text(
        "variable: x\nbinning: [0, 5, 9]\ndata: groups.parquet\nmethod: poisson\n"
        "samples: {a: {source: 'part_*.h5:deep/events', friends: [awkward.data], weight: 2}}"
    )
    counts = np.histogram(EVENTS["x"], [0, 5, 9])[0]
    by_hand = mc.Likelihood(
        counts, {"a": mc.Dataset.from_moments(2.0 * counts, 4.0 * counts)}, method="poisson"
    )
    assert mc.load(folder / "a.yaml").logl() == pytest.approx(by_hand.logl())


@pytest.mark.parametrize(
    ("name", "size", "w"), [("groups.parquet", 300, "double"), ("part_0.h5", 100, "float64")]
)
def test_inspect_lists_their_columns(folder, capsys, name, size, w):
    assert main(["inspect", str(folder / name), "--json"]) == 0
    (table,) = json.loads(capsys.readouterr().out)["trees"]
    assert (table["entries"], table["branches"]["w"]) == (size, w)


def test_a_scale_from_sums_in_an_hdf5_file(folder):
    found = mc.read_dataset(f"{folder}/columns.hdf5:/", scale="1 / meta.sumw", **OPTIONS)
    assert found.sumw == pytest.approx(expected_sums() / 4, rel=1e-13)
    with pytest.raises(mc.InputError, match="a scale uses"):
        mc.read_dataset(folder / "groups.parquet", scale="1 / meta.sumw", **OPTIONS)


def test_a_large_row_group_is_read_in_runs(tmp_path):
    x = np.arange(150_000.0)
    pq.write_table(pa.table({"x": x}), tmp_path / "a.parquet")
    held, before = [], pa.total_allocated_bytes()

    def variable(x):
        held.append(pa.total_allocated_bytes() - before)
        return x

    found = mc.read_dataset(
        tmp_path / "a.parquet", variable=variable, weight="x", binning=[0, 1e6], chunk_size=5000
    )
    assert found.events.weights.tolist() == x[1:].tolist()
    assert len(held) == 30


def test_members_of_parquet_structs(tmp_path):
    jets = [[{"px": 3.0, "py": 4.0, "tag": "b"}], [], [{"px": 6.0, "py": 8.0, "tag": None}]]
    columns = {"jet": jets, "met": [{"pt": 1}, None, {"pt": 3}], "a.b": [7, 8, 9]}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    ak.to_parquet(ak.Array(columns), tmp_path / "b.parquet")
    for path in (tmp_path / "a.parquet", tmp_path / "b.parquet"):
        found = [entries(path, text) for text in ("jet.px", "jet.Pt()", "met.pt", "a.b", 'tag == "b"')]
        assert found == [[3, 6], [5, 10], [1, 3], [7, 8, 9], [1]]
    pq.write_table(pa.table(columns)[:0], tmp_path / "empty.parquet")
    assert entries(tmp_path / "empty.parquet", "jet.px + met.pt") == []


def test_only_the_needed_parquet_columns_are_read_and_checked(tmp_path):
    path = tmp_path / "a.parquet"
    objects = {"s": [{"x": 1.0, "y": 2.0}]}
    write_parquet(path, objects, compression=None, use_dictionary=False, write_page_checksum=True)
    stored = pq.read_metadata(path).row_group(0).column(1)
    content = bytearray(path.read_bytes())
    content[stored.data_page_offset + stored.total_compressed_size - 1] ^= 1
    path.write_bytes(content)
    assert entries(path, "s.x") == [1]
    with pytest.raises(mc.InputError, match=r"cannot read 's\.y' in .*a\.parquet: .*checksum"):
        entries(path, "s.y")


def test_text_matrices_and_nested_records_in_hdf5(tmp_path):
    records = np.array(
        [("µ".encode(), (1, 2)), (b"e", (3, 4))], [("kind", "S2"), ("at", [("u", ">i2"), ("v", "f4")])]
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["g/t"], file["g/name"], file["g/grid"] = records, ["µ", "e"], [[1, 2], [3, 4]]
    texts = ('kind == "µ"', 'name == "µ"', "grid[1]", "t.at.u")
    assert [entries((tmp_path / "a.h5", "g"), text) for text in texts] == [[1, 0], [1, 0], [2, 4], [1, 3]]


@pytest.mark.parametrize(
    ("source", "variable", "message"),
    [
        ("groups.parquet:events", "x", "holds one table; leave out 'events'"),
        ("groups.parquet", "jet_p", "did you mean 'jet_pt'"),
        ("cut.parquet", "x", "cannot read the Parquet file .*cut.parquet"),
        ("cut.h5", "x", "cannot read the HDF5 file .*cut.h5.*truncated"),
        ("part_0.h5:deep/event", "x", "did you mean 'deep/events'"),
        ("columns.hdf5", "x", "several objects.*/, meta"),
        ("columns.hdf5:x", "x", "a single array"),
        ("columns.hdf5:/", "edges", "'edges' has 4 rows, and others have 300"),
        ("virtual.h5", "x", "its file gone.h5 is missing"),
        (["part_0.h5", "part_0.h5:/deep//events"], "x", "listed twice"),
        (["groups.parquet", "g*.parquet"], "x", "listed twice"),
    ],
)
def test_faults_are_named(folder, monkeypatch, source, variable, message):
    monkeypatch.chdir(folder)
    (folder / "cut.parquet").write_bytes((folder / "groups.parquet").read_bytes()[:-20])
    (folder / "cut.h5").write_bytes((folder / "part_0.h5").read_bytes()[:-20])
    layout = h5py.VirtualLayout((3,), "f8")
    layout[:] = h5py.VirtualSource("gone.h5", "x", (3,))
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.raises(mc.InputError, match=message):
        entries(source, variable)


@pytest.mark.parametrize(("name", "module"), [("groups.parquet", "pyarrow"), ("part_0.h5", "h5py")])
def test_a_missing_extra_is_named(folder, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mc.InputError, match=f"pip install {module}"):
        entries(folder / name, "x")


@pytest.mark.parametrize(
    ("values", "selection", "types"),
    [
        ([True, None, False], "c", ["boolean", "bool[pyarrow]", "category", object]),
        ([True, np.nan, False], "c", [object]),
        (["mu", None, "e"], 'c != "e"', [None, "string[python]", "string[pyarrow]", "category", object]),
        (["mu", pd.NA, "e"], 'c != "e"', [object]),
        ([2**60 + 1, None, 2**60], "c != 1152921504606846976", ["Int64", "int64[pyarrow]"]),
    ],
)
def test_gaps_in_a_data_frame_are_missing(tmp_path, values, selection, types):
    for dtype in types:
        frame = pd.DataFrame({"x": [1.0, 2.0, 3.0], "c": pd.Series(values, dtype=dtype)})
        frame.to_parquet(tmp_path / "a.parquet")
        arrays = {"x": frame.x, "c": frame.c.array}, {"x": frame.x, "c": np.array(values, object)}
        for source in (frame, *arrays, pa.table(frame), tmp_path / "a.parquet"):
            for chunk_size in (1, 3):
                options = {"variable": "x", "binning": [0, 1.5, 9], "chunk_size": chunk_size}
                found = mc.read_dataset(source, selection=selection, **options)
                assert (found.sumw.tolist(), found.report.missing) == ([1, 0], 1)


@pytest.mark.parametrize("selection", ['c == "mu"', "c"])
def test_a_run_of_nothing_but_gaps_is_missing(selection):
    last = "mu" if "mu" in selection else True
    for dtype in (object, "string" if last == "mu" else "boolean"):
        frame = pd.DataFrame({"x": 1.0, "c": pd.Series([None] * 8 + [last], dtype=dtype)})
        found = mc.read_dataset(frame, variable="x", binning=[0, 2], selection=selection, chunk_size=1)
        assert (found.sumw[0], found.report.missing) == (1, 8)


def test_a_nan_weight_that_pandas_saved_is_still_refused(tmp_path):
    pd.DataFrame({"x": [1.0, 1.0], "w": [1.0, np.nan]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(mc.InputError, match="nan in entry 1"):
        entries(tmp_path / "a.parquet", "x", weight="w")


@pytest.mark.parametrize("selection", ['c == "mu"', 'strstr(c, "m")', "c > 0"])
def test_a_column_of_nothing_but_gaps_is_missing(tmp_path, selection):
    for column in ([None, None], pd.Categorical([None, None], ["mu"])):
        frame = pd.DataFrame({"x": 1.0, "c": column})
        frame.astype({"c": object}).to_parquet(tmp_path / "a.parquet")
        for source in (frame, tmp_path / "a.parquet"):
            found = mc.read_dataset(source, variable="x", binning=[0, 2], selection=selection)
            assert (found.sumw[0], found.report.missing) == (0, 2)


def test_arrow_types_that_awkward_lacks(tmp_path):
    columns = {
        "decimal": [Decimal("1.5"), Decimal("2.5")],
        "view": pa.array(["a", "b"], pa.string_view()),
        "tags": pa.array([["b"], ["a", "b"]], pa.list_(pa.dictionary(pa.int8(), pa.string()))),
    }
    found = [entries(pa.table(columns), text) for text in ("decimal", 'view == "a"', 'tags == "a"')]
    assert found == [[1.5, 2.5], [1, 0], [0, 1, 0]]


def test_the_needed_fields_of_an_hdf5_table_are_read_together(folder, monkeypatch):
    asked, fields = [], h5py.Dataset.fields
    monkeypatch.setattr(
        h5py.Dataset, "fields", lambda table, names: asked.append(names) or fields(table, names)
    )
    mc.read_dataset(folder / "part_0.h5", variable="x", weight="w", binning=EDGES, chunk_size=15)
    assert [sorted(names) for names in asked] == [["w", "x"]] * 2


def test_a_folder_of_parquet_files_is_named(tmp_path):
    write_parquet(tmp_path / "part.0.parquet", {"x": [1]})
    with pytest.raises(mc.InputError, match=r"is a folder.*\*\.parquet"):
        entries(tmp_path, "x")


def test_a_function_gets_text_even_in_a_run_of_gaps():
    frame = pd.DataFrame({"x": 1.0, "c": pd.Series([None, "mu"], dtype="string")})
    found = mc.read_dataset(frame, variable="x", binning=[0, 2], selection=lambda c: c == "mu", chunk_size=1)
    assert (found.sumw[0], found.report.missing) == (1, 1)


def test_virtual_rows_without_a_source_are_refused(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["x"] = [1.5, 3.0]

    def read(*names):
        layout = h5py.VirtualLayout((4,), "f8")
        for i, name in enumerate(names):
            layout[2 * i : 2 * i + 2] = h5py.VirtualSource("part.h5", name, (2,))
        with h5py.File(tmp_path / "all.h5", "w") as file:
            file.create_virtual_dataset("x", layout)
        return mc.read_dataset(f"{tmp_path}/all.h5:/", variable="x", binning=EDGES).sumw.tolist()

    assert read("x", "x") == [2, 2, 0]
    with pytest.raises(mc.InputError, match="lacks its source 'y'"):
        read("x", "y")
    with pytest.raises(mc.InputError, match="2 values have no source"):
        read("x")


@pytest.mark.parametrize("kind", [">f4", "<f4", ">i2", ">f8"])
def test_lists_of_either_byte_order(tmp_path, kind):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (1,), h5py.vlen_dtype(np.dtype(kind)))[0] = np.array([1, 3, 4, 8], kind)
    assert mc.read_dataset(f"{tmp_path}/a.h5:/", variable="x", binning=EDGES).sumw.tolist() == [1, 2, 1]


@pytest.mark.parametrize(("wrap", "weight"), [(lambda x: [x], "w[0]"), (lambda x: {"a": x}, "w.a")])
def test_a_nan_that_pandas_saved_inside_a_row_is_no_gap(tmp_path, wrap, weight):
    def read(second):
        pd.DataFrame({"x": [1.0, 3.0], "w": [wrap(2.0), second]}).to_parquet(tmp_path / "a.parquet")
        return mc.read_dataset(tmp_path / "a.parquet", variable="x", weight=weight, binning=EDGES)

    with pytest.raises(mc.InputError, match=r"(?i)nan|not finite"):
        read(wrap(np.nan))
    with warnings.catch_warnings(action="ignore"):
        assert read(None).sumw.tolist() == [2, 0, 0]


def test_a_column_and_a_member_of_one_name_are_refused(tmp_path):
    pq.write_table(pa.table({"a.x": [1.0], "a": [{"x": 3.0, "y": 6.0}]}), tmp_path / "a.parquet")
    assert mc.read_dataset(tmp_path / "a.parquet", variable="a.y", binning=EDGES).sumw.tolist() == [0, 0, 1]
    with pytest.raises(mc.InputError, match=r"several columns or members called 'a\.x'"):
        mc.read_dataset(tmp_path / "a.parquet", variable="a.x", binning=EDGES)


def test_categories_inside_records(tmp_path):
    members = [pa.array([1.0, 3.0, 3.0, 1.0]), pa.array(list("abab")).dictionary_encode()]
    table = pa.table({"s": pa.StructArray.from_arrays(members, ["x", "c"])})
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=3)
    found = mc.read_dataset(tmp_path / "a.parquet", variable="s.x", selection='s.c == "a"', binning=EDGES)
    assert found.sumw.tolist() == [1, 1, 0]
