"""The ``mcllh`` command.

Each subcommand is the module of its name in `commands`. Only the one that was asked for is imported.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from .._version import __version__
from ..errors import InputError, unknown_name, warn
from .common import collected_warnings

COMMANDS = {
    "example": "write a small analysis with its ROOT files, and run it",
    "inspect": "list what a ROOT file holds, or what an analysis reads",
    "eval": "evaluate the log-likelihood",
    "fit": "fit the parameters, with profile intervals",
    "impacts": "rank the parameters by how far they move the parameter of interest",
    "breakdown": "split an error into data statistics, simulation statistics and systematics",
    "yields": "give the fitted yields by region and sample, with their errors",
    "goodness": "test the fit against the saturated model",
    "compatibility": "test whether the regions agree on the parameter of interest",
    "scan": "profile the likelihood in one or two parameters",
    "diagnose": "tell whether there is enough simulation, and which sample needs more",
    "denoise": "take the simulation's noise out of the shape variations, and say what it did",
    "toys": "calibrate p-values, intervals and limits with toys",
    "limits": "set upper limits on a list of signal points: masses, patches or cards",
    "build": "read the ntuples once, and save the templates in a ROOT file",
    "export": "write the model as a pyhf workspace, or as a datacard with its histograms",
    "study": "run the toy experiments of the paper",
    "schema": "print the JSON Schema of the analysis file",
}

BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141


class _StoreOnce(argparse.Action):
    """Keeps an option's last value, as usual, and notes any earlier one that it drops."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        given = vars(namespace).setdefault("given", {}).setdefault(self.dest, [])
        given.append((flag, values))
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.register("action", None, _StoreOnce)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and give its exit status: 0 done, 1 a fit failed, 2 bad input."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # tables have signs such as ±
    if argv is None:  # the process is ours, and most of what it makes lives as long as it does
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        status = _run(sys.argv[1:] if argv is None else list(argv))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python flushes again at exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except (InputError, OSError) as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError:
        return _fail("out of memory", BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    return status


def _run(argv: list[str]) -> int:
    parser = _Parser(
        prog="mcllh",
        description="Exact, fast likelihoods for limited Monte Carlo, straight from ROOT files.",
        epilog="Start with `mcllh example demo`. Exit status: 0 done, 1 a fit failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"mcllh-root {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    parsers = {
        name: commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        for name, summary in COMMANDS.items()
    }
    if not argv:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    name = argv[0]
    if name.startswith("-"):
        parser.parse_args(argv[:1])  # --help and --version end here, and anything else is an error
    if name not in COMMANDS:
        raise unknown_name("command", name, COMMANDS)

    command = import_module(f".commands.{name}", __name__)
    command.add_arguments(parsers[name])
    parsers[name].add_argument("-v", "--verbose", action="store_true", help="log what is being done")
    arguments = parsers[name].parse_args(argv[1:])
    if arguments.verbose:
        logging.basicConfig(format="%(asctime)s %(message)s")
        logging.getLogger("mcllh_root").setLevel(logging.INFO)
    _keep_font_cache_out_of_home()
    with collected_warnings() as arguments.warnings:
        for *earlier, (flag, last) in vars(arguments).pop("given", {}).values():
            if any(value != last for _, value in earlier):
                warn(f"{flag} is given {len(earlier) + 1} times, and only the last counts")
        return int(command.run(arguments))


def _keep_font_cache_out_of_home() -> None:
    """Give matplotlib a folder for this run alone, unless the user already has one of its own."""
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    usual = (f"{cache}/matplotlib", "~/.config/matplotlib", "~/.matplotlib")
    # Unlike Path's, these two do not raise in a job that has no home.
    if "MPLCONFIGDIR" in os.environ or any(map(os.path.isdir, map(os.path.expanduser, usual))):
        return
    # Only named here. matplotlib makes it if a picture is drawn.
    folder = os.environ["MPLCONFIGDIR"] = f"{tempfile.gettempdir()}/mcllh-{os.urandom(12).hex()}"
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


def _fail(message: str, status: int) -> int:
    print("mcllh: error:", " ".join(line.strip() for line in message.splitlines()), file=sys.stderr)
    return status
