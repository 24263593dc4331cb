import fcntl
import json
import math
import resource
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest
from support.toy_analyses import peak

import mcllh_root as mc
from mcllh_root.inference.toys.store import Batch, Store

VERSION_1 = (
    '{"format": "mcllh-root toys", "version": 1, "analysis": "abc", "parameter": "mu", "seed": 1}\n'
    '{"statistic": "calibration 1", "value": 0.5, "first": 2, "ratio": [0.25, null], "cost": [1.5, "inf"]}\n'
)
RUN = {"analysis": "abc", "parameter": "mu", "seed": 1}


def results(calibration):
    found = (*calibration.interval(0.9), calibration.goodness_of_fit())
    return [(float(x), x.error, x.toys) for x in found]


def test_version_1_is_read_and_written(tmp_path):
    (tmp_path / "old").write_text(VERSION_1)
    expected = np.array([[0.25, 1.5], [math.nan, math.inf]])
    found, known = Store(RUN, merge=[tmp_path / "old"]).get("calibration 1", 0.5, range(1, 4))
    assert known.tolist() == [False, True, True]
    np.testing.assert_array_equal(found[1:], expected)
    Store(RUN, tmp_path / "new").add(Batch("calibration 1", 0.5, 2, expected))
    assert (tmp_path / "new").read_text() == VERSION_1


def test_a_run_saved_in_format_1_still_merges():
    path = Path(__file__).with_name("toys_format_1.jsonl")
    saved = mc.calibrate(peak(), "mu", seed=1, merge=[path])
    assert saved.pvalue(0.4) == mc.calibrate(peak(), "mu", seed=1, toys=9).pvalue(0.4)
    assert (saved.toys, saved.toys_run) == (range(9), 0)


def test_jobs_merge_into_the_result_of_one_run(tmp_path):
    shares = {tmp_path / "b": range(130, 300), tmp_path / "a": range(140)}
    for path, indices in shares.items():
        job = mc.calibrate(peak(), "mu", toys=indices, save=path)
        job.prepare(0.9)
        job.goodness_of_fit()
    merged = mc.calibrate(peak(), "mu", merge=shares)
    assert results(merged) == results(mc.calibrate(peak(), "mu", toys=300))
    assert merged.toys_run == 0


@pytest.mark.parametrize("kept", [0.0, 0.001, 0.6])
def test_a_run_resumes_from_a_file_cut_anywhere(tmp_path, kept):
    path = tmp_path / "toys"
    whole = mc.calibrate(peak(), "mu", toys=100, save=path)
    expected, text = results(whole), path.read_bytes()
    cut = text[: int(kept * len(text))]
    path.write_bytes(cut)
    resumed = mc.calibrate(peak(), "mu", toys=100, save=path)
    assert results(resumed) == expected
    assert resumed.toys_run == whole.toys_run - 100 * max(cut.count(b"\n") - 1, 0)
    assert path.read_bytes() == text


def test_toys_of_another_run_are_refused_and_left_alone(tmp_path):
    path = tmp_path / "toys"
    mc.calibrate(peak(), "mu", toys=10, save=path).pvalue(1)
    text = path.read_text()
    with pytest.raises(mc.InputError, match="another seed"):
        mc.calibrate(peak(), "mu", seed=1, save=path)
    with pytest.raises(mc.InputError, match="another analysis"):
        mc.calibrate(peak((32, 42, 18)), "mu", save=path)
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my notes", "not a file of toys"),
        (json.dumps({"format": "mcllh-root toys", "version": 2}) + "\n", "version 2"),
        (VERSION_1 + "{}\n", "line 3 .* damaged"),
        (VERSION_1.replace(", null", ""), "line 2 .* damaged"),
    ],
)
def test_other_files_are_refused_and_left_alone(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(mc.InputError, match=message):
        Store(RUN, tmp_path / "file")
    assert (tmp_path / "file").read_text() == text


def test_missing_places_are_named(tmp_path):
    with pytest.raises(mc.InputError, match=r"cannot read .*absent"):
        Store(RUN, merge=[tmp_path / "absent"])
    with pytest.raises(mc.InputError, match=r"cannot save .*absent"):
        Store(RUN, tmp_path / "absent" / "toys")


def batch(first, size=3):
    return Batch("s", 0.5, first, np.arange(2.0 * first, 2 * (first + size)).reshape(size, 2))


def saved_toys(path, size):
    found, known = Store(RUN, merge=[path]).get("s", 0.5, range(size))
    np.testing.assert_array_equal(found[known], batch(0, size).results[known])
    return np.flatnonzero(known).tolist()


@pytest.mark.parametrize("room", [0, 30, 100_000])
def test_a_run_goes_on_after_a_failed_write(tmp_path, room):
    path = tmp_path / "toys"
    store = Store(RUN, path)
    store.add(batch(0))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + room, limits[1]))
    try:
        with pytest.raises(mc.InputError, match="cannot save"):
            store.add(batch(6, 10_000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert store.indices == range(3)  # so the lost toys are run and saved when they are next wanted
    store.add(batch(3))
    assert [json.loads(line).get("first") for line in path.read_text().splitlines()] == [None, 0, 3]
    assert saved_toys(path, 9) == list(range(6))


def test_a_batch_that_follows_a_part_of_another_is_read(tmp_path):
    header, line = VERSION_1.splitlines(keepends=True)
    (tmp_path / "toys").write_text(header + line.replace('"first": 2', '"first": 7')[:70] + line)
    assert Store(RUN, tmp_path / "toys").indices == range(2, 4)


def test_opening_a_file_cuts_nothing(tmp_path):
    (tmp_path / "toys").write_text(VERSION_1[:-9])
    Store(RUN, tmp_path / "toys")
    assert (tmp_path / "toys").read_text() == VERSION_1[:-9]


def test_jobs_that_share_a_file_lose_nothing(tmp_path):
    # Each has its own open file, and so its own lock, as a process would.
    def job(number):
        for first in range(500 * number, 20_000, 2000):
            Store(RUN, tmp_path / "toys").add(batch(first, 500))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, range(4)))
    assert saved_toys(tmp_path / "toys", 20_000) == list(range(20_000))


def test_a_writer_waits_for_the_line_that_another_is_writing(tmp_path):
    store = Store(RUN, tmp_path / "toys")
    line = VERSION_1.splitlines(keepends=True)[1].encode()
    with ThreadPoolExecutor(1) as pool, (tmp_path / "toys").open("ab", buffering=0) as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        other.write(line[:30])
        adding = pool.submit(store.add, batch(4))
        assert not wait([adding], 0.1).done
        other.write(line[30:])
    assert Store(RUN, merge=[tmp_path / "toys"]).indices == range(2, 7)


def test_a_file_that_is_removed_or_replaced_during_a_run(tmp_path):
    path = tmp_path / "toys"
    store = Store(RUN, path)
    path.unlink()
    store.add(batch(0))
    assert saved_toys(path, 3) == [0, 1, 2]
    path.unlink()
    Store(RUN | {"seed": 2}, path)
    with pytest.raises(mc.InputError, match="another seed"):
        store.add(batch(3))
