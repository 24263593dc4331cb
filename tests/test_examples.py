import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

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
