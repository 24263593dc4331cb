"""The band under the recommended method, and stacks with several parameters of interest."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch

import mcllh_root as mc

METHOD = "barlow_beeston_weighted"


def entries(figure):
    return [entry.get_text() for entry in figure.legends[0].get_texts()]


def bands(figure):
    return [x.get_data() for x in figure.axes[0].patches if isinstance(x, StepPatch) and x.get_hatch()]


def sparse(method):
    """Every event of `fakes` weighs 10, so that is its typical weight, also in the empty bin."""
    fakes = mc.Dataset.from_bins([[10.0] * n for n in (4, 0, 1, 2)])
    top = mc.Dataset.from_moments([20.0] * 4, [0.0] * 4)
    return mc.Likelihood([60, 35, 30, 40], {"top": top, "fakes": fakes}, method=method, norms={"fakes": 2})


def test_the_band_allows_one_event_where_none_was_simulated():
    figure = mc.plots.stack(sparse(METHOD), figure=Figure())
    error, allowance = bands(figure)
    assert error.values == pytest.approx([100 + 40, 20, 40 + 20, 60 + 20 * 2**0.5])
    assert allowance.values - allowance.baseline == pytest.approx([0, 20, 0, 0])
    assert "not simulated" in entries(figure)[-1]


def test_a_method_without_that_allowance_shows_none():
    assert len(bands(mc.plots.stack(sparse("poisson"), figure=Figure()))) == 1


def test_sparse_cells_have_the_error_of_the_weight_that_they_share():
    fakes = mc.Dataset.from_bins([[1.0], [9.0]])
    llh = mc.Likelihood([1, 9], {"fakes": fakes}, method=METHOD)
    (error,) = bands(mc.plots.stack(llh, figure=Figure()))
    light, heavy = (error.values - [1, 9]) ** 2
    assert heavy / light == pytest.approx(9)  # in proportion to the yields, where Σw² would give 81


def unfolding(strengths, samples_each=1):
    datasets, norms = {}, {}
    for i in range(strengths):
        for part in range(samples_each):
            datasets[f"s{i}_{part}"] = mc.Dataset.from_moments(
                50.0 * np.eye(strengths)[i], np.zeros(strengths)
            )
            norms[f"s{i}_{part}"] = f"r{i}"
    data = np.full(strengths, 50 * samples_each)
    return mc.fit(mc.Likelihood(data, datasets, norms=norms, poi=[f"r{i}" for i in range(strengths)]))


@pytest.mark.parametrize(
    ("strengths", "samples_each", "labels"),
    [
        (4, 1, ["s3_0", "s2_0", "s1_0", "s0_0"]),
        (3, 2, ["r2 (2 samples)", "r1 (2 samples)", "r0 (2 samples)"]),
        (9, 1, ["s8_0", *(f"r{i} to r{i + 1} (2 samples)" for i in (6, 4, 2, 0))]),
    ],
)
def test_signals_are_told_apart_and_all_strengths_named(strengths, samples_each, labels):
    figure = mc.plots.stack(unfolding(strengths, samples_each), figure=Figure())
    assert entries(figure)[1:-1] == labels
    assert len({x.get_facecolor() for x in figure.legends[0].legend_handles[1:-1]}) == len(labels)
    assert all(f"r{i} = 1.0" in figure.legends[0].get_title().get_text() for i in range(strengths))
