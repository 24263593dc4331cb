import hist
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.figures import drawn_text, legend_of, steps, ticks_of
from support.toy_analyses import exact, quietly

import mcllh_root as mc
from mcllh_root.report.plots.names import texts

moments = mc.Dataset.from_moments


def stack(fitted, **options):
    return mc.plots.stack(fitted, figure=Figure(), **options)


def points(axes):
    return axes.containers[0][0].get_ydata().astype(float)


def half_band(axes):
    return 0.5 * (steps(axes)[-1].values - steps(axes)[-1].baseline)


def on(*axes, values=None, **keywords):
    """A sample with a variance equal to its yield and a rate of ±10%, and data of twice as much."""
    data = hist.Hist(*axes)
    values = 10.0 + np.arange(np.prod(data.shape)).reshape(data.shape) if values is None else values
    data[...] = 2 * values
    nuisance = {"k": {"constraint": {"mean": 1, "sigma": 0.1}}}
    keywords |= {"method": "poisson", "norms": {"a": "k"}, "parameters": nuisance}
    return mc.Likelihood(data, {"a": moments(values, values)}, **keywords), values


def regions(count, bins=2):
    parts = [
        mc.Likelihood(
            [10 + i] * bins,
            {"a": exact(*[9.0] * bins), f"b{i % 2}": exact(*[2.0] * bins)},
            name=f"Zee_{i}_13TeV",
        )
        for i in range(count)
    ]
    return mc.Likelihood.combine(parts)


def test_the_signal_is_on_top_and_small_samples_are_one():
    datasets = {"higgs": exact(30, 300), "top": exact(100, 100), "x": exact(0.1, 0.2), "y": exact(0.3, 0.1)}
    figure = stack(mc.Likelihood([130, 400], datasets, norms={"higgs": "2 * r / 2"}, poi="r"))
    assert legend_of(figure) == ["Data", "higgs", "top", "(other samples)", "Uncertainty"]
    tops = sorted(layer.values.tolist() for layer in steps(figure.axes[0])[:-1])
    np.testing.assert_allclose(tops, [[0.4, 0.3], [100.4, 100.3], [130.4, 400.3]])


def test_a_signal_that_cannot_be_seen_is_overlaid():
    llh = mc.Likelihood([900, 900], {"s": exact(1, 4), "b": exact(1000, 1000)}, norms={"s": "mu"})
    result = mc.fit(llh)
    for options, factor in (({}, 100), ({"overlay": 30}, 30)):
        figure = stack(result, **options)
        assert legend_of(figure) == ["Data", "b", f"s\n(mu = 1) × {factor}", "Uncertainty"]
        assert figure.axes[0].lines[-1].get_ydata()[:2] == pytest.approx([factor, 4 * factor])
    assert legend_of(stack(result, overlay=0)) == ["Data", "b", "Uncertainty"]


def test_a_negative_signal_is_cut_out_of_the_stack():
    datasets, limits = {"s": exact(10), "b": exact(100)}, {"mu": {"limits": [-5, 5]}}
    llh = mc.Likelihood([80], datasets, method="poisson", norms={"s": "mu"}, parameters=limits)
    figure = stack(mc.fit(llh), overlay=0)
    _, cut, band = steps(figure.axes[0])
    assert [*cut.values, *cut.baseline, *(band.values + band.baseline) / 2] == pytest.approx([100, 80, 80])
    assert "s\n(negative)" in legend_of(figure)


def test_groups_and_labels():
    datasets = {
        "Zb": exact(5),
        "Zc": exact(7),
        "top": exact(20),
        "s1": exact(3),
        "s2": exact(3),
        "s3": exact(3),
    }
    llh = mc.Likelihood([40], datasets, norms=dict.fromkeys(["s1", "s2", "s3"], "mu"))
    figure = stack(llh, groups={"Z+jets": "Z*"}, labels={"top": r"$t\bar t$"}, xlabel="m [GeV]")
    assert legend_of(figure) == ["Data", "Signal (3 samples)", r"$t\bar t$", "Z+jets", "Uncertainty"]
    assert sorted(layer.values[0] for layer in steps(figure.axes[0])[:-1]) == [12, 32, 41]
    assert figure.axes[1].get_xlabel() == "m [GeV]"


