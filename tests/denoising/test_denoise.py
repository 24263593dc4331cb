import json
import pickle

import hist
import numpy as np
import pytest
import uproot
from matplotlib.figure import Figure

import mcllh_root as mc
from mcllh_root.cli import main
from mcllh_root.denoising import noise_warning, residuals
from mcllh_root.denoising.bases import bases
from mcllh_root.denoising.noise import find_noise
from mcllh_root.denoising.posterior import Posterior
from mcllh_root.model.description.modifiers import Noise

BINS = 30
X = np.linspace(-1, 1, BINS)
TRUTH = 2e4 * np.exp(-X)


def model(systematics, nominal=TRUTH, **keywords):
    keywords = {"method": "barlow_beeston_weighted", "norms": {"top": "mu"}} | keywords
    top = mc.Dataset.from_moments(nominal, nominal, binning=keywords.pop("binning", None))
    return mc.Likelihood(np.round(nominal), {"top": top}, systematics=systematics, **keywords)


def noisy(shift, seed=1, nominal=TRUTH, share=0.2, **keys):
    """Two sides that each have `share` of the nominal's variance as their noise."""
    noise = np.random.default_rng(seed).normal(size=(2, *nominal.shape)) * np.sqrt(share * nominal)
    return {"down": nominal - shift + noise[0], "up": nominal + shift + noise[1], **keys}


def given(share=0.2, nominal=TRUTH):
    return {"down": share * nominal, "up": share * nominal}


def sides(llh, name):
    """The yields at −1 and +1."""
    return np.array(
        [llh.core.at(llh.core.point({name: x})).yields.sumw[: llh.core.regions[0].size] for x in (-1, 1)]
    )


def odd(llh, name):
    return np.diff(sides(llh, name), axis=0)[0] / 2


def chi2(difference, variance):
    return float(np.sum(np.ravel(difference) ** 2 / np.ravel(variance)))


def warning(llh, error=0.3):
    return noise_warning(llh.core, np.full(len(llh.parameters), error))


def test_one_component_gives_the_textbook_posterior():
    rng, kernels = np.random.default_rng(2), bases(((12, False),))
    variances = rng.uniform(0.5, 2, (3, 12)) * 1e-4
    values = 0.02 * np.linspace(0, 1, 12) + rng.uniform(-1, 1, (3, 12)) * np.sqrt(variances)
    posterior, prior = Posterior(kernels, values, variances), np.zeros((3, 5, 24))
    prior[:, 2, 15] = 1
    distance = np.sqrt(3) * np.abs(np.subtract.outer(range(12), range(12))) / (12 / 2.5)
    kernel = np.geomspace(1e-5, 3, 23)[14] ** 2 * (1 + distance) * np.exp(-distance)
    found, total = posterior.estimate(prior, np.zeros(3, int), np.array([1.0, 4.0, 0.0])), 0
    for row, importance in enumerate([1, 4, 0]):
        both, loose = kernel + np.diag(variances[row]), 2 * kernel
        kept = loose @ np.linalg.inv(loose + np.diag(variances[row]))
        covariance = loose - kept @ loose
        total += importance * covariance
        assert found.mean[row] == pytest.approx(kept @ values[row], abs=1e-10)
        assert found.variance[row] == pytest.approx(covariance.diagonal(), rel=1e-7)
        gain = chi2(values[row], variances[row]) - values[row] @ np.linalg.solve(both, values[row])
        factor = 0.5 * (gain - np.linalg.slogdet(both)[1] + np.log(variances[row]).sum())
        assert np.log(posterior.likelihood[row, 2, 15] / posterior.likelihood[row, 2, 0]) == pytest.approx(
            factor
        )
    (factor,) = found.factors
    assert factor.T @ factor == pytest.approx(total, abs=1e-12)


