import json
import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from support.searches import narrow_peak, search
from support.toy_analyses import equal_weights, exact, quietly

import mcllh_root as mc
from mcllh_root.cli import main
from mcllh_root.inference.fit import pseudo_events

RECOMMENDED = "barlow_beeston_weighted"


def heard(call, *arguments, **keywords):
    """Give the result, and what was said of the pseudo-events' effect."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = call(*arguments, **keywords)
    return result, [str(w.message) for w in said if RECOMMENDED + ", which adds none" in str(w.message)]


@pytest.mark.parametrize(
    "method", ["gen2", "gen3", "gen2_effective", mc.get_method("poisson", empty_bins="partial")], ids=str
)
def test_the_warning_names_the_cause_and_gives_the_remedy(method):
    llh = narrow_peak(method=method)
    result, (message,) = heard(mc.fit, llh)
    remedy = mc.fit(llh.replace(method=RECOMMENDED))
    assert remedy.values["mu"] == pytest.approx(1, abs=0.01)
    assert f"mu = {remedy.values['mu']:.2f} ± {remedy.errors['mu']:.2f}" in message
    assert f"{remedy.significance('mu'):.1f}σ from 0" in message
    assert "'signal'" in message
    assert f'method="{RECOMMENDED}"' in message
    assert result.pseudo_events.samples == ("signal",)
    assert min(map(int, result.pseudo_events.bins)) >= 10  # the tail, where the background is tiny
    assert " ".join(str(result).split()).startswith(f"WARNING: {message}")
    assert result._repr_html_().startswith("<p><b>WARNING: pseudo-events")
    assert pickle.loads(pickle.dumps(result)).to_dict()["pseudo_events"]["message"] == message


@pytest.mark.parametrize(("weight", "warns"), [(2.7, False), (3.3, True)])
def test_the_threshold_is_three_tenths_of_the_error(weight, warns):
    # One pseudo-event of this weight stands beside 100 observed events, whose error is 10.
    datasets = {"signal": exact(100, 0), "other": equal_weights([0, 1], weight)}
    method = mc.get_method("poisson", empty_bins="partial")
    result, said = heard(mc.fit, quietly([100, 3], datasets, norms={"signal": "mu"}, method=method))
    assert bool(said) == warns
    assert not warns or result.pseudo_events.size == pytest.approx(weight / 10)


def test_a_significance_can_move_alone():
    datasets = {"signal": exact(1, 0), "known": exact(0.02, 5), "other": equal_weights([0, 1], 0.2)}
    method = mc.get_method("poisson", empty_bins="partial")
    result, (message,) = heard(mc.fit, quietly([4, 5], datasets, norms={"signal": "mu"}, method=method))
    with_it, without = (np.sqrt(2 * (4 * np.log(4 / b) - 4 + b)) for b in (0.22, 0.02))
    assert result.pseudo_events.quantity == "significance"
    assert result.pseudo_events.size == pytest.approx(without - with_it, rel=1e-4)
    assert "the significance of mu" in message


def test_any_free_parameter_counts():
    datasets = {"signal": exact(0, 0, 50), "top": exact(100, 0, 0), "other": equal_weights([0, 1, 0], 8)}
    datasets["known"] = exact(0, 0, 5000)
    llh = quietly([100, 8, 5050], datasets, norms={"signal": "mu", "top": "k"})
    llh = llh.replace(method=mc.get_method("poisson", empty_bins="partial"))
    effect = heard(mc.fit, llh)[0].pseudo_events
    assert (effect.parameter, effect.samples, effect.bins) == ("k", ("other",), ("0",))


def test_a_limit_warns_with_the_limit_of_the_remedy():
    llh = narrow_peak()
    limit, (message,) = heard(heard(mc.fit, llh)[0].upper_limit, "mu")
    remedy = mc.fit(llh.replace(method=RECOMMENDED)).upper_limit("mu")
    assert limit.observed < 1 < remedy.observed
    assert f"is {remedy.observed:.3g} (expected {remedy.expected:.3g})" in message
    assert str(limit).startswith("WARNING: pseudo-events")
    assert limit.to_dict()["warning"] == message
    assert remedy.warning is None


def test_a_value_on_its_limit_does_not_hide_the_move():
    llh = narrow_peak(mu=0)
    result, (message,) = heard(mc.fit, llh)
    remedy = mc.fit(llh.replace(method=RECOMMENDED))
    assert result.values["mu"] == remedy.values["mu"] == 0
    assert result.interval("mu")[1] < 0.3 * remedy.interval("mu")[1]
    assert "move the error of mu" in message
    assert not mc.diagnose(llh).enough


def test_a_limit_can_move_where_the_fit_does_not():
    # A pseudo-event of weight 3 is nothing to the 400 observed, but quadruples the expected background.
    datasets = {"signal": exact(1, 0), "known": exact(1, 5), "other": equal_weights([0, 1], 3)}
    method = mc.get_method("poisson", empty_bins="partial")
    result, said = heard(mc.fit, quietly([400, 8], datasets, norms={"signal": "mu"}, method=method))
    assert said == []
    assert "the expected limit of mu" in heard(result.upper_limit, "mu")[1][0]


def test_harmless_pseudo_events_pass_in_silence():
    llh = narrow_peak(weight=1e-3)
    result, said = heard(mc.fit, llh)
    yields = llh.yields()
    poisson = optimize.minimize_scalar(
        lambda mu: (
            -stats.poisson.logpmf(llh.data, yields["background"].sumw + mu * yields["signal"].sumw).sum()
        ),
        bounds=(0, 5),
    )
    assert yields["signal"].pseudo.any()
    assert result.values["mu"] == pytest.approx(poisson.x, abs=0.01)
    assert (said, result.pseudo_events, heard(result.upper_limit, "mu")[1]) == ([], None, [])


def test_nothing_is_fitted_without_pseudo_events_or_inside_scans_and_toys(monkeypatch):
    monkeypatch.delattr(pseudo_events, "with_options")
    mc.fit(search(method=RECOMMENDED)).upper_limit("mu")
    llh = narrow_peak()
    mc.scan(llh, {"mu": [0.5, 1.0]})
    mc.calibrate(llh, "mu", toys=10).pvalue(1.0)
    with pytest.raises(NameError):
        mc.fit(llh)


def test_the_command_warns_at_the_top_and_in_json(tmp_path, capsys):
    import hist
    import uproot

    llh = narrow_peak()
    with uproot.recreate(tmp_path / "peak.root") as file:
        file["data"] = np.array(llh.data), np.arange(31.0)
        for name, dataset in llh.datasets.items():
            histogram = hist.Hist.new.Reg(30, 0, 30).Weight()
            histogram[...] = np.stack([dataset.sumw, dataset.sumw2], axis=-1)
            file[name] = histogram
    samples = {
        "signal": {"source": "peak.root:signal", "norm": "mu"},
        "background": {"source": "peak.root:background", "exact": True},
    }
    (path := tmp_path / "peak.json").write_text(json.dumps({"data": "peak.root:data", "samples": samples}))
    assert main(["fit", str(path)]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("WARNING: pseudo-events move mu")
    assert out.count("pseudo-events move") == err.count("pseudo-events move") == 1
    assert main(["fit", str(path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["pseudo_events"]["samples"] == ["signal"]
    assert found["pseudo_events"]["message"] in found["warnings"]
    assert "the upper limit on mu is" in found["upper_limit"]["warning"]
