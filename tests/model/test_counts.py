import hist
import numpy as np
import pytest
from scipy import stats

from mcllh_root import AnalysisWarning, Dataset, InputError, Likelihood, fit
from mcllh_root.histograms.alignment import aligned
from mcllh_root.histograms.counts import as_counts, is_asimov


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
        (hist.Hist(hist.axis.Regular(2, 0, 2), data=[2.5, 4]), 2.5),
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


@pytest.mark.parametrize("count", [0, 1, 3, 10, 100, 10_000])
def test_garwood_errors_pass_but_those_of_a_subtraction_do_not(count):
    upper = stats.gamma.isf(stats.norm.sf(1), count + 1) - count
    assert as_counts(with_variances([count, 5], [upper**2, np.nan]))[0].tolist() == [count, 5]
    with pytest.warns(AnalysisWarning, match="subtraction"):
        as_counts(with_variances([count, 5], [2 * count + 20, 5]))


def test_masked_bins_are_not_judged():
    counts = aligned(with_variances([4 + 2.0**-50, 2.5], [4, 90]), {}, [True, False])[0]
    assert counts.tolist() == [4, 2.5]


@pytest.mark.parametrize(("mask", "kept"), [(False, False), ([False, False], False), (True, True)])
def test_a_mask_may_keep_no_bin_or_all(mask, kept):
    assert aligned([1, 2], {}, mask)[2].tolist() == [kept, kept]


@pytest.mark.parametrize("mask", [False, [0, 0], {"exclude": [[0, 2]]}])
def test_a_region_that_is_masked_whole_plays_no_part(mask):
    samples = {"a": Dataset.from_moments([8, 2], [0, 0], binning=[0, 1, 2])}
    control = Likelihood([12, 3], samples, norms={"a": "n"}, name="control")
    blind = Likelihood([np.nan, -1], samples, norms={"a": "n"}, name="blind", mask=mask)
    both = Likelihood.combine([control, blind])
    assert both.logl(n=2) == pytest.approx(stats.poisson.logpmf([12, 3], [16, 4]).sum())
    assert fit(both).values["n"] == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("bad", [np.nan, -3, 2.0**60])
def test_what_is_no_count_does_not_become_zero_when_it_is_unmasked(bad):
    samples = {"a": Dataset.from_moments([8, 2, 1], [0, 0, 0])}
    llh = Likelihood([12, 0, bad], samples, mask=[1, 0, 0]).replace(mask=[1, 1, 0])
    assert llh.logl() == pytest.approx(stats.poisson.logpmf([12, 0], [8, 2]).sum())
    with pytest.raises(InputError, match="or masked: bin 2"):
        llh.replace(mask=True)
    unblinded = llh.replace(data=[12, 0, 0]).replace(mask=True)
    assert unblinded.logl() == pytest.approx(stats.poisson.logpmf([12, 0, 0], [8, 2, 1]).sum())