@pytest.mark.parametrize(("keys", "source"), [({}, "gauged"), ({"noise": given()}, "given")])
def test_the_estimate_is_nearer_the_truth_and_its_band_is_honest(keys, source):
    shifts = {f"p{i}": 0.003 * TRUTH * np.cos(i * X / 3 + i) for i in range(8)}
    llh = model({name: noisy(shift, seed=i, **keys) for i, (name, shift) in enumerate(shifts.items())})
    result = mc.denoise(llh)
    before, after = (
        sum(chi2(odd(x, name) - shift, TRUTH) for name, shift in shifts.items())
        for x in (llh, result.likelihood)
    )
    assert after < 0.25 * before
    assert 0.5 < sum(chi2(odd(result.likelihood, name), TRUTH) for name in result.residuals) / after < 2.5
    assert {row.source for row in result.systematics.values()} == {source}
    errors = np.array([result.variations(name)[0].errors for name in shifts])
    assert np.mean(errors**2 / TRUTH) == pytest.approx(0.2, rel=0.25)
    assert result.likelihood.core.groups["denoising"] == result.residuals
    assert all(name.isidentifier() for name in result.residuals)


@pytest.mark.parametrize("method", ["poisson", "asy", "gen2_effective", "barlow_beeston", "bin_parameters"])
def test_noise_no_longer_pins_its_parameter(method):
    llh = model({"jet": noisy(0.0, share=0.5)}, method=method)
    result = mc.denoise(llh)
    with pytest.warns(mc.AnalysisWarning, match="noise in their variations constrains 'jet'.*mc.denoise"):
        assert mc.fit(llh).errors["jet"] < 0.65
    assert mc.fit(result.likelihood).errors["jet"] > 0.9
    assert result.systematics["jet"].noise_share > 0.9


def test_the_constraint_is_that_of_a_linear_model():
    shift = 0.01 * X * TRUTH
    llh = model({"tilt": {"up": TRUTH + shift}}, method="poisson")
    design = np.array([TRUTH, shift])
    expected = np.linalg.inv(design / TRUTH @ design.T + np.diag([0, 1]))[1, 1] ** 0.5
    assert mc.denoise(llh).systematics["tilt"].before == pytest.approx(expected)


PEAK = np.exp(-0.5 * (np.array([X + 0.05, X, X - 0.05]) / 0.3) ** 2) * 1e6 + 1e5
ONE_BIN = np.eye(BINS)[7] * np.sqrt(TRUTH)
WAVE = np.cos(np.add.outer(0.3 * np.arange(50), 2.0 * np.arange(4))).ravel()
EXACT = {
    "smooth": ({"down": TRUTH * np.exp(-0.1 * X), "up": TRUTH * (1 + 0.3 * np.sin(3 * X))}, TRUTH),
    "mirrored": ({"up": TRUTH * (1 + 0.05 * np.cos(4 * X))}, TRUTH),
    "a shifted peak": ({"down": PEAK[0], "up": PEAK[2]}, PEAK[1]),
    "one bin": ({"up": TRUTH + ONE_BIN}, TRUTH),
    "one bin, one side": ({"down": TRUTH, "up": TRUTH + 5 * ONE_BIN}, TRUTH),
    "one of few bins": ({"down": TRUTH[5:10], "up": (TRUTH + 5 * ONE_BIN)[5:10]}, TRUTH[5:10]),
    "one bin on a slope": ({"down": TRUTH, "up": TRUTH * (1 + 0.1 * X) + 5 * ONE_BIN}, TRUTH),
    "a wave on two axes in one row": ({"up": 1e4 + 150 * WAVE}, np.full(200, 1e4)),
    "declared": (noisy(0.0, noise="none"), TRUTH),
    "given as 0": (noisy(0.0, noise=given(0.0)), TRUTH),
    "negligible": (noisy(0.01 * X * TRUTH, share=1e-4), TRUTH),
}


@pytest.mark.parametrize("case", EXACT)
def test_a_variation_without_noise_comes_back_bit_for_bit(case):
    entry, nominal = EXACT[case]
    alone = model({"exact": entry}, nominal)
    assert mc.denoise(alone).likelihood is alone
    assert warning(alone) is None
    result = mc.denoise(
        model({"exact": entry, "jet": noisy(0.0, nominal=nominal, noise=given(1, nominal))}, nominal)
    )
    assert result.noisy == ("jet",)
    assert np.array_equal(sides(result.likelihood, "exact"), sides(alone, "exact"))


