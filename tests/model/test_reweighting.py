"""Per-event reweighting, against the definitions in mpmath."""

from unittest import mock

import mpmath as mp
import numpy as np
import pytest
from support.exact_likelihood import exact_bins, logl_bins
from support.samples import VARIANTS, assert_exact, likelihood, variant_id

import mcllh_root as mc
from mcllh_root.inference.minimise.objective import Objective, newton
from mcllh_root.model.methods import METHODS
from mcllh_root.model.reweighting.factors import CompiledFactor

COUNTS = [3, 9, 4, 2]
WEIGHTS, ENERGIES = [[1.0, 2.0, 0.5], [], [4.0], [0.7, 0.7]], [[9.0, 1.0, 2.0], [], [0.5], [3.0, 4.0]]
OTHER = [[0.5, 0.25]] * 4
SLOPE = {"slope": {"start": 0, "limits": [-1, 1]}}


def events(weights=WEIGHTS, **keywords):
    place = np.repeat(np.arange(4), [len(cell) for cell in weights])
    columns = {"E": np.concatenate(ENERGIES)}
    return mc.Dataset.from_events(
        place, np.concatenate(weights), binning=np.arange(5), columns=columns, **keywords
    )


def reweighted(reweight, name="gen2", options=None, dataset=None):
    return likelihood(
        COUNTS, [dataset or events(), OTHER], name, options, reweights={"d0": reweight}, parameters=SLOPE
    )


def definition(slope, name="gen2", options=None, exact=False):
    """Give log L and its derivative in the slope."""

    def at(x):
        moved = [
            [w * mp.mpf(e) ** x for w, e in zip(*cell, strict=True)]
            for cell in zip(WEIGHTS, ENERGIES, strict=True)
        ]
        nominal, now = ([(mp.fsum(cell), 0, None) if exact else cell for cell in x] for x in (WEIGHTS, moved))
        return mp.fsum(
            logl_bins(COUNTS, [nominal, OTHER], name, options, current=[now, OTHER], norms=[1.5, 1])
        )

    with mp.workdps(50):
        return float(at(slope)), float(mp.diff(at, slope, h=mp.mpf(10) ** -10))


@pytest.mark.parametrize(
    ("name", "options"), [v for v in VARIANTS if not METHODS[v[0]].needs_equal_weights], ids=variant_id
)
def test_value_and_gradient(name, options):
    llh = reweighted("E^slope", name, options)
    for slope in (0.8, -0.3):  # the heaviest event, which the pseudo-event follows, differs between them
        got = llh.logl(n0=1.5, slope=slope), llh.logl_gradient(n0=1.5, slope=slope)["slope"]
        assert_exact(got, definition(slope, name, options), 1e-10)


@pytest.mark.parametrize("name", ["gen2", "gen1", "chirkin"])
def test_an_exact_sample(name):
    llh = reweighted("E^slope", name, dataset=events(exact=True))
    got = llh.logl(n0=1.5, slope=0.8), llh.logl_gradient(n0=1.5, slope=0.8)["slope"]
    assert_exact(got, definition(0.8, name, exact=True), 1e-10)


@pytest.mark.parametrize("slope", [-1.0, 0.3, 1.0])
def test_a_callable_is_differenced_inside_the_limits(slope):
    def power(slope, E):
        assert -1 <= slope <= 1
        return E**slope

    got = reweighted(power).logl_gradient(n0=1.5, slope=slope)["slope"]
    assert_exact(got, definition(slope)[1], 1e-8)


def test_a_callable_with_its_derivative():
    llh = reweighted((lambda slope, E: E**slope, {"slope": lambda slope, E: E**slope * np.log(E)}))
    assert_exact(llh.logl_gradient(n0=1.5, slope=0.3)["slope"], definition(0.3)[1])


def test_only_datasets_whose_parameters_moved_are_recomputed():
    calls = []
    llh = reweighted(lambda slope, E: calls.append(slope) or E**slope)
    calls.clear()
    for norm, slope in [(1, 0.5), (2, 0.5), (3, 0.5), (3, 0.6)]:
        llh.logl(n0=norm, slope=slope)
    assert calls == [0.5, 0.6]


