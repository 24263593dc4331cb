import io
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.trees import assert_same, entries, random_events, write_tree

import mcllh_root as mc

OPTIONS = {"variable": "jet_pt", "weight": "w", "binning": [0, 2, 5, 9]}


class WholeFiles(SimpleHTTPRequestHandler):
    """What ``python -m http.server`` does: it ignores the range that is asked for."""

    def log_message(self, *_):
        pass


class Ranges(WholeFiles):
    def send_head(self):
        wanted = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not (wanted and path.is_file()):
            return super().send_head()
        whole, start = path.read_bytes(), int(wanted[1])
        piece = whole[start : int(wanted[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{start + len(piece) - 1}/{len(whole)}")
        self.send_header("Content-Length", str(len(piece)))
        self.end_headers()
        return io.BytesIO(piece)


@contextmanager
def serving(handler, folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize("handler", [Ranges, WholeFiles])
def test_a_served_file_reads_as_on_disk(tmp_path, handler):
    source = write_tree(tmp_path / "a.root", random_events(500), basket=200)
    (tmp_path / "cut.root").write_bytes((tmp_path / "a.root").read_bytes()[:-300])
    with serving(handler, tmp_path) as address:
        for name in ("a.root:events", "a.root", "a*.root:events"):
            assert_same(mc.read_dataset(f"{address}/{name}", **OPTIONS), mc.read_dataset(source, **OPTIONS))
        for name, cause in (("absent.root", "no file"), ("cut.root", "truncated")):
            with pytest.raises(mc.InputError, match=cause) as caught:
                mc.read_dataset(f"{address}/{name}:events", **OPTIONS)
            assert f"{address}/{name}" in str(caught.value)


class Signed(Ranges):
    """Serves a file only to a request with the whole of its token."""

    def send_head(self):
        if not self.path.endswith("?token=ab:cd"):
            return self.send_error(403)
        return super().send_head()


@pytest.mark.parametrize("handler", [Ranges, Signed])
def test_a_query_may_hold_colons(tmp_path, handler):
    write_tree(tmp_path / "a.root", {"x": [1.0]}, other={"x": np.array([2.0])})
    write_tree(tmp_path / "b.root", {"x": [3.0]})
    with serving(handler, tmp_path) as address:
        url = f"{address}/a.root?token=ab:cd"
        assert entries(f"{url}:events", "x") + entries((url, "other"), "x") == [1, 2]
        with pytest.raises(mc.InputError, match="no object"):
            entries(f"{url}:absent", "x")
        if handler is Signed:
            assert entries(f"{address}/b.root?token=ab:cd", "x") == [3]


@pytest.mark.parametrize("handler", [Ranges, WholeFiles])
def test_globs_and_other_formats_on_a_server(tmp_path, handler):
    for i in (1, 2, 33):
        write_tree(tmp_path / f"a{i}.root", {"x": [float(i)]})
    pq.write_table(pa.table({"x": [4.0]}), tmp_path / "a.parquet")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["events/x"] = [5.0]
    names = ["a?.root:events", "a[23]*.root?at=1:2", "a.parquet?key=1", "a.h5:events"]
    with serving(handler, tmp_path) as address:
        assert [entries(f"{address}/{name}", "x") for name in names] == [[1, 2], [2, 33], [4], [5]]
