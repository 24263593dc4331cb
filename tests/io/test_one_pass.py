"""Many requests, chunks, files and workers give what one plain read gives."""

import multiprocessing
import tracemalloc
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import uproot
from support.trees import assert_same, random_events, write_tree

import mcllh_root as mc
from mcllh_root.io.read import read_all
from mcllh_root.io.request import Request

EVENTS = random_events(1500)
OPTIONS = {
    "variable": "jet_pt + x",
    "weight": "w * (1 + Entry$ / Entries$)",
    "selection": "flag && Entry$ % 3 != 0",
    "columns": ["Alt$(jet_pt[1], 0)"],
    "binning": {"bins": 7, "range": [0, 20]},
}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return write_tree(tmp_path_factory.mktemp("one") / "all.root", EVENTS, basket=250)


@pytest.fixture
def baskets_read(monkeypatch):
    counts, read = Counter(), uproot.models.TBasket.Model_TBasket.read_members

    def counted(basket, *arguments):
        counts[basket.parent.name, arguments[1].index + arguments[0].start] += 1
        return read(basket, *arguments)

    monkeypatch.setattr(uproot.models.TBasket.Model_TBasket, "read_members", counted)
    return counts


@pytest.mark.parametrize("chunk_size", [7, 100, 10**6])
def test_the_chunk_size_does_not_matter(source, chunk_size):
    expected = mc.read_dataset(EVENTS, **OPTIONS)
    assert_same(mc.read_dataset(source, **OPTIONS, chunk_size=chunk_size), expected, rtol=1e-13)


def test_the_split_into_files_does_not_matter(source, tmp_path):
    for i, piece in enumerate([slice(1), slice(1, 1), slice(1, 700), slice(700, None)]):
        events = {name: array[piece] for name, array in EVENTS.items()}
        write_tree(tmp_path / f"{i}.root", events, basket=300, rntuple=i == 3)
    split = mc.read_dataset(tmp_path / "*.root", **OPTIONS, chunk_size=20)
    assert_same(split, mc.read_dataset(source, **OPTIONS), rtol=1e-13)


def test_workers_give_the_same_bits(source):
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    expected = mc.read_dataset(source, **OPTIONS, chunk_size=7)
    with Counting(3) as threads, ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        for executor in (threads, processes):
            assert_same(mc.read_dataset(source, **OPTIONS, chunk_size=7, executor=executor), expected)
        with pytest.raises(mc.InputError, match=r"entry 1400 of .*all\.root"):
            mc.read_dataset(
                source, variable="x", weight="1 / (Entry$ - 1400)", binning=[0, 1], executor=processes
            )
    assert threads.tasks == 1 + 6  # a look into the file, and its ranges of entries


def test_without_events_the_sums_are_the_same(source):
    options = {**OPTIONS, "columns": ()}
    sums = mc.read_dataset(source, **options, keep_events=False)
    assert sums.events is None
    assert_same(sums, mc.read_dataset(source, **options))


def test_without_events_memory_is_set_by_the_chunk():
    events = {"x": np.random.default_rng(0).random(200_000)}
    options = {"variable": "x", "binning": [0, 0.5, 1], "chunk_size": 2000, "keep_events": False}
    mc.read_dataset({"x": [0.5]}, **options)  # imports
    tracemalloc.start()
    try:
        assert mc.read_dataset(events, **options).count.sum() == len(events["x"])
        assert tracemalloc.get_traced_memory()[1] < events["x"].nbytes / 8
    finally:
        tracemalloc.stop()


def test_many_events_keep_their_order_within_bins():
    x = np.random.default_rng(0).random(300_000)
    kept = mc.read_dataset({"x": x}, variable="x", weight="1 + x", columns=["x"], binning=[0, 0.3, 1]).events
    expected = np.concatenate([x[x < 0.3], x[x >= 0.3]])
    np.testing.assert_array_equal(kept.columns["x"], expected)
    np.testing.assert_array_equal(kept.weights, 1 + expected)


def test_only_the_needed_baskets_are_read_and_each_once(source, baskets_read):
    path, edges = source.removesuffix(":events"), [0, 5, 9]
    data = Request(path, is_data=True, region_variable="x", binning=edges)
    samples = [Request(source, variable="x", weight=f"w^{i}", binning=data) for i in (1, 2)]
    results = read_all([*samples, data], chunk_size=8)
    assert set(baskets_read.values()) == {1}
    assert Counter(name for name, _ in baskets_read) == {"x": 6, "w": 6}
    np.testing.assert_array_equal(results[2].counts, np.histogram(EVENTS["x"], edges)[0])
    np.testing.assert_allclose(results[0].sumw2, results[1].sumw, rtol=1e-13)


def test_a_misspelt_branch_is_refused_before_any_event_is_read(source, baskets_read):
    requests = [
        Request(source, name=f"sample {name}", variable=name, binning=[0, 1]) for name in ("x", "jetpt")
    ]
    with pytest.raises(mc.InputError, match=r"^sample jetpt: no branch"):
        read_all(requests)
    assert not baskets_read


def test_histograms_are_rebinned_only_on_request():
    fine, coarse = (np.ones(2), np.array([0.0, 1, 2])), (np.ones(1), np.array([0.0, 2]))

    def read(binning):
        data = Request(coarse, is_data=True, binning=binning, region_variable="x", region_selection="x > 0")
        return read_all([data, Request(fine, binning=data)])[1]

    assert read([0, 2]).sumw == [2]
    with pytest.raises(mc.InputError, match="binnings differ"):
        read(None)
