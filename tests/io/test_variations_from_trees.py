"""Variations that are read beside their nominal, against a table of what each entry adds to each bin."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from support import event_analysis
from support.event_analysis import EDGES, EVENTS, OTHER, by_entry, write_tree

import mcllh_root as mc
from mcllh_root.config.loading import open_analysis
from mcllh_root.io import one_pass

# Written from `event_analysis`. It must open for ever: never write it again.
FORMAT_3 = Path(__file__).with_name("templates_format_3.root")
X, ENERGY, W, FLUX = EVENTS.values()
JETS = ak.unflatten(X, [0, 2, 1, 3] * 10)
SIDES = [
    ({"factor": "1 + x / 5"}, by_entry(w=W * (1 + X / 5))),
    ({"weight": "energy"}, by_entry(w=ENERGY)),  # also where the nominal's weight is 0
    ({"variable": "x * 1.2"}, by_entry(X * 1.2)),
    ({"variable": "x - 0.1", "factor": "energy - 1.1"}, by_entry(X - 0.1, W * (ENERGY - 1.1))),
    ({"selection": "energy < 1.8"}, by_entry(w=W * (ENERGY < 1.8))),
    ({"friends": "friend.root", "variable": "moved"}, by_entry(X + 0.2)),
    ({"scale": 1.5}, by_entry(w=1.5 * W)),
    ({}, by_entry()),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = event_analysis.write(tmp_path_factory.mktemp("events")).parent
    write_tree(folder / "friend.root", {"moved": X + 0.2})
    write_tree(folder / "bare.root", {"x": X, "w": W})
    write_tree(folder / "jets.root", {"x": JETS, "w": W[:40], "flux": FLUX[:40], "lead": X[:40]})
    for i, part in enumerate(np.array_split(np.arange(60), 3)):
        write_tree(folder / f"part{i}.root", {name: values[part] for name, values in EVENTS.items()})
    with uproot.recreate(folder / "histograms.root") as file:
        file["weighted"] = hist.Hist.new.Var(EDGES).Weight().fill(X, weight=1.1 * W)
    return folder


def described(path, executor=None):
    with open_analysis(path) as analysis:
        return analysis.read(False, executor)


@pytest.fixture
def read(folder):
    def read(entry, executor=None, **sample):
        keys = {
            "variable": "x",
            "binning": EDGES.tolist(),
            "data": {"asimov": {}},
            "samples": {
                "a": {key: x for key, x in ({"source": "mc.root", "weight": "w"} | sample).items() if x}
            },
            "parameters": {"slope": {}} if "reweight" in sample else {},
            "systematics": {"s": entry},
        }
        (folder / "a.json").write_text(json.dumps(keys))
        (region,) = described(folder / "a.json", executor).regions
        return region.datasets["a"], *(region.modifiers.universes or region.modifiers.shapes["a"])

    return read


def assert_noise(noise, nominal, up, down):
    assert noise.kind == "paired"
    np.testing.assert_allclose(noise.odd, (((up - down) / 2) ** 2).sum(0), rtol=1e-12)
    np.testing.assert_allclose(noise.even, (((up + down) / 2 - nominal) ** 2).sum(0), rtol=1e-12, atol=1e-28)


@pytest.mark.parametrize("number", range(len(SIDES)))
@pytest.mark.parametrize("step", [1, 2])
def test_noise_is_summed_over_paired_entries(read, number, step):
    (up_keys, up), (down_keys, down) = SIDES[number], SIDES[number - step]
    _, shape = read({"up": up_keys, "down": down_keys})
    assert_noise(shape.noise, by_entry(), up, down)
    np.testing.assert_allclose(shape.yields, [down.sum(0), up.sum(0)])
    np.testing.assert_allclose(shape.noise.sumw2, [(down**2).sum(0), (up**2).sum(0)])


@pytest.mark.parametrize(("keys", "down"), SIDES)
def test_one_side_under_a_selection(read, keys, down):
    if "selection" not in keys:
        down = down * (ENERGY > 1.2)[:, None]
    _, shape = read({"down": keys}, selection="energy > 1.2")
    nominal = by_entry(w=W * (ENERGY > 1.2))
    assert shape.noise.mirrored
    assert_noise(shape.noise, nominal, 2 * nominal - down, down)


def test_objects_are_paired_with_objects_alone(read):
    weights = np.repeat(W[:40], ak.num(JETS))
    _, shape = read({"up": {"variable": "1.2 * x"}, "down": {"selection": "x > 0.4"}}, source="jets.root")
    assert_noise(
        shape.noise, by_entry(X, weights), by_entry(1.2 * X, weights), by_entry(X, weights * (X > 0.4))
    )
    assert read({"up": {"variable": "lead"}}, source="jets.root")[1].noise.kind == "auto"


def test_bits_do_not_depend_on_chunks_or_workers(read, monkeypatch):
    def bits(source, executor=None):
        entry = {"up": SIDES[3][0], "down": SIDES[4][0]}
        _, shape = read(entry, executor, source=source, reweight="energy^slope")
        arrays = [shape.noise.odd, shape.noise.even, *(x.events.weights for x in shape.events)]
        return [x.tobytes() for x in arrays]

    whole, parts = bits("mc.root"), bits("part*.root")
    monkeypatch.setattr(one_pass, "CHUNK_SIZE", 4)
    assert bits("mc.root") == whole
    with ThreadPoolExecutor(2) as executor:
        assert bits("part*.root", executor) == parts


@pytest.mark.parametrize(
    ("entry", "kind"),
    [
        ({"up": {"source": "other.root"}}, "independent"),
        ({"up": {"source": "other.root"}, "noise": "auto"}, "auto"),
        ({"up": {"source": "other.root"}, "down": {}}, "auto"),
        ({"up": {"source": ["mc.root", "other.root"]}}, "auto"),
        ({"up": {"source": "mc.root:t", "factor": "energy"}, "noise": "auto"}, "paired"),
        ({"up": {"factor": "energy"}, "noise": "none"}, "none"),
        ({"up": {"factor": "energy", "exact": True}}, "none"),
        ({"up": {"factor": "energy"}, "noise": {"up": [1, 2, 3]}}, "given"),
    ],
)
def test_where_noise_is_known_from(read, entry, kind):
    assert read(entry)[1].noise.kind == kind


def test_a_histogram_keeps_its_sumw2_and_takes_a_number_as_factor(read):
    keys = {"source": "histograms.root", "weight": None}
    _, shape = read({"up": keys | {"factor": 2}}, reweight="energy^slope")
    assert (shape.noise.kind, shape.events) == ("auto", ())
    np.testing.assert_allclose(shape.noise.sumw2[1], (by_entry(w=2.2 * W) ** 2).sum(0))
    with pytest.raises(mc.InputError, match="`factor` cannot apply to it, unless it is a number"):
        read({"up": keys | {"factor": "x"}})


def reweighted(events):
    values = events.weights * events.columns["energy"] ** 3
    return [values[a:b].sum() for a, b in zip(events.offsets, events.offsets[1:], strict=False)]


@pytest.mark.parametrize(("keys", "rows"), SIDES[:6])
def test_a_reweighted_samples_variations_keep_their_events(read, keys, rows):
    nominal, shape = read({"knots": {"-2": {"factor": 2}, "1.5": keys}}, reweight="energy^slope")
    assert shape.knots == (-2, 1.5)
    assert shape.events[0] is nominal
    events = shape.events[1].events
    np.testing.assert_allclose(reweighted(events), ENERGY**3 @ rows)
    is_shared = events.columns["energy"] is nominal.events.columns["energy"]
    assert is_shared == (keys in (SIDES[0][0], SIDES[4][0]))


def test_other_files_keep_their_events_if_they_have_the_columns(read):
    _, shape = read(
        {"up": {"source": "other.root"}, "down": {"source": "bare.root"}}, reweight="energy^slope"
    )
    assert shape.events[0] is None
    expected = OTHER["energy"] ** 3 @ by_entry(OTHER["x"], OTHER["w"])
    np.testing.assert_allclose(reweighted(shape.events[1].events), expected)


@pytest.mark.parametrize("source", ["mc.root", "part*.root"])
def test_universes_multiply_the_weight(read, source):
    _, found = read({"universes": "flux^2"}, source=source, selection="energy < 1.8", scale=3)
    np.testing.assert_allclose(found.yields, FLUX.T**2 @ by_entry(w=3 * W * (ENERGY < 1.8)))


def test_an_events_universes_hold_for_its_objects(read):
    _, found = read({"universes": "flux"}, source="jets.root", selection="x > 0.1")
    owners = np.repeat(np.arange(40), ak.num(JETS))
    np.testing.assert_allclose(found.yields, FLUX[owners].T @ by_entry(X, W[owners] * (X > 0.1)))


@pytest.mark.parametrize(
    ("text", "sample", "message"),
    [
        ("energy", {}, "one list of factors for each entry"),
        ("flux / (Entry$ != 3)", {}, "is inf for universe 0 in entry 3 of"),
        ("x", {"source": "jets.root", "variable": "lead"}, "has 0 factors in entry 0 of .* but 3 in entry 3"),
        ("flux", {"source": "histograms.root", "weight": ""}, "histogram, so `universes` cannot apply"),
    ],
)
def test_faulty_universes(read, text, sample, message):
    with pytest.raises(mc.InputError, match=f"systematic 's' .*{message}"):
        read({"universes": text}, **sample)


@pytest.mark.parametrize("saved", [None, FORMAT_3])
def test_saved_templates_hold_it_all(folder, tmp_path, saved):
    if saved is None:
        mc.build(folder / "analysis.yaml", saved := tmp_path / "t.root", keep_events=False)
    description = described(saved)
    assert (description.pois, description.penalties) == (("mu", "k"), (("mu - k", 2),))
    (region,) = description.regions
    nominal = region.datasets["a"].events
    shift, tilt, curve = region.modifiers.shapes["a"]
    assert_noise(shift.noise, by_entry(), by_entry(X + 0.05), by_entry(X - 0.05))
    np.testing.assert_allclose(reweighted(shift.events[0].events), ENERGY**3 @ by_entry(X - 0.05))
    assert (tilt.noise.mirrored, tilt.events[0]) == (True, None)
    assert tilt.events[1].events.offsets is nominal.offsets
    assert tilt.events[1].events.columns["energy"] is nominal.columns["energy"]
    assert (curve.knots, curve.blend) == ((-1, 1, 2.5), 0)
    np.testing.assert_allclose(curve.yields[2], by_entry(1.1 * X).sum(0))
    np.testing.assert_allclose(reweighted(curve.events[0].events), ENERGY**3 @ by_entry(w=W * (1 - X / 9)))
    *_, generator = region.modifiers.shapes["b"]
    assert generator.noise[:2] == ("independent", True)
    np.testing.assert_allclose(generator.noise.sumw2[1], (by_entry(OTHER["x"], OTHER["w"]) ** 2).sum(0))
    np.testing.assert_allclose(region.modifiers.universes[0].yields, FLUX.T @ by_entry())


@pytest.mark.parametrize("version", [1, 2])
def test_older_templates_have_their_noise_gauged(version):
    description = described(FORMAT_3.with_name(f"templates_format_{version}.root"))
    shapes = [x for region in description.regions for each in region.modifiers.shapes.values() for x in each]
    assert {(shape.noise.kind, shape.events) for shape in shapes} == {("auto", ())}
