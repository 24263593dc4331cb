"""Local processes and a real Dask cluster. Every socket here is on 127.0.0.1."""

import importlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import uproot
from support.toy_analyses import equal_weights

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
    # A shell's background job ignores Ctrl-C, and would pass that on.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        child = subprocess.Popen([sys.executable, "-m", *map(str, words)], start_new_session=True, **options)
    finally:
        signal.signal(signal.SIGINT, inherited)
    with child:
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


NO_PACKAGE = "raise ModuleNotFoundError(\"No module named 'mcllh_root'\")"


def dask(role, scratch, package=None):
    """Start a scheduler or a worker. `package` is the text of a module that hides mcllh_root from it."""
    words = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    words += ["--scheduler-file", scratch / "scheduler.json"]
    words += ["--port", 0] if role == "scheduler" else ["--nthreads", 1, "--no-nanny"]
    home = Path(tempfile.mkdtemp(dir=scratch))
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(home)}
    if package:
        (home / "mcllh_root.py").write_text(package)
        environment["PYTHONPATH"] = str(home)
    return process("dask", role, *words, cwd=home, env=environment)


def address_in(scratch):
    file = scratch / "scheduler.json"
    wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
    return json.loads(file.read_text())["address"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two workers, and a scheduler that does not have the package."""
    from distributed import Client

    scratch = tmp_path_factory.mktemp("dask")
    with (
        dask("scheduler", scratch, NO_PACKAGE),
        dask("worker", scratch) as first,
        dask("worker", scratch) as second,
    ):
        address = address_in(scratch)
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


def test_a_region_and_a_bias_test_on_dask_are_the_serial_ones(cluster):
    datasets = {"signal": equal_weights([30, 3], 1), "top": equal_weights([8, 20], 2)}
    llh = mc.Likelihood([45, 40], datasets, norms={"signal": "mu", "top": "k"})

    def results(executor):
        region = mc.calibrate(llh, ["mu", "k"], toys=10, executor=executor).region(0.5)
        return region.to_dict(), mc.bias_test(llh, toys=12, executor=executor).to_dict()

    with open_executor(1, cluster[0]) as executor:
        assert results(executor) == results(None)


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


@pytest.mark.parametrize(
    ("package", "message"),
    [(NO_PACKAGE, "cannot import mcllh-root"), ("__version__ = '0.0.1'", "has mcllh-root 0.0.1")],
    ids=["absent", "another version"],
)
@pytest.mark.filterwarnings("ignore:.*no workers yet")
def test_a_worker_without_this_version_stops_the_run(folder, tmp_path, capsys, package, message):
    with (
        dask("scheduler", tmp_path),
        open_executor(1, address_in(tmp_path)) as executor,
        dask("worker", tmp_path, package),  # it joins late
    ):
        with pytest.raises(mc.InputError, match=message):
            mc.load(folder / "analysis.yaml", executor=executor)
        assert main(["eval", str(folder / "analysis.yaml"), "--scheduler", address_in(tmp_path)]) == 2
    assert re.search(f"error: tcp://127.0.0.1:.*{message}", capsys.readouterr().err)


def test_a_function_that_the_workers_cannot_import_is_named(folder, cluster, tmp_path, monkeypatch):
    (tmp_path / "my_cuts.py").write_text("def variable(x): return x")
    monkeypatch.syspath_prepend(tmp_path)
    options = {"variable": importlib.import_module("my_cuts").variable, "binning": [0, 1]}
    with open_executor(1, cluster[0]) as executor, pytest.raises(mc.InputError, match=r"lacks .*my_cuts"):
        mc.read_dataset(folder / "part_0.root", executor=executor, **options)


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
