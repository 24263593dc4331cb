"""`load` and `build`."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._collector import without_collection
from ..errors import InputError, held_back_warnings, listing, named, warn
from ..model.core import Core
from ..model.description.description import Description
from ..model.description.edits import with_method
from ..model.likelihood import Likelihood, likelihood_of
from ..model.methods import Method, get_method
from .drafts import OWN_METHOD
from .loading import Paths, open_analysis

_log = logging.getLogger(__name__)


def load(
    path: Paths,
    *,
    method: Any = None,
    options: Mapping[str, object] | None = None,
    keep_events: bool = False,
    executor: Executor | None = None,
    mass: float | None = None,
    physics: str | Sequence[str] | None = None,
    patch: Paths | None = None,
    measurement: str | None = None,
    asimov: Mapping[str, float] | None = None,
) -> Likelihood:
    r"""Read an analysis, and give its likelihood.

    Parameters
    ----------
    path
        A YAML, TOML or JSON analysis file, a Combine datacard, a HistFactory workspace in pyhf's JSON, or a
        ROOT file from `build`. The content tells which. A list of datacards is combined, and there
        ``"label=card.txt"`` names a card's channels.
    method
        A name or a method object. It replaces the file's method and all its options. In a datacard or a
        workspace it takes the place of ``autoMCStats``, ``staterror`` and ``shapesys``.
    options
        Options to set on the method, such as ``{"s": 2}``.
    keep_events
        Keep single events even if neither the method nor a reweighting needs them, so that any method
        can run on the result.
    executor
        Any `concurrent.futures.Executor`, to read files side by side. The result is the same, bit for bit.
    mass
        For a datacard, the value of ``$MASS`` and ``MH``. The defaults are 0 and 120.
    physics
        For a datacard, the options of Combine's ``multiSignalModel`` as they follow ``--PO``, such as
        ``["map=.*/ggH:r_ggH[1,0,10]"]``. The model's name, as it follows ``-P``, may be among them.
    patch
        For a workspace, a JSON Patch file, ``"patchset.json:name"``, or a list of these to apply in order.
    measurement
        For a workspace, the name of a measurement. The default is the first.
    asimov
        Values of parameters, such as ``{"mu": 1}``. The data are then the yields there, and need not exist.
        Other parameters take their start values.

    Returns
    -------
    Likelihood
        The likelihood of all regions.

    Examples
    --------
    >>> from pathlib import Path
    >>> import mcllh_root as mc
    >>> card = ["bin a", "observation 14", "bin a a", "process sig top", "process 0 1", "rate 5 9"]
    >>> _ = Path("card.txt").write_text("\n".join([*card, "lumi lnN 1.02 1.02"]))
    >>> llh = mc.load("card.txt")
    >>> llh.poi, sorted(llh.parameters)
    ('r', ['lumi', 'r'])
    """
    with open_analysis(
        path, mass=mass, physics=physics, patch=patch, measurement=measurement, asimov=asimov
    ) as analysis:
        chosen = get_method(analysis.method() if method is None else method, **(options or {}))
        description = analysis.read(keep_events or chosen.needs_events, executor)
    if chosen.needs_events and _lacks_events(description):
        raise InputError(
            f"{chosen.name} needs single events, but {path} was built without them; build it again with "
            "events, or use gen2"
        )
    with named(_label(path)):
        return _likelihood(description, chosen)


def build(
    path: Paths,
    output: str | os.PathLike[str],
    *,
    keep_events: bool = True,
    executor: Executor | None = None,
    mass: float | None = None,
    physics: str | Sequence[str] | None = None,
    patch: Paths | None = None,
    measurement: str | None = None,
    asimov: Mapping[str, float] | None = None,
) -> None:
    r"""Read an analysis once, and save all that its likelihood needs in a ROOT file.

    `load` and every command take that file in place of the analysis, and give identical values and
    the warnings of the reading.

    Parameters
    ----------
    path
        Anything that `load` takes.
    output
        The file to write. It appears whole or not at all. Only earlier templates are overwritten, and
        their permissions are kept.
    keep_events
        False leaves out the single events, but for those of reweighted samples. The file is then small,
        and the methods that need events refuse it.
    executor
        Any `concurrent.futures.Executor`, to read files side by side.
    mass, physics, patch, measurement, asimov
        As for `load`. The saved file has them applied.

    Examples
    --------
    >>> from pathlib import Path
    >>> import mcllh_root as mc
    >>> card = ["bin a", "observation 14", "bin a a", "process sig top", "process 0 1", "rate 5 9"]
    >>> _ = Path("card.txt").write_text("\n".join([*card, "lumi lnN 1.02 1.02"]))
    >>> mc.build("card.txt", "templates.root")
    >>> mc.load("templates.root").logl(r=2) == mc.load("card.txt").logl(r=2)
    True
    """
    target = Path(os.path.expanduser(output))  # noqa: PTH111 (never raises)
    from .saved.writer import check_output, write_templates

    check_output(target)  # now, and not after hours of reading
    if target.suffix.lower() in (".json", ".txt", ".yaml", ".yml", ".toml"):
        raise InputError(
            f"build writes a ROOT file, which should not be named {target.name}; for a workspace (.json) or "
            "a datacard (.txt), use export"
        )
    with open_analysis(
        path, mass=mass, physics=physics, patch=patch, measurement=measurement, asimov=asimov
    ) as analysis:
        analysis.method()
        with held_back_warnings() as notes:
            description = analysis.read(keep_events, executor)
    provenance = replace(description.provenance, notes=tuple(dict.fromkeys(notes)))
    for note in provenance.notes:
        warn(note)
    with named(_label(path)):
        _likelihood(description, get_method(OWN_METHOD))  # for the errors that any method would give
    _log.info("writing %s", target)
    write_templates(replace(description, provenance=provenance), target)


@without_collection()
def _likelihood(description: Description, method: Method) -> Likelihood:
    core = Core.unblinded(with_method(description, method))
    core.require_names(description.parameters, "any norm, reweight or systematic")
    likelihood = likelihood_of(core)
    for message in likelihood.warnings:
        warn(message)
    return likelihood


def _label(path: Paths) -> str:
    return listing(path, 2) if isinstance(path, list | tuple) else str(path)


def _lacks_events(description: Description) -> bool:
    return any(
        sample.events is None and sample.max_weight is not None and sample.sumw2.any()
        for region in description.regions
        for sample in region.datasets.values()
    )
