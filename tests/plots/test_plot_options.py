"""The pictures that the commands write."""

import json

import matplotlib as mpl
import pytest
from support.figures import Reader

from mcllh_root.cli import main


@pytest.fixture
def run(tmp_path):
    """Run a command on a workspace of seven regions, and give the text of each picture."""
    strength, rate = ({"name": "mu", "type": "normfactor", "data": None}, {"hi": 1.1, "lo": 0.9})
    samples = [
        {"name": "s", "data": [5, 20], "modifiers": [strength]},
        {"name": "b1", "data": [50, 40], "modifiers": [{"name": "lumi_b", "type": "normsys", "data": rate}]},
        {"name": "b2", "data": [30, 30], "modifiers": []},
    ]
    workspace = {
        "channels": [{"name": f"r{i}", "samples": samples} for i in range(7)],
        "observations": [{"name": f"r{i}", "data": [85 + i, 90]} for i in range(7)],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    (tmp_path / "w.json").write_text(json.dumps(workspace))

    def command(name, *words):
        with mpl.rc_context({"svg.fonttype": "none"}):
            assert main([name, str(tmp_path / "w.json"), "--plot", str(tmp_path / "a.svg"), *words]) == 0
        pictures = {path.name: Reader() for path in sorted(tmp_path.glob("*.svg"))}
        for file, reader in pictures.items():
            reader.feed((tmp_path / file).read_text())
        return {file: set(reader.texts) for file, reader in pictures.items()}

    return command


def test_a_fit_of_many_regions_gets_numbered_pictures(run, capfd):
    pictures = run("fit")
    regions = {file: sorted(x for x in texts if x[0] == "r") for file, texts in pictures.items()}
    names = [f"r{i}" for i in range(7)]
    assert regions == {"a.svg": names, "a_2.svg": names[:4], "a_3.svg": names[4:]}
    assert "a_3.svg" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("words", "shown"),
    [
        (
            "yields --prefit --plot-regions r3 --plot-group B=b* --plot-xlabel $m$",
            {"Pre-fit", "r3", "B", "$m$"},
        ),
        ("impacts --quick", {"lumi_b", "Impact on mu, from the covariance"}),
        ("breakdown", {"Data statistics"}),
        ("goodness", {"χ², 13 d.o.f."}),
    ],
)
def test_each_result_has_its_picture(run, words, shown):
    (texts,) = run(*words.split()).values()
    assert shown <= texts
