import dataclasses
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize
from support.toy_analyses import exact

import mcllh_root as mc
from mcllh_root.inference.fit.result import best_fit
from mcllh_root.inference.minimise import profile

SIGNAL, BACKGROUND, DATA = np.array([[2.0, 10, 20], [60, 40, 15], [70, 55, 38]])
NAMES = ("mu", "k", "lumi", "tail")


def search(size=1.0, **keywords):
    """Rates of the form κ^α, so that `cost` needs no interpolation."""
    rate = {"interpolation": "blended"}
    return mc.Likelihood(
        size * DATA,
        {
            "signal": exact(*size * SIGNAL),
            "top": exact(*size * BACKGROUND * [1, 1, 0]),
            "tail": exact(*size * BACKGROUND * [0, 0, 1]),
        },
        method="poisson",
        norms={"signal": "mu", "top": "k", "tail": "k"},
        systematics={
            "lumi": {"samples": ["signal"], "rate": 1 + 0.2 / math.sqrt(size), **rate},
            "tail": {"samples": ["tail"], "rate": 1 + 0.5 / math.sqrt(size), **rate},
        },
        **keywords,
    )


def cost(x):
    mu, k, lumi, tail = x
    mean = mu * 1.2**lumi * SIGNAL + k * BACKGROUND * [1, 1, 1.5**tail]
    return (mean - DATA * np.log(mean)).sum() + (lumi**2 + tail**2) / 2


def held(index, value):
    found = optimize.minimize(
        lambda x: cost(np.insert(x, index, value)), np.delete([1, 1, 0, 0], index), tol=1e-9
    )
    return found.fun, found.x[0]


def test_impacts_match_fits_by_scipy():
    best = optimize.minimize(cost, [1, 1, 0, 0], tol=1e-9)
    impacts = mc.fit(search()).impacts("mu", prefit=True)
    assert list(impacts) == list(NAMES[1:])
    for index, name in enumerate(NAMES[1:], 1):
        value, reach = best.x[index], 0.3 if name == "k" else 1.5
        ends = [
            optimize.brentq(lambda x, i=index: held(i, x)[0] - best.fun - 0.5, value, value + side * reach)
            for side in (-1, 1)
        ]
        row = impacts.rows[name]
        assert row.interval == pytest.approx(ends, abs=2e-4)
        assert impacts[name] == pytest.approx([held(index, x)[1] - best.x[0] for x in ends], abs=2e-4)
        if name == "k":
            assert row.pull is row.constraint is row.prefit_shifts is row.contribution is None
            continue
        assert row.pull == pytest.approx(value, abs=1e-4)
        assert row.constraint == pytest.approx(np.abs(ends - value), abs=2e-4)
        assert row.prefit_shifts == pytest.approx(
            [held(index, value + x)[1] - best.x[0] for x in (-1, 1)], abs=2e-4
        )
    sizes = [max(map(abs, row.shifts)) for row in impacts.ranking]
    assert sizes == sorted(sizes, reverse=True)


def test_quick_impacts_are_the_others_in_a_gaussian_model():
    result = mc.fit(search(1e4).asimov(mu=1))
    quick, whole = (result.impacts(quick=flag, prefit=True) for flag in (True, False))
    for name, row in quick.rows.items():
        assert row.shifts == pytest.approx(whole[name], rel=0.01)
    for name in ("lumi", "tail"):
        assert quick.rows[name].prefit_shifts == pytest.approx(whole.rows[name].prefit_shifts, rel=0.01)


