"""`load` and `build`."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.templates import Templates
from ..io.templates_writer import check_output, write_templates
from ..model.likelihood import Likelihood
from ..model.methods import get_method
from .assembly import assemble, choose_method
from .loading import open_analysis

_log = logging.getLogger(__name__)


def load(
    path: str | os.PathLike[str],
    *,
    method: Any = None,
    options: Mapping[str, object] | None = None,
    keep_events: bool = False,
    executor: Executor | None = None,
) -> Likelihood:
    """Read an analysis, and give its likelihood.

    Parameters
    ----------
    path
        A YAML, TOML or JSON analysis file, or a ROOT file from `build`.
    method
        A name or a method object. It replaces the file's method and all its options.
    options
        Options to set on the method, such as ``{"s": 2}``.
    keep_events
        Keep single events even if neither the method nor a reweighting needs them, so that any method
        can run on the result.
    executor
        Any `concurrent.futures.Executor`, to read files side by side. The result is the same, bit for bit.
    """
    with open_analysis(path) as analysis:
        chosen = choose_method(analysis.outline, method, options)
        templates = analysis.read(keep_events=keep_events or chosen.needs_events, executor=executor)
    if chosen.needs_events and _lacks_events(templates):
        raise InputError(
            f"{chosen.name} needs single events, but {path} was built without them; build it again with "
            "events, or use gen2"
        )
    return assemble(analysis.outline, templates, chosen)


def build(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    keep_events: bool = True,
    executor: Executor | None = None,
) -> None:
    """Read an analysis once, and save all that its likelihood needs in a ROOT file.

    `load` and every command take that file in place of the analysis, and give identical values.

    Parameters
    ----------
    path
        A YAML, TOML or JSON analysis file, or earlier templates.
    output
        The file to write. It appears whole or not at all. Only earlier templates are overwritten.
    keep_events
        False leaves out the single events, but for those of reweighted samples. The file is then small,
        and the methods that need events refuse it.
    executor
        Any `concurrent.futures.Executor`, to read files side by side.
    """
    target = Path(os.path.expanduser(output))  # noqa: PTH111 (never raises)
    check_output(target)  # now, and not after hours of reading
    with open_analysis(path) as analysis:
        choose_method(analysis.outline, None, None)
        templates = analysis.read(keep_events=keep_events, executor=executor)
    assemble(analysis.outline, templates, get_method("poisson"))  # for the errors that any method would give
    _log.info("writing %s", target)
    write_templates(templates, target)


def _lacks_events(templates: Templates) -> bool:
    return any(
        sample.events is None and sample.max_weight is not None and sample.sumw2.any()
        for region in templates.regions.values()
        for sample in region.samples.values()
    )
