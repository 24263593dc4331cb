import numpy as np
import pytest
from scipy import stats
from support.toy_analyses import exact

import mcllh_root as mc
from mcllh_root.report.plots.canvas import detached_figure


def squared(limits):
    """A coupling of ±10, known to 0.05."""
    datasets = {"signal": exact(100, 0), "top": exact(0, 100)}
    parameters = {"c": {"start": 5, "limits": limits}}
    return mc.Likelihood([10_000, 100], datasets, norms={"signal": "c^2", "top": "k"}, parameters=parameters)


@pytest.mark.parametrize("limits", [[-20, 20], [-np.inf, np.inf]])
def test_a_default_scan_resolves_every_separate_region(limits):
    found = mc.scan(squared(limits), "c")
    c, (delta,) = found.grid["c"], found.delta.values()
    assert delta[[0, -1]] == pytest.approx(stats.chi2.ppf(0.999, 1), abs=0.01)
    assert min((delta[side] < 4).sum() for side in (c < 0, c > 0)) >= 9


def test_plots_mark_any_level():
    curve = mc.plots.scan(mc.scan(squared([0, 20]), "k"), cl=0.9, figure=detached_figure()).axes[0]
    assert [(x.get_text(), x.get_position()[1]) for x in curve.texts] == [
        ("90%", pytest.approx(2.7055, abs=1e-4))
    ]
    plane = mc.plots.scan(mc.scan(squared([0, 20]), ["c", "k"]), cl=[0.9], figure=detached_figure())
    assert plane.axes[0].collections[0].levels ** 2 == pytest.approx([stats.chi2.ppf(0.9, 2)])
    assert plane.legends[0].get_texts()[-1].get_text() == "90%"
    with pytest.warns(mc.AnalysisWarning, match="does not cross the level of 99.99%"):
        mc.plots.scan(mc.scan(squared([0, 20]), "k"), cl=0.9999, figure=detached_figure())