def test_long_names_that_shorten_alike_stay_apart():
    names = [f"DYJetsToLL_M-50_HT-{x}_TuneCP5_13TeV-madgraphMLM-pythia8" for x in ("100to200", "1200to2500")]
    shown = legend_of(stack(mc.Likelihood([40], dict.fromkeys(names, exact(20)))))
    assert [sum(part in label for label in shown) for part in ("100to200", "1200to2500")] == [1, 1]
    hard = ["a\n", "a\t", "a ", *(f"{'x' * 50}{i}{'y' * 50}{j}{'z' * 50}" for i in "12" for j in "12")]
    assert len(set(texts(hard).values())) == len(hard)


def test_the_band_before_the_fit_has_the_constraints_and_the_simulation():
    llh, values = on(hist.axis.Regular(3, 0, 6, label="mass [GeV]"))
    for figure in (stack(llh), stack(mc.fit(llh), prefit=True)):
        top, ratio = figure.axes
        assert half_band(top) == pytest.approx(np.sqrt(values + (0.1 * values) ** 2))
        assert half_band(ratio) == pytest.approx(np.sqrt(1 / values + 0.1**2))
        assert figure.legends[0].get_title().get_text() == "Pre-fit"
    assert (ratio.get_xlabel(), top.get_ylabel()) == ("mass [GeV]", "Events / 2 GeV")


def test_a_failed_fit_says_so():
    llh = mc.Likelihood(
        [9], {"a": moments([4.0], [1.0]), "b": exact(4)}, norms={"a": "x", "b": "y"}, method="poisson"
    )
    with pytest.warns(mc.AnalysisWarning, match="failed"):
        figure = stack(mc.fit(llh))
    assert figure.legends[0].get_title().get_text().startswith("FAILED")
    assert "Simulation's error alone" in legend_of(figure)


def test_asimov_data_are_named_and_a_masked_region_has_none():
    def region(name, **keywords):
        return mc.Likelihood([777, 777], {"s": exact(5, 9)}, norms={"s": "mu"}, name=name, **keywords)

    llh = region("open") + region("blind", mask=False)
    figure = stack(llh)
    assert [len(axes.containers) for axes in figure.axes[::2]] == [1, 0]
    assert np.isnan(points(figure.axes[3])).all()
    assert max(figure.axes[2].get_ylim()[1], figure.axes[3].get_ylim()[1]) < 12
    assert "Masked" in legend_of(figure)
    np.testing.assert_array_equal(points(mc.plots.summary(llh, figure=Figure()).axes[0]), [1554, np.nan])
    assert legend_of(stack(llh.asimov(mu=2)))[0] == "Asimov data (mu = 2)"


@pytest.mark.parametrize(
    ("edges", "scale"),
    [
        ([0, 1, 3, 4], "linear"),
        ([1, 10, 100, 1000], "log"),
        ([0, 10, 20, 100, 4000], "symlog"),
        ([-1, 0.999, 0.9999, 1], "linear"),
        ([0, 1, np.inf], "linear"),
    ],
)
def test_any_edges_show_every_bin_under_the_variables_name(edges, scale):
    top, ratio = stack(on(hist.axis.Variable(edges, label="E [TeV]", flow=False))[0]).axes
    assert (ratio.get_xlabel(), ratio.get_xscale()) == ("E [TeV]", scale)
    drawn = ratio.xaxis.get_transform().transform(steps(top)[0].edges)
    assert np.diff(drawn).min() > 0.02 * np.ptp(drawn)
    if list(steps(top)[0].edges) != edges:
        assert [float(x.replace("−", "-").replace("∞", "inf")) for x in ticks_of(ratio.xaxis)] == edges


def test_counts_per_width():
    llh, values = on(hist.axis.Variable([0, 1, 3, 7], label="E [TeV]"))
    top, ratio = stack(llh, per_width=True).axes
    assert points(top) == pytest.approx(2 * values / [1, 2, 4])
    assert steps(top)[0].values == pytest.approx(values / [1, 2, 4])
    assert (top.get_ylabel(), points(ratio).tolist()) == ("Events / TeV", [2, 2, 2])


@pytest.mark.parametrize(("data", "low", "high"), [([10_100, 9_950], 0.95, 1.05), ([50_000, 62_000], 0, 7.5)])
def test_the_ratio_fits_its_contents(data, low, high):
    bottom, top = stack(mc.Likelihood(data, {"a": exact(1e4, 1e4)})).axes[1].get_ylim()
    assert low < bottom < min(data) / 1e4 < max(data) / 1e4 < top < high


