import json

import hist
import numpy as np
import pytest
import uproot

import mcllh_root as mc
from mcllh_root.cli import main


@pytest.mark.parametrize("weights", [[1.3, -0.3, 1.3], [2, 2, 3]])
def test_a_histogram_that_has_lost_its_variances_is_reported(weights):
    data = hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5, 0.5, 1.5], weight=weights)
    samples = {"a": mc.Dataset.from_moments([1.0, 1], [0.0, 0])}
    with pytest.warns(mc.AnalysisWarning, match="filled with weights or scaled"):
        mc.Likelihood(data, samples, method="poisson")
    with pytest.warns(mc.AnalysisWarning, match="filled with weights or scaled"):
        mc.read_data(data)
    assert mc.Likelihood(data.values(), samples, method="poisson").data.tolist() == data.values().tolist()


@pytest.mark.parametrize(("wrong", "why"), [(-3, "go below 0"), (np.nan, "must be finite")])
def test_inspect_shows_an_analysis_whose_data_a_fit_refuses(tmp_path, capsys, wrong, why):
    with uproot.recreate(tmp_path / "h.root") as file:
        for name, values in {"good": [4.0, 5, 6], "bad": [4.0, wrong, 6]}.items():
            file[name] = np.array(values), np.arange(4.0)
    path = tmp_path / "a.yaml"
    path.write_text("regions: {good: , bad: }\ndata: h.root:{region}\nsamples: {a: {source: 'h.root:good'}}")
    with pytest.raises(mc.InputError, match=rf"a.yaml, region 'bad': .*{why}.*bin \[1, 2\)"):
        mc.load(path)
    assert main(["inspect", str(path), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert [(x["data"]["sumw"], x["samples"]["a"]["sumw"]) for x in shown["regions"].values()] == [
        (15, 15),
        (10, 15),
    ]
    assert why in shown["warnings"][0]
