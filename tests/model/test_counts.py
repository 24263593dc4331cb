import hist
import numpy as np
import pytest

from mcllh_root import InputError
from mcllh_root.model.counts import as_counts, is_asimov


def with_variances(values, variances):
    return hist.Hist(
        hist.axis.Regular(2, 0, 2), storage="weight", data=np.stack([values, variances], axis=-1)
    )


@pytest.mark.parametrize(
    "data",
    [
        [3, 100],
        (3, 100),
        np.uint8([3, 100]),
        np.array([3 + 4 * 2.0**-51, 100 - 2.0**-46]),
        np.float32([3, 100.00002]),
        (np.array([3, 100]), np.arange(3)),
        with_variances([3.0, 100.0], [7.0, 0.0]),
    ],
)
def test_whole_numbers_are_counts_whatever_their_noise_or_errors(data):
    counts, _ = as_counts(data)
    assert (counts.tolist(), counts.dtype) == ([3, 100], np.float64)
    assert not is_asimov(counts)


@pytest.mark.parametrize(
    ("data", "first"),
    [
        ([2.5, 4], 2.5),
        ([3 + 5 * 2.0**-51, 4], 3 + 5 * 2.0**-51),
        ([3.0000002, 4], 3.0000002),
        (hist.Hist.new.Reg(2, 0, 2).Double().fill([0, 1], weight=[2.5, 4]), 2.5),
        (with_variances([2.5, 4], [2.5 + 4e-16, 4]), 2.5),
    ],
)
def test_other_numbers_without_their_own_variances_are_asimov_data(data, first):
    counts, _ = as_counts(data)
    assert counts.tolist() == [first, 4]
    assert is_asimov(counts)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_variances([4, 2.5], [4, 1.3]), r"for counts.*weighted.*bin \[1, 2\) has 2.5"),
        ([1, -1], "for counts.*bin 1 has -1"),
        ([1, np.nan], "finite"),
        ([np.inf], "finite"),
        ([2**53 + 1], r"2\^53"),
        ([1e300], r"2\^53"),
        ([], "no bins"),
        ("data.root:h", "real numbers"),
        ([1j], "real numbers"),
        ([[1], [1, 2]], "rectangular"),
    ],
)
def test_what_cannot_be_counts_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        as_counts(data)


def test_numpy_histograms_of_any_dimension_bring_their_binning():
    points = np.array([[0.5, 2.5], [0.5, 2.5], [1.5, 0.5]])
    edges = [[0, 1, 2], [0, 1, 2, 3]]
    for data in (np.histogram2d(*points.T, edges), np.histogramdd(points, edges)):
        counts, binning = as_counts(data)
        assert counts.tolist() == [[0, 0, 2], [1, 0, 0]]
        assert [axis.tolist() for axis in binning.edges] == edges


def test_counts_do_not_share_the_callers_array():
    data = np.array([1.5, 2.0])
    assert not np.shares_memory(as_counts(data)[0], data)
