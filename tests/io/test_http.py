import io
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from support.trees import assert_same, random_events, write_tree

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
