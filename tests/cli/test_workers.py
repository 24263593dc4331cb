"""Local processes and a real Dask cluster. Every socket here is on 127.0.0.1."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import uproot

import mcllh_root as mc
from mcllh_root.cli import main
from mcllh_root.cli.workers import open_executor

# One process runs them all, so that the cluster starts once.
pytestmark = pytest.mark.xdist_group("workers")

FILES = 6
TEXT = """\
method: gluesenkamp2018
variable: x
binning: {bins: 8, range: [0, 1]}
data: part_0.root
samples:
  simulation: {source: part_*.root, weight: w / 6, norm: mu}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batch")
    random = np.random.default_rng(8)
    for part in range(FILES):
        with uproot.recreate(folder / f"part_{part}.root") as file:
            tree = file.mktree("events", {"x": "f8", "w": "f8"})
            for _ in range(3):
                tree.extend({"x": random.random(200), "w": random.lognormal(0, 0.5, 200)})
    (folder / "analysis.yaml").write_text(TEXT)
    (folder / "cut.root").write_bytes((folder / "part_0.root").read_bytes()[:5000])
    (folder / "broken.yaml").write_text(TEXT.replace("part_*.root", "[part_1.root, cut.root]"))
    return folder


@contextmanager
def process(*words, **options):
    """Run a module in a process group of its own, and leave nothing of it behind."""
    with subprocess.Popen(
        [sys.executable, "-m", *map(str, words)], start_new_session=True, **options
    ) as child:
        try:
            yield child
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    from distributed import Client

    scratch = tmp_path_factory.mktemp("dask")
    file = scratch / "scheduler.json"
    local = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    worker = ["dask", "worker", *local, "--nthreads", 1, "--no-nanny", "--local-directory", scratch]
    with (
        process("dask", "scheduler", *local, "--port", 0),
        process(*worker) as first,
        process(*worker) as second,
    ):
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, [first, second]


def evaluate(capsys, analysis, *words):
    assert main(["eval", str(analysis), "--json", *words]) == 0
    return json.loads(capsys.readouterr().out)


def test_local_processes_give_the_serial_result(folder, capsys):
    assert evaluate(capsys, folder / "analysis.yaml", "--jobs", "2") == evaluate(
        capsys, folder / "analysis.yaml"
    )


def test_dask_gives_the_serial_result(folder, cluster, capsys, monkeypatch):
    monkeypatch.chdir(folder)  # the workers are elsewhere
    assert evaluate(capsys, "analysis.yaml", "--scheduler", cluster[0]) == evaluate(capsys, "analysis.yaml")


def test_an_unreadable_file_fails_the_run_with_its_name(folder, cluster, capsys):
    output = folder / "templates.root"
    assert main(["build", str(folder / "broken.yaml"), "-o", str(output), "--scheduler", cluster[0]]) == 2
    assert "cut.root is truncated" in capsys.readouterr().err
    assert not output.exists()


def test_a_worker_killed_on_the_way_changes_nothing(folder, cluster):
    address, workers = cluster
    victim = workers[0].pid

    def weight(w):
        if os.getpid() == victim:
            os.kill(victim, signal.SIGKILL)
        return w

    options = {"variable": "x", "binning": [0, 0.3, 1], "weight": weight, "chunk_size": 25}
    with open_executor(1, address) as executor:
        spread = mc.read_dataset(folder / "part_*.root", executor=executor, **options)
    assert workers[0].wait(10) == -signal.SIGKILL
    serial = mc.read_dataset(folder / "part_*.root", **options)
    assert (spread.sumw.tolist(), spread.sumw2.tolist()) == (serial.sumw.tolist(), serial.sumw2.tolist())
    np.testing.assert_array_equal(spread.events.weights, serial.events.weights)


@pytest.mark.parametrize("scheme", ["tcp", "tpc"])
def test_an_unreachable_scheduler_gives_a_message(folder, scheme):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # bound, so that nothing else can listen there
        address = f"{scheme}://127.0.0.1:{closed.getsockname()[1]}"
        environment = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "300ms"}
        words = ["mcllh_root", "eval", folder / "analysis.yaml", "--scheduler", address]
        with process(*words, env=environment, stderr=subprocess.PIPE, text=True) as command:
            error = command.communicate(timeout=60)[1]
    assert (command.returncode, error.count("\n")) == (2, 1)
    assert f"cannot reach a Dask scheduler at '{address}'" in error


def is_gone(child):
    try:
        return child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("event", ["Ctrl-C", "command killed", "worker killed"])
def test_no_child_process_is_left(tmp_path, event):
    # A server that never answers keeps both workers in the middle of a task.
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        url = f"http://127.0.0.1:{server.getsockname()[1]}"
        (tmp_path / "a.yaml").write_text(
            f"data: {url}/a.root:h\nsamples: {{s: {{source: '{url}/b.root:h'}}}}"
        )
        words = ["mcllh_root", "inspect", tmp_path / "a.yaml", "--jobs", 2]
        with (
            process(*words, stderr=subprocess.PIPE, text=True) as command,
            server.accept()[0],
            server.accept()[0],
        ):
            children = psutil.Process(command.pid).children(recursive=True)
            workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
            assert len(workers) == 2
            if event == "Ctrl-C":
                os.killpg(command.pid, signal.SIGINT)
            else:
                (command if event == "command killed" else workers[0]).kill()
            error = command.communicate(timeout=60)[1]
            wait_until(lambda: all(map(is_gone, children)))
    if event == "Ctrl-C":
        assert (command.returncode, error) == (130, "mcllh: error: interrupted\n")
    elif event == "worker killed":
        assert (command.returncode, error.count("\n")) == (2, 1)
        assert "a worker process was killed" in error