def test_quick_impacts_add_up_to_the_error():
    rates = {"a": 1.01, "b": 1.02, "c": 1.005}
    llh = mc.Likelihood(
        [11_000],
        {"signal": exact(1000), "top": exact(10_000)},
        norms={"signal": "mu"},
        systematics={name: {"samples": ["top"], "rate": rate} for name, rate in rates.items()},
    )
    result = mc.fit(llh)
    impacts = result.impacts(quick=True)
    assert [up for _, up in impacts.values()] == pytest.approx(-10 * np.log(list(rates.values())), rel=1e-4)
    assert impacts.statistical == pytest.approx(math.sqrt(11_000) / 1000)
    assert math.hypot(impacts.statistical, *(up for _, up in impacts.values())) == pytest.approx(
        result.errors["mu"]
    )


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_contributions_leave_what_the_data_alone_move(correlation):
    joint = {
        "parameters": ["lumi", "tail"],
        "mean": [0, 0],
        "covariance": [[1, correlation], [correlation, 1]],
    }
    llh = search(1e4, constraints=[joint]).asimov(mu=1)
    result = mc.fit(llh)
    moved = [
        mc.fit(llh.replace(data=llh.data + 0.01 * step)).values["mu"] - 1
        for step in np.diag(np.sqrt(llh.data))
    ]
    assert result.impacts(quick=True).statistical == pytest.approx(100 * math.hypot(*moved), rel=1e-3)


def test_workers_change_no_bit():
    result = mc.fit(search())
    with ThreadPoolExecutor(2) as executor:
        assert result.impacts(executor=executor).to_dict() == result.impacts().to_dict()
    assert pickle.loads(pickle.dumps(result.impacts())) == result.impacts()


def test_a_fixed_parameter_shifts_nothing_and_is_not_ranked():
    impacts = mc.fit(search(parameters={"lumi": {"fixed": True}})).impacts()
    assert impacts["lumi"] == (0, 0)
    assert {row.name for row in impacts.ranking} == {"k", "tail"}


def test_a_failed_conditional_fit_gives_nan_and_a_warning(monkeypatch):
    result, conditional = mc.fit(search()), profile.BestFit.conditional

    def failing(self, held, neighbour=None):
        found = conditional(self, held, neighbour)
        return profile.Maximum(found.point, found.logl, found.gradient, "it was made to" * (2 in held))

    monkeypatch.setattr(profile.BestFit, "conditional", failing)
    with pytest.warns(mc.AnalysisWarning, match="impacts of lumi are incomplete.*made to"):
        impacts = result.impacts()
    assert np.isnan(impacts["lumi"]).all()
    assert np.isfinite(impacts["tail"]).all()
    assert not impacts.valid
    assert impacts.ranking[0].name == "lumi"
    assert "FAILED" in repr(impacts)


def test_a_higher_maximum_is_raised_with_a_start():
    llh, results = search(), []

    def from_a_lower_point(result):
        if not results:  # as if the fit had stopped on the way
            point = result.best.maximum.point + np.array([0, 0, 0, 0.8])
            stopped = profile.Maximum(point, llh.logl_at(point), 0 * point)
            result.best = dataclasses.replace(result.best, maximum=stopped)
            with pytest.raises(mc.FitError, match="local maximum") as caught:
                result.impacts()
            assert llh.logl(**caught.value.better) > stopped.logl
        results.append(result)
        return result.impacts()

    impacts = best_fit(llh, from_a_lower_point)[1]
    assert len(results) == 2
    assert impacts["tail"] == pytest.approx(mc.fit(llh).impacts()["tail"], abs=1e-4)


def test_a_parameter_at_its_limit_is_warned_of():
    with pytest.warns(mc.AnalysisWarning, match="mu is at its limit of 0"):
        mc.fit(search().replace(data=[70, 35, 8])).impacts()


def test_bad_names_are_refused():
    result = mc.fit(search(parameters={"k": {"fixed": True}}))
    with pytest.raises(mc.InputError, match="did you mean 'mu'"):
        result.impacts("muu")
    with pytest.raises(mc.InputError, match="is fixed"):
        result.impacts("k")


def test_names_stay_text():
    name = "<b>x</b>"
    llh = mc.Likelihood(
        [120, 90],
        {name: exact(20, 0), "top": exact(100, 90)},
        norms={name: "mu"},
        systematics={name: {"samples": ["top"], "rate": 1.1}},
        groups={name: [name]},
        name=name,
    ).asimov(**{name: 0.1})
    result = mc.fit(llh)
    shown = [result, result.covariance, result.correlations, result.upper_limit("mu"), result.impacts()]
    shown += [result.impacts(name), result.breakdown(), result.yields(), result.goodness_of_fit()]
    for each in [*shown, result.minuit]:
        assert name not in each._repr_html_()
        assert "&lt;b&gt;x" in each._repr_html_()