def test_a_ratio_out_of_range_gets_an_arrow():
    ratio = stack(quietly([100, 1, 1], {"a": exact(100, 0.001, 0)}, method="poisson")).axes[1]
    assert ratio.get_ylim()[1] < 3
    assert ratio.lines[-1].get_xdata().tolist() == [1, 2]


def test_few_slices_are_shown_whole():
    llh, values = on(
        hist.axis.StrCategory(["ee", "$mm$"], label="channel"), hist.axis.Regular(3, 0, 1, label="x")
    )
    figure = stack(llh)
    np.testing.assert_array_equal([points(axes) for axes in figure.axes[::2]], 2 * values)
    assert {"channel: ee", "channel: $mm$"} <= set(drawn_text(figure))


def test_projections_keep_the_correlations_and_leave_out_masked_bins():
    axes = hist.axis.Regular(8, 0, 1, label="x [cm]"), hist.axis.Regular(7, 0, 1, label="y")
    kept = np.ones((8, 7), dtype=bool)
    kept[2, 3] = False
    llh, values = on(*axes, mask=kept)
    figure = stack(llh)
    assert [axes.get_xlabel() for axes in figure.axes[1::2]] == ["x [cm]", "y"]
    for top, summed in zip(figure.axes[::2], (1, 0), strict=True):
        sums = (values * kept).sum(axis=summed)
        assert points(top) == pytest.approx(2 * sums)
        assert half_band(top) == pytest.approx(np.sqrt(sums + (0.1 * sums) ** 2))
        assert top.get_title("left") == "without masked bins"
    first, _ = mc.plots.stack_pages(llh, view="slices", along="x")
    assert points(first.axes[2]) == pytest.approx(2 * values[:, 1])
    with pytest.raises(mc.InputError, match="`xlabel` needs `along`"):
        stack(llh, xlabel="z")


def test_a_short_third_axis_splits_the_projections():
    llh, values = on(hist.axis.Regular(5, 0, 1), hist.axis.Regular(4, 0, 1), hist.axis.Integer(0, 2))
    expected = [values[..., k].sum(axis=summed) for summed in (1, 0) for k in (0, 1)]
    assert [(points(top) / 2).tolist() for top in stack(llh).axes[::2]] == [x.tolist() for x in expected]


def test_many_regions_get_a_summary_and_pages():
    whole, *pages = mc.plots.stack_pages(regions(5), panels=3)
    assert points(whole.axes[0]).tolist() == [20, 22, 24, 26, 28]
    assert (ticks_of(whole.axes[1].xaxis), whole.axes[1].get_xlabel()) == (
        list("01234"),
        "Region: Zee_…_13TeV",
    )
    titles = [[axes.get_title("left") for axes in page.axes[::2]] for page in pages]
    assert titles == [[f"Zee_{i}_13TeV" for i in numbers] for numbers in ((0, 1, 2), (3, 4))]
    colours = [
        dict(
            zip(
                legend_of(x)[1:-1],
                (h.get_facecolor() for h in x.legends[0].legend_handles[1:-1]),
                strict=True,
            )
        )
        for x in pages
    ]
    assert colours[0] == colours[1]
    assert len(stack(regions(5), regions="*_[12]_*").axes) == 4


def test_many_counting_regions_share_a_panel():
    (page,) = mc.plots.stack_pages(regions(9, bins=1))
    assert points(page.axes[0]).tolist() == list(range(10, 19))


def test_saving_pages(tmp_path):
    assert mc.plots.save([Figure(), Figure()], tmp_path / "a.pdf") == [tmp_path / "a.pdf"]
    assert b"/Count 2" in (tmp_path / "a.pdf").read_bytes()
    written = mc.plots.save([Figure(), Figure()], tmp_path / "a.png")
    assert [path.name for path in written if path.exists()] == ["a.png", "a_2.png"]
    for path, words in ((tmp_path / "none/a.pdf", "cannot write"), (tmp_path / "a.txt", "must end in")):
        with pytest.raises(mc.InputError, match=words):
            mc.plots.save(Figure(), path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"regions": "Zee_9*"}, "no region 'Zee_9\\*'"),
        ({"groups": {"x": "b*", "y": ["b1"]}}, "'b1' is in the groups 'x' and 'y'"),
        ({"groups": {"a": "b*"}}, "name of a sample"),
        ({"labels": {"c": "C"}}, "no sample, group or region 'c'"),
        ({"overlay": 5}, "no signal to overlay"),
        ({"view": "comb"}, "no view 'comb'"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(mc.InputError, match=words):
        stack(regions(2), **options)
