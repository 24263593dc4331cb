"""Workspaces give pyhf's likelihood, and their faults a message."""

import copy
import json
import random
import warnings

import numpy as np
import pyhf
import pytest

import mcllh_root as mc
from mcllh_root.config.workspaces.patches import patch_points

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pyhf's use of jsonschema


def sample(name, data, *modifiers):
    return {
        "name": name,
        "data": data,
        "modifiers": [{"type": t, "name": n, "data": d} for t, n, d in modifiers],
    }


LUMI = {"name": "lumi", "auxdata": [1.0], "sigmas": [0.03], "inits": [1.0], "bounds": [[0.8, 1.2]]}
SIGNAL = sample("signal", [1.0, 4.0, 6.0], ("normfactor", "mu-SIG", None), ("lumi", "lumi", None))
BACKGROUND = {
    "channels": [
        {
            "name": "sr",
            "samples": [
                sample(
                    "top",
                    [30.0, 12.0, 2.0],
                    ("normsys", "jes", {"lo": 0.8, "hi": 1.1}),
                    ("histosys", "jes", {"lo_data": [27, 12.5, 3], "hi_data": [34, 11, 0.5]}),
                    ("staterror", "stat", [2.0, 1.5, 0.0]),
                    ("normfactor", "k", None),
                ),
                sample(
                    "ww",
                    [8.0, 0.0, 3.0],
                    ("staterror", "stat", [1.0, 0.5, 0.0]),
                    ("normsys", "wild", {"lo": 0.01, "hi": 10}),
                ),
                sample(
                    "fakes",
                    [5.0, 3.0, 1.0],
                    ("shapesys", "fake", [2.0, 0.0, 0.7]),
                    ("shapefactor", "free", None),
                ),
            ],
        },
        {
            "name": "cr",
            "samples": [
                sample("top", [90.0, 60.0, 40.0], ("normfactor", "k", None), ("lumi", "lumi", None)),
                sample("fakes", [20.0, 10.0, 15.0], ("shapefactor", "free", None)),
            ],
        },
    ],
    "observations": [{"name": "cr", "data": [120, 66, 58]}, {"name": "sr", "data": [47, 19, 1e-4]}],
    "measurements": [
        {
            "name": "plain",
            "config": {"poi": "mu-SIG", "parameters": [LUMI, {"name": "unused", "fixed": True}]},
        },
        {
            "name": "other",
            "config": {
                "poi": "k",
                "parameters": [
                    LUMI | {"auxdata": [1.05]},
                    {"name": "k", "inits": [1.2], "bounds": [[-5, 5]]},
                    {"name": "jes", "fixed": True, "inits": [0.5], "auxdata": [0.2]},
                ],
            },
        },
    ],
    "version": "1.0.0",
}
PATCH = [{"op": "add", "path": "/channels/0/samples/0", "value": SIGNAL}]
WORKSPACE = copy.deepcopy(BACKGROUND)
WORKSPACE["channels"][0]["samples"].insert(0, SIGNAL)


@pytest.fixture
def write(tmp_path):
    def write(values, name="workspace.json"):
        (tmp_path / name).write_text(json.dumps(values))
        return str(tmp_path / name)

    return write


def changed(path, value):
    """Give the workspace with one value replaced."""
    place = workspace = copy.deepcopy(WORKSPACE)
    *steps, last = (int(step) if step.isdigit() else step for step in path.split("/"))
    for step in steps:
        place = place[step]
    place[last] = value
    return workspace


def peer(values, **options):
    workspace = pyhf.Workspace(values)
    model = workspace.model(clip_sample_data=0, **options)
    return model, workspace.data(model)


@pytest.mark.parametrize("measurement", ["plain", "other"])
def test_all_modifiers_give_the_likelihood_of_pyhf(write, measurement):
    llh = mc.load(write(WORKSPACE), measurement=measurement)
    model, data = peer(WORKSPACE, measurement_name=measurement)
    names, start = model.config.par_names, np.array(model.config.suggested_init())
    assert llh.poi == model.config.poi_name
    assert {name: (p.start, p.fixed) for name, p in llh.parameters.items()} == dict(
        zip(names, zip(start, model.config.suggested_fixed(), strict=True), strict=True)
    )
    rng = np.random.default_rng(1)
    for _ in range(20):
        x = np.where(
            np.isin(names, ["jes", "wild"]), rng.normal(0, 1.2, len(start)), rng.uniform(0.6, 1.4, len(start))
        )
        assert llh.logl(**dict(zip(names, x, strict=True))) == pytest.approx(
            model.logpdf(x, data)[0], rel=1e-11
        )


