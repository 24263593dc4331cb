"""``mcllh study``: the bias and the coverage of the methods in toy experiments."""

from __future__ import annotations

import argparse
from pathlib import Path

from ...errors import InputError
from .. import common


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("name", metavar="NAME", nargs="?", help="the study; leave it out to list them")
    parser.add_argument("--toys", type=int, metavar="N", help="experiments in each setting")
    parser.add_argument("--sizes", type=int, nargs="+", metavar="N", help="mean numbers of generated events")
    parser.add_argument("--seed", type=int, default=0, help="seeds every experiment (default: 0)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save the figure, such as study.png")
    common.add_set(parser, "change the experiment, such as smearing=0.2")
    common.add_json(parser)
    common.add_executor(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run a study, and print its rows."""
    from ... import studies

    if arguments.name is None:
        if arguments.json:
            common.print_json(arguments, {"studies": studies.NAMES})
        else:
            print("\n".join(studies.NAMES))
        return 0
    if arguments.plot:
        _check_plot(arguments.plot)
    changes = studies.checked_changes(arguments.name, common.parameter_values(arguments))
    with common.executor(arguments) as pool:
        options = {"toys": arguments.toys, "sizes": arguments.sizes, "seed": arguments.seed}
        study = studies.run(arguments.name, executor=pool, **options, **changes)
    if arguments.json:
        common.print_json(arguments, study.to_dict())
    else:
        print(study)
    if arguments.plot:
        from ...report.plots.files import save

        save(study.plot(), arguments.plot)
    return 0


def _check_plot(path: Path) -> None:
    """Refuse now what would otherwise fail after minutes of work."""
    from ...studies.study import new_figure

    formats = new_figure().canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"--plot {path}: the name must end in one of {', '.join(formats)}")
    if not path.parent.is_dir():
        raise InputError(f"--plot {path}: there is no directory {path.parent}")
