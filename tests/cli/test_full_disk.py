"""A picture or a page that cannot be written costs neither the old file nor the result."""

import subprocess
import sys

import pytest
from support import cards

# No file may grow beyond 2 kB, which is how a full disk looks from inside. The fonts are listed first.
SCRIPT = """
import resource, sys
import matplotlib.font_manager
from mcllh_root.cli import main
resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("command", "flag", "name"),
    [("fit", "--plot", "a.pdf"), ("scan", "--plot", "a.png"), ("diagnose", "--html", "a.html")],
)
def test_the_old_file_stays_and_the_result_is_printed(tmp_path, command, flag, name):
    card, old = cards.write(tmp_path, cards.COUNTING), tmp_path / name
    old.write_text("as it was")
    done = subprocess.run(
        [sys.executable, "-B", "-c", SCRIPT, command, card, flag, old],
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, old.read_text()) == (2, "as it was")
    assert f"cannot write {old}" in done.stderr
    assert ("Quote r = " if command == "diagnose" else "bin_parameters") in done.stdout
    assert sorted(tmp_path.iterdir()) == sorted([card, old])
