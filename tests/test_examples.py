import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import mcllh_root as mc

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_spectral_index_is_found(capsys):
    example = runpy.run_path(str(EXAMPLES / "spectral_index.py"))
    result = example["main"]()
    assert result.errors["index"] < 0.15
    assert result.values["index"] == pytest.approx(example["TRUE_INDEX"], abs=2.5 * result.errors["index"])
    assert result.values["flux"] == pytest.approx(1, abs=2.5 * result.errors["flux"])
    assert "There is enough simulation" in capsys.readouterr().out


def test_the_notebook_names_the_sample_and_then_finds_enough(tmp_path, monkeypatch):
    for variable in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "ntuples_to_diagnosis.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in data for data in shown) == 4
    assert any("fakes needs more" in data.get("text/html", "") for data in shown)
    assert any(output.get("text", "").startswith("There is enough simulation") for output in outputs)


def test_the_blind_search_goes_from_ntuples_to_the_plot_of_limits(tmp_path, capsys):
    example = runpy.run_path(str(EXAMPLES / "blind_search.py"))
    with pytest.warns(mc.AnalysisWarning, match="at .*1400: the asymptotic upper limit on mu is unreliable"):
        asymptotic, from_toys = example["main"](tmp_path)
    assert [point.coordinates["mass"] for point in from_toys] == list(example["MASSES"])
    assert all(point.limit.asimov == {"mu": 0} for point in from_toys)
    # With thousands of events the formulas hold. With one they exclude less than CLs can: 3 signal events.
    assert from_toys[0].limit.expected == pytest.approx(asymptotic[0].limit.expected, rel=0.1)
    events = example["PICOBARN"] * example["EFFICIENCY"]
    assert asymptotic[-1].limit.band[0] * events < 2.5 < 2.8 < from_toys[-1].limit.band[0] * events
    assert "Asimov data at mu = 0" in capsys.readouterr().out
    assert (tmp_path / "limits.png").read_bytes().startswith(b"\x89PNG")


def test_the_long_baseline_fit_gets_its_truth_back(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "long_baseline.py"))
    result = example["main"](tmp_path)
    assert result.errors["dm2"] < 0.05
    assert result.errors["energy_scale"] < 0.8
    for name, value in example["TRUTH"].items():
        assert result.values[name] == pytest.approx(value, abs=2.5 * result.errors[name])