@pytest.mark.parametrize("bins", [30, 400])
def test_a_significant_bin_stays(bins):
    nominal = np.full(bins, 1e4)
    error, feature = np.sqrt(0.1 * nominal), np.arange(bins) == 11
    shift = 30 * np.linspace(-1, 1, bins) + 8 * error * feature
    llh = model({"jet": noisy(shift, nominal=nominal, noise=given(nominal=nominal))}, nominal)
    found = odd(mc.denoise(llh).likelihood, "jet")
    assert found[11] == pytest.approx(odd(llh, "jet")[11])
    assert np.mean(((found - shift) / error)[~feature] ** 2) < 0.25


def test_significant_structure_beyond_the_basis_stays():
    nominal = np.full(400, 1e4)
    shift = 300 * np.cos(2.0 * np.arange(400))
    llh = model({"jet": noisy(shift, nominal=nominal, share=0.02, noise=given(0.02, nominal))}, nominal)
    found = odd(mc.denoise(llh).likelihood, "jet")
    assert chi2(found - shift, 0.01 * nominal) < 1.3 * 400


def test_too_many_residual_shapes_are_reported():
    nominal = np.full(300, 1e4)
    entry = noisy(3000 * np.cos(2.0 * np.arange(300)), nominal=nominal, share=2, noise=given(2, nominal))
    with pytest.warns(mc.AnalysisWarning, match="only the 200 strongest"):
        assert len(mc.denoise(model({"jet": entry}, nominal)).residuals) == 200


def test_many_bins_need_no_dense_matrix(monkeypatch):
    nominal = np.full(300, 1e4)
    llh = model(
        {f"p{i}": noisy(100 * np.cos(np.arange(300) / 40 + i), i, nominal) for i in range(4)}, nominal
    )
    dense = mc.denoise(llh)
    monkeypatch.setattr(residuals, "_MOST_DENSE_BINS", 100)
    iterated = mc.denoise(llh)
    assert dense.residuals == iterated.residuals != ()
    for name in dense.residuals:
        assert odd(iterated.likelihood, name) == pytest.approx(odd(dense.likelihood, name), abs=1e-3)


def test_a_fit_looks_at_a_bounded_part_of_a_large_model(monkeypatch):
    nominal, seen = np.full(600, 1e4), []
    smooth = {f"p{i}": {"up": nominal * (1 + 0.01 * np.cos(np.arange(600) * i / 300))} for i in range(200)}
    llh = model(smooth | {"jet": noisy(0.0, nominal=nominal)}, nominal)

    def counted(regions, parameters):
        seen.extend(parts.odd.size for parts in regions)
        return find_noise(regions, parameters)

    monkeypatch.setattr("mcllh_root.denoising.warning.find_noise", counted)
    errors = np.array([0.2 if name == "jet" else 0.5 for name in llh.parameters])
    for each in (llh, llh.replace(data=nominal + 1)):
        assert "constrains 'jet' (to 0.20), so" in noise_warning(each.core, errors)
    assert seen == [30_000]


def test_twice_is_once():
    once = mc.denoise(model({"jet": noisy(0.01 * X * TRUTH)})).likelihood
    assert warning(once) is None
    for llh in (once, pickle.loads(pickle.dumps(once))):
        assert mc.denoise(llh).likelihood is llh


@pytest.mark.parametrize(("noise", "source"), [("independent", "independent"), ("auto", "gauged, mirrored")])
def test_another_sample(noise, source):
    rng = np.random.default_rng(3)
    nominal, other = rng.poisson(TRUTH).astype(float), 3.0 * rng.poisson(TRUTH * (1 + 0.02 * X) / 3)
    llh = model({"generator": {"up": mc.Dataset.from_moments(other, 3 * other), "noise": noise}}, nominal)
    result = mc.denoise(llh)
    assert result.systematics["generator"].source == source
    assert result.variations("generator")[0].errors ** 2 == pytest.approx(3 * other + nominal, rel=0.15)
    assert sides(result.likelihood, "generator").mean(axis=0) == pytest.approx(nominal)
    assert chi2(odd(result.likelihood, "generator") - 0.02 * X * TRUTH, 4 * TRUTH) < 8


