"""Universes as shapes, against the covariance that defines them."""

from dataclasses import replace

import numpy as np
import pytest

import mcllh_root as mc
from mcllh_root.model.description.edits import combined, with_contents
from mcllh_root.model.description.keys import describe, keywords
from mcllh_root.model.description.universes import expanded

YIELDS = {"near": {"s": [30.0, 50, 0], "b": [400.0, 300, 200]}, "far": {"s": [80.0, 20], "b": [100.0, 90]}}


def universes(number, rank, scale=1.0):
    """Give draws of the ten cells that have `rank` directions, and an offset."""
    rng = np.random.default_rng(3)
    nominal = scale * np.concatenate([x for samples in YIELDS.values() for x in samples.values()])
    relative = 0.03 * (0.2 + rng.normal(size=(number, rank))) @ rng.normal(size=(rank, 10))
    return nominal, nominal * (1 + relative)


def region_keys(nominal, rows):
    cells = iter(np.split(np.vstack([nominal, rows]), [3, 6, 8], axis=1))
    for name, samples in YIELDS.items():
        own = {sample: next(cells) for sample in samples}
        yield (
            name,
            {
                "data": own["s"][0] + own["b"][0],
                "datasets": {sample: mc.Dataset.from_moments(x[0], 0 * x[0]) for sample, x in own.items()},
                "norms": {"s": "mu"},
                "systematics": {"flux": {"universes": {sample: x[1:] for sample, x in own.items()}}},
            },
        )


def shifts(description):
    samples = [shapes for region in description.regions for shapes in region.modifiers.shapes.values()]
    for shapes in samples:
        for shape in shapes:
            np.testing.assert_allclose(shape.yields[0] + shape.yields[1], 2 * shapes.nominal, rtol=1e-14)
    return np.hstack([[shape.yields[1] - shapes.nominal for shape in shapes] for shapes in samples])


@pytest.mark.parametrize(("number", "rank", "expected"), [(200, 3, 3), (200, 30, 9), (4, 30, 4)])
def test_shapes_have_the_covariance_over_combined_regions(number, rank, expected):
    nominal, rows = universes(number, rank)
    parts = [describe({name: keys}) for name, keys in region_keys(nominal, rows)]
    description, names = expanded(combined(parts))
    assert names == {"flux": tuple(f"flux[{i}]" for i in range(expected))}
    found = shifts(description)
    np.testing.assert_allclose(found.T @ found, (rows - nominal).T @ (rows - nominal) / number, atol=1e-10)
    assert expanded(description) == (description, {})


def test_universes_pass_through_keywords_and_follow_a_new_nominal():
    nominal, rows = universes(20, 2)
    regions, shared = keywords(describe(dict(region_keys(nominal, rows))))
    description = describe(regions, **shared)
    doubled = mc.Dataset.from_moments([200.0, 180], [0.0, 0])
    moved = with_contents(description, datasets={"far": {"b": doubled}})
    np.testing.assert_allclose(moved.regions[1].modifiers.universes[1].yields, 2 * rows[:, 8:])


def test_groups_and_declarations_pass_to_the_parameters():
    regions = dict(region_keys(*universes(20, 2)))
    description, _ = expanded(
        describe(regions, groups={"beam": ["flux"]}, parameters={"flux": {"fixed": True}})
    )
    assert description.groups == {"beam": ("flux[0]", "flux[1]")}
    assert description.parameters == {"flux[0]": {"fixed": True}, "flux[1]": {"fixed": True}}


def test_universes_that_change_nothing_have_no_parameters():
    nominal, _ = universes(1, 1)
    assert expanded(describe(dict(region_keys(nominal, np.tile(nominal, (5, 1))))))[1] == {"flux": ()}


def test_refusals():
    (_, near), (_, far) = region_keys(*universes(20, 2))
    fewer = dict(region_keys(*universes(19, 2)))["far"]
    with pytest.raises(mc.InputError, match=r"20 universes for sample 's' in region 'near', but 19 for"):
        expanded(describe({"near": near, "far": fewer}))
    with pytest.raises(mc.InputError, match="no single parameter"):
        expanded(describe({"near": near, "far": far | {"systematics": {"flux": {"rate": 1.1}}}}))
    with pytest.raises(mc.InputError, match="no single parameter"):
        expanded(replace(describe({"near": near}), pois=("flux",)))
    for given, message in [
        ("w", "only an analysis file"),
        ([1, 2], "a row for each"),
        ([[1, np.nan]], "finite"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            describe({"far": far | {"systematics": {"flux": {"samples": ["s"], "universes": given}}}})


def test_a_fit_agrees_with_generalised_least_squares():
    # With millions of counts and small changes, the Poisson terms are Gaussian and the model is linear.
    nominal, rows = universes(50, 4, scale=1e5)
    rows = nominal + (rows - nominal) / 30
    signal = np.array([1, 1, 1, 0, 0, 0, 1, 1, 0, 0]) * nominal
    to_bins = np.eye(5)[:, [0, 1, 2, 0, 1, 2, 3, 4, 3, 4]]
    counts = np.round(to_bins @ (rows[0] + 0.002 * signal) + [4000, -6000, 1000, 3000, -5000])
    parts = [
        mc.Likelihood(**keys | {"data": data}, method="poisson", name=name)
        for (name, keys), data in zip(region_keys(nominal, rows), np.split(counts, [3]), strict=True)
    ]
    result = mc.fit(mc.Likelihood.combine(parts))
    changes, gradient = (rows - nominal) @ to_bins.T, to_bins @ signal
    weights = np.linalg.solve(np.diag(counts) + changes.T @ changes / 50, gradient)
    error = (weights @ gradient) ** -0.5
    assert error > 1.5 * (gradient**2 / counts).sum() ** -0.5
    assert result.errors["mu"] == pytest.approx(error, rel=0.01)
    assert result.values["mu"] == pytest.approx(
        1 + weights @ (counts - to_bins @ nominal) * error**2, abs=0.02 * error
    )
