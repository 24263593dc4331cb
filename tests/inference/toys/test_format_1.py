"""Toys that release 0.1.0 saved are the toys that are run today."""

import json
import shutil
from pathlib import Path

import pytest
from support.saved_toys import ANALYSES, reweighted_variations, run, variation_in_an_empty_cell

import mcllh_root as mc

FOLDER = Path(__file__).with_name("format_1")


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


@pytest.mark.parametrize("name", ANALYSES)
def test_a_new_run_has_the_same_fingerprint_values_and_toys(name, tmp_path):
    old = FOLDER / f"{name}.jsonl"
    run(ANALYSES[name](), save=tmp_path / "new")
    for found, saved in zip(records(tmp_path / "new"), records(old), strict=True):
        # The release's fits stopped at about this.
        numbers = {key: pytest.approx(saved[key], abs=2e-3) for key in ("ratio", "cost") if key in saved}
        if "value" in saved:  # one is on the edge between two roundings
            numbers["value"] = pytest.approx(saved["value"], abs=1.01e-4 * (name == "fractions"))
        assert {key: x for key, x in found.items() if key != "model"} == saved | numbers
    assert run(ANALYSES[name](), merge=[old]).toys_run == 0


@pytest.mark.filterwarnings("ignore:.*is cut off")
def test_a_saved_run_resumes_with_more_toys_and_a_limit(tmp_path):
    path, llh = Path(shutil.copy(FOLDER / "fractions.jsonl", tmp_path)), ANALYSES["fractions"]()
    before, value = path.read_bytes(), records(path)[1]["value"]
    resumed, fresh = (mc.calibrate(llh, "mu", toys=200, seed=1, save=save) for save in (path, None))
    assert (resumed.pvalue(value), resumed.toys_run) == (fresh.pvalue(value), 197)
    assert resumed.upper_limit() == fresh.upper_limit()
    assert path.read_bytes().startswith(before)


def test_toys_of_a_model_that_has_been_corrected_are_kept_but_not_used(tmp_path):
    path = Path(shutil.copy(FOLDER / "variation_in_an_empty_cell.jsonl", tmp_path))
    before = path.read_bytes()
    with pytest.warns(mc.AnalysisWarning, match="saved toys were drawn from another model"):
        resumed = run(variation_in_an_empty_cell(), save=path)
    assert resumed.toys_run == run(variation_in_an_empty_cell()).toys_run
    assert path.read_bytes().startswith(before)


def test_toys_with_variations_that_are_now_reweighted_are_run_again():
    with pytest.warns(mc.AnalysisWarning, match="saved toys were drawn from another model"):
        merged = mc.calibrate(
            reweighted_variations(), "dm2", seed=1, merge=[FOLDER / "reweighted_variations.jsonl"]
        )
    merged.pvalue(2.0)
    assert merged.toys_run == 3