def test_a_cell_fades_out_and_its_sum_stops_at_zero():
    weights = [[-1.0, 2.0, 0.5], *WEIGHTS[1:]]
    llh = reweighted("E^slope * (E != 0.5)", options={"empty_bins": "none"}, dataset=events(weights))
    alone = exact_bins(COUNTS, [OTHER], "gen2")
    assert_exact(llh.logl_bins(slope=1)[:3], alone[:3])
    assert np.isfinite(llh.logl_gradient(slope=1)["slope"])
    assert not llh.yields(slope=1)["d0"].sumw[:3].any()


def test_a_histogram_of_counts_is_that_many_events():
    counted = mc.Dataset.from_histogram(([3, 0, 1, 2], np.arange(5)), scale=0.5)
    for name in ("gen2", "gluesenkamp2018"):
        llh = reweighted("exp(slope)", name, {"empty_bins": "all", "pseudo_weight": "mean"}, counted)
        assert_exact(llh.logl(slope=0.5), llh.logl(n0=np.exp(0.5)))
        assert_exact(llh.logl_gradient()["slope"], llh.logl_gradient()["n0"])


@pytest.mark.parametrize(
    ("reweight", "message"),
    [
        ("E^slop", "did you mean 'slope'"),
        ("E - 1 + slope", r"not negative, but is -0.5 for an event in bin 2 at slope = 0"),
        ("1 / (E - 1) ^ 2 + slope", "but is inf for an event in bin 0"),
        (lambda slope: np.ones(2), r"shape \(2,\) for 6 events"),
        (lambda slope, energy: energy, "'energy'"),
        (3.0, "an expression or a callable"),
    ],
)
def test_refusals(reweight, message):
    with pytest.raises(mc.InputError, match=message):
        reweighted(reweight).logl()


def test_sums_cannot_be_reweighted():
    with pytest.raises(mc.InputError, match="needs single events"):
        reweighted("exp(slope)", dataset=events().without_events())


@pytest.mark.parametrize("name", ["poisson", "asy", "gen2", "gen2_effective", "gen3", "gluesenkamp2018"])
def test_hessian_in_two_parameters_and_a_norm(name):
    def definition_at(n0, slope, phase):
        moved = [
            [w * mp.mpf(e) ** slope * (2 + mp.sin(phase * e)) for w, e in zip(*cell, strict=True)]
            for cell in zip(WEIGHTS, ENERGIES, strict=True)
        ]
        return mp.fsum(logl_bins(COUNTS, [moved, OTHER], name, None, norms=[n0, 1]))

    point = {"n0": 1.5, "slope": -0.3, "phase": 0.4}
    with mp.workdps(50):
        orders = np.eye(3, dtype=int)
        expected = [
            [float(mp.diff(definition_at, [*point.values()], (i + j).tolist(), h=1e-10)) for j in orders]
            for i in orders
        ]
    reweights, parameters = {"d0": "E^slope * (2 + sin(phase * E))"}, SLOPE | {"phase": {"start": 0}}
    llh = likelihood(COUNTS, [events(), OTHER], name, None, reweights=reweights, parameters=parameters)
    places = [list(llh.parameters).index(x) for x in point]
    hessian = llh.logl_hessian_at([point.get(x, 1.0) for x in llh.parameters])
    np.testing.assert_allclose(hessian[np.ix_(places, places)], expected, 1e-6)


def test_newton_steps_near_the_maximum_pass_over_the_events_once():
    llh = reweighted("E^slope", "asy").replace(parameters={"n0": {"fixed": True}, "n1": {"fixed": True}})
    best, orders = mc.fit(llh).values["slope"], {}

    def noted(factor, values, order, *rest):
        orders.setdefault(values["slope"], []).append(order)
        return sums(factor, values, order, *rest)

    sums = CompiledFactor.sums
    with mock.patch.object(CompiledFactor, "sums", noted):
        found = newton(
            Objective.of(llh.core), np.where([x == "slope" for x in llh.parameters], best + 0.1, 1), near=True
        )
    assert found.point[list(llh.parameters).index("slope")] == pytest.approx(best, abs=1e-4)
    assert len(orders) > 2
    assert all(len(asked) == 1 for asked in orders.values())
