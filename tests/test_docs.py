"""The manual's Python runs, its transcripts are what the commands print, and its links lead somewhere."""

import argparse
import doctest
import re
import shlex
import shutil
import warnings
from importlib import import_module
from pathlib import Path

import pytest

import mcllh_root as mc
from mcllh_root.cli import COMMANDS, main
from mcllh_root.cli.example_files import write_example

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, *languages):
    """Give the language and text of each fenced block. Those marked `py` or `sh` are not run."""
    found = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def pages_with(*languages):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, *languages)], ids=lambda page: page.name
    )


def assert_shown(shown, printed):
    """Compare a transcript, in which `...` stands for any text, with what was printed."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, printed, flags), printed


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "demo"
    write_example(folder)
    return folder


@pytest.fixture
def _beside_the_example(example, tmp_path, monkeypatch):
    shutil.copytree(example, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("_beside_the_example")
@pages_with("python")
def test_snippets_run(page):
    namespace = {"__name__": "__main__"}
    # The example has a sparse sample on purpose, and is warned about it.
    with warnings.catch_warnings(action="ignore", category=mc.AnalysisWarning):
        for _, snippet in blocks(page, "python"):
            exec(compile(snippet, page.name, "exec"), namespace)


@pytest.mark.usefixtures("_beside_the_example")
@pages_with("console")
def test_transcripts_are_what_the_commands_print(page, capsys):
    for _, transcript in blocks(page, "console"):
        for entry in re.split(r"^\$ mcllh ", transcript, flags=re.MULTILINE)[1:]:
            command, _, shown = entry.partition("\n")
            assert main(shlex.split(command, comments=True)) == 0
            assert_shown(shown, capsys.readouterr().out)


@pages_with("sh")
def test_commands_have_the_options_that_the_manual_gives_them(page):
    for _, script in blocks(page, "sh"):
        for line in re.findall(r"^mcllh (.*)", script.replace("\\\n", ""), re.MULTILINE):
            name, *words = shlex.split(line.partition(" > ")[0], comments=True)
            parser = argparse.ArgumentParser(allow_abbrev=False)
            import_module(f"mcllh_root.cli.commands.{name}").add_arguments(parser)
            parser.parse_args(words)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`[^`]*`|\$\$.*?\$\$", "", page.read_text("utf-8"), flags=re.DOTALL)
    broken = []
    for link in re.findall(r"\]\(([^)]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if "://" not in link and not (target.exists() and (not anchor or anchor in anchors(target))):
            broken.append(link)
    assert broken == []


def test_every_command_is_in_the_manual():
    listed = re.findall(
        r"(?:^\||,) `mcllh (\w+)`", (ROOT / "docs/commands.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(COMMANDS)


def test_the_version_is_that_of_the_citation_and_the_changes():
    assert f"\nversion: {mc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n## {mc.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