def test_a_weight_that_all_entries_share_has_no_noise():
    factor = np.random.default_rng(1).normal(0, 0.1, BINS)
    noise = Noise("paired", True, None, factor**2 * TRUTH, 0 * TRUTH)
    llh = model({"weight": {"up": TRUTH * (1 + factor), "noise": noise}})
    assert mc.denoise(llh).likelihood is llh


def off_centre(count, offset):
    shifts = {f"btag_{i}": 0.002 * TRUTH * np.cos(i * X / 4) for i in range(count)}
    return shifts, model(
        {name: {"down": TRUTH + offset - x, "up": TRUTH + offset + x} for name, x in shifts.items()}
    )


def test_recentring():
    shifts, llh = off_centre(12, noisy(0.0, share=0.01)["up"] - TRUTH)
    result = mc.denoise(llh)
    assert (result.recentred, result.noisy) == (tuple(shifts), ())
    assert sides(result.likelihood, "btag_3") == pytest.approx(TRUTH + np.outer([-1, 1], shifts["btag_3"]))
    assert result.largest_offset == pytest.approx(
        12 * np.abs(sides(llh, "btag_0").mean(axis=0) / TRUTH - 1).max()
    )
    for message in (" ".join(str(result).split()), warning(llh, 1.0)):
        assert "centred on another nominal" in message
        assert "12 b-tagging shapes" in message
    assert warning(result.likelihood) is None


def test_few_shapes_and_true_curvature_are_not_recentred():
    curved = model({f"p{i}": {"down": TRUTH / 1.1, "up": TRUTH * 1.1} for i in range(12)})
    for llh in (off_centre(9, 0.01 * TRUTH)[1], curved):
        assert mc.denoise(llh).likelihood is llh


def test_masked_and_empty_bins_play_no_part():
    nominal, mask = TRUTH * (np.arange(BINS) != 20), np.arange(BINS) > 2
    entry = noisy(0.01 * X * nominal, nominal=nominal, share=1)
    results = [
        mc.denoise(model({"jet": entry | {"up": entry["up"] + x * ~mask}}, nominal, mask=mask))
        for x in (0, 5e3)
    ]
    first, second = (x.variations("jet")[0].estimate for x in results)
    assert np.array_equal(first, second, equal_nan=True)
    assert results[0].residuals
    for shape in results[0].likelihood.core.description.regions[0].modifiers.shapes["top"]:
        assert shape.yields[1][20] == 0
        assert shape.yields[1][:3] == pytest.approx(
            (entry["up"] if shape.parameter == "jet" else nominal)[:3]
        )


def test_three_axes_and_no_correlation_between_categories():
    axes = [
        hist.axis.Regular(8, 0, 1),
        hist.axis.StrCategory(list("abcd")),
        hist.axis.Regular(6, 0, 1, circular=True),
    ]
    nominal = np.full((8, 4, 6), 1e4)
    shift = (
        nominal
        * 0.005
        * np.array([1, -1, 1, -1])[:, np.newaxis]
        * np.linspace(0, 2, 8)[:, np.newaxis, np.newaxis]
    )
    llh = model({"jet": noisy(shift, nominal=nominal)}, nominal, binning=axes)
    result = mc.denoise(llh)
    assert chi2(odd(result.likelihood, "jet") - shift.ravel(), 0.1 * nominal) < 0.2 * nominal.size
    assert result.residuals
    for name in result.residuals:
        assert odd(result.likelihood, name).reshape(8, 4, 6).any(axis=(0, 2)).sum() == 1


@pytest.mark.parametrize("morphing", [{}, {"normalise": True}, {"normalise": True, "log": True}])
def test_a_rate_that_was_split_from_its_shape_is_denoised_with_it(morphing):
    whole = noisy(0.01 * (1 + X) * TRUTH, share=1.0)
    rates = [whole[side].sum() / TRUTH.sum() for side in ("down", "up")]
    shape = {side: whole[side] / rate for side, rate in zip(("down", "up"), rates, strict=True)}
    plain = mc.denoise(model({"jet": whole}))
    split = mc.denoise(model({"jet": [shape, {"rate": rates}]}, morphing={"top": morphing}))
    assert split.residuals == plain.residuals != ()
    for name in ("jet", *plain.residuals):
        assert sides(split.likelihood, name) == pytest.approx(sides(plain.likelihood, name), rel=1e-9)


