import sys

import hist
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from support.figures import Reader, drawn_text, steps
from support.searches import counting, search
from support.toy_analyses import equal_weights, everything, exact

import mcllh_root as mc

mpl.use("Agg")
ODD_NAMES = ("_signal", r"$\broken{$", "<script>alert(1)</script>")


def test_the_stack_shows_the_fit_and_hides_masked_data():
    datasets = {"a": equal_weights([16, 4, 9], 0.5), "b": exact(1, 2, 3)}
    llh = mc.Likelihood([17, 6, 999], datasets, method="poisson", norms={"a": "mu"}, mask=[True, True, False])
    top, ratio = mc.plots.stack(mc.fit(llh), figure=Figure()).axes  # the data are those of mu = 2
    *layers, band = steps(top)
    assert np.max([layer.values for layer in layers], axis=0) == pytest.approx([17, 6, 12], rel=1e-5)
    # To first order, mu moves by `gain` for each event more in the data or less in the simulation.
    slope, expected = np.array([8, 2, 4.5]), np.array([17, 6, np.inf])
    gain = slope / expected / (slope**2 / expected).sum()
    response = np.outer(slope, gain)
    variance = response[:, :2] ** 2 @ expected[:2] + (np.eye(3) - response) ** 2 @ [16, 4, 9]
    assert band.values - band.baseline == pytest.approx(2 * np.sqrt(variance), rel=1e-5)
    np.testing.assert_array_equal(top.containers[0][0].get_ydata().astype(float), [17, 6, np.nan])
    np.testing.assert_allclose(ratio.containers[0][0].get_ydata().astype(float), [1, 1, np.nan], rtol=1e-5)
    assert top.get_ylim()[1] < 30


def test_pulls():
    llh = mc.Likelihood(
        [14, 5],
        {"a": equal_weights([8, 8], 1)},
        parameters={"k": {"constraint": {"mean": 1, "sigma": 1e-6}}},
        norms={"a": "k"},
    )
    bins, parameters = mc.plots.pulls(mc.fit(llh), figure=Figure()).axes
    assert steps(bins)[0].values == pytest.approx([1.5, -0.75])
    assert parameters.containers[0][2][0].get_segments()[0][:, 0] == pytest.approx([-1, 1], abs=1e-4)


def test_scans():
    llh = search()
    curve = mc.scan(llh, "mu", points=7)
    axes = mc.plots.scan(curve, figure=Figure()).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xydata().T, [curve.grid["mu"], curve.delta["gen2"]])

    plane = mc.scan(llh, ["mu", "k"])
    inner = mc.plots.scan(plane, figure=Figure()).axes[0].collections[0].get_paths()[0].vertices
    rises = [2 * (plane.fits["gen2"].logl - llh.logl(mu=mu, k=k)) for mu, k in inner]
    assert rises == pytest.approx([2.296] * len(rises), rel=0.05)


@pytest.mark.parametrize(
    "axes",
    [
        [hist.axis.StrCategory(["$ee", "$x_$"])],
        [hist.axis.Regular(2, 0, 1), hist.axis.Regular(3, 0, 1)],
        [hist.axis.Variable([1, 10, 100, 1000])],
        [hist.axis.Variable([0, 1, 2, 1000])],
    ],
)
def test_any_binning_with_many_samples_and_no_data(axes):
    data = hist.Hist(*axes)
    datasets = {
        f"s{i}": mc.Dataset.from_moments(np.full(data.shape, i + 1.0), np.ones(data.shape)) for i in range(12)
    }
    figure = mc.plots.stack(mc.Likelihood(data, datasets), log=True, figure=Figure())
    assert {"s11", "(other samples)"} <= set(drawn_text(figure))
    assert max(layer.values.max() for layer in steps(figure.axes[0])[:-1]) == 78


def test_names_stay_text_in_plots_and_on_the_page():
    llh = search(fakes=3, names=ODD_NAMES, name="$^$", norms={"_signal": "`$_$`"})
    diagnosis = mc.diagnose(llh)
    assert {*ODD_NAMES, "$^$"} <= set(drawn_text(mc.plots.overview(diagnosis, figure=Figure())))

    page = Reader()
    page.feed(mc.plots.page(diagnosis, title="</title><b>", warnings=["<iframe>"]))
    assert not {"script", "iframe", "link", "a"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 4
    assert all(source.startswith("data:image/png;base64,") for source in sources)
    assert {ODD_NAMES[2], "<iframe>", "Diagnosis of </title><b>"} <= set(page.texts)


def test_the_page_of_many_regions_has_the_ranking_and_the_yields():
    def region(i):
        datasets = {"s": exact(10, 20), "<i>": equal_weights([400, 400], 0.25)}
        rate = {"<u>": {"samples": ["<i>"], "rate": 1.1}}
        options = {"norms": {"s": "mu"}, "systematics": rate, "method": "poisson", "name": f"<em>{i}"}
        return mc.Likelihood([1, 1], datasets, **options)

    llh, page = mc.Likelihood.combine(map(region, range(7))).asimov(mu=2), Reader()
    page.feed(mc.plots.page(mc.diagnose(llh, methods="asy")))
    assert not {"i", "u", "em"} & {tag for tag, _ in page.tags}
    texts = [text.strip() for text in page.texts]
    assert {"Impacts on mu", "<u>", "Post-fit yields in <em>6"} <= set(texts)
    assert texts.count("260.00") == 14  # the yields of 2 × 30 + 200 in each region, in the sums and by sample
    assert sum(text.startswith("Asimov data at mu = 2") for text in texts) == 1


def test_each_region_gets_its_own_differences():
    diagnosis = mc.diagnose(everything("gen2"), methods="gen2")
    main, _, control, _ = mc.plots.differences(diagnosis, figure=Figure()).axes
    drawn = np.concatenate([steps(axes)[0].values for axes in (main, control)])
    np.testing.assert_array_equal(drawn, diagnosis.differences["gen2"])
    assert {"main", "control"} <= set(drawn_text(mc.plots.overview(diagnosis, figure=Figure())))


def test_the_default_figure_is_pyplots_and_no_style_changes():
    import matplotlib.pyplot as plt

    before = dict(mpl.rcParams)
    figure = mc.plots.stack(counting(3, 1.0))
    assert plt.gcf() is figure
    plt.close(figure)
    assert dict(mpl.rcParams) == before


@pytest.mark.parametrize("library", ["matplotlib", "mplhep"])
def test_a_missing_library_names_the_extra(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(mc.InputError, match=rf"need {library}: pip install matplotlib mplhep"):
        mc.plots.stack(counting(3, 1.0))


def test_the_wrong_kind_of_result():
    with pytest.raises(mc.InputError, match=r"result of mc\.scan, not Likelihood"):
        mc.plots.scan(counting(3, 1.0))