def small_workspace(*settings, modifier="normfactor", signal=(4, 9), observed=(74, 38)):
    rate = {"name": "xs", "type": "normsys", "data": {"lo": 0.95, "hi": 1.05}}
    samples = [
        {"name": "s", "data": [*signal], "modifiers": [{"name": "mu", "type": "normfactor", "data": None}]},
        {"name": "b", "data": [80, 50], "modifiers": [rate]},
        {"name": "c", "data": [1, 1], "modifiers": [{"name": "k", "type": modifier, "data": None}]},
    ]
    return {
        "version": "1.0.0",
        "channels": [{"name": "sr", "samples": samples}],
        "observations": [{"name": "sr", "data": [*observed]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": [*settings]}}],
    }


def test_a_normfactor_goes_below_zero_if_its_bounds_do(write):
    workspace = small_workspace({"name": "mu", "bounds": [[-5, 10]]}, {"name": "k", "fixed": True})
    model = pyhf.Workspace(workspace).model()
    best = pyhf.infer.mle.fit(pyhf.Workspace(workspace).data(model), model, tolerance=1e-10)
    assert best[model.config.poi_index] < -1
    assert mc.fit(mc.load(write(workspace))).values["mu"] == pytest.approx(
        best[model.config.poi_index], abs=2e-3
    )


def test_a_per_bin_factor_stops_at_zero(write):
    settings = {"name": "k", "bounds": [[-5, 5], [-5, -1]], "inits": [-1, -2]}
    first, second = map(
        mc.load(write(small_workspace(settings, modifier="shapefactor"))).parameters.get, ["k[0]", "k[1]"]
    )
    assert (first.limits, first.start, second.fixed, second.start) == ((0, 5), 0, True, 0)


def test_only_a_stated_bound_binds_the_poi(write):
    assert mc.load(write(small_workspace())).parameters["mu"].limits == (0, np.inf)
    llh = mc.load(write(small_workspace({"name": "mu", "bounds": [[0, 10]]})))
    assert llh.parameters["mu"].limits == llh.parameters["k"].limits == (0, 10)


def test_a_patch_may_address_the_parameters_of_the_chosen_measurement(write, tmp_path):
    workspace = small_workspace()
    workspace["measurements"].append({"name": "other", "config": {"poi": "mu", "parameters": []}})
    operation = {"op": "add", "path": "/parameters/-", "value": {"name": "k", "inits": [2.5]}}
    (tmp_path / "p.json").write_text(json.dumps([operation]))
    assert (
        mc.load(write(workspace), patch=tmp_path / "p.json", measurement="other").parameters["k"].start == 2.5
    )


def test_a_fit_is_that_of_pyhf(write):
    workspace = changed("observations/1/data", [47, 22, 13])
    model, data = peer(workspace)
    best, twice_nll = pyhf.infer.mle.fit(data, model, return_fitted_val=True, tolerance=1e-10)
    result = mc.fit(mc.load(write(workspace)))
    assert result.logl == pytest.approx(-twice_nll / 2, abs=1e-5)
    assert result.values["mu-SIG"] == pytest.approx(best[model.config.poi_index], abs=2e-3)


def test_a_method_takes_its_errors_from_staterror_and_shapesys(write):
    workspace = changed(
        "channels/0/samples/1/modifiers/3", {"type": "shapesys", "name": "s", "data": [1, 2, 3]}
    )
    llh = mc.load(write(workspace), method="barlow_beeston_weighted")
    assert set(llh.parameters) == {"mu-SIG", "lumi", "jes", "wild", "k", "free[0]", "free[1]", "free[2]"}
    datasets = llh.regions["sr"].datasets
    assert (datasets["top"].sumw2.tolist(), datasets["signal"].exact) == ([5, 6.25, 9], True)


def patch_set(**patches):
    return {
        "metadata": {"labels": ["m1", "m2"], "digests": {"sha256": pyhf.utils.digest(BACKGROUND)}},
        "patches": [
            {"metadata": {"name": name, "values": [i, 50]}, "patch": x}
            for i, (name, x) in enumerate(patches.items())
        ],
        "version": "1.0.0",
    }


def test_patches_and_patch_sets(write, tmp_path):
    whole, background = mc.load(write(WORKSPACE, "whole.txt")), write(BACKGROUND)
    patches = write(patch_set(light=[], heavy=PATCH), "se:t.json")
    in_two = [write([PATCH[0] | {"value": SIGNAL | {"data": [0, 4, 6]}}], "a.json")]
    in_two += [write([{"op": "replace", "path": "/channels/0/samples/0/data/0", "value": 1}], "b.json")]
    mc.build(background, tmp_path / "t.root", patch=in_two)
    loaded = [mc.load(background, patch=x) for x in (write(PATCH, "p.json"), f"{patches}:heavy", in_two)]
    for llh in [*loaded, mc.load(tmp_path / "t.root")]:
        assert (llh.poi, llh.logl_at(whole.start + 0.1)) == ("mu-SIG", whole.logl_at(whole.start + 0.1))
    assert patch_points(patches) == {"light": {"m1": 0, "m2": 50}, "heavy": {"m1": 1, "m2": 50}}
    with pytest.warns(mc.AnalysisWarning, match="nothing uses 'mu-SIG'.*a patch may add the signal"):
        assert mc.load(background).poi is None


def test_faults_in_patches(write, monkeypatch):
    monkeypatch.setattr("mcllh_root.config.workspaces.patches.MOST_COPIED_VALUES", 10_000)
    background, patches = write(BACKGROUND), write(patch_set(light=[], heavy=PATCH), "set.json")
    doubling = [{"op": "copy", "from": "/channels", "path": "/channels/0"}] * 40
    for path, patch, message in [
        (background, patches, "name one of its patches.*light, heavy"),
        (background, f"{patches}:havy", "no patch 'havy'; did you mean 'heavy'"),
        (write(WORKSPACE, "whole.json"), f"{patches}:heavy", "made for another workspace"),
        (patches, None, "holds patches"),
        (
            background,
            write([{"op": "remove", "path": "/channels/7"}], "a.json"),
            "a.json, operation 0: cannot remove",
        ),
        (background, write([{"op": "add", "path": 3}], "b.json"), "b.json, operation 0"),
        (background, write(doubling, "c.json"), "may copy at most"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            mc.load(path, patch=patch)
    with pytest.raises(mc.InputError, match="`mass` is for a datacard"):
        mc.load(background, mass=1)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("channels/0/samples/1/data", [1, 2], "channel 'sr': sample 'top': its data must have 3 numbers"),
        ("channels/0/samples/1/data/0", "1", 'must be numbers of at most 1e.100, not "1"'),
        ("channels/0/samples/1/name", "ww", "two samples named 'ww'"),
        ("channels/0/samples/1/modifiers/0/type", "normsis", "did you mean 'normsys'"),
        ("channels/0/samples/1/modifiers/0/data/lo", 0, "normsys 'jes' must be above 0"),
        ("channels/0/samples/1/modifiers/1/data/hi_data", [1], "hi_data of histosys 'jes' must have 3"),
        ("channels/0/samples/1/modifiers/3/name", "wild", "both a normfactor and a normsys"),
        ("observations/0/name", "vr", "channel 'cr' has no observation"),
        ("observations/0/data/1", -1, "below 0 in bin 1"),
        ("measurements/0/config/parameters", [], "must give `auxdata` and `sigmas` for 'lumi'"),
        ("measurements/0/config/parameters/0/inits", [2], "'lumi' starts at 2, outside"),
        ("version", "2.0", "only version 1.0.0"),
    ],
)
def test_faults_name_their_place(write, path, value, message):
    with pytest.raises(mc.InputError, match=f"workspace.json: .*{message}"):
        mc.load(write(changed(path, value)))


def test_bounds_that_leave_out_no_signal_are_widened(write):
    workspace = changed("measurements/0/config/parameters/1", {"name": "mu-SIG", "bounds": [[0.2, 3]]})
    with pytest.warns(mc.AnalysisWarning, match="lower bound of 'mu-SIG' is moved from 0.2 to 0"):
        assert mc.load(write(workspace)).parameters["mu-SIG"].limits == (0, 3)


def paths(values, start=""):
    for step, value in values.items() if isinstance(values, dict) else enumerate(values):
        yield f"{start}{step}"
        if isinstance(value, dict | list):
            yield from paths(value, f"{start}{step}/")


def test_any_value_gives_a_model_or_a_message(write):
    rng, places, models = random.Random(2), list(paths(WORKSPACE)), 0
    values = [
        None,
        True,
        0,
        -1,
        1e308,
        1e-320,
        10**400,
        float("nan"),
        "",
        "k",
        "stat[0]",
        "`",
        [],
        [[]],
        [1],
        {},
    ]
    for _ in range(400):
        change = rng.choice(places), rng.choice(values)
        try:
            with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
                logl = mc.load(write(changed(*change))).logl()
        except mc.InputError:
            continue
        assert not np.isnan(logl), change
        models += 1
    assert models > 20