def test_a_fixed_parameter_adds_no_uncertainty():
    assert (
        mc.denoise(
            model({"jet": noisy(0.01 * X * TRUTH, share=1)}, parameters={"jet": {"fixed": True}})
        ).residuals
        == ()
    )


def test_splines_stay_and_the_table_says_so():
    knots = {x: noisy(0.0, seed=i)["up"] for i, x in enumerate((-1.0, 1.0, 2.0))}
    llh = model({"<curve>": {"knots": knots}, "jet": noisy(0.0)})
    with pytest.warns(mc.AnalysisWarning, match="leaves the shapes of '<curve>' as they are"):
        result = mc.denoise(llh)
    assert mc.denoise(model({"curve": {"knots": knots, "noise": "none"}})).noisy == ()
    assert np.array_equal(sides(result.likelihood, "<curve>"), sides(llh, "<curve>"))
    assert "Not treated, as their shapes are splines: <curve>." in str(result)
    assert "&lt;curve&gt;" in result._repr_html_()
    assert (
        json.loads(json.dumps(result.to_dict(), allow_nan=False))["systematics"]["<curve>"]["untreated"]
        is True
    )
    with pytest.raises(mc.InputError, match="no estimate of '<curve>'"):
        result.variations("<curve>")


def test_new_names_are_plain_and_free():
    parts = [
        model({"jet": noisy(0.01 * X * TRUTH, share=1), "residual_a_b_1": {"rate": 1.1}}, name=x)
        for x in ("a-b", "a b")
    ]
    names = mc.denoise(mc.Likelihood.combine(parts)).residuals
    assert names == tuple(f"residual_a_b_{i + 2}" for i in range(len(names))) != ()


def test_the_plot_shows_the_raw_and_the_estimated_sides():
    entry = noisy(0.01 * X * TRUTH)
    result = mc.denoise(model({"jet": entry}))
    (axes,) = mc.plots.variations(result, figure=Figure()).axes
    drawn = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    for expected in (entry["up"] / TRUTH, np.repeat(sides(result.likelihood, "jet")[0] / TRUTH, 2)):
        assert any(x.shape == expected.shape and np.allclose(x, 100 * (expected - 1)) for x in drawn)


def test_the_command_on_a_card(tmp_path, capfd):
    entry = noisy(0.0, share=0.5)
    contents = {
        "data_obs": np.round(TRUTH),
        "top": TRUTH,
        "top_jetDown": entry["down"],
        "top_jetUp": entry["up"],
    }
    with uproot.recreate(tmp_path / "shapes.root") as file:
        for name, values in contents.items():
            axis = hist.axis.Regular(BINS, 0, 1)
            file[name] = hist.Hist(axis, storage=hist.storage.Weight(), data=np.transpose([values, values]))
    (card := tmp_path / "card.txt").write_text(
        "imax 1\njmax *\nkmax *\nshapes * * shapes.root $PROCESS $PROCESS_$SYSTEMATIC\n"
        "bin sr\nobservation -1\n"
        "bin sr\nprocess top\nprocess 0\nrate -1\njet shape 1\n"
    )
    assert (
        main(["denoise", str(card), "--json", "--plot", str(tmp_path / "jet.png"), "--systematic", "jet"])
        == 0
    )
    row = json.loads(capfd.readouterr().out)["systematics"]["jet"]
    assert row["before"] < 0.5 < 0.9 < row["after"]
    assert (tmp_path / "jet.png").stat().st_size > 1000
    assert main(["denoise", str(card)]) == 0
    assert "Denoised 1 of 1" in capfd.readouterr().out
    assert main(["denoise", str(card), "--plot", str(tmp_path / "jet.png"), "--systematic", "jets"]) == 2
    assert "did you mean 'jet'" in capfd.readouterr().err
